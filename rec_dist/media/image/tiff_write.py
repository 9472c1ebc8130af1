"""Write TIFF: an image by tiles, or an array as pages, described as its source was."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rec_dist.errors import InputError
from rec_dist.media import carried, palette
from rec_dist.media.array import write as arrays
from rec_dist.media.base import Metadata, Reader, full_region, region_shape, replacing
from rec_dist.media.image import exif, geo, ome
from rec_dist.media.image.tags import Tags, reduction
from rec_dist.records import Region, Signal

PARTS = (carried.PROFILE, carried.RESOLUTION, carried.TIFF, carried.EXIF, carried.XMP)
"""Of the metadata, what a TIFF holds."""
_TILE = 256
_XMP = 700
_CLASSIC_BYTES = 2**31
_ONE_PAGE = ("YX", "YXS", "SYX")
_IMAGEJ_ORIGINS = {"X": "xorigin", "Y": "yorigin", "Z": "zorigin"}


@dataclass(frozen=True)
class Selection:
    """The part of an item that is written, for each axis by its letter."""

    spans: Mapping[str, slice]
    cut: str
    """The axes that are not whole."""

    @classmethod
    def of(cls, axes: str, shape: tuple[int, ...], region: Region) -> "Selection":
        rows = list(zip(axes, region, full_region(shape), strict=False))
        return cls(
            {axis: span for axis, span, _ in rows}, "".join(a for a, span, whole in rows if span != whole)
        )

    def start(self, axis: str) -> int:
        return int(self.spans[axis].start) if axis in self.spans else 0

    def length(self, axis: str) -> int:
        return region_shape((self.spans[axis],))[0] if axis in self.spans else 1


@dataclass
class _Description:
    options: dict[str, Any]
    """For ``tifffile.imwrite``."""
    lost: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [f"left out: {', '.join(self.lost)}"] if self.lost else []


def write_picture(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype,
    bands: Iterator[np.ndarray],
    metadata: Metadata,
    selection: Selection,
    colours: np.ndarray | None,
) -> list[str]:
    """``bands`` of rows, which are indices if there are ``colours``."""
    (height, width, channels), cmyk = shape, "cmyk" in metadata.fields
    options: dict[str, Any] = {
        "photometric": "separated" if cmyk else "rgb" if channels > 2 else "minisblack",
        "planarconfig": "contig" if channels > 1 else None,
        "extrasamples": ["unassalpha"] if channels in (2, 4) and not cmyk else None,
        "compression": "zlib",
    }
    if colours is not None:
        table = palette.padded(colours[:, :3], 256**dtype.itemsize)
        options |= {"photometric": "palette", "colormap": table.T.astype(np.uint16) * 257}
    shape = shape if channels > 1 else (height, width)
    with _described(path, metadata, selection, shape, dtype, options) as description:
        if height > _TILE and width > _TILE and not description.options["imagej"]:  # It reads no tiles.
            lefts = range(0, width, _TILE)
            tiles = (rows[:, left : left + _TILE] for rows in _regrouped(bands, _TILE) for left in lefts)
            tifffile.imwrite(path, tiles, tile=(_TILE, _TILE), **description.options)
        else:
            tifffile.imwrite(path, np.concatenate(list(bands)).reshape(shape), **description.options)
    return description.notes


def _regrouped(bands: Iterator[np.ndarray], rows: int) -> Iterator[np.ndarray]:
    """The same rows, in bands of ``rows``."""
    rest = None
    for band in bands:
        joined = band if rest is None else np.concatenate([rest, band])
        whole = len(joined) - len(joined) % rows
        yield from (joined[top : top + rows] for top in range(0, whole, rows))
        rest = joined[whole:]
    if rest is not None and len(rest):
        yield rest


def write_stack(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    shape, dtype = arrays.layout(signal, metadata, region)
    if len(shape) < 2:
        raise InputError(f"{path}: TIFF needs at least two axes; use .npy or .zarr")
    stored = arrays.stored_attributes(metadata, "tiff")
    axes = stored.get("metadata", {}).get("axes", "")
    selection = Selection.of(axes, signal.shape, region)
    samples = selection.length("S")
    options: dict[str, Any] = {
        "photometric": "rgb" if stored.get("rgb") and samples > 2 else "minisblack",
        "planarconfig": "contig" if axes.endswith("S") else "separate" if axes.endswith("SYX") else None,
    }
    if "colormap" in stored:
        table = np.zeros((3, 256 ** min(dtype.itemsize, 2)), np.uint16)
        table[:, : len(stored["colormap"][0])] = stored["colormap"]
        options |= {"photometric": "palette", "colormap": table}
    # One sample is no axis to a TIFF, which would take the rows of a contiguous one for pages.
    pages = tuple(size for place, size in enumerate(shape) if size > 1 or axes[place : place + 1] != "S")
    if pages != shape:
        options["planarconfig"] = None
    with (
        replacing(path) as temporary,
        _described(temporary, metadata, selection, pages, dtype, options) as description,
    ):
        offset, _ = tifffile.imwrite(temporary, returnoffset=True, **description.options)  # type: ignore[misc]
        arrays.fill(temporary, offset, shape, arrays.parts(signal, metadata, read, tile_shape, region))
    return description.notes + carried.left_out(metadata, PARTS)


@contextmanager
def _described(
    path: Path,
    metadata: Metadata,
    selection: Selection,
    shape: tuple[int, ...],
    dtype: np.dtype,
    layout: dict[str, Any],
) -> Iterator[_Description]:
    """The options with which to write ``path``. Its EXIF is added afterwards."""
    stored = arrays.stored_attributes(metadata, "tiff")
    tags = Tags.stored(metadata, selection.length("Y"), selection.length("X"))
    bands = selection.spans.get("S") if "S" in selection.cut else None
    if selection.length("S") == 1:
        selection = Selection({a: span for a, span in selection.spans.items() if a != "S"}, selection.cut)
    description = _Description(layout | _resolution(stored, tags))
    description.options |= {
        "shape": shape,
        "dtype": dtype,
        "imagej": bool(stored.get("imagej")),
        "bigtiff": math.prod(shape) * dtype.itemsize > _CLASSIC_BYTES and not stored.get("imagej"),
        "iccprofile": tags.profile,
        "extratags": _extra_tags(stored, tags, selection, bands, reduction(metadata)),
        "software": False if tags.exif.tags else None,
        "ome": False,
    }
    if "extrasamples" in stored and bands is None:
        description.options["extrasamples"] = stored["extrasamples"]
    _state_axes(description, stored, selection, dtype, reduction(metadata))
    yield description
    if tags.exif.tags and not tags.exif.add_to_tiff(path):
        description.lost.append("EXIF, for which a file of this size has no place")


def _resolution(stored: Mapping[str, Any], tags: Tags) -> dict[str, Any]:
    if "resolution" in stored:
        return {"resolution": stored["resolution"], "resolutionunit": stored.get("unit")}
    found = tags.resolution
    return {"resolution": (found.x, found.y), "resolutionunit": found.unit} if found else {}


def _extra_tags(
    stored: Mapping[str, Any], tags: Tags, selection: Selection, bands: slice | None, factor: int
) -> list[Any]:
    extra = geo.extra_tags(stored.get("geo", {}), selection.start("Y"), selection.start("X"), factor, bands)
    if tags.xmp:
        extra.append((_XMP, "B", len(tags.xmp), tags.xmp, True))
    if "orientation" in stored:
        extra.append((exif.ORIENTATION, "H", 1, stored["orientation"], True))
    return extra


def _state_axes(
    description: _Description, stored: Mapping[str, Any], selection: Selection, dtype: np.dtype, factor: int
) -> None:
    """As OME-XML, as ImageJ does, or as tifffile's JSON."""
    axes, own = "".join(selection.spans), dict(stored.get("metadata", {}))
    own.pop("axes", None)
    if "ome" in stored:
        if made := ome.describe(stored["ome"], selection.spans, selection.cut, dtype, factor):
            description.options |= {"description": made[0], "metadata": None}
            description.lost += made[1]
            return
        own |= ome.scale(stored["ome"])
        description.lost.append("the OME-XML, but for its scale")
    if stored.get("imagej"):
        own = _for_imagej(own, stored.get("luts"), selection, factor, description.lost)
    for name in ("PhysicalSizeX", "PhysicalSizeY"):
        if name in own and factor > 1:
            own[name] = str(float(own[name]) * factor)
    # To GDAL and to a photo's viewers, the JSON would be the picture's caption.
    captioned = "geo" in stored or "metadata" not in stored
    plain = captioned and axes in _ONE_PAGE and not own and not stored.get("imagej")
    named = {"axes": axes} if len(axes) == len(description.options["shape"]) else {}
    description.options["metadata"] = None if plain else own | named


def _for_imagej(
    own: dict[str, Any], tables: Any, selection: Selection, factor: int, lost: list[str]
) -> dict[str, Any]:
    for axis, name in _IMAGEJ_ORIGINS.items():
        if name in own:
            own[name] = own[name] / (1 if axis == "Z" else factor) - selection.start(axis)
    channels = selection.spans.get("C", slice(None))
    if tables:
        own["LUTs"] = [np.array(table, np.uint8) for table in tables[channels]]
    if "Ranges" in own and "C" in selection.cut:
        own["Ranges"] = own["Ranges"][2 * channels.start : 2 * channels.stop]
    if set(selection.cut) - set("YX") and own.pop("Labels", None):
        lost.append("ImageJ's slice labels")
    return {_escaped(name): value if name == "Info" else _escaped(value) for name, value in own.items()}


def _escaped(value: Any) -> Any:
    """ImageJ's description is ASCII, in which it writes "µm" as "\\u00B5m"."""
    if not isinstance(value, str):
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)
