"""Chained blocks: a tree code over Gaussian latents.

Each block takes 4 bits, which choose among 16 candidates. Which 16 depends on a hash of the seven blocks
before it, so a search can look ahead, and a block that needs more than its share borrows from its
neighbours. The result is a path of low cost and **not** an exact sample of the posterior.

Dimension ``j`` of a block reads column ``j % COLUMNS`` of the table, times a random sign of its own.
Decoding is one look-up for each dimension. The hash and the loops are in ``native/kernels/chain.h``.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from rec_dist.native import library
from rec_dist.native.layers import aligned
from rec_dist.sampling.randomness import random_words

BLOCK_BITS = 4
COLUMNS = 64
GROUP_BITS = 8
PAIRS = 8
"""A group's 16 candidates are 8 rows and their negatives, which halves the work of scoring them."""
SEGMENT_BLOCKS = 2048
"""The history starts anew after so many blocks, so that segments can be searched apart, on threads."""

_TABLE_SEED = 0x7265632D64697374
_STRETCH = 0.95, 0.05


@cache
def table() -> np.ndarray:
    """float32 ``[COLUMNS, groups * PAIRS]``, in multiples of 1/256 so that every platform builds the same.

    In each column a group has one magnitude from each eighth of the half-normal's quantiles. The tails are
    stretched, because residuals have heavier tails than their model.
    """
    groups = 1 << GROUP_BITS
    count = groups * PAIRS
    normal = np.array([NormalDist().inv_cdf(0.5 + (rank + 0.5) / (2 * count)) for rank in range(count)])
    magnitudes = np.round(256 * normal * (_STRETCH[0] + _STRETCH[1] * normal**2)) / 256
    first, second = random_words(_TABLE_SEED, 0, 2 * COLUMNS * count).reshape(2, COLUMNS, groups, PAIRS)
    ranks = np.argsort(first, axis=1, kind="stable") + groups * np.arange(PAIRS)
    ranks = np.take_along_axis(ranks, np.argsort(second, axis=2, kind="stable"), axis=2)
    signed = np.where(second & 1, -magnitudes[ranks], magnitudes[ranks])
    result = aligned((COLUMNS, count), np.float32)
    result[:] = signed.reshape(COLUMNS, count)
    return result


def chain_samples(symbols: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The candidates that ``symbols`` name, before the dimensions' signs.

    Block ``b`` has the dimensions ``starts[b]:starts[b + 1]``.
    """
    starts = check_starts(starts)
    if len(symbols) != len(starts) - 1:
        raise ValueError("each block takes one symbol")
    samples = np.empty(starts[-1])
    narrow = symbols.astype(np.uint8) % (2 * PAIRS)
    library.call("chain_samples", table(), narrow, starts, len(symbols), SEGMENT_BLOCKS, samples)
    return samples


def check_starts(starts: np.ndarray) -> np.ndarray:
    starts = np.ascontiguousarray(starts, np.int64)
    if starts[0] or (starts[1:] < starts[:-1]).any():
        raise ValueError("blocks start at 0 and follow each other")
    return starts
