"""Tells a dataset's data, which may be approximated, from what says where, when and how good they are."""

import math
import posixpath
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rec_dist.media.dataset.model import Description, Variable, as_text

_NAMING = (
    *("coordinates", "bounds", "climatology", "edges", "grid_mapping", "cell_measures", "formula_terms"),
    *("node_coordinates", "node_count", "part_node_count", "interior_ring", "tie_points"),
)
"""Attributes of the CF conventions that name other variables."""
_MARKING = (
    *("flag_values", "flag_masks", "flag_meanings", "axis", "cf_role", "calendar", "_CoordinateAxisType"),
    *("compress", "sample_dimension", "instance_dimension"),
)
"""Attributes that only such variables have."""
_UNITS = re.compile(r".+ since .+|degrees?_?(north|east|n|e)", re.I)
_NAMES = re.compile(
    r"(x|nav_|grid_?)?(lat|latitude|lon|long|longitude)s?(2d|_[a-z]|_rho|_psi)?|times?|timestamps?|dates?"
    r"|(.*_)?(bnds|bounds|flags?|qc|qa|ids?|index|indices|indptr)",
    re.I,
)
_SHORT = 4096
"""A list of at most so many values is a table of levels or coefficients, and costs little as it is."""


def exact_paths(description: Description, array: Callable[[str], Any]) -> set[str]:
    """The variables that must come back exactly. In doubt one does, which costs only bytes."""
    named = {name for group in description.groups for name in _names(group.attributes)}
    for variable in description.variables:
        named.update(_names(variable.attributes), variable.dimensions or ())
    labels = tuple(f"{group.path}/" for group in description.groups if _holds_labels(group.attributes))
    return {
        variable.path
        for variable in description.variables
        if variable.exact
        or not variable.can_be_coded
        or variable.name in named
        or variable.path.startswith(labels)
        or "/" in labels
        or _is_marked(variable)
        or _is_list(variable, array)
    }


def _names(attributes: Any) -> list[str]:
    texts = (attributes[name] for name in _NAMING if isinstance(attributes.get(name), str | bytes))
    return [posixpath.basename(word.rstrip(":")) for text in texts for word in as_text(text).split()]


def _holds_labels(attributes: Any) -> bool:
    """As OME-Zarr marks a segmentation, before and since its version 0.5."""
    ome = attributes.get("ome")
    own = ome if isinstance(ome, dict) else attributes
    return "image-label" in own or isinstance(own.get("labels"), list)


def _is_marked(variable: Variable) -> bool:
    attributes = variable.attributes
    units, standard, stated = (
        as_text(attributes.get(name, "")) for name in ("units", "standard_name", "dtype")
    )
    return bool(
        variable.dtype.kind == "b"
        or any(name in attributes for name in _MARKING)
        or _UNITS.fullmatch(units)
        or _NAMES.fullmatch(variable.name)
        or standard in ("latitude", "longitude", "time")
        or standard.endswith("_flag")
        or stated.startswith(("bool", "timedelta"))  # As xarray writes them.
    )


def _is_list(variable: Variable, array: Callable[[str], Any]) -> bool:
    """Short; or, where axes have no names, with values that only rise or fall, as an axis's do."""
    size = math.prod(variable.shape)
    if size != max(variable.shape):
        return False
    if size <= _SHORT or variable.dimensions:
        return size <= _SHORT
    start = np.asarray(array(variable.path)[(slice(0, _SHORT),) * len(variable.shape)]).reshape(-1)
    return bool((start[1:] >= start[:-1]).all() or (start[1:] <= start[:-1]).all())
