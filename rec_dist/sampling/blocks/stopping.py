"""When a block search may stop: A*'s rule (section 4.2.2), for scores that are rounded to float32.

A block is over once the log time, plus the least that minus its log ratio can be, passes its best score. That
takes ``2^D∞`` arrivals on average, so it comes before the last candidate only if D∞ is near the block's bits.
"""

import math

import numpy as np

from rec_dist.sampling.blocks.astar import PreparedBlocks

_CHUNK_ROWS, _SHORT_CHUNK_ROWS, _BATCH_BLOCKS = 8192, 1024, 128
"""A batch of blocks is scored on a chunk of rows in one product, whose 4 MiB stay in a CPU's cache."""
_SMALLEST_BATCH, _BATCH_STEP = 8, 32
"""Batches have one of five sizes, so that few shapes compile."""
_LARGEST_NORMAL = math.sqrt(-2 * math.log(2.0**-33)) * (1 + 1e-6)
"""Box-Muller gives no more from 32 bits. So even a target that is wider than the proposal has a bound."""
_ROUNDING = 2.0**-24
_TIME_ROUNDING_NATS = 1e-4
"""More than float32 loses in adding a log time, which is below 32."""
_LARGEST_SCORE = 1e30
"""Beyond it, scores may overflow and tie."""


def chunk_rows(search: PreparedBlocks, thread: int) -> int:
    return _CHUNK_ROWS if len(search.rows(thread)) > _SHORT_CHUNK_ROWS else _SHORT_CHUNK_ROWS


def batch_blocks(blocks: int) -> int:
    """The size of equal batches that hold so many blocks."""
    count = -(-blocks // _BATCH_BLOCKS)
    return _SMALLEST_BATCH if blocks <= _SMALLEST_BATCH else -(-blocks // (_BATCH_STEP * count)) * _BATCH_STEP


def least_scores(weights: np.ndarray) -> np.ndarray:
    """``[blocks]``: below what any row can score, less its log time, in whatever order the sum is rounded."""
    error = (weights.shape[1] + 4) * _ROUNDING
    linear, quadratic = np.split(weights.astype(np.float64), 2, axis=1)
    slope, curvature = np.abs(linear) * (1 + error), quadratic - error * np.abs(quadratic)
    inside = slope < 2 * curvature * _LARGEST_NORMAL
    place = np.divide(slope, 2 * curvature, out=np.full(slope.shape, _LARGEST_NORMAL), where=inside)
    least = (place * (curvature * place - slope)).sum(axis=1) - _TIME_ROUNDING_NATS
    return np.where(least > -_LARGEST_SCORE, least, -np.inf)


def _stopping_chances(search: PreparedBlocks, floors: np.ndarray) -> np.ndarray:
    """That a block is over before the last chunk. The winner's ``time / ratio`` is a standard exponential."""
    linear, quadratic = np.split(search.weights.astype(np.float64), 2, axis=1)
    precision = np.maximum(1 + 2 * quadratic, _ROUNDING)
    log_normaliser = (linear**2 / precision - np.log(precision)).sum(axis=1) / 2
    rows, size = len(search.rows(0)), chunk_rows(search, 0)
    last_start = (rows - 1) // size * size * search.threads
    return -np.expm1(-last_start * np.exp(np.minimum(floors + log_normaliser, 0)))


def stopping_floors(search: PreparedBlocks) -> np.ndarray | None:
    """The `least_scores`, or None if too few blocks are likely to stop to spare even one batch."""
    blocks = len(search.weights)
    if not blocks or len(search.rows(0)) <= _CHUNK_ROWS:
        return None
    floors, in_last_batch = least_scores(search.weights), (blocks - 1) % batch_blocks(blocks) + 1
    return floors if _stopping_chances(search, floors).sum() >= in_last_batch / 2 else None
