"""Write images, at their own depth where the format has it, and say what a format loses."""

import io
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.base import Metadata, Reader, region_shape, replacing, slabs, unpack_blob
from rec_dist.media.image import png
from rec_dist.records import Region, Signal

_TIFF_TILE = 256
_GREY_DEPTHS = {1.0: 1, 3.0: 2, 15.0: 4}
_NETPBM_CHANNELS = {".pgm": (1,), ".ppm": (1, 3), ".pnm": (1, 3), ".pam": (1, 2, 3, 4)}


@dataclass(frozen=True)
class _PillowFormat:
    name: str
    options: dict[str, Any]
    lossy: bool = False
    alpha: bool = True
    profile: bool = True


_JPEG = _PillowFormat("JPEG", {"quality": 95, "subsampling": 0}, lossy=True, alpha=False)
_PILLOW_FORMATS = {
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".webp": _PillowFormat("WEBP", {"lossless": True, "exact": True}),
    ".avif": _PillowFormat("AVIF", {"quality": 95, "subsampling": "4:4:4"}, lossy=True),
    ".bmp": _PillowFormat("BMP", {}, alpha=False, profile=False),
    ".gif": _PillowFormat("GIF", {}, lossy=True, profile=False),
}


@dataclass(frozen=True)
class _Image:
    """An image on its way to a file: bands of rows, and what has been done to them."""

    shape: tuple[int, ...]
    dtype: np.dtype
    peak: float
    bands: Iterator[np.ndarray]
    profile: bytes | None
    colour_chunks: dict[str, bytes]
    cmyk: bool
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
        changes = {"shape": (*self.shape[:2], 3), "cmyk": False, "profile": None}
        return shallow.mapped(lambda band: cmyk_to_rgb(band, self.profile), note, **changes)

    def losing_colour(self, keeps_profile: bool) -> tuple[str, ...]:
        """The notes, for a format with no place for PNG's colour chunks, or perhaps for a profile."""
        lost = self.colour_chunks or (self.profile and not keeps_profile)
        return (*self.notes, "the colour description is left out; .png keeps it") if lost else self.notes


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
    fields = metadata.fields
    image = _Image(
        shape=region_shape(region),
        dtype=np.dtype(signal.dtype),
        peak=signal.peak,
        bands=map(read, slabs(region, tile_shape)),
        profile=unpack_blob(metadata.blobs["icc"]) if "icc" in metadata.blobs else None,
        colour_chunks={name: bytes.fromhex(fields[name]) for name in png.COLOUR_CHUNKS if name in fields},
        cmyk="cmyk" in fields,
    )
    if suffix in _NETPBM_CHANNELS and (3 if image.cmyk else image.shape[2]) not in _NETPBM_CHANNELS[suffix]:
        raise InputError(f"{path}: {suffix} cannot hold {image.shape[2]} channels; use .png or .tif")
    with replacing(path) as temporary:
        return list(writers[suffix](temporary, image))


def _write_png(path: Path, image: _Image) -> tuple[str, ...]:
    bits = _GREY_DEPTHS.get(image.peak) if image.shape[2] == 1 and image.dtype == np.uint8 else None
    if bits is None:
        image = image.without_cmyk().with_depth(16)
    extra = dict(image.colour_chunks)
    if image.profile:
        extra["iCCP"] = b"ICC profile\0\0" + zlib.compress(image.profile)
    with path.open("wb") as file:
        png.write_png(file, image.shape, bits or 8 * image.dtype.itemsize, image.bands, extra)
    return image.notes


def _write_tiff(path: Path, image: _Image) -> tuple[str, ...]:
    import tifffile

    if image.dtype.kind != "f":
        image = image.with_depth(16)
    height, width, channels = image.shape
    tiles = (
        rows[:, left : left + _TIFF_TILE]
        for rows in _regrouped(image.bands, _TIFF_TILE)
        for left in range(0, width, _TIFF_TILE)
    )
    tiled = height > _TIFF_TILE and width > _TIFF_TILE
    shape = image.shape if channels > 1 else (height, width)
    tifffile.imwrite(
        path,
        tiles if tiled else np.concatenate(list(image.bands)).reshape(shape),
        shape=shape,
        dtype=image.dtype,
        tile=(_TIFF_TILE, _TIFF_TILE) if tiled else None,
        bigtiff=height * width * channels * image.dtype.itemsize > 2**31,
        photometric="separated" if image.cmyk else "rgb" if channels > 2 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha"] if channels in (2, 4) and not image.cmyk else None,
        iccprofile=image.profile,
        compression="zlib",
        metadata=None,
    )
    return image.losing_colour(keeps_profile=True)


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
    return image.losing_colour(keeps_profile=False)


def _write_with_pillow(path: Path, image: _Image) -> tuple[str, ...]:
    from PIL import Image

    target = _PILLOW_FORMATS[path.suffix.lower()]
    image = (image if target is _JPEG else image.without_cmyk()).with_depth(8)
    mode = "CMYK" if image.cmyk else ("L", "LA", "RGB", "RGBA")[image.shape[2] - 1]
    picture = Image.frombytes(
        mode, (image.shape[1], image.shape[0]), b"".join(band.tobytes() for band in image.bands)
    )
    notes = image.losing_colour(target.profile)
    if mode.endswith("A"):
        picture = picture.convert("RGBA" if target.alpha else mode[:-1])
        notes += () if target.alpha else ("transparency is left out; .png keeps it",)
    if target.lossy:
        notes += (f"{target.name} is lossy, and adds its own error; .png adds none",)
    try:
        picture.save(path, target.name, icc_profile=image.profile or b"", **target.options)
    except (ValueError, RuntimeError) as error:  # Chiefly a size that the format cannot state.
        raise OSError(str(error)) from error
    return notes
