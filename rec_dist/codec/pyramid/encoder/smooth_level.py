"""A level in JAX, with posterior samples in place of the search: what training and fine-tuning minimise.

The cost is ``KL in nats + squared error / 2``. Gradients flow through the samples, so a detail is also judged
by what it tells later passes and levels.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.layers import Array, join
from rec_dist.codec.pyramid.encoder.posterior import ESCAPE_NATS, Gaussian, detail_posterior
from rec_dist.codec.pyramid.format import network as networks
from rec_dist.codec.pyramid.format.network import Architecture, Context, Gain, Head, Network
from rec_dist.native import gradients

POSITIONAL_EXCESS = 1.1
"""The search loses more on positional latents than on details, whose information is easier to predict."""
_UNEVENNESS = 0.02
"""Blocks have equal sizes, so a beam loses about this times the square of each detail's unexpected nats."""


class Truth(NamedTuple):
    """One level of the signal, in units of its step."""

    coarse: Array
    details: Array
    finer: Array
    """The details of the next finer level, or None."""
    guide: Array
    coded: Array
    """1 for the channels of the coarser image, and then the details, that exist. It broadcasts."""
    gain: Gain


class Adjustment(NamedTuple):
    """Changes to what the networks propose. Being relative, they hold when a search replaces the samples."""

    positional: Array
    details: Array
    """For each band an offset to its target, and then for each ``ln`` of a factor on its weight."""
    change_head: Callable[[int, Head], Array]
    """A head's outputs under the weight latents."""


class Sampled(NamedTuple):
    cost: Array
    """``[batch]``: the KLs, and a term of mean zero that cancels most of the noise in the squared error."""
    error: Array
    """Of the coarser image and the details, after the correction."""
    outputs: Array
    """Of the last head."""
    parent: Array
    context: Context
    positional_nats: Array


def total(x: Array) -> Array:
    return x.sum(axis=(1, 2, 3))


@jax.jit
def _sample_details(
    residual: Array, offset: Array, log_scale: Array, log_weight: Array, noise: Array
) -> tuple[Array, Array]:
    """A Gaussian with the posterior's mean and variance gives the samples. With them, their cost.

    A detail is escaped or not, as in the encoder. A small chance of an escape would cost next to nothing, yet
    show in the Gaussian's variance, and long training learns to send details that way, which no code can.
    """
    target, scale, weight = residual + offset, jnp.exp(log_scale), jnp.exp(log_weight)
    evidence, chance, miss, miss_squared = detail_posterior(target, scale, weight)
    searched, share = chance < 0.5, jnp.maximum(chance, 1 - chance)
    evidence, miss, miss_squared = evidence * share, searched * miss / share, searched * miss_squared / share
    pull, centre = weight * target * target, target * (1 - miss)
    variance = jnp.maximum(1 - miss + pull * (miss_squared - miss * miss), 0) / weight
    kl_nats = -jnp.log(evidence) - 0.5 * (pull * miss_squared + 1 - miss)
    unexpected = jnp.minimum(kl_nats - 0.5 * jnp.log1p(scale * scale), ESCAPE_NATS)
    drawn = centre + jnp.sqrt(variance + 1e-6) * noise
    control = 0.5 * ((centre - residual) ** 2 + variance - (drawn - residual) ** 2)
    return drawn, kl_nats + _UNEVENNESS * searched * unexpected**2 + control


def sample_level(
    architecture: Architecture,
    level: int,
    network: Network,
    truth: Truth,
    coarse_error: Array,
    parent: Array,
    noise: Mapping[str, Array],
    native: bool,
    tuning: Adjustment | None = None,
) -> Sampled:
    fence = gradients.fence if native else lambda *arrays: arrays
    channels, (_, height, width, bands) = architecture.at(level).channels, truth.details.shape
    context = network.context(truth.coarse + coarse_error, parent, truth.guide, truth.gain)
    proposal, view = network.propose(context, truth.details, truth.finer)
    if proposal is None:
        proposal = jnp.zeros_like(noise["positional"])  # Of no latents.
    mean, log_std = networks.positional_posterior(proposal + tuning.positional if tuning else proposal)
    positional_nats = Gaussian(mean, log_std).kl_nats()
    cost = POSITIONAL_EXCESS * total(positional_nats)
    decoded = surprise = jnp.zeros_like(truth.details)

    def outputs(index: int, head: Head) -> Array:
        return tuning.change_head(index, head) if tuning else head.outputs

    def exchange(index: int, head: Head) -> tuple[Array, Array]:
        nonlocal cost, decoded, surprise
        part = architecture.schedule(level)[index]
        mask = part.mask(height, width) * truth.coded[..., channels:][..., part.bands]
        mean, log_scale = fence(*networks.predict(outputs(index, head), head.filters))
        residual = mask * (truth.details[..., part.bands] - mean)
        aim = network.aim(index, view, head, network.sighting(residual, jnp.exp(log_scale)))
        offset, log_weight = (
            jnp.zeros((2, *mean.shape)) if aim is None else networks.bounded_aim(*jnp.split(aim, 2, -1))
        )
        if tuning:
            offset += tuning.details[..., :bands][..., part.bands]
            log_weight += tuning.details[..., bands:][..., part.bands]
        arrays = residual, offset, log_scale, log_weight, noise["detail"][..., part.bands]
        flat = _sample_details(*fence(*(array.reshape(-1) for array in arrays)))
        drawn, nats = (array.reshape(mean.shape) for array in fence(*flat))
        cost += total(mask * nats)
        around = [(0, 0)] * 3 + [(part.start, bands - part.stop)]
        decoded += jnp.pad(mask * (mean + drawn), around)
        surprise += jnp.pad(mask * drawn, around)
        return decoded, surprise

    last, parent = network.walk(context, mean + jnp.exp(log_std) * noise["positional"], exchange)
    final = outputs(len(architecture.schedule(level)), last)
    correction = networks.correction(final[..., : channels + bands]) * truth.coded
    error = join(coarse_error, decoded - truth.details) + correction
    return Sampled(cost, error, final, parent, context, positional_nats)


def synthesise(architecture: Architecture, coefficients: Array, size: tuple[int, int]) -> Array:
    """The next finer image, by matrix products: XLA fuses the lifting steps into very slow code."""
    batch, height, width, _ = coefficients.shape
    channels, rows = architecture.channels, architecture.axes

    def matrix(length: int, whole: int) -> np.ndarray:
        basis = np.eye(2 * length, dtype=np.float32)[None, :, :, None]
        halves = basis[:, :, :length], basis[:, :, length:]
        return wavelet.synthesise(*halves, (2 * length, whole), architecture.transform, 1).reshape(
            2, length, -1
        )

    details = coefficients[..., channels:].reshape(batch, height, width, channels, -1)
    cells = join(coefficients[..., :channels, None], details).reshape(batch, height, width, channels, rows, 2)
    wide = jnp.einsum("nhwcvu,uwx->nhxcv", cells, matrix(width, size[1]))
    return wide[..., 0] if rows == 1 else jnp.einsum("nhxcv,vhy->nyxc", wide, matrix(height, size[0]))
