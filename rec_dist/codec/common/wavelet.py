"""One level of a near-orthonormal transform of ``[batch, height, width, channels]``, for any size.

``cdf97`` is the CDF 9/7 wavelet by lifting, with symmetric extension. ``lazy`` only sorts samples
into even and odd, for signals that are already transformed. An odd length leaves the high band one
short: it is padded with zeros, which ``present`` marks as not to be coded.
"""

import numpy as np

_LIFTS = {
    "cdf97": ((-1.586134342059924, -0.052980118572961), (0.882911075530934, 0.443506852043971)),
    "lazy": (),
}
_GAINS = {"cdf97": 1.149604398860241, "lazy": 1.0}
TRANSFORMS = tuple(_LIFTS)


def _cut(x: np.ndarray, axis: int, start: int | None, stop: int | None, step: int = 1) -> np.ndarray:
    return x[(slice(None),) * axis + (slice(start, stop, step),)]


def _lift(target: np.ndarray, source: np.ndarray, factor: float, axis: int, before: int) -> None:
    """In place, add each target's two neighbours. ``before`` is 1 if a target comes first."""
    target, scaled = target.swapaxes(0, axis), (factor * source).swapaxes(0, axis)
    inner = len(scaled) - 1
    target[before : before + inner] += scaled[:-1] + scaled[1:]
    # At the ends, the one neighbour is mirrored.
    target[:before] += 2 * scaled[0]
    target[before + inner :] += 2 * scaled[-1]


def _lengthen(x: np.ndarray, count: int, axis: int) -> np.ndarray:
    if x.shape[axis] == count:
        return x
    return np.pad(x, [(0, count - x.shape[axis] if a == axis else 0) for a in range(x.ndim)])


def _split(x: np.ndarray, axis: int, transform: str) -> tuple[np.ndarray, np.ndarray]:
    even, odd = _cut(x, axis, 0, None, 2), _cut(x, axis, 1, None, 2)
    if odd.shape[axis]:
        even, odd = even * 1.0, odd * 1.0
        for predict, update in _LIFTS[transform]:
            _lift(odd, even, predict, axis, 0)
            _lift(even, odd, update, axis, 1)
        even *= _GAINS[transform]
        odd /= _GAINS[transform]
    return even, _lengthen(odd, even.shape[axis], axis)


def _merge(even: np.ndarray, odd: np.ndarray, size: int, axis: int, transform: str) -> np.ndarray:
    if size == 1:
        return even
    even, odd = even / _GAINS[transform], _cut(odd, axis, 0, size // 2) * _GAINS[transform]
    for predict, update in reversed(_LIFTS[transform]):
        _lift(even, odd, -update, axis, 1)
        _lift(odd, even, -predict, axis, 0)
    pairs = np.stack([even, _lengthen(odd, even.shape[axis], axis)], axis=axis + 1)
    return _cut(pairs.reshape(*even.shape[:axis], -1, *even.shape[axis + 1 :]), axis, 0, size)


def analyse(x: np.ndarray, transform: str, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The coarser image, and the details with each channel's bands side by side.

    With two axes the bands are high across, high down and high both ways. With one, only the width is split.
    """
    low, high = _split(x, 2, transform)
    if axes == 1:
        return low, high
    (coarse, down), (across, diagonal) = _split(low, 1, transform), _split(high, 1, transform)
    return coarse, np.stack([across, down, diagonal], axis=-1).reshape(*coarse.shape[:3], -1)


def synthesise(
    coarse: np.ndarray, details: np.ndarray, size: tuple[int, int], transform: str, axes: int
) -> np.ndarray:
    """The inverse of ``analyse`` for an image of ``size``."""
    if axes == 2:
        across, down, diagonal = (details[..., band::3] for band in range(3))
        coarse = _merge(coarse, down, size[0], 1, transform)
        details = _merge(across, diagonal, size[0], 1, transform)
    return _merge(coarse, details, size[1], 2, transform)


def present(size: tuple[int, int], channels: int, axes: int) -> np.ndarray:
    """Which details of an image of ``size`` are coefficients and not padding: ``[height, width, bands]``."""
    mask = np.ones((-(-size[0] // axes), -(-size[1] // 2), channels, 2**axes - 1), bool)
    if size[1] % 2:
        mask[:, -1, :, 0::2] = False
    if size[0] % axes:
        mask[-1, :, :, 1:] = False
    return mask.reshape(*mask.shape[:2], -1)
