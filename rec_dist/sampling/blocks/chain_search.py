"""The search for a chain's path: a beam over the tree, compiled by numba.

Scoring a block is a product of its weights with the table. The beam then keeps the ``width`` best paths, so
effort is the encoder's own choice and the decoder never learns it.
"""

from collections.abc import Callable

import numpy as np
from numba import njit

from rec_dist.sampling.blocks.chain import (
    BLOCK_BITS,
    COLUMNS,
    GROUP_BITS,
    HASH_MULTIPLIER,
    MEMORY_BLOCKS,
    PAIRS,
    SEGMENT_BLOCKS,
    table,
)

_CHILDREN = 2 * PAIRS
_ROWS = PAIRS << GROUP_BITS
_HISTORY_MASK = (1 << BLOCK_BITS * MEMORY_BLOCKS) - 1
_SPAN = 8
"""Blocks whose symbols a path carries with it, between records of its ancestry."""
_BUCKETS = 128
_compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


@_compiled
def _score(
    rows: np.ndarray, quadratic: np.ndarray, linear: np.ndarray, even: np.ndarray, odd: np.ndarray
) -> None:
    """A row costs ``even - odd`` and its negative ``even + odd``."""
    folded = np.zeros((2, COLUMNS), np.float32)
    for dimension in range(len(linear)):
        folded[0, dimension % COLUMNS] += quadratic[dimension] / 2
        folded[1, dimension % COLUMNS] += linear[dimension]
    even[:] = 0
    odd[:] = 0
    # Four columns at a time, so that the sums are stored a quarter as often.
    for column in range(0, min(len(linear), COLUMNS), 4):
        q0, q1, q2, q3 = folded[0, column : column + 4]
        l0, l1, l2, l3 = folded[1, column : column + 4]
        for row in range(_ROWS):
            a, b, c, d = (
                rows[column, row],
                rows[column + 1, row],
                rows[column + 2, row],
                rows[column + 3, row],
            )
            even[row] += q0 * a * a + q1 * b * b + q2 * c * c + q3 * d * d
            odd[row] += l0 * a + l1 * b + l2 * c + l3 * d


@_compiled
def _segment(
    rows: np.ndarray, quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, width: int
) -> np.ndarray:
    blocks = len(starts) - 1
    even, odd = np.empty(_ROWS, np.float32), np.empty(_ROWS, np.float32)
    best = np.empty(_ROWS, np.float32)
    cost, recent, origin = np.zeros(width, np.float32), np.zeros(width, np.uint32), np.zeros(width, np.uint32)
    next_recent, next_origin = recent.copy(), origin.copy()
    first_row = np.empty(width, np.uint32)
    child_cost, child = (
        np.empty(width * _CHILDREN + 1, np.float32),
        np.empty(width * _CHILDREN + 1, np.uint32),
    )
    records = np.empty((blocks // _SPAN, 2, width), np.uint32)
    counts = np.empty(_BUCKETS + 1, np.int32)
    paths, reach = 1, np.float32(4)

    for block in range(blocks):
        start, stop = starts[block], starts[block + 1]
        _score(rows, quadratic[start:stop], linear[start:stop], even, odd)
        for group in range(_ROWS // PAIRS):
            least = even[group * PAIRS] - abs(odd[group * PAIRS])
            for pair in range(1, PAIRS):
                least = min(least, even[group * PAIRS + pair] - abs(odd[group * PAIRS + pair]))
            best[group] = least
        lowest = np.float32(3e38)
        for path in range(paths):
            group = ((((recent[path] & _HISTORY_MASK) + 1) * HASH_MULTIPLIER) & 0xFFFFFFFF) >> (
                32 - GROUP_BITS
            )
            first_row[path] = group * PAIRS
            lowest = min(lowest, cost[path] + best[group])

        # Gather the children within reach of the best, and reach further if they do not fill the beam.
        for _ in range(3):
            found = np.uint64(0)
            for path in range(paths):
                base, row = cost[path] - lowest, first_row[path]
                if base + best[row // PAIRS] > reach:
                    continue
                for pair in range(PAIRS):
                    middle, swing = base + even[row + pair], odd[row + pair]
                    # Written without branches, which would be mispredicted.
                    child_cost[found], child[found] = middle - swing, path * _CHILDREN + pair
                    found += np.uint64(middle - swing <= reach)
                    child_cost[found], child[found] = middle + swing, path * _CHILDREN + PAIRS + pair
                    found += np.uint64(middle + swing <= reach)
            if found >= min(0.8 * width, paths * _CHILDREN):
                break
            reach *= np.float32(1.5)
        if found == 0:  # Costs so large that float32 rounds them by more than the reach.
            child_cost[0], child[0], found = 0, 0, np.uint64(1)

        # Keep the best by a histogram: all of the buckets that fit, and then part of the next.
        scale = np.float32(_BUCKETS - 1) / reach
        counts[:] = 0
        for index in range(found):
            counts[min(max(int(child_cost[index] * scale), 0), _BUCKETS - 1)] += 1
        edge, room = 0, width
        while edge < _BUCKETS and counts[edge] <= room:
            room -= counts[edge]
            edge += 1
        paths = 0
        for index in range(found):
            bucket = min(max(int(child_cost[index] * scale), 0), _BUCKETS - 1)
            if bucket == edge and room > 0:
                room -= 1
                bucket = -1
            child_cost[paths], child[paths] = child_cost[index], child[index]
            paths += bucket < edge
        for path in range(paths):
            parent = child[path] // _CHILDREN
            cost[path] = child_cost[path]
            next_recent[path] = recent[parent] << BLOCK_BITS | child[path] % _CHILDREN
            next_origin[path] = origin[parent]
        recent, next_recent, origin, next_origin = next_recent, recent, next_origin, origin
        reach = np.float32(min(max(1.1 * (edge + 1) / float(scale), 0.8 * float(reach), 0.5), 50.0))

        if block % _SPAN == _SPAN - 1:
            for path in range(paths):
                records[block // _SPAN, 0, path], records[block // _SPAN, 1, path] = (
                    recent[path],
                    origin[path],
                )
                origin[path] = path

    symbols = np.empty(blocks, np.uint8)
    winner = np.argmin(cost[:paths])
    carried, ancestor = np.int64(recent[winner]), origin[winner]
    for block in range(blocks - 1, -1, -1):
        if block % _SPAN == _SPAN - 1:
            carried, ancestor = (
                np.int64(records[block // _SPAN, 0, ancestor]),
                records[block // _SPAN, 1, ancestor],
            )
        symbols[block] = carried % _CHILDREN
        carried >>= BLOCK_BITS
    return symbols


def search_chain(
    quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, width: int, spread: Callable = map
) -> np.ndarray:
    """uint8 ``[blocks]``: a path with a low ``sum(quadratic * c² / 2 - linear * c)``.

    ``spread`` maps over the segments, perhaps on threads; the result does not depend on it.
    """
    quadratic, linear, rows = quadratic.astype(np.float32), linear.astype(np.float32), table()

    def search(first: int) -> np.ndarray:
        return _segment(rows, quadratic, linear, starts[first : first + SEGMENT_BLOCKS + 1], width)

    return np.concatenate([np.zeros(0, np.uint8), *spread(search, range(0, len(starts) - 1, SEGMENT_BLOCKS))])
