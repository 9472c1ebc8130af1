"""An xarray ``Dataset`` or ``DataTree``. Numbers stay as xarray gives them: unpacked, NaN if missing."""

import sys
from typing import Any

import numpy as np

from rec_dist.media.dataset.model import Description, Group, Variable

_TIME_ENCODING = ("units", "calendar")


def is_xarray(value: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, (xarray.Dataset, xarray.DataTree))


class InMemory:
    """Lazy variables stay lazy."""

    def __init__(self, data: Any) -> None:
        from xarray import DataTree, conventions

        self._groups: list[Group] = []
        self._variables: dict[str, Any] = {}
        self._exact: set[str] = set()
        nodes = [("", data)]
        if isinstance(data, DataTree):
            nodes = [
                ("" if node is data else node.relative_to(data), node.to_dataset(inherit=False))
                for node in data.subtree
            ]
        for path, dataset in nodes:
            variables, attributes = conventions.encode_dataset_coordinates(dataset)
            unlimited = [
                str(name) for name in dataset.encoding.get("unlimited_dims", ()) if name in dataset.sizes
            ]
            self._groups.append(
                Group(path, attributes, {str(name): size for name, size in dataset.sizes.items()}, unlimited)
            )
            for name, variable in variables.items():
                own = f"{path}/{name}" if path else str(name)
                if variable.dtype.kind not in "biufcSU":  # Times, and objects, which may be times too.
                    variable = variable.copy(deep=False)
                    variable.encoding = {
                        key: variable.encoding[key] for key in _TIME_ENCODING if key in variable.encoding
                    }
                    variable = conventions.encode_cf_variable(variable, name=name)
                    self._exact.add(own)
                if name in dataset.coords:
                    self._exact.add(own)
                self._variables[own] = variable

    def describe(self, notes: list[str]) -> Description:
        variables = [
            Variable(
                path,
                np.dtype(own.dtype),
                own.shape,
                tuple(map(str, own.dims)),
                dict(own.attrs),
                {},
                path in self._exact,
            )
            for path, own in self._variables.items()
        ]
        return Description("xarray", self._groups, variables)

    def array(self, path: str) -> Any:
        return self._variables[path]

    def close(self) -> None:
        """The data are the caller's."""
