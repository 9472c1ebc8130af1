"""Open any input as a ``Source``. Each format's library is imported only when that format turns up."""

import os
from pathlib import Path
from typing import Any, get_args

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.array.read import ArraySource, NpyFile, open_zarr
from rec_dist.media.base import Metadata, Source, first_line, full_region
from rec_dist.media.detect import CAMERA_RAW_SUFFIXES, Format, detect_format, is_media
from rec_dist.records import Kind

__all__ = ["Metadata", "Source", "is_media", "open_source"]

_PICTURE_CHANNELS = {"uint8": ((), (1,), (3,), (4,)), "uint16": ((3,), (4,))}
"""Grey uint16 is more often a measurement, which uses little of its range, than a picture."""


def open_source(
    item: str | os.PathLike[str] | np.ndarray,
    kind: Kind | None = None,
    frames: slice | None = None,
    sample_rate: int | None = None,
) -> Source:
    """Open a file, a Zarr array, a folder of frames or an array in memory.

    A file's content gives its kind. An array is of kind ``array``, except that one in memory which is laid
    out like a picture is taken for an image. ``frames`` selects from a video, and ``sample_rate``
    is for audio that comes as an array.
    """
    if kind is not None and kind not in get_args(Kind):
        raise InputError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}")
    if not isinstance(item, str | os.PathLike):
        array = item if isinstance(getattr(item, "dtype", None), np.dtype) else np.asarray(item)
        if (
            kind is None
            and len(array.shape) > 1
            and array.shape[2:] in _PICTURE_CHANNELS.get(array.dtype.name, ())
        ):
            kind = "image"
        return _array_source(array, "the array", kind or "array", Metadata(), frames, sample_rate)

    path = Path(item)
    file_format = _format_of(path)
    if file_format in ("npy", "zarr"):
        stored, metadata = open_zarr(path) if file_format == "zarr" else (NpyFile(path), Metadata())
        return _array_source(stored, str(path), kind or "array", metadata, frames, sample_rate)
    source, found = _open_file(path, file_format, kind, frames)
    if found == "image" and kind == "array":
        with source:
            pixels = source.read(full_region(source.signal.shape))
        return open_source(pixels[..., 0] if pixels.shape[2] == 1 else pixels, "array", frames)
    if kind not in (None, found) or (frames is not None and found != "video"):
        source.close()
        raise InputError(f"{path}: is of kind {found}, not {'video' if kind in (None, found) else kind}")
    return source


def _format_of(path: Path) -> Format | None:
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: is a pipe or a device; save it to a file first")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path}: is empty")
        file_format = detect_format(path)
    except OSError as error:
        raise InputError(f"{path}: {first_line(error)}") from error
    if path.suffix.lower() in CAMERA_RAW_SUFFIXES:
        raise InputError(f"{path}: is a camera raw file; develop it to TIFF or PNG first")
    if file_format == "folder" and any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise InputError(f"{path}: is a Zarr group; name one of the arrays inside it")
    return file_format


def _open_file(
    path: Path, file_format: Format | None, kind: Kind | None, frames: slice | None
) -> tuple[Source, Kind]:
    """The source and its kind, which is known without the scan that ``signal`` may need."""
    if file_format == "protein":
        from rec_dist.media.protein.files import open_protein

        return open_protein(path), "protein"
    if file_format == "tiff":
        from rec_dist.media.image.tiff import open_tiff

        return open_tiff(path, kind)
    if file_format in ("png", "netpbm", "heif", "picture"):
        from rec_dist.media.image.read import AnimatedError, open_image

        try:
            return open_image(path, file_format), "image"
        except AnimatedError:
            if kind not in (None, "video"):
                raise
    elif file_format != "folder":
        from rec_dist.media.audio.read import has_video, open_audio

        if file_format == "sound" or not has_video(path, file_format is not None) or kind == "audio":
            return open_audio(path), "audio"

    from rec_dist.media.video.read import open_video

    return open_video(path, frames), "video"


def _array_source(
    array: Any, name: str, kind: Kind, metadata: Metadata, frames: slice | None, sample_rate: int | None
) -> Source:
    if frames is not None:
        if kind != "video":
            raise InputError(f"{name}: frames can be selected only from a video")
        array = array[(frames,)]
    if kind == "audio" and sample_rate is not None:
        if not 0 < sample_rate < 2**31 or sample_rate != int(sample_rate):
            raise InputError(f"{name}: the sample rate must be a positive whole number, not {sample_rate}")
        metadata = Metadata({"rate": int(sample_rate)}, metadata.blobs)
    return ArraySource(array, name, kind, metadata)
