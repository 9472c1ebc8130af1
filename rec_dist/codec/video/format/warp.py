"""The second generation's prediction: overlapped blocks, and optical flow between the two references.

Vectors are in 16ths of a pixel. Pictures are flat float32 rasters, and every processor gets the same bits.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from rec_dist.codec.video.format.motion import still_field
from rec_dist.native import library
from rec_dist.yuv import Raster

QUARTER = 4
_PHASES, _TAP_UNIT = 32, 512
_SPARE = 16
_OVERLAP = 4
"""How far a block's window reaches beyond the block, in pixels."""


class _Flow(NamedTuple):
    sweeps: int = 6
    noise: float = (3 / 255) ** 2
    """A mean square by which any two references may differ."""
    stiffness: float = 0.3
    """What moving a vector by a pixel costs, where explaining all of the difference gains 1."""
    smoothness: float = 1.0
    """The same for parting it from a neighbour's."""
    edge: float = 1.0
    """In pixels. Neighbours that are much further apart hardly pull each other."""
    reach: float = 1.0


@cache
def filters(taps: int) -> np.ndarray:
    """``[phases, taps]``: a sinc under a cosine window, in 512ths that sum to one."""
    distances = np.arange(taps) - (taps // 2 - 1) - np.arange(_PHASES)[:, None] / _PHASES
    weights = np.sinc(distances) * np.cos(np.pi * distances / (taps + 0.5)) ** 1.5
    whole = np.rint(_TAP_UNIT * weights / weights.sum(axis=1, keepdims=True))
    whole[np.arange(_PHASES), taps // 2 - 1 + 2 * np.arange(_PHASES) // _PHASES] += _TAP_UNIT - whole.sum(
        axis=1
    )
    return (whole / _TAP_UNIT).astype(np.float32)


def _checked(raster: Raster, field: np.ndarray, *pictures: np.ndarray) -> None:
    shapes = {(picture.shape, picture.dtype) for picture in pictures}
    wanted = still_field(raster.height, raster.width)
    if shapes != {((raster.size,), np.dtype(np.float32))} or (field.shape, field.dtype) != (
        wanted.shape,
        np.int32,
    ):
        raise ValueError("a field and its two pictures differ in size")


def blank(raster: Raster) -> np.ndarray:
    """Zeros, with a few to spare at the end."""
    return np.zeros(raster.size + _SPARE, np.float32)


def _add(
    raster: Raster, first: np.ndarray, second: np.ndarray, field: np.ndarray, *rest: np.ndarray | None
) -> None:
    _checked(raster, field, first, second)
    size = raster.height, raster.width, *raster.spans
    library.call(
        "warp_pictures", library.record(first, second, *size, field, _OVERLAP, filters(8), filters(4), *rest)
    )


def predict(raster: Raster, first: np.ndarray, second: np.ndarray, field: np.ndarray) -> list[np.ndarray]:
    """The mean of the two motion-compensated references, and half their difference."""
    _add(raster, first, second, field, mean := blank(raster), difference := blank(raster), None)
    return [mean[:-_SPARE], difference[:-_SPARE]]


def predict_mean(raster: Raster, first: np.ndarray, second: np.ndarray, field: np.ndarray) -> np.ndarray:
    _add(raster, first, second, field, mean := blank(raster), None, None)
    return mean[:-_SPARE]


def add_moved(
    raster: Raster, total: np.ndarray, picture: np.ndarray, field: np.ndarray, gains: np.ndarray
) -> None:
    """To what ``blank`` gave, with a gain for each cell."""
    own = np.ascontiguousarray(gains, np.float32).reshape(field.shape[:2])
    _add(raster, picture, picture, field, total.view(np.float32).reshape(raster.size + _SPARE), None, own)


def refined(raster: Raster, first: np.ndarray, second: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The field with its pairs of vectors moved apart or together, to where the references agree better."""
    _checked(raster, field, first, second)
    field, memory = field.copy(), np.empty(field[..., 0].size * library.call("flow_floats"), np.float32)
    size = raster.height, raster.width
    library.call("refine_field", library.record(first, second, *size, field, filters(4), memory, *_Flow()))
    return field
