"""JAX's way to the bfloat16 kernels, which are quicker than XLA's own on the processors that run them."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.native import library

_TARGETS = (
    "training_layer",
    "source_gradients",
    "weight_gradients",
    "training_squash",
    "squash_gradient",
    "fence",
)
Windows = tuple[tuple[int, int, int], ...]
"""The rows, columns and channels of each source's part of a kernel."""


@cache
def usable() -> bool:
    """Whether arrays are on a processor that runs them, and this JAX still speaks their interface."""
    if jax.default_backend() != "cpu" or not library.runs("bf16") or library.chosen() != "vnni":
        return False
    try:
        for name in _TARGETS:
            jax.ffi.register_ffi_target(
                f"rec_dist_{name}", jax.ffi.pycapsule(getattr(library.load("bf16"), name))
            )
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _call(name: str, results: Any, *arguments: Any, **options: Any) -> Any:
    return jax.ffi.ffi_call(f"rec_dist_{name}", results, **options)(*(a for a in arguments if a is not None))


def _like(array: jax.Array, channels: int | None = None, dtype: Any = None) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*array.shape[:-1], channels or array.shape[-1]), dtype or array.dtype)


def _even(count: int) -> int:
    return count + count % 2


def _table(windows: Windows, wanted: Sequence[bool]) -> np.ndarray:
    return np.column_stack([windows, wanted]).astype(np.int32)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _layer(
    windows: Windows, activate: bool, kernel: jax.Array, bias: jax.Array, sources: list, skip: Any
) -> jax.Array:
    result = _like(sources[0], len(bias), jnp.bfloat16 if activate else jnp.float32)
    return _call(
        "training_layer", result, _table(windows, [True] * len(sources)), kernel, bias, *sources, skip
    )


def _layer_forward(windows: Windows, activate: bool, *primals: Any) -> tuple[jax.Array, tuple]:
    arrays = jax.custom_derivatives.custom_vjp_primal_tree_values(primals)
    result = _layer(windows, activate, *arrays)
    # Only the structure of what is saved stays static, so it holds which sources want a gradient.
    wanted = [() if source.perturbed else None for source in primals[2]]
    return result, (result if activate else None, wanted, *arrays)


def _layer_backward(windows: Windows, activate: bool, saved: tuple, gradient: jax.Array) -> tuple:
    result, marks, kernel, bias, sources, skip = saved
    if isinstance(gradient, jax.custom_derivatives.SymbolicZero):
        return None, None, [None] * len(sources), None
    wanted = [mark is not None for mark in marks]
    table, shapes = _table(windows, wanted), [_like(gradient, _even(len(bias)), jnp.bfloat16)]
    shapes += [_like(source) for source, wants in zip(sources, wanted, strict=True) if wants]
    gated, *in_sources = _call("source_gradients", shapes, table, kernel, gradient, result)
    in_weights = _call("weight_gradients", (_like(kernel), _like(bias)), table, gated, *sources)
    return (
        *in_weights,
        [in_sources.pop(0) if wants else None for wants in wanted],
        None if skip is None else gated,
    )


_layer.defvjp(_layer_forward, _layer_backward, symbolic_zeros=True)


def layer(
    windows: Windows,
    kernel: jax.Array,
    bias: jax.Array,
    sources: Sequence[jax.Array],
    skip: jax.Array | None,
    activate: bool,
) -> jax.Array:
    """The sum of the sources' correlations with their rows of ``kernel``, or activations in bfloat16."""
    grid, outputs = sources[0].shape[:3], len(bias)
    expected = [(*grid, window[2]) for window in windows], (np.prod(windows, axis=1).sum(), outputs)
    if ([x.shape for x in sources], kernel.shape) != expected or (activate and outputs % 16):
        raise ValueError("a layer's sources do not fit its kernel")
    if skip is not None and (skip.shape, skip.dtype) != ((*grid, outputs), jnp.bfloat16):
        raise ValueError("a layer's skip connection does not fit its result")
    halved = [jnp.pad(x.astype(jnp.bfloat16), [(0, 0)] * 3 + [(0, x.shape[3] % 2)]) for x in sources]
    weights = jnp.asarray(kernel, jnp.float32), jnp.asarray(bias, jnp.float32)
    return _layer(windows, activate, *weights, halved, skip)


@jax.custom_vjp
def squash(x: jax.Array) -> jax.Array:
    """Of float32 ``[batch, height, width, channels]``."""
    return _call("training_squash", _like(x, 2 * _even(x.shape[3]), jnp.bfloat16), x)


squash.defvjp(
    lambda x: (squash(x), x), lambda x, gradient: (_call("squash_gradient", _like(x), x, gradient),)
)


@jax.custom_vjp
def fence(*arrays: jax.Array) -> list[jax.Array]:
    """The same arrays. Fused with slices, XLA's element-wise loops lose their vectors and repeat work."""
    same = {index: index for index in range(len(arrays))}
    return _call("fence", [_like(array) for array in arrays], *arrays, input_output_aliases=same)


fence.defvjp(lambda *arrays: (fence(*arrays), None), lambda _, gradients: tuple(fence(*gradients)))
