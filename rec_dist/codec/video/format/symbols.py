"""The second generation's side information: binary decisions in one range code, with chances that adapt.

A *table* is ``uint32[rows, SYMBOLS, 2]``: for each decision its chance in 2³²ths, and how many it has seen.
Every tile starts from the prior's. ``native/kernels/symbols.cpp`` has the loops.
"""

import copy
import math
from typing import Any

import numpy as np

from rec_dist.codec.video.format.motion import LEAF_SIZE, SYMBOLS, TREE_ROWS, Grammar
from rec_dist.codec.video.format.order import Link
from rec_dist.errors import CorruptError
from rec_dist.native import library
from rec_dist.prior import Prior

CHANCES = "side/chances"
UNITS = (2, 4, 8, 16)
"""What a frame's deltas may count in."""
BLOCK_CLASSES = 5
"""Chroma's finest level, luma's, and the levels 1, 2 and above."""

_SYMBOLS = {"alone": 2, "coded": 2, "mapped": 2, "unit": len(UNITS)}
_NUMBERS = ("step", "fine step", "map")
_TREE = TREE_ROWS["magnitude"].stop
_ROWS = {name: row for row, name in enumerate((*_SYMBOLS, *_NUMBERS), _TREE)}
_BLOCK_ROWS = _TREE + len(_ROWS)
_CLASS_ROWS = _BLOCK_ROWS + 3 * BLOCK_CLASSES
_CLASSES = 5
"""By the distance to the references: 1, 2, up to 4, up to 16, and more."""
TABLE_SHAPE = (_CLASSES * _CLASS_ROWS, SYMBOLS, 2)
_LEAF_BYTES, _SYMBOL_BYTES = 640, 128
"""The most that one can take."""


def first_chances(prior: Prior) -> np.ndarray:
    """Even ones, if the prior has learned none."""
    even = np.broadcast_to(np.array([1 << 31, 0], np.uint32), TABLE_SHAPE)
    table = prior.arrays.get(CHANCES, even)
    if (table.shape, table.dtype) != (TABLE_SHAPE, np.uint32) or table[..., 1].max() > 1022:
        raise CorruptError(f"the prior {prior.digest[:8]} has damaged chances for side information")
    return np.array(table, order="C")


def _class_row(distance: int) -> int:
    return _CLASS_ROWS * ((distance > 1) + (distance > 2) + (distance > 4) + (distance > 16))


class _Symbols:
    def __init__(self, table: np.ndarray, state: list[int]) -> None:
        self.table, self._state = table.copy(), np.array(state, np.int64)

    def _call(self, kernel: str, most_bytes: int, row: int, *arguments: Any) -> int:
        raise NotImplementedError

    def _value(self, name: str, distance: int, value: int) -> int:
        row = _class_row(distance) + _ROWS[name]
        return self._call("code_symbol", _SYMBOL_BYTES, row, _SYMBOLS.get(name, 0), value)

    def _motion(self, link: Link, grammar: Grammar, inherited: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        field, row = np.zeros_like(inherited), _class_row(link.distance)
        painted = library.record(*grammar.fields(field, inherited, link.mirror))
        self._call("code_motion", _LEAF_BYTES * len(leaves), row, painted, leaves)
        return field

    def _blocks(self, distance: int, kind: int, odds: np.ndarray, worth: np.ndarray | None) -> np.ndarray:
        coded, row = np.empty(odds.shape, bool), _class_row(distance) + _BLOCK_ROWS + 3 * kind
        self._call(
            "code_blocks", 4 * odds.size, row, np.ascontiguousarray(odds, np.int8), *odds.shape, worth, coded
        )
        return coded


class SymbolWriter(_Symbols):
    """One stream for all frames, so that none pays for padding."""

    def __init__(self, table: np.ndarray) -> None:
        super().__init__(table, [0, 0, 2**32 - 1, 0])
        self._data = bytearray()

    def copy(self) -> "SymbolWriter":
        return copy.deepcopy(self)

    def _call(self, kernel: str, most_bytes: int, row: int, *arguments: Any) -> int:
        room, self._state[0] = np.empty(most_bytes, np.uint8), 0
        result = library.call(
            kernel, library.record(room, len(room), 0, self._state), self.table[row:], *arguments
        )
        self._data += room[: self._state[0]].data
        return result

    @property
    def bits(self) -> float:
        return 8 * len(self._data) + 32 - math.log2(self._state[2] - self._state[1] + 1)

    def data(self) -> bytes:
        """The top byte of the interval's end is inside it, and a reader takes missing bytes for zeros."""
        return bytes([*self._data, int(self._state[2]) >> 24] if self._state[1] else self._data).rstrip(b"\0")

    def prices(self, distance: int) -> np.ndarray:
        """The bits that each symbol of a tree would cost now."""
        first = _class_row(distance)
        more = (self.table[first : first + _TREE, :, 0] / 2**32).clip(2.0**-18, 1 - 2.0**-18)
        stop = 1 - more
        stop[TREE_ROWS["split"], 1] = stop[TREE_ROWS["change"], 5] = 1
        return np.log2(more / stop) - np.cumsum(np.log2(more), axis=1)

    def symbol(self, name: str, distance: int, symbol: int) -> int:
        return self._value(name, distance, symbol)

    def number(self, name: str, distance: int, value: int) -> None:
        self._value(name, distance, value)

    def motion(self, link: Link, grammar: Grammar, inherited: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """Append the leaves that a search found, and give their field."""
        return self._motion(
            link, grammar, inherited, np.ascontiguousarray(leaves, np.int64).reshape(-1, LEAF_SIZE)
        )

    def blocks(self, distance: int, kind: int, odds: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """Choose the blocks whose ``worth`` in nats pays for naming them. See ``SymbolReader.blocks``."""
        return self._blocks(distance, kind, odds, np.ascontiguousarray(worth, np.float32).reshape(odds.shape))


class SymbolReader(_Symbols):
    """Any bytes decode to something. Checksums tell whether it is what was written."""

    def __init__(self, table: np.ndarray, data: bytes) -> None:
        super().__init__(table, [4, 0, 2**32 - 1, int.from_bytes(data[:4].ljust(4, b"\0"))])
        self._stream = library.record(np.frombuffer(data + b"\0", np.uint8), len(data), 1, self._state)

    def _call(self, kernel: str, most_bytes: int, row: int, *arguments: Any) -> int:
        return library.call(kernel, self._stream, self.table[row:], *arguments)

    def symbol(self, name: str, distance: int) -> int:
        return self._value(name, distance, 0)

    number = symbol

    def motion(self, link: Link, grammar: Grammar, inherited: np.ndarray) -> np.ndarray:
        return self._motion(link, grammar, inherited, np.zeros((1, LEAF_SIZE), np.int64))

    def blocks(self, distance: int, kind: int, odds: np.ndarray) -> np.ndarray:
        """Which of ``[frames, rows, columns]`` are coded. ``odds`` run from 0 to 15, or are -1 for never."""
        return self._blocks(distance, kind, odds, None)
