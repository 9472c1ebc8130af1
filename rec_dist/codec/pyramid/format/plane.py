"""A plane ``[height, width, channels]``, in units of the step, to a tile's sections and back.

A plane may also be a stack ``[slices, height, width, channels]``, whose slices share every vector of latents.
Many planes may share the same sections, in the order in which they are coded.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.bits import SectionReader
from rec_dist.codec.pyramid.format import coarsest, details, latents, plan
from rec_dist.codec.pyramid.format.emphasis import Emphasis
from rec_dist.codec.pyramid.format.level import Level, Prediction, Walked, open_level
from rec_dist.codec.pyramid.format.network import Architecture, Gain
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS, Model, load_model
from rec_dist.errors import CorruptError
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import LEVELS

_COARSEST_SIDE = 6
_EDGE_WEIGHTS = {1: ((1.0, 1.375), (1.5, 2.0)), 2: ((1.0, 1.0), (1.75, 1.75))}
"""By generation, for a free plane and one that abuts others: of an edge, and of an even length's far one.

The second generation's encoder has learned what a free edge is worth.
"""
VECTORS = ("tile", "group", "patch", "positional", "detail")
"""A level's vectors of latents in the order of coding. Each further pass adds one of details."""


def vector_number(level: int, part: str, index: int = 0) -> int:
    return 64 * level + VECTORS.index(part) + index


