"""A file or a folder, on a disk or in an object store. Local reads do not load TensorStore."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

from rec_dist.errors import CorruptError, InputError, StoreError

_URL = re.compile(r"([a-z][a-z0-9+]*)://([^/]*)/?(.*)", re.DOTALL)
_DAMAGE = ("DATA_LOSS", "FAILED_PRECONDITION", "INVALID_ARGUMENT", "OUT_OF_RANGE")
_PIECE_BYTES = 64 << 20


@dataclass(frozen=True)
class Bucket:
    """It carries the driver's endpoint and region, so that every worker talks to the same server."""

    scheme: str
    name: str
    endpoint: str | None = None
    region: str | None = None


@dataclass(frozen=True)
class Location:
    """An absolute path, or a key in a bucket."""

    path: str
    bucket: Bucket | None = None

    @classmethod
    def parse(cls, where: str | os.PathLike[str]) -> "Location":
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
        return f"{self.bucket.scheme}://{self.bucket.name}/{self.path}" if self.bucket else self.path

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

    def folder(self) -> Any:
        """The TensorStore key-value store of what lies below."""
        return _key_values(self.bucket) + self._prefix

    def exists(self) -> bool:
        """Whether this is a file."""
        return self.version() is not None if self.bucket else os.path.isfile(self.path)

    def version(self) -> bytes | None:
        """A value that changes when the file does, or None if there is no file."""
        result = self._fetch(slice(0, 0))
        return result.stamp.generation if result.state == "value" else None

    def read(self, limit: int | None = None) -> bytes | None:
        """The file's content, or None if there is no file. A file over ``limit`` bytes counts as damaged."""
        if self.bucket:
            result = self._fetch(None)
            if result.state != "value":
                return None
            if limit is None or len(result.value) <= limit:
                return bytes(result.value)
        else:
            try:
                with open(self.path, "rb") as file:
                    if limit is None or os.fstat(file.fileno()).st_size <= limit:
                        return file.read()
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None
            except OSError as error:
                raise StoreError(f"{self}: cannot be read: {error.strerror}") from error
        raise CorruptError(f"{self}: is over the limit of {limit:,} bytes")

    def download(self, file: BinaryIO) -> None:
        """Copy an object into ``file``, a piece at a time."""
        start = 0
        while self._reaches(start + _PIECE_BYTES):
            file.write(self._fetch(slice(start, start + _PIECE_BYTES)).value)
            start += _PIECE_BYTES
        file.write(self._fetch(slice(start, None)).value)

    def write(self, data: bytes | None) -> None:
        """Replace the file in one step, or delete it if ``data`` is None."""
        with writing(self):
            _key_values(self.bucket).write(os.fsencode(self.path), data).result()

    def swap(self, old: bytes | None, new: bytes | None) -> bool:
        """Write ``new`` only if the file still holds ``old``, and say whether it did."""
        with writing(self):
            store, key = _key_values(self.bucket), os.fsencode(self.path)
            found = store.read(key).result()
            if (found.value if found.state == "value" else None) != old:
                return False
            return bool(store.write(key, new, if_equal=found.stamp.generation).result().generation)

    def clear(self) -> None:
        """Delete everything below. A link is removed, never followed."""
        with writing(self):
            if self.bucket:
                store = self.folder()
                store.delete_range(store.KeyRange()).result()
            elif os.path.islink(self.path):
                os.unlink(self.path)
            elif os.path.isdir(self.path):
                shutil.rmtree(self.path)

    def files(self, start: str = "") -> list[str]:
        """The relative paths of all files below that begin with ``start``, in order."""
        with reading(self):
            store = self.folder()
            keys = store.list(store.KeyRange(os.fsencode(start), os.fsencode(start) + b"\xff")).result()
        return sorted(map(os.fsdecode, keys))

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

    def _fetch(self, byte_range: slice | None) -> Any:
        with reading(self):
            return _key_values(self.bucket).read(os.fsencode(self.path), byte_range=byte_range).result()

    def _reaches(self, offset: int) -> bool:
        """Whether the object has a byte at ``offset``: TensorStore does not tell an object's size."""
        try:
            return bool(self._fetch(slice(offset, offset + 1)).value)
        except CorruptError:
            return False


@cache
def _key_values(bucket: Bucket | None) -> Any:
    import tensorstore

    if bucket is None:
        spec: dict[str, Any] = {"driver": "file"}
    elif bucket.scheme == "gs":
        spec = {"driver": "gcs", "bucket": bucket.name}
    else:
        spec = {
            "driver": "s3",
            "bucket": bucket.name,
            "aws_credentials": {"type": _aws_credentials()},
            # The default keeps trying a server that is not there for a quarter of an hour.
            "s3_request_retries": {"max_retries": 6, "initial_delay": "0.25s", "max_delay": "8s"},
            **({"endpoint": bucket.endpoint.rstrip("/")} if bucket.endpoint else {}),
            **({"aws_region": bucket.region} if bucket.region else {}),
        }
    return tensorstore.KvStore.open(spec).result()


def _aws_credentials() -> str:
    """Only what the user set up. The default chain asks metadata addresses, so it has to be asked for."""
    if chosen := os.environ.get("REC_DIST_AWS_CREDENTIALS"):
        return chosen
    if os.environ.get("AWS_ACCESS_KEY_ID"):
        return "environment"
    return "profile" if os.environ.get("AWS_PROFILE") else "anonymous"


def _cause(error: Exception) -> str:
    """The root of TensorStore's complaint, without the steps that led there and the attachments."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if number := re.search(r"OS error (\d+)", str(error)):
        return os.strerror(int(number[1]))
    message = " ".join(re.split(r" \[\w[\w ]*=", str(error))[0].split())
    return message.rpartition(": ")[2][:200]


@contextmanager
def writing(what: object) -> Iterator[None]:
    """Turn a failure of the disk or of TensorStore into a one-line error."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise StoreError(f"{what}: cannot be written: {_cause(error)}") from error


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Likewise, and tell damage, which stays, from a store that is out of reach for now."""
    try:
        yield
    except (OSError, ValueError) as error:
        if str(error).startswith(_DAMAGE) and not re.search("OS error|os_error_code", str(error)):
            raise CorruptError(f"{what}: is damaged ({_cause(error)})") from error
        raise StoreError(f"{what}: cannot be read: {_cause(error)}") from error
