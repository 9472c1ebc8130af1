"""Read TIFF: one page is an image, and several pages, bands or signed values are an array."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rec_dist.errors import InputError
from rec_dist.kinds import Kind
from rec_dist.limits import check_shape
from rec_dist.media.array.read import ArraySource, attribute_blobs, check_chunks
from rec_dist.media.base import Source, reading
from rec_dist.media.image import geo, ome, tiff_tags
from rec_dist.media.image.read import Picture, check_loadable, picture_source, read_with_pillow
from rec_dist.media.image.tags import Tags
from rec_dist.records import Region

_WHOLE_BYTES = 64 << 20
"""Up to this size a series is read at once, which is quicker than by parts."""
_COLOURS = {"MINISWHITE": 1, "MINISBLACK": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "CIELAB": 3, "SEPARATED": 4}

# Without a handler, tifffile's remarks on a damaged file would be printed beside our one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class _Series:
    """A series of pages, sliced without reading more strips or tiles than a region needs."""

    def __init__(self, file: tifffile.TiffFile, series: Any, planar_image: bool = False) -> None:
        self._file, self._series, self._planar_image = file, series, planar_image
        self._view: Any = None
        self.keeps_pixels = True
        self.shape = (*series.shape[1:], series.shape[0]) if planar_image else series.shape
        self.dtype = series.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        if self._planar_image:
            return np.moveaxis(self._stored()[(*region[2:], slice(None))[0], *region[:2]], 0, -1)
        return self._stored()[region]

    def _stored(self) -> Any:
        series = self._series
        if series.dataoffset is not None and not series.is_multifile:
            holder = series.keyframe.parent  # In a set of files, it need not be the one that was named.
            dtype = series.dtype.newbyteorder(holder.byteorder)
            return np.memmap(holder.filehandle.path, dtype, "r", series.dataoffset, series.shape)
        if series.nbytes <= _WHOLE_BYTES and not self.keeps_pixels:
            return series.asarray()
        if self._view is None and series.nbytes <= _WHOLE_BYTES:
            self._view = series.asarray()
        elif self._view is None:
            import zarr

            self._view = zarr.open_array(series.aszarr(level=0), mode="r")
        return self._view

    def close(self) -> None:
        self._file.close()


class _Stack:
    """Series of one shape, as a writer leaves them when it appends pages one by one."""

    def __init__(self, layers: list[_Series]) -> None:
        self._layers = layers
        self.shape, self.dtype = (len(layers), *layers[0].shape), layers[0].dtype
        self.close = layers[0].close
        for layer in layers:
            layer.keeps_pixels = False  # A long stack would fill memory.

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.stack([layer[region[1:]] for layer in self._layers[region[0]]])


def open_tiff(path: Path, kind: Kind | None) -> tuple[Source, Kind]:
    with reading(path, "TIFF"):
        file, xml, notes = _open_set(path)
        try:
            return _open(path, file, kind, xml, notes)
        except BaseException:
            file.close()
            raise


def _open_set(path: Path) -> tuple[tifffile.TiffFile, str | None, list[str]]:
    """The file, or all of the OME-TIFF that it is part of, with any OME-XML, and notes."""
    found = ome.file_set(path)
    if found is None:
        file = tifffile.TiffFile(path)
        return file, file.ome_metadata, []
    if found.missing:  # tifffile would give zeros for those.
        note = f"is part of an OME-TIFF set that lacks {found.missing[0]}, so only its own pages are coded"
        return tifffile.TiffFile(path, is_ome=False, is_mmstack=False), found.xml, [note]
    notes = [f"the {len(found.files):,} files of this OME-TIFF are coded as one item"]
    if found.home.suffix.lower() in (".ome", ".xml"):
        return tifffile.TiffFile(path, omexml=ome.without_identity(found.xml)), found.xml, notes
    return tifffile.TiffFile(found.home), found.xml, notes


def _open(
    path: Path, file: tifffile.TiffFile, kind: Kind | None, xml: str | None, notes: list[str]
) -> tuple[Source, Kind]:
    every = [
        own for own in file.series if not (own.keyframe.is_reduced or own.keyframe.is_mask)
    ] or file.series
    if not every:
        raise InputError(f"{path}: the TIFF is damaged or has no pages")
    series, page = every[0], every[0].keyframe
    if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in every):
        raise InputError(f"{path}: its pages differ in size or type; split it into one file for each")
    if page.dtype is None:  # tifffile would give an empty array.
        raise InputError(f"{path}: has samples of a type that cannot be read")
    check_shape("array", series.shape, path)
    if len(page.dataoffsets) < math.prod(page.chunked):
        raise InputError(f"{path}: claims a size of {page.shape} that its data do not fill")
    if series.dataoffset is None:
        check_chunks(path, page.chunks)
    photometric = getattr(page.photometric, "name", "")
    colours = _COLOURS.get(photometric, 0)
    single = len(every) == 1 and series.size == page.size and page.imagedepth == 1
    opacity = tuple(page.extrasamples) in ((1,), (2,)) or colours == 3
    channels_fit = page.samplesperpixel == colours or (page.samplesperpixel == colours + 1 <= 4 and opacity)
    pixel_type = series.dtype.kind == "f" or series.dtype.name in ("bool", "uint8", "uint16")
    if absent := sum(plane is None for each in every if each.kind == "ome" for plane in each):
        notes.append(f"{absent:,} of the planes that its OME-XML names are not there, and are coded as zeros")
    tags, description = tiff_tags.read(file, every, xml)
    if kind in (None, "image") and single and channels_fit and pixel_type:
        source = _image(path, file, series, tags, description, notes)
        source.fills = () if photometric == "PALETTE" else _fills(description)
        return source, "image"

    layers = [_Series(file, each) for each in every]
    stack = layers[0] if len(layers) == 1 else _Stack(layers)
    axes = "I" * (len(layers) > 1) + series.axes
    description |= _interpretation(page) | {
        "rgb": page.photometric in (2, 6),
        "metadata": description.get("metadata", {}) | {"axes": axes},
    }
    if found := tags.resolution:
        description |= {"resolution": (found.x, found.y), "unit": found.unit}
    if photometric == "PALETTE":
        description["colormap"] = page.colormap
    elif photometric in ("MINISWHITE", "SEPARATED", "CIELAB"):
        tags = replace(tags, lost=[*tags.lost, f"that the samples are {photometric}"])
    tags = replace(tags, resolution=None, blobs=attribute_blobs("tiff", description)).upright()
    source = ArraySource(stack, str(path), kind or "array", tags.metadata(), [*notes, *tags.notes()])
    source.fills, source.labels = _fills(description), photometric == "PALETTE"
    return source, kind or "array"


def _fills(description: dict[str, Any]) -> tuple[float, ...]:
    nodata = geo.nodata(description.get("geo", {}))
    return () if nodata is None else (nodata,)


def _interpretation(page: Any) -> dict[str, Any]:
    """For samples that are coded as they are stored."""
    stated = {"orientation": _orientation(page), "extrasamples": [int(each) for each in page.extrasamples]}
    return {name: value for name, value in stated.items() if value not in (1, [])}


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def _image(
    path: Path,
    file: tifffile.TiffFile,
    series: Any,
    tags: Tags,
    description: dict[str, Any],
    notes: Sequence[str],
) -> Source:
    page, photometric = series.keyframe, series.keyframe.photometric.name
    planar, premultiplied = page.axes == "SYX", tuple(page.extrasamples) == (1,)
    peak = None if series.dtype.kind == "f" else 2 ** int(np.max(page.bitspersample)) - 1
    # GDAL and ImageJ do not turn a picture, and its coordinates are those of the stored rows.
    orientation = 1 if description else _orientation(page)
    if description or tuple(page.extrasamples) == (0,):  # A fourth band need not be opacity.
        description |= _interpretation(page) | ({"extrasamples": [2]} if premultiplied else {})
    if photometric == "MINISWHITE" and (nodata := geo.nodata(description.get("geo", {}))) is not None:
        description["geo"] = geo.with_nodata(description["geo"], (peak or 1) - nodata)
    fields = {"cmyk": True} if photometric == "SEPARATED" else {}
    tags = replace(tags, fields=fields, blobs=attribute_blobs("tiff", description))
    # The JPEG decoder itself turns YCbCr into RGB.
    by_jpeg = (photometric, page.compression) == ("YCBCR", 7)
    direct = photometric in ("MINISBLACK", "RGB", "SEPARATED") or by_jpeg
    as_stored = orientation == 1 and not premultiplied and series.dtype != bool
    if direct and as_stored and series.shape == page.shape:
        tags = tags.upright()
        pixels = _Series(file, series, planar)
        return ArraySource(pixels, str(path), "image", tags.metadata(), [*notes, *tags.notes()], peak=peak)

    with file:
        check_loadable(path, page.imagelength, page.imagewidth)
        if photometric in ("YCBCR", "CIELAB") and not direct:
            turned = read_with_pillow(path, path.read_bytes(), formats=("TIFF",)).pixels
            return picture_source(Picture(turned, tags=tags.upright(orientation)), notes)
        samples = np.moveaxis(page.asarray(), 0, -1) if planar else page.asarray()
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
        if photometric == "PALETTE":
            picture = _palette_picture(np.atleast_3d(samples), page.colormap, tags, description)
            return picture_source(replace(picture, orientation=orientation), notes)
        if photometric == "MINISWHITE":
            samples = np.atleast_3d(samples)
            samples[..., 0] = (peak or 1) - samples[..., 0]
        if premultiplied:
            samples = _straight_alpha(samples, peak)
    return picture_source(Picture(samples, peak, orientation, tags), notes)


def _palette_picture(
    samples: np.ndarray, colormap: np.ndarray, tags: Tags, description: dict[str, Any]
) -> Picture:
    """TIFF states palettes in 16 bits, but they nearly always come from 8."""
    palette = (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)
    as_colours = tags
    if geo.nodata(description.get("geo", {})) is not None:
        plain = attribute_blobs("tiff", description | {"geo": geo.with_nodata(description["geo"], None)})
        as_colours = replace(tags, blobs=plain, lost=[*tags.lost, "the nodata value, which is an index"])
    if samples.shape[2] == 1:
        return Picture(samples[..., 0], tags=as_colours, palette=palette, indexed_tags=tags)
    pixels = np.dstack([palette[samples[..., 0]], samples[..., 1:].astype(np.uint8)])
    return Picture(pixels, tags=replace(as_colours, lost=[*as_colours.lost, "the palette and its indices"]))


def _straight_alpha(samples: np.ndarray, peak: int | None) -> np.ndarray:
    opacity = samples[..., -1:] / (peak or 1)
    colour = samples[..., :-1] / np.where(opacity > 0, opacity, 1)
    samples[..., :-1] = np.rint(colour).clip(0, peak) if peak else colour
    return samples
