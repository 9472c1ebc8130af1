"""Between planes and the grids of squares that cover them."""

import numpy as np

CELL = 8
"""The side of the smallest block of motion, in pixels."""


def cell_means(plane: np.ndarray, side: int | tuple[int, ...] = CELL) -> np.ndarray:
    """The mean of each square of a plane, the partial ones at its edges too."""
    for axis in (0, 1):
        starts = np.arange(0, plane.shape[axis], side[axis] if isinstance(side, tuple) else side)
        sizes = np.expand_dims(np.diff(starts, append=plane.shape[axis]), 1 - axis)
        plane = np.add.reduceat(plane, starts, axis=axis) / sizes
    return plane


def square_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Of ``[count, height, width, ...]``, with zeros beyond its edges."""
    for axis in (1, 2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], side), axis=axis)
    return values


def spread(values: np.ndarray, shape: tuple[int, ...], side: float | tuple[float, float]) -> np.ndarray:
    """A smooth plane of this shape, from one value for each square of this side."""
    for axis in (1, 0):
        own = side[axis] if isinstance(side, tuple) else side
        places = np.clip((np.arange(shape[axis]) + 0.5) / own - 0.5, 0, values.shape[axis] - 1)
        low, high = (values.take(end(places).astype(int), axis) for end in (np.floor, np.ceil))
        shares = np.expand_dims(places % 1, 1 - axis)
        values = low + (high - low) * (shares.astype(np.float32) if low.dtype == np.float32 else shares)
    return values
