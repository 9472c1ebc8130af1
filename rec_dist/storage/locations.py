"""A file or a folder, on a disk or in an object store. Local reads do not load TensorStore."""

import os
import re
import shutil
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, Literal, TypeVar
from urllib.parse import unquote

from rec_dist.errors import CorruptError, InputError, StoreError
from rec_dist.storage.failures import Bucket, aws_credentials, http_status, is_busy, patiently, writing

__all__ = ["Bucket", "Location", "writing"]

Result = TypeVar("Result")

_URL = re.compile(r"([a-z][a-z0-9+]*)://([^/]*)/?(.*)", re.DOTALL)
_PIECE_BYTES = 64 << 20
_RETRIES = {"max_retries": 2, "initial_delay": "0.1s", "max_delay": "1s"}
"""TensorStore's own are silent, and would try a server that is not there for a quarter of an hour. So they
only cover a hiccup, and ``patiently`` does the waiting."""

_tensorstore_process: int | None = None


@dataclass(frozen=True)
class Location:
    """An absolute path, or a key in a bucket."""

    path: str
    bucket: Bucket | None = None

    @classmethod
    def parse(cls, where: str | os.PathLike[str]) -> "Location":
        if not isinstance(where, str | os.PathLike):
            raise InputError(f"a path or a URL is needed, not {type(where).__name__}")
        text = os.fspath(where)
        if not text or "\0" in text:
            raise InputError(f"{text!r} is not a path")
        url = _URL.fullmatch(text)
        if not url:
            return cls(os.path.abspath(text))
        scheme, name, path = url.groups()
        if scheme == "file":
            return cls(os.path.abspath("/" + unquote(path)))
        if scheme not in ("s3", "gs") or not name:
            raise InputError(f"{text}: a URL must start with s3://BUCKET, gs://BUCKET or file://")
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        return cls(path.strip("/"), Bucket(scheme, name, endpoint, region))

    def __str__(self) -> str:
        return f"{self.bucket}/{self.path}".removesuffix("/") if self.bucket else self.path

    def __truediv__(self, child: str) -> "Location":
        return replace(self, path=self._prefix + child)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return replace(self, path=os.path.dirname(self.path))

    @property
    def _prefix(self) -> str:
        return self.path.rstrip("/") + "/" if self.path else ""

    @property
    def named_path(self) -> str:
        """The path to make names of. A bucket's root has only the bucket's name to give."""
        return self.path or (self.bucket.name if self.bucket else "")

    def holds(self, below: "Location") -> bool:
        """Whether a path below this folder stays inside it, whatever links there are on the way."""
        return bool(self.bucket) or Path(below.path).parent.resolve().is_relative_to(
            Path(self.path).resolve()
        )

    def folder(self) -> Any:
        """The TensorStore key-value store of what lies below. Use it inside ``reading`` or ``writing``."""
        return _key_values(self.bucket) + self._prefix

    def reading(self, action: Callable[[], Result], what: object = None) -> Result:
        """The result of ``action``, which is repeated while the server is busy. Errors name ``what``."""
        return patiently(action, what or self, "read", self.bucket)

    def writing(self, action: Callable[[], Result]) -> Result:
        return patiently(action, self, "written", self.bucket)

    def exists(self) -> bool:
        """Whether this is a file."""
        return self.version() is not None if self.bucket else os.path.isfile(self.path)

    def is_folder(self) -> bool:
        """In a bucket: whether this is its root, or has anything below it."""
        return not self.path or bool(self._keys()) if self.bucket else os.path.isdir(self.path)

    def version(self) -> bytes | None:
        """A value that changes when the file does, or None if there is no file."""
        result = self._fetch(slice(0, 0))
        return result and result.stamp.generation

    def read(self, limit: int | None = None) -> bytes | None:
        """The file's content, or None if there is no file. A file over ``limit`` bytes counts as damaged."""
        if self.bucket:
            result = self._fetch(None)
            if result is None:
                return None
            if limit is None or len(result.value) <= limit:
                return bytes(result.value)
        else:
            data = self._read_here(lambda file: _unless_over(file, limit))
            if data is not False:
                return data
        raise CorruptError(f"{self}: is over the limit of {limit:,} bytes")

    def read_start(self, size: int) -> bytes | None:
        """The first ``size`` bytes, or all of a shorter file; or None if there is no file."""
        if not self.bucket:
            return self._read_here(lambda file: file.read(size))
        try:
            result = self._fetch(slice(0, size))
        except CorruptError:  # TensorStore refuses a range that ends beyond the object.
            result = self._fetch(None)
        return result and bytes(result.value[:size])

    def read_range(self, start: int, stop: int) -> bytes:
        """These bytes of a file that must have them."""
        if (result := self._fetch(slice(start, stop))) is None:
            raise StoreError(f"{self}: was deleted while it was being read")
        return bytes(result.value)

    def size(self) -> int:
        """Of a file. TensorStore does not tell an object's, so that takes some 30 small requests."""
        if not self.bucket:
            return self.reading(lambda: os.path.getsize(self.path))
        bound = 1
        while self._reaches(bound):
            bound <<= 4
        return bisect_left(range(bound), True, bound >> 4, key=lambda offset: not self._reaches(offset))

    def download(self, file: BinaryIO) -> None:
        """Copy an object into ``file``, a piece at a time."""
        start, version, stop = 0, None, _PIECE_BYTES
        while True:
            more = self._reaches(stop)
            piece = self._fetch(slice(start, stop if more else None))
            if piece is None or version not in (None, piece.stamp.generation):
                raise StoreError(f"{self}: was replaced or deleted while it was being read")
            file.write(piece.value)
            if not more:
                return
            start, version, stop = stop, piece.stamp.generation, stop + _PIECE_BYTES

    def write(self, data: bytes | None) -> None:
        """Replace the file in one step, or delete it if ``data`` is None."""
        self.writing(lambda: _key_values(self.bucket).write(os.fsencode(self.path), data).result())

    def swap(self, old: bytes | None, new: bytes | None) -> bool:
        """Write ``new`` only if the file still holds ``old``, and say whether it holds ``new`` now."""

        def swap() -> bool:
            store, key = _key_values(self.bucket), os.fsencode(self.path)
            found = store.read(key).result()
            if (held := found.value if found.state == "value" else None) != old:
                return held == new  # A write that seemed to fail may have arrived.
            return bool(store.write(key, new, if_equal=found.stamp.generation).result().generation)

        return self.writing(swap)

    def clear(self) -> None:
        """Delete everything below. A link is removed, never followed."""

        def clear() -> None:
            if self.bucket:
                store = self.folder()
                store.delete_range(store.KeyRange()).result()
            elif os.path.islink(self.path):
                os.unlink(self.path)
            elif os.path.isdir(self.path):
                shutil.rmtree(self.path)

        self.writing(clear)

    def files(self, start: str = "") -> list[str]:
        """The relative paths of all files below that begin with ``start``, in order."""
        # S3's console and some file systems on top of it mark a folder with an empty object.
        return sorted(os.fsdecode(key) for key in self._keys(start) if key and not key.endswith(b"/"))

    def children(self, start: str = "") -> list[str]:
        """The names of the files and folders directly below that begin with ``start``, in order."""
        if self.bucket:
            return sorted({key.partition("/")[0] for key in self.files(start)})
        try:
            return sorted(name for name in os.listdir(self.path) if name.startswith(start))
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise StoreError(f"{self}: cannot be listed: {error.strerror}") from error

    def disk_bytes(self) -> int | None:
        """The sum of the sizes of the files below; None in a bucket."""
        if self.bucket:
            return None
        return sum(path.stat().st_size for path in Path(self.path).rglob("*") if path.is_file())

    def _read_here(self, read: Callable[[BinaryIO], Result]) -> Result | None:
        try:
            with open(self.path, "rb") as file:
                return read(file)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise StoreError(f"{self}: cannot be read: {error.strerror}") from error

    def _keys(self, start: str = "") -> list[bytes]:
        def keys() -> list[bytes]:
            store, first = self.folder(), os.fsencode(start)
            return list(store.list(store.KeyRange(first, first and first + b"\xff")).result())

        return self.reading(keys)

    def _fetch(self, byte_range: slice | None) -> Any:
        """TensorStore's result, or None if there is no file."""

        def fetch(part: slice | None = byte_range) -> Any:
            try:
                return _key_values(self.bucket).read(os.fsencode(self.path), byte_range=part).result()
            except (ValueError, NotImplementedError) as error:
                if part == slice(0, 0) and http_status(error) and not is_busy(error):
                    fetch(slice(0, 1))  # The answer to a HEAD request does not say why. That to a GET does.
                raise

        result = self.reading(fetch) if self.path else None  # A bucket's root is no object.
        return result if result and result.state == "value" else None

    def _reaches(self, offset: int) -> bool:
        """Whether the object has a byte at ``offset``: TensorStore does not tell an object's size."""
        with suppress(CorruptError):
            return self._fetch(slice(offset, offset + 1)) is not None
        return False


