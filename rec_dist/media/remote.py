"""Reads the parts of an object in a bucket that are needed, and no more."""

import io
import itertools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from rec_dist.media.base import full_region, region_shape
from rec_dist.records import Region

REQUESTS_AT_ONCE = 16
_BLOCK_BYTES = 32 << 10
_WASTE, _FREE_BYTES = 4, 64 << 10
"""One request may fetch this many times what is wanted of it, or so many bytes: fewer would be no quicker."""


class Remote(Protocol):
    """An object, or the folder of those whose keys continue its own. ``storage.Location`` is one."""

    @property
    def name(self) -> str: ...

    def __truediv__(self, child: str) -> "Remote": ...

    def exists(self) -> bool: ...

    def read(self, limit: int | None = None) -> bytes | None: ...

    def read_start(self, size: int) -> bytes | None: ...

    def read_range(self, start: int, stop: int) -> bytes: ...

    def size(self) -> int: ...

    def files(self, start: str = "") -> list[str]: ...


Place = Path | Remote


class _RemoteFile(io.RawIOBase):
    def __init__(self, remote: Remote) -> None:
        self._remote, self._size, self._position = remote, remote.size(), 0
        self._block = lru_cache(64)(self._fetch_block)  # Headers and indices are read in small pieces.

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self._position, min(self._position + len(view), self._size)
        if stop - start > _BLOCK_BYTES:
            data = self._remote.read_range(start, stop)
        else:
            numbers = range(start // _BLOCK_BYTES, -(-stop // _BLOCK_BYTES)) if stop > start else ()
            data = b"".join(map(self._block, numbers))[start % _BLOCK_BYTES :][: stop - start]
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch_block(self, number: int) -> bytes:
        return self._remote.read_range(number * _BLOCK_BYTES, min((number + 1) * _BLOCK_BYTES, self._size))


def open_file(place: Place) -> IO[bytes]:
    return place.open("rb") if isinstance(place, Path) else _RemoteFile(place)  # type: ignore[return-value]


def read_small(place: Place) -> bytes | None:
    """All of a file, or None if there is none."""
    if isinstance(place, Path):
        return place.read_bytes() if place.is_file() else None
    return place.read()


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether the order is Fortran's, and dtype. The file is left at the first value."""
    formats = np.lib.format
    read = (
        formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    )
    shape, fortran, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, and reading them could run any code")
    return shape, fortran, dtype


class RangedArray:
    """An uncompressed ``.npy`` file that starts at ``file``'s position, read by ranges of bytes."""

    def __init__(self, place: Place, file: IO[bytes]) -> None:
        self.shape, self._fortran, self.dtype = read_npy_header(file)
        self._place, self._offset = place, file.tell()
        # So that a scan follows the order of the bytes.
        self.chunks = (min(self.shape[0], 1 << 12),) if self._fortran and self.shape else ()

    def __getitem__(self, region: Region) -> np.ndarray:
        if isinstance(self._place, Path):
            order: Any = "F" if self._fortran else "C"
            return np.memmap(self._place, self.dtype, "r", self._offset, self.shape or (1,), order).reshape(
                self.shape, order=order
            )[region]
        remote, region = self._place, full_region(self.shape, region)

        def fetch(start: int, count: int) -> np.ndarray:
            first = self._offset + start * self.dtype.itemsize
            return np.frombuffer(remote.read_range(first, first + count * self.dtype.itemsize), self.dtype)

        if self._fortran:
            return _gather(fetch, self.shape[::-1], region[::-1], self.dtype).T
        return _gather(fetch, self.shape, region, self.dtype)


def _gather(
    fetch: Callable[[int, int], np.ndarray], shape: tuple[int, ...], region: Region, dtype: np.dtype
) -> np.ndarray:
    """``region`` of an array in C order, with a request for each index of as few leading axes as will do."""
    result = np.empty(sides := region_shape(region), dtype)
    if not result.size or not shape:
        return fetch(0, 1).reshape(()) if not shape else result
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    axis = next(
        axis
        for axis in range(len(shape))
        if sides[axis] * strides[axis] <= max(_WASTE * math.prod(sides[axis:]), _FREE_BYTES // dtype.itemsize)
    )

    def copy(index: tuple[int, ...]) -> None:
        corner = zip((*index, 0), region, strides, strict=False)
        start = sum((at + part.start) * stride for at, part, stride in corner)
        slab = fetch(start, sides[axis] * strides[axis]).reshape(sides[axis], *shape[axis + 1 :])
        result[index] = slab[(slice(None), *region[axis + 1 :])]

    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(copy, itertools.product(*map(range, sides[:axis]))))
    return result
