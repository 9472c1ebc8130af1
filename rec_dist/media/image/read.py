"""Read still images at their full depth, upright, with their colour description."""

import io
import logging
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rec_dist.errors import InputError
from rec_dist.limits import check_shape
from rec_dist.media.array.read import ArraySource
from rec_dist.media.base import Metadata, Source, pack_blob, reading
from rec_dist.media.image import png

# Not every format that Pillow knows: it cuts some to 8 bits unasked, and hands EPS to Ghostscript.
_PILLOW_FORMATS = ("JPEG", "GIF", "WEBP", "AVIF", "BMP", "DIB", "PPM", "JPEG2000", "QOI", "PCX", "TGA")
MAX_LOADED_PIXELS = 2**30
_MAX_DEFLATE_RATIO = 1032
_ORIENTATION_TAG = 274
_MAX_PROFILE_BYTES = 16 << 20
_SRGB_CHUNKS = {
    "gAMA": (45455,),
    "cHRM": (31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000),
}
EXIF_NOTE = "EXIF and XMP tags (camera, date, place) are not kept"

# Without a handler, libpng's remarks on harmless quirks would be printed.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


class AnimatedError(InputError):
    """The image has several frames, and the video reader can take them."""


@dataclass(frozen=True)
class Picture:
    """A decoded image as its file holds it. ``pixels`` is ``[height, width]`` or has a channel axis."""

    pixels: np.ndarray
    peak: float | None = None
    """None for the whole range of an integer type."""
    orientation: int = 1
    profile: bytes | None = None
    fields: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def open_image(path: Path, file_format: str) -> Source:
    decoders: dict[str, Callable[[Path, bytes], Picture]] = {
        "png": _read_png,
        "netpbm": _read_netpbm,
        "heif": _read_heif,
        "picture": read_with_pillow,
    }
    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About damaged tags, which are not kept anyway.
        return picture_source(decoders[file_format](path, path.read_bytes()))


def picture_source(picture: Picture) -> Source:
    pixels = _upright(picture.pixels, picture.orientation)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    metadata = image_metadata(picture.fields, picture.profile)
    return ArraySource(pixels, "the image", "image", metadata, picture.notes, picture.peak)


def image_metadata(fields: dict[str, Any], profile: bytes | None) -> Metadata:
    return Metadata(fields, {"icc": pack_blob(profile)} if profile else {})


def check_loadable(path: Path, height: int, width: int) -> None:
    check_shape("image", (height, width, 1), path)
    if height * width > MAX_LOADED_PIXELS:
        raise InputError(
            f"{path}: {width}×{height} is over the limit of {MAX_LOADED_PIXELS:,} pixels for an image that"
            " has to be read whole; a tiled TIFF may be larger"
        )


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def _orientation(image: Image.Image) -> int:
    try:
        return image.getexif().get(_ORIENTATION_TAG, 1)
    except (SyntaxError, ValueError, OSError, struct.error):
        return 1  # Viewers show a picture with damaged tags as it is stored.


def _read_png(path: Path, data: bytes) -> Picture:
    import imagecodecs

    chunks = dict(png.chunks(data))
    if "IHDR" not in chunks or "IDAT" not in chunks:
        raise InputError(f"{path}: the PNG is damaged or cut short")
    width, height, bits, colour_type = struct.unpack_from(">IIBB", chunks["IHDR"])
    check_loadable(path, height, width)
    if height * width * bits > 8 * _MAX_DEFLATE_RATIO * len(data):
        raise InputError(f"{path}: claims {width}×{height} pixels, more than its data can fill")
    if "acTL" in chunks and struct.unpack_from(">I", chunks["acTL"])[0] > 1:
        raise AnimatedError(f"{path}: an animated PNG is a video, not an image")
    pixels, peak = imagecodecs.png_decode(data), None
    if colour_type == 0 and bits < 8 and pixels.ndim == 2:
        pixels, peak = pixels >> (8 - bits), 2**bits - 1
    profile = None
    if "iCCP" in chunks:
        compressed = bytes(chunks["iCCP"]).partition(b"\0")[2][1:]
        with suppress(zlib.error):  # Viewers ignore a damaged profile too.
            profile = zlib.decompressobj().decompress(compressed, _MAX_PROFILE_BYTES)
    described = ("cICP",) if profile or "sRGB" in chunks else png.COLOUR_CHUNKS
    fields = {
        name: chunks[name].hex() for name in described if name in chunks and not _is_srgb(name, chunks[name])
    }
    if "eXIf" not in chunks:
        return Picture(pixels, peak, 1, profile, fields)
    tagged = Image.new("1", (1, 1))  # Pillow would decode the whole file again to reach a late chunk.
    tagged.info["exif"] = bytes(chunks["eXIf"])
    return Picture(pixels, peak, _orientation(tagged), profile, fields, (EXIF_NOTE,))


def _is_srgb(name: str, content: memoryview) -> bool:
    """Whether a colour chunk says only what viewers assume without it, and is not worth its bytes."""
    usual = _SRGB_CHUNKS.get(name, ())
    return len(content) == 4 * len(usual) and np.allclose(np.frombuffer(content, ">u4"), usual, atol=10)


