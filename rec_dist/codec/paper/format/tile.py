"""The bits of a ``paper`` tile, and the samples that they stand for. docs/paper.md specifies them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import BitReader, BitWriter, SectionReader, SectionWriter
from rec_dist.codec.paper.format.blocks import (
    BLOCK_BITS,
    coding_order,
    count_blocks,
    from_standard,
    plan_blocks,
)
from rec_dist.codec.paper.format.config import MAX_TILE_POSITIONS
from rec_dist.codec.paper.format.network import Network, local_mesh
from rec_dist.codec.paper.format.patches import join_patches
from rec_dist.codec.paper.format.prior import PaperModel
from rec_dist.codec.paper.format.signal import check_signal, count_planes, from_planes
from rec_dist.errors import CorruptError, InputError
from rec_dist.records import LEVELS, Signal, TileCode
from rec_dist.sampling.blocks.astar import block_samples

LEVEL = LEVELS - 1
"""The code has no resolution levels, so all of it lies in the one that every preview reads."""
BLOCK_BITS_RANGE = range(4, 25)

Indices = Sequence[np.ndarray]
"""Of one plane: ``[rows]`` for each round of blocks."""


@dataclass(frozen=True)
class Header:
    bits: int
    seed: int
    centre: np.ndarray
    kept: exact.Kept

    def write(self, stream: BitWriter, signal: Signal) -> None:
        stream.write_signed(self.bits - BLOCK_BITS)
        stream.write_count(self.seed)
        stream.write_array(self.centre + 32768, 16)
        self.kept.write(stream, signal)

    @classmethod
    def read(cls, stream: BitReader, signal: Signal) -> "Header":
        bits, seed = BLOCK_BITS + stream.read_signed(), stream.read_count()
        if bits not in BLOCK_BITS_RANGE or seed >> 64:
            raise CorruptError("a tile's header is impossible")
        centre = stream.read_array(3 if signal.kind == "protein" else 0, 16) - 32768
        return cls(bits, seed, centre, exact.Kept.read(stream, signal))


def network_for(signal: Signal, model: PaperModel) -> Network:
    check_signal(signal, model.config)
    grid = model.config.grid(signal.shape[:-1])
    if math.prod(model.config.extent(grid)) > MAX_TILE_POSITIONS:
        raise InputError(f"a tile of the paper preset may have at most {MAX_TILE_POSITIONS:,} positions")
    return Network(model.config, grid, local_mesh())


def index_bytes(signal: Signal, model: PaperModel, bits: int) -> dict[str, int]:
    """The length of each level's section, which the samples do not change."""
    blocks = count_blocks(network_for(signal, model), model.levels, bits)
    return {name: -(-count_planes(signal) * math.prod(count) * bits // 8) for name, count in blocks.items()}


def write_tile(
    samples: np.ndarray,
    signal: Signal,
    model: PaperModel,
    header: Header,
    planes: Sequence[Indices],
    max_error: float | None,
) -> tuple[TileCode, np.ndarray]:
    """The code, and the samples that it decodes to."""
    sections = SectionWriter()
    header.write(sections[LEVEL, "side"], signal)
    plans = plan_blocks(network_for(signal, model), model.levels, header.bits)
    for indices in planes:
        for stream, name, _ in coding_order(plans):
            sections[LEVEL, name].write_array(indices[stream], header.bits)
    decoded = _read_planes(SectionReader(sections.code()), signal, model)
    if signal.alpha:  # The prior knows nothing of alpha, so it is sent exactly.
        decoded[..., -1] = exact.write_bound(
            sections[LEVEL, "side"], samples[..., -1], decoded[..., -1], signal, 0
        )
    if max_error is not None:
        decoded = exact.write_bound(sections[LEVEL, "detail"], samples, decoded, signal, max_error)
    return sections.code(), decoded


def read_tile(code: TileCode, signal: Signal, model: PaperModel) -> np.ndarray:
    sections = SectionReader(code)
    decoded = _read_planes(sections, signal, model)
    if signal.alpha:
        decoded[..., -1] = exact.read_bound(sections[LEVEL, "side"], decoded[..., -1], signal)
    return exact.read_bound(sections[LEVEL, "detail"], decoded, signal)


def _read_planes(sections: SectionReader, signal: Signal, model: PaperModel) -> np.ndarray:
    network, header = network_for(signal, model), Header.read(sections[LEVEL, "side"], signal)
    for name, length in index_bytes(signal, model, header.bits).items():
        if sections[LEVEL, name].remaining != 8 * length:
            raise CorruptError(
                f"a tile's {name} latents are not the {length:,} bytes that its prior gives them"
            )
    plans, planes = plan_blocks(network, model.levels, header.bits), []
    for _ in range(count_planes(signal)):
        latents = {name: np.zeros((1, *shape)) for name, shape in network.shapes.items()}
        for stream, name, sources in coding_order(plans):
            indices = sections[LEVEL, name].read_array(len(sources), header.bits)
            standard = block_samples(indices, sources.shape[1], header.bits, header.seed, stream)
            latents[name].reshape(-1)[sources] = from_standard(standard, model.levels[name], sources)
        # So that every machine rounds to the same samples, and a bound on errors holds.
        with jax.enable_x64():
            plane = np.asarray(render_planes(network, latents, model.shared))
        planes.append(plane[0][tuple(map(slice, signal.shape[:-1]))])
    return header.kept.restore(from_planes(np.nan_to_num(np.stack(planes)), signal, header.centre))


@partial(jax.jit, static_argnums=0)
def render_planes(
    network: Network, latents: dict[str, np.ndarray], shared: dict[str, np.ndarray]
) -> jax.Array:
    """``[items, *extent, channels]``, in the precision of ``latents``."""
    shared = jax.tree.map(lambda value: value.astype(latents["patch"].dtype), shared)
    return join_patches(network.render(latents, shared), network.grid, network.config.patch)
