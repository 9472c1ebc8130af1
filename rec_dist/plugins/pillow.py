"""``.rec`` images in Pillow: ``Image.open``, ``draft`` and ``save``."""

import inspect
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile, ImagePalette, PngImagePlugin

import rec_dist
from rec_dist.errors import CorruptError, InputError
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.media import palette
from rec_dist.media.base import full_region
from rec_dist.media.image import exif
from rec_dist.media.image.tags import Tags
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.records import LEVELS
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.rec import MAGIC, RecFile

_FORMAT = "REC"
_XMP_TAG = 700
_AS_PNG = ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B")
_AS_TIFF = ("CMYK", "F")
_CONVERTED = {"PA": "RGBA", "RGBa": "RGBA", "La": "LA", "RGBX": "RGB", "YCbCr": "RGB"}
_SAMPLES = {"1": ("1;8", 1, "u1"), "I;16": ("I;16", 65535, "<u2"), "F": ("F;32F", None, "<f4")}
"""A mode's raw layout, the value that the peak becomes, and its type. All other modes have 8 bits."""


def register_pillow() -> None:
    """Let Pillow open and save ``.rec`` images. ``save`` takes the keywords of ``rec_dist.encode``."""
    Image.register_open(_FORMAT, RecImageFile, lambda prefix: prefix.startswith(MAGIC))
    Image.register_decoder(_FORMAT, _Decoder)
    Image.register_save(_FORMAT, _save)
    Image.register_extension(_FORMAT, ".rec")


@contextmanager
def _as_pillow_errors() -> Iterator[None]:
    """Programs that use Pillow expect an ``OSError`` of a file that cannot be read."""
    try:
        yield
    except (CorruptError, InputError) as error:
        raise OSError(str(error)) from error


