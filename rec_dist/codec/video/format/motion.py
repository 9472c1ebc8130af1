"""Motion fields, and the quadtrees that describe them. ``native/kernels/motion.h`` paints the leaves.

A *field* is ``int32[rows, columns, 5]``. For each cell it holds which references are used, then ``(y, x)``
into the first and into the second.

A *leaf* is ``int64[9]``: row, column and side in cells, candidate, kind of change, and ``(y, x)`` added to
the first and to the second vector. A candidate is the motion of a neighbour, stillness, or the *inherited*
field that the references' own motion suggests. From the second generation it may also be that field plus what
a neighbour added to it.
"""

from typing import Any, NamedTuple

import numpy as np

from rec_dist.codec.video.format.cells import CELL
from rec_dist.codec.video.format.order import Link, Picture
from rec_dist.native import library

BOTH, FIRST, SECOND = 0, 1, 2

ROW, COLUMN, SIDE, CANDIDATE, CHANGE, DELTA = 0, 1, 2, 3, 4, 5
LEAF_SIZE = DELTA + 4

KEEP, MIRROR, ONLY_FIRST, ONLY_SECOND, SEPARATE, SHIFT = range(6)
"""Changes: none; one delta, mirrored for the second vector; one reference alone; a delta for each vector; and
from the second generation one delta for both."""
SENT_DELTAS = np.array([[0, 0], [0, 2], [0, 2], [2, 4], [0, 4], [0, 2]])
"""For each change, the range of the four deltas that is sent."""

SYMBOLS = 16
TREE_ROWS = {
    "split": slice(0, 12),
    "change": slice(12, 27),
    "candidate": slice(27, 35),
    "magnitude": slice(35, 51),
}
"""Of a table ``[rows, SYMBOLS]`` of chances or prices: a row for each context of a symbol. A delta is sent as
the bit length of its magnitude, which is below 14, and then its other bits and its sign."""


class Grammar(NamedTuple):
    """What a frame's quadtree may say."""

    generation: int
    root: int
    """The side of the largest block, in cells."""
    quarter: int
    """A quarter of a pixel, in the units of the vectors."""
    unit: int
    """A delta of 1, in the same."""

    def fields(self, field: np.ndarray, inherited: np.ndarray, mirror: int) -> tuple[Any, ...]:
        """A kernel's ``Field``, which paints into ``field``."""
        if field.shape != inherited.shape or not field.dtype == inherited.dtype == np.int32:
            raise ValueError("a field differs from the one that it inherits")
        notes = np.zeros((*field.shape[:2], 3), np.uint8)
        return field, notes, inherited, *field.shape[:2], mirror, *self


def still_field(height: int, width: int) -> np.ndarray:
    """The field that averages both references in place."""
    return np.zeros((-(-height // CELL), -(-width // CELL), 5), np.int32)


def inherit_field(
    vectors: np.ndarray, span: int, lag: int, offsets: tuple[int, int], quarter: int
) -> np.ndarray:
    """Guess a frame's field from a neighbour's, assuming constant velocity.

    The neighbour is ``lag`` frames on, and its ``vectors[rows, columns, 2]`` point ``span`` frames on from
    there. The frame's own references are ``offsets`` frames on.
    """

    def scaled(values: np.ndarray, frames: int, unit: int = 1) -> np.ndarray:
        product = values.astype(np.int64) * frames * np.sign(span)
        divisor = abs(span) * unit
        return np.sign(product) * ((2 * np.abs(product) + divisor - 1) // (2 * divisor))

    rows, columns = vectors.shape[:2]
    # What covers a cell now has moved on by the neighbour's time, so its vector is found there.
    moved = scaled(vectors, lag, 4 * quarter * CELL)
    there = vectors[
        np.clip(np.arange(rows)[:, None] + moved[..., 0], 0, rows - 1),
        np.clip(np.arange(columns) + moved[..., 1], 0, columns - 1),
    ]
    field = np.zeros((rows, columns, 5), np.int32)
    field[..., 1:3], field[..., 3:5] = scaled(there, offsets[0]), scaled(there, offsets[1])
    return field


def suggested_field(link: Link, pair: tuple[Picture, Picture], quarter: int) -> np.ndarray | None:
    """What a reference's own motion suggests, if either has any that does."""
    offsets = (link.pair[0] - link.frame, link.pair[1] - link.frame)
    for picture, (near, far) in zip(pair, (link.pair, link.pair[::-1]), strict=True):
        if picture.field is not None and (near == far or far in picture.link.references):
            slot = 0 if near == far else picture.link.references.index(far)
            vectors = picture.field[..., 1 + 2 * slot : 3 + 2 * slot]
            return inherit_field(vectors, picture.link.pair[slot] - near, near - link.frame, offsets, quarter)
    return None


def paint(painted: tuple[Any, ...], leaf: np.ndarray) -> None:
    """Write a leaf into ``Grammar.fields``, which holds the leaves before it."""
    rows, columns, _ = painted[0].shape
    inside = 0 <= leaf[ROW] < rows and 0 <= leaf[COLUMN] < columns and leaf[SIDE] > 0
    if not inside or not 0 <= leaf[CANDIDATE] < 6:
        raise ValueError("a leaf does not fit its field")
    library.call("paint_leaf", library.record(*painted), leaf.astype(np.int64).reshape(LEAF_SIZE))
