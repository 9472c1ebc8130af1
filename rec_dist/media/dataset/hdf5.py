"""HDF5, with its dimension scales and links."""

import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError, extra_module
from rec_dist.media.base import replacing
from rec_dist.media.dataset import netcdf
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
from rec_dist.media.formats import by_file_name
from rec_dist.media.remote import Place, open_file

_SCALE_ATTRIBUTES = ("DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")


def open_dataset(place: Place) -> Dataset:
    """A NetCDF-4 file is HDF5 too, and is known by its suffix or by the mark of its library."""
    row = by_file_name(place.name)
    if row and row.name == "netcdf":
        return netcdf.open_dataset(place)
    file = _File(place)
    if not file.is_netcdf:
        return file
    file.close()
    return netcdf.open_dataset(place)


class _File:
    def __init__(self, place: Place) -> None:
        self._h5py = extra_module("h5py", "datasets", place)
        self._file = self._h5py.File(place if isinstance(place, Path) else open_file(place), "r")
        self.is_netcdf = "_NCProperties" in self._file.attrs

    def describe(self, notes: list[str]) -> Description:
        groups, variables, links = [], [], dict[str, list[str]]()
        for path, node in self._walk("", self._file["/"], {}, links):
            if isinstance(node, self._h5py.Group):
                groups.append(Group(path, self._attributes(node)))
            elif isinstance(node, self._h5py.Dataset) and node.shape is not None:
                variables.append(self._variable(path, node))
            else:
                notes.append(f"{path} is not kept: it is a named type, or a dataset without a shape")
        notes += [
            f"{path} is a link to {link[1]}, which is not followed"
            for path, link in links.items()
            if link[0] == "external"
        ]
        if self._file.userblock_size:
            notes.append("the user block before the HDF5 data is not kept")
        return Description("hdf5", groups, variables, {"links": links})

    def _walk(
        self, path: str, node: Any, seen: dict[Any, str], links: dict[str, list[str]]
    ) -> Iterator[tuple[str, Any]]:
        if node.id in seen:
            links[path] = ["hard", seen[node.id]]
            return
        seen[node.id] = path
        yield path, node
        for name in node if isinstance(node, self._h5py.Group) else ():
            link, below = node.get(name, getlink=True), posixpath.join(path, name)
            if isinstance(link, self._h5py.SoftLink):
                links[below] = ["soft", link.path]
            elif isinstance(link, self._h5py.ExternalLink):
                links[below] = ["external", link.filename, link.path]
            else:
                yield from self._walk(below, node[name], seen, links)

    def _variable(self, path: str, node: Any) -> Variable:
        attributes, axes = self._attributes(node), list(node.dims) if node.shape else []
        layout: dict[str, Any] = {"chunks": node.chunks, "compressed": node.compression is not None}
        layout["scales"] = [[scale.name for scale in axis.values()] for axis in axes]
        layout["labels"] = [axis.label for axis in axes]
        names = [
            label or "".join(map(posixpath.basename, scales[:1]))
            for label, scales in zip(layout["labels"], layout["scales"], strict=True)
        ]
        if node.is_scale:
            del attributes["CLASS"]
            layout["scale"], names = (
                as_text(attributes.pop("NAME", "")),
                [posixpath.basename(path)] if node.ndim == 1 else names,
            )
        if node.dtype.kind in "iuf":
            layout["fill_value"] = node.fillvalue
        if node.chunks:
            layout["maxshape"] = node.maxshape
        if members := self._h5py.check_enum_dtype(node.dtype):
            layout["enum"] = {name: int(value) for name, value in members.items()}
        for name in _SCALE_ATTRIBUTES:
            attributes.pop(name, None)
        exact = bool(members) or node.is_scale
        return Variable(
            path, node.dtype, node.shape, tuple(names) if any(names) else None, attributes, layout, exact
        )

    def _attributes(self, node: Any) -> dict[str, Any]:
        def present(value: Any) -> Any:
            if not isinstance(value, self._h5py.Empty):
                return value
            return "" if value.dtype.kind in "SO" else np.zeros(0, value.dtype)

        return {name: present(value) for name, value in node.attrs.items()}

    def array(self, path: str) -> Any:
        return self._file[path]

    def close(self) -> None:
        self._file.close()


