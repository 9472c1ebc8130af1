"""Write images, at their own depth where the format has it, and say what a format loses."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media import carried, palette
from rec_dist.media.base import Metadata, Reader, region_shape, replacing, slabs
from rec_dist.media.carried import Part
from rec_dist.media.image import exif, png
from rec_dist.media.image.tags import NO_UNIT, Resolution, Tags
from rec_dist.records import Region, Signal

_GREY_DEPTHS = {1.0: 1, 3.0: 2, 15.0: 4}
_NETPBM_CHANNELS = {".pgm": (1,), ".ppm": (1, 3), ".pnm": (1, 3), ".pam": (1, 2, 3, 4)}
_PHOTO_PARTS = (carried.PROFILE, carried.RESOLUTION, carried.EXIF, carried.XMP)
_PNG_PARTS = (*_PHOTO_PARTS, carried.COLOUR_CHUNKS, carried.MASTERING_CHUNKS)
_JPEG_EXIF_BYTES, _JPEG_XMP_BYTES = 65527, 65504
_LARGEST_DENSITY = 2**31 - 1


@dataclass(frozen=True)
class _PillowFormat:
    name: str
    options: dict[str, Any]
    lossy: bool = False
    alpha: bool = True
    parts: tuple[Part, ...] = _PHOTO_PARTS
    """Of the metadata, what it holds."""


_JPEG = _PillowFormat("JPEG", {"quality": 95, "subsampling": 0}, lossy=True, alpha=False)
_PILLOW_FORMATS = {
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".webp": _PillowFormat("WEBP", {"lossless": True, "exact": True}),
    ".avif": _PillowFormat("AVIF", {"quality": 95, "subsampling": "4:4:4"}, lossy=True),
    ".bmp": _PillowFormat("BMP", {}, alpha=False, parts=(carried.PALETTE,)),
    ".gif": _PillowFormat("GIF", {}, lossy=True, parts=(carried.PALETTE,)),
}


@dataclass(frozen=True)
class _Image:
    """An image on its way to a file: bands of rows, and what has been done to them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    peak: float
    bands: Iterator[np.ndarray]
    metadata: Metadata
    tags: Tags
    cmyk: bool
    colours: np.ndarray | None
    """The palette, if the samples are indices."""
    source_shape: tuple[int, ...]
    region: Region
    notes: tuple[str, ...] = ()

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], note: str, **changes: Any) -> "_Image":
        return replace(self, bands=map(change, self.bands), notes=(*self.notes, note), **changes)

    def with_depth(self, most_bits: int) -> "_Image":
        """Filling the range of 8 bits, or of 16 if the samples need them and the format has them."""
        dtype = np.dtype("uint8" if most_bits == 8 or self.dtype == np.uint8 else "uint16")
        peak = 256**dtype.itemsize - 1
        if (self.dtype, self.peak) == (dtype, peak):
            return self

        def rescale(band: np.ndarray) -> np.ndarray:
            scaled = np.nan_to_num(band.astype(np.float64)).clip(0, self.peak) * (peak / self.peak)
            return np.rint(scaled).astype(dtype)

        note = f"{self.dtype} values from 0 to {self.peak:g} are scaled to {8 * dtype.itemsize} bits"
        return self.mapped(rescale, f"{note}; .npy keeps them as they are", dtype=dtype, peak=peak)

    def without_cmyk(self) -> "_Image":
        if not self.cmyk:
            return self
        shallow, note = self.with_depth(8), "CMYK is converted to RGB; .tif keeps it"
        changes = {"shape": (*self.shape[:2], 3), "cmyk": False, "tags": replace(self.tags, profile=None)}
        return shallow.mapped(lambda band: cmyk_to_rgb(band, self.tags.profile), note, **changes)

    def without_palette(self) -> "_Image":
        if self.colours is None:
            return self
        return replace(
            self,
            shape=(*self.shape[:2], self.colours.shape[1]),
            dtype=np.dtype(np.uint8),
            peak=255,
            bands=(palette.colours(band, self.metadata) for band in self.bands),
            colours=None,
        )

    def notes_keeping(self, *parts: Part) -> tuple[str, ...]:
        """For a format that holds these parts of the metadata, and the palette if it is still there."""
        kept = [part for part in parts if part is not carried.PALETTE]
        kept += [] if self.colours is None else [carried.PALETTE]
        return (*self.notes, *carried.left_out(self.metadata, kept))