def _unless_over(file: BinaryIO, limit: int | None) -> bytes | Literal[False]:
    return (limit is None or os.fstat(file.fileno()).st_size <= limit) and file.read()


def load_tensorstore() -> Any:
    """The module, unless this is a fork of a process that has used it: it would abort without a traceback."""
    global _tensorstore_process
    if _tensorstore_process not in (None, os.getpid()):
        raise StoreError(
            "a process that was forked after a store was read cannot read one; "
            'use Store.by_index, or start processes with "spawn" or "forkserver"'
        )
    import tensorstore

    _tensorstore_process = os.getpid()
    return tensorstore


def _key_values(bucket: Bucket | None) -> Any:
    return _open(load_tensorstore(), bucket, aws_credentials())


@cache
def _open(tensorstore: Any, bucket: Bucket | None, credentials: str) -> Any:
    if bucket is None:
        spec: dict[str, Any] = {"driver": "file"}
    elif bucket.scheme == "gs":
        spec = {"driver": "gcs", "bucket": bucket.name, "gcs_request_retries": _RETRIES}
    else:
        spec = {
            "driver": "s3",
            "bucket": bucket.name,
            "aws_credentials": {"type": credentials},
            "s3_request_retries": _RETRIES,
            **({"endpoint": bucket.endpoint.rstrip("/")} if bucket.endpoint else {}),
            **({"aws_region": bucket.region} if bucket.region else {}),
        }
    return tensorstore.KvStore.open(spec).result()
