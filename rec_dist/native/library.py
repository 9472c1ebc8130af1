"""Loads the kernels that suit this processor, and calls them on NumPy arrays. A call releases the GIL."""

import ctypes
import os
import struct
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


_FLOAT, _INTEGER = struct.Struct("d"), struct.Struct("q")


def address(array: np.ndarray) -> int:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel takes contiguous arrays only")
    try:  # Several times quicker, but only for arrays that are writable and not empty.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


def _word(value: Any) -> int:
    if type(value) is int or value is None:
        return value or 0
    if isinstance(value, np.ndarray):
        return address(value)
    if isinstance(value, ctypes.Array):
        return ctypes.addressof(value)
    if isinstance(value, float):
        return _INTEGER.unpack(_FLOAT.pack(value))[0]
    return int(value)


@cache
def _function(library: str, name: str, arguments: int) -> Any:
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + arguments))((name, load(library)))


def call(name: str, *arguments: Any) -> int:
    """Arrays, records and None are pointers. All else is int64, as is any result.

    Kernels check no index and no type, so each has one caller that does.
    """
    return _function(chosen(), name, len(arguments))(*map(_word, arguments))


def record(*fields: Any) -> ctypes.Array:
    """A struct of what ``call`` takes, and of doubles. It keeps its arrays alive."""
    words: Any = (ctypes.c_int64 * len(fields))(*map(_word, fields))
    words.fields = fields
    return words
