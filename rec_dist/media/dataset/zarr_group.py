"""Zarr groups of version 2 and 3, such as xarray and OME-Zarr write."""

import base64
import json
import os
import posixpath
import struct
import warnings
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from rec_dist.errors import InputError
from rec_dist.media.array.missing import numbers
from rec_dist.media.array.read import open_zarr
from rec_dist.media.base import replacing
from rec_dist.media.dataset.model import (
    Dataset,
    Description,
    Group,
    Pieces,
    Variable,
    as_text,
    is_safe_path,
    lost_parts,
    plain_json,
)
from rec_dist.media.detect import zarr_node
from rec_dist.media.remote import Place, read_small

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_DIMENSIONS = "_ARRAY_DIMENSIONS"
_MAX_FILE_BYTES = 16 << 20
"""Of a file that lies in a group and is no part of Zarr, such as OME's XML."""


def open_dataset(place: Place) -> Dataset:
    return _Hierarchy(place)


def open_variable(place: Place) -> Any:
    """One array, from its own folder."""
    return open_zarr(place)[0]


class _Hierarchy:
    """Walked here and not by consolidated metadata, which may be stale."""

    def __init__(self, place: Place) -> None:
        self._root = place
        self._keys = None if isinstance(place, Path) else place.files()

    def describe(self, notes: list[str]) -> Description:
        groups, variables, files = [], [], {}
        for path, node in self._walk("", ()):
            if node == "group":
                groups.append(Group(path, self._attributes(path)))
            elif node == "array":
                variables.append(_variable(path, self.array(path)))
            elif self._size(path) <= _MAX_FILE_BYTES:
                files[path] = read_small(self._root / path)
            else:
                notes.append(
                    f"{path} is not kept: it is no part of Zarr, and is over {_MAX_FILE_BYTES >> 20} MiB"
                )
        newer = read_small(self._root / "zarr.json")
        consolidated = (
            json.loads(newer).get("consolidated_metadata") if newer else read_small(self._root / ".zmetadata")
        )
        return Description(
            "zarr",
            groups,
            variables,
            {"format": 3 if newer else 2, "consolidated": bool(consolidated), "files": files},
        )

    def _walk(self, path: str, ancestors: tuple[str, ...]) -> Iterator[tuple[str, str | None]]:
        """Nodes and other files, each after its parent."""
        place = self._root / path if path else self._root
        real = os.path.realpath(place) if isinstance(place, Path) else path
        children = self._children(path)
        node = zarr_node(place) if children else None
        if node or not children:
            yield path, node
        if node != "array" and real not in ancestors:
            for name in children:
                if name not in _DOCUMENTS and not name.startswith("."):
                    yield from self._walk(posixpath.join(path, name), (*ancestors, real))

    def _children(self, path: str) -> list[str]:
        if isinstance(self._root, Path):
            # A folder is never without children here, so that it is not taken for a file.
            return [".", *sorted(os.listdir(self._root / path))] if (self._root / path).is_dir() else []
        prefix, keys, names = f"{path}/" if path else "", self._keys or [], []
        place = bisect_left(keys, prefix)
        while place < len(keys) and keys[place].startswith(prefix):
            name, slash, _ = keys[place][len(prefix) :].partition("/")
            names.append(name)
            # Past all that is below it: "0" is the character after the slash.
            place = bisect_left(keys, f"{prefix}{name}0") if slash else place + 1
        return sorted(set(names))

    def _size(self, path: str) -> int:
        place = self._root / path
        return place.stat().st_size if isinstance(place, Path) else place.size()

    def _attributes(self, path: str) -> dict[str, Any]:
        if newer := read_small(self._root / posixpath.join(path, "zarr.json")):
            return dict(json.loads(newer).get("attributes") or {})
        return dict(json.loads(read_small(self._root / posixpath.join(path, ".zattrs")) or b"{}"))

    def array(self, path: str) -> Any:
        return open_variable(self._root / path)

    def close(self) -> None:
        """It holds nothing open."""