def _read_netpbm(path: Path, data: bytes) -> Picture:
    """PGM, PPM and PAM, of which Pillow would rescale the values."""
    gap = rb"(?:\s|#[^\n]*\n)+"
    if data.startswith(b"P7"):
        header = re.match(
            rb"P7\nWIDTH (\d+)\nHEIGHT (\d+)\nDEPTH (?P<depth>[1-4])\nMAXVAL (\d+)\n.*?ENDHDR\n", data, re.S
        )
    else:
        header = re.match(rb"P\d" + gap + rb"(\d+)" + gap + rb"(\d+)" + gap + rb"(\d+)\s", data)
    if header is None or not 0 < (peak := int(header.groups()[-1])) < 65536:
        raise InputError(f"{path}: the Netpbm header is damaged")
    channels = int(header.groupdict().get("depth", 3 if data[1:2] in b"36" else 1))
    shape = (int(header[2]), int(header[1]), channels)
    check_loadable(path, *shape[:2])
    dtype, count, body = (
        np.dtype(">u2" if peak > 255 else "u1"),
        shape[0] * shape[1] * channels,
        data[header.end() :],
    )
    if data[1:2] in b"23":
        values = np.array(re.sub(rb"#[^\n]*", b"", body).split()[:count]).astype(np.uint32)
    else:
        values = np.frombuffer(body, dtype, min(count, len(body) // dtype.itemsize))
    if values.size < count or values.max() > peak:
        raise InputError(f"{path}: the image is cut short, or has values above its stated maximum")
    if body[count * dtype.itemsize :].startswith(data[:2]) and data[1:2] not in b"23":
        raise InputError(f"{path}: holds several images; split it into one file for each")
    return Picture(values.reshape(shape).astype(dtype.name), peak)


def _read_heif(path: Path, data: bytes) -> Picture:
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError(f"{path}: HEIC needs an extra: pip install 'rec-dist[heic]'") from error

    file = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    if len(file) > 1:
        raise InputError(f"{path}: holds {len(file)} images; export them as single images or as a video")
    check_loadable(path, file.size[1], file.size[0])
    # libheif has already turned the pixels upright.
    pixels, notes = np.array(file), (EXIF_NOTE,) if file.info.get("exif") else ()
    peak = 2 ** file.info["bit_depth"] - 1 if pixels.dtype == np.uint16 else None
    return Picture(pixels, peak, 1, file.info.get("icc_profile"), _coded_colour(data), notes)


def _coded_colour(data: bytes) -> dict[str, Any]:
    """The primaries and transfer curve of an AVIF or HEIC (wide gamut, HDR), as PNG would state them."""
    box = re.search(rb"colrnclx\0(.)\0(.)", data[:65536], re.S)
    if box is None or (box[1] in b"\1\2" and box[2] in b"\1\2\6\x0d"):
        return {}
    return {"cICP": (box[1] + box[2] + b"\0\1").hex()}


@contextmanager
def _our_size_limit() -> Iterator[None]:
    """Lift Pillow's limit on pixels, which is below a large panorama. ``check_loadable`` stands in for it."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def read_with_pillow(path: Path, data: bytes, formats: tuple[str, ...] = _PILLOW_FORMATS) -> Picture:
    with _our_size_limit():
        try:
            image = Image.open(io.BytesIO(data), formats=formats)
        except Image.UnidentifiedImageError as error:
            raise InputError(f"{path}: is damaged, or not an image of a kind that can be read") from error
        check_loadable(path, image.height, image.width)
        notes = [EXIF_NOTE] if image.info.get("exif") or image.info.get("xmp") else []
        if image.format == "MPO":
            notes.append(
                "only the main picture is kept, not the previews, gain maps or second views after it"
            )
        elif getattr(image, "is_animated", False):
            raise AnimatedError(f"{path}: an animated {image.format} is a video, not an image")
        pixels, peak, fields = _pillow_pixels(path, image, data)
    return Picture(pixels, peak, _orientation(image), image.info.get("icc_profile"), fields, tuple(notes))


def _pillow_pixels(
    path: Path, image: Image.Image, data: bytes
) -> tuple[np.ndarray, int | None, dict[str, Any]]:
    """Pixels, peak and colour fields. Pillow holds colour in 8 bits, so deeper files go to imagecodecs."""
    import imagecodecs

    fields: dict[str, Any] = {"cmyk": True} if image.mode == "CMYK" else {}
    if image.format == "AVIF":
        fields = _coded_colour(data)
        flags = b"".join(re.findall(rb"av1C\x81.(.)", data[:65536], re.S))
        if (
            any(flag & 0x40 for flag in flags)
            and (pixels := imagecodecs.avif_decode(data)).dtype == np.uint16
        ):
            return pixels, 4095 if any(flag & 0x20 for flag in flags) else 1023, fields
    elif image.format == "JPEG2000":
        depth = data[data.index(b"\xff\x4f\xff\x51") + 42] + 1  # Of the first component, with a sign bit.
        if depth > 16:
            raise InputError(f"{path}: signed or very deep JPEG 2000 cannot be read; convert it to TIFF")
        if depth > 8:
            return imagecodecs.jpeg2k_decode(data), 2**depth - 1, fields
    if image.mode == "1":
        return np.asarray(image.convert("L")) >> 7, 1, fields
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("L", "LA") else "RGBA")
    elif image.mode not in ("L", "F", "CMYK"):
        image = image.convert("RGB")
    return np.asarray(image), None, fields
