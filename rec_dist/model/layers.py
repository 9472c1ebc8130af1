"""Layers on ``[batch, height, width, channels]`` that take NumPy and JAX arrays alike.

Training and fine-tuning differentiate them with JAX. Coding runs them in NumPy, which takes
any shape without compiling and lets a decoder start without importing JAX.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Array = Any
"""A NumPy or a JAX array."""
Weights = Mapping[str, Array]

_WINDOW_VALUES = 1 << 16


def namespace(array: Array) -> Any:
    return array.__array_namespace__()


def relu(x: Array) -> Array:
    if isinstance(x, np.ndarray):
        return np.maximum(x, 0)
    return namespace(x).where(x > 0, x, 0)  # Cheaper to differentiate than a maximum, which splits ties.


def magnitude(x: Array) -> Array:
    """``ln(1 + |x|)``: coefficients span many orders of magnitude."""
    xp = namespace(x)
    return xp.log(1 + xp.abs(x))


def squash(x: Array) -> Array:
    """``sign(x) ln(1 + |x|)``."""
    return namespace(x).copysign(magnitude(x), x)


def join(*arrays: Array) -> Array:
    return namespace(arrays[0]).concatenate(arrays, axis=-1)


def _product(x: Array, matrix: Array) -> Array:
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


def convolve(x: Array, kernel: Array, padding: str = "constant") -> Array:
    """Correlate with a ``[rows, columns, in, out]`` kernel. ``padding`` is a ``pad`` mode, or ``"none"``."""
    rows, columns, channels, outputs = kernel.shape
    if padding != "none":
        x = namespace(x).pad(x, ((0, 0), (rows // 2,) * 2, (columns // 2,) * 2, (0, 0)), mode=padding)
    if isinstance(x, np.ndarray):
        windows = sliding_window_view(x, (rows, columns, channels), axis=(1, 2, 3))
        matrix, y = kernel.reshape(-1, outputs), np.empty((*windows.shape[:3], outputs), x.dtype)
        # A few rows at a time, so that the copied windows never leave the CPU's cache.
        stride = max(_WINDOW_VALUES // (windows.shape[2] * len(matrix)), 1)
        for item in range(len(x)):
            for row in range(0, y.shape[1], stride):
                own = item, slice(row, row + stride)
                np.matmul(windows[own].reshape(-1, len(matrix)), matrix, out=y[own].reshape(-1, outputs))
        return y
    from jax import lax

    return lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC"))


def layer(weights: Weights, name: str, x: Array, padding: str = "constant") -> Array:
    """A dense layer or a convolution, by the rank of its weights, with its bias if it has one."""
    kernel = weights[name]
    y = _product(x, kernel) if kernel.ndim == 2 else convolve(x, kernel, padding)
    if f"{name}.bias" in weights:
        y += weights[f"{name}.bias"]
    return y


def unfold(x: Array, rows: int) -> Array:
    """Move channels into a grid ``rows`` times as high and twice as wide, as a sub-pixel layer does."""
    batch, height, width, _ = x.shape
    cells = x.reshape(batch, height, width, rows, -1).transpose(0, 1, 3, 2, 4)
    return cells.reshape(batch, height * rows, width * 2, -1)


def fold(x: Array, rows: int) -> Array:
    """The inverse of ``unfold``, after repeating the last row or column of an odd size."""
    batch, height, width, channels = x.shape
    if height % rows or width % 2:
        x = namespace(x).pad(x, ((0, 0), (0, height % rows), (0, width % 2), (0, 0)), mode="edge")
    cells = x.reshape(batch, -1, rows, x.shape[2] // 2, 2 * channels).transpose(0, 1, 3, 2, 4)
    return cells.reshape(*cells.shape[:3], -1)
