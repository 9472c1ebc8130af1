"""Step-limited A* on many Gaussian blocks at once, as a matrix product (sections 4.3.2 and 6.2.3).

All blocks draw their candidates from one table of standard normals, which depends on the seed alone.
Dimension ``j`` of a block reads column ``j % COLUMNS``, times a random sign of its own. With up to
``COLUMNS`` dimensions a block's candidates are therefore independent standard normals; further dimensions
repeat the columns, which suits dimensions that carry almost no information.

A block's sample does not depend on how far its row is padded, nor on the number of threads that found it.
Decoding needs NumPy only.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling.randomness import HALF, check_unsigned, words_at, words_to_normals, words_to_signs

COLUMNS = 64
MAX_BLOCK_BITS = 40

# Lanes of the generator. Lane 0 is left to the plain streams of `randomness`.
_TABLE_LANE, _SIGN_LANE, _FIRST_ARRIVAL_LANE = 1, 2, 3


@dataclass(frozen=True)
class PreparedBlocks:
    """A search, ready to be shared among threads."""

    weights: np.ndarray
    """float32 ``[blocks, 2 * columns]``: minus the log ratio is ``weights @ [row, row²]``."""
    bits: int
    seed: int
    stream: int
    threads: int

    def rows(self, thread: int) -> range:
        """The rows of the table that a thread scores. Its rate is its share of them."""
        return range((thread << self.bits) // self.threads, ((thread + 1) << self.bits) // self.threads)

    def arrival_words(self, thread: int, steps: np.ndarray) -> np.ndarray:
        """The words behind the waiting times of a thread, four for each of ``steps``."""
        return words_at(self.seed, self.stream, steps, _FIRST_ARRIVAL_LANE + thread).reshape(-1)


def table_rows(seed: int, rows: np.ndarray, columns: int, dtype: type = np.float64) -> np.ndarray:
    """``[len(rows), columns]`` of the shared table."""
    words = words_at(seed, np.arange((columns + 3) // 4), rows[:, None], _TABLE_LANE)
    return words_to_normals(words.reshape(len(rows), 4 * words.shape[1]), dtype)[:, :columns]


def _block_signs(seed: int, stream: int, blocks: int, dimensions: int) -> np.ndarray:
    runs = np.arange((dimensions + 127) // 128, dtype=np.uint64)
    positions = runs << HALF | np.arange(blocks, dtype=np.uint64)[:, None]
    words = words_at(seed, check_unsigned("stream", stream, 32), positions, _SIGN_LANE)
    return words_to_signs(words.reshape(blocks, 4 * len(runs)))[:, :dimensions]


def _check_size(bits: int, threads: int) -> None:
    if not isinstance(bits, int | np.integer) or not 0 <= bits <= MAX_BLOCK_BITS:
        raise InputError(f"a block takes 0 to {MAX_BLOCK_BITS} bits, not {bits!r}")
    if not isinstance(threads, int | np.integer) or threads < 1:
        raise InputError(f"a search needs at least one thread, not {threads!r}")


def prepare_search(
    quadratic: np.ndarray, linear: np.ndarray, bits: int, seed: int, stream: int, threads: int
) -> PreparedBlocks:
    """Check the arguments of `search_blocks`, and fold the blocks onto the table's columns."""
    _check_size(bits, threads)
    quadratic, linear = np.asarray(quadratic, np.float32), np.asarray(linear, np.float32)
    if linear.ndim != 2 or quadratic.shape != linear.shape:
        raise InputError(f"blocks need two arrays [blocks, d], not {quadratic.shape} and {linear.shape}")
    if not (np.isfinite(quadratic).all() and np.isfinite(linear).all()):
        raise InputError("a block's log density ratio holds a NaN or an infinity")
    blocks, dimensions = linear.shape
    columns = min(COLUMNS, max(8, -(-dimensions // 8) * 8))  # Multiples of 8, so that few shapes compile.
    folds = -(-dimensions // columns)
    terms = np.zeros((blocks, 2, folds * columns), np.float32)
    terms[:, 0, :dimensions] = -linear * _block_signs(seed, stream, blocks, dimensions)
    terms[:, 1, :dimensions] = quadratic / 2
    weights = terms.reshape(blocks, 2, folds, columns).sum(axis=2).reshape(blocks, 2 * columns)
    return PreparedBlocks(weights, int(bits), int(seed), int(stream), min(int(threads), 1 << int(bits)))


class Leaders(NamedTuple):
    """What some threads have found: each block's lowest ``log arrival time - log ratio``, and its row."""

    scores: np.ndarray
    rows: np.ndarray
    scored: int
    """The candidates that were looked at, over all blocks."""


def merge_leaders(results: Sequence[Leaders]) -> np.ndarray:
    """Each block's winning row. The results are in the order of their threads."""
    scores, rows = np.stack([found.scores for found in results]), np.stack([found.rows for found in results])
    return rows[scores.argmin(axis=0), np.arange(rows.shape[1])]


def search_blocks(
    quadratic: np.ndarray, linear: np.ndarray, bits: int, seed: int, stream: int, threads: int = 1
) -> np.ndarray:
    """int64 ``[blocks]``: for each block, the best of ``2**bits`` candidates by step-limited A*.

    The log density ratio of a standard normal candidate ``c`` is ``sum(linear * c - quadratic * c² / 2)``,
    both ``[blocks, d]`` and padded with zeros. For a target ``N(mean, std²)`` that is
    ``quadratic = 1 / std² - 1`` and ``linear = mean / std²``. ``threads`` superposed Poisson processes
    share the candidates; here they take turns. A block is dropped once no later arrival can win, which
    changes no result.

    The table is cached by seed, so keep the seed and vary ``stream`` from call to call.
    """
    from rec_dist.sampling.blocks.scoring import search_threads  # Decoding must not import JAX.

    search = prepare_search(quadratic, linear, bits, seed, stream, threads)
    return search_threads(search, range(search.threads)).rows


def block_samples(indices: np.ndarray, d: int, bits: int, seed: int, stream: int) -> np.ndarray:
    """float64 ``[blocks, d]``: the standard normal candidates that `search_blocks` chose."""
    _check_size(bits, 1)
    indices = np.asarray(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(f"block indices must be a row of integers, not {indices.dtype} {indices.shape}")
    if indices.size and (indices.min() < 0 or int(indices.max()) >> bits):
        raise CorruptError(f"a block's index does not fit in {bits} bits")
    rows = table_rows(seed, indices, min(d, COLUMNS))
    return rows[:, np.arange(d) % COLUMNS] * _block_signs(seed, stream, len(indices), d)
