"""NetCDF, classic and version 4. Values are read and written as stored: packed, and with their fills."""

import math
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError, extra_module
from rec_dist.media.base import replacing
from rec_dist.media.dataset.model import (
    Dataset,
    Description,
    Group,
    Pieces,
    Variable,
    as_text,
    flat_attributes,
    lost_parts,
)
from rec_dist.media.remote import Place, open_file
from rec_dist.records import Region

_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}
"""What a value that was never written reads as, if its variable has no ``_FillValue``."""
_TIME_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
}
_RESERVED = ("_NCProperties", "_IsNetcdf4", "_SuperblockVersion", "_Format", "_Codecs", "CLASS", "NAME")


def open_dataset(place: Place) -> Dataset:
    return _File(place)


class _File:
    """Through netCDF4, or in a bucket through h5netcdf, which is like it and takes a file object."""

    def __init__(self, place: Place) -> None:
        self._place = place
        if isinstance(place, Path):
            self._file = extra_module("netCDF4", "datasets", place).Dataset(place)
            self._file.set_auto_maskandscale(False)
            self._file.set_auto_chartostring(False)
        else:
            self._file = extra_module("h5netcdf.legacyapi", "datasets", place).Dataset(open_file(place), "r")

    def describe(self, notes: list[str]) -> Description:
        groups, variables = [], []
        for path, group in _walk("", self._file):
            sizes = {name: len(dimension) for name, dimension in group.dimensions.items()}
            unlimited = [name for name, dimension in group.dimensions.items() if dimension.isunlimited()]
            groups.append(Group(path, self._attributes(group), sizes, unlimited))
            variables += [
                self._variable(posixpath.join(path, name), own) for name, own in group.variables.items()
            ]
        model = getattr(self._file, "data_model", "NETCDF4")
        if model.startswith("NETCDF3") and isinstance(self._place, Path):
            # The library would give zeros for what is not there.
            claimed = sum(math.prod(variable.shape) * variable.dtype.itemsize for variable in variables)
            if self._place.stat().st_size < claimed:
                raise InputError(f"{self._place}: is cut short")
        return Description("netcdf", groups, variables, {"model": model})

    def _variable(self, path: str, own: Any) -> Variable:
        datatype, attributes = own.datatype, self._attributes(own)
        ragged = own.dtype is str or type(datatype).__name__ == "VLType"
        dtype, chunks = np.dtype(object if ragged else own.dtype), own.chunking()
        layout: dict[str, Any] = {"compressed": any((own.filters() or {}).values())}
        if isinstance(chunks, list | tuple):
            layout["chunks"] = list(map(int, chunks))
        if "_FillValue" not in attributes and dtype.str[1:] in _DEFAULT_FILLS:
            layout["fill_value"] = _DEFAULT_FILLS[dtype.str[1:]]
        if members := getattr(datatype, "enum_dict", None):
            layout["enum"] = {name: int(value) for name, value in members.items()}
        if own.dtype is not str and (members or dtype.kind in "OV"):
            layout["type"] = datatype.name
        return Variable(
            path, dtype, tuple(map(int, own.shape)), tuple(own.dimensions), attributes, layout, bool(members)
        )

    def _attributes(self, node: Any) -> dict[str, Any]:
        if not isinstance(self._place, Path):
            return {name: node.getncattr(name) for name in node.ncattrs()}
        # As Latin-1 no byte is lost, where the library would replace those that are not UTF-8.
        return {name: _from_latin(node.getncattr(name, encoding="latin-1")) for name in node.ncattrs()}

    def array(self, path: str) -> Any:
        return self._file[path]

    def close(self) -> None:
        self._file.close()


def _from_latin(value: Any) -> Any:
    if isinstance(value, list):
        return [as_text(_from_latin(part)) for part in value]
    if not isinstance(value, str):
        return value
    try:
        return value.encode("latin-1").decode()
    except UnicodeDecodeError:
        return value.encode("latin-1")


def _walk(path: str, group: Any) -> Iterator[tuple[str, Any]]:
    yield path, group
    for name, child in group.groups.items():
        yield from _walk(posixpath.join(path, name), child)


