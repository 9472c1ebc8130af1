"""The ``.rec`` file: one item behind a header of a few bytes. ``docs/containers.md`` has the layout."""

import math
import os
import struct
from collections.abc import Callable, Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.kinds import DTYPES, KINDS, Kind
from rec_dist.media.base import Metadata
from rec_dist.records import Signal, TileCode
from rec_dist.storage.items import SECTIONS, ItemHeader
from rec_dist.storage.locations import Location, writing
from rec_dist.storage.packing import (
    Cursor,
    checksum,
    pack_clip,
    pack_code,
    pack_metadata,
    pack_values,
    unpack_clip,
    unpack_code,
    unpack_metadata,
    unpack_values,
    varint,
)

MAGIC = b"\xd2EC"
VERSION = 2
"""The newest. An item that version 1 can describe is written as that."""

_DIGEST_BYTES = 4
_ALPHA, _PEAK, _TILED, _METADATA = 0x08, 0x10, 0x20, 0x40
_EXACT = 0x7FFF
"""In place of the PSNR, for an item without any error."""


def _usual_peak(kind: Kind, dtype: str) -> float:
    """The peak that a header need not state."""
    if peak := KINDS[kind].peak:
        return peak
    return 1.0 if np.dtype(dtype).kind == "f" else float(np.iinfo(dtype).max)


def _index_width(header: ItemHeader) -> int:
    """Bytes for each tile's size. It does not depend on the codes, so a budget can allow for it."""
    return (header.max_code_bytes.bit_length() + 7) // 8


def _pack_header(header: ItemHeader, psnr: float) -> bytes:
    signal = header.signal
    optional = {
        _PEAK: struct.pack("<d", signal.peak) * (signal.peak != _usual_peak(signal.kind, signal.dtype)),
        _TILED: b"".join(map(varint, header.tile_shape)) * (header.tile_count > 1),
        _METADATA: pack_metadata(header.metadata) if header.metadata else b"",
    }
    flags = (
        list(KINDS).index(signal.kind) | _ALPHA * signal.alpha | sum(bit for bit in optional if optional[bit])
    )
    layout = DTYPES.index(signal.dtype) | len(signal.shape) << 4
    hundredths = _EXACT if psnr == math.inf else round(max(-_EXACT, min(100 * psnr, _EXACT - 1)))
    digest = bytes.fromhex(header.prior_digest)[:_DIGEST_BYTES]
    values = pack_values(signal) + pack_clip(header) if header.version > 1 else b""
    fixed = struct.pack("<3sB4sBBh", MAGIC, header.version, digest, flags, layout, hundredths)
    return fixed + b"".join(map(varint, signal.shape)) + b"".join(optional.values()) + values


def _unpack_header(cursor: Cursor) -> tuple[ItemHeader, float]:
    if cursor.remaining < len(MAGIC) or cursor.take(len(MAGIC)) != MAGIC:
        raise cursor.damaged("is not a .rec file")
    if not 1 <= (version := cursor.take(1)[0]) <= VERSION:
        raise cursor.damaged(f"is damaged, or is of format version {version} and needs a newer rec-dist")
    digest, flags, layout, hundredths = struct.unpack("<4sBBh", cursor.take(8))
    if flags & 7 >= len(KINDS) or flags & 0x80 or layout & 15 >= len(DTYPES):
        raise cursor.damaged("is damaged (its kind or type of samples is unknown)")
    kind, dtype = list(KINDS)[flags & 7], DTYPES[layout & 15]
    shape = tuple(cursor.varint() for _ in range(layout >> 4))
    peak = struct.unpack("<d", cursor.take(8))[0] if flags & _PEAK else _usual_peak(kind, dtype)
    tile_shape = tuple(cursor.varint() for _ in shape) if flags & _TILED else shape
    metadata = unpack_metadata(cursor) if flags & _METADATA else Metadata()
    signal = Signal(kind, shape, dtype, peak, bool(flags & _ALPHA))
    signal = unpack_values(cursor, signal) if version > 1 else signal
    psnr = math.inf if hundredths == _EXACT else hundredths / 100
    header = ItemHeader(signal, tile_shape, digest.hex(), metadata)
    return unpack_clip(cursor, header) if version > 1 else header, psnr


