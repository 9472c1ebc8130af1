"""What both containers say about an item: its header, its grid of tiles and its totals."""

import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from rec_dist import limits
from rec_dist.chains import Chaining, Chains
from rec_dist.errors import InputError, RecDistError
from rec_dist.kinds import DTYPES, KINDS
from rec_dist.media.base import Metadata
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, PARTS, EncodedTile, Region, Signal, TileCode

SECTIONS = tuple(itertools.product(range(LEVELS), range(len(PARTS))))


@dataclass(frozen=True)
class ItemHeader:
    """Everything about an item but its codes. Tiles are numbered in C order of their grid, spines last."""

    signal: Signal
    tile_shape: tuple[int, ...]
    prior_digest: str
    """The start of ``Prior.digest``."""
    metadata: Metadata = field(default_factory=Metadata)
    chaining: Chaining | None = None
    """Of a clip whose tiles lean on each other."""

    @cached_property
    def chains(self) -> Chains | None:
        return Chains(self.chaining, self.signal.shape[0], self.tile_shape[0]) if self.chaining else None

    @cached_property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-size // side) for size, side in zip(self.signal.shape, self.tile_shape, strict=True))

    @property
    def version(self) -> int:
        """The oldest version of the containers that can hold it."""
        return 1 if self.signal.is_plain and len(self.signal.shape) <= 4 and not self.chaining else 2

    @property
    def tile_count(self) -> int:
        return (self.grid[0] + (self.chains.count if self.chains else 0)) * self.side_by_side

    @property
    def side_by_side(self) -> int:
        return math.prod(self.grid[1:])

    def is_spine(self, index: int) -> bool:
        return index >= math.prod(self.grid)

    def number_in_time(self, index: int) -> int:
        """Of a clip's group, or of a spine's chain."""
        return index // self.side_by_side - self.grid[0] * self.is_spine(index)

    def spines_of(self, index: int) -> list[int]:
        """The tiles that this one needs."""
        if self.chains is None or self.is_spine(index):
            return []
        chains, place = self.chains.needed(self.number_in_time(index)), index % self.side_by_side
        return [(self.grid[0] + chain) * self.side_by_side + place for chain in chains]

    @property
    def max_code_bytes(self) -> int:
        """The room that the containers keep for a tile's code: twice its samples, and some."""
        return 2 * math.prod(self.tile_shape) * np.dtype(self.signal.dtype).itemsize + 8192

    @property
    def points(self) -> int:
        """What bits per pixel refers to: pixels of all frames, atoms, or else samples."""
        shape = self.signal.shape
        return math.prod(shape[:-1] if KINDS[self.signal.kind].whole_points else shape)

    def region(self, index: int) -> Region:
        """A spine's is that of its whole chain."""
        if self.chains and self.is_spine(index):
            frames = self.chains.chain(self.number_in_time(index))
            return slice(frames.start, frames.stop), *self.region(index % self.side_by_side)[1:]
        place = np.unravel_index(index, self.grid)
        return tuple(
            slice(int(at) * side, min((int(at) + 1) * side, size))
            for at, side, size in zip(place, self.tile_shape, self.signal.shape, strict=True)
        )

    def tile_signal(self, index: int) -> Signal:
        return replace(self.signal, shape=tuple(part.stop - part.start for part in self.region(index)))

    def tiles_in(self, region: Region) -> Iterator[int]:
        """The tiles that ``region`` touches, in order."""
        spans = [
            range(part.start // side, -(-part.stop // side) if part.stop > part.start else 0)
            for part, side in zip(region, self.tile_shape, strict=True)
        ]
        return (int(np.ravel_multi_index(place, self.grid)) for place in itertools.product(*spans))

    def check(self, name: object, error: type[RecDistError] = InputError) -> None:
        """Raise ``error`` if this is no header that the encoder could write, or is over a limit."""
        if self.signal.kind not in KINDS or self.signal.dtype not in DTYPES:
            raise error(f"{name}: has an unknown kind or type of samples")
        limits.check_shape(self.signal.kind, self.signal.shape, name, error)
        if problem := _signal_problem(self.signal) or self._tile_problem() or _size_problem(self.metadata):
            raise error(f"{name}: {problem}")

    def _tile_problem(self) -> str | None:
        shape, sides = self.signal.shape, self.tile_shape
        if len(sides) != len(shape) or not all(1 <= side <= n for side, n in zip(sides, shape, strict=True)):
            return "has tiles that do not fit its shape"
        if KINDS[self.signal.kind].whole_points and sides[-1] != shape[-1]:
            return "has tiles that split its channels"
        video = self.signal.kind == "video"
        if video and math.prod(sides) > limits.MAX_VIDEO_TILE_SAMPLES:
            return f"has tiles over the limit of {limits.MAX_VIDEO_TILE_SAMPLES:,} samples"
        if (own := self.chaining) and not (
            video
            and own.key_distance > 0
            and sides[0] % own.key_distance == 0
            and 0 < own.groups <= self.grid[0]
        ):
            return "has chains that do not fit its tiles"
        if own and own.groups * sides[0] > limits.MAX_CHAIN_KEYS * own.key_distance:
            return f"has chains over the limit of {limits.MAX_CHAIN_KEYS} key frames"
        if (yuv := self.signal.yuv) and any(
            sides[n] % yuv.spans[n - 1] for n in (1, 2) if sides[n] < shape[n]
        ):
            return "has tiles that split its chroma samples"
        if math.prod(sides[1:] if video else sides) > limits.MAX_TILE_SAMPLES:
            return f"has tiles over the limit of {limits.MAX_TILE_SAMPLES:,} samples"
        if self.tile_count > limits.MAX_TILES:
            return f"is over the limit of {limits.MAX_TILES:,} tiles"
        return None


def _signal_problem(signal: Signal) -> str | None:
    dtype, channels = np.dtype(signal.dtype), signal.shape[-1]
    pixels = signal.dtype in ("uint8", "uint16")
    traits = KINDS[signal.kind]
    fits = signal.dtype in traits.dtypes and (traits.channels is None or channels in traits.channels)
    if not fits or (signal.alpha and not (signal.kind == "image" and channels in (2, 4))):
        return f"has samples or channels that no {signal.kind} has"
    if signal.yuv and not (
        signal.kind == "video"
        and signal.yuv.is_possible(signal.peak)
        and (signal.peak > 255) == (dtype.itemsize > 1)
    ):
        return "has planes of an unknown format"
    if not all(map(math.isfinite, (*(signal.bounds or ()), *signal.fills))):
        return "has bounds or fill values that are not finite"
    if (signal.bounds and signal.bounds[0] > signal.bounds[1]) or len(signal.fills) > limits.MAX_FILLS:
        return f"has impossible bounds, or more than {limits.MAX_FILLS} fill values"
    highest = np.iinfo(dtype).max if pixels and signal.kind != "array" else np.finfo(float).max
    return None if 0 < signal.peak <= highest else f"has an impossible peak of {signal.peak}"


def _size_problem(metadata: Metadata) -> str | None:
    if sum(map(len, metadata.blobs.values())) > limits.MAX_BLOB_BYTES:
        return f"carries metadata over the limit of {limits.MAX_BLOB_BYTES:,} bytes"
    return None


@dataclass(frozen=True)
class Tally:
    """The sizes and errors of one tile, or of several added up."""

    section_bytes: tuple[int, ...] = (0,) * len(SECTIONS)
    """In the order of ``SECTIONS``."""
    code_bytes: int = 0
    squared_error: float = 0.0
    max_error: float = 0.0
    finite_samples: int = 0

    @classmethod
    def of(cls, tile: EncodedTile) -> "Tally":
        sizes = tuple(len(tile.code.sections.get(section, b"")) for section in SECTIONS)
        errors = float(tile.squared_error), float(tile.max_error)
        return cls(sizes, tile.code.size, *errors, int(tile.finite_samples))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            tuple(map(operator.add, self.section_bytes, other.section_bytes)),
            self.code_bytes + other.code_bytes,
            self.squared_error + other.squared_error,
            max(self.max_error, other.max_error),
            self.finite_samples + other.finite_samples,
        )

    def psnr(self, peak: float) -> float:
        """In decibels, over the valid samples of all channels; infinite if they come back exactly."""
        if not self.squared_error or not self.finite_samples:
            return math.inf
        return 20 * math.log10(peak) - 10 * (math.log10(self.squared_error) - math.log10(self.finite_samples))


class CodedItem(Protocol):
    """A whole item in either container."""

    name: str
    label: str
    """Where it is, for messages."""
    header: ItemHeader
    size: int
    """Bytes as a ``.rec`` file."""
    psnr: float

    def read_code(self, index: int, finest_level: int = 0) -> TileCode:
        """The checked code of a tile. Sections finer than ``finest_level`` may be left out."""

    def section_bytes(self) -> tuple[int, ...]:
        """Summed over the tiles, in the order of ``SECTIONS``."""

    def embedded_prior(self) -> Prior | None:
        """The prior, if the container holds it."""
