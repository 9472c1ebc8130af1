"""How arrays declare missing data and packed values: the CF conventions' attributes, and NumPy's masks."""

import base64
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from rec_dist.errors import InputError

_FILL_ATTRIBUTES = (
    "_FillValue",
    "missing_value",
    "nodata",
    "nodatavals",
    "_NoData",
    "fill_value",
    "FillValue",
)


def numbers(value: Any) -> list[float]:
    """The numbers in an attribute. Text may hold one, as digits or as xarray writes a float to Zarr."""
    if isinstance(value, list | tuple):
        return [number for part in value for number in numbers(part)]
    if isinstance(value, str | bytes):
        try:
            return [float(value)]
        except ValueError:
            try:
                return list(struct.unpack("<d", base64.b64decode(value, validate=True)))
            except (ValueError, struct.error):
                return []
    array = np.asarray(value)
    return list(array.reshape(-1).tolist()) if array.dtype.kind in "iuf" else []


def declared_missing(attributes: Mapping[str, Any]) -> tuple[list[float], tuple[float, float]]:
    """The fill values, and the range outside which a value is missing too."""
    fills = [fill for name in _FILL_ATTRIBUTES for fill in numbers(attributes.get(name))]
    ends = numbers(attributes.get("valid_range"))
    low, high = ends if len(ends) == 2 else (-math.inf, math.inf)
    low, high = (
        max([low, *numbers(attributes.get("valid_min"))]),
        min([high, *numbers(attributes.get("valid_max"))]),
    )
    # The range of packed values is often in physical units, and then says nothing of the integers.
    stated = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
    physical = packing(attributes) is not None and any(np.asarray(end).dtype.kind == "f" for end in stated)
    return fills, (low, high) if low <= high and not physical else (-math.inf, math.inf)


def packing(attributes: Mapping[str, Any]) -> list[float] | None:
    """``[scale, offset]``, if a stored value stands for ``scale * value + offset``."""
    scale, offset = (
        numbers(attributes.get(name))[:1] or [usual]
        for name, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    pair = [float(scale[0]), float(offset[0])]
    return pair if pair != [1, 0] and pair[0] and all(map(math.isfinite, pair)) else None


def unmask(array: np.ma.MaskedArray, name: str, kind: str) -> tuple[np.ndarray, list[float]]:
    """A plain array, and the one value, if it needs any, that stands for the mask and for nothing else."""
    data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
    if data.dtype.kind not in "biuf" or not mask.any():
        return data, []
    if kind != "array" or data.dtype.kind == "b":
        raise InputError(f"{name}: only numbers of kind array can be masked; fill it in with .filled() first")
    used, beneath = np.unique(data[~mask]), np.unique(data[mask])
    ends = np.finfo(data.dtype) if data.dtype.kind == "f" else np.iinfo(data.dtype)
    choices = [*beneath[: len(beneath) == 1], array.fill_value, ends.max, ends.min]
    if data.dtype.kind != "f":
        choices += [*(used[:-1] + 1)[used[:-1] + 1 != used[1:]][:1]]
    for choice in (np.asarray(choice).item() for choice in choices):
        if data.dtype.kind != "f" and not ends.min <= choice <= ends.max:
            continue
        with np.errstate(over="ignore"):
            mark = data.dtype.type(choice)
        if not is_mark(used, mark.item()).any():
            return np.where(mask, mark, data).astype(data.dtype), [mark.item()]
    raise InputError(
        f"{name}: uses every value of {data.dtype}, so none can stand for its mask; use a wider type"
    )


def is_mark(samples: np.ndarray, mark: float) -> np.ndarray:
    return np.asarray(np.isnan(samples) if math.isnan(mark) else samples == mark)