def overhead(header: ItemHeader) -> int:
    """The bytes of a file beyond the ``TileCode.size`` of its tiles."""
    tiles = header.tile_count
    return len(_pack_header(header, 0.0)) + 4 + (tiles * (_index_width(header) + 4) if tiles > 1 else 0)


class RecWriter:
    """Takes tiles in any order, and keeps them in ``spool`` so that a long item needs no memory."""

    def __init__(self, spool: BinaryIO, label: object) -> None:
        self._spool, self._label = spool, label
        self._places: dict[int, tuple[int, int]] = {}

    def add(self, index: int, code: TileCode) -> None:
        with writing(self._label):
            self._places[index] = self._spool.seek(0, os.SEEK_END), self._spool.write(pack_code(code))

    def pieces(self, header: ItemHeader, psnr: float) -> Iterator[bytes]:
        """The file, once every tile has been added."""
        head = _pack_header(header, psnr)
        if header.tile_count == 1:  # One checksum does for both.
            yield (whole := head + self._code(0)) + checksum(whole)
            return
        tiles, width = range(header.tile_count), _index_width(header)
        head += b"".join(self._places[index][1].to_bytes(width, "little") for index in tiles)
        yield head + checksum(head)
        for index in tiles:
            yield (code := self._code(index)) + checksum(code)

    def read_code(self, index: int) -> TileCode:
        return unpack_code(Cursor.over(self._code(index), self._label))

    def _code(self, index: int) -> bytes:
        start, size = self._places[index]
        self._spool.seek(start)
        return self._spool.read(size)


class RecFile:
    """An open file, whose header is checked. It reads a tile only when asked, and holds no handle."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int, label: str, name: str) -> None:
        self._fetch, self.size, self.label, self.name = fetch, size, label, name
        cursor = Cursor(fetch, size, label)
        self.header, self.psnr = _unpack_header(cursor)
        self.header.check(label, CorruptError)
        self._only_code = unpack_code(cursor) if self.header.tile_count == 1 else None
        sizes = np.zeros(0, np.int64) if self._only_code else self._read_index(cursor)
        cursor.check()
        self._starts = cursor.position + np.concatenate([[0], np.cumsum(sizes + 4)])
        if self._starts[-1] != size:
            raise cursor.damaged("is cut short" if self._starts[-1] > size else "has bytes after its end")

    @classmethod
    def from_bytes(cls, data: bytes, label: str = "the data", name: str = "data") -> "RecFile":
        return cls(partial(_slice, bytes(data)), len(data), label, name)

    @classmethod
    def open(cls, location: Location) -> "RecFile":
        name = location.name[:-4] if location.name.lower().endswith(".rec") else location.name
        if location.bucket:
            return cls.from_bytes(location.read() or b"", str(location), name)
        return cls(partial(_read_at, location.path), os.path.getsize(location.path), str(location), name)

    def _read_index(self, cursor: Cursor) -> np.ndarray:
        width = _index_width(self.header)
        index = np.frombuffer(cursor.take(width * self.header.tile_count), np.uint8).reshape(-1, width)
        return index @ (256 ** np.arange(width, dtype=np.int64))

    def read_code(self, index: int, finest_level: int = 0) -> TileCode:
        if self._only_code:
            return self._only_code
        start, stop = map(int, self._starts[index : index + 2])
        cursor = Cursor.over(self._fetch(start, stop - start), f"{self.label}, tile {index}")
        code = unpack_code(cursor)
        cursor.check()
        if cursor.remaining:
            raise cursor.damaged("has bytes after its end")
        return code

    def section_bytes(self) -> tuple[int, ...]:
        sizes = dict.fromkeys(SECTIONS, 0)
        for index in range(self.header.tile_count):
            for key, data in self.read_code(index).sections.items():
                sizes[key] += len(data)
        return tuple(sizes.values())

    def embedded_prior(self) -> None:
        return None


def _slice(data: bytes, start: int, count: int) -> bytes:
    return data[start : start + count]


def _read_at(path: str, start: int, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
