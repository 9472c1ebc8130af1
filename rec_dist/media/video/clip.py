"""A decoded clip on its way to a file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.base import ClipReader, Metadata, Reader, region_shape, slabs
from rec_dist.media.video.colour import DEPTHS, RGB, Colour
from rec_dist.media.video.timing import Timing, fraction, stored_timing
from rec_dist.media.video.tracks import Span
from rec_dist.records import Region, Signal
from rec_dist.yuv import Raster, Yuv

_OTHER_FIELD = {"top": "bottom", "bottom": "top"}


def _cuts_no_chroma(region: Region, yuv: Yuv) -> bool:
    rows = yuv.spans[0] ** 2 if yuv.interlaced else yuv.spans[0]  # Each field has its own rows of chroma.
    return not (region[1].start % rows or region[2].start % yuv.spans[1])


@dataclass(frozen=True)
class Clip:
    frames: Iterator[np.ndarray]
    numbers: range
    top: int
    height: int
    width: int
    signal: Signal
    metadata: Metadata
    timing: Timing
    span: Span | None
    """Where in the stored clip the frames are, unless they are all of it."""
    planes: Iterator[list[np.ndarray]] | None = None
    """In place of ``frames``, if it was coded in its own planes and the region cuts no chroma sample."""

    @classmethod
    def of(
        cls,
        name: object,
        signal: Signal,
        metadata: Metadata,
        read: Reader,
        tile_shape: tuple[int, ...],
        region: Region,
    ) -> "Clip":
        _, height, width, channels = region_shape(region)
        if channels != 3:
            raise InputError(f"{name}: needs all three channels; .npy takes a selection of them")
        numbers = range(region[0].start, region[0].stop)
        whole = stored_timing(signal.shape[0], metadata)
        timing = whole.cut(numbers)
        span = None if timing is whole else (whole.seconds(numbers.start), whole.seconds(numbers.stop))
        frames = (frame for slab in slabs(region, tile_shape) for frame in read(slab))
        planes = None
        if signal.yuv and isinstance(read, ClipReader) and _cuts_no_chroma(region, signal.yuv):
            raster, read_planes = Raster(height, width, signal.yuv.spans), read.planes
            planes = (
                raster.planes(frame) for slab in slabs(region, tile_shape) for frame in read_planes(slab)
            )
        return cls(frames, numbers, region[1].start, height, width, signal, metadata, timing, span, planes)

    @property
    def yuv(self) -> Yuv | None:
        """Of ``planes``."""
        return self.signal.yuv if self.planes else None

    @property
    def colour(self) -> Colour:
        stored, yuv = Colour.stored(self.metadata.fields), self.signal.yuv
        return replace(stored, matrix=yuv.matrix, range=yuv.range) if yuv else stored

    @property
    def depth(self) -> int:
        """The least that holds the samples."""
        whole = np.dtype(self.signal.dtype).kind in "iu"
        return next((depth for depth in DEPTHS if whole and self.signal.peak < 2**depth), DEPTHS[-1])

    @property
    def aspect(self) -> Fraction:
        return fraction(self.metadata.fields.get("aspect", 1))

    @property
    def orientation(self) -> tuple[int, bool]:
        return int(self.metadata.fields.get("rotation", 0)), bool(self.metadata.fields.get("mirrored"))

    @property
    def first_field(self) -> str | None:
        """``top`` or ``bottom``, if it is interlaced. A region that starts at an odd row swaps them."""
        if (first := self.metadata.fields.get("first_field")) is None:
            return None
        other = _OTHER_FIELD[first]
        return other if self.top % 2 else str(first)

    def upright_frames(self) -> Iterator[np.ndarray]:
        degrees, mirrored = self.orientation
        return (np.rot90(frame, round(degrees / 90))[:, :: -1 if mirrored else 1] for frame in self.frames)

    def lossless_depth(self, colour: Colour) -> tuple[int, list[str]]:
        """With notes. Two more bits let YUV hold every RGB value. A deeper clip keeps its depth."""
        depth = self.depth
        if self.planes:
            return depth, []
        if self.signal.yuv:
            note = "the region starts inside a chroma sample, so it is written as 4:4:4"
            return 10 if depth == 8 else depth, [note]
        if self.signal.peak != 2**depth - 1:
            return depth, [f"values are scaled to {depth} bits; .npy keeps them as they are"]
        if colour.matrix == RGB:
            return depth, []
        if depth == 8:
            return 10, []
        return depth, [f"colours are rounded to {depth}-bit YUV, as in the source; .npy has the exact RGB"]
