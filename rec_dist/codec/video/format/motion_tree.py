"""A motion field as a quadtree, whose leaves each take a candidate's motion and perhaps change it.

A *leaf* is ``int64[9]``: row, column and side in cells, candidate, kind of change, and ``(y, x)`` added to
the first and to the second vector. Candidate 0 is the inherited field, cell by cell. The others are single
motions: those of the cells to the left and above, and stillness.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from rec_dist.codec.video.format.motion import BOTH, FIRST, SECOND

ROW, COLUMN, SIDE, CANDIDATE, CHANGE, DELTA = 0, 1, 2, 3, 4, 5
LEAF_SIZE = DELTA + 4
CANDIDATES = 5

KEEP, MIRROR, ONLY_FIRST, ONLY_SECOND, SEPARATE = range(5)
"""Changes: none; one delta for both vectors; one reference alone; a delta for each vector."""
SENT_DELTAS = np.array([[0, 0], [0, 2], [0, 2], [2, 4], [0, 4]])
"""For each change, the range of the four deltas that is sent."""

MAGNITUDES = 14
"""A delta is sent as the bit length of its magnitude, which is below this, then its other bits and sign."""


class Prices(NamedTuple):
    """Bits of each symbol of a quadtree."""

    split: np.ndarray
    """``[depth, whether split]``"""
    candidate: np.ndarray
    change: np.ndarray
    magnitude: np.ndarray


@njit(cache=True, nogil=True)
def list_candidates(field: np.ndarray, row: int, column: int, side: int) -> np.ndarray:
    """The distinct motions ``[CANDIDATES, 5]`` next to a block, then zeros. Row 0 is not used."""
    last_row, last_column = min(row + side, field.shape[0]) - 1, min(column + side, field.shape[1]) - 1
    motions = np.zeros((CANDIDATES, 5), np.int32)
    count = 1
    for y, x in ((last_row, column - 1), (row - 1, last_column), (row, column - 1), (row - 1, column)):
        fresh = y >= 0 and x >= 0 and count < CANDIDATES - 1
        for earlier in range(1, count):
            differs = False
            for part in range(5):
                differs = differs or (fresh and field[y, x, part] != motions[earlier, part])
            fresh = differs
        if fresh:
            for part in range(5):
                motions[count, part] = field[y, x, part]
            count += 1
    return motions


@njit(cache=True, nogil=True, inline="always")
def cell_motion(
    leaf: np.ndarray, motions: np.ndarray, inherited: np.ndarray, row: int, column: int, mirror: int
) -> tuple[int, int, int, int, int]:
    """The motion that a leaf gives to one of its cells.

    ``mirror`` is -1 if the references lie on either side of the frame, and 1 if not. An unused vector mirrors
    the used one, so that it is a fair guess for later leaves.
    """
    candidate, change = leaf[CANDIDATE], leaf[CHANGE]
    if candidate:
        use, y0, x0 = motions[candidate, 0], motions[candidate, 1], motions[candidate, 2]
        y1, x1 = motions[candidate, 3], motions[candidate, 4]
    else:
        use, y0, x0 = inherited[row, column, 0], inherited[row, column, 1], inherited[row, column, 2]
        y1, x1 = inherited[row, column, 3], inherited[row, column, 4]
    y, x = y0 + leaf[DELTA], x0 + leaf[DELTA + 1]
    if change == MIRROR:
        return BOTH, y, x, y1 + mirror * leaf[DELTA], x1 + mirror * leaf[DELTA + 1]
    if change == ONLY_FIRST:
        return FIRST, y, x, mirror * y, mirror * x
    other_y, other_x = y1 + leaf[DELTA + 2], x1 + leaf[DELTA + 3]
    if change == ONLY_SECOND:
        return SECOND, mirror * other_y, mirror * other_x, other_y, other_x
    return (use if change == KEEP else BOTH), y, x, other_y, other_x


@njit(cache=True, nogil=True)
def paint(field: np.ndarray, leaf: np.ndarray, inherited: np.ndarray, mirror: int) -> None:
    """Write a leaf's motion into the field, which holds that of the leaves before it."""
    motions = list_candidates(field, leaf[ROW], leaf[COLUMN], leaf[SIDE])
    for row in range(leaf[ROW], min(leaf[ROW] + leaf[SIDE], field.shape[0])):
        for column in range(leaf[COLUMN], min(leaf[COLUMN] + leaf[SIDE], field.shape[1])):
            motion = cell_motion(leaf, motions, inherited, row, column, mirror)
            for part in range(5):
                field[row, column, part] = motion[part]
