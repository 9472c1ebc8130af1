"""What every reader and writer shares: sources, metadata, regions and atomic files."""

import itertools
import math
import os
import secrets
import shutil
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from rec_dist.errors import CorruptError, InputError, RecDistError
from rec_dist.kinds import Kind
from rec_dist.records import Region, Signal
from rec_dist.yuv import Yuv

Reader = Callable[[Region], np.ndarray]


@dataclass(frozen=True)
class ClipReader:
    """A ``Reader`` of a signal with ``yuv``, which can also give a region as ``Source.read_planes`` does."""

    rgb: Reader
    planes: Reader

    def __call__(self, region: Region) -> np.ndarray:
        return self.rgb(region)


_SCAN_SAMPLES = 1 << 22
MAX_UNPACKED_BYTES = 256 << 20


@dataclass(frozen=True)
class Metadata:
    """What an item needs beside its samples: small JSON values, and blobs that are already compressed."""

    fields: Mapping[str, Any] = field(default_factory=dict)
    blobs: Mapping[str, bytes] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.fields or self.blobs)


class Source:
    """An open input. ``signal`` may have to scan the whole file; ``read`` never needs it."""

    metadata: Metadata = Metadata()
    notes: Sequence[str] = ()
    """Lines for the user: what was left out or converted."""
    signal: Signal
    fills: Sequence[float] = ()
    """The values that the file declares to mean "no data"."""
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    """Whatever lies outside is missing too."""
    exact: bool = False
    """Whether it must come back as it is, whatever the target."""
    labels: bool = False
    """Whether it must, unless the user has given a target."""
    chunks: Sequence[int] = ()
    """The shape of the blocks that are cheapest to read, if there is one."""
    yuv: Yuv | None = None
    """Of a clip that has planes for ``read_planes`` to give."""

    @property
    def outline(self) -> Signal:
        """``signal``, but for a peak that only the values can tell."""
        return self.signal

    def read(self, region: Region) -> np.ndarray:
        """The samples in ``region``, which has a slice for each axis of ``signal.shape``."""
        raise NotImplementedError

    def read_planes(self, region: Region) -> np.ndarray:
        """Each frame of ``region`` as a flat ``Raster`` of Y, U and V, as the file has them."""
        raise NotImplementedError

    def close(self) -> None:
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass(frozen=True)
class Wanted:
    """What the user has said about an input. A reader may ignore what does not concern it."""

    kind: Kind | None = None
    frames: slice | None = None
    sample_rate: int | None = None


Opened = tuple[Source, Kind]
"""A source and its kind, which is known without the scan that ``signal`` may need."""


def full_region(shape: Sequence[int], region: Region | None = None) -> Region:
    """``region``, or everything, with a start and a stop on every axis."""
    parts = (*(region or ()), *[slice(None)] * len(shape))
    return tuple(slice(*part.indices(size)[:2]) for part, size in zip(parts, shape, strict=False))


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(max(part.stop - part.start, 0) for part in region)


def spans(part: slice, size: int) -> list[slice]:
    """``part``, cut at the multiples of ``size``."""
    starts = range(part.start - part.start % size, part.stop, size)
    return [slice(max(start, part.start), min(start + size, part.stop)) for start in starts]


def blocks(region: Region, block_shape: Sequence[int]) -> Iterator[Region]:
    """``region``, cut on a grid along every axis."""
    return itertools.product(*map(spans, region, block_shape))


def scan_blocks(shape: Sequence[int], chunks: Sequence[int] = ()) -> Iterator[Region]:
    """Blocks of moderate size that cover ``shape``, in whole chunks where there are any."""
    block = [*chunks, *[1] * (len(shape) - len(chunks))]
    for axis in reversed(range(len(block))):
        block[axis] = min(block[axis] * max(_SCAN_SAMPLES // math.prod(block), 1), shape[axis])
    return blocks(full_region(shape), block)


def slabs(region: Region, tile_shape: Sequence[int]) -> Iterator[Region]:
    """``region``, cut on the tile grid along its first axis."""
    return ((span, *region[1:]) for span in spans(region[0], tile_shape[0]))


def pack_blob(data: bytes) -> bytes:
    return zlib.compress(data, 9, wbits=-15)


def unpack_blob(blob: bytes) -> bytes:
    """The inverse of ``pack_blob``, which refuses to grow without bound."""
    inflater = zlib.decompressobj(wbits=-15)
    try:
        data = inflater.decompress(blob, MAX_UNPACKED_BYTES)
    except zlib.error as error:
        raise CorruptError(f"the stored metadata is damaged ({error})") from error
    if not inflater.eof:
        raise CorruptError("the stored metadata is cut short or too large")
    return data


def first_line(error: BaseException) -> str:
    """A library's complaint, fit for a one-line message."""
    text = getattr(error, "strerror", None) or str(error)
    return (text.strip().splitlines() or [type(error).__name__])[0][:200]


@contextmanager
def reading(name: object, what: str) -> Iterator[None]:
    """Turn whatever a format library raises on a bad file into an error that names the file."""
    try:
        yield
    except RecDistError:
        raise
    except Exception as error:  # The libraries share no base class, and raise built-in errors too.
        raise InputError(f"{name}: cannot be read as {what}: {first_line(error)}") from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name beside ``path``, with its suffix, for a file or folder that takes its place on success."""
    temporary = path.with_name(f".{secrets.token_hex(6)}.part{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        if temporary.is_dir() and path.is_dir():
            # A rename cannot replace a folder with content, so the old one steps aside first.
            old = temporary.with_name(f"{temporary.name}.old")
            os.replace(path, old)
            os.replace(temporary, path)
            shutil.rmtree(old)
        else:
            os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {first_line(error)}") from error
    finally:
        if os.path.isdir(temporary):
            shutil.rmtree(temporary, ignore_errors=True)
        elif os.path.lexists(temporary):
            temporary.unlink()
