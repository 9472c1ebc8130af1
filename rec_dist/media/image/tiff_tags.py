"""What a TIFF says beside its samples: a photo's tags, and the description of a map or a measurement."""

import mmap
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tifffile

from rec_dist.media.image import exif, geo, ifd, ome
from rec_dist.media.image.exif import Exif
from rec_dist.media.image.tags import CENTIMETRE, Resolution, Tags

_DESCRIPTION, _SOFTWARE, _XMP, _PROFILE = 270, 305, 700, 34675
_EXIF_TAGS = frozenset(
    {269, _DESCRIPTION, 271, 272, 285, _SOFTWARE, 306, 315, 316, 18246, 18249, 33432, *range(40091, 40096)}
    | {ifd.EXIF_IFD, ifd.GPS_IFD}
)
"""The tags of the first page that mean the same in any picture's EXIF."""
_IMAGEJ_TAGS = (50838, 50839)
_ACCOUNTED_FOR = (
    exif.STORAGE_TAGS
    | _EXIF_TAGS
    | geo.TAGS
    | {256, 257, exif.ORIENTATION, exif.X_RESOLUTION, exif.Y_RESOLUTION, exif.RESOLUTION_UNIT}
    | {280, 281, 340, 341, 529, 530, 531, 532, _XMP, _PROFILE, *_IMAGEJ_TAGS}
)
"""Kept, or about how the samples are stored, or their extremes."""
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_IMAGEJ_DRAWINGS = {"ROI": "ImageJ's selection", "Overlays": "ImageJ's overlay", "Plot": "ImageJ's plot"}
_SIDECARS = (".tfw", ".tifw", ".wld", ".prj", "{}.aux.xml", "{}.msk", ".RPB")


def read(file: tifffile.TiffFile, every: Sequence[Any], xml: str | None) -> tuple[Tags, dict[str, Any]]:
    """The tags, and what ``tiff_write`` needs to describe the samples as this file does, if it does.

    ``every`` are the series that are coded, and ``xml`` is the OME-XML that goes with the file.
    """
    page, lost = every[0].keyframe, []
    described = dict(file.imagej_metadata or (file.shaped_metadata or [{}])[0])
    lost += [words for name, words in _IMAGEJ_DRAWINGS.items() if described.pop(name, None) is not None]
    tables = described.pop("LUTs", None)
    own = {k: v for k, v in described.items() if k not in (*_IMAGEJ_LAYOUT, "shape", "truncated", "axes")}
    whole = ome.portable(xml, len(every)) if xml and every[0].kind == "ome" else None
    if xml and not whole:
        own |= ome.scale(xml)
        lost.append("the OME-XML, but for its scale")
    resolution = Resolution.of(page.resolution[0], page.resolution[1], int(page.resolutionunit))
    if xml and not resolution and (density := ome.pixels_in_a_centimetre(xml)):
        resolution = Resolution.of(density[0], density[1], CENTIMETRE)
    description = {
        "imagej": file.is_imagej and not whole,
        "metadata": own,
        "luts": tables if isinstance(tables, list) or tables is None else [tables],
        "ome": whole,
        "geo": geo.read(page),
    }
    camera, packet = _exif_and_xmp(file, plain_description=not (described or xml or file.is_ome))
    tags = Tags(
        page.iccprofile,
        camera,
        packet,
        resolution,
        lost=[*lost, *_others(file, every)],
    )
    return tags, {name: value for name, value in description.items() if value}


def _exif_and_xmp(file: tifffile.TiffFile, plain_description: bool) -> tuple[Exif, bytes]:
    wanted = (_EXIF_TAGS | {_XMP}) - (set() if plain_description else {_DESCRIPTION})
    with open(file.filehandle.path, "rb") as raw, mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as data:
        parser = ifd.Parser(data)
        tags = parser.first(wanted.__contains__)
    entry = tags.pop(_XMP, None)
    packet = entry.data.rstrip(b"\0") if isinstance(entry, ifd.Entry) else b""
    # Alone, the software is only what wrote this file, which is no longer true of ours.
    return Exif({} if set(tags) == {_SOFTWARE} else tags, parser.dialect.order, parser.damaged), packet


def _others(file: tifffile.TiffFile, every: Sequence[Any]) -> list[str]:
    """Words for what is not kept."""
    path, page = Path(file.filehandle.path), every[0].keyframe
    lost = []
    if names := dict.fromkeys(tag.name for tag in page.tags.values() if tag.code not in _ACCOUNTED_FOR):
        lost.append(f"TIFF tags ({', '.join(list(names)[:8])}{', …' * (len(names) > 8)})")
    skipped = [series.keyframe for series in file.series if not any(series is own for own in every)]
    if any(other.is_mask for other in skipped):
        lost.append("the mask of valid pixels")
    if any(other.is_reduced for other in skipped) or len(every[0].levels) > 1:
        lost.append("the reduced copies (overviews, thumbnails)")
    beside = (path.stem + ending.format(path.suffix) for ending in _SIDECARS)
    return lost + [f"what {name} says" for name in beside if os.path.exists(path.with_name(name))]
