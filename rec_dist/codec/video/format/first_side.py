"""The first generation's side information (motion, steps and flags), range coded with counts that adapt."""

import math
from collections.abc import Callable, Iterator
from copy import deepcopy

import constriction
import numpy as np

from rec_dist.codec.video.format.first_motion import GRAMMAR
from rec_dist.codec.video.format.motion import (
    CANDIDATE,
    CHANGE,
    DELTA,
    LEAF_SIZE,
    SENT_DELTAS,
    SIDE,
    SYMBOLS,
    TREE_ROWS,
    paint,
)
from rec_dist.errors import CorruptError

_TREE_COUNTS = {
    "split0": (8, 8),
    "split1": (11, 5),
    "split2": (13, 3),
    "candidate": (12, 16, 8, 3, 1),
    "change": (24, 6, 4, 4, 2),
    "magnitude": (24, 24, 20, 12, 8, 4, 2, 1, 1, 1, 1, 1, 1, 1),
}
_FIRST_COUNTS = _TREE_COUNTS | {
    "alone": (15, 1),
    "coded": (2, 2),
    "mapped": (2, 2),
    "step": (8, 8, 8, 6, 4, 2, 1, 1, 1, 1),
    "fine step": (1,) * 12,
    "map": (16, 12, 3, 1, 1, 1),
}
"""For each kind of symbol. Numbers are counted by the bit length of their magnitude."""
_INCREMENT = 2
_NEVER_BITS = 1e9
_MEMORY = 1024
"""Counts are halved when their sum passes this, so that they follow the clip."""

_models = constriction.stream.model


class _Counts:
    """How often each symbol has come. Frames near their references move less, and are counted apart."""

    def __init__(self) -> None:
        self._tables: dict[tuple[str, int], list[int]] = {}

    def table(self, name: str, distance: int) -> list[int]:
        key = (name, min((distance - 1).bit_length(), 2))
        if key not in self._tables:
            self._tables[key] = list(_FIRST_COUNTS[name])
        return self._tables[key]


def _note(counts: list[int], symbol: int) -> None:
    counts[symbol] += _INCREMENT
    if sum(counts) > _MEMORY:
        counts[:] = [(count + 1) // 2 for count in counts]


def _model(counts: list[int]) -> object:
    return _models.Categorical(np.array(counts, np.float64), perfect=False)


def _walk(shape: tuple[int, ...], is_split: Callable[[str, int], int]) -> Iterator[tuple[int, int, int]]:
    """Row, column and side of each leaf in coding order. Asks ``is_split(flag, side)`` on the way."""

    def visit(row: int, column: int, depth: int) -> Iterator[tuple[int, int, int]]:
        side = GRAMMAR.root >> depth
        if row >= shape[0] or column >= shape[1]:
            return
        if side > 1 and is_split(f"split{depth}", side):
            for down, across in ((0, 0), (0, 1), (1, 0), (1, 1)):
                yield from visit(row + down * side // 2, column + across * side // 2, depth + 1)
        else:
            yield row, column, side

    for row in range(0, shape[0], GRAMMAR.root):
        for column in range(0, shape[1], GRAMMAR.root):
            yield from visit(row, column, 0)


class SideWriter:
    """One stream for all frames, so that none pays for padding. ``distance`` is to a frame's references."""

    def __init__(self) -> None:
        self._counts = _Counts()
        self._encoder = constriction.stream.queue.RangeEncoder()
        self.bits = 0.0
        """The information written so far. The stream is up to 8 bytes longer."""

    def copy(self) -> "SideWriter":
        twin = SideWriter()
        twin._counts, twin._encoder, twin.bits = deepcopy(self._counts), self._encoder.clone(), self.bits
        return twin

    def prices(self, distance: int) -> np.ndarray:
        """The bits that each symbol of a tree would cost now."""
        prices = np.full((TREE_ROWS["magnitude"].stop, SYMBOLS), _NEVER_BITS)
        rows = TREE_ROWS | {f"split{depth}": slice(6 - 3 * depth, 9 - 3 * depth) for depth in range(3)}
        for name in _TREE_COUNTS:
            counts = self._counts.table(name, distance)
            prices[rows[name], : len(counts)] = np.log2(np.divide(sum(counts), counts))
        return prices

    def symbol(self, name: str, distance: int, symbol: int) -> int:
        counts = self._counts.table(name, distance)
        self._encoder.encode(int(symbol), _model(counts))
        self.bits += math.log2(sum(counts) / counts[int(symbol)])
        _note(counts, int(symbol))
        return symbol

    def number(self, name: str, distance: int, value: int) -> None:
        if length := self.symbol(name, distance, abs(value).bit_length()):
            self._encoder.encode(2 * abs(value) - 2**length + (value < 0), _models.Uniform(2**length))
            self.bits += length

    def motion(self, leaves: np.ndarray, shape: tuple[int, ...], distance: int) -> None:
        """Append the leaves of a field of this shape."""
        waiting = leaves.tolist()[::-1]
        for _ in _walk(shape, lambda name, side: self.symbol(name, distance, waiting[-1][SIDE] < side)):
            leaf = waiting.pop()
            self.symbol("candidate", distance, leaf[CANDIDATE])
            self.symbol("change", distance, leaf[CHANGE])
            for part in range(*SENT_DELTAS[leaf[CHANGE]]):
                self.number("magnitude", distance, leaf[DELTA + part])

    def data(self) -> bytes:
        return self._encoder.get_compressed().astype("<u4").tobytes()


class SideReader:
    """Reads what ``SideWriter`` wrote."""

    def __init__(self, data: bytes) -> None:
        if len(data) % 4:
            raise CorruptError("the side information of a video tile is cut short")
        self._counts = _Counts()
        self._decoder = constriction.stream.queue.RangeDecoder(np.frombuffer(data, "<u4").astype(np.uint32))

    def symbol(self, name: str, distance: int) -> int:
        counts = self._counts.table(name, distance)
        symbol = self._decode(_model(counts))
        _note(counts, symbol)
        return symbol

    def number(self, name: str, distance: int) -> int:
        if not (length := self.symbol(name, distance)):
            return 0
        rest = self._decode(_models.Uniform(2**length))
        return (2**length + rest) // 2 * (-1 if rest % 2 else 1)

    def motion(self, inherited: np.ndarray, mirror: int, distance: int) -> np.ndarray:
        """The next frame's field."""
        field = np.zeros_like(inherited)
        painted = GRAMMAR.fields(field, inherited, mirror)
        for place in _walk(field.shape, lambda name, _: self.symbol(name, distance)):
            leaf = np.zeros(LEAF_SIZE, np.int64)
            leaf[:DELTA] = (*place, self.symbol("candidate", distance), self.symbol("change", distance))
            for part in range(*SENT_DELTAS[leaf[CHANGE]]):
                leaf[DELTA + part] = self.number("magnitude", distance)
            paint(painted, leaf)
        return field

    def _decode(self, model: object) -> int:
        try:
            return int(self._decoder.decode(model))
        except AssertionError as error:  # How constriction reports words that no encoder writes.
            raise CorruptError("the side information of a video tile is damaged") from error
