"""A clip's own Y, U and V planes, without the trip through RGB."""

from dataclasses import dataclass

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from rec_dist.media.video.colour import RGB, Colour, depth_of, planar_format, plane_views, reformat

_CHROMA_OF_SPANS = {(2, 2): "420", (1, 2): "422", (1, 1): "444"}
_DEEPEST = 12


@dataclass(frozen=True)
class PlaneLayout:
    spans: tuple[int, int]
    """The rows and columns of Y that one sample of U or V covers."""
    depth: int
    colour: Colour

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "PlaneLayout | None":
        """None unless the frame is 4:2:0, 4:2:2 or 4:4:4 YUV of 8 to 12 bits, however it is packed."""
        colour, depth = Colour.of(frame), depth_of(frame)
        spans = 4 // frame.format.chroma_height(4), 4 // frame.format.chroma_width(4)
        fits = colour.matrix != RGB and spans in _CHROMA_OF_SPANS and depth <= _DEEPEST
        return cls(spans, depth, colour) if fits else None

    @property
    def pixel_format(self) -> str:
        """FFmpeg's name for it."""
        return planar_format(f"yuv{_CHROMA_OF_SPANS[self.spans]}p", self.depth)

    def windows(self, rows: slice, columns: slice) -> list[tuple[slice, ...]]:
        """In each plane, the samples that cover these rows and columns of Y."""
        chroma = tuple(
            slice(part.start // span, -(-part.stop // span))
            for part, span in zip((rows, columns), self.spans, strict=True)
        )
        return [(rows, columns), chroma, chroma]

    def planes(self, frame: av.VideoFrame, reformatter: VideoReformatter | None = None) -> list[np.ndarray]:
        """Y, U and V. They are the frame's own values if it has this layout, and else resampled to it."""
        extent = self.colour.range
        planar = reformat(
            frame, self.pixel_format, reformatter, src_color_range=extent, dst_color_range=extent
        )
        return plane_views(planar, self.depth)
