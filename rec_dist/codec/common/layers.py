"""Layers on ``[batch, height, width, channels]`` that take NumPy and JAX arrays alike.

Training and fine-tuning differentiate them with JAX. Coding runs them on NumPy arrays, which takes
any shape without compiling anew and lets a decoder start without importing JAX.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rec_dist.native.layers import float_layer

Array = Any
"""A NumPy or a JAX array."""
Weights = Mapping[str, Array]


def namespace(array: Array) -> Any:
    return array.__array_namespace__()


def magnitude(x: Array) -> Array:
    """``ln(1 + |x|)``: coefficients span many orders of magnitude."""
    if isinstance(x, np.ndarray):
        sizes = np.abs(x)
        sizes += 1
        return np.log(sizes, out=sizes)
    return namespace(x).log(1 + abs(x))


def squash(x: Array) -> Array:
    """``sign(x) ln(1 + |x|)``."""
    return namespace(x).copysign(magnitude(x), x)


def join(*arrays: Array) -> Array:
    return namespace(min(arrays, key=lambda array: isinstance(array, np.ndarray))).concatenate(
        arrays, axis=-1
    )


def layer(
    weights: Weights,
    name: str,
    x: Array,
    padding: str = "constant",
    plus: Array = None,
    rectify: bool = False,
) -> Array:
    """A dense layer, or a correlation with a ``[rows, columns, in, out]`` kernel, with any bias it has.

    ``padding`` is ``"constant"`` or ``"edge"``. ``plus`` is added before ``rectify``, a ReLU.
    """
    kernel, bias = weights[name], weights.get(f"{name}.bias")
    if all(isinstance(array, np.ndarray | None) for array in (x, kernel, plus)):
        return float_layer(x, kernel, bias, padding == "edge", plus, rectify)
    from jax import lax
    from jax import numpy as jnp

    if kernel.ndim == 2:
        y = (x.reshape(-1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)
    else:
        x = jnp.pad(x, ((0, 0), *((side // 2,) * 2 for side in kernel.shape[:2]), (0, 0)), mode=padding)
        y = lax.conv_general_dilated(x, kernel, (1, 1), "VALID", dimension_numbers=("NHWC", "HWIO", "NHWC"))
    for term in (bias, plus):
        y = y if term is None else y + term
    return jnp.where(y > 0, y, 0) if rectify else y  # Cheaper to differentiate than a maximum.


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
