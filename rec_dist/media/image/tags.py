"""What a picture says about itself, between its file and an item's metadata."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rec_dist.media.base import Metadata, pack_blob, unpack_blob
from rec_dist.media.image import exif, ifd, profiles, xmp
from rec_dist.media.image.exif import Exif

NO_UNIT, INCH, CENTIMETRE = 1, 2, 3
"""As TIFF numbers them."""
_FIELD_OF_UNIT = {NO_UNIT: "density", INCH: "dpi", CENTIMETRE: "dpcm"}
_METRES = {INCH: 0.0254, CENTIMETRE: 0.01}
_RESOLUTION_TAGS = (exif.X_RESOLUTION, exif.Y_RESOLUTION, exif.RESOLUTION_UNIT)


@dataclass(frozen=True)
class Resolution:
    """Pixels in a unit. Without one, it still gives the pixels' shape, and ImageJ's scale."""

    x: float
    y: float
    unit: int

    @classmethod
    def of(cls, x: Any, y: Any, unit: Any) -> "Resolution | None":
        """None for what a file says when it has nothing to say."""
        if unit not in _FIELD_OF_UNIT or not all(value and 0 < value < math.inf for value in (x, y)):
            return None
        return None if (x, y) == (1, 1) else cls(x, y, int(unit))

    @classmethod
    def from_metres(cls, x: float, y: float) -> "Resolution | None":
        """PNG and BMP count whole pixels in a metre, which makes 299.9994 of 300 dpi."""
        dpi = [value * _METRES[INCH] for value in (x, y)]
        if all(abs(round(value) - value) < _METRES[INCH] for value in dpi):
            return cls.of(round(dpi[0]), round(dpi[1]), INCH)
        return cls.of(round(x) / 100, round(y) / 100, CENTIMETRE)

    def per(self, metres: float) -> tuple[float, float]:
        return self.x * metres / _METRES[self.unit], self.y * metres / _METRES[self.unit]

    @property
    def dpi(self) -> tuple[float, float] | None:
        if self.unit == CENTIMETRE:
            return self.per(_METRES[INCH])
        return (self.x, self.y) if self.unit == INCH else None


@dataclass(frozen=True)
class Tags:
    profile: bytes | None = None
    exif: Exif = field(default_factory=lambda: Exif({}))
    xmp: bytes = b""
    resolution: Resolution | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    """For the item's metadata as they are: PNG's colour chunks, and ``cmyk``."""
    blobs: dict[str, bytes] = field(default_factory=dict)
    lost: Sequence[str] = ()
    """What else the file has, in words."""

    @property
    def orientation(self) -> int:
        return int(self.exif.number(exif.ORIENTATION) or xmp.orientation(self.xmp) or 1)

    def upright(self, orientation: int = 1) -> "Tags":
        """For pixels that have been turned as ``orientation`` says, so that no viewer turns them again."""
        transposed = orientation in (5, 6, 7, 8)
        x, y, unit = map(self.exif.number, _RESOLUTION_TAGS)
        resolution = self.resolution or Resolution.of(x, y, unit or INCH)
        if resolution and transposed:
            resolution = replace(resolution, x=resolution.y, y=resolution.x)
        packet, spoken_of = xmp.cleaned(self.xmp)
        lost = (*self.lost, *spoken_of, *["damaged EXIF tags"] * self.exif.damaged)
        return replace(self, exif=self.exif.upright(transposed), xmp=packet, resolution=resolution, lost=lost)

    def metadata(self) -> Metadata:
        fields = dict(self.fields)
        if found := self.resolution:
            fields[_FIELD_OF_UNIT[found.unit]] = [n if n % 1 else int(n) for n in (found.x, found.y)]
        packets = {"exif": self.exif.to_bytes(), "xmp": self.xmp}
        blobs = {name: pack_blob(data) for name, data in packets.items() if data}
        return Metadata(fields, self.blobs | blobs | profiles.blobs(self.profile))

    def notes(self) -> list[str]:
        return [f"left out: {', '.join(dict.fromkeys(self.lost))}"] if self.lost else []

    @classmethod
    def stored(cls, metadata: Metadata, height: int, width: int) -> "Tags":
        """For a decoded picture of this size, which may be a region or a preview."""
        fields, factor = metadata.fields, reduction(metadata)
        tags, packet = (
            unpack_blob(metadata.blobs[n]) if n in metadata.blobs else b"" for n in ("exif", "xmp")
        )
        resolution = None
        for unit, name in _FIELD_OF_UNIT.items():
            if name in fields:
                resolution = Resolution.of(fields[name][0] / factor, fields[name][1] / factor, unit)
        described = Exif.parse(tags).resized(height, width, factor) if tags else Exif({})
        return cls(profiles.stored(metadata), described, packet, resolution)

    def exif_with_resolution(self) -> Exif:
        """For a format that has no place of its own for the resolution."""
        if not (found := self.resolution):
            return self.exif
        values = zip((found.x, found.y, found.unit), (ifd.RATIONAL, ifd.RATIONAL, ifd.SHORT), strict=True)
        entries = {tag: ifd.Entry.of(*value) for tag, value in zip(_RESOLUTION_TAGS, values, strict=True)}
        return replace(self.exif, tags={**self.exif.tags, **entries})


def reduction(metadata: Metadata) -> int:
    """How many of the item's pixels a side of a decoded pixel spans: 1, unless it is a preview."""
    return max(int(metadata.fields.get("reduced", 1)), 1)
