"""A plane ``[height, width, channels]``, in units of the step, to a tile's sections and back.

Many planes may share the same sections, in the order in which they are coded.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.bits import SectionReader
from rec_dist.codec.common.layers import join
from rec_dist.codec.pyramid.format import coarsest, details, latents, network, plan
from rec_dist.codec.pyramid.format.level import Level, open_level
from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS, Model, load_model
from rec_dist.errors import CorruptError
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import LEVELS

_COARSEST_SIDE = 6
_FREE_EDGES, _ABUTTING_EDGES = (1.0, 1.375), (1.5, 2.0)
VECTORS = ("tile", "group", "patch", "positional", "detail")
"""A level's vectors of latents in the order of coding. Each further pass adds one of details."""


def vector_number(level: int, part: str, index: int = 0) -> int:
    return 64 * level + VECTORS.index(part) + index


def level_sizes(shape: Sequence[int], architecture: Architecture) -> list[tuple[int, int]]:
    """The plane's size, and that of each coarser image."""
    sizes = [(shape[0], shape[1])]
    while max(sizes[-1][2 - architecture.axes :]) > _COARSEST_SIDE:
        sizes.append((-(-sizes[-1][0] // architecture.axes), -(-sizes[-1][1] // 2)))
    return sizes


def _weigh_edges(
    bands: np.ndarray, size: tuple[int, int], architecture: Architecture, abuts: bool, power: int
) -> np.ndarray:
    """In place. Mirroring magnifies errors at the ends, most at the far end of an even length.

    Where tiles abut, these would show as seams, which are worth more bits than their squared error says.
    """
    if architecture.transform != "cdf97" or architecture.axes != 2:
        return bands
    usual, even_end = _ABUTTING_EDGES if abuts else _FREE_EDGES
    down, across = np.ones(bands.shape[1]), np.ones(bands.shape[2])
    for weights, length in zip((down, across), size, strict=True):
        weights[0] = usual
        weights[-1] = usual if length % 2 else even_end
    for row in np.flatnonzero(down > 1):
        bands[:, row] *= np.maximum(down[row], across)[:, None] ** power
    for column in np.flatnonzero(across > 1):
        bands[:, down == 1, column] *= across[column] ** power
    return bands


def decompose(
    plane: np.ndarray, architecture: Architecture, abuts: bool = False
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The coarser image and the details of each level, from the finest."""
    levels, coarse = [], plane[None]
    for size in level_sizes(plane.shape, architecture)[:-1]:
        coarse, bands = wavelet.analyse(coarse, architecture.transform, architecture.axes)
        levels.append((coarse, _weigh_edges(bands, size, architecture, abuts, 1)))
    return levels


def widen(array: np.ndarray, channels: int) -> np.ndarray:
    """Channels that a plane lacks, such as the chroma of a grey one, are zeros that are never coded."""
    missing = channels - array.shape[-1]
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)]) if missing else array


class End(Protocol):
    """The encoder or the decoder."""

    def level(self, level: Level) -> tuple[np.ndarray, np.ndarray | None]:
        """The level's corrected coefficients, and what the next one inherits."""


def descend(
    model: Model,
    end: End,
    shape: Sequence[int],
    coarse: np.ndarray,
    finest: int,
    guide: np.ndarray | None,
    abuts: bool,
    stop: int = 0,
) -> np.ndarray:
    """From the coarsest image to the one at level ``stop``. Levels below ``finest`` have no details."""
    architecture, channels = model.architecture, shape[2]
    sizes = level_sizes(shape, architecture)
    if architecture.guides and finest < len(sizes) - 1:
        empty: np.ndarray = np.zeros((*shape[:2], architecture.guides * architecture.channels), model.dtype)
        guides = decompose(empty if guide is None else guide.astype(model.dtype), architecture, abuts)
    coarse, parent = widen(coarse[None], architecture.channels).astype(model.dtype), None
    for number in reversed(range(stop, len(sizes) - 1)):
        if number < finest:
            coefficients = widen(coarse, architecture.channels + architecture.bands)
        else:
            present = wavelet.present(sizes[number], channels, architecture.axes)[None]
            whole = np.ones((*coarse.shape[:3], channels), bool)
            coded = join(widen(whole, architecture.channels), widen(present, architecture.bands))
            seen = guides[number][1] if architecture.guides else None
            coefficients, parent = end.level(open_level(model, number, coarse, coded, parent, seen))
        _weigh_edges(coefficients[..., architecture.channels :], sizes[number], architecture, abuts, -1)
        coarse = network.finish(architecture, coefficients, sizes[number])
    return coarse[0, ..., :channels]


def positional_bins(bins: np.ndarray) -> np.ndarray:
    """Every positional latent is coded: the decoder's guess that one is idle may be wrong."""
    return np.maximum(bins, plan.LOWEST_CODED_BIN)


def weight_bins(level: Level, rank: int) -> np.ndarray:
    """The prior stores these in eighths already, so no value is near an edge."""
    return np.tile(
        plan.to_bins(level.model.weights(level.number)["log_scale"][level.number, rank]),
        level.patches.counts[rank],
    )


Watcher = Callable[[Level, np.ndarray, np.ndarray], None]
"""Sees each vector of details: its level, its mask and its bins."""


class _Decoder:
    def __init__(self, sections: SectionReader, blocks: latents.Blocks, watch: Watcher | None) -> None:
        self._sections, self._blocks, self._watch = sections, blocks, watch

    def _bins(self, level: int, log_scale: np.ndarray) -> np.ndarray:
        offset = self._sections[level, "detail"].read_count()
        if offset >= plan.OFFSETS or not np.isfinite(log_scale).all():
            raise CorruptError("a tile's code gives an impossible block plan")
        bins = plan.to_bins(log_scale, offset)
        self._sections.note_plan(level, bins)
        return bins

    def _latents(self, level: int, part: str, bins: np.ndarray) -> np.ndarray:
        return latents.receive(self._sections[level, part], self._blocks, vector_number(level, part), bins)

    def level(self, level: Level) -> tuple[np.ndarray, np.ndarray | None]:
        number, flags = level.number, self._sections[level.number, "detail"]
        count, weights = level.model.weight_latents(number), None
        if count and flags.read(1):
            weights = [np.zeros((rows, count)) for rows in level.patches.counts]
            for rank, part in enumerate(WEIGHT_LEVELS):
                if flags.read(1):
                    weights[rank] = self._latents(number, part, weight_bins(level, rank)).reshape(-1, count)
        log_scale = level.information()
        bins = positional_bins(self._bins(number, log_scale.reshape(-1)))
        positional = self._latents(number, "positional", bins).reshape(log_scale.shape)

        def exchange(index: int, mask: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
            bins = self._bins(number, log_scale)
            if self._watch:
                self._watch(level, mask, bins)
            return details.receive(flags, self._blocks, vector_number(number, "detail", index), bins)

        walked = level.walk(positional, weights, exchange)
        return walked.coefficients + flags.read(1) * walked.correction, walked.carried


def decode_plane(
    sections: SectionReader,
    shape: Sequence[int],
    prior: Prior,
    guide: np.ndarray | None = None,
    preview: int = 0,
    watch: Watcher | None = None,
    abuts: bool = False,
) -> np.ndarray:
    """The plane, or with ``preview`` the plane halved so many times."""
    model = load_model(prior)
    architecture, header = model.architecture, sections[LEVELS - 1, "side"]
    sizes = level_sizes(shape, architecture)
    if shape[2] > architecture.channels:
        raise CorruptError(f"the prior has {architecture.channels} channels, too few for this item")
    finest = header.read_count()
    blocks = latents.Blocks.read(header) if finest < len(sizes) - 1 else latents.Blocks()
    coarse = coarsest.receive(header, (*sizes[-1], shape[2]))
    # The coarsest levels share their sections, so all of them are read to keep later planes in step.
    stop = min(preview, LEVELS - 1, len(sizes) - 1)
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        decoder = _Decoder(sections, blocks, watch)
        plane = descend(model, decoder, shape, coarse, finest, guide, abuts, stop)[None]
    for _ in range(stop, preview):
        plane = wavelet.analyse(plane, architecture.transform, architecture.axes)[0]
    halvings = sum(min((side - 1).bit_length(), preview) for side in shape[:2])
    return plane[0] / 2 ** (halvings / 2)
