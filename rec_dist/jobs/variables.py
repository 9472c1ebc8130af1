"""The origins of a dataset's items: one for each coded variable, and one for the description of the rest."""

import hashlib
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.jobs.origins import ArrayOrigin, Excerpt, FileOrigin, hash_files
from rec_dist.jobs.recipe import Recipe
from rec_dist.media.base import Metadata, Source, reading
from rec_dist.media.dataset.model import BLOB, Dataset, Variable
from rec_dist.media.dataset.sources import Rest, variable_source
from rec_dist.media.formats import dataset_module
from rec_dist.records import Signal
from rec_dist.storage.locations import Location
from rec_dist.storage.store_items import Fingerprint


@dataclass
class DatasetOrigin(FileOrigin):
    """A file or a Zarr group that has yet to be taken apart."""

    format: str = ""

    def open_dataset(self, stack: ExitStack) -> Dataset:
        place = self.place(stack)
        with reading(self, "a dataset"):
            dataset: Dataset = dataset_module(self.format).open_dataset(place)
        return stack.enter_context(closing(dataset))


@dataclass
class VariableOrigin(DatasetOrigin):
    """``location`` is the dataset's file, or in Zarr the variable's own folder."""

    variable: Variable = field(kw_only=True)
    rest: Rest | None = None

    def __str__(self) -> str:
        return (
            str(self.location) if self.format == "zarr" else f"{self.location}, variable {self.variable.path}"
        )

    def __reduce__(self) -> Any:
        return _variable_origin, (self.location, self.format, self.variable, self.rest)

    def stamp(self) -> str:
        return self._own(super().stamp())

    def content(self, stack: ExitStack) -> str:
        if self.location.bucket:
            return self._own(super().content(stack))
        with self._reading():
            return self._own(_hash_once(self.location.path, super().stamp()))

    def _own(self, of_file: str) -> str:
        """A worker takes equal fingerprints for equal samples, so a file's variables must not share one."""
        if self.format == "zarr":
            return of_file
        return hashlib.sha256(repr((of_file, self.variable.path)).encode()).hexdigest()[: len(of_file)]

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        with reading(self, "a dataset"):
            if self.format == "zarr":
                array = dataset_module(self.format).open_variable(self.place(stack))
            else:
                array = self.open_dataset(stack).array(self.variable.path)
            if tuple(array.shape) != self.variable.shape:
                raise ValueError("it changed while it was being coded")
            return variable_source(array, self.variable, str(self), self.rest)


def _variable_origin(
    location: Location, file_format: str, variable: Variable, rest: Rest | None
) -> VariableOrigin:
    return VariableOrigin(location, format=file_format, variable=variable, rest=rest)


@lru_cache(16)
def _hash_once(path: str, stamp: str) -> str:
    """The variables of a file share its hash."""
    return hash_files(Path(path))


@dataclass
class ArrayVariableOrigin(ArrayOrigin):
    """Of a dataset in the driver's memory."""

    variable: Variable
    rest: Rest | None = None

    def open(self, recipe: Recipe, stack: ExitStack) -> Source:
        return variable_source(self.array, self.variable, self.name, self.rest)


def description_origin(label: str, description: bytes) -> Excerpt:
    """An item of one sample, so that it is stored, checked and resumed like any other."""
    fingerprint = Fingerprint("", hashlib.sha256(description).hexdigest()[:32])
    signal = Signal("array", (1,), "uint8", 1.0, exact=True)
    return Excerpt(label, fingerprint, signal, Metadata({}, {BLOB: description}), (), np.zeros(1, np.uint8))
