"""Read still images at their full depth, upright, with their tags."""

import codecs
import io
import logging
import re
import struct
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from PIL import Image

from rec_dist.errors import InputError
from rec_dist.limits import check_shape
from rec_dist.media.array.read import ArraySource
from rec_dist.media.base import Source, reading
from rec_dist.media.detect import decode_text
from rec_dist.media.image import file_tags, png
from rec_dist.media.image.indexed import PaletteSource
from rec_dist.media.image.tags import Tags

# Not every format that Pillow knows: it cuts some to 8 bits unasked, and hands EPS to Ghostscript.
_PILLOW_FORMATS = ("JPEG", "GIF", "WEBP", "AVIF", "BMP", "DIB", "PPM", "JPEG2000", "QOI", "PCX", "TGA")
MAX_LOADED_PIXELS = 2**30
_MAX_DEFLATE_RATIO = 1032
_PNG_PALETTE = 3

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
    tags: Tags = field(default_factory=Tags)
    palette: np.ndarray | None = None
    """``[colours, 3 or 4]``, if the pixels are indices."""
    indexed_tags: Tags | None = None
    """Those of the indices, if they are not those of the colours."""


def open_image(path: Path, file_format: str) -> Source:
    decoders: dict[str, Callable[[Path, bytes], Picture]] = {
        "png": _read_png,
        "netpbm": _read_netpbm,
        "heif": _read_heif,
        "picture": read_with_pillow,
    }
    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pillow's, about damaged tags. Those get a note.
        data = path.read_bytes()
        if data.startswith(
            (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        ):  # Plain Netpbm is text.
            data = decode_text(data).encode("latin-1", "replace")
            file_format = "netpbm" if data.startswith((b"P2", b"P3")) else file_format
        return picture_source(decoders[file_format](path, data))


def picture_source(picture: Picture, notes: Sequence[str] = ()) -> Source:
    pixels, tags = _upright(picture.pixels, picture.orientation), picture.tags.upright(picture.orientation)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if picture.palette is None:
        return ArraySource(
            pixels, "the image", "image", tags.metadata(), [*notes, *tags.notes()], peak=picture.peak
        )
    indexed_tags = picture.indexed_tags.upright(picture.orientation) if picture.indexed_tags else tags
    return PaletteSource(pixels, picture.palette, tags, indexed_tags, notes)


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
    tags = file_tags.of_png(data)
    if colour_type == _PNG_PALETTE:
        if len(chunks.get("PLTE", b"")) < 3:
            raise InputError(f"{path}: the PNG has no palette for its indices")
        indices = imagecodecs.png_decode(png.indices_as_grey(data)) >> (8 - bits)
        return Picture(indices, None, tags.orientation, tags, png.palette(chunks))
    pixels, peak = imagecodecs.png_decode(data), None
    if colour_type == 0 and bits < 8 and pixels.ndim == 2:
        pixels, peak = pixels >> (8 - bits), 2**bits - 1
    return Picture(pixels, peak, tags.orientation, tags)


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
    tags = Tags(lost=["the comments"] if b"#" in header[0] else [])
    return Picture(values.reshape(shape).astype(dtype.name), peak, tags=tags)


def _read_heif(path: Path, data: bytes) -> Picture:
    try:
        import pillow_heif
    except ImportError as error:
        raise InputError(f"{path}: HEIC needs an extra: pip install 'rec-dist[heic]'") from error

    file = pillow_heif.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    if len(file) > 1:
        raise InputError(f"{path}: holds {len(file)} images; export them as single images or as a video")
    check_loadable(path, file.size[1], file.size[0])
    pixels = np.array(file)
    peak = 2 ** file.info["bit_depth"] - 1 if pixels.dtype == np.uint16 else None
    return Picture(pixels, peak, 1, file_tags.of_heif(file.info, data))  # libheif has turned the pixels.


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
        if image.format != "MPO" and getattr(image, "is_animated", False):
            raise AnimatedError(f"{path}: an animated {image.format} is a video, not an image")
        picture = _deep_picture(path, image, data) or _shallow_picture(image)
    tags = file_tags.of_pillow(image, data)
    return replace(picture, orientation=tags.orientation, tags=tags)


def _deep_picture(path: Path, image: Image.Image, data: bytes) -> Picture | None:
    """Pillow holds colour in 8 bits, so deeper files go to imagecodecs."""
    import imagecodecs

    if image.format == "AVIF" and (depth := file_tags.avif_depth(data)) > 8:
        pixels = imagecodecs.avif_decode(data)
        return Picture(pixels, 2**depth - 1) if pixels.dtype == np.uint16 else None
    if image.format == "JPEG2000":
        depth = data[data.index(b"\xff\x4f\xff\x51") + 42] + 1  # Of the first component, with a sign bit.
        if depth > 16:
            raise InputError(f"{path}: signed or very deep JPEG 2000 cannot be read; convert it to TIFF")
        if depth > 8:
            return Picture(imagecodecs.jpeg2k_decode(data), 2**depth - 1)
    return None


def _shallow_picture(image: Image.Image) -> Picture:
    if image.mode == "1":
        return Picture(np.asarray(image.convert("L")) >> 7, 1)
    if image.mode == "P":
        indices = np.asarray(image)
        # Pillow has many ways to state a palette and its transparency, and converts from all of them.
        every = image.crop((0, 0, 256, 1))
        every.putdata(range(256))
        colours = np.asarray(every.convert("RGBA" if image.has_transparency_data else "RGB"))[0]
        count = max(len(image.getpalette() or ()) // 3, int(indices.max()) + 1)
        return Picture(indices, palette=colours[:count])
    if image.has_transparency_data:
        image = image.convert("LA" if image.mode in ("L", "LA") else "RGBA")
    elif image.mode not in ("L", "F", "CMYK"):
        image = image.convert("RGB")
    return Picture(np.asarray(image))
