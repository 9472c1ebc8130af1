"""Element-wise kernels. Dense arrays are ``[batch, height, width, channels]``, or slices of their channels.

A mask is a dense array of bools, and a flat array holds what it picks, in C order.
"""

import math
from collections.abc import Sequence

import numpy as np

from rec_dist.native import library
from rec_dist.native.layers import padded


def _strided(dense: np.ndarray, grid: Sequence[int], channels: int, dtype: object = None) -> tuple[int, int]:
    """Its address, and the distance between its positions in values."""
    if dense.shape != (*grid[:3], channels) or (
        dense.dtype != dtype if dtype else dense.dtype.char not in "fd"
    ):
        raise ValueError(f"a kernel cannot take {dense.dtype} {dense.shape}")
    # Reshaping copies what has no one distance between its positions.
    rows = dense.reshape(-1, channels)
    stride = rows.strides[0] if len(rows) > 1 else channels * dense.itemsize
    if (
        not np.may_share_memory(rows, dense)
        or stride <= 0
        or (channels > 1 and rows.strides[1] != dense.itemsize)
    ):
        raise ValueError(f"a kernel cannot take the strides {dense.strides}")
    return dense.__array_interface__["data"][0], stride // dense.itemsize


class Mask:
    def __init__(self, picked: np.ndarray) -> None:
        self.picked = np.ascontiguousarray(picked, bool)
        self.count, self._bands = int(np.count_nonzero(picked)), picked.shape[3]

    def _call(self, name: str, *arguments: object) -> None:
        library.call(name, self.picked, self.picked.size // self._bands, self._bands, *arguments)

    def _dense(self, dense: np.ndarray, dtype: object = None, repeats: int = 1) -> tuple[int, int]:
        return _strided(dense, self.picked.shape, repeats * self._bands, dtype)

    def _flat(self, flat: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(flat, np.float64).reshape(self.count)

    def take(self, dense: np.ndarray) -> np.ndarray:
        flat = np.empty(self.count, dense.dtype)
        self._call(f"{dense.dtype.name}_take", *self._dense(dense), flat)
        return flat

    def spread(self, flat: np.ndarray, dtype: type) -> np.ndarray:
        """Zeros, but for what it picks."""
        dense: np.ndarray = np.zeros(self.picked.shape, dtype)
        self._call(f"{dense.dtype.name}_put", self._flat(flat), *self._dense(dense))
        return dense

    def predict(
        self, outputs: np.ndarray, filters: np.ndarray, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The flat means and bins. ``scales`` has one for each bin."""
        means, bins, mixed = (
            np.empty(self.count),
            np.empty(self.count, np.int16),
            filters.shape[3] // self._bands,
        )
        arrays = *self._dense(outputs, np.float32, 2 + mixed), *self._dense(filters, np.float32, mixed)
        self._call("predict", *arrays, mixed, scales.astype(np.float32).reshape(209), means, bins)
        return means, bins

    def absorb(
        self,
        means: np.ndarray,
        distances: np.ndarray,
        details: np.ndarray,
        decoded: np.ndarray,
        surprises: np.ndarray,
    ) -> None:
        """Write the sums into ``details`` (float64) and ``decoded``, and the distances into ``surprises``."""
        places = self._dense(details, np.float64), self._dense(decoded), self._dense(surprises, decoded.dtype)
        (stride,) = {stride for _, stride in places}
        flats = self._flat(means), self._flat(distances)
        self._call(f"{decoded.dtype.name}_absorb", *flats, stride, *(address for address, _ in places))

    def residuals(
        self, truth: np.ndarray, means: np.ndarray, bins: np.ndarray, scales: np.ndarray, squashed: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The flat distances of ``truth`` from the means; and perhaps ``Network.sighting`` of them."""
        residuals = np.empty(self.count)
        seen = np.zeros((*self.picked.shape[:3], 4 * self._bands), np.uint8) if squashed else None
        table = (
            np.ascontiguousarray(bins, np.int16).reshape(self.count),
            scales.astype(np.float32).reshape(209),
        )
        self._call(
            "find_residuals", *self._dense(truth, np.float64), self._flat(means), *table, residuals, seen
        )
        return residuals, seen

    def aims(self, outputs: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        """``[2, count]``: a quarter of each half of the outputs, within its bound."""
        found = np.empty((2, self.count), np.float32)
        self._call("bounded_aims", *self._dense(outputs, np.float32, 2), np.array(bounds, np.float32), *found)
        return found

    def correct(self, outputs: np.ndarray, values: np.ndarray, truth: np.ndarray | None = None) -> float:
        """Add a head's correction in place; or, given the truth, only tell the fall in squared error."""
        for array in (values, values if truth is None else truth):
            self._dense(array, np.float64)
        gain = np.zeros(1)
        self._call(f"{outputs.dtype.name}_correct", *self._dense(outputs), values, truth, gain)
        return float(gain[0])


def slopes(image: np.ndarray, axes: int) -> np.ndarray:
    """float32 differences, taken in float64, to the next column and, with two axes, to the next row."""
    result = np.empty((*image.shape[:3], axes * image.shape[3]), np.float32)
    library.call("slopes", np.ascontiguousarray(image, np.float64), *image.shape, axes, result)
    return result


def squash(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Bytes: the positive parts of all channels, padded to an even number, and then their negative parts."""
    grid = parts[0].shape[:3]
    half, first = -(-sum(part.shape[3] for part in parts) // 2) * 2, 0
    result = np.zeros((*grid, 2 * half), np.uint8)
    for part in parts:
        floats, channels = (
            part.astype(np.float32, order="C") if part.dtype != np.float32 else part,
            part.shape[3],
        )
        source = _strided(floats, grid, channels)
        library.call("squash", *source, math.prod(grid), channels, library.address(result) + first, half)
        first += channels
    return result


def change_outputs(
    outputs: np.ndarray, hidden: np.ndarray, patch: tuple[int, int], changes: np.ndarray
) -> np.ndarray:
    """A head's outputs once ``[patches, hidden + 1, outputs]`` is added to its last weights and bias."""
    height, (width, channels) = math.prod(hidden.shape[:2]), hidden.shape[2:]
    count, patches = outputs.shape[3], -(-height // patch[0]) * -(-width // patch[1])
    result = np.zeros((*hidden.shape[:3], padded(count)), np.float32)
    wide = np.zeros((patches, channels + 1, padded(count)), np.float32)
    result[..., :count], wide[..., :count] = outputs, changes
    bytes_ = np.ascontiguousarray(hidden, np.uint8)
    library.call("change_outputs", bytes_, height, width, channels, *patch, wide, padded(count), result)
    return result[..., :count]