def write_dataset(path: Path, description: Description, pieces: Pieces) -> list[str]:
    h5py, notes = extra_module("h5py", "datasets", path), lost_parts(description, "hdf5")
    with replacing(path) as temporary, h5py.File(temporary, "w", track_order=True) as file:
        for group in description.groups:
            node = file.create_group(group.path, track_order=True) if group.path else file
            _set_attributes(node, group.attributes, group.path, notes)
        for variable in description.variables:
            stored = _create(h5py, path, file, variable)
            _set_attributes(stored, variable.attributes, variable.path, notes)
            for region, values in pieces(variable):
                if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], np.ndarray):
                    for index in np.ndindex(values.shape):  # Rows of one length would be taken for a matrix.
                        stored[index] = values[index]
                else:
                    stored[region] = values.astype(object) if values.dtype.kind == "U" else values
        _attach_scales(file, description)
        for name, (kind, *target) in description.layout.get("links", {}).items():
            make = {"soft": h5py.SoftLink, "external": h5py.ExternalLink}.get(kind)
            file[name] = make(*target) if make else file["/" + target[0]]
    return notes


def _create(h5py: Any, path: Path, file: Any, variable: Variable) -> Any:
    dtype, layout, values = variable.dtype, variable.layout, variable.values
    if dtype.kind in "Mm":
        raise InputError(f"{path}: HDF5 cannot hold {variable.path}, which is {dtype}; write .nc or .zarr")
    if dtype.kind in "OU":
        first = values.flat[0] if values is not None and values.size else ""
        dtype = h5py.vlen_dtype(first.dtype) if isinstance(first, np.ndarray) else h5py.string_dtype()
    elif members := layout.get("enum"):
        dtype = h5py.enum_dtype(members, dtype)
    options: dict[str, Any] = {"fillvalue": layout.get("fill_value") if dtype.kind in "iuf" else None}
    if layout.get("chunks") and (layout.get("maxshape") or variable.can_be_coded):
        limits = layout.get("maxshape") or variable.shape
        chunks = tuple(min(side, limit or side) for side, limit in zip(layout["chunks"], limits, strict=True))
        options |= {
            "chunks": chunks,
            "maxshape": limits,
            "compression": "gzip" if layout.get("compressed") else None,
        }
    return file.create_dataset(variable.path, variable.shape, dtype, track_order=True, **options)


def _attach_scales(file: Any, description: Description) -> None:
    """Those of an HDF5 source, or else the variables that are named after their one dimension."""
    scales = {
        f"/{variable.path}": variable.layout.get("scale", variable.name)
        for variable in description.variables
        if "scale" in variable.layout or variable.dimensions == (variable.name,)
    }
    for path, name in scales.items():
        file[path].make_scale(name)
    for variable in description.variables:
        names = variable.dimensions or ()
        own = variable.layout.get("scales") or [[posixpath.join("/", variable.group, name)] for name in names]
        for axis, (label, paths) in enumerate(zip(variable.layout.get("labels", names), own, strict=True)):
            if label:
                file[variable.path].dims[axis].label = label
            for path in paths:
                if path in scales and f"/{variable.path}" not in scales:
                    file[variable.path].dims[axis].attach_scale(file[path])


def _set_attributes(node: Any, attributes: Any, owner: str, notes: list[str]) -> None:
    for name, value in flat_attributes(attributes, owner, notes).items():
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "OUMm":
            value = np.vectorize(as_text, [object])(value).tolist()
        try:
            node.attrs[name] = np.bytes_(value) if isinstance(value, bytes) else value
        except (TypeError, ValueError) as error:
            notes.append(f"the attribute {name} of {owner or 'the root'} is not written: {error}")
