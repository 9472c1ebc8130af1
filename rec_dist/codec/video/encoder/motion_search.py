"""Find the motion quadtree that costs least, counting its own bits and the residual that it leaves.

Only the encoder runs this, so it is free to be approximate.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import njit, uintp

from rec_dist.codec.video.encoder.motion_error import cell_error
from rec_dist.codec.video.format.motion import CELL, FIRST, ROOT_CELLS, SECOND, filter_run
from rec_dist.codec.video.format.motion_tree import (
    CANDIDATE,
    CANDIDATES,
    CHANGE,
    COLUMN,
    DELTA,
    KEEP,
    LEAF_SIZE,
    MAGNITUDES,
    MIRROR,
    ONLY_FIRST,
    ONLY_SECOND,
    ROW,
    SENT_DELTAS,
    SEPARATE,
    SIDE,
    Prices,
    cell_motion,
    list_candidates,
    paint,
)

_BRIGHTEST = 2047
"""The search compares brightness as integers of at most this magnitude."""
_MARGIN = 16
_LARGEST_DELTA = 2 ** (MAGNITUDES - 1) - 1
_MOVES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1))


class Brightness:
    """A picture's brightness, in the forms that the search reads."""

    def __init__(self, plane: np.ndarray) -> None:
        """``plane`` runs from -1 to 1."""
        self.plane = _whole_cells(np.rint(plane.clip(-1, 1) * _BRIGHTEST).astype(np.int16))

    @cached_property
    def phases(self) -> np.ndarray:
        """``int16[16, height, width]`` with a margin: the plane at each quarter-pixel offset."""
        return _interpolate(np.pad(self.plane, _MARGIN, mode="edge").astype(np.float64))

    @cached_property
    def pyramid(self) -> list[np.ndarray]:
        """The plane halved again and again, each padded to whole cells."""
        levels = [self.plane]
        while len(levels) < 2 or (len(levels) < 6 and min(levels[-1].shape) > 4 * CELL):
            last = levels[-1]
            levels.append(
                _whole_cells((last[::2, ::2] + last[1::2, ::2] + last[::2, 1::2] + last[1::2, 1::2]) >> 2)
            )
        return levels[1:]


def _whole_cells(plane: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(plane, [(0, -length % CELL) for length in plane.shape], mode="edge"))


class _Problem(NamedTuple):
    target: np.ndarray
    first: np.ndarray
    second: np.ndarray
    inherited: np.ndarray
    mirror: int
    precision: np.ndarray
    saturation: float


