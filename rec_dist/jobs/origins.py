"""Where an item's samples come from. A worker is handed an origin, and reads the samples itself."""

import hashlib
import io
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from rec_dist.codec.contract import Samples
from rec_dist.errors import CorruptError, InputError, StoreError
from rec_dist.jobs.footage import read_tile
from rec_dist.jobs.recipe import Recipe
from rec_dist.jobs.settling import Settled
from rec_dist.media.array.read import open_array, open_zarr
from rec_dist.media.base import Metadata, Source, Wanted, full_region, reading
from rec_dist.media.detect import HEAD_BYTES, format_of, zarr_node
from rec_dist.media.image.ome import members
from rec_dist.media.remote import REQUESTS_AT_ONCE, Place, RangedArray
from rec_dist.media.sources import open_source
from rec_dist.records import Region, Signal
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location
from rec_dist.storage.store_items import Fingerprint
from rec_dist.yuv import Yuv

_NPY_HEADER_BYTES = 1 << 14
_HASH_SAMPLES = 1 << 22
_SMALL_SAMPLES = 1 << 21


class Origin(Protocol):
    def visible(self) -> bool:
        """Whether this process can reach it."""

    def stamp(self) -> str:
        """A cheap value that changes with the content, or "" if there is none."""

    def content(self, stack: ExitStack) -> str:
        """A hash of the content."""

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        """The source. Whatever must be released afterwards is left on ``stack``."""


def _short_hash(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@dataclass
class FileOrigin:
    """A file or a folder (a Zarr array, or frames).

    Of a Zarr array or a ``.npy`` file in a bucket a worker fetches what it needs. Anything else there is
    copied to its disk first.
    """

    location: Location
    _copy: Path | None = None

    def __str__(self) -> str:
        return str(self.location)

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return FileOrigin, (self.location,)

    def visible(self) -> bool:
        return bool(self.location.bucket) or os.path.exists(self.location.path)

    def stamp(self) -> str:
        with self._reading():
            if self.location.bucket:
                names, files = zip(*self._objects(), strict=True)
                with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                    return _short_hash(list(zip(names, pool.map(Location.version, files), strict=True)))
            states = ((name, file.stat()) for name, file in _files(Path(self.location.path)))
            # A program can set a file's modification time back, but not the time of its last change.
            return _short_hash([(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in states])

    def content(self, stack: ExitStack) -> str:
        with self._reading():
            if self._ranged_format:  # A bucket's versions are hashes, or at least change with the content.
                return self.stamp()
            return hash_files(self._local(stack))

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        with self._reading():
            if self._ranged_format in ("zarr", "npy"):
                return self._open_ranged(Wanted(recipe.kind, recipe.frames, recipe.sample_rate))
            path = self._local(stack)
        try:
            return stack.enter_context(open_source(path, recipe.kind, recipe.frames, recipe.sample_rate))
        except InputError as error:
            raise InputError(str(error).replace(str(path), str(self))) from error.__cause__

    def place(self, stack: ExitStack) -> Place:
        """Where a dataset's reader finds it."""
        with self._reading():
            return self.location if self._ranged_format else self._local(stack)

    @cached_property
    def _ranged_format(self) -> str | None:
        """Of an input in a bucket that can be read in parts."""
        if not self.location.bucket:
            return None
        if (head := self.location.read_start(HEAD_BYTES)) is None:
            return "zarr" if zarr_node(self.location) else None
        return found if (found := format_of(head, self.location.name)) in ("npy", "npz", "hdf5") else None

    def _open_ranged(self, wanted: Wanted) -> Source:
        if self._ranged_format == "zarr":
            array, metadata = open_zarr(self.location)
        else:
            with reading(self, "a NumPy array"):
                start = io.BytesIO(self.location.read_start(_NPY_HEADER_BYTES) or b"")
                array, metadata = RangedArray(self.location, start), Metadata()
        return open_array(array, str(self), metadata, wanted)[0]

    def is_remote_folder(self) -> bool:
        with self._reading():
            return bool(self.location.bucket) and not self.location.exists()

    def _objects(self) -> list[tuple[str, Location]]:
        if self.location.exists():
            return [("", self.location)]
        if not (names := self.location.files()):
            raise InputError(f"{self}: No such object")
        # A key is anybody's text, and must not lead out of the folder that it is copied to.
        return [(name, self.location / name) for name in names if not {"", ".."} & set(name.split("/"))]

    def _local(self, stack: ExitStack) -> Path:
        if not self.location.bucket:
            return Path(self.location.path)
        if self._copy is None or not self._copy.exists():
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="rec-dist-"))
            self._copy = Path(folder, f"input{''.join(Path(self.location.name).suffixes[-2:])}")
            for name, file in self._objects():
                (self._copy / name).parent.mkdir(parents=True, exist_ok=True)
                with (self._copy / name).open("wb") as copy:
                    file.download(copy)
        return self._copy

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """An input that is out of reach is one item's failure, where a store that is would end the job."""
        try:
            yield
        except OSError as error:
            raise InputError(f"{self}: {error.strerror}") from error
        except (StoreError, CorruptError) as error:
            raise InputError(str(error)) from error


def hash_files(path: Path) -> str:
    hasher = hashlib.sha256()
    for name, part in _files(path):
        with part.open("rb") as file:
            hasher.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
    return hasher.hexdigest()[:32]


