"""TIFF's directories of tags, which EXIF shares, read and written without interpreting their values.

Pillow rewrites values and moves maker notes, and tifffile writes no nested directory.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

SHORT, LONG, RATIONAL, LONG8 = 3, 4, 5, 16
EXIF_IFD, GPS_IFD = 34665, 34853

_NESTED = {0: (EXIF_IFD, GPS_IFD), EXIF_IFD: (40965,)}
"""For the first directory, and for each that it leads to, the tags that point to another."""
_BYTES_OF_TYPE = {
    **dict.fromkeys((1, 2, 6, 7, 129), 1),
    **dict.fromkeys((3, 8), 2),
    **dict.fromkeys((4, 9, 11, 13), 4),
    **dict.fromkeys((5, 10, 12, 16, 17, 18), 8),
}
_FRACTIONS = (5, 10)
_UNSIGNED = (1, SHORT, LONG, RATIONAL, 13, LONG8, 18)


@dataclass(frozen=True)
class Entry:
    """A tag's values, as little-endian bytes."""

    type: int
    data: bytes
    offset: int = field(default=0, compare=False)
    """Where they stood."""

    @classmethod
    def of(cls, value: float, type: int) -> "Entry":
        if type != RATIONAL:
            return cls(type, int(value).to_bytes(_BYTES_OF_TYPE[type], "little"))
        ratio = Fraction(min(value, 2**31)).limit_denominator(max(int(2**31 / max(value, 1)), 1))
        return cls(type, struct.pack("<II", *ratio.as_integer_ratio()))

    @property
    def number(self) -> float | None:
        """The first value, if it is an unsigned number."""
        if self.type not in _UNSIGNED or not self.data:
            return None
        if self.type != RATIONAL:
            return int.from_bytes(self.data[: _BYTES_OF_TYPE[self.type]], "little")
        numerator, denominator = struct.unpack_from("<II", self.data)
        return numerator / denominator if denominator else None


Directory = dict[int, "Entry | Directory"]


@dataclass(frozen=True)
class Dialect:
    """A byte order, and whether offsets have BigTIFF's 64 bits."""

    order: str = "<"
    big: bool = False

    @classmethod
    def of(cls, data: Any) -> "Dialect":
        start = bytes(data[:4])
        if start not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            raise ValueError("there is no TIFF header")
        return cls("<" if start[:2] == b"II" else ">", b"+" in start)

    @property
    def offset(self) -> struct.Struct:
        """The header's pointer to the first directory is as far into the file as it is long."""
        return struct.Struct(self.order + ("Q" if self.big else "I"))

    @property
    def count(self) -> struct.Struct:
        return struct.Struct(self.order + ("Q" if self.big else "H"))

    @property
    def row(self) -> struct.Struct:
        return struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))

    def swapped(self, data: bytes, type: int) -> bytes:
        """From this byte order to little-endian, or back."""
        width = 4 if type in _FRACTIONS else _BYTES_OF_TYPE[type]
        return data if self.order == "<" else np.frombuffer(data, f"u{width}").byteswap().tobytes()


class Parser:
    """Reads from bytes or a mapped file. What is damaged is passed over, and sets ``damaged``."""

    def __init__(self, data: Any) -> None:
        self.dialect, self.damaged, self._data = Dialect.of(data), False, data
        self._allowance = 2 * len(data)  # Many tags could name the same bytes.
        self.following = 0
        """The offset of the directory after the first, once that has been read."""

    def first(self, wanted: Callable[[int], bool] = lambda tag: True) -> Directory:
        pointer = self.dialect.offset
        if len(self._data) < 2 * pointer.size:
            raise ValueError("the TIFF header is cut short")
        return self._directory(pointer.unpack_from(self._data, pointer.size)[0], 0, wanted)

    def _directory(self, start: int, parent: int, wanted: Callable[[int], bool]) -> Directory:
        found: Directory = {}
        count, row = self.dialect.count, self.dialect.row
        try:
            first = start + count.size
            end = first + row.size * min(count.unpack_from(self._data, start)[0], 2**16)
            for place in range(first, end, row.size):
                tag, *rest = row.unpack_from(self._data, place)
                if not wanted(tag) or (entry := self._entry(*rest)) is None:
                    continue
                if tag not in _NESTED.get(parent, ()):
                    found[tag] = entry
                elif entry.number and (nested := self._directory(int(entry.number), tag, lambda _: True)):
                    found[tag] = nested
            if parent == 0 and end + self.dialect.offset.size <= len(self._data):
                (self.following,) = self.dialect.offset.unpack_from(self._data, end)
        except (struct.error, OverflowError):
            self.damaged = True
        return found

    def _entry(self, type: int, count: int, inline: bytes) -> Entry | None:
        size = count * _BYTES_OF_TYPE.get(type, 0)
        offset = self.dialect.offset.unpack(inline)[0] if size > len(inline) else 0
        if type not in _BYTES_OF_TYPE or offset + size > len(self._data) or size > self._allowance:
            self.damaged = True
            return None
        self._allowance -= size
        data = bytes(self._data[offset : offset + size]) if size > len(inline) else inline[:size]
        return Entry(type, self.dialect.swapped(data, type), offset)


def serialise(
    directory: Directory, dialect: Dialect, start: int, following: int = 0, placed: Entry | None = None
) -> bytes:
    """A directory with its values, for the even offset ``start``. The caller puts ``placed`` at its own."""
    pointer, rows, values = dialect.offset, b"", bytearray()
    first_value = start + dialect.count.size + dialect.row.size * len(directory) + pointer.size
    for tag, entry in sorted(directory.items()):
        if isinstance(entry, dict):
            place = first_value + len(values)
            values += serialise(entry, dialect, place, placed=placed)
            entry = Entry.of(place, LONG8 if dialect.big else LONG)
        data = inline = dialect.swapped(entry.data, entry.type)
        if entry is placed:
            inline = pointer.pack(entry.offset)
        elif len(data) > pointer.size:
            inline = pointer.pack(first_value + len(values))
            values += data + bytes(len(data) % 2)
        rows += dialect.row.pack(tag, entry.type, len(data) // _BYTES_OF_TYPE[entry.type], inline)
    return dialect.count.pack(len(directory)) + rows + pointer.pack(following) + values


def changed(directory: Directory, change: Callable[[int, Entry], Entry | None]) -> Directory:
    """With each entry at any depth put through ``change``, and without directories that it empties."""
    every = {
        tag: changed(entry, change) if isinstance(entry, dict) else change(tag, entry)
        for tag, entry in directory.items()
    }
    return {tag: entry for tag, entry in every.items() if entry}
