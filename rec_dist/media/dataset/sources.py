"""From an open dataset to its description, and to a source for each variable that is coded."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.array.missing import declared_missing, numbers, packing
from rec_dist.media.array.read import ArraySource, attribute_blobs, check_chunks
from rec_dist.media.base import Metadata, Source, full_region, reading
from rec_dist.media.dataset.model import (
    BLOB,
    Dataset,
    Description,
    Group,
    Variable,
    as_text,
    plain_json,
    to_json,
)
from rec_dist.media.dataset.roles import exact_paths
from rec_dist.records import Region

_MAX_CARRIED_BYTES = 128 << 20

Node = TypeVar("Node", Group, Variable)


class Rest(NamedTuple):
    """What the only coded variable carries along, where there is no other item to hold it."""

    description: bytes
    notes: tuple[str, ...]


def describe(dataset: Dataset, label: str, notes: list[str], alone: bool = False) -> Description:
    """With the values of the variables that are no items. ``alone`` leaves one item, for a ``.rec``."""
    with reading(label, "a dataset"):
        found = dataset.describe(notes)
        found.check()
        exact = exact_paths(found, dataset.array)
        coded = [variable.path for variable in found.variables if variable.can_be_coded]
        if alone:
            coded = [path for path in coded if path not in exact] or coded
            if len(coded) != 1:
                raise InputError(
                    f"{label}: has {len(coded)} variables to code, but a .rec file holds one; "
                    f"write to a .zarr store"
                )
        variables = [
            replace(
                _storable(variable, notes),
                exact=variable.path in exact,
                values=None if variable.path in coded else _carried(dataset, variable, label),
            )
            for variable in found.variables
        ]
    return replace(found, groups=[_storable(group, notes) for group in found.groups], variables=variables)


def _storable(node: Node, notes: list[str]) -> Node:
    kept = {}
    for name, value in node.attributes.items():
        try:
            to_json(value)
        except TypeError as error:
            notes.append(f"the attribute {name} of {node.path or 'the root'} is not kept: it holds {error}")
        else:
            kept[name] = value
    return replace(node, attributes=kept)


def _carried(dataset: Dataset, variable: Variable, label: str) -> np.ndarray:
    if math.prod(variable.shape) * variable.dtype.itemsize > _MAX_CARRIED_BYTES:
        raise InputError(
            f"{label}: {variable.path} cannot be coded, and is over the {_MAX_CARRIED_BYTES >> 20} MiB "
            "that can be carried as it is; drop it from the dataset"
        )
    if 0 in variable.shape:
        return np.zeros(variable.shape, variable.dtype)
    stored = dataset.array(variable.path)[full_region(variable.shape)]
    values = np.array(stored, variable.dtype).reshape(variable.shape)
    try:
        to_json(values)
    except TypeError as error:
        raise InputError(f"{label}: {variable.path} cannot be kept, since it holds {error}") from None
    return values


class _Unsigned:
    """Classic NetCDF has signed integers only, and an attribute says when they are meant as unsigned."""

    def __init__(self, array: Any, dtype: np.dtype) -> None:
        self._array, self.shape, self.dtype = array, array.shape, dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self._array[region]).astype(self.dtype)


def variable_source(array: Any, variable: Variable, label: str, rest: Rest | None = None) -> Source:
    """It has the variable's attributes too, so that it can be decoded without the rest."""
    attributes: Mapping[str, Any] = variable.attributes
    fills, valid_range = declared_missing(attributes)
    fills += [fill for fill in numbers(variable.layout.get("fill_value")) if fill]  # 0 is only a default.
    fields: dict[str, Any] = {"packing": packed} if (packed := packing(attributes)) else {}
    if variable.dtype.kind == "i" and as_text(attributes.get("_Unsigned", "")).lower() == "true":
        modulus = 256**variable.dtype.itemsize
        array, fields["dtype"] = _Unsigned(array, np.dtype(f"u{variable.dtype.itemsize}")), variable.dtype.str
        fills, valid_range = [fill % modulus for fill in fills], Source.valid_range
    chunks = variable.layout.get("chunks") or ()
    if rest:
        blobs = {BLOB: rest.description}
    else:
        layout = {"chunks": chunks, "dimension_names": variable.dimensions}
        blobs = attribute_blobs("zarr", {name: value for name, value in layout.items() if value})
        blobs |= attribute_blobs("attributes", plain_json(attributes))
    if variable.layout.get("compressed"):
        check_chunks(label, chunks)
    source = ArraySource(
        array, label, "array", Metadata(fields, blobs), rest.notes if rest else (), fills=fills
    )
    source.exact, source.valid_range = source.exact or variable.exact, valid_range
    source.chunks = chunks or source.chunks
    return source
