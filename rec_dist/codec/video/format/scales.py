"""How finely each frame's residual is coded: its step, and perhaps a map of where that is finer still."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rec_dist.codec.video.format.cells import CELL
from rec_dist.codec.video.format.order import Link
from rec_dist.errors import CorruptError

RUNGS_PER_OCTAVE = 32
"""A frame's step is ``2 ** (-rung / RUNGS_PER_OCTAVE)`` peaks."""
RUNGS = range(-8 * RUNGS_PER_OCTAVE, 32 * RUNGS_PER_OCTAVE)
RUNG_STRIDE = 4
"""Predicted frames are many and small, so they send their steps coarsely."""
GAINS_PER_OCTAVE = 2
MOST_GAIN = 6
_FIRST_RUNG = 5 * RUNGS_PER_OCTAVE


class SideWriter(Protocol):
    """Of either generation. ``distance`` is to a frame's references."""

    def symbol(self, name: str, distance: int, symbol: int) -> int: ...

    def number(self, name: str, distance: int, value: int) -> None: ...


class SideReader(Protocol):
    def symbol(self, name: str, distance: int) -> int: ...

    def number(self, name: str, distance: int) -> int: ...


def map_side(height: int, width: int) -> int:
    """Of the squares of a map of gains, in cells."""
    return 4 if height * width < 2**18 else 8


@dataclass(frozen=True)
class Scale:
    """How finely a frame's residual is coded."""

    rung: int
    gains: np.ndarray | None = None
    """For each square, by how many half octaves its details are finer still."""

    @property
    def step(self) -> float:
        return 2.0 ** (-self.rung / RUNGS_PER_OCTAVE)


class Scales:
    """Sends each scale as a change from the last one of a frame like it."""

    def __init__(self, height: int, width: int) -> None:
        side = CELL * map_side(height, width)
        self._map_shape = (-(-height // side), -(-width // side))
        self._rungs: dict[int, int] = {}
        self._last = self._before_stack = _FIRST_RUNG

    def open_stack(self) -> None:
        """A stack's rungs are all chosen before any is sent, so none may move another's strides."""
        self._before_stack = self._last

    def _expected(self, link: Link, alone: bool) -> tuple[str, int, int, int]:
        """The symbol's name, the kind of frame, the rung expected and the stride."""
        kind = 0 if alone else link.distance.bit_length()
        expected = self._rungs.get(kind, self._before_stack)
        return ("fine step", kind, expected, 1) if alone else ("step", kind, expected, RUNG_STRIDE)

    def nearest_rung(self, link: Link, alone: bool, step: float) -> int:
        _, _, expected, stride = self._expected(link, alone)
        wanted = np.clip(-np.log2(step) * RUNGS_PER_OCTAVE, RUNGS.start + stride, RUNGS.stop - stride - 1)
        return expected + stride * round((wanted - expected) / stride)

    def write(self, side: SideWriter, link: Link, alone: bool, scale: Scale) -> None:
        name, kind, expected, stride = self._expected(link, alone)
        strides, rest = divmod(scale.rung - expected, stride)
        if rest:
            raise ValueError(f"the rung {scale.rung} lies between those that this frame can have")
        side.number(name, 1, strides)
        self._rungs[kind] = self._last = scale.rung
        side.symbol("mapped", link.distance, scale.gains is not None)
        if (gains := scale.gains) is not None:

            def send(place: tuple[int, int], guess: int) -> int:
                side.number("map", 1, int(gains[place]) - guess)
                return int(gains[place])

            self._walk_map(send)

    def read(self, side: SideReader, link: Link, alone: bool) -> Scale:
        name, kind, expected, stride = self._expected(link, alone)
        rung = self._rungs[kind] = self._last = expected + stride * side.number(name, 1)
        mapped = side.symbol("mapped", link.distance)
        gains = self._walk_map(lambda _, guess: guess + side.number("map", 1)) if mapped else None
        if rung not in RUNGS or (gains is not None and np.abs(gains).max() > MOST_GAIN):
            raise CorruptError("a video tile's code gives an impossible step")
        return Scale(rung, gains)

    def _walk_map(self, exchange: Callable[[tuple[int, int], int], int]) -> np.ndarray:
        """Each gain is guessed as the median of its left and upper neighbours and of their gradient."""
        gains = np.zeros(self._map_shape, np.int64)
        for row, column in np.ndindex(*self._map_shape):
            up, back = max(row - 1, 0), max(column - 1, 0)
            left, above, corner = (int(gains[place]) for place in ((row, back), (up, column), (up, back)))
            guess = sorted((left, above, left + above - corner))[1] if row and column else left + above
            gains[row, column] = exchange((row, column), guess)
        return gains
