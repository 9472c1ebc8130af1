"""Finds the tags in each format of picture, and words for whatever else a file holds."""

import re
import struct
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rec_dist.media.image import exif, png
from rec_dist.media.image.exif import Exif
from rec_dist.media.image.tags import CENTIMETRE, INCH, NO_UNIT, Resolution, Tags

_MAX_INFLATED_BYTES = 16 << 20
_HEAD_BYTES = 1 << 16
"""The boxes that describe an AVIF or a HEIC come first."""
_GAIN_MAP = "the HDR gain map"
_CREDENTIALS = "the content credentials (C2PA)"
_SRGB_CHUNKS = {
    "gAMA": (45455,),
    "cHRM": (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000),
}
_PNG_ACCOUNTED_FOR = (
    *("IHDR", "PLTE", "IDAT", "IEND", "tRNS", "iCCP", "sRGB", "pHYs", "eXIf", "acTL", "fcTL", "fdAT", "iDOT"),
    *png.COLOUR_CHUNKS,
    *png.MASTERING_CHUNKS,
)
_PNG_TEXTS = ("tEXt", "zTXt", "iTXt")
_PNG_WORDS = {
    "tIME": "the time of the last change",
    "bKGD": "the background colour",
    "sBIT": "the count of significant bits",
    "caBX": _CREDENTIALS,
    "gmAP": _GAIN_MAP,
    "gdAT": _GAIN_MAP,
}
_JPEG_SEGMENTS = {
    b"JFIF": None,
    b"JFXX": None,
    exif.PREFIX: None,
    b"http://ns.adobe.com/xap/1.0/": None,
    b"ICC_PROFILE": None,
    b"Adobe": None,
    b"Ducky": None,
    b"MPF": None,
    b"http://ns.adobe.com/xmp/extension/": "extended XMP (such as a depth map)",
    b"urn:iso:std:iso:ts:21496": _GAIN_MAP,
    b"Photoshop": "IPTC and Photoshop data",
    b"JP": _CREDENTIALS,
}
"""By how they start. None for those that are kept, or that only serve the JPEG itself."""
_JFIF_UNITS = {0: NO_UNIT, 1: INCH, 2: CENTIMETRE}
_BOX_WORDS = {
    rb"infe[\2\3]\0\0.{5,7}tmap|hdrgainmap": _GAIN_MAP,
    rb"auxid:2|auxiliary:depth": "the depth map",
    rb"aux:\w*matte": "the portrait mattes",
    rb"\0\0\0\x0cclli|\0\0\0\x20mdcv": "the HDR mastering data",
}


def of_png(data: bytes) -> Tags:
    every = list(png.chunks(data))
    chunks = dict(every)
    texts = {
        bytes(content[:80]).partition(b"\0")[0]: (name, content)
        for name, content in every
        if name in _PNG_TEXTS
    }
    lost = [
        _PNG_WORDS.get(name, f"the chunk {name}")
        for name in chunks
        if name not in _PNG_ACCOUNTED_FOR + _PNG_TEXTS
    ]
    profile = _inflated(bytes(chunks["iCCP"]).partition(b"\0")[2][1:]) if "iCCP" in chunks else None
    if profile == b"":  # Viewers ignore it too.
        lost.append("a damaged colour profile")
    packet = _taken(texts, png.XMP_KEYWORD) or _taken_hexadecimal(texts, b"xmp")
    block = _taken_hexadecimal(texts, b"exif") or _taken_hexadecimal(texts, b"APP1")
    block = bytes(chunks.get("eXIf", block))
    if texts:
        keywords = b", ".join(list(texts)[:8]).decode("latin-1")
        lost.insert(0, f"text ({keywords}{', …' * (len(texts) > 8)})")
    described = ("cICP",) if profile or "sRGB" in chunks else png.COLOUR_CHUNKS
    fields = {
        name: chunks[name].hex()
        for name in described + png.MASTERING_CHUNKS
        if name in chunks and not _is_srgb(name, chunks[name])
    }
    resolution = None
    if len(chunks.get("pHYs", b"")) == 9:
        x, y, in_metres = struct.unpack(">IIB", chunks["pHYs"])
        resolution = Resolution.from_metres(x, y) if in_metres else _shape_of_pixels(x, y)
    return Tags(profile, _exif(block), packet, resolution, fields, lost=lost)


def _inflated(data: bytes) -> bytes:
    """Empty if it is damaged or too large."""
    with suppress(zlib.error):
        inflater = zlib.decompressobj()
        whole = inflater.decompress(data, _MAX_INFLATED_BYTES)
        return whole if inflater.eof else b""
    return b""


