"""The ``.rec`` container, on codes that are made up."""

import io
import math
import time
import tracemalloc
import zlib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.systems import made_up_tile

from rec_dist import limits
from rec_dist.chains import Chaining
from rec_dist.errors import CorruptError
from rec_dist.media.base import Metadata, pack_blob
from rec_dist.records import Signal, TileCode
from rec_dist.storage import rec
from rec_dist.storage.items import DTYPES, SECTIONS, ItemHeader
from rec_dist.storage.packing import Cursor, checksum, counted, unpack_metadata, varint
from rec_dist.yuv import MATRICES, SPANS, Yuv

DIGEST = "0123abcd"
PHOTO = ItemHeader(Signal("image", (512, 768, 3), "uint8", 255.0), (512, 768, 3), DIGEST)
TILED = ItemHeader(
    Signal("array", (5, 7), "float32", 0.25), (4, 4), DIGEST, Metadata({"rate": 8000}, {"icc": b"\1\2"})
)


def pack(header, codes=None, psnr=31.5):
    writer = rec.RecWriter(io.BytesIO(), "test")
    codes = codes or [made_up_tile(index).code for index in range(header.tile_count)]
    for index in reversed(range(len(codes))):
        writer.add(index, codes[index])
    return b"".join(writer.pieces(header, psnr))


def read_all(data):
    file = rec.RecFile.from_bytes(data)
    return file, [file.read_code(index) for index in range(file.header.tile_count)]


