"""A clip's group decodes rightly only with the spines that it was coded with, so it holds their checksum."""

from collections.abc import Iterable
from dataclasses import replace

from rec_dist.errors import CorruptError
from rec_dist.records import LEVELS, PARTS, EncodedTile, TileCode
from rec_dist.storage.packing import checksum, pack_code

_SECTION = (LEVELS - 1, PARTS.index("tile"))
"""No codec has weight latents at this level."""
LINK_BYTES = 5


def mark(spine: TileCode) -> bytes:
    return checksum(pack_code(spine))


def linked(tile: EncodedTile, marks: Iterable[bytes]) -> EncodedTile:
    sections = {**tile.code.sections, _SECTION: checksum(b"".join(marks))}
    return replace(tile, code=TileCode(dict(sorted(sections.items()))))


def check_link(code: TileCode, marks: Iterable[bytes], label: object) -> None:
    if code.sections.get(_SECTION) != checksum(b"".join(marks)):
        raise CorruptError(f"{label}: was coded with other key frames than those that are stored")