def _files(path: Path) -> list[tuple[str, Path]]:
    if path.is_dir():
        return [(str(file.relative_to(path)), file) for file in sorted(path.rglob("*")) if file.is_file()]
    if path.exists() and not path.is_file():  # Hashing it would wait for ever, or eat the data.
        raise InputError(f"{path}: is a pipe or a device; save it to a file first")
    return [("", path), *((other.name, other) for other in members(path) if other != path)]


@dataclass
class ArrayOrigin:
    """Anything with a shape, a dtype and slicing. It stays where it is, and is handed out in excerpts."""

    name: str
    array: Any

    def __str__(self) -> str:
        return self.name

    def visible(self) -> bool:
        return True

    def stamp(self) -> str:
        return ""

    def content(self, stack: ExitStack) -> str:
        shape, dtype = tuple(self.array.shape), np.dtype(self.array.dtype)
        hasher = hashlib.sha256(repr((shape, dtype.str)).encode())
        if shape and 0 not in shape:
            rows = max(1, _HASH_SAMPLES // math.prod(shape[1:]))
            with reading(self, "an array"):
                for start in range(0, shape[0], rows):
                    part = self.array[start : start + rows]
                    hasher.update(np.asarray(part).tobytes())
                    if np.ma.is_masked(part):
                        hasher.update(part.mask.tobytes())
        return hasher.hexdigest()[:32]

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        try:  # Not closed afterwards: the array is the caller's.
            return open_source(self.array, recipe.kind, recipe.frames, recipe.sample_rate)
        except InputError as error:
            raise InputError(str(error).replace("the array", self.name, 1)) from error.__cause__


@dataclass
class RowOrigin:
    """A row of a Ray Dataset, which goes from the object store straight to the worker."""

    name: str
    block: Any
    row: int
    column: str

    def __str__(self) -> str:
        return self.name

    def visible(self) -> bool:
        return True

    def stamp(self) -> str:
        return _short_hash((self.block.hex(), self.row))  # What a reference names never changes.

    def content(self, stack: ExitStack) -> str:
        return self._array().content(stack)

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        return self._array().open(recipe, stack)

    def _array(self) -> ArrayOrigin:
        import ray
        from ray.data.block import BlockAccessor

        row = BlockAccessor.for_block(ray.get(self.block)).slice(self.row, self.row + 1, copy=False)
        column: Any = BlockAccessor.for_block(row).to_numpy(self.column)
        return ArrayOrigin(self.name, np.asarray(column[0]))


@dataclass
class Excerpt(Source):
    """What the driver sends of a source that only it can read: a description, some samples, or both."""

    label: str
    fingerprint: Fingerprint
    signal: Signal
    metadata: Metadata
    notes: Sequence[str]
    samples: Samples = None
    yuv: Yuv | None = None

    def __str__(self) -> str:
        return self.label

    def visible(self) -> bool:
        return True

    def stamp(self) -> str:
        return self.fingerprint.stamp

    def content(self, stack: ExitStack) -> str:
        return self.fingerprint.content

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        return self

    def read(self, region: Region) -> Samples:
        assert self.samples is not None
        # What comes out of Ray's object store is read-only.
        return np.array(self.samples) if isinstance(self.samples, np.ndarray) else self.samples


class OpenOrigin:
    """An origin in use. It is hashed and opened only when that is needed, and then once."""

    def __init__(self, origin: Origin, recipe: Recipe, for_tiles: bool = False) -> None:
        """``for_tiles`` trusts an origin whose stamp takes a request a chunk. The item's end checks it."""
        self.origin, self._recipe, self._stack = origin, recipe, ExitStack()
        self._trusted = for_tiles and isinstance(origin, FileOrigin) and origin.is_remote_folder()
        self._stamp = "" if self._trusted else origin.stamp()

    @cached_property
    def fingerprint(self) -> Fingerprint:
        content = self.origin.content(self._stack)
        if self.origin.stamp() != self._stamp:  # The hash might not be of the samples that were read.
            raise InputError(f"{self.origin}: changed while it was being coded")
        return Fingerprint(self._stamp, content)

    @cached_property
    def source(self) -> Source:
        source = self.origin.open(self._recipe, self._stack)
        return source if isinstance(source, Excerpt) else Settled(source, self._recipe)

    def matches(self, fingerprint: Fingerprint) -> bool:
        same_stamp = bool(self._stamp) and self._stamp == fingerprint.stamp
        return self._trusted or same_stamp or self.fingerprint.content == fingerprint.content

    def description(self) -> Excerpt:
        """For a worker to begin the item with. A small item's samples go along."""
        source = self.source
        signal, small = source.signal, math.prod(source.signal.shape) <= _SMALL_SAMPLES
        samples = source.read(full_region(signal.shape)) if small and not source.yuv else None
        return Excerpt(
            str(self.origin),
            self.fingerprint,
            signal,
            source.metadata,
            tuple(source.notes),
            samples,
            source.yuv,
        )

    def read_tile(self, header: ItemHeader, index: int) -> Samples:
        prior = self._recipe.prior_for(header.signal.kind, self.origin, header.prior_digest)
        return read_tile(self.source, header, index, prior)

    def excerpt(self, header: ItemHeader, index: int) -> Excerpt:
        samples = self.read_tile(header, index)
        return Excerpt(str(self.origin), self.fingerprint, self.source.signal, Metadata(), (), samples)

    def close(self) -> None:
        self._stack.close()
