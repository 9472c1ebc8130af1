"""One level of a near-orthonormal transform of ``[batch, height, width, channels]``, for any size.

``cdf97`` is the CDF 9/7 wavelet by lifting, with symmetric extension. ``lazy`` only sorts samples
into even and odd, for signals that are already transformed. An odd length leaves the high band one
short: it is padded with zeros, which ``present`` marks as not to be coded.
"""

from collections.abc import Sequence

import numpy as np

from rec_dist.native import library

_LIFTS = {
    "cdf97": ((-1.586134342059924, -0.052980118572961), (0.882911075530934, 0.443506852043971)),
    "lazy": (),
}
_GAINS = {"cdf97": 1.149604398860241, "lazy": 1.0}
TRANSFORMS = tuple(_LIFTS)


def _run(
    picture: np.ndarray, coarse: np.ndarray, details: np.ndarray, transform: str, axes: int, inverse: bool
) -> None:
    _, _, width, channels = picture.shape
    factors = np.array(_LIFTS[transform], np.float64)
    wavelet = library.record(*picture.shape, axes, len(factors), factors, _GAINS[transform])
    scratch = np.empty((9 * channels + 1) * (width + 4), picture.dtype)
    library.call(f"{picture.dtype.name}_wavelet", wavelet, picture, coarse, details, scratch, inverse)


def _floats(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x, np.float32 if x.dtype == np.float32 else np.float64)


def _shapes(batch: int, size: Sequence[int], channels: int, axes: int) -> list[tuple[int, ...]]:
    return [(batch, -(-size[0] // axes), -(-size[1] // 2), channels * bands) for bands in (1, 2**axes - 1)]


def analyse(x: np.ndarray, transform: str, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The coarser image, and the details with each channel's bands side by side.

    With two axes the bands are high across, high down and high both ways. With one, only the width is split.
    """
    x = _floats(x)
    coarse, details = (np.empty(shape, x.dtype) for shape in _shapes(len(x), x.shape[1:3], x.shape[3], axes))
    _run(x, coarse, details, transform, axes, inverse=False)
    return coarse, details


def synthesise(
    coarse: np.ndarray, details: np.ndarray, size: tuple[int, int], transform: str, axes: int
) -> np.ndarray:
    """The inverse of ``analyse`` for an image of ``size``."""
    coarse = _floats(coarse)
    if [coarse.shape, details.shape] != _shapes(len(coarse), size, coarse.shape[3], axes):
        raise ValueError(f"bands of shapes {coarse.shape} and {details.shape} make no image of size {size}")
    picture = np.empty((len(coarse), *size, coarse.shape[3]), coarse.dtype)
    _run(picture, coarse, np.ascontiguousarray(details, coarse.dtype), transform, axes, inverse=True)
    return picture


def present(size: tuple[int, int], channels: int, axes: int) -> np.ndarray:
    """Which details of an image of ``size`` are coefficients and not padding: ``[height, width, bands]``."""
    mask = np.ones((-(-size[0] // axes), -(-size[1] // 2), channels, 2**axes - 1), bool)
    if size[1] % 2:
        mask[:, -1, :, 0::2] = False
    if size[0] % axes:
        mask[-1, :, :, 1:] = False
    return mask.reshape(*mask.shape[:2], -1)
