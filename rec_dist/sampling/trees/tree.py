"""The search tree of the branch-and-bound samplers, and the code of a node: its depth, then its path.

Every array has an entry for each *element*: one dimension of one sample, with a tree of its own. A node is an
interval with one candidate in it. It splits at that candidate, or, in a dyadic tree, into equal masses.

The splits are definitions 5.1.2 and 5.1.3, and the code is that of theorems 5.2.3 and 5.2.6.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rec_dist.sampling.coder import Reader, Writer
from rec_dist.sampling.lanes import Purpose, lane, uniform_pairs

MAX_DEPTH = 4096
"""Twice the mean number of steps that theorem 5.2.1 allows at `MAX_TREE_BITS`."""
MAX_TREE_BITS = 900
"""Masses are float64, which ends at 2^-1022."""


class Point(NamedTuple):
    """A location, as the proposal's mass on either side. The smaller stays accurate far into a tail."""

    below: np.ndarray
    above: np.ndarray


class Interval(NamedTuple):
    """The proposal's mass below, in and above an interval."""

    below: np.ndarray
    mass: np.ndarray
    above: np.ndarray

    @staticmethod
    def whole(count: int) -> "Interval":
        return Interval(np.zeros(count), np.ones(count), np.zeros(count))

    def at(self, fraction: np.ndarray) -> Point:
        return Point(self.below + self.mass * fraction, self.above + self.mass * (1 - fraction))

    def child(self, fraction: np.ndarray, right: np.ndarray) -> "Interval":
        below, above = self.at(fraction)
        mass = self.mass * np.where(right, 1 - fraction, fraction)
        return Interval(np.where(right, below, self.below), mass, np.where(right, self.above, above))

    def take(self, rows: np.ndarray) -> "Interval":
        return Interval(self.below[rows], self.mass[rows], self.above[rows])


class Chosen(NamedTuple):
    """What a search found for each element."""

    depths: np.ndarray
    below: np.ndarray
    above: np.ndarray
    steps: np.ndarray

    @staticmethod
    def empty(count: int) -> "Chosen":
        return Chosen(np.zeros(count, np.int64), np.zeros(count), np.zeros(count), np.zeros(count, np.int64))

    def record(self, rows: np.ndarray, mask: np.ndarray, depths: np.ndarray, point: Point) -> None:
        rows = rows[mask]
        self.depths[rows], self.below[rows], self.above[rows] = (
            depths[mask],
            point.below[mask],
            point.above[mask],
        )


@dataclass(frozen=True)
class Tree:
    seed: int
    dyadic: bool

    def draws(
        self, elements: np.ndarray, depths: np.ndarray | int, paths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The uniforms of a node's location and of its waiting time. ``paths`` holds the last 64 turns.

        A search that splits on samples follows one branch, so its nodes differ by depth alone.
        """
        pairs = uniform_pairs(self.seed, elements, paths if self.dyadic else 0, lane(Purpose.NODE, depths))
        return pairs[:, 0], pairs[:, 1]

    def split(self, location: np.ndarray) -> np.ndarray:
        """The share of a node's mass that goes to its left child."""
        return np.full(len(location), 0.5) if self.dyadic else location

    def _descend(
        self, depths: np.ndarray, turn: Callable[[np.ndarray, Point, np.ndarray], np.ndarray]
    ) -> Point:
        """Walk all trees a level at a time. ``turn(elements, split, chance of right)`` gives the way."""
        found = Point(np.zeros(len(depths)), np.zeros(len(depths)))
        elements, interval = np.arange(len(depths)), Interval.whole(len(depths))
        paths = np.zeros(len(depths), np.uint64)
        for depth in range(depths.max(initial=-1) + 1):
            location, _ = self.draws(elements, depth, paths)
            found.below[elements], found.above[elements] = interval.at(location)
            deeper = np.flatnonzero(depths[elements] > depth)
            elements, interval, fraction = (
                elements[deeper],
                interval.take(deeper),
                self.split(location[deeper]),
            )
            right = turn(elements, interval.at(fraction), 1 - fraction)
            interval, paths = interval.child(fraction, right), extend_paths(paths[deeper], right)
        return found

    def write(self, writer: Writer, chosen: Chosen, mean_log2_depth: float) -> tuple[Point, np.ndarray]:
        """Returns the points as the decoder will see them, and each element's bits."""
        bits = writer.zeta(chosen.depths + 1, mean_log2_depth)

        def turn(elements: np.ndarray, split: Point, chance: np.ndarray) -> np.ndarray:
            past, short = chosen.below[elements] > split.below, chosen.above[elements] < split.above
            right = np.where(split.below < split.above, past, short)
            bits[elements] += writer.turns(right, chance)
            return right

        return self._descend(chosen.depths, turn), bits

    def read(self, reader: Reader, count: int, mean_log2_depth: float) -> Point:
        depths = reader.zeta(count, mean_log2_depth, MAX_DEPTH + 1) - 1
        return self._descend(depths, lambda elements, split, chance: reader.turns(chance))


def extend_paths(paths: np.ndarray, right: np.ndarray) -> np.ndarray:
    return paths << np.uint64(1) | right
