"""Lets a writer that needs a path on a disk write a file, or a folder of them, to any location."""

import filecmp
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from rec_dist.errors import InputError, RecDistError, StoreError
from rec_dist.storage.failures import impatiently, writing
from rec_dist.storage.lease import Witness
from rec_dist.storage.locations import Location

Result = TypeVar("Result")

MAX_OBJECT_BYTES = 5 << 30
"""TensorStore sends an object in one request, and S3 takes no larger one."""
_FOLDER_SUFFIXES = ("", ".zarr")
_ZARR_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")


def is_taken(target: Location) -> bool:
    """Whether writing here would replace anything. An empty folder is nothing."""
    if target.bucket:
        return target.exists() or (
            Path(target.name).suffix.lower() in _FOLDER_SUFFIXES and bool(target.files())
        )
    return bool(os.listdir(target.path)) if os.path.isdir(target.path) else os.path.lexists(target.path)


def refuse_existing(target: Location, overwrite: bool) -> None:
    if not overwrite and is_taken(target):
        raise InputError(f"{target}: already exists; use --overwrite to replace it")


def as_reported(target: Location) -> Path | str:
    """A path, or for a bucket the URL, whose two slashes a ``Path`` would make one."""
    return str(target) if target.bucket else Path(target.path)


def deliver(target: Location, write: Callable[[Path], Result]) -> Result:
    """Have ``write`` make ``target``: in place, or for a bucket on this machine's disk first."""
    if not target.bucket:
        return write(Path(target.path))
    with _staged(target) as path:
        result = write(path)
        _upload(path, target)
    return result


def deliver_again(target: Location, write: Callable[[Path], Result]) -> Result:
    """For a call that is repeated, whose lost worker may have written ``target``: the same bytes may stay."""
    if not is_taken(target):
        return deliver(target, write)
    with _staged(target) as path:
        result = write(path)
        files = {name: target / name if name else target for name in _files(path)}
        found = [""] if target.exists() else target.files()
        if not all(name in files and _is_same(path / name, files[name]) for name in found):
            refuse_existing(target, overwrite=False)
        if len(found) < len(files):  # It was lost half-way through a folder.
            _upload(path, target)
    return result


@contextmanager
def witnessed(folder: Location) -> Iterator[Witness]:
    """Shows that ``folder`` can be written before any work, and lets each node check that it is the same."""
    token = secrets.token_hex(16)
    file = folder / f".rec-dist-{token}"
    if folder.bucket:
        file.write(token.encode())
    else:
        with writing(folder):
            os.makedirs(folder.path, exist_ok=True)
            Path(file.path).write_text(token)
    try:
        yield Witness(file, token)
    finally:
        with suppress(StoreError, OSError), impatiently():  # Credentials may allow writing but not deleting.
            file.write(None) if folder.bucket else os.unlink(file.path)


@contextmanager
def _staged(target: Location) -> Iterator[Path]:
    """A path with the target's suffix, in a temporary folder. Errors name the target in its place."""
    with writing(tempfile.gettempdir()):
        scratch = tempfile.TemporaryDirectory(prefix="rec-dist-")
    with scratch as folder:
        path = Path(folder, "output" + "".join(Path(target.name).suffixes[-2:])[-64:])
        try:
            yield path
        except RecDistError as error:
            if str(path) not in str(error):
                raise
            raise type(error)(str(error).replace(str(path), str(target))) from error


def _files(path: Path) -> list[str]:
    """The relative paths of a folder's files, or "" for a file."""
    if not path.is_dir():
        return [""]
    return [file.relative_to(path).as_posix() for file in sorted(path.rglob("*")) if file.is_file()]


def _is_same(path: Path, stored: Location) -> bool:
    if stored.bucket:
        return stored.read() == path.read_bytes()
    return filecmp.cmp(path, stored.path, shallow=False)


def _upload(path: Path, target: Location) -> None:
    """A missing Zarr chunk reads as the fill value, so an array's document goes first and comes last."""

    def order(name: str) -> tuple[bool, int]:
        return name.rpartition("/")[2] in _ZARR_DOCUMENTS, -name.count("/")

    names = sorted(_files(path), key=order)
    if target.bucket and any((path / name).stat().st_size > MAX_OBJECT_BYTES for name in names):
        raise InputError(
            f"{target}: would be over the {MAX_OBJECT_BYTES >> 30} GiB that can be sent as one object; "
            "decode to .zarr, in parts, or to a disk"
        )
    if path.is_dir():
        for name in sorted(target.files(), key=order, reverse=True):
            (target / name).write(None)
    for name in names:
        (target / name if name else target).write((path / name).read_bytes())
