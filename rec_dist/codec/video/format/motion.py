"""Predict a frame from two others by overlapped block motion compensation.

A motion *field* is ``int32[rows, columns, 5]``. For each cell of 8×8 pixels it holds which references are
used, then ``(y, x)`` into the first and into the second, in quarter pixels. Pictures are
``float64[channels, height, width]``. Prediction takes no decision that depends on a pixel's value, so
pictures that differ by rounding give predictions that differ by rounding.
"""

import numpy as np
from numba import njit, uintp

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
"""How far a block's window reaches beyond the block, in pixels."""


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
    _blend(first, second, field, _uniform_blocks(field), OVERLAP, mean, difference)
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


@njit(cache=True, nogil=True)
def filter_run(source: np.ndarray, start: int, stride: int, phase: int, out: np.ndarray, count: int) -> None:
    """Interpolate ``count`` consecutive values of a flat array, with taps ``stride`` apart."""
    # Unsigned indices spare the checks for negative ones, which would stop the loop being vectorised.
    taps = TAPS[phase]
    for index in range(count):
        total = 0.0
        for tap in range(8):
            total += taps[tap] * source[uintp(start + tap * stride + index)]
        out[uintp(index)] = total


@njit(cache=True, nogil=True)
def _shift(plane: np.ndarray, y: int, x: int, height: int, width: int, work: np.ndarray) -> np.ndarray:
    """The flat block whose corner is at ``(y, x)`` quarter pixels, with rows ``width + 7`` apart."""
    stride = width + 7
    top, left = (y >> 2) - 3, (x >> 2) - 3
    block, spare = work[0], work[1]
    inside = left >= 0 and left + stride <= plane.shape[1]
    for row in range(height + 7):
        source_row, start = uintp(min(max(top + row, 0), plane.shape[0] - 1)), row * stride
        if inside:
            for column in range(stride):
                block[uintp(start + column)] = plane[source_row, uintp(left + column)]
        else:
            for column in range(stride):
                block[start + column] = plane[source_row, min(max(left + column, 0), plane.shape[1] - 1)]
    start = 3 * stride
    if y & 3:
        filter_run(block, 0, stride, y & 3, spare, height * stride)
        block, spare, start = spare, block, 0
    if x & 3:
        filter_run(block, start, 1, x & 3, spare, height * stride - 7)
        return spare
    return block[start + 3 :]


@njit(cache=True, nogil=True)
def _window(start: int, stop: int, length: int, overlap: int) -> tuple[int, np.ndarray]:
    """Where a block's window starts along one axis, and its weights. Neighbours' windows sum to one."""
    low, high = max(start - overlap, 0), min(stop + overlap, length)
    weights = np.empty(high - low)
    for position in range(low, high):
        rise = min((position - start + overlap + 0.5) / (2 * overlap), 1.0) if start > 0 else 1.0
        fall = max((position - stop + overlap + 0.5) / (2 * overlap), 0.0) if stop < length else 0.0
        weights[position - low] = rise * rise * (3 - 2 * rise) - fall * fall * (3 - 2 * fall)
    return low, weights


@njit(cache=True, nogil=True)
def _blend(
    first: np.ndarray,
    second: np.ndarray,
    field: np.ndarray,
    blocks: np.ndarray,
    overlap: int,
    mean: np.ndarray,
    difference: np.ndarray,
) -> None:
    work = np.empty((2, 2, (ROOT_CELLS * CELL + 2 * overlap + 7) ** 2))
    for block in range(len(blocks)):
        row, column, side = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        top, down = _window(row * CELL, (row + side) * CELL, first.shape[1], overlap)
        left, across = _window(column * CELL, (column + side) * CELL, first.shape[2], overlap)
        height, width = len(down), len(across)
        cell = field[row, column]
        for channel in range(len(first)):
            source, slot = (second, 3) if cell[0] == SECOND else (first, 1)
            y, x = 4 * top + cell[slot], 4 * left + cell[slot + 1]
            one = other = _shift(source[channel], y, x, height, width, work[0])
            if cell[0] == BOTH:
                other = _shift(second[channel], 4 * top + cell[3], 4 * left + cell[4], height, width, work[1])
            for line in range(height):
                means, differences = mean[channel, top + line], difference[channel, top + line]
                start, half = line * (width + 7), 0.5 * down[line]
                for index in range(width):
                    weight, at = half * across[uintp(index)], uintp(start + index)
                    means[uintp(left + index)] += weight * (one[at] + other[at])
                    differences[uintp(left + index)] += weight * (one[at] - other[at])
