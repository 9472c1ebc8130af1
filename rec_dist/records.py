"""The plain records that pass between media, codec, storage and workers."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from rec_dist.kinds import Kind
from rec_dist.yuv import Raster, Yuv

Region = tuple[slice, ...]

LEVELS = 5
"""Level 0 holds the finest detail. The last level also holds everything coarser, and the tile's header."""

PARTS = ("side", "tile", "group", "patch", "positional", "detail")
"""Within a level: directly coded values, the three weight latents, the positional and the detail latents."""


@dataclass(frozen=True)
class Signal:
    """What the codec knows about the samples of an item or of a tile.

    Shapes are image ``[height, width, channels]`` (grey, grey and alpha, RGB or RGBA), video
    ``[frames, height, width, 3]`` (RGB), audio ``[samples, channels]`` (float32, full scale 1),
    protein ``[atoms, 3]`` (float32, ångström) and array (one to eight axes).
    """

    kind: Kind
    shape: tuple[int, ...]
    dtype: str
    peak: float
    """The range that PSNR and quality refer to. Integer images and video are clipped to ``[0, peak]``."""
    alpha: bool = False
    """Whether an image's last channel is opacity, of which 0 and ``peak`` are kept exactly."""
    bounds: tuple[float, float] | None = None
    """The least and the greatest valid sample, opacity aside. Any outside is kept exactly, and the others
    decode to values within. These and the fills are values of ``dtype``, so whole ones are ``int``."""
    fills: tuple[float, ...] = ()
    """Values that stand for missing data. They are kept exactly, and no other sample decodes to one."""
    exact: bool = False
    """Whether the values are labels or coordinates, which are neither approximated nor averaged."""
    spread: float = field(default=0.0, compare=False)
    """About the valid samples' standard deviation, or 0. Only for a warning: ``.rec`` files leave it out."""
    yuv: Yuv | None = None
    """Of a clip that is coded in its own planes. A codec then takes and gives ``[frames, raster.size]``."""

    @property
    def raster(self) -> Raster:
        """Of a clip's frames."""
        return Raster(self.shape[1], self.shape[2], self.yuv.spans if self.yuv else (1, 1))

    @property
    def is_plain(self) -> bool:
        """Whether version 1 of the containers can describe it."""
        return self.bounds is None and not self.fills and not self.exact and self.yuv is None

    @property
    def used_range(self) -> float:
        """What a quality refers to. An 8-bit picture is looked at on its full scale, however dark it is."""
        if self.bounds is None or (self.kind == "image" and self.dtype == "uint8"):
            return self.peak
        return min(float(self.bounds[1] - self.bounds[0]), sys.float_info.max) or self.peak


@dataclass(frozen=True)
class Settings:
    """How to encode. The decoder needs none of this: a tile's code records what it must know."""

    effort: Literal["fast", "default", "best", "authors"] = "default"
    """``authors`` takes the published step counts, and is for the ``paper`` preset only."""
    search: Literal["chain", "astar"] | None = None
    """None takes the preset's own: chain for ``pyramid``, astar for ``paper``."""
    seed: int = 0
    block_bits: int | None = None
    """Bits in a block of the A* search; None takes the preset's own."""
    search_threads: int = 1
    fit_steps: int | None = None
    """Fine-tuning steps, in place of the number that the effort sets."""
    tune: Literal["psnr", "perceptual"] = "psnr"
    """What a picture's bits are spent on. Other kinds ignore it."""


@dataclass(frozen=True)
class Goal:
    """What one tile must reach: a step, a size or a squared error, and perhaps a bound on every error.

    Beside a size or a squared error, ``step`` is only the first guess.
    """

    step: float | None = None
    """Δ, in the samples' units."""
    max_bytes: int | None = None
    """Of ``TileCode.size``."""
    max_squared_error: float | None = None
    """Summed over the tile's finite samples."""
    max_error: float | None = None
    stray_error: float | None = None
    """A bound that few samples pass. It mends those, and unlike ``max_error`` does not limit the step."""
    abuts: bool = False
    """Whether the tile is one of several in a picture, so that its edges must not show."""
    slack: float = 1.0
    """A clip's tile may fall short of its size or error by so many times the usual margin."""


@dataclass(frozen=True)
class TileCode:
    """The code of one tile: bytes for each ``(level, index into PARTS)`` that is not empty."""

    sections: Mapping[tuple[int, int], bytes] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """Bytes in a ``.rec`` file: a 4-byte mask of sections, then each one's LEB128 length and content."""
        return 4 + sum(len(data) + (len(data).bit_length() + 6) // 7 for data in self.sections.values())


@dataclass(frozen=True)
class EncodedTile:
    """A tile's code, and the errors of the samples that it decodes to."""

    code: TileCode
    squared_error: float
    max_error: float
    finite_samples: int


@dataclass(frozen=True)
class Curve:
    """A cheap estimate of a tile's size and squared error at increasing steps."""

    steps: np.ndarray
    sizes: np.ndarray
    squared_errors: np.ndarray
    least_squared_error: float = 0.0
    """What no step lowers, since other tiles have settled it."""
