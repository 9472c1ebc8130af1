"""Open any input as a ``Source``. Each format's library is imported only when that format turns up."""

import os
from pathlib import Path

import numpy as np

from rec_dist.errors import InputError
from rec_dist.kinds import KINDS, Kind
from rec_dist.media import carried
from rec_dist.media.array.read import open_array
from rec_dist.media.base import Metadata, Opened, Source, Wanted, first_line, full_region
from rec_dist.media.detect import CAMERA_RAW_SUFFIXES, detect_format, is_media, zarr_node
from rec_dist.media.formats import BY_NAME, load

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
    if kind is not None and kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    if not isinstance(item, str | os.PathLike):
        array = item if isinstance(getattr(item, "dtype", None), np.dtype) else np.asarray(item)
        if (
            kind is None
            and not np.ma.is_masked(array)
            and len(array.shape) > 1
            and array.shape[2:] in _PICTURE_CHANNELS.get(array.dtype.name, ())
        ):
            kind = "image"
        return open_array(array, "the array", Metadata(), Wanted(kind, frames, sample_rate))[0]

    path = Path(item)
    file_format = _format_of(path)
    reader = BY_NAME[file_format].reader if file_format else "readers:unknown"
    opened: Opened = load(reader)(path, Wanted(kind, frames, sample_rate))
    source, found = opened
    if found == "image" and kind == "array":
        with source:
            pixels = source.read(full_region(source.signal.shape))
        plain = open_source(pixels[..., 0] if pixels.shape[2] == 1 else pixels, "array", frames)
        plain.fills, plain.notes = source.fills, list(source.notes)
        if carried.left_out(source.metadata):
            plain.notes.append("as an array, the picture's tags and colour description are left out")
        return plain
    if kind not in (None, found) or (frames is not None and found != "video"):
        source.close()
        raise InputError(f"{path}: is of kind {found}, not {'video' if kind in (None, found) else kind}")
    return source


def _format_of(path: Path) -> str | None:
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
    if file_format == "folder" and zarr_node(path):
        raise InputError(
            f"{path}: is a Zarr group; name one of the arrays inside it, or encode it into a store"
        )
    if (row := BY_NAME.get(file_format or "")) and row.advice:
        raise InputError(f"{path}: is {row.name}, which rec-dist does not read; {row.advice}")
    if row and not row.reader:
        raise InputError(f"{path}: is a dataset of arrays, which only encode takes, and only as kind array")
    return file_format
