"""The objective of the ``pyramid`` networks: squared error / 2 + KL in nats, with samples as context.

No gradient flows through the samples. Letting it flow reached the same loss in as many steps, each a third
slower, and fine-tuning takes the context as given too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.layers import Array, Weights, join
from rec_dist.codec.pyramid.format import network
from rec_dist.codec.pyramid.format.network import Architecture

_POSITIONAL_EXCESS = 1.1
"""The search loses more on positional latents than on details, whose information is easier to predict."""


class Batch(NamedTuple):
    """Crops in units of the step, already transformed. Lists run from the finest level."""

    coarse: list[Array]
    details: list[Array]
    guides: list[Array]
    coded: Array
    """``[crops, 1, 1, channels]``: 1 for the channels that a crop has."""
    weight: Array
    """``[crops]``."""


def initial_weights(architecture: Architecture, seed: int) -> dict[str, np.ndarray]:
    """He-scaled weights. Heads and residual branches start small, so that the first predictions are tame."""
    random = np.random.default_rng(seed)
    weights = {}
    for level in (0, 1):
        for name, shape in architecture.shapes(level).items():
            gain = 1.0
            if name.endswith(".bias") or name.startswith(("level", "guide")):
                gain = 0.0
            elif name.startswith(("inr", "filter")) and not name.endswith(("features", "positional")):
                gain = 0.02
            elif name.endswith((".out", "parent", "carry")):
                gain = 0.3
            array = gain * random.standard_normal(shape) / np.sqrt(np.prod(shape[:-1]))
            if name == "probe":
                array[..., architecture.widths(level).features // 2 :] *= 0.05
            weights[f"{architecture.network(level)}/{name}"] = array.astype(np.float32)
    return weights


def transform_batch(
    architecture: Architecture,
    levels: int,
    planes: np.ndarray,
    guides: Array,
    coded: np.ndarray,
    weight: np.ndarray,
) -> Batch:
    """Only a third of the crops keep their finest level, which has most positions and few bits."""
    batch = Batch([], [], [], coded[:, None, None, :], weight)
    for level in range(levels):
        kept = slice(None) if level else slice(-(-len(planes) // 3))
        planes, details = wavelet.analyse(planes, architecture.transform, architecture.axes)
        batch.coarse.append(planes[kept])
        batch.details.append(details[kept])
        if guides is not None:
            guides, details = wavelet.analyse(guides, architecture.transform, architecture.axes)
        batch.guides.append(None if guides is None else details[kept])
    return batch


def _synthesise(architecture: Architecture, coefficients: Array) -> Array:
    """``pyramid.finish`` as matrix products: XLA fuses the lifting steps into very slow code."""
    crops, height, width, _ = coefficients.shape
    channels, rows = architecture.channels, architecture.axes

    def matrix(length: int) -> np.ndarray:
        basis = np.eye(2 * length, dtype=np.float32)[None, :, :, None]
        halves = basis[:, :, :length], basis[:, :, length:]
        return wavelet.synthesise(*halves, (0, 2 * length), architecture.transform, 1).reshape(2, length, -1)

    details = coefficients[..., channels:].reshape(crops, height, width, channels, -1)
    cells = join(coefficients[..., :channels, None], details).reshape(crops, height, width, channels, rows, 2)
    wide = jnp.einsum("nhwcvu,uwx->nhxcv", cells, matrix(width))
    return wide[..., 0] if rows == 1 else jnp.einsum("nhxcv,vhy->nyxc", wide, matrix(height))


def _total(x: Array) -> Array:
    return x.sum(axis=(1, 2, 3))


def _level(
    architecture: Architecture,
    weights: Weights,
    level: int,
    batch: Batch,
    coarse: Array,
    parent: Array,
    noise: Mapping[str, Array],
) -> tuple[Array, Array, Array, Array]:
    """Each crop's cost, the loss of the information network, the decoded coefficients and the features."""
    details = batch.details[level]
    crops, height, width, _ = details.shape
    channels = batch.coded[:crops]
    bands = jnp.repeat(channels, architecture.bands // architecture.channels, axis=-1)
    features, linear = network.context(architecture, weights, level, coarse, parent, batch.guides[level])

    mean, log_std = network.positional_posterior(network.propose(architecture, weights, features, details))
    kl_nats = 0.5 * (mean**2 + jnp.exp(2 * log_std) - 1) - log_std
    cost = _POSITIONAL_EXCESS * _total(kl_nats)
    log_scale = network.information(architecture, weights, stop_gradient(features))
    expected = 0.5 * jax.nn.softplus(2 * log_scale) + 1e-5
    mismatch = _total(expected - stop_gradient(kl_nats) * jnp.log(expected))
    encodings = network.upsample(architecture, weights, mean + jnp.exp(log_std) * noise["positional"])

    def head(index: int) -> Array:
        embedded = network.embed(weights, index, features)
        return network.output(weights, index, network.hidden(weights, index, embedded, encodings))

    decoded: dict[int, Array] = {}
    surprises: dict[int, Array] = {}
    for index, part in enumerate(architecture.passes):
        own = slice(part.start, part.stop)
        so_far = join(*decoded.values()) if decoded else None
        filters = network.pass_filters(architecture, weights, level, index, linear, so_far)
        mean, log_scale = network.predict(head(index), filters)
        mask = network.pass_mask(part, height, width) * bands[..., own]
        residual = details[..., own] - mean
        cost += _total(mask * network.detail_cost(residual, log_scale))
        variance = 1 + jnp.exp(2 * log_scale)
        shrink = jnp.where(residual**2 > 2 * network.ESCAPE_NATS * variance, 1, 1 - 1 / variance)
        surprise = shrink * residual + jnp.sqrt(shrink + 1e-6) * noise["detail"][..., own]
        decoded[part.start] = decoded.get(part.start, 0) + stop_gradient(mask * (mean + surprise))
        surprises[part.start] = surprises.get(part.start, 0) + stop_gradient(mask * surprise)
        features = network.absorb(
            architecture, weights, index, features, decoded[part.start], surprises[part.start]
        )

    coefficients = join(coarse, *decoded.values())
    error = join(batch.coarse[level], details) - coefficients
    correction = network.correction(head(len(architecture.passes))) * join(channels, bands)
    cost += _total(correction * (0.5 * correction - error))
    carried = network.carry(weights, features, encodings) if level else None
    return cost, mismatch, stop_gradient(coefficients + correction), carried


def draw_noise(
    architecture: Architecture, batch: Batch, random: np.random.Generator
) -> list[dict[str, Array]]:
    """Standard normals for every latent. NumPy draws them several times faster than XLA does on a CPU."""
    noise = []
    for level, details in enumerate(batch.details):
        crops, height, width, _ = details.shape
        shapes = {
            "positional": (
                crops,
                height // architecture.axes,
                width // 2,
                architecture.widths(level).positional,
            ),
            "detail": details.shape,
        }
        if level == len(batch.details) - 1:
            shapes["coarse"] = batch.coarse[level].shape
        noise.append({name: random.standard_normal(shape, np.float32) for name, shape in shapes.items()})
    return noise


def objective(
    architecture: Architecture, arrays: Weights, batch: Batch, noise: list[dict[str, Array]]
) -> tuple[Array, Array]:
    """The loss to differentiate, and each level's cost in nats for each position of the signal."""
    coarse, parent = batch.coarse[-1] + noise[-1]["coarse"] * batch.coded, None
    positions = batch.details[0].shape[1] * batch.details[0].shape[2] * 2**architecture.axes
    costs, mismatches = [], []
    for level in reversed(range(len(batch.details))):
        crops = len(batch.details[level])
        weights = network.network_weights(architecture, arrays, level)
        parent = None if parent is None else parent[:crops]
        cost, mismatch, coefficients, parent = _level(
            architecture, weights, level, batch, coarse[:crops], parent, noise[level]
        )
        costs.append((cost * batch.weight[:crops]).mean() / positions)
        mismatches.append((mismatch * batch.weight[:crops]).mean() / positions)
        if level:
            coarse = _synthesise(architecture, coefficients)
    return sum(costs) + sum(mismatches), jnp.stack(costs[::-1])
