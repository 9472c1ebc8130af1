"""The first generation's overlapped block motion compensation, with vectors in quarter pixels.

Pictures are ``float64[channels, height, width]``. Prediction takes no decision that depends on a pixel's
value, so pictures that differ by rounding give predictions that differ by rounding.
"""

import numpy as np

from rec_dist.codec.video.format.motion import Grammar, still_field
from rec_dist.native import library
from rec_dist.native.threads import spread

GRAMMAR = Grammar(1, 8, 1, 1)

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
    padded = np.pad(field, ((0, -rows % GRAMMAR.root), (0, -columns % GRAMMAR.root), (0, 0)), mode="edge")
    covered = np.zeros((len(padded) // GRAMMAR.root, padded.shape[1] // GRAMMAR.root), bool)
    blocks = []
    side = GRAMMAR.root
    while side:
        squares = padded.reshape(len(covered), side, -1, side, 5)
        uniform = (squares == squares[:, :1, :, :1]).all(axis=(1, 3, 4))
        corners = np.argwhere(uniform & ~covered) * side
        corners = corners[(corners < (rows, columns)).all(axis=1)]
        blocks.append(np.column_stack([corners, np.full(len(corners), side)]))
        covered = uniform.repeat(2, axis=0).repeat(2, axis=1)
        side //= 2
    return np.concatenate(blocks)
