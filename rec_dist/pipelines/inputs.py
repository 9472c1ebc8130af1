"""Turns whatever a user passes as input into a lazy stream of named items."""

import fnmatch
import glob
import os
import re
import sqlite3
import sys
from collections import Counter
from collections.abc import Collection, ItemsView, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rec_dist import limits
from rec_dist.errors import InputError, RecDistError
from rec_dist.jobs.origins import ArrayOrigin, FileOrigin, Origin, RowOrigin
from rec_dist.jobs.variables import DatasetOrigin
from rec_dist.media.dataset.in_memory import is_xarray
from rec_dist.media.dataset.model import DESCRIPTION
from rec_dist.media.detect import HEAD_BYTES, detect_format, format_of, has_media_suffix, is_media, zarr_node
from rec_dist.media.formats import BY_NAME, by_file_name
from rec_dist.media.image.ome import members
from rec_dist.pipelines.dataset_inputs import XarrayInput, dataset_items
from rec_dist.pipelines.ray_inputs import dataset_rows
from rec_dist.storage.locations import Location
from rec_dist.storage.store import is_store

_WILDCARD = re.compile(r"[*?[]")
_MOST_SKIPPED = 1000
_ZARR_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup")

_DATASETS = (DatasetOrigin, XarrayInput)

_Origin = Origin | XarrayInput | RecDistError
_Found = tuple[str, Origin | RecDistError]


@dataclass(frozen=True)
class Entry:
    name: str
    origin: Origin | RecDistError
    """An error stands for an input that is known to be unusable."""


