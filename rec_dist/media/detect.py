"""Tell a file's format from its first bytes, and from its name only where they say nothing."""

import codecs
import json
import os
import re
import zlib
from pathlib import Path

from rec_dist.media.formats import BY_NAME, FORMATS, by_file_name
from rec_dist.media.remote import Place, read_small

HEAD_BYTES = 4096

_PROTEIN_LINE = re.compile(
    r"^(ATOM  |HETATM)[ \d]{4}\d |^HEADER {4}|^CRYST1 |^_atom_site\.|^_entry\.id", re.M
)

CAMERA_RAW_SUFFIXES = frozenset({".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".pef", ".srw", ".3fr"})
"""These look like TIFF, but a TIFF reader would find only the thumbnail."""
_SIDECAR_SUFFIXES = frozenset({".thm", ".lrv", ".ovr", ".txt", ".md", ".log"}) | CAMERA_RAW_SUFFIXES


def zarr_node(place: Place) -> str | None:
    """The type of the node whose folder this is: ``array`` or ``group``."""
    try:
        if document := read_small(place / "zarr.json"):
            node = json.loads(document)["node_type"]
            return str(node) if node in ("array", "group") else None
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return next((node for node in ("array", "group") if _is_file(place / f".z{node}")), None)


def _is_file(place: Place) -> bool:
    return os.path.isfile(place) if isinstance(place, Path) else place.exists()


def is_zarr_array(path: Path) -> bool:
    return zarr_node(path) == "array"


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
        head = file.read(HEAD_BYTES)
    return format_of(head, path.name)


def format_of(head: bytes, name: str) -> str | None:
    """Of a file with these first ``HEAD_BYTES`` and this name."""
    if zipped := head.startswith(b"\x1f\x8b"):
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, HEAD_BYTES)
        except zlib.error:
            head = b""
    matching = (row for row in FORMATS if row.signature and re.match(row.signature, head, re.DOTALL))
    found = next((row for row in matching if row.gzipped or row.advice or not zipped), None)
    if found and not found.advice:
        return found.name
    if _PROTEIN_LINE.search(decode_text(head)):
        return "protein"
    if found and not name.endswith(".npz"):  # That is a zip archive, but its reader has better words for it.
        return found.name
    named = by_file_name(name.lower().removesuffix(".gz") + ".gz" * zipped)
    return named.name if named and named.name != "zarr" else None  # Only a folder can be Zarr.


def has_media_suffix(name: str) -> bool:
    """A guess from the name alone, for a file that cannot be looked into cheaply."""
    row = by_file_name(name)
    return row is not None and row.name != "zarr" and not row.advice


def is_media(path: str | Path) -> bool:
    """Whether a scan of a folder should take this file or Zarr array: not if it is hidden or a sidecar.

    A damaged file with a media name counts, so that it is reported and not passed over.
    """
    path = Path(path)
    if path.name.startswith(".") or path.suffix.lower() in _SIDECAR_SUFFIXES:
        return False
    try:
        found = detect_format(path) if path.is_file() or path.is_dir() else None
        return found not in (None, "folder") and not BY_NAME[found or ""].advice
    except OSError:
        return has_media_suffix(path.name)