def level_sizes(shape: Sequence[int], architecture: Architecture) -> list[tuple[int, int]]:
    """The plane's size, and that of each coarser image."""
    sizes = [(shape[-3], shape[-2])]
    while max(sizes[-1][2 - architecture.axes :]) > _COARSEST_SIDE:
        sizes.append((-(-sizes[-1][0] // architecture.axes), -(-sizes[-1][1] // 2)))
    return sizes


def weigh_edges(
    bands: np.ndarray, size: tuple[int, int], architecture: Architecture, abuts: bool, power: int
) -> np.ndarray:
    """In place. Mirroring magnifies errors at the ends, most at the far end of an even length.

    Where tiles abut, these would show as seams, which are worth more bits than their squared error says.
    """
    if architecture.transform != "cdf97" or architecture.axes != 2:
        return bands
    usual, even_end = _EDGE_WEIGHTS[architecture.generation][abuts]
    down, across = np.ones(bands.shape[1]), np.ones(bands.shape[2])
    for weights, length in zip((down, across), size, strict=True):
        weights[0] = usual
        weights[-1] = usual if length % 2 else even_end
    for row in np.flatnonzero(down > 1):
        bands[:, row] *= np.maximum(down[row], across)[:, None] ** power
    for column in np.flatnonzero(across > 1):
        bands[:, down == 1, column] *= across[column] ** power
    return bands


def stacked(plane: np.ndarray) -> np.ndarray:
    return plane.reshape(-1, *plane.shape[-3:])


def decompose(
    plane: np.ndarray, architecture: Architecture, abuts: bool = False
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The coarser image and the details of each level, from the finest."""
    levels, coarse = [], stacked(plane)
    for size in level_sizes(plane.shape, architecture)[:-1]:
        coarse, bands = wavelet.analyse(coarse, architecture.transform, architecture.axes)
        levels.append((coarse, weigh_edges(bands, size, architecture, abuts, 1)))
    return levels


def widen(array: np.ndarray, channels: int) -> np.ndarray:
    """Channels that a plane lacks, such as the chroma of a grey one, are zeros that are never coded."""
    missing = channels - array.shape[-1]
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)]) if missing else array


class End(Protocol):
    """The encoder or the decoder."""

    def level(self, level: Level) -> Walked:
        """Code the level, and correct it if that helps."""


class Setting(NamedTuple):
    """What a video tells both ends of a frame that it codes alone, so that its header need not."""

    spans: tuple[int, int]
    """The finest level has no details that chroma of these spans could not have."""
    emphasis: Emphasis | None


@dataclass(frozen=True)
class Outline:
    """What both ends know of a plane before its levels."""

    architecture: Architecture
    shape: tuple[int, ...]
    finest: int
    """Levels below this one have no details."""
    guide: np.ndarray | None
    abuts: bool
    emphasis: Emphasis | None
    spans: tuple[int, int] = (1, 1)

    @property
    def slices(self) -> int:
        return math.prod(self.shape[:-3])

    @cached_property
    def sizes(self) -> list[tuple[int, int]]:
        return level_sizes(self.shape, self.architecture)

    @cached_property
    def _guides(self) -> list[tuple[np.ndarray, np.ndarray]]:
        channels = self.architecture.guides * self.architecture.channels
        guide = np.zeros((*self.shape[:-1], channels)) if self.guide is None else self.guide
        return decompose(guide, self.architecture, self.abuts)

    def guide_details(self, level: int) -> np.ndarray | None:
        """A plane without a guide has one of zeros, if the networks take any."""
        return self._guides[level][1] if self.architecture.guides else None

    def gain(self, level: int) -> Gain:
        if not self.emphasis:
            return Gain(np.ones(self.slices, np.float32))
        tilt = np.full(self.slices, self.emphasis.tilt(level), np.float32)
        return Gain(tilt, self.emphasis.field(level, self.sizes[level + 1]))


def descend(model: Model, end: End, outline: Outline, coarse: np.ndarray, stop: int = 0) -> np.ndarray:
    """From the coarsest images, stacked down, to the stack at level ``stop``."""
    architecture, sizes, channels = model.architecture, outline.sizes, outline.shape[-1]
    coarse = widen(coarse.reshape(-1, *sizes[-1], channels), architecture.channels)
    coarse, parent = np.array(coarse, np.float64, order="C"), None
    for number in reversed(range(stop, len(sizes) - 1)):
        if number < outline.finest:
            bands = np.zeros((*coarse.shape[:3], architecture.bands))
        else:
            gain, shape = outline.gain(number), (outline.slices, *sizes[number], channels)
            coarse = coarse if gain.field is None else coarse * gain.field
            guide, spans = outline.guide_details(number), (1, 1) if number else outline.spans
            level = open_level(model, number, shape, coarse, parent, guide, gain, spans)
            bands, _, parent = end.level(level)
            if gain.field is not None:
                coarse, bands = coarse / gain.field, bands / gain.field
        weigh_edges(bands, sizes[number], architecture, outline.abuts, -1)
        coarse = wavelet.synthesise(coarse, bands, sizes[number], architecture.transform, architecture.axes)
    return (
        coarse[..., :channels] / outline.emphasis.channel_gains()
        if outline.emphasis
        else coarse[..., :channels]
    )


def takes_emphasis(architecture: Architecture, shape: Sequence[int]) -> bool:
    """Whether a plane's header says if it has one."""
    return architecture.generation > 1 and architecture.centred and architecture.axes == 2 and len(shape) == 3


def coded_positional(bins: np.ndarray) -> np.ndarray:
    """Every positional latent is coded: the decoder's guess that one is idle may be wrong."""
    return np.maximum(bins.reshape(-1), plan.LOWEST_CODED_BIN)


Watcher = Callable[[Level, Prediction], None]
"""Sees each vector of details."""


class LevelDecoder:
    def __init__(self, sections: SectionReader, blocks: latents.Blocks, watch: Watcher | None = None) -> None:
        self._sections, self._blocks, self._watch = sections, blocks, watch

    def _bins(self, level: int, log_scale: np.ndarray) -> np.ndarray:
        offset = self._sections[level, "detail"].read_count()
        if offset >= plan.OFFSETS or not np.isfinite(log_scale).all():
            raise CorruptError("a tile's code gives an impossible block plan")
        return plan.to_bins(log_scale, offset)

    def _latents(self, level: int, part: str, bins: np.ndarray) -> np.ndarray:
        return latents.receive(self._sections[level, part], self._blocks, vector_number(level, part), bins)

    def level(self, level: Level) -> Walked:
        number, flags = level.number, self._sections[level.number, "detail"]
        count, weights = level.model.weight_latents(number), None
        if count and flags.read(1):
            weights = [np.zeros((rows, count)) for rows in level.patches.counts]
            for rank, part in enumerate(WEIGHT_LEVELS):
                if flags.read(1):
                    weights[rank] = self._latents(number, part, level.weight_bins(rank)).reshape(-1, count)
        positional = None
        if level.model.architecture.widths(number).positional:
            bins = level.positional_bins(self._bins)
            self._sections.note_plan(number, bins)
            positional = self._latents(number, "positional", coded_positional(bins)).reshape(bins.shape)

        def receive(predicted: Prediction) -> np.ndarray:
            self._sections.note_plan(number, predicted.bins)
            if self._watch:
                self._watch(level, predicted)
            vector = vector_number(number, "detail", predicted.number)
            return details.receive(flags, self._blocks, vector, predicted.bins)

        walked = level.walk(positional, weights, self._bins, receive)
        if flags.read(1):
            level.correct(walked)
        return walked


def decode_plane(
    sections: SectionReader,
    shape: Sequence[int],
    prior: Prior,
    guide: np.ndarray | None = None,
    preview: int = 0,
    watch: Watcher | None = None,
    abuts: bool = False,
    setting: Setting | None = None,
) -> np.ndarray:
    """The plane, or with ``preview`` the plane halved so many times."""
    model = load_model(prior)
    architecture, header = model.architecture, sections[LEVELS - 1, "side"]
    sizes = level_sizes(shape, architecture)
    if shape[-1] > architecture.channels:
        raise CorruptError(f"the prior has {architecture.channels} channels, too few for this item")
    finest = header.read_count()
    blocks = latents.Blocks.read(header) if finest < len(sizes) - 1 else latents.Blocks()
    if setting is None:
        emphasised = takes_emphasis(architecture, shape) and header.read(1)
        setting = Setting((1, 1), Emphasis.read(header, tuple(shape)) if emphasised else None)
    outline = Outline(architecture, tuple(shape), finest, guide, abuts, setting.emphasis, setting.spans)
    coarse = coarsest.receive(header, (outline.slices * sizes[-1][0], sizes[-1][1], shape[-1]))
    # The coarsest levels share their sections, so all of them are read to keep later planes in step.
    stop = min(preview, LEVELS - 1, len(sizes) - 1)
    with own_threads(), np.errstate(over="ignore", invalid="ignore"):
        decoder = LevelDecoder(sections, blocks, watch)
        plane = descend(model, decoder, outline, coarse, stop)
    for _ in range(stop, preview):
        plane = wavelet.analyse(plane, architecture.transform, architecture.axes)[0]
    if preview:
        plane = plane / 2 ** (sum(min((side - 1).bit_length(), preview) for side in sizes[0]) / 2)
    return plane.reshape(*shape[:-3], *plane.shape[1:])