def _variable(path: str, array: Any) -> Variable:
    """``layout`` has the attributes as they were, for the way back to Zarr."""
    stated, metadata = array.attrs.asdict(), array.metadata
    attributes, dtype = dict(stated), np.dtype(object if array.dtype.kind == "T" else array.dtype)
    layout = {
        "attributes": stated,
        "chunks": array.chunks,
        "shards": array.shards,
        "fill_value": array.fill_value,
    }
    layout["compressed"] = bool(array.compressors)
    if metadata.zarr_format == 2:
        layout["separator"], names = metadata.dimension_separator, attributes.pop(_DIMENSIONS, None)
        if names is not None and array.fill_value is not None and dtype.kind in "iuf":  # As xarray reads it.
            attributes["_FillValue"] = array.fill_value
    else:
        layout["dimension_names"] = names = metadata.dimension_names
    if dtype.kind in "iuf" and (fill := numbers(attributes.get("_FillValue"))):
        attributes["_FillValue"] = np.array(fill[0]).astype(dtype)[()]
    dimensions = tuple(name or "" for name in names) if names and len(names) == array.ndim else None
    return Variable(path, dtype, tuple(array.shape), dimensions, attributes, layout)


def write_dataset(path: Path, description: Description, pieces: Pieces) -> list[str]:
    if path.is_dir() and any(path.iterdir()) and not zarr_node(path):
        raise InputError(f"{path}: is a folder that holds something other than Zarr; choose another name")
    native, names = description.format == "zarr", description.named_dimensions()
    version: Any = description.layout["format"] if native else 3
    with replacing(path) as temporary, warnings.catch_warnings():
        # That text and consolidated metadata are not yet in the specification of version 3.
        warnings.filterwarnings("ignore", ".*(Zarr V3 specification|Zarr format 3 specification)")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        store = zarr.storage.LocalStore(temporary)
        for group in description.groups:
            zarr.create_group(
                store, path=group.path, zarr_format=version, attributes=plain_json(group.attributes)
            )
        for variable in description.variables:
            options = _as_it_was(variable, version) if native else _for_xarray(variable, names[variable.path])
            text = _holds_text(path, variable)
            array = zarr.create_array(
                store,
                name=variable.path,
                shape=variable.shape,
                dtype=str if text else variable.dtype,
                zarr_format=version,
                **options,
            )
            for region, values in pieces(variable):
                array[region] = np.vectorize(as_text, [object])(values) if text else values
        if description.layout.get("consolidated", True):
            zarr.consolidate_metadata(store, zarr_format=version)
        for name, content in description.layout.get("files", {}).items():
            if not is_safe_path(name):
                raise ValueError(f"{name!r} is no possible name")
            (temporary / name).parent.mkdir(parents=True, exist_ok=True)
            (temporary / name).write_bytes(content)
    return lost_parts(description, "zarr")


def _holds_text(path: Path, variable: Variable) -> bool:
    if variable.dtype != object or variable.values is None:
        return False
    if not all(isinstance(part, str | bytes) for part in variable.values.flat):
        raise InputError(
            f"{path}: Zarr cannot hold {variable.path}, whose rows differ in length; write .nc or .h5"
        )
    return True


def _as_it_was(variable: Variable, version: int) -> dict[str, Any]:
    layout: Mapping[str, Any] = variable.layout
    options = {name: layout[name] for name in ("attributes", "chunks", "shards", "fill_value")}
    if version == 2:
        return {**options, "chunk_key_encoding": {"name": "v2", "separator": layout["separator"]}}
    return {**options, "dimension_names": layout["dimension_names"]}


def _for_xarray(variable: Variable, dimensions: tuple[str, ...]) -> dict[str, Any]:
    attributes, options = plain_json(variable.attributes), dict[str, Any]()
    if variable.dtype.kind in "iuf" and (fills := numbers(variable.attributes.get("_FillValue"))):
        options["fill_value"] = attributes["_FillValue"] = np.array(fills[0]).astype(variable.dtype).item()
        if variable.dtype.kind == "f":
            attributes["_FillValue"] = base64.b64encode(struct.pack("<d", options["fill_value"])).decode()
    elif variable.dtype.kind == "S" and isinstance(fill := variable.attributes.get("_FillValue"), bytes):
        attributes["_FillValue"] = base64.b64encode(fill).decode()
    if chunks := variable.layout.get("chunks"):
        options["chunks"] = tuple(max(min(sides), 1) for sides in zip(chunks, variable.shape, strict=True))
    return {**options, "attributes": attributes, "dimension_names": dimensions}
