"""The objective of the residual networks: that of ``pyramid.training.objective``, on the coded blocks alone.

Each level also pays for saying which of its blocks are coded, at the odds that the coarser one gave.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from rec_dist.codec.common.layers import Array, Weights
from rec_dist.codec.pyramid.encoder.smooth_layers import SmoothLayers
from rec_dist.codec.pyramid.encoder.smooth_level import Sampled, sample_level, synthesise, total
from rec_dist.codec.pyramid.format.prior import by_network
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.video.format.residuals import BLOCK
from rec_dist.codec.video.training.examples import Crop


def _part(x: Array, part: Array) -> Array:
    (_, height, width, _), (_, down, across) = x.shape, part.shape
    if down == across == 1:
        return x
    rows, columns = height // down, width // across
    return sum(
        x[:, i * rows : (i + 1) * rows, j * columns : (j + 1) * columns]
        * part[:, i, j, None, None, None].astype(x.dtype)
        for i in range(down)
        for j in range(across)
    )


def _naming_nats(outputs: Array, crop: Crop) -> Array:
    count, rows, columns = crop.named.shape
    log_odds = outputs[..., -1].reshape(count, rows, BLOCK // 2, columns, BLOCK // 2).mean(axis=(2, 4))
    coded = crop.active[:, ::BLOCK, ::BLOCK, 0]
    return (crop.named * jax.nn.softplus((1 - 2 * coded) * log_odds)).sum(axis=(1, 2))


def objective(
    architecture: ResidualArchitecture, native: bool, arrays: Weights, batch: Sequence[Crop]
) -> tuple[Array, Array]:
    """The loss to differentiate, and what each level adds to it."""
    weights, costs = by_network(arrays), []
    error = jnp.roll(batch[-1].noise[..., :3], 1, axis=0)
    above: Sampled | None = None
    for level, crop in reversed(list(enumerate(batch))):
        layers = SmoothLayers(architecture.layers(level), weights[level > 0], native, crop.active)
        (count, height, width, _), truth = crop.noise.shape, crop.truth
        error = _part(error, crop.part)
        error = error if level else (error * crop.channels[:, None]).sum(axis=-1, keepdims=True)
        noise = {"detail": crop.noise, "positional": jnp.zeros((count, height // 2, width // 2, 0))}
        parent: Array = None if above is None else _part(above.parent, crop.part)
        sampled = sample_level(
            architecture, level, architecture.bind(level, layers), truth, error, parent, noise, native
        )
        size, own = (2 * height, 2 * width), architecture.at(level)
        finer = synthesise(own, sampled.error, size)
        cost = sampled.cost + (total(finer**2) - total(error**2)) / 2
        if above is not None:
            cost += _naming_nats(_part(above.outputs[..., -1:], crop.part), crop)
        costs.append(jnp.mean(crop.weight * cost) / (height * width * 4 ** (level + 1)))
        error, above = finer, sampled
    return sum(costs), jnp.stack(costs[::-1])