def _text(name: str, content: memoryview) -> bytes:
    body = bytes(content).partition(b"\0")[2]
    if name != "iTXt":
        return _inflated(body[1:]) if name == "zTXt" else body
    text = body[2:].split(b"\0", 2)[-1]  # After its language and its translated keyword.
    return _inflated(text) if body.startswith(b"\1") else text


def _taken(texts: dict[bytes, tuple[str, memoryview]], keyword: bytes) -> bytes:
    """A text, which leaves ``texts`` if it can be read."""
    if text := _text(*texts[keyword]) if keyword in texts else b"":
        del texts[keyword]
    return text


def _taken_hexadecimal(texts: dict[bytes, tuple[str, memoryview]], name: bytes) -> bytes:
    """A block as ImageMagick and GIMP write it: its name, its length and then its digits."""
    keyword = b"Raw profile type " + name
    with suppress(KeyError, ValueError):
        block = bytes.fromhex(b"".join(_text(*texts[keyword]).split()[2:]).decode())
        if block:
            del texts[keyword]
        return block
    return b""


def _is_srgb(name: str, content: memoryview) -> bool:
    """Whether a colour chunk says only what viewers assume without it, and is not worth its bytes."""
    usual = _SRGB_CHUNKS.get(name, ())
    return len(content) == 4 * len(usual) and np.allclose(np.frombuffer(content, ">u4"), usual, atol=10)


def _shape_of_pixels(x: float, y: float) -> Resolution | None:
    return None if x == y else Resolution.of(x, y, NO_UNIT)


def _exif(block: bytes | None) -> Exif:
    return Exif.parse(block) if block else Exif({})


def of_info(info: Mapping[str, Any]) -> Tags:
    """From what Pillow, and libraries like it, call an image's ``info``."""
    packet = info.get("xmp") or b""
    packet = packet.encode() if isinstance(packet, str) else packet
    lost = ["the comment"] if info.get("comment") else []
    return Tags(info.get("icc_profile"), _exif(info.get("exif")), packet, lost=lost)


def of_heif(info: Mapping[str, Any], data: bytes) -> Tags:
    """Of a HEIC or an AVIF. Its primaries and transfer curve (wide gamut, HDR) are stated as PNG would."""
    tags, head = of_info(info), data[:_HEAD_BYTES]
    box = re.search(rb"colrnclx\0(.)\0(.)", head, re.S)
    usual = box is None or (box[1] in b"\1\2" and box[2] in b"\1\2\6\x0d")
    fields = {"cICP": (box[1] + box[2] + b"\0\1").hex()} if box and not usual else {}
    lost = [words for pattern, words in _BOX_WORDS.items() if re.search(pattern, head, re.S)]
    return replace(tags, fields=fields, lost=[*tags.lost, *lost])


def avif_depth(data: bytes) -> int:
    flags = b"".join(re.findall(rb"av1C\x81.(.)", data[:_HEAD_BYTES], re.S))
    return max((12 if flag & 0x20 else 10 for flag in flags if flag & 0x40), default=8)


def of_pillow(image: Any, data: bytes) -> Tags:
    """Of a file that Pillow has opened."""
    if image.format == "AVIF":
        return of_heif(image.info, data)
    info = image.info
    tags = replace(of_info(info), fields={"cmyk": True} if image.mode == "CMYK" else {})
    if image.format in ("JPEG", "MPO"):
        # Not Pillow's dpi, which is 72 where the file states none.
        (x, y), unit = info.get("jfif_density", (1, 1)), _JFIF_UNITS.get(info.get("jfif_unit", 0))
        resolution = _shape_of_pixels(x, y) if unit == NO_UNIT else Resolution.of(x, y, unit)
        return replace(tags, resolution=resolution, lost=[*tags.lost, *_others_of_jpeg(image, data)])
    if image.format == "JPEG2000" and re.search(rb"\0..(?:uuid|xml )", data[:_HEAD_BYTES], re.S):
        tags = replace(tags, lost=[*tags.lost, "its XML and UUID boxes (georeferencing, EXIF, XMP)"])
    x, y = info.get("dpi", (0, 0))
    return replace(tags, resolution=Resolution.from_metres(x / 0.0254, y / 0.0254))


def _others_of_jpeg(image: Any, data: bytes) -> list[str]:
    lost: list[str] = []
    for segment, content in image.applist:
        known = [words for start, words in _JPEG_SEGMENTS.items() if content.startswith(start)]
        if segment != "COM":
            lost += filter(None, known or [f"the segment {segment}"])
    if "mp" in image.info:
        # A gain map may be declared only in its own picture's tags.
        has_map = re.search(rb"hdr-gain-map|HDRGainMap|urn:iso:std:iso:ts:21496", data)
        lost.append(_GAIN_MAP if has_map else "the previews or second views after the main picture")
    if data.endswith(b"SEFT"):
        lost.append("Samsung's data after the picture (such as a motion photo's clip)")
    return lost
