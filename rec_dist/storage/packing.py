"""Variable-length integers, and tile codes and metadata as bytes."""

import json
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rec_dist import limits
from rec_dist.chains import Chaining
from rec_dist.errors import CorruptError, InputError
from rec_dist.media.base import Metadata, pack_blob
from rec_dist.records import Signal, TileCode
from rec_dist.storage.items import SECTIONS, ItemHeader
from rec_dist.yuv import SPANS, Yuv

_MAX_BLOBS = 1024


def varint(value: int) -> bytes:
    """LEB128: seven bits a byte, lowest first, with the top bit set on all but the last."""
    groups = bytearray()
    while value > 0x7F:
        groups.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes((*groups, value))


class Cursor:
    """Reads forward through ``size`` bytes, never past them, and keeps the CRC-32 of what it has read."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int, label: object) -> None:
        self._fetch, self._size, self._label = fetch, size, label
        self.position = 0
        self.checksum = 0

    @classmethod
    def over(cls, data: bytes, label: object) -> "Cursor":
        return cls(lambda start, count: data[start : start + count], len(data), label)

    @property
    def remaining(self) -> int:
        return self._size - self.position

    def damaged(self, cause: str) -> CorruptError:
        return CorruptError(f"{self._label}: {cause}")

    def take(self, count: int) -> bytes:
        if count > self.remaining or len(data := self._fetch(self.position, count)) != count:
            raise self.damaged("is cut short or damaged")
        self.position += count
        self.checksum = zlib.crc32(data, self.checksum)
        return data

    def varint(self) -> int:
        value = 0
        for shift in range(0, 63, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise self.damaged("is damaged (a number has no end)")

    def counted(self, limit: int) -> bytes:
        """Bytes that follow their count."""
        count = self.varint()
        if count > limit:
            raise self.damaged(f"is damaged, or has a field over the limit of {limit:,} bytes")
        return self.take(count)

    def check(self) -> None:
        """Compare the next four bytes with the checksum of everything before them."""
        expected = self.checksum
        if int.from_bytes(self.take(4), "little") != expected:
            raise self.damaged("is damaged (its checksum does not match)")


def counted(data: bytes) -> bytes:
    return varint(len(data)) + data


def checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def pack_code(code: TileCode) -> bytes:
    """A mask of the sections that are there, then each one. ``TileCode.size`` counts these bytes."""
    present = [(bit, code.sections[key]) for bit, key in enumerate(SECTIONS) if code.sections.get(key)]
    mask = sum(1 << bit for bit, _ in present)
    return mask.to_bytes(4, "little") + b"".join(counted(data) for _, data in present)


def unpack_code(cursor: Cursor) -> TileCode:
    mask = int.from_bytes(cursor.take(4), "little")
    if mask >> len(SECTIONS):
        raise cursor.damaged("is damaged (a tile has unknown sections)")
    return TileCode(
        {key: cursor.take(cursor.varint()) for bit, key in enumerate(SECTIONS) if mask >> bit & 1}
    )


def pack_metadata(metadata: Metadata) -> bytes:
    """The fields as JSON, deflated if that is shorter, then the blobs with their names."""
    text = json.dumps(dict(metadata.fields), separators=(",", ":"), sort_keys=True).encode()
    if len(text) > limits.MAX_FIELDS_BYTES:
        raise InputError(f"the metadata is over the limit of {limits.MAX_FIELDS_BYTES:,} bytes")
    fields = min(text, pack_blob(text), key=len) if metadata.fields else b""
    deflated = bool(fields) and fields is not text
    blobs = b"".join(counted(name.encode()) + counted(blob) for name, blob in sorted(metadata.blobs.items()))
    return varint(len(metadata.blobs) << 1 | deflated) + counted(fields) + blobs


def unpack_metadata(cursor: Cursor) -> Metadata:
    count, deflated = divmod(cursor.varint(), 2)
    if count > _MAX_BLOBS:
        raise cursor.damaged("is damaged (its metadata has too many parts)")
    text = cursor.counted(limits.MAX_FIELDS_BYTES)
    blobs = {
        cursor.counted(255).decode(errors="replace"): cursor.counted(limits.MAX_BLOB_BYTES)
        for _ in range(count)
    }
    if deflated:
        inflater = zlib.decompressobj(wbits=-15)
        try:
            text = inflater.decompress(text, limits.MAX_FIELDS_BYTES)
        except zlib.error:
            text = b"?"
        if not inflater.eof:
            raise cursor.damaged("has metadata that is damaged or over the limit")
    fields = parse_object(text) if text else {}
    if fields is None:
        raise cursor.damaged("is damaged (its metadata is not JSON)")
    return Metadata(fields, blobs)


def parse_object(text: bytes) -> dict[str, Any] | None:
    """The JSON object in ``text``, or None if it holds anything else."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def pack_values(signal: Signal) -> bytes:
    """What version 2 adds to a signal: a varint of flags and the count of fills, then the values."""
    flags = len(signal.fills) << 2 | signal.exact << 1 | (signal.bounds is not None)
    values = np.array([*(signal.bounds or ()), *signal.fills], np.dtype(signal.dtype).newbyteorder("<"))
    return varint(flags) + values.tobytes()


def unpack_values(cursor: Cursor, signal: Signal) -> Signal:
    flags, dtype = cursor.varint(), np.dtype(signal.dtype).newbyteorder("<")
    if flags >> 2 > limits.MAX_FILLS:
        raise cursor.damaged("is damaged (it has too many fill values)")
    ends = 2 * (flags & 1)
    values = np.frombuffer(cursor.take((ends + (flags >> 2)) * dtype.itemsize), dtype).tolist()
    bounds = (values[0], values[1]) if ends else None
    return replace(signal, bounds=bounds, fills=tuple(values[ends:]), exact=bool(flags & 2))


def pack_clip(header: ItemHeader) -> bytes:
    """What version 2 adds to a video: the format of its planes, and its chains. A zero stands for none."""
    if header.signal.kind != "video":
        return b""
    planes = chains = b"\0"
    if yuv := header.signal.yuv:
        flags = 1 + SPANS.index(yuv.spans) | yuv.range << 2 | yuv.siting << 4 | yuv.interlaced << 7
        planes = bytes([flags, yuv.matrix])
    if header.chaining:
        chains = varint(header.chaining.key_distance) + varint(header.chaining.groups)
    return planes + chains


def unpack_clip(cursor: Cursor, header: ItemHeader) -> ItemHeader:
    if header.signal.kind != "video":
        return header
    flags, yuv = cursor.take(1)[0], None
    if flags:
        if not flags & 3:
            raise cursor.damaged("has planes of an unknown format")
        yuv = Yuv(SPANS[(flags & 3) - 1], cursor.take(1)[0], flags >> 2 & 3, flags >> 4 & 7, bool(flags >> 7))
    chaining = Chaining(distance, cursor.varint()) if (distance := cursor.varint()) else None
    return replace(header, signal=replace(header.signal, yuv=yuv), chaining=chaining)
