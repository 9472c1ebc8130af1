"""The objective of the ``pyramid`` networks: squared error / 2 + KL in nats, for each position of the signal.

A fine level has many positions and few bits, so each level may see only a part of the coarser one's window.
The squared error of a picture is the sum of what each level adds to it, so that is unbiased, provided that
the parts tile the window and are equally likely. Otherwise the networks learn to leave errors where a finer
level is paid most for removing them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.layers import Array, Weights
from rec_dist.codec.pyramid.encoder.smooth_layers import smooth_networks
from rec_dist.codec.pyramid.encoder.smooth_level import (
    Truth,
    sample_level,
    synthesise,
    total,
)
from rec_dist.codec.pyramid.format.integer_network import PASS_FILTERS, IntegerArchitecture
from rec_dist.codec.pyramid.format.network import Architecture, Gain


class Batch(NamedTuple):
    """Lists run from the finest level."""

    truths: list[Truth]
    noise: list[dict[str, Array]]
    weight: Array
    """``[crops]``."""
    parts: Array
    """``[levels, 2]``: which part of the coarser level's window each level sees, down and across."""


def initial_weights(architecture: IntegerArchitecture, seed: int) -> dict[str, np.ndarray]:
    """He-scaled weights. Heads and residual branches start small, so that the first predictions are tame."""
    random = np.random.default_rng(seed)
    weights = {}
    for level in (0, 1):
        prefix, passes = architecture.network(level), architecture.schedule(level)
        for name, layer in architecture.layers(level).items():
            kernel = random.standard_normal((layer.inputs, layer.outputs)) / np.sqrt(layer.inputs)
            if layer.result == "outputs":
                kernel *= 0.02
            elif layer.result == "activations":
                # Activations are positive, so a kernel without a mean leaves no unit off everywhere.
                kernel = (kernel - kernel.mean(axis=0)) * (0.3 if name.endswith(".out") else 1.4)
            if layer.result != "filters":
                weights[f"{prefix}/{name}.bias"] = np.full(layer.outputs, 0.05, np.float32)
            weights[f"{prefix}/{name}"] = kernel.astype(np.float32)
        for index, part in enumerate(passes):
            mixed = np.arange(PASS_FILTERS) < architecture.filters(level, part) * part.size
            weights[f"{prefix}/filter{index}"][:, mixed] *= 0.1
    return weights


def _part(x: Array, which: Array, size: Sequence[int]) -> Array:
    if x.shape[1:3] == tuple(size):
        return x
    top, left = which[0] * size[0], which[1] * size[1]
    if isinstance(x, np.ndarray):
        return x[:, top : top + size[0], left : left + size[1]]
    return jax.lax.dynamic_slice(x, (0, top, left, 0), (len(x), *size, x.shape[3]))


def make_batch(
    architecture: Architecture,
    windows: Sequence[tuple[int, int]],
    planes: np.ndarray,
    guides: np.ndarray | None,
    coded: np.ndarray,
    gains: np.ndarray,
    weight: np.ndarray,
    random: np.random.Generator,
) -> Batch:
    """``coded`` is ``[crops, channels]``, and ``gains`` is ``Gain.tilt`` for each level."""

    def analyse(pictures: np.ndarray, levels: int) -> list[tuple[np.ndarray, np.ndarray]]:
        found = [wavelet.analyse(pictures, architecture.transform, architecture.axes)]
        return found + (analyse(found[0][0], levels - 1) if levels > 1 else [])

    bands = np.repeat(coded, architecture.bands // architecture.channels, axis=1)
    parts = random.integers(np.array([*windows[1:], windows[-1]], int) // np.array(windows, int))
    batch, scale = Batch([], [], weight, parts), np.ones((len(planes), 1, 1, 1), np.float32)
    for level in reversed(range(len(windows))):
        if level == len(windows) - 1 or windows[level] != windows[level + 1]:
            planes = _part(planes, parts[level], windows[level])
            guides = None if guides is None else _part(guides, parts[level], windows[level])
            own, seen = analyse(planes, level + 1), None if guides is None else analyse(guides, level + 1)
        scale = scale * gains[level].reshape(scale.shape)
        coarse, details = (part * scale for part in own[level])
        finer = own[level - 1][1] * scale * gains[level - 1].reshape(scale.shape) if level else None
        guide = None if seen is None else seen[level][1] * scale
        present = np.hstack([coded, bands])[:, None, None]
        batch.truths.insert(0, Truth(coarse, details, finer, guide, present, Gain(gains[level])))
        crops, height, width, _ = details.shape
        latents = crops, height // architecture.axes, width // 2, architecture.widths(level).positional
        shapes = {"positional": latents, "detail": details.shape}
        if level == len(windows) - 1:
            shapes["coarse"] = coarse.shape
        # NumPy draws them several times faster than XLA does on a CPU.
        batch.noise.insert(
            0, {name: random.standard_normal(size, np.float32) for name, size in shapes.items()}
        )
    return batch


def objective(architecture: Architecture, native: bool, arrays: Weights, batch: Batch) -> tuple[Array, Array]:
    """The loss to differentiate, and each level's cost in nats for each position of the signal."""
    networks = smooth_networks(architecture, arrays, len(batch.truths), native)
    error, parent = batch.noise[-1]["coarse"] * batch.truths[-1].coded[..., : architecture.channels], None
    costs, mismatches = [], []
    for level, truth in reversed(list(enumerate(batch.truths))):
        _, height, width, _ = truth.details.shape
        error = _part(error, batch.parts[level], (height, width)) * truth.gain.tilt[:, None, None, None]
        parent = (
            None
            if parent is None
            else _part(parent, batch.parts[level], (height // architecture.axes, width // 2))
        )
        sampled = sample_level(
            architecture, level, networks[level], truth, error, parent, batch.noise[level], native
        )
        before, parent = total(error**2), sampled.parent
        error = synthesise(architecture, sampled.error, (height * architecture.axes, width * 2))
        share = batch.weight / (height * width * 2 ** (architecture.axes * (level + 1)))
        costs.append(jnp.mean(share * (sampled.cost + (total(error**2) - before) / 2)))
        if not architecture.widths(level).positional:
            continue
        # The information network learns the positional latents' mean KL, and changes nothing else.
        log_scale = networks[level].information(stop_gradient(sampled.context))
        expected = 0.5 * jax.nn.softplus(2 * log_scale) + 1e-5
        mismatch = expected - stop_gradient(sampled.positional_nats) * jnp.log(expected)
        mismatches.append(jnp.mean(share * total(mismatch)))
    return sum(costs) + sum(mismatches), jnp.stack(costs[::-1])
