"""Tell a file's format from its first bytes, and from its name only where they say nothing."""

import codecs
import json
import re
import zlib
from pathlib import Path

from rec_dist.media.formats import BY_SUFFIX, FORMATS

_HEAD_BYTES = 4096

_PROTEIN_LINE = re.compile(
    r"^(ATOM  |HETATM)[ \d]{4}\d |^HEADER {4}|^CRYST1 |^_atom_site\.|^_entry\.id", re.M
)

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


def detect_format(path: Path) -> str | None:
    """The name of a row of ``FORMATS``."""
    if path.is_dir():
        return "zarr" if is_zarr_array(path) else "folder"
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for row in FORMATS:
        if row.signature and re.match(row.signature, head, re.DOTALL):
            return row.name
    if head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
        except zlib.error:
            head = b""
        named = has_media_suffix(path.name.lower().removesuffix(".gz") + ".gz")
        return "protein" if named or _PROTEIN_LINE.search(decode_text(head)) else None
    if _PROTEIN_LINE.search(decode_text(head)):
        return "protein"
    return _format_of_suffix(path.suffix.lower())


def _format_of_suffix(suffix: str) -> str | None:
    row = BY_SUFFIX.get(suffix)
    return row.name if row and row.name != "zarr" else None  # Only a folder can be Zarr.


def has_media_suffix(name: str) -> bool:
    """A guess from the name alone, for a file that cannot be looked into cheaply."""
    name = name.lower()
    file_format = _format_of_suffix(Path(name.removesuffix(".gz")).suffix)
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
