"""Loads the kernels that suit this processor, and calls them on NumPy arrays. A call releases the GIL."""

import ctypes
import os
from functools import cache
from typing import Any

import numpy as np

from rec_dist.errors import InputError, RecDistError
from rec_dist.native.build import library_path, this_machine

CHOICE_VARIABLE = "REC_DIST_KERNELS"
_FEATURES = {"avx2": 1, "vnni": 2, "bf16": 4, "neon": 8}
"""The bits of ``processor_features``."""


@cache
def load(name: str) -> ctypes.CDLL:
    path = library_path(name, this_machine())
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise RecDistError(
            f"the compiled kernels cannot be loaded ({error}); install rec-dist again, "
            "or in a checkout run `make setup`"
        ) from error


@cache
def runs(name: str) -> bool:
    """Whether this processor can run the library."""
    return name == "plain" or bool(load("plain").processor_features() & _FEATURES[name])


def available() -> list[str]:
    """The sets of kernels that run here, from the quickest. All give the same results."""
    return [name for name in ("vnni", "avx2", "neon", "plain") if runs(name)]


@cache
def chosen() -> str:
    name = os.environ.get(CHOICE_VARIABLE) or available()[0]
    if name not in available():
        raise InputError(f"{CHOICE_VARIABLE} is {name!r}, but this processor runs {', '.join(available())}")
    return name


def address(array: np.ndarray | ctypes.Array) -> int:
    if not isinstance(array, np.ndarray):
        return ctypes.addressof(array)
    if not array.flags.c_contiguous:
        raise ValueError("a kernel takes contiguous arrays only")
    return array.__array_interface__["data"][0]


def _argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(address(value))
    if isinstance(value, float):
        return ctypes.c_double(value)
    return value if value is None or isinstance(value, ctypes.Array) else ctypes.c_int64(int(value))


def call(name: str, *arguments: Any) -> int:
    """Arrays and None are pointers, floats are doubles and all else is int64, as is any result.

    Kernels check no index and no type, so each has one caller that does.
    """
    function = getattr(load(chosen()), name)
    function.restype = ctypes.c_int64
    return int(function(*map(_argument, arguments)))


def _field(value: Any) -> int:
    if isinstance(value, np.ndarray | ctypes.Array):
        return address(value)
    return int(np.float64(value).view(np.int64)) if isinstance(value, float) else value


def record(*fields: Any) -> ctypes.Array:
    """A struct of the types that ``call`` takes. It keeps its arrays alive."""
    struct: Any = (ctypes.c_int64 * len(fields))(*map(_field, fields))
    struct.fields = fields
    return struct
