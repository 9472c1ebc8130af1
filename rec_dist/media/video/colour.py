"""Between FFmpeg's frames and RGB arrays of the same depth.

FFmpeg only resamples the chroma. The matrix is applied here, so that both directions agree exactly.
"""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, cast

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from rec_dist.native import library
from rec_dist.yuv import FULL

RGB, UNSPECIFIED = 0, 2
DEPTHS = (8, 9, 10, 12, 14, 16)

_BT601 = (0.299, 0.114)
_LUMA_WEIGHTS = {
    1: (0.2126, 0.0722),
    2: _BT601,
    4: (0.3, 0.11),
    5: _BT601,
    6: _BT601,
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
"""Of red and blue, by the matrix's number in ITU-T H.273. FFmpeg too takes an unstated one for BT.601."""
_CAREFUL = (
    Interpolation.BICUBIC | Interpolation.ACCURATE_RND | Interpolation.BITEXACT | Interpolation.FULL_CHR_H_INT
)
_ATTRIBUTES = {
    "matrix": "colorspace",
    "range": "color_range",
    "primaries": "color_primaries",
    "transfer": "color_trc",
}


@dataclass(frozen=True)
class Colour:
    """A colour description, in FFmpeg's numbers. The defaults are those of frames that come as RGB."""

    matrix: int = RGB
    range: int = 0
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED

    @classmethod
    def of(cls, frame: av.VideoFrame) -> "Colour":
        """A frame with an exotic matrix, which FFmpeg has to convert, counts as RGB."""
        layout = frame.format
        if (
            layout.is_rgb
            or layout.has_palette
            or len(layout.components) < 3
            or frame.colorspace not in _LUMA_WEIGHTS
        ):
            return cls(RGB, 0, int(frame.color_primaries), int(frame.color_trc))
        extent = FULL if layout.name.startswith("yuvj") else int(frame.color_range)
        return cls(int(frame.colorspace), extent, int(frame.color_primaries), int(frame.color_trc))

    @classmethod
    def stored(cls, fields: Any) -> "Colour":
        colour = cls(**{name: int(fields[name]) for name in _ATTRIBUTES if name in fields})
        if colour.matrix not in (RGB, *_LUMA_WEIGHTS) or not 0 <= colour.range <= FULL:
            raise ValueError("the colour description is not a known one")
        return colour

    def fields(self) -> dict[str, int]:
        usual = asdict(Colour())
        return {name: value for name, value in asdict(self).items() if value != usual[name]}

    def label(self, target: Any) -> None:
        """Write the description on a frame or an encoder."""
        for name, attribute in _ATTRIBUTES.items():
            setattr(target, attribute, getattr(self, name))

    def to_yuv(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """``matrix @ rgb + offset`` gives code values of this depth from RGB between 0 and 1."""
        red, blue = _LUMA_WEIGHTS[self.matrix]
        luma = np.array([red, 1 - red - blue, blue])
        rows = np.array([luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)])
        unit = 2 ** (depth - 8)
        if self.range == FULL:
            return rows * (2**depth - 1), np.array([[0], [128], [128]]) * unit
        return rows * np.array([[219], [224], [224]]) * unit, np.array([[16], [128], [128]]) * unit


def depth_of(frame: av.VideoFrame) -> int:
    bits = max(component.bits for component in frame.format.components)
    return next((depth for depth in DEPTHS if depth >= bits), DEPTHS[-1])


def planar_format(family: str, depth: int) -> str:
    return family if depth == 8 else f"{family}{depth}le"


def sample_type(depth: int) -> np.dtype:
    return np.dtype("u1" if depth == 8 else "<u2")


def plane_views(frame: av.VideoFrame, depth: int) -> list[np.ndarray]:
    """Views of a planar frame's memory."""
    return [
        np.frombuffer(cast(bytes, plane), sample_type(depth)).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def reformat(
    frame: av.VideoFrame, name: str, reformatter: VideoReformatter | None = None, **changes: Any
) -> av.VideoFrame:
    """Another pixel format or size, with the same result on every machine."""
    return (reformatter or VideoReformatter()).reformat(
        frame, format=name, interpolation=_CAREFUL, threads=1, **changes
    )


def frame_to_rgb(
    frame: av.VideoFrame,
    depth: int,
    window: tuple[slice, ...] = (),
    reformatter: VideoReformatter | None = None,
) -> np.ndarray:
    """``[height, width, 3]`` of this depth, or the rows and columns of a window."""
    colour = Colour.of(frame)
    if colour.matrix == RGB:
        green, blue, red = plane_views(reformat(frame, planar_format("gbrp", depth), reformatter), depth)
        return np.stack([red[window], green[window], blue[window]], axis=-1)
    full = reformat(
        frame,
        planar_format("yuv444p", depth),
        reformatter,
        src_color_range=colour.range,
        dst_color_range=colour.range,
    )
    return yuv_to_rgb([plane[window] for plane in plane_views(full, depth)], colour, depth, depth)


def yuv_to_rgb(planes: Iterable[np.ndarray], colour: Colour, yuv_depth: int, depth: int) -> np.ndarray:
    """``[height, width, 3]`` from three planes of that size."""
    own = [np.ascontiguousarray(plane, sample_type(yuv_depth)) for plane in planes]
    (shape,), (matrix, offset) = {plane.shape for plane in own}, colour.to_yuv(yuv_depth)
    # A library's inverse may differ in its last places from one processor to the next.
    cofactors = np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]])
    inverse = np.ascontiguousarray(cofactors.T) * ((2**depth - 1) / math.fsum(matrix[0] * cofactors[0]))
    rgb = np.empty((*shape, 3), sample_type(depth))
    job = library.record(*own, *shape, inverse, offset.astype(np.float64).reshape(3), 2**depth - 1, rgb)
    library.call("planes_to_rgb", job, own[0].itemsize, rgb.itemsize)
    return rgb


def rgb_to_planes(rgb: np.ndarray, peak: float, colour: Colour, depth: int) -> np.ndarray:
    """``[3, height, width]`` of this depth: Y, U and V at full resolution, or G, B and R."""
    swap = np.eye(3)[[1, 2, 0]] * (2**depth - 1), 0
    matrix, offset = swap if colour.matrix == RGB else colour.to_yuv(depth)
    planes = (matrix / peak) @ rgb.reshape(-1, 3).T + offset
    return np.rint(planes.clip(0, 2**depth - 1)).astype(sample_type(depth)).reshape(3, *rgb.shape[:2])


def rgb_to_frame(rgb: np.ndarray, peak: float, colour: Colour, depth: int) -> av.VideoFrame:
    """A frame without chroma subsampling."""
    name = planar_format("gbrp" if colour.matrix == RGB else "yuv444p", depth)
    frame = av.VideoFrame(rgb.shape[1], rgb.shape[0], name)
    for view, plane in zip(plane_views(frame, depth), rgb_to_planes(rgb, peak, colour, depth), strict=True):
        view[:] = plane
    colour.label(frame)
    return frame
