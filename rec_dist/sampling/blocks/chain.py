"""Chained blocks: a tree code over Gaussian latents.

Each block takes 4 bits, which choose among 16 candidates. Which 16 depends on a hash of the seven blocks
before it, so a search can look ahead, and a block that needs more than its share borrows from its
neighbours. The result is a path of low cost and **not** an exact sample of the posterior.

Dimension ``j`` of a block reads column ``j % COLUMNS`` of the table, times a random sign of its own.
Decoding is one look-up for each dimension, and needs NumPy only.
"""

from functools import cache
from statistics import NormalDist

import numpy as np

from rec_dist.sampling.randomness import random_words

BLOCK_BITS = 4
COLUMNS = 64
GROUP_BITS = 8
PAIRS = 8
"""A group's 16 candidates are 8 rows and their negatives, which halves the work of scoring them."""
MEMORY_BLOCKS = 7
HASH_MULTIPLIER = 0x9E3779B1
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
    return signed.reshape(COLUMNS, count).astype(np.float32)


def chain_samples(symbols: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The candidates that ``symbols`` name, before the dimensions' signs.

    Block ``b`` has the dimensions ``starts[b]:starts[b + 1]``.
    """
    symbols = symbols.astype(np.int64)
    place = np.arange(len(symbols)) % SEGMENT_BLOCKS
    history = np.zeros_like(symbols)
    for back in range(1, MEMORY_BLOCKS + 1):
        history |= np.where(place >= back, np.roll(symbols, back), 0) << (BLOCK_BITS * (back - 1))
    groups = (((history + 1) * HASH_MULTIPLIER) & 0xFFFFFFFF) >> (32 - GROUP_BITS)
    sizes = np.diff(starts)
    columns = (np.arange(starts[-1]) - np.repeat(starts[:-1], sizes)) % COLUMNS
    values = table()[columns, np.repeat(groups * PAIRS + symbols % PAIRS, sizes)]
    return values * np.repeat(np.where(symbols < PAIRS, 1.0, -1.0), sizes)
