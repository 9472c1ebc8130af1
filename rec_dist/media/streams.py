"""Standard input and output, for one item."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from rec_dist.errors import InputError
from rec_dist.media import sinks
from rec_dist.media.base import Metadata, Reader, full_region
from rec_dist.records import Region, Signal


@contextmanager
def standard_input() -> Iterator[Path]:
    """A temporary copy, because sources are read more than once, and by several workers."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("-: standard input is a terminal; pipe a file into it")
    with tempfile.TemporaryDirectory(prefix="rec-dist-") as folder:
        path = Path(folder, "stdin")
        with path.open("wb") as copy:
            shutil.copyfileobj(sys.stdin.buffer, copy)
        if not path.stat().st_size:
            raise InputError("-: standard input is empty")
        yield path


def write(
    file: BinaryIO,
    signal: Signal,
    metadata: Metadata,
    read: Reader,
    tile_shape: tuple[int, ...],
    region: Region | None = None,
) -> list[str]:
    """As ``sinks.write``, but to a pipe: a video as y4m while it is decoded, all else in its usual format."""
    if signal.kind == "video":
        from rec_dist.media.video.write import stream_video

        return stream_video(file, signal, metadata, read, tile_shape, full_region(signal.shape, region))
    suffix = sinks.default_suffix(signal, metadata)
    # The writers of most formats seek, so the file is made first. A Zarr array would be a folder.
    with tempfile.TemporaryDirectory(prefix="rec-dist-") as folder:
        path = Path(folder, "stdout").with_suffix(".npy" if suffix == ".zarr" else suffix)
        notes = sinks.write(path, signal, metadata, read, tile_shape, region)
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)
    file.flush()
    return notes
