"""A motion field as a quadtree, whose leaves each take a candidate's motion and perhaps change it.

A *leaf* is ``int64[9]``: row, column and side in cells, candidate, kind of change, and ``(y, x)`` added to
the first and to the second vector. Candidate 0 is the inherited field, cell by cell. The others are single
motions: those of the cells to the left and above, and stillness.
"""

from typing import NamedTuple

import numpy as np

from rec_dist.native import library

ROW, COLUMN, SIDE, CANDIDATE, CHANGE, DELTA = 0, 1, 2, 3, 4, 5
LEAF_SIZE = DELTA + 4
CANDIDATES = 5

KEEP, MIRROR, ONLY_FIRST, ONLY_SECOND, SEPARATE = range(5)
"""Changes: none; one delta for both vectors; one reference alone; a delta for each vector."""
SENT_DELTAS = np.array([[0, 0], [0, 2], [0, 2], [2, 4], [0, 4]])
"""For each change, the range of the four deltas that is sent."""


class Prices(NamedTuple):
    """Bits of each symbol of a quadtree."""

    split: np.ndarray
    """``[depth, whether split]``"""
    candidate: np.ndarray
    change: np.ndarray
    magnitude: np.ndarray
    """A delta is sent as the bit length of its magnitude, which is below 14, then its other bits and sign."""


def paint(field: np.ndarray, leaf: np.ndarray, inherited: np.ndarray, mirror: int) -> None:
    """Write a leaf's motion into the field, which holds that of the leaves before it.

    ``mirror`` is -1 if the references lie on either side of the frame, and 1 if not.
    """
    rows, columns, _ = field.shape
    inside = (
        0 <= leaf[ROW] < rows
        and 0 <= leaf[COLUMN] < columns
        and leaf[SIDE] > 0
        and 0 <= leaf[CANDIDATE] < CANDIDATES
    )
    if not inside or field.shape != inherited.shape or not field.dtype == inherited.dtype == np.int32:
        raise ValueError("a leaf does not fit its field")
    own = library.record(field, inherited, rows, columns, mirror)
    library.call("paint_leaf", own, leaf.astype(np.int64).reshape(LEAF_SIZE))