class RecImageFile(ImageFile.ImageFile):
    format = _FORMAT
    format_description = "rec-dist"

    def _open(self) -> None:
        assert self.fp is not None
        with _as_pillow_errors():
            self._file = RecFile.from_bytes(self.fp.read(), str(self.filename or "the image"))
            header = self._file.header
            if header.signal.kind != "image":
                raise Image.UnidentifiedImageError(
                    f"{self._file.label}: holds {header.signal.kind}, not an image"
                )
            colours = palette.stored(header.metadata)
            self._mode = _mode(header, colours)
            self._describe(header, 0)
        if colours is not None and self.mode == "P":
            self.palette = ImagePalette.raw("RGB", colours[:256, :3].tobytes())
            if opacity := colours[:256, 3:].tobytes():
                self.info["transparency"] = opacity

    def _describe(self, header: ItemHeader, level: int) -> None:
        height, width = header.signal.shape[:2]
        self._level, self._size = level, (width, height)
        self.tile = [ImageFile._Tile(_FORMAT, (0, 0, width, height), 0, (self._file, level))]
        tags = Tags.stored(header.metadata, height, width)
        block, dpi = tags.exif.to_bytes(), tags.resolution and tags.resolution.dpi
        found = {
            "icc_profile": tags.profile,
            "exif": block and exif.PREFIX + block,
            "xmp": tags.xmp,
            "dpi": dpi,
        }
        self.info.update({name: value for name, value in found.items() if value})

    def draft(
        self, mode: str | None, size: tuple[int, int] | None
    ) -> tuple[str, tuple[int, int, float, float]] | None:
        """Decode only the coarsest preview that is at least of this size. It works once, before ``load``."""
        if not size or not self.tile or self._level:
            return None
        width, height = self.size
        halvings = min(width // max(size[0], 1), height // max(size[1], 1)).bit_length() - 1
        for level in range(min(halvings, LEVELS), 0, -1):
            with suppress(InputError):  # Its tiles may not allow this level.
                self._describe(ItemDecoder(self._file, preview=level).header, level)
                return self.mode, (0, 0, width / 2**level, height / 2**level)
        return None

    def verify(self) -> None:
        with _as_pillow_errors():
            for index in range(self._file.header.tile_count):
                self._file.read_code(index)
        super().verify()


def _mode(header: ItemHeader, colours: np.ndarray | None) -> str:
    """Pillow holds only grey in more than 8 bits."""
    signal = header.signal
    if colours is not None:
        return "P" if signal.dtype == "uint8" else "RGBA"[: colours.shape[1]]
    if signal.shape[2] > 1:
        return "CMYK" if "cmyk" in header.metadata.fields else ("LA", "RGB", "RGBA")[signal.shape[2] - 2]
    if signal.dtype == "uint8":
        return "1" if signal.peak == 1 else "L"
    return "I;16" if signal.dtype == "uint16" else "F"


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        file, level = self.args
        enable_compilation_cache()
        with _as_pillow_errors():
            decoder = ItemDecoder(file, preview=level)
            signal, metadata = decoder.header.signal, decoder.header.metadata
            samples, peak = decoder.read(full_region(signal.shape)), signal.peak
            if "palette" in metadata.blobs:
                samples, peak = samples if self.mode == "P" else palette.colours(samples, metadata), 255
        layout, top, dtype = _SAMPLES.get(self.mode, (self.mode, 255, "u1"))
        if top and (top != peak or samples.dtype.kind == "f"):
            samples = np.rint(np.nan_to_num(samples.astype(np.float32)).clip(0, peak) * (top / peak))
        self.set_as_raw(samples.astype(dtype, copy=False).tobytes(), layout)
        return -1, 0


def _save(image: Image.Image, file: IO[bytes], name: str | bytes) -> None:
    """By way of an uncompressed file, so that tags and palettes are treated as those of any other."""
    known = inspect.signature(rec_dist.encode).parameters
    options = {"workers": 0} | {key: value for key, value in image.encoderinfo.items() if key in known}
    with tempfile.TemporaryDirectory(prefix="rec-dist-") as folder:
        source, coded = Path(folder, "image"), Path(folder, "image.rec")
        _write_plainly(image, source)
        (result,) = rec_dist.compress(source, coded, **options).items
        if result.error:
            raise type(result.error)(str(result.error).replace(str(source), "the image")) from None
        for note in result.notes:
            if note.startswith("left out") and "as asked" not in note:
                warnings.warn(note, stacklevel=3)
        with coded.open("rb") as written:
            shutil.copyfileobj(written, file)


def _write_plainly(image: Image.Image, path: Path) -> None:
    """With the tags that ``save`` was given, or else the image's own."""
    given = {**image.info, **image.encoderinfo}
    tags = {key: given[key] for key in ("dpi", "transparency") if given.get(key) is not None}
    tags["icc_profile"] = given.get("icc_profile")
    block, packet = given.get("exif"), given.get("xmp") or b""
    block = image.getexif() if "exif" not in given else block
    block = block.tobytes() if isinstance(block, Image.Exif) and block else block or b""
    plain = _in_a_known_mode(image)
    if plain.mode in _AS_TIFF:
        (directory := Image.Exif()).load(exif.Exif.parse(block).to_bytes())
        directory.update({_XMP_TAG: packet} if packet else {})
        plain.save(path, "TIFF", exif=directory, compression="raw", **tags)
        return
    text = PngImagePlugin.PngInfo()
    if packet:
        text.add_itxt("XML:com.adobe.xmp", packet)
    plain.save(path, "PNG", compress_level=0, exif=block, pnginfo=text, **tags)


def _in_a_known_mode(image: Image.Image) -> Image.Image:
    """A copy, since ``save`` keeps its options on the image."""
    if image.mode in _AS_PNG + _AS_TIFF:
        return image.copy()
    if image.mode in _CONVERTED:
        return image.convert(_CONVERTED[image.mode])
    if image.mode.startswith("I") and 0 <= (samples := np.asarray(image)).min() <= samples.max() < 2**16:
        return Image.fromarray(samples.astype(np.uint16))
    raise OSError(
        f"cannot write mode {image.mode} as {_FORMAT}; convert it, or pass its array to rec_dist.encode"
    )
