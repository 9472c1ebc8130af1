"""The RECOMBINER network: from latents to samples (section 6.3 of the thesis).

An item's latents are one matrix for each level, ``[rows, columns]``. A row of ``tile`` or ``group`` is a
weight latent. A row of ``patch`` is a weight latent followed by the patch's positional latents.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rec_dist.codec.common.hierarchy import Array, combine, group_patches
from rec_dist.codec.paper.format.config import PaperConfig
from rec_dist.codec.paper.format.patches import cut_patches, join_patches
from rec_dist.codec.paper.format.siren import fourier_features, initial_bounds, layer_sizes, siren
from rec_dist.codec.paper.format.upsampler import Upsampler

Shared = dict[str, Array]
"""What all items share: ``offset``, a ``transform.N`` for each layer, and the ``upsampler.*`` parameters."""


def local_mesh() -> Mesh | None:
    """This process's devices, if it has several."""
    devices = jax.local_devices()
    return Mesh(np.array(devices), ("patches",)) if len(devices) > 1 else None


@dataclass(frozen=True)
class Network:
    """The model of items that are ``grid`` patches large. Equal networks share compiled code."""

    config: PaperConfig
    grid: tuple[int, ...]
    mesh: Mesh | None = None

    @property
    def weight_count(self) -> int:
        return sum(layer_sizes(self.config.widths))

    @property
    def latent_shape(self) -> tuple[int, ...]:
        """The positions of one patch's positional latents."""
        return tuple(n // factor for n, factor in zip(self.config.patch, self.config.upsampling, strict=True))

    @property
    def shapes(self) -> dict[str, tuple[int, int]]:
        """``(rows, columns)`` of each level, in the order of coding."""
        config, weights = self.config, self.weight_count
        positional = math.prod(self.latent_shape) * config.latent_channels if config.positional else 0
        groups = int(group_patches(self.grid, config.group).max()) + 1
        upper = {"tile": (1, weights), "group": (groups, weights)} if config.hierarchy else {}
        return {**upper, "patch": (math.prod(self.grid), weights + positional)}

    @property
    def upsampler(self) -> Upsampler:
        config = self.config
        features = (*config.upsampler_channels, config.positional_channels)
        return Upsampler(features, config.upsampler_factors, config.upsampler_kernels)

    def initial_shared(self, seed: Array) -> Shared:
        """A SIREN's initial weights as the offset, identity transforms and a random upsampler."""
        config = self.config
        weight_key, upsampler_key = jax.random.split(jax.random.key(seed))
        spread = jax.random.uniform(weight_key, (self.weight_count,), jnp.float32, -1, 1)
        shared = {"offset": spread * initial_bounds(config.widths)}
        if config.reparameterisation:
            for index, size in enumerate(layer_sizes(config.widths)):
                shared[f"transform.{index}"] = jnp.eye(size, dtype=jnp.float32)
        if config.positional:
            latents = jnp.zeros((1, *self.latent_shape, config.latent_channels), jnp.float32)
            parameters = self.upsampler.init(upsampler_key, latents)["params"]
            shared |= flatten_dict({"upsampler": parameters}, sep=".")
        return shared

    def render(self, latents: Mapping[str, Array], shared: Shared) -> jax.Array:
        """``[items * patches, positions, channels]`` from latents ``[items, rows, columns]``."""
        config = self.config
        weights = self._by_patch(self._weights(latents, shared))
        count = config.fourier_features if config.positional else config.widths[0]
        features = fourier_features(config.patch, count)
        inputs = jnp.broadcast_to(features, (len(weights), *features.shape))
        if config.positional:
            inputs = jnp.concatenate([inputs, self._encodings(latents["patch"], shared)], -1)
        return self._by_patch(jax.vmap(partial(siren, config.widths))(weights, self._by_patch(inputs)))

    def __call__(self, latents: Mapping[str, Array], data: Mapping[str, Any]) -> jax.Array:
        """The distortion: each item's mean squared error, summed. ``mask`` is 0 on padding."""
        error = (self.render(latents, data["shared"]) - data["target"]) * data.get("mask", 1.0)
        return jnp.sum(error**2) / (math.prod(self.config.extent(self.grid)) * self.config.channels)

    def _weights(self, latents: Mapping[str, Array], shared: Shared) -> jax.Array:
        config = self.config
        summed = latents["patch"][..., : self.weight_count]
        if config.hierarchy:
            summed = combine(
                latents["tile"][:, 0], latents["group"], summed, group_patches(self.grid, config.group)
            )
        summed = summed.reshape(-1, self.weight_count)
        if config.reparameterisation:
            layers = jnp.split(summed, np.cumsum(layer_sizes(config.widths))[:-1], 1)
            summed = jnp.concatenate([layer @ shared[f"transform.{i}"] for i, layer in enumerate(layers)], 1)
        # The offset is the part of the prior's mean that is kept outside the transforms, which then learn
        # only how items differ.
        return shared["offset"] + summed

    def _encodings(self, rows: Array, shared: Shared) -> jax.Array:
        """Upsampled over the whole item, so that they run on smoothly from one patch to the next."""
        latents = rows[..., self.weight_count :].reshape(
            -1, math.prod(self.latent_shape), self.config.latent_channels
        )
        parameters = unflatten_dict(shared, sep=".")["upsampler"]
        fine = self.upsampler.apply(
            {"params": parameters}, join_patches(self._by_patch(latents), self.grid, self.latent_shape)
        )
        return cut_patches(fine, self.config.patch)

    def _by_patch(self, values: jax.Array) -> jax.Array:
        if self.mesh is None:
            return values
        return jax.lax.with_sharding_constraint(values, NamedSharding(self.mesh, PartitionSpec("patches")))