def search_motion(
    target: Brightness,
    references: tuple[Brightness, Brightness],
    inherited: np.ndarray,
    mirror: int,
    prices: Prices,
    tolerance: np.ndarray,
    saturation: float,
    smallest: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """The leaves ``[count, LEAF_SIZE]`` in coding order, and their field.

    A cell with squared error ``e`` is charged ``saturation * ln(1 + e / (tolerance * saturation))`` bits:
    small errors stay as distortion, and large ones are coded at a logarithmic price.
    ``tolerance[rows, columns]`` is the squared error of brightness that is worth one bit. No leaf has a side
    below ``smallest`` cells.
    """
    hints = np.concatenate([_track(target, reference) for reference in references], axis=-1)
    precision = 1 / np.maximum(tolerance * saturation * _BRIGHTEST**2, 1)
    first, second = (reference.phases for reference in references)
    problem = _Problem(target.plane, first, second, inherited, mirror, precision, saturation)
    field = np.zeros_like(inherited)
    leaves = np.zeros((field.shape[0] * field.shape[1], LEAF_SIZE), np.int64)
    return leaves[: _search_trees(problem, prices, hints, smallest, field, leaves)], field


def _track(target: Brightness, reference: Brightness) -> np.ndarray:
    """Rough vectors for blocks of 2×2 cells, found from coarse to fine so that they reach far."""
    vectors = np.zeros((1, 1, 2), np.int64)
    for depth, (one, other) in enumerate(zip(target.pyramid[::-1], reference.pyramid[::-1], strict=True)):
        vectors = _match_blocks(one, other, vectors, 1 if depth else 6)
    return vectors * 8


@njit(cache=True, nogil=True, fastmath=True)
def _match_blocks(target: np.ndarray, reference: np.ndarray, coarser: np.ndarray, reach: int) -> np.ndarray:
    height, width = target.shape
    vectors = np.zeros((height // CELL, width // CELL, 2), np.int64)
    for row in range(height // CELL):
        for column in range(width // CELL):
            least, best_y, best_x = 1e30, 0, 0
            top, left = row * CELL, column * CELL
            # Nine coarser neighbours' vectors, then the surroundings of the best of them.
            start_y = start_x = 0
            for trial in range(9 + (2 * reach + 1) ** 2):
                if trial < 9:
                    near_row = min(max(row // 2 + trial // 3 - 1, 0), coarser.shape[0] - 1)
                    near_column = min(max(column // 2 + trial % 3 - 1, 0), coarser.shape[1] - 1)
                    y, x = 2 * coarser[near_row, near_column, 0], 2 * coarser[near_row, near_column, 1]
                else:
                    y = start_y + (trial - 9) // (2 * reach + 1) - reach
                    x = start_x + (trial - 9) % (2 * reach + 1) - reach
                y, x = min(max(y, -top), height - CELL - top), min(max(x, -left), width - CELL - left)
                seen = (reference, (top + y) * width + left + x, width)
                error = cell_error((target, top * width + left, width), seen, seen) * (64.0 + abs(y) + abs(x))
                if error < least:
                    least, best_y, best_x = error, y, x
                if trial < 9:
                    start_y, start_x = best_y, best_x
            vectors[row, column, 0], vectors[row, column, 1] = best_y, best_x
    return vectors


@njit(cache=True, nogil=True)
def _interpolate(plane: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    phases = np.zeros((16, height * width), np.int16)
    line, shifted = np.empty(width), np.empty(width)
    for row in range(3, height - 4):
        for down in range(4):
            filter_run(plane.reshape(-1), (row - 3) * width, width, down, line, width)
            for across in range(4):
                filter_run(line, 0, 1, across, shifted, width - 7)
                out = phases[4 * down + across]
                for index in range(width - 7):
                    out[uintp(row * width + 3 + index)] = np.int32(np.rint(shifted[uintp(index)]))
    return phases.reshape(16, height, width)


@njit(inline="always")
def _locate(phases: np.ndarray, row: int, column: int, y: int, x: int) -> tuple[np.ndarray, int, int]:
    """A moved cell, for ``cell_error``. Beyond the margin the picture is constant, so clamping is exact."""
    _, height, width = phases.shape
    top = min(max(row * CELL + _MARGIN + (y >> 2), 3), height - CELL - 4)
    left = min(max(column * CELL + _MARGIN + (x >> 2), 3), width - CELL - 4)
    return phases, ((4 * (y & 3) + (x & 3)) * height + top) * width + left, width


# These two allocate nothing, and counting references to their arguments would take most of their time.
_UNCOUNTED: dict[str, Any] = {"cache": True, "nogil": True, "_nrt": False}


@njit(fastmath=True, **_UNCOUNTED)
def _cost(problem: _Problem, prices: Prices, motions: np.ndarray, leaf: np.ndarray, limit: float) -> float:
    """A leaf's cost in bits, or any value from ``limit`` up if it is that dear."""
    target, first, second, inherited, mirror, precision, saturation = problem
    bits = prices.candidate[leaf[CANDIDATE]] + prices.change[leaf[CHANGE]]
    for part in range(SENT_DELTAS[leaf[CHANGE], 0], SENT_DELTAS[leaf[CHANGE], 1]):
        length = 0
        while abs(leaf[DELTA + part]) >> length:
            length += 1
        bits += prices.magnitude[length] + length if length < MAGNITUDES else limit
    for row in range(leaf[ROW], min(leaf[ROW] + leaf[SIDE], precision.shape[0])):
        if bits >= limit:
            break
        product = 1.0
        for column in range(leaf[COLUMN], min(leaf[COLUMN] + leaf[SIDE], precision.shape[1])):
            use, y0, x0, y1, x1 = cell_motion(leaf, motions, inherited, row, column, mirror)
            wanted = (target, (row * target.shape[1] + column) * CELL, target.shape[1])
            one, other = _locate(first, row, column, y0, x0), _locate(second, row, column, y1, x1)
            error = cell_error(wanted, other if use == SECOND else one, one if use == FIRST else other)
            product *= 1 + error * precision[row, column]
        bits += saturation * np.log(product)
    return bits


@njit(**_UNCOUNTED)
def _descend(problem: _Problem, prices: Prices, motions: np.ndarray, leaf: np.ndarray, cost: float) -> float:
    """Move a leaf's deltas downhill, in ever smaller strides."""
    for stride in (4, 2, 1):
        for part in range(SENT_DELTAS[leaf[CHANGE], 0], SENT_DELTAS[leaf[CHANGE], 1], 2):
            for _ in range(8):
                before = cost
                for y, x in _MOVES:
                    if y and x and stride > 1:
                        break
                    leaf[DELTA + part] += stride * y
                    leaf[DELTA + part + 1] += stride * x
                    trial = _cost(problem, prices, motions, leaf, cost)
                    if trial < cost:
                        cost = trial
                    else:
                        leaf[DELTA + part] -= stride * y
                        leaf[DELTA + part + 1] -= stride * x
                if cost == before:
                    break
    return cost


@njit(cache=True, nogil=True)
def _best_leaf(
    problem: _Problem, prices: Prices, hints: np.ndarray, field: np.ndarray, leaf: np.ndarray
) -> float:
    """Complete a leaf whose place is set. The field there holds the enclosing block's best motion."""
    motions = list_candidates(field, leaf[ROW], leaf[COLUMN], leaf[SIDE])
    row = min(leaf[ROW] + leaf[SIDE] // 2, field.shape[0] - 1)
    column = min(leaf[COLUMN] + leaf[SIDE] // 2, field.shape[1] - 1)
    for part in range(5):
        motions[0, part] = problem.inherited[row, column, part]
    starts = np.zeros((3, 4), np.int64)
    for part in range(4):
        starts[0, part] = field[row, column, 1 + part]
        starts[1, part] = hints[row // 2, column // 2, part]
    best, trial = np.zeros((5, LEAF_SIZE), np.int64), leaf.copy()
    costs = np.full(5, 1e30)
    winner = KEEP
    for change in range(5):
        trial[CHANGE] = change
        low, high = SENT_DELTAS[change, 0], SENT_DELTAS[change, 1]
        for start in range(-1, 0 if change == KEEP else 3 if change == SEPARATE else 2):
            for candidate in range(CANDIDATES):
                trial[CANDIDATE] = candidate
                # A far start gives the same vectors from any candidate: try the likeliest only.
                if start >= 0 and candidate != max(best[KEEP, CANDIDATE], 1):
                    continue
                for part in range(4):
                    delta = starts[start, part] - motions[candidate, 1 + part]
                    sent = start >= 0 and low <= part < high
                    trial[DELTA + part] = min(max(delta, -_LARGEST_DELTA), _LARGEST_DELTA) if sent else 0
                cost = _cost(problem, prices, motions, trial, costs[change])
                if cost < costs[change]:
                    costs[change] = cost
                    for part in range(LEAF_SIZE):
                        best[change, part] = trial[part]
        if change == KEEP and costs[KEEP] < prices.change[MIRROR] + 8:
            break
        costs[change] = _descend(problem, prices, motions, best[change], costs[change])
        if change in (ONLY_FIRST, ONLY_SECOND):
            for part in range(low, high):
                starts[2, part] = motions[best[change, CANDIDATE], 1 + part] + best[change, DELTA + part]
        if costs[change] < costs[winner]:
            winner = change
    for part in range(LEAF_SIZE):
        leaf[part] = best[winner, part]
    return costs[winner]


@njit(cache=True, nogil=True)
def _search_trees(
    problem: _Problem, prices: Prices, hints: np.ndarray, smallest: int, field: np.ndarray, leaves: np.ndarray
) -> int:
    """Depth-first, with its own stack: Numba cannot cache recursive functions."""
    depths = len(prices.split) + 1
    nodes = np.zeros((depths, LEAF_SIZE), np.int64)
    whole, parts = np.zeros(depths), np.zeros(depths)
    next_child, first_leaf = np.zeros(depths, np.int64), np.zeros(depths, np.int64)
    count = 0
    for root_row in range(0, field.shape[0], ROOT_CELLS):
        for root_column in range(0, field.shape[1], ROOT_CELLS):
            depth = 0
            nodes[0, ROW], nodes[0, COLUMN], next_child[0] = root_row, root_column, -1
            while depth >= 0:
                node, side = nodes[depth], ROOT_CELLS >> depth
                if next_child[depth] < 0:
                    node[SIDE] = side
                    whole[depth] = _best_leaf(problem, prices, hints, field, node)
                    whole[depth] += prices.split[depth, 0] if side > 1 else 0.0
                    worth_splitting = side > smallest and whole[depth] > 20
                    parts[depth] = prices.split[depth, 1] if worth_splitting else 1e30
                    paint(field, node, problem.inherited, problem.mirror)
                    next_child[depth], first_leaf[depth] = 0, count
                elif next_child[depth] < 4 and parts[depth] < whole[depth]:
                    row = node[ROW] + next_child[depth] // 2 * (side // 2)
                    column = node[COLUMN] + next_child[depth] % 2 * (side // 2)
                    next_child[depth] += 1
                    if row < field.shape[0] and column < field.shape[1]:
                        depth += 1
                        nodes[depth, ROW], nodes[depth, COLUMN], next_child[depth] = row, column, -1
                else:
                    if whole[depth] <= parts[depth]:
                        paint(field, node, problem.inherited, problem.mirror)
                        for part in range(LEAF_SIZE):
                            leaves[first_leaf[depth], part] = node[part]
                        count = first_leaf[depth] + 1
                    if depth:
                        parts[depth - 1] += min(whole[depth], parts[depth])
                    depth -= 1
    return count