def write_dataset(path: Path, description: Description, pieces: Pieces) -> list[str]:
    netcdf, notes = extra_module("netCDF4", "datasets", path), lost_parts(description, "netcdf")
    native, names = description.format == "netcdf", description.named_dimensions()
    with (
        replacing(path) as temporary,
        netcdf.Dataset(temporary, "w", format=description.layout.get("model", "NETCDF4")) as file,
    ):
        groups, made = {}, []
        for group in description.groups:
            own = groups[group.path] = file.createGroup(group.path) if group.path else file
            for name, size in group.dimensions.items():
                own.createDimension(name, None if name in group.unlimited else size)
            _set_attributes(own, group.attributes, group.path, notes)
        for (
            variable
        ) in description.variables:  # All first: a classic file is rewritten when its header grows.
            own = groups[variable.group]
            dimensions = (
                variable.dimensions if native and variable.dimensions is not None else names[variable.path]
            )
            for name, size in zip(dimensions, variable.shape, strict=True):
                if not _is_defined(own, name, size):
                    own.createDimension(name, size)
            made.append(_create(path, own, variable, dimensions, notes))
        for variable, stored in zip(description.variables, made, strict=True):
            for region, values in pieces(variable):
                _put(stored, region, values)
    return notes


def _is_defined(group: Any, name: str, size: int) -> bool:
    if name in group.dimensions:
        return bool(group.dimensions[name].isunlimited() or len(group.dimensions[name]) == size)
    return group.parent is not None and _is_defined(group.parent, name, size)


def _create(path: Path, group: Any, variable: Variable, dimensions: tuple[str, ...], notes: list[str]) -> Any:
    attributes, layout, dtype = dict(variable.attributes), variable.layout, variable.dtype
    datatype, added = _datatype(path, group, variable)
    fill = attributes.pop("_FillValue", None)
    if dtype == np.float16:
        notes.append(f"{variable.path} is written as float32, since NetCDF has no float16")
    options: dict[str, Any] = {"endian": "big"} if datatype is dtype and dtype.str[0] == ">" else {}
    if group.data_model.startswith("NETCDF4") and variable.can_be_coded:
        sides = zip(layout.get("chunks") or (), variable.shape, strict=False)
        options |= {
            "chunksizes": [min(side) for side in sides] or None,
            "zlib": layout.get("compressed", False),
        }
    stored = group.createVariable(variable.name, datatype, dimensions, fill_value=fill, **options)
    stored.set_auto_maskandscale(False)
    stored.set_auto_chartostring(False)
    _set_attributes(stored, attributes | added, variable.path, notes)
    return stored


def _datatype(path: Path, group: Any, variable: Variable) -> tuple[Any, dict[str, str]]:
    """With the attributes by which xarray knows a type that NetCDF lacks."""
    dtype, values = variable.dtype, variable.values
    name = variable.layout.get("type") or f"{variable.name}_t"
    if known := (group.enumtypes | group.cmptypes | group.vltypes).get(name):
        return known, {}
    if members := variable.layout.get("enum"):
        return group.createEnumType(dtype, name, members), {}
    if dtype.names:
        return group.createCompoundType(dtype, name), {}
    if (
        dtype.kind == "O"
        and values is not None
        and values.size
        and isinstance(row := values.flat[0], np.ndarray)
    ):
        return group.createVLType(row.dtype, name), {}
    if dtype.kind in "OUT" or (dtype.kind == "S" and dtype.itemsize > 1):
        return str, {}
    if dtype.kind in "Mm":
        unit, count = np.datetime_data(dtype)
        if count == 1 and (units := {**_TIME_UNITS, "ns": "nanoseconds"}.get(unit)):
            if dtype.kind == "m":
                return np.int64, {"units": units, "dtype": str(dtype)}
            return np.int64, {"units": f"{units} since 1970-01-01", "calendar": "proleptic_gregorian"}
    if dtype.kind == "b":
        return np.int8, {"dtype": "bool"}
    if dtype.kind in "iufS" and dtype.itemsize <= 8:
        return np.float32 if dtype == np.float16 else dtype, {}
    raise InputError(f"{path}: NetCDF cannot hold {variable.path}, which is {dtype}; write .zarr or .h5")


def _put(stored: Any, region: Region, values: np.ndarray) -> None:
    if stored.dtype is str:
        values = np.array([as_text(part) for part in values.flat], object).reshape(values.shape)
    elif values.dtype.kind in "bMm":
        values = values.astype(stored.dtype)
    stored[region or ...] = values


def _set_attributes(node: Any, attributes: Any, owner: str, notes: list[str]) -> None:
    for name, value in flat_attributes(attributes, owner, notes).items():
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "bOUMm":
            value = value.astype(np.int8) if value.dtype.kind == "b" else [*map(as_text, np.ravel(value))]
        try:
            if name in _RESERVED:
                raise ValueError("NetCDF reserves its name")
            # As bytes, text stays of the type that every reader knows.
            node.setncattr(name, value.encode(errors="surrogateescape") if isinstance(value, str) else value)
        except (TypeError, ValueError, AttributeError) as error:
            notes.append(f"the attribute {name} of {owner or 'the root'} is not written: {error}")
