"""Turns whatever a user passes as input into a lazy stream of named items."""

import fnmatch
import glob
import os
import re
import sqlite3
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist import limits
from rec_dist.errors import InputError, RecDistError
from rec_dist.jobs.origins import ArrayOrigin, FileOrigin, Origin, RowOrigin
from rec_dist.media.detect import detect_format, has_media_suffix, is_media
from rec_dist.storage.locations import Location
from rec_dist.storage.store import is_store

_WILDCARD = re.compile(r"[*?[]")
_ARRAY_COLUMNS = ("image", "data", "array", "item")

_Found = tuple[str, Origin | RecDistError]


@dataclass(frozen=True)
class Entry:
    name: str
    origin: Origin | RecDistError
    """An error stands for an input that is known to be unusable."""


class Inputs:
    """Paths, folders, globs, URLs, arrays, ``(name, input)`` pairs, a mapping, an iterator or a Ray Dataset.

    ``frames`` takes a folder as one video. ``avoid`` is the output, which may lie inside an input folder.
    """

    def __init__(self, inputs: Any, frames: bool = False, avoid: Location | None = None) -> None:
        self.is_dataset = "ray.data" in sys.modules and isinstance(inputs, sys.modules["ray.data"].Dataset)
        if isinstance(inputs, Mapping) and not _is_array(inputs):
            inputs = inputs.items()
        elif _is_path(inputs) or _is_array(inputs):
            inputs = [inputs]
        elif not self.is_dataset and not isinstance(inputs, Iterable):
            raise InputError(f"cannot compress a {type(inputs).__name__}: pass paths, arrays or an iterator")
        self._inputs: Any = sorted(inputs, key=str) if isinstance(inputs, set | frozenset) else inputs
        self._listed = isinstance(self._inputs, Collection) and not self.is_dataset
        self._frames, self._avoid = frames, avoid
        self.passed_over = 0
        """Hidden files and sidecars met in folders so far."""

    def count(self) -> int | None:
        """How many items there are, if a walk through the folders can tell without using up the input."""
        if not isinstance(self._inputs, list | tuple):
            return len(self._inputs) if self._listed else None
        return sum(1 for _ in Inputs(self._inputs, self._frames, self._avoid)._candidates())

    def __iter__(self) -> Iterator[Entry]:
        # On disk, so that the driver's memory does not grow with the names that it has seen.
        with closing(sqlite3.connect("", check_same_thread=False)) as seen:
            seen.execute("CREATE TABLE names (name BLOB PRIMARY KEY, owner BLOB) WITHOUT ROWID")
            for names, origin in self._candidates():
                owner = os.fsencode(str(origin)) if isinstance(origin, FileOrigin) else None
                for name in names:
                    key = name.encode(errors="surrogatepass")
                    taken = seen.execute("SELECT owner FROM names WHERE name = ?", [key]).fetchone()
                    if taken is None:
                        seen.execute("INSERT INTO names VALUES (?, ?)", [key, owner])
                        yield Entry(name, _name_problem(name) or origin)
                    if taken is None or (owner and taken[0] == owner):  # A file named twice is one item.
                        break
                else:
                    yield Entry(names[0], InputError(f"{names[0]}: two inputs have this name"))

    def _candidates(self) -> Iterator[tuple[list[str], Origin | RecDistError]]:
        """Each item with the names that it could take, best first."""
        inputs: Any = _dataset_rows(self._inputs) if self.is_dataset else self._inputs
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
            found = iter([("", FileOrigin(location))])
        else:
            found = iter([("", InputError(f"{location}: No such file or directory"))])
        yield next(found, ("", InputError(f"{location}: has no files to compress")))
        yield from found

    def _is_one_item(self, folder: Path) -> bool:
        """A Zarr array is, and so is a folder of pictures that is to be a video."""
        # So is a store: the reader refuses it, where a walk would find nothing and not say why.
        if is_media(folder.resolve()) or _holds_store(str(folder)):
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
                self.passed_over += 1
            elif is_folder and not self._is_one_item(Path(path)):
                yield from self._walk(path, f"{below}{name}/", (*ancestors, real))
            elif is_folder or has_media_suffix(name) or is_media(path):  # The name saves opening most.
                yield below + name, FileOrigin(Location(path))
            else:
                self.passed_over += 1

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
                yield below, FileOrigin(Location(path))
            else:
                self.passed_over += 1

    def _objects(self, location: Location) -> Iterator[_Found]:
        root, pattern = location, "*"
        if _is_pattern(location):
            folder = _WILDCARD.split(location.path)[0].rpartition("/")[0]
            root, pattern = Location(folder, location.bucket), location.path[len(folder) :].lstrip("/")
        elif location.exists() or location.name.endswith(".zarr") or self._frames:
            yield "", FileOrigin(location)
            return
        for key in root.files():
            if not fnmatch.fnmatchcase(key, pattern) and not fnmatch.fnmatchcase(
                key, pattern.replace("**/", "")
            ):
                continue
            if self._avoid and f"{root / key}".startswith(f"{self._avoid}/"):
                continue
            if has_media_suffix(key) and not any(part.startswith(".") for part in key.split("/")):
                yield key, FileOrigin(root / key)
            else:
                self.passed_over += 1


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


def _dataset_rows(dataset: Any) -> Iterator[Any]:
    """Paths, or references to rows. Only names and paths come to the driver, a block at a time."""
    import ray

    describe: Any = ray.remote(num_cpus=0)(_describe_block)
    dataset = dataset.copy(dataset)
    dataset.context.execution_options.preserve_order = True  # Rows without names are known by number.
    number = 0
    for bundle in dataset.iter_internal_ref_bundles():
        for block in bundle.block_refs:
            column, names, paths = ray.get(describe.remote(block))
            for row, (name, path) in enumerate(zip(names, paths, strict=True)):
                if column:
                    label = name or (path and "/" + path.lstrip("/")) or str(number)
                    yield RowOrigin(label, block, row, column)
                elif path:
                    yield path if name is None else (name, path)
                else:
                    raise InputError(
                        f"a Dataset needs a column named path or one of {', '.join(_ARRAY_COLUMNS)}"
                    )
                number += 1


def _describe_block(block: Any) -> tuple[str | None, list[str | None], list[str | None]]:
    from ray.data.block import BlockAccessor

    rows: Any = BlockAccessor.for_block(block)
    columns = rows.column_names() if rows.num_rows() else []

    def texts(column: str) -> list[str | None]:
        return (
            [str(value) for value in rows.to_numpy(column)] if column in columns else [None] * rows.num_rows()
        )

    column = next((name for name in _ARRAY_COLUMNS if name in columns), None)
    if column and isinstance(rows.to_numpy(column)[0], str):  # As from ``ray.data.from_items(paths)``.
        return None, texts("name"), texts(column)
    return column, texts("name"), texts("path")
