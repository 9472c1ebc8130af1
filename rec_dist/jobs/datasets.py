"""Finds the datasets in a container. Items that came from none are described as one too."""

import posixpath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.media.array.missing import numbers
from rec_dist.media.array.write import layout, stored_attributes, stored_packing
from rec_dist.media.base import full_region
from rec_dist.media.dataset.model import BLOB, DESCRIPTION, Description, Group, Variable
from rec_dist.storage.items import CodedItem
from rec_dist.storage.store import MissingItemError, ZarrStore


@dataclass(frozen=True)
class StoredDataset:
    name: str
    """What the names of its items start with. It is empty if the dataset was a job's only input."""
    description: Description
    find: Callable[[str], CodedItem]
    """From a variable's path."""

    def item_name(self, variable: Variable) -> str:
        return posixpath.join(self.name, variable.path)

    def item(self, variable: Variable) -> CodedItem:
        try:
            item = self.find(variable.path)
        except MissingItemError as error:
            raise CorruptError(
                f"{error}, which its dataset needs; run the command that made it again"
            ) from None
        if _layout(item) != (variable.shape, variable.dtype.newbyteorder("=")):
            raise CorruptError(
                f"{item.label}: is not the variable that its dataset describes; encode it with --update"
            )
        return item

    def with_only(self, path: str) -> "StoredDataset":
        return replace(self, description=self.description.with_only(path))


def _layout(item: CodedItem) -> tuple[tuple[int, ...], object]:
    header = item.header
    shape, dtype = layout(header.signal, header.metadata, full_region(header.signal.shape))
    return shape, dtype.newbyteorder("=")


def in_store(store: ZarrStore, name: str) -> StoredDataset:
    """The dataset whose description is the item ``name/.dataset``."""
    item = store.item(posixpath.join(name, DESCRIPTION))
    if BLOB not in item.header.metadata.blobs:
        raise CorruptError(f"{item.label}: describes no dataset")
    description = Description.unpack(item.header.metadata.blobs[BLOB], item.label)
    return StoredDataset(name, description, partial(_beside, store, name))


def _beside(store: ZarrStore, dataset: str, path: str) -> CodedItem:
    return store.item(posixpath.join(dataset, path))


def holding(store: ZarrStore, name: str) -> StoredDataset | None:
    """The dataset that has this name, or that has a variable or a group of it."""
    parts = name.strip("/").split("/")
    for count in range(len(parts), -1, -1):
        if store.slot(posixpath.join(top := "/".join(parts[:count]), DESCRIPTION)).is_committed():
            dataset = in_store(store, top)
            nodes: list[Group | Variable] = [*dataset.description.groups, *dataset.description.variables]
            if "/".join(parts[count:]) in (node.path for node in nodes):
                return dataset
    return None


def in_item(item: CodedItem) -> StoredDataset | None:
    """The dataset that a ``.rec`` file carries along with its one variable."""
    if (blob := item.header.metadata.blobs.get(BLOB)) is None:
        return None
    description = Description.unpack(blob, item.label)
    return StoredDataset(
        "", description, {variable.path: item for variable in description.variables}.__getitem__
    )


def of_items(items: Sequence[CodedItem]) -> StoredDataset:
    """A variable for each, with what a Zarr array said of itself."""
    by_path: dict[str, CodedItem] = {}
    for item in items:
        path = item.name.replace("/", "_").replace("\\", "_")
        stem, suffix = posixpath.splitext(path)
        path = stem if suffix in (".npy", ".zarr") and stem not in by_path else path
        if by_path.setdefault(path, item) is not item or not path.strip("."):
            raise InputError(f"{item.label}: its name makes no variable of its own; choose one item")
    variables = [_variable(path, item) for path, item in by_path.items()]
    return StoredDataset("", Description("items", [Group("")], variables), by_path.__getitem__)


def _variable(path: str, item: CodedItem) -> Variable:
    signal, metadata = item.header.signal, item.header.metadata
    shape, dtype = layout(signal, metadata, full_region(signal.shape))
    attributes = stored_attributes(metadata, "attributes")
    stated: Mapping[str, Sequence[str]] = stored_attributes(metadata, "zarr")
    names = attributes.pop("_ARRAY_DIMENSIONS", None) or stated.get("dimension_names")
    fills = numbers(attributes.pop("_FillValue", None)) or (
        [] if "missing_value" in attributes else signal.fills
    )
    if fills:
        attributes["_FillValue"] = np.array(fills[0]).astype(dtype)[()]
    if packed := stored_packing(metadata):
        attributes["scale_factor"], attributes["add_offset"] = packed
    dimensions = tuple(name or "" for name in names) if names and len(names) == len(shape) else None
    return Variable(path, dtype, shape, dimensions, attributes)
