"""PNG chunks, and a writer that streams rows at every bit depth, which no library that we use does."""

import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import BinaryIO

import numpy as np

SIGNATURE = b"\x89PNG\r\n\x1a\n"
COLOUR_CHUNKS = ("gAMA", "cHRM", "cICP")
"""The chunks that describe colour where there is no ICC profile."""
MASTERING_CHUNKS = ("mDCV", "cLLI")
XMP_KEYWORD = b"XML:com.adobe.xmp"

_COLOUR_TYPE_OF_CHANNELS = {1: 0, 2: 4, 3: 2, 4: 6}
_GREY, _PALETTE = 0, 3
_NO_FILTER, _AVERAGE_FILTER = 0, 3


def chunks(data: bytes) -> Iterator[tuple[str, memoryview]]:
    """The name and content of each chunk."""
    view, position = memoryview(data), len(SIGNATURE)
    while position + 12 <= len(data):
        length, name = struct.unpack_from(">I4s", data, position)
        yield name.decode("latin-1"), view[position + 8 : position + 8 + length]
        if name == b"IEND":
            return
        position += length + 12


def _chunk(name: str, content: bytes) -> bytes:
    body = name.encode() + content
    return struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body))


def indices_as_grey(data: bytes) -> bytes:
    """A palette image as a grey one, since the decoder would otherwise look its colours up."""
    header = bytearray(dict(chunks(data))["IHDR"])
    header[9] = _GREY
    rest, position = [], len(SIGNATURE)
    for name, content in chunks(data):
        if name in ("IDAT", "IEND"):  # With their own checksums, so that damage is still found.
            rest.append(data[position : position + len(content) + 12])
        position += len(content) + 12
    return b"".join([SIGNATURE, _chunk("IHDR", bytes(header)), *rest])


def palette(found: Mapping[str, memoryview]) -> np.ndarray:
    """``[colours, 3]``, or 4 with transparency, from a file's chunks."""
    colours = np.frombuffer(found["PLTE"], np.uint8, len(found["PLTE"]) // 3 * 3).reshape(-1, 3)
    if not found.get("tRNS"):
        return colours
    opacity = bytes(found["tRNS"]).ljust(len(colours), b"\xff")[: len(colours)]
    return np.column_stack([colours, np.frombuffer(opacity, np.uint8)])


def palette_chunks(colours: np.ndarray) -> dict[str, bytes]:
    """The inverse of ``palette``."""
    opacity = colours[:, 3:].tobytes()
    return {"PLTE": colours[:, :3].tobytes()} | (
        {"tRNS": opacity.rstrip(b"\xff") or b"\xff"} if opacity else {}
    )


def write_png(
    file: BinaryIO, shape: tuple[int, ...], bits: int, bands: Iterable[np.ndarray], extra: Mapping[str, bytes]
) -> None:
    """Write ``bands`` of ``[rows, width, channels]``, after the ``extra`` chunks. Indices need PLTE."""

    def write_chunk(name: str, content: bytes) -> None:
        file.write(_chunk(name, content))

    (height, width, channels), indexed = shape, "PLTE" in extra
    colour_type = _PALETTE if indexed else _COLOUR_TYPE_OF_CHANNELS[channels]
    file.write(SIGNATURE)
    write_chunk("IHDR", struct.pack(">IIBB3x", width, height, bits, colour_type))
    for name, content in extra.items():
        write_chunk(name, content)
    # Filtered photos have few long repeats, so run lengths do as well as a search, at a third of the time.
    deflater = zlib.compressobj(strategy=zlib.Z_DEFAULT_STRATEGY if indexed else zlib.Z_RLE)
    pixel_bytes = max(bits * channels // 8, 1)
    above = np.zeros((1, (width * channels * bits + 7) // 8), np.uint8)
    for band in bands:
        rows = _row_bytes(band, bits)
        if indexed:  # The mean of two indices predicts nothing.
            filtered = np.insert(rows, 0, _NO_FILTER, axis=1)
        else:
            neighbours = np.concatenate([above, rows[:-1]], dtype=np.uint16)
            neighbours[:, pixel_bytes:] += rows[:, :-pixel_bytes]
            filtered = np.insert(rows - (neighbours >> 1).astype(np.uint8), 0, _AVERAGE_FILTER, axis=1)
        above = rows[-1:]
        if compressed := deflater.compress(filtered.tobytes()):
            write_chunk("IDAT", compressed)
    write_chunk("IDAT", deflater.flush())
    write_chunk("IEND", b"")


def _row_bytes(band: np.ndarray, bits: int) -> np.ndarray:
    rows = np.ascontiguousarray(band, ">u2" if bits == 16 else np.uint8).reshape(len(band), -1)
    if bits >= 8:
        return rows.view(np.uint8)
    return np.packbits(np.unpackbits(rows[..., None], axis=2)[..., -bits:].reshape(len(band), -1), axis=1)