class Inputs:
    """Paths, folders, globs, URLs, arrays, ``(name, input)`` pairs, a mapping, an iterator or a Ray Dataset.

    ``frames`` takes a folder as one video. ``avoid`` is the output, which may lie inside an input folder.
    ``datasets`` takes one "apart" into its variables, or "whole" as one item.
    Without it a Zarr group is a folder like any other.
    """

    def __init__(
        self,
        inputs: Any,
        frames: bool = False,
        avoid: Location | None = None,
        datasets: Literal["apart", "whole"] | None = None,
    ) -> None:
        self.is_dataset = "ray.data" in sys.modules and isinstance(inputs, sys.modules["ray.data"].Dataset)
        if _is_path(inputs) or is_xarray(inputs) or _is_array(inputs):
            inputs = [inputs]
        elif isinstance(inputs, Mapping):
            inputs = inputs.items()
        elif not self.is_dataset and not isinstance(inputs, Iterable):
            raise InputError(f"cannot compress a {type(inputs).__name__}: pass paths, arrays or an iterator")
        self._inputs: Any = sorted(inputs, key=str) if isinstance(inputs, set | frozenset) else inputs
        self._listed = isinstance(self._inputs, Collection) and not self.is_dataset
        self._frames, self._avoid, self._datasets = frames, avoid, datasets
        self.passed_over = 0
        """Hidden files and sidecars met in folders so far."""
        self.skipped: list[str] = []
        """The first of those, each with its format if that is known."""

    def again(self) -> "Inputs | None":
        """Another pass over the same inputs, unless that would use them up."""
        inputs = dict(self._inputs) if isinstance(self._inputs, ItemsView) else self._inputs
        return Inputs(inputs, self._frames, self._avoid, self._datasets) if self._listed else None

    def count(self) -> int | None:
        """How many items there are, if a walk through the folders can tell without using up the input."""
        if not (again := self.again()):
            return None
        return sum(
            sum(1 for _ in dataset_items(origin, self._datasets == "whole"))
            if isinstance(origin, _DATASETS)
            else 1
            for _, origin in _once_for_each_set(again._candidates())
        )

    def __iter__(self) -> Iterator[Entry]:
        # On disk, so that the driver's memory does not grow with the names that it has seen.
        with closing(sqlite3.connect("", check_same_thread=False)) as seen:
            seen.execute("CREATE TABLE names (name BLOB PRIMARY KEY, owner BLOB) WITHOUT ROWID")
            for names, origin in _once_for_each_set(self._candidates()):
                owner = os.fsencode(str(origin)) if isinstance(origin, FileOrigin) else None
                for name in names:
                    key = (_below(name, DESCRIPTION) if isinstance(origin, _DATASETS) else name).encode(
                        errors="surrogatepass"
                    )
                    taken = seen.execute("SELECT owner FROM names WHERE name = ?", [key]).fetchone()
                    if taken is None:
                        seen.execute("INSERT INTO names VALUES (?, ?)", [key, owner])
                        yield from self._entries(name, origin, seen)
                    if taken is None or (owner and taken[0] == owner):  # A file named twice is one item.
                        break
                else:
                    yield Entry(names[0], InputError(f"{names[0]}: two inputs have this name"))

    def _entries(self, name: str, origin: _Origin, seen: sqlite3.Connection) -> Iterator[Entry]:
        """A dataset's items are named as the files of a folder would be."""
        if not isinstance(origin, _DATASETS):
            yield Entry(name, _name_problem(name) or origin)
            return
        for below, part in dataset_items(origin, self._datasets == "whole"):
            own = _below(name, below) or os.path.basename(str(origin))
            key = [own.encode(errors="surrogatepass")]
            if (
                below not in ("", DESCRIPTION)
                and not seen.execute("INSERT OR IGNORE INTO names VALUES (?, NULL)", key).rowcount
            ):
                part = InputError(f"{own}: two inputs have this name")
            yield Entry(own, _name_problem(own) or part)

    def _candidates(self) -> Iterator[tuple[list[str], _Origin]]:
        """Each item with the names that it could take, best first."""
        inputs: Any = dataset_rows(self._inputs) if self.is_dataset else self._inputs
        listed = isinstance(inputs, list | tuple)
        paths = {Location.parse(path) for path in inputs if _is_path(path)} if listed else set()
        clashes, alone = Counter(path.name for path in paths), listed and len(inputs) == 1
        for number, value in enumerate(inputs):
            name = None
            if isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], str):
                name, value = value
            if isinstance(value, RowOrigin):
                yield _names(value.name, 1) if value.name.startswith("/") else [value.name], value
            elif _is_path(value):
                location = Location.parse(value)
                depth = 1 + (clashes[location.name] > 1)
                for below, origin in self._expand(location):
                    if name is not None:
                        yield [f"{name}/{below}" if below else name], origin
                    elif alone and not below and isinstance(origin, DatasetOrigin):
                        yield [""], origin
                    elif below and (alone or _is_pattern(location)):
                        yield [below, *_names(str(origin), below.count("/") + 2)], origin
                    else:
                        yield (
                            [
                                f"{top}/{below}" if below else top
                                for top in _names(location.named_path, depth)
                            ],
                            origin,
                        )
            elif is_xarray(value):
                name = ("" if alone else str(number)) if name is None else name
                refusal = InputError(f"{name or 'the dataset'}: a dataset is of kind array")
                yield [name], XarrayInput(name or "the dataset", value) if self._datasets else refusal
            else:
                name = str(number) if name is None else name
                yield [name], self._array(name, value)

    def _array(self, name: str, value: Any) -> Origin | RecDistError:
        if not self._listed and type(value) in (np.ndarray, np.ma.MaskedArray):
            value = value.copy()  # An iterator may fill the same buffer again while this one still waits.
        try:
            return ArrayOrigin(
                name, value if isinstance(getattr(value, "dtype", None), np.dtype) else np.asarray(value)
            )
        except (TypeError, ValueError):
            return InputError(f"{name}: a {type(value).__name__} is neither a path nor an array")

    def _expand(self, location: Location) -> Iterator[_Found]:
        """The items at ``location``, each with its path below it, or "" for the location itself."""
        if location.bucket:
            found = self._objects(location)
        elif _is_pattern(location):
            found = self._matches(location.path)
        elif os.path.isdir(location.path) and not self._is_one_item(Path(location.path)):
            found = self._walk(location.path, "", ())
        elif os.path.exists(location.path):
            found = iter([("", self._origin(location, look=True))])
        else:
            found = iter([("", InputError(f"{location}: No such file or directory"))])
        yield next(found, ("", InputError(f"{location}: has no files to compress")))
        yield from found

    def _origin(self, location: Location, look: bool = False) -> FileOrigin:
        """Unless told to ``look``, it goes by a known suffix: the driver has no time to open every file."""
        row = by_file_name(location.name)
        found = row and row.name
        if self._datasets and (look or not row or row.advice):
            with suppress(OSError, RecDistError):  # The worker will say what is wrong.
                found = _look_into(location)
        elif found == "zarr":
            found = None
        is_dataset = self._datasets and found and BY_NAME[found].dataset
        return DatasetOrigin(location, format=found or "") if is_dataset else FileOrigin(location)

    def _skip(self, location: Location) -> None:
        self.passed_over += 1
        if len(self.skipped) < _MOST_SKIPPED:
            row = by_file_name(location.name)
            if not row and not location.bucket and location.exists():
                with suppress(OSError):
                    row = BY_NAME.get(detect_format(Path(location.path)) or "")
            self.skipped.append(
                f"{location} ({row.name}, which is not read)" if row and row.advice else str(location)
            )

    def _is_one_item(self, folder: Path) -> bool:
        """A Zarr array is, and so is a folder of pictures that is to be a video."""
        # So is a store: the reader refuses it, where a walk would find nothing and not say why.
        if is_media(folder.resolve()) or _holds_store(str(folder)):
            return True
        if self._datasets and zarr_node(folder):
            return True
        if not self._frames or not os.access(folder, os.R_OK | os.X_OK):
            return False
        first = next((path for path in sorted(folder.iterdir()) if is_media(path)), None)
        readable = first is not None and os.access(first, os.R_OK)
        return first is not None and not (readable and detect_format(first) in ("stream", "npy", "zarr"))

    def _walk(self, folder: str, below: str, ancestors: tuple[str, ...]) -> Iterator[_Found]:
        if (real := os.path.realpath(folder)) in ancestors:  # A link that leads back up.
            return
        try:
            names = sorted(os.listdir(folder))
        except OSError as error:
            yield below.rstrip("/"), InputError(f"{folder}: {error.strerror}")
            return
        for name in names:
            path = os.path.join(folder, name)
            is_folder = os.path.isdir(path)
            if Location(path) == self._avoid:
                continue
            if name.startswith(".") or (is_folder and _holds_store(path)):
                self._skip(Location(path))
            elif is_folder and not self._is_one_item(Path(path)):
                yield from self._walk(path, f"{below}{name}/", (*ancestors, real))
            elif is_folder or has_media_suffix(name) or is_media(path):  # The name saves opening most.
                yield below + name, self._origin(Location(path), is_folder)
            else:
                self._skip(Location(path))

    def _matches(self, pattern: str) -> Iterator[_Found]:
        root = os.path.dirname(_WILDCARD.split(pattern)[0])
        for path in sorted(glob.iglob(pattern, recursive=True)):
            path, below = os.path.normpath(path), os.path.relpath(path, root)
            if self._avoid and Path(path).is_relative_to(self._avoid.path):
                continue
            if os.path.isdir(path) and not self._is_one_item(Path(path)):
                if "**" not in pattern:  # Which reaches what is inside by itself.
                    yield from self._walk(path, f"{below}/", ())
            elif os.path.isdir(path) or is_media(path):
                yield below, self._origin(Location(path), look=True)
            else:
                self._skip(Location(path))

    def _objects(self, location: Location) -> Iterator[_Found]:
        root, pattern = location, "*"
        if _is_pattern(location):
            folder = _WILDCARD.split(location.path)[0].rpartition("/")[0]
            root, pattern = Location(folder, location.bucket), location.path[len(folder) :].lstrip("/")
        elif location.exists() or location.name.endswith(".zarr") or self._frames or zarr_node(location):
            yield "", self._origin(location, look=True)
            return
        keys = root.files()
        nodes = {key.rpartition("/")[0] for key in keys if key.rpartition("/")[2] in _ZARR_DOCUMENTS} - {""}
        for key in dict.fromkeys(_outermost(key, nodes) for key in keys):
            if not any(fnmatch.fnmatchcase(key, own) for own in (pattern, pattern.replace("**/", ""))):
                continue
            if self._avoid and f"{root / key}/".startswith(f"{self._avoid}/"):
                continue
            wanted = not is_store(root / key) if key in nodes else has_media_suffix(key)
            if wanted and not any(part.startswith(".") for part in key.split("/")):
                yield key, self._origin(root / key, key in nodes)
            else:
                self._skip(root / key)