def cmyk_to_rgb(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """8-bit ink to sRGB, through the ICC profile if there is a usable one."""
    from PIL import Image, ImageCms

    image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    try:
        ink, screen = ImageCms.ImageCmsProfile(io.BytesIO(profile or b"")), ImageCms.createProfile("sRGB")
        return np.asarray(ImageCms.profileToProfile(image, ink, screen, outputMode="RGB"))
    except (OSError, ImageCms.PyCMSError):
        return np.asarray(image.convert("RGB"))


def write_image(
    path: Path, signal: Signal, metadata: Metadata, read: Reader, tile_shape: tuple[int, ...], region: Region
) -> list[str]:
    writers = {
        ".png": _write_png,
        **dict.fromkeys((".tif", ".tiff"), _write_tiff),
        **dict.fromkeys(_NETPBM_CHANNELS, _write_netpbm),
        **dict.fromkeys(_PILLOW_FORMATS, _write_with_pillow),
    }
    suffix = path.suffix.lower()
    if suffix not in writers:
        raise InputError(f"{path}: an image can be written as {', '.join(writers)}, .npy or .zarr")
    shape = region_shape(region)
    image = _Image(
        shape=shape,
        dtype=np.dtype(signal.dtype),
        peak=signal.peak,
        bands=map(read, slabs(region, tile_shape)),
        metadata=metadata,
        tags=Tags.stored(metadata, *shape[:2]),
        cmyk="cmyk" in metadata.fields,
        colours=palette.stored(metadata),
        source_shape=signal.shape,
        region=region,
    )
    if suffix in _NETPBM_CHANNELS:
        image = image.without_palette()
        if (3 if image.cmyk else image.shape[2]) not in _NETPBM_CHANNELS[suffix]:
            raise InputError(f"{path}: {suffix} cannot hold {image.shape[2]} channels; use .png or .tif")
    with replacing(path) as temporary:
        return list(writers[suffix](temporary, image))


def _write_png(path: Path, image: _Image) -> tuple[str, ...]:
    image = image if image.dtype == np.uint8 else image.without_palette()
    bits = _GREY_DEPTHS.get(image.peak) if image.shape[2] == 1 and image.dtype == np.uint8 else None
    if image.colours is not None:
        bits = 8
    elif bits is None:
        image = image.without_cmyk().with_depth(16)
    with path.open("wb") as file:
        png.write_png(file, image.shape, bits or 8 * image.dtype.itemsize, image.bands, _png_chunks(image))
    return image.notes_keeping(*_PNG_PARTS)


def _png_chunks(image: _Image) -> dict[str, bytes]:
    """In the order that PNG asks for."""
    tags, fields = image.tags, image.metadata.fields
    named = (name for name in png.COLOUR_CHUNKS + png.MASTERING_CHUNKS if name in fields)
    chunks = {name: bytes.fromhex(fields[name]) for name in named}
    if tags.profile:
        chunks["iCCP"] = b"ICC profile\0\0" + zlib.compress(tags.profile)
    if image.colours is not None:
        chunks |= png.palette_chunks(image.colours[:256])
    if tags.resolution:
        chunks["pHYs"] = _png_density(tags.resolution)
    if block := tags.exif.to_bytes():
        chunks["eXIf"] = block
    if tags.xmp:
        chunks["iTXt"] = png.XMP_KEYWORD + bytes(5) + tags.xmp
    return chunks


def _png_density(found: Resolution) -> bytes:
    """Whole pixels in a metre, or else two whole numbers in the ratio of the densities."""
    absolute = found.unit != NO_UNIT and max(found.per(1)) <= _LARGEST_DENSITY
    ratio = Fraction(min(found.x / found.y, 2**15)).limit_denominator(2**15).as_integer_ratio()
    x, y = found.per(1) if absolute else ratio
    return struct.pack(">IIB", max(round(x), 1), max(round(y), 1), absolute)


def _write_tiff(path: Path, image: _Image) -> tuple[str, ...]:
    from rec_dist.media.image import tiff_write

    if image.colours is not None and image.colours[:, 3:].min(initial=255) < 255:
        image = image.without_palette()  # A TIFF's palette has no transparency.
    # A measurement keeps its values, to which its nodata and its calibration refer.
    if image.dtype.kind != "f" and image.colours is None and not carried.TIFF.is_in(image.metadata):
        image = image.with_depth(16)
    channels = image.shape[2]
    selection = tiff_write.Selection.of(
        "YXS", (*image.source_shape[:2], channels), (*image.region[:2], slice(0, channels))
    )
    notes = tiff_write.write_picture(
        path, image.shape, image.dtype, image.bands, image.metadata, selection, image.colours
    )
    return (*image.notes_keeping(*tiff_write.PARTS), *notes)


def _write_netpbm(path: Path, image: _Image) -> tuple[str, ...]:
    image = (image.with_depth(16) if image.dtype.kind == "f" else image).without_cmyk()
    (height, width, channels), peak = image.shape, int(image.peak)
    if path.suffix.lower() == ".pam":
        content = ("GRAYSCALE", "GRAYSCALE_ALPHA", "RGB", "RGB_ALPHA")[channels - 1]
        header = f"P7\nWIDTH {width}\nHEIGHT {height}\nDEPTH {channels}\nMAXVAL {peak}\n"
        header += f"TUPLTYPE {content}\nENDHDR\n"
    else:
        header = f"P{5 if channels == 1 else 6}\n{width} {height}\n{peak}\n"
    with path.open("wb") as file:
        file.write(header.encode())
        for band in image.bands:
            file.write(band.astype(">u2" if peak > 255 else "u1").tobytes())
    return image.notes_keeping()


def _write_with_pillow(path: Path, image: _Image) -> tuple[str, ...]:
    from PIL import Image

    target = _PILLOW_FORMATS[path.suffix.lower()]
    image = image if _holds_palette(target, image) else image.without_palette()
    if image.colours is None:
        image = (image if target is _JPEG else image.without_cmyk()).with_depth(8)
    mode = "CMYK" if image.cmyk else ("L", "LA", "RGB", "RGBA")[image.shape[2] - 1]
    picture = Image.frombytes(
        mode, (image.shape[1], image.shape[0]), b"".join(band.tobytes() for band in image.bands)
    )
    options, kept, notes = _pillow_tags(target, image.tags)
    notes = (*image.notes_keeping(*kept), *notes)
    if image.colours is not None:
        picture.putpalette(image.colours[:256, :3].tobytes())
        options |= {"optimize": False}  # Or GIF's indices would be numbered anew.
        if len(clear := np.flatnonzero(image.colours[:, 3:] == 0)):
            options["transparency"] = int(clear[0])
    if mode.endswith("A"):
        picture = picture.convert("RGBA" if target.alpha else mode[:-1])
        notes += () if target.alpha else ("transparency is left out; .png keeps it",)
    if target.lossy and image.colours is None:
        notes += (f"{target.name} is lossy, and adds its own error; .png adds none",)
    try:
        picture.save(path, target.name, **options, **target.options)
    except (ValueError, RuntimeError) as error:  # Chiefly a size that the format cannot state.
        raise OSError(str(error)) from error
    return notes


def _holds_palette(target: _PillowFormat, image: _Image) -> bool:
    """GIF may have one colour that is wholly clear."""
    if image.colours is None or carried.PALETTE not in target.parts or image.dtype != np.uint8:
        return False
    opacity = image.colours[:, 3:]
    return opacity[opacity < 255].tolist() in ([[], [0]] if target.alpha else [[]])


def _pillow_tags(target: _PillowFormat, tags: Tags) -> tuple[dict[str, Any], list[Part], tuple[str, ...]]:
    """Options for ``save``, the parts that they keep, and notes on what is too large to keep."""
    dpi = tags.resolution and tags.resolution.dpi
    options: dict[str, Any] = {"dpi": dpi} if dpi and 1 <= min(dpi) <= max(dpi) < 2**16 - 1 else {}
    if carried.EXIF not in target.parts:
        return options, [carried.RESOLUTION] if options and target.name == "BMP" else [], ()
    in_header = target is _JPEG and options and not any(value % 1 for value in options["dpi"])
    described, packet = tags.exif if in_header else tags.exif_with_resolution(), tags.xmp
    lost: list[str] = []
    block = described.to_bytes()
    if target is _JPEG and len(block) > _JPEG_EXIF_BYTES:
        block = described.without_maker_note().to_bytes()
        block, lost = (
            (block, ["the camera's maker note"]) if len(block) <= _JPEG_EXIF_BYTES else (b"", ["EXIF"])
        )
    if target is _JPEG and len(packet) > _JPEG_XMP_BYTES:
        packet, lost = b"", [*lost, "XMP"]
    options |= {"icc_profile": tags.profile or b"", "exif": block and exif.PREFIX + block, "xmp": packet}
    notes = (f"left out, as too large for a JPEG: {carried.listed(lost)}; .png has room",) if lost else ()
    return options, list(target.parts), notes
