"""Takes a dataset apart into items, on the driver, which reads its structure and none of its data."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from rec_dist.errors import InputError, RecDistError, attempt
from rec_dist.jobs.origins import Origin
from rec_dist.jobs.variables import ArrayVariableOrigin, DatasetOrigin, VariableOrigin, description_origin
from rec_dist.media.base import reading
from rec_dist.media.dataset.in_memory import InMemory
from rec_dist.media.dataset.model import DESCRIPTION, Dataset
from rec_dist.media.dataset.sources import Rest, describe


@dataclass
class XarrayInput:
    name: str
    data: Any

    def __str__(self) -> str:
        return self.name


def dataset_items(
    source: DatasetOrigin | XarrayInput, alone: bool
) -> Iterator[tuple[str, Origin | RecDistError]]:
    """Each with its name in the dataset, the description first. ``alone`` asks for one item with all."""
    items = attempt(source, _items, source, alone)
    yield from [("", items)] if isinstance(items, RecDistError) else items


def _items(source: DatasetOrigin | XarrayInput, alone: bool) -> list[tuple[str, Origin | RecDistError]]:
    label, notes = str(source), list[str]()
    with ExitStack() as stack:
        if isinstance(source, XarrayInput):
            with reading(label, "a dataset"):
                dataset: Dataset = InMemory(source.data)
            name = ""
        else:
            dataset, name = source.open_dataset(stack), source.location.name
        description = replace(describe(dataset, label, notes, alone), name=name)
    try:
        packed = description.pack()
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    items: list[tuple[str, Origin | RecDistError]] = []
    if not alone:
        items.append((DESCRIPTION, replace(description_origin(label, packed), notes=notes)))
    rest = Rest(packed, tuple(notes)) if alone else None
    for variable in (variable for variable in description.variables if variable.values is None):
        if isinstance(source, XarrayInput):
            origin: Origin = ArrayVariableOrigin(
                f"{label}, variable {variable.path}", dataset.array(variable.path), variable, rest
            )
        else:
            location = source.location / variable.path if source.format == "zarr" else source.location
            origin = VariableOrigin(location, format=source.format, variable=variable, rest=rest)
        items.append((variable.path, origin))
    return items
