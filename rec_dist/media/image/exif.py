"""EXIF tags, without what would be untrue of the decoded picture: its orientation and its thumbnails."""

import mmap
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from rec_dist.media.image import ifd
from rec_dist.media.image.ifd import Dialect, Directory, Entry

PREFIX = b"Exif\0\0"
"""Stands before the tags in a JPEG, and now and then elsewhere."""
ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
STORAGE_TAGS = frozenset(
    {254, 255, 258, 259, 262, 263, 266, 273, 277, 278, 279, 284, 292, 293, 297, 317, 320, 322, 323, 324, 325}
    | {330, 332, 338, 339, 347, *range(512, 522), 32997, 32998}
)
"""These say how a TIFF holds its pixels, and mean nothing in another file."""

_MAKER_NOTE = 37500
_WIDTHS, _HEIGHTS = (256, 40962), (257, 40963)
_TRANSPOSED = {X_RESOLUTION: Y_RESOLUTION, Y_RESOLUTION: X_RESOLUTION, 41486: 41487, 41487: 41486}
"""The resolutions of the picture and of the focal plane."""
_OWN_PLACE = (700, 34675)
"""XMP and the ICC profile."""
_NOT_IN_TIFF = (X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, 529, 530, 531, 532)
"""A TIFF's writer states the resolution, and there is no YCbCr to describe."""
_JPEG_START = re.compile(rb"\xff\xd8\xff[\xc4\xdb\xe0\xe1]")
_HEADER_BYTES = 8
_FARTHEST_MAKER_NOTE = 1 << 20


@dataclass(frozen=True)
class Exif:
    tags: Directory
    order: str = "<"
    """Kept, because a maker note is in the byte order of the tags around it."""
    damaged: bool = False
    """Whether some tags could not be read."""

    @classmethod
    def parse(cls, data: bytes) -> "Exif":
        try:
            parser = ifd.Parser(re.sub(rb"\A(Exif\0[\0\xff])+", b"", data))
            tags = parser.first(lambda tag: tag not in STORAGE_TAGS and tag not in _OWN_PLACE)
        except ValueError:
            return cls({}, damaged=True)
        return cls(tags, parser.dialect.order, parser.damaged)

    def number(self, tag: int) -> float | None:
        entry = self.tags.get(tag)
        return entry.number if isinstance(entry, Entry) else None

    def upright(self, transposed: bool) -> "Exif":
        """For pixels that have been turned. The thumbnail's directory was never read."""

        def change(tag: int, entry: Entry) -> Entry | None:
            if tag == _MAKER_NOTE:
                return replace(entry, data=_without_previews(entry.data))
            return None if tag == ORIENTATION else entry

        tags = ifd.changed(self.tags, change)
        return replace(self, tags=_transposed(tags) if transposed else tags)

    def resized(self, height: int, width: int, reduction: int) -> "Exif":
        """For a picture of this size, each of whose pixels spans ``reduction`` of the original's."""

        def change(tag: int, entry: Entry) -> Entry:
            if tag in _WIDTHS + _HEIGHTS and entry.number != (size := width if tag in _WIDTHS else height):
                return Entry.of(size, ifd.LONG)
            if tag in _TRANSPOSED and reduction > 1 and entry.number:
                return Entry.of(entry.number / reduction, ifd.RATIONAL)
            return entry

        return replace(self, tags=ifd.changed(self.tags, change))

    def without_maker_note(self) -> "Exif":
        return replace(
            self, tags=ifd.changed(self.tags, lambda tag, one: None if tag == _MAKER_NOTE else one)
        )

    def to_bytes(self) -> bytes:
        """A maker note stays at its offset, since many point into themselves from the start of the block."""
        if not self.tags:
            return b""
        dialect, camera = Dialect(self.order), self.tags.get(ifd.EXIF_IFD)
        note = camera.get(_MAKER_NOTE) if isinstance(camera, dict) else None
        if not (isinstance(note, Entry) and _HEADER_BYTES <= note.offset <= _FARTHEST_MAKER_NOTE):
            note = None
        start = _HEADER_BYTES
        body = ifd.serialise(self.tags, dialect, start, placed=note)
        if note:
            fits_before = start + len(body) <= note.offset
            body = (body if fits_before else b"").ljust(note.offset - start, b"\0")
            body += dialect.swapped(note.data, note.type)
            if not fits_before:
                body += bytes(len(body) % 2)
                start += len(body)
                body += ifd.serialise(self.tags, dialect, start, placed=note)
        return (b"II*\0" if self.order == "<" else b"MM\0*") + dialect.offset.pack(start) + body

    def add_to_tiff(self, path: Path) -> bool:
        """Give a TIFF a new first directory with these tags too. False if its offsets cannot reach it."""
        with path.open("r+b") as file:
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                parser = ifd.Parser(mapped)
                own, dialect = parser.first(), parser.dialect
            end = file.seek(0, os.SEEK_END)
            if end > 2**32 - 2**26 and not dialect.big:
                return False
            added = {tag: entry for tag, entry in self.tags.items() if tag not in _NOT_IN_TIFF}
            file.write(bytes(end % 2) + ifd.serialise(added | own, dialect, end + end % 2, parser.following))
            file.seek(dialect.offset.size)
            file.write(dialect.offset.pack(end + end % 2))
        return True


def _transposed(tags: Directory) -> Directory:
    return {
        _TRANSPOSED.get(tag, tag): _transposed(entry) if isinstance(entry, dict) else entry
        for tag, entry in tags.items()
    }


def _without_previews(note: bytes) -> bytes:
    """With zeros for the JPEG previews that some cameras put in a maker note, so that nothing else moves."""
    blanked, position = bytearray(note), 0
    while start := _JPEG_START.search(note, position):
        scan = note.find(b"\xff\xda", start.end())
        if scan < 0 or (position := note.find(b"\xff\xd9", scan) + 2) < 2:
            break
        blanked[start.start() : position] = bytes(position - start.start())
    return bytes(blanked)
