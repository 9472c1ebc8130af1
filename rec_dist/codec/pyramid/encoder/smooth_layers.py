"""The integer layers in JAX. They round as the decoder does, and gradients pass straight through that."""

from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rec_dist.codec.common.layers import Array, Weights, join, layer
from rec_dist.codec.pyramid.format.float_network import FloatArchitecture, FloatNetwork
from rec_dist.codec.pyramid.format.integer_network import (
    ACTIVATION_UNIT,
    IntegerArchitecture,
    Layer,
)
from rec_dist.codec.pyramid.format.network import Architecture, Network
from rec_dist.codec.pyramid.format.prior import by_network
from rec_dist.native import gradients

_TOP = 255 * ACTIVATION_UNIT


@jax.custom_vjp
def _squash(x: Array) -> Array:
    x = jnp.pad(x, [(0, 0)] * 3 + [(0, x.shape[-1] % 2)])
    bits = lax.bitcast_convert_type(1 + jnp.abs(x), jnp.int32)
    size = jnp.minimum((bits - 0x3F800000 + (1 << 18)) >> 19, 255) * np.float32(ACTIVATION_UNIT)
    return join(jnp.where(x > 0, size, 0), jnp.where(x < 0, size, 0))


def _squash_gradient(x: Array, gradient: Array) -> tuple[Array]:
    positive, negative = (half[..., : x.shape[-1]] for half in jnp.split(gradient, 2, -1))
    return (jnp.where(x > 0, positive, -negative) / (np.float32(2 * np.log(2)) * (1 + jnp.abs(x))),)


_squash.defvjp(lambda x: (_squash(x), x), _squash_gradient)


def _layer(
    windows: gradients.Windows,
    kernel: Array,
    bias: Array,
    sources: Sequence[Array],
    skip: Array,
    activate: bool,
) -> Array:
    total = bias if skip is None else bias + skip
    parts = jnp.split(kernel, np.cumsum(np.prod(windows, axis=1))[:-1])
    for x, window, part in zip(sources, windows, parts, strict=True):
        total += layer(
            {"part": part if window[:2] == (1, 1) else part.reshape(*window, -1)}, "part", jnp.asarray(x)
        )
    if not activate:
        return total
    rounded = jnp.clip(jnp.round(total / ACTIVATION_UNIT) * ACTIVATION_UNIT, 0, _TOP)
    passed = jnp.where((rounded > 0) & (rounded < _TOP), total, 0)
    return lax.stop_gradient(rounded) + (passed - lax.stop_gradient(passed))


class SmoothLayers:
    """See ``integer_network.Layers``. ``native`` takes the bfloat16 kernels, which only some CPUs run."""

    def __init__(
        self, layers: Mapping[str, Layer], weights: Weights, native: bool, active: Array = None
    ) -> None:
        """``active`` is 1 on the blocks that are coded, whose windows see zeros in the others."""
        self._active = active
        self._layers, self._weights, self._dtype = layers, weights, jnp.bfloat16 if native else jnp.float32
        self._layer: Callable[..., Array] = gradients.layer if native else _layer
        self._squash: Callable[..., Array] = gradients.squash if native else _squash

    def run(self, name: str, *sources: Array, skip: Array = None) -> Array:
        result, outputs, windows = self._layers[name]
        bias = self._weights.get(f"{name}.bias", np.zeros(outputs, np.float32))
        present = [source for source in sources if source is not None]
        if self._active is not None:
            present = [
                source if window[:2] == (1, 1) else source * self._active.astype(source.dtype)
                for source, window in zip(present, windows, strict=True)
            ]
        return self._layer(windows, self._weights[name], bias, present, skip, result == "activations")

    def filter(self, name: str, *sources: Array) -> tuple[Array, Array]:
        filtered = self.run(name, *sources)
        return filtered, self.squash(filtered)

    def squash(self, *values: Array) -> Array:
        return self._squash(join(*(jnp.asarray(x, jnp.float32) for x in values)))

    def slopes(self, image: Array, axes: int) -> Array:
        return join(
            *(
                jnp.diff(image, axis=axis, append=lax.slice_in_dim(image, -1, None, axis=axis))
                for axis in (2, 1)[:axes]
            )
        )

    def activations(self, values: Array) -> Array:
        return jnp.asarray(values, self._dtype)

    def values(self, activations: Array) -> Array:
        return activations.astype(jnp.float32)


def smooth_networks(architecture: Architecture, arrays: Weights, levels: int, native: bool) -> list[Network]:
    """The network of each level, from float arrays named ``network/layer``."""
    own = by_network(arrays)
    if isinstance(architecture, FloatArchitecture):
        return [FloatNetwork(architecture, level, own[level > 0]) for level in range(levels)]
    assert isinstance(architecture, IntegerArchitecture)
    layers = [SmoothLayers(architecture.layers(level), own[level], native) for level in (0, 1)]
    return [architecture.bind(level, layers[level > 0]) for level in range(levels)]
