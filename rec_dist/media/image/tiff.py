"""Read TIFF: one page is an image, and several pages, bands or signed values are an array."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from rec_dist.errors import InputError
from rec_dist.kinds import Kind
from rec_dist.limits import check_shape
from rec_dist.media.array.read import ArraySource, attribute_blobs, check_chunks
from rec_dist.media.base import Metadata, Source, reading
from rec_dist.media.image.read import (
    Picture,
    check_loadable,
    image_metadata,
    picture_source,
    read_with_pillow,
)
from rec_dist.records import Region

_WHOLE_BYTES = 64 << 20
"""Up to this size a series is read at once, which is quicker than by parts."""
_COLOURS = {"MINISWHITE": 1, "MINISBLACK": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "CIELAB": 3, "SEPARATED": 4}
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")

# Without a handler, tifffile's remarks on a damaged file would be printed beside our one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


class _Series:
    """A series of pages, sliced without reading more strips or tiles than a region needs."""

    def __init__(self, path: Path, file: tifffile.TiffFile, series: Any, planar_image: bool = False) -> None:
        self._path, self._file, self._series, self._planar_image = path, file, series, planar_image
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
        if series.dataoffset is not None:
            dtype = series.dtype.newbyteorder(self._file.byteorder)
            return np.memmap(self._path, dtype, "r", series.dataoffset, series.shape)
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
        file = tifffile.TiffFile(path)
        try:
            return _open(path, file, kind)
        except BaseException:
            file.close()
            raise


def _open(path: Path, file: tifffile.TiffFile, kind: Kind | None) -> tuple[Source, Kind]:
    every = [series for series in file.series if not series.keyframe.is_reduced] or file.series
    if not every:
        raise InputError(f"{path}: the TIFF is damaged or has no pages")
    series, page = every[0], every[0].keyframe
    if any((other.shape, other.dtype) != (series.shape, series.dtype) for other in every):
        raise InputError(f"{path}: its pages differ in size or type; split it into one file for each")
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
    if kind in (None, "image") and single and channels_fit and pixel_type:
        return _image(path, file, series, photometric), "image"

    layers = [_Series(path, file, each) for each in every]
    stack = layers[0] if len(layers) == 1 else _Stack(layers)
    metadata = Metadata({}, attribute_blobs("tiff", _tags(file, series, stacked=len(layers) > 1)))
    notes = ["the colour map is not kept, only its indices"] if photometric == "PALETTE" else []
    if file.is_ome:
        notes.append("the OME-XML description is not kept, only the names of the axes")
    return ArraySource(stack, str(path), kind or "array", metadata, notes), kind or "array"


def _tags(file: tifffile.TiffFile, series: Any, stacked: bool) -> dict[str, Any]:
    """What ``array_sink.write_tiff`` needs to describe the array as this file does."""
    page = series.keyframe
    described = dict(file.imagej_metadata or (file.shaped_metadata or [{}])[0])
    kept = {
        name: value
        for name, value in described.items()
        if name not in (*_IMAGEJ_LAYOUT, "shape", "truncated") and name not in ("LUTs", "ROI", "Overlays")
    }
    return {
        "imagej": file.is_imagej,
        "rgb": page.photometric in (2, 6),
        "resolution": page.resolution,
        "unit": int(page.resolutionunit),
        "metadata": kept | {"axes": "I" * stacked + series.axes},
    }


def _image(path: Path, file: tifffile.TiffFile, series: Any, photometric: str) -> Source:
    page = series.keyframe
    planar = page.axes == "SYX"
    fields = {"cmyk": True} if photometric == "SEPARATED" else {}
    orientation, profile = int(page.tags.valueof("Orientation", 1)), page.iccprofile
    peak = None if series.dtype.kind == "f" else 2 ** int(np.max(page.bitspersample)) - 1
    premultiplied = tuple(page.extrasamples) == (1,)
    # The JPEG decoder itself turns YCbCr into RGB.
    direct = photometric in ("MINISBLACK", "RGB", "SEPARATED") or (photometric, page.compression) == (
        "YCBCR",
        7,
    )
    if (
        direct
        and orientation == 1
        and not premultiplied
        and series.dtype != bool
        and series.shape == page.shape
    ):
        pixels = _Series(path, file, series, planar)
        return ArraySource(pixels, str(path), "image", image_metadata(fields, profile), peak=peak)

    with file:
        check_loadable(path, page.imagelength, page.imagewidth)
        if photometric in ("YCBCR", "CIELAB") and not direct:
            return picture_source(read_with_pillow(path, path.read_bytes(), formats=("TIFF",)))
        samples = np.moveaxis(page.asarray(), 0, -1) if planar else page.asarray()
        samples = samples.astype(np.uint8) if samples.dtype == bool else samples
        if photometric == "PALETTE":
            samples, peak = _through_palette(np.atleast_3d(samples), page.colormap), None
        elif photometric == "MINISWHITE":
            samples = np.atleast_3d(samples)
            samples[..., 0] = (peak or 1) - samples[..., 0]
        if premultiplied:
            samples = _straight_alpha(samples, peak)
    return picture_source(Picture(samples, peak, orientation, profile, fields))


def _through_palette(indices: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    """TIFF states palettes in 16 bits, but they nearly always come from 8."""
    palette = (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)
    return np.dstack([palette[indices[..., 0]], indices[..., 1:].astype(np.uint8)])


def _straight_alpha(samples: np.ndarray, peak: int | None) -> np.ndarray:
    opacity = samples[..., -1:] / (peak or 1)
    colour = samples[..., :-1] / np.where(opacity > 0, opacity, 1)
    samples[..., :-1] = np.rint(colour).clip(0, peak) if peak else colour
    return samples