def _once_for_each_set(
    candidates: Iterator[tuple[list[str], _Origin]],
) -> Iterator[tuple[list[str], _Origin]]:
    """Any file of a multi-file OME-TIFF opens as all of them, so the first stands for the others."""
    others: set[str] = set()
    for names, origin in candidates:
        if type(origin) is FileOrigin and not origin.location.bucket and origin.location.exists():
            if origin.location.path in others:
                continue
            others.update(map(str, members(Path(origin.location.path))))
        yield names, origin


def _outermost(key: str, nodes: set[str]) -> str:
    """The Zarr array or group that a key is part of, or else the key."""
    parts = key.split("/") if nodes else []
    return next((top for count in range(1, len(parts)) if (top := "/".join(parts[:count])) in nodes), key)


def _below(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder and name else folder or name


def _look_into(location: Location) -> str | None:
    """The format of a file, or "zarr" for a group that is no store of ours."""
    if location.exists():
        return format_of(location.read_start(HEAD_BYTES) or b"", location.name)
    is_group = zarr_node(location if location.bucket else Path(location.path)) == "group"
    return "zarr" if is_group and not is_store(location) else None


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_array(value: object) -> bool:
    return hasattr(value, "__array_interface__") or (hasattr(value, "shape") and hasattr(value, "dtype"))


def _holds_store(folder: str) -> bool:
    return os.access(os.path.join(folder, "zarr.json"), os.R_OK) and is_store(Location(folder))


def _is_pattern(location: Location) -> bool:
    """A name with a bracket or a star in it is a pattern only if no file has that very name."""
    if not _WILDCARD.search(location.path):
        return False
    return not (location.exists() if location.bucket else os.path.lexists(location.path))


def _names(path: str, depth: int) -> list[str]:
    """The last ``depth`` parts of a path, and then ever more of them."""
    parts = [part for part in path.split("/") if part] or ["root"]
    return ["/".join(parts[-count:]) for count in range(min(depth, len(parts)), len(parts) + 1)]


def _name_problem(name: str) -> InputError | None:
    try:
        size = len(os.fsencode(name))
    except UnicodeError:
        size = 0
    if not 0 < size <= limits.MAX_NAME_BYTES or "\0" in name:
        return InputError(
            f"{name[:80]!r}: a name must be text of 1 to {limits.MAX_NAME_BYTES} bytes, without NUL"
        )
    return None
