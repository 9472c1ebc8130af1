"""Predict a frame from two others by overlapped block motion compensation.

A motion *field* is ``int32[rows, columns, 5]``. For each cell of 8×8 pixels it holds which references are
used, then ``(y, x)`` into the first and into the second, in quarter pixels. Pictures are
``float64[channels, height, width]``. Prediction takes no decision that depends on a pixel's value, so
pictures that differ by rounding give predictions that differ by rounding.
"""

import numpy as np

from rec_dist.native import library
from rec_dist.native.threads import spread

CELL = 8
ROOT_CELLS = 8
"""The side of the largest block, in cells."""
BOTH, FIRST, SECOND = 0, 1, 2

TAPS = (
    np.array(
        [
            [0, 0, 0, 64, 0, 0, 0, 0],
            [-1, 4, -10, 58, 17, -5, 1, 0],
            [-1, 4, -11, 40, 40, -11, 4, -1],
            [0, 1, -5, 17, 58, -10, 4, -1],
        ]
    )
    / 64
)
"""H.265's luma interpolation filters, for each quarter of a pixel. Tap 3 is on the pixel itself."""

OVERLAP = 6
"""How far a block's window reaches beyond the block, in pixels. At most a cell."""


def still_field(height: int, width: int) -> np.ndarray:
    """The field that averages both references in place."""
    return np.zeros((-(-height // CELL), -(-width // CELL), 5), np.int32)


def inherit_field(vectors: np.ndarray, span: int, lag: int, offsets: tuple[int, int]) -> np.ndarray:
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
    moved = scaled(vectors, lag, 4 * CELL)
    there = vectors[
        np.clip(np.arange(rows)[:, None] + moved[..., 0], 0, rows - 1),
        np.clip(np.arange(columns) + moved[..., 1], 0, columns - 1),
    ]
    field = np.zeros((rows, columns, 5), np.int32)
    field[..., 1:3], field[..., 3:5] = scaled(there, offsets[0]), scaled(there, offsets[1])
    return field


def predict(first: np.ndarray, second: np.ndarray, field: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the two motion-compensated references, and half their difference."""
    mean, difference = np.zeros((2, *first.shape))
    if first.shape != second.shape or field.shape != still_field(*first.shape[1:]).shape:
        raise ValueError("a field and its two pictures differ in size")
    field, blocks = (
        np.ascontiguousarray(field, np.int32),
        np.ascontiguousarray(_uniform_blocks(field), np.int64),
    )

    def blend(channel: int) -> None:
        one, other = (np.ascontiguousarray(picture[channel], np.float64) for picture in (first, second))
        memory, results = np.empty(library.call("blend_memory")), (mean[channel], difference[channel])
        library.call(
            "blend", one, other, *one.shape, field, blocks, len(blocks), TAPS, OVERLAP, memory, *results
        )

    spread(blend, range(len(first)))
    return mean, difference


def _uniform_blocks(field: np.ndarray) -> np.ndarray:
    """``(row, column, side)`` of the largest aligned squares of equal cells, each of which is warped once."""
    rows, columns = field.shape[:2]
    padded = np.pad(field, ((0, -rows % ROOT_CELLS), (0, -columns % ROOT_CELLS), (0, 0)), mode="edge")
    covered = np.zeros((len(padded) // ROOT_CELLS, padded.shape[1] // ROOT_CELLS), bool)
    blocks = []
    side = ROOT_CELLS
    while side:
        squares = padded.reshape(len(covered), side, -1, side, 5)
        uniform = (squares == squares[:, :1, :, :1]).all(axis=(1, 3, 4))
        corners = np.argwhere(uniform & ~covered) * side
        corners = corners[(corners < (rows, columns)).all(axis=1)]
        blocks.append(np.column_stack([corners, np.full(len(corners), side)]))
        covered = uniform.repeat(2, axis=0).repeat(2, axis=1)
        side //= 2
    return np.concatenate(blocks)