@st.composite
def items(draw):
    shape = tuple(draw(st.lists(st.integers(1, 300), min_size=1, max_size=4)))
    tile_shape = tuple(draw(st.integers(-(-size // 2), size)) for size in shape)
    if math.prod(tile_shape) > limits.MAX_TILE_SAMPLES:
        shape, tile_shape = shape[:2], tile_shape[:2]
    signal = Signal("array", shape, draw(st.sampled_from(DTYPES)), draw(st.floats(1e-30, 1e30)))
    values = st.none() | st.integers() | st.text(max_size=200) | st.lists(st.booleans(), max_size=50)
    fields = draw(st.dictionaries(st.text(max_size=5), values, max_size=3))
    blobs = draw(st.dictionaries(st.text(max_size=5), st.binary(max_size=200), max_size=2))
    header = ItemHeader(signal, tile_shape, DIGEST, Metadata(fields, blobs))
    sections = st.dictionaries(st.sampled_from(SECTIONS), st.binary(min_size=1, max_size=200), max_size=4)
    return header, [TileCode(draw(sections)) for _ in range(header.tile_count)]


@given(items())
@settings(max_examples=60)
def test_any_item_comes_back_and_its_size_was_known_beforehand(item):
    header, codes = item
    data = pack(header, codes)
    file, found = read_all(data)
    assert (file.header, file.psnr, found) == (header, 31.5, codes)
    assert len(data) == rec.overhead(header) + sum(code.size for code in codes)


def test_the_layout_is_the_documented_one():
    data = pack(PHOTO, [TileCode({(4, 0): b"hi"})])
    assert data[:-4].hex(" ") == "d2 45 43 01 01 23 ab cd 00 30 4e 0c 80 04 80 06 03 00 00 00 01 02 68 69"
    assert int.from_bytes(data[-4:], "little") == zlib.crc32(data[:-4])
    assert rec.overhead(PHOTO) == 21


def test_an_exact_item_has_an_infinite_psnr():
    assert read_all(pack(PHOTO, psnr=math.inf))[0].psnr == math.inf


@pytest.mark.parametrize("header", [PHOTO, TILED])
def test_every_truncation_extension_and_flipped_bit_is_refused(header):
    data = pack(header)
    number = int.from_bytes(data)
    flipped = [(number ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for damaged in (*flipped, *(data[:size] for size in range(len(data))), data + b"\0"):
        with pytest.raises(CorruptError, match=r"^the data[:,] [^\n]+$"):
            read_all(damaged)


def test_a_damaged_tile_spares_the_others():
    data = bytearray(pack(TILED))
    data[-6] ^= 1
    file = rec.RecFile.from_bytes(data)
    assert file.read_code(2) == made_up_tile(2).code
    with pytest.raises(CorruptError, match="tile 3: is damaged"):
        file.read_code(3)


def sealed(flags, layout, rest):
    """A header of our choosing under a correct checksum, which is what the limits are for."""
    data = rec.MAGIC + bytes([1, 1, 2, 3, 4, flags, layout, 0, 0]) + rest
    return data + checksum(data)


def numbers(*values):
    return b"".join(map(varint, values))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (sealed(0x00, 0x30, numbers(2**21, 1, 3) + bytes(4)), "pixels a side"),
        (sealed(0x00, 0x30, numbers(2**17, 2**17, 3) + bytes(4)), "4,294,967,296 pixels"),
        (sealed(0x00, 0x30, numbers(2**15, 2**15, 3) + bytes(4)), "tiles over the limit"),
        (sealed(0x20, 0x30, numbers(2**15, 2**15, 3, 1, 1, 3)), "4,194,304 tiles"),
        (sealed(0x20, 0x30, numbers(2**15, 2**15, 3, 32, 32, 3)), "cut short"),
        (sealed(0x20, 0x30, numbers(8, 8, 3, 0, 8, 3)), "do not fit"),
        (sealed(0x00, 0x30, numbers(8, 0, 3) + bytes(4)), "is empty"),
        (sealed(0x04, 0x90, numbers(*[2] * 9) + bytes(4)), "1 to 8 axes"),
        (sealed(0x10, 0x30, numbers(8, 8, 3) + b"\xff" * 8 + bytes(4)), "impossible peak"),
        (sealed(0x02, 0x20, numbers(8, 1) + bytes(4)), "that no audio has"),
        (sealed(0x40, 0x30, numbers(8, 8, 3, 0, 2**40)), "over the limit"),
        (sealed(0x40, 0x30, numbers(8, 8, 3, 2**40)), "too many parts"),
        (sealed(0x00, 0x30, numbers(8, 8, 3) + b"\1\0\0\0" + numbers(2**50)), "cut short"),
        (sealed(0x00, 0x30, b"\xff" * 30), "no end"),
        (rec.MAGIC + bytes([rec.VERSION + 1]) + bytes(20), "needs a newer rec-dist"),
        (b"\x89PNG\r\n\x1a\n", "is not a .rec file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_claim_over_a_limit_is_refused_at_once_and_without_memory(data, cause):
    tracemalloc.start()
    started = time.process_time()
    try:
        with pytest.raises(CorruptError, match=cause):
            rec.RecFile.from_bytes(data)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
    assert time.process_time() - started < 1


@pytest.mark.parametrize(
    "text", [b"[" * 100_000, b" " * (limits.MAX_FIELDS_BYTES + 1) + b"{}", b"[1]"], ids=len
)
def test_metadata_that_unfolds_without_bound_is_refused(text):
    with pytest.raises(CorruptError):
        unpack_metadata(Cursor.over(b"\1" + counted(pack_blob(text)), "test"))


@given(
    st.sampled_from([PHOTO, TILED]),
    st.lists(st.tuples(st.integers(4, 60), st.binary(max_size=3)), max_size=4),
)
@settings(max_examples=500)
def test_a_mutated_file_is_refused_or_within_the_limits(header, edits):
    data = bytearray(pack(header))
    for place, replacement in edits:
        data[place : place + 1] = replacement
    with pytest.MonkeyPatch.context() as patch, suppress(CorruptError):
        patch.setattr(Cursor, "check", lambda cursor: cursor.take(4))  # As if the checksums were made to fit.
        file, _ = read_all(bytes(data))
        file.header.check("test")
        assert len(file.header.tile_signal(file.header.tile_count - 1).shape) <= limits.MAX_AXES


def clip_header(yuv=None, chaining=None, peak=255.0, tile_shape=(8, 6, 10, 3)):
    signal = Signal("video", (30, 9, 10, 3), "uint8" if peak < 256 else "uint16", peak, yuv=yuv)
    return ItemHeader(signal, tile_shape, DIGEST, chaining=chaining)


@given(
    st.none() | st.builds(Yuv, *map(st.sampled_from, (SPANS, MATRICES, range(3), range(7), (False, True)))),
    st.none() | st.builds(Chaining, st.sampled_from([1, 2, 8]), st.integers(1, 4)),
    st.sampled_from([255.0, 1023.0, 4095.0]),
)
def test_a_clip_s_planes_and_chains_come_back(yuv, chaining, peak):
    header = clip_header(yuv, chaining, peak)
    file, codes = read_all(data := pack(header))
    assert file.header == header and data[3] == (2 if yuv or chaining else 1)
    assert len(codes) == 2 * (4 + (-(-4 // chaining.groups) if chaining else 0))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (clip_header(Yuv((2, 2), 3)), "unknown format"),
        (clip_header(Yuv((2, 2), 1, siting=7)), "unknown format"),
        (clip_header(Yuv((2, 2), 1), peak=65535.0), "unknown format"),
        (clip_header(Yuv((2, 2), 1), tile_shape=(8, 5, 10, 3)), "split its chroma"),
        (clip_header(chaining=Chaining(3, 2)), "chains that do not fit"),
        (clip_header(chaining=Chaining(8, 5)), "chains that do not fit"),
    ],
)
def test_impossible_planes_and_chains_are_refused(header, cause):
    with pytest.raises(CorruptError, match=cause):
        read_all(pack(header))
