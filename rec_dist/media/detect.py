"""Tell a file's format from its first bytes, and from its name only where they say nothing."""

import codecs
import json
import re
import zlib
from pathlib import Path
from typing import Literal

Format = Literal[
    "png", "tiff", "netpbm", "heif", "picture", "npy", "zarr", "folder", "protein", "sound", "stream"
]
"""A ``picture`` is for Pillow, a ``sound`` for libsndfile, and a ``stream`` (video or audio) for FFmpeg."""

_HEAD_BYTES = 4096

_SIGNATURES: tuple[tuple[bytes, Format], ...] = (
    (rb"\x89PNG\r\n\x1a\n", "png"),
    (rb"II[*+]\0|MM\0[*+]", "tiff"),
    (rb"P[2356]\s+(#[^\n]*\n\s*)*\d+\s|P7\nWIDTH", "netpbm"),
    (rb"P[14]\s+(#[^\n]*\n\s*)*\d+\s|Pf\s+\d+\s", "picture"),
    (rb"\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|BM....\0\0\0\0|qoif|\0\0\0\x0cjP  |\xff\x4f\xff\x51", "picture"),
    (rb"....ftyp(avi[fs]|m[is]f1(....){1,5}avi[fs])", "picture"),
    (rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)", "heif"),
    (rb"\x93NUMPY", "npy"),
    (rb"(G.{187}){8}G", "stream"),  # The packets of MPEG-TS, whose usual suffix is also TypeScript's.
    (rb"(RIF[FX]|RF64)....WAVE|riff\x2e\x91|fLaC|FORM....AIF[FC]|caff\0|\.snd|NIST_1A", "sound"),
    (
        rb"....ftyp(?!crx)|\x1a\x45\xdf\xa3|RIFF....AVI |OggS|ID3[\x02-\x04]|YUV4MPEG2|FLV\x01|\0\0\x01\xba",
        "stream",
    ),
)
_PROTEIN_LINE = re.compile(
    r"^(ATOM  |HETATM)[ \d]{4}\d |^HEADER {4}|^CRYST1 |^_atom_site\.|^_entry\.id", re.M
)

_SUFFIXES: dict[Format, str] = {
    "picture": "png apng jpg jpeg jpe jfif tif tiff webp bmp dib gif avif ppm pgm pbm pnm pam jp2 j2k qoi tga"
    " pcx",
    "heif": "heic heif hif",
    "npy": "npy",
    "protein": "pdb ent cif mmcif",
    "sound": "wav wave flac aif aiff aifc caf w64 rf64",
    "stream": "mp4 m4v mov mkv webm avi y4m mpg mpeg mts m2ts flv wmv 3gp ogv mxf ivf h264 h265 hevc"
    " mp3 mp2 ogg oga opus m4a aac ac3 wma mka",
}
_FORMAT_OF_SUFFIX = {f".{suffix}": name for name, line in _SUFFIXES.items() for suffix in line.split()}

CAMERA_RAW_SUFFIXES = frozenset({".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".pef", ".srw", ".3fr"})
"""These look like TIFF, but a TIFF reader would find only the thumbnail."""
_SIDECAR_SUFFIXES = frozenset({".thm", ".lrv", ".ovr", ".txt", ".md", ".log"}) | CAMERA_RAW_SUFFIXES


def is_zarr_array(path: Path) -> bool:
    if (path / ".zarray").is_file():
        return True
    try:
        return bool(json.loads((path / "zarr.json").read_bytes())["node_type"] == "array")
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return False


def decode_text(data: bytes) -> str:
    """Text with plain line ends, in the encoding that its byte-order mark names, or else byte for byte."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", errors="replace")
    else:
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def detect_format(path: Path) -> Format | None:
    if path.is_dir():
        return "zarr" if is_zarr_array(path) else "folder"
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for signature, name in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return name
    if head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        except zlib.error:
            head = b""
        named = has_media_suffix(path.name.lower().removesuffix(".gz") + ".gz")
        return "protein" if named or _PROTEIN_LINE.search(decode_text(head)) else None
    if _PROTEIN_LINE.search(decode_text(head)):
        return "protein"
    return _FORMAT_OF_SUFFIX.get(path.suffix.lower())


def has_media_suffix(name: str) -> bool:
    """A guess from the name alone, for a file that cannot be looked into cheaply."""
    name = name.lower()
    file_format = _FORMAT_OF_SUFFIX.get(Path(name.removesuffix(".gz")).suffix)
    return file_format == "protein" or (file_format is not None and not name.endswith(".gz"))


def is_media(path: str | Path) -> bool:
    """Whether a scan of a folder should take this file or Zarr array: not if it is hidden or a sidecar.

    A damaged file with a media name counts, so that it is reported and not passed over.
    """
    path = Path(path)
    if path.name.startswith(".") or path.suffix.lower() in _SIDECAR_SUFFIXES:
        return False
    try:
        return (path.is_file() or path.is_dir()) and detect_format(path) not in (None, "folder")
    except OSError:
        return has_media_suffix(path.name)
