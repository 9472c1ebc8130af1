"""A clip's own Y, U and V planes: out of FFmpeg's frames, into new ones, and into the RGB of those."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from rec_dist.media.video.colour import (
    RGB,
    Colour,
    depth_of,
    frame_to_rgb,
    planar_format,
    plane_views,
    reformat,
)
from rec_dist.records import Signal
from rec_dist.yuv import DEPTHS, SITINGS, SPANS, Yuv


def pixel_format(yuv: Yuv, depth: int) -> str:
    """FFmpeg's name for it."""
    return planar_format(f"yuv{yuv.name.replace(':', '')}p", depth)


def planar(
    frame: av.VideoFrame, yuv: Yuv, depth: int, reformatter: VideoReformatter | None = None
) -> av.VideoFrame:
    """With the frame's own values if it has these spans and this depth, however they are packed."""
    return reformat(
        frame, pixel_format(yuv, depth), reformatter, src_color_range=yuv.range, dst_color_range=yuv.range
    )


def yuv_of(frame: av.VideoFrame) -> Yuv | None:
    """None unless it is 4:2:0, 4:2:2 or 4:4:4 YUV of 8 to 12 bits. The frame's pixels are overwritten."""
    colour, depth = Colour.of(frame), depth_of(frame)
    spans = 4 // frame.format.chroma_height(4), 4 // frame.format.chroma_width(4)
    if colour.matrix == RGB or spans not in SPANS or depth not in DEPTHS:
        return None
    # PyAV does not tell where chroma is sited. The answer is that with which noise comes to the same RGB.
    frame.make_writable()
    random, yuv = (
        np.random.default_rng(0),
        Yuv(spans, colour.matrix, colour.range, 0, bool(frame.interlaced_frame)),
    )
    for plane in frame.planes:
        values = np.frombuffer(plane, "u1" if depth == 8 else "<u2")  # type: ignore[call-overload]
        values[:] = np.resize(random.integers(64, 192, 1009) << (depth - 8), len(values))
    wanted, planes = frame_to_rgb(frame, depth), plane_views(planar(frame, yuv, depth), depth)
    sited = (replace(yuv, siting=siting) for siting in range(len(SITINGS)))
    return next((own for own in sited if np.array_equal(Framer(own, depth).rgb(planes), wanted)), None)


class Framer:
    """Makes frames of planes of one size, labelled so that FFmpeg takes them as it took the source's."""

    def __init__(self, yuv: Yuv, depth: int, first_field: str | None = None) -> None:
        self._yuv, self._depth, self._reformatter = yuv, depth, VideoReformatter()
        order = f"{(first_field or 'top')[0]}ff" if yuv.interlaced else "prog"
        self._labels = f"field_mode={order}:chroma_location={SITINGS[yuv.siting]}"
        self._graph = av.filter.Graph()

    def frame(self, planes: list[np.ndarray]) -> av.VideoFrame:
        (height, width), graph = planes[0].shape, self._graph
        frame: Any = av.VideoFrame(width, height, pixel_format(self._yuv, self._depth))
        for view, plane in zip(plane_views(frame, self._depth), planes, strict=True):
            view[:] = plane
        if not graph.configured:  # Only a filter can give a frame these labels.
            source = graph.add_buffer(None, width, height, frame.format, time_base=Fraction(1))
            graph.link_nodes(
                source, graph.add("setparams", self._labels), graph.add("buffersink")
            ).configure()
        graph.push(frame)
        frame = graph.pull()
        frame.colorspace, frame.color_range = self._yuv.matrix, self._yuv.range
        return frame

    def rgb(self, planes: list[np.ndarray]) -> np.ndarray:
        return frame_to_rgb(self.frame(planes), self._depth, (), self._reformatter)


class ToRgb:
    """From one frame of a signal with ``yuv``, as its flat raster."""

    def __init__(self, signal: Signal) -> None:
        assert signal.yuv is not None
        self._signal, self._framer = signal, Framer(signal.yuv, int(signal.peak).bit_length())

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        return self._framer.rgb(self._signal.raster.planes(frame))

    def __reduce__(self) -> tuple[type, tuple[Signal]]:
        return ToRgb, (self._signal,)
