"""A vector of latents with standard normal priors, to blocks and back, by either search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.pyramid.format import plan as plans
from rec_dist.errors import CorruptError
from rec_dist.sampling.blocks import astar, chain
from rec_dist.sampling.randomness import signs

_ASTAR_BLOCKS_AT_ONCE = 1024
STREAMS = 1 << 20
"""Each vector has this many streams of the generator: one for its order, and the others for its signs."""


@dataclass(frozen=True)
class Blocks:
    """What the decoder must know of the search."""

    seed: int = 0
    astar_bits: int = 0
    """0 for the chain."""

    @property
    def bits(self) -> int:
        return self.astar_bits or chain.BLOCK_BITS

    def write(self, stream: BitWriter) -> None:
        stream.write(self != Blocks(), 1)
        if self != Blocks():
            stream.write_count(self.seed)
            stream.write_count(self.astar_bits)

    @classmethod
    def read(cls, stream: BitReader) -> "Blocks":
        read = cls(stream.read_count(), stream.read_count()) if stream.read(1) else cls()
        if read.seed >> 64 or read.astar_bits > astar.MAX_BLOCK_BITS:
            raise CorruptError("a tile's code names an impossible search")
        return read


def block_runs(starts: np.ndarray, number: int) -> Iterator[tuple[slice, slice, np.ndarray, int]]:
    """Runs of blocks as padded matrices: their blocks, their latents, the filled cells and their stream."""
    for run, first in enumerate(range(0, len(starts) - 1, _ASTAR_BLOCKS_AT_ONCE)):
        edges = starts[first : first + _ASTAR_BLOCKS_AT_ONCE + 1]
        filled = np.arange(max(np.diff(edges).max(), 1)) < np.diff(edges)[:, None]
        yield (
            slice(first, first + len(filled)),
            slice(edges[0], edges[-1]),
            filled,
            number * STREAMS + 1 + run,
        )


def decode_blocks(blocks: Blocks, symbols: np.ndarray, starts: np.ndarray, number: int) -> np.ndarray:
    if not blocks.astar_bits:
        return chain.chain_samples(symbols, starts) * signs(
            blocks.seed, number * STREAMS + 1, int(starts[-1])
        )
    runs = [
        astar.block_samples(symbols[rows], filled.shape[1], blocks.bits, blocks.seed, stream)[filled]
        for rows, _, filled, stream in block_runs(starts, number)
    ]
    return np.concatenate(runs)


def receive_coded(
    stream: BitReader, blocks: Blocks, number: int, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the latents that are not 0, and their values."""
    plan = plans.make_plan(bins, blocks.seed, number * STREAMS)
    rung = (
        plans.rung_below(plan.predicted_bits // blocks.bits) + stream.read_signed(1) if len(plan.order) else 0
    )
    if rung < 0:
        raise CorruptError("a tile's code holds a negative number of blocks")
    if not rung:
        return plan.order[:0], np.zeros(0)
    symbols = stream.read_array(plans.block_count(rung), blocks.bits)
    return plan.order, decode_blocks(blocks, symbols, plan.starts(len(symbols)), number)


def receive(stream: BitReader, blocks: Blocks, number: int, bins: np.ndarray) -> np.ndarray:
    values, (coded, found) = np.zeros(len(bins)), receive_coded(stream, blocks, number, bins)
    values[coded] = found
    return values
