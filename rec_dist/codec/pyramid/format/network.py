"""The ``pyramid`` preset's networks: what one level knows about its details before they are coded.

All values are in units of the step. For one level, in the order of use:

1. ``context`` turns the decoded coarser image and the coarser level's features into features.
2. ``propose`` gives the posterior of the positional latents, and ``upsample`` their encodings.
3. For each pass, the INR (``embed``, ``hidden``, ``output``) gives a mean and a scale for some of the
   details, by ``predict``. Once those are decoded, ``absorb`` adds them to the features.
4. One more head of the INR gives a correction, and ``finish`` rebuilds the next finer image.

Positional encodings and weight latents enter only the INR, never the features of their own level.
Fine-tuning them therefore differentiates two small layers, and none of the convolutions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.layers import (
    Array,
    Weights,
    fold,
    join,
    layer,
    magnitude,
    namespace,
    squash,
    unfold,
)

LOG_SCALE_RANGE = (-6.0, 20.0)
MAX_CORRECTION = 4.0
"""Errors are of the order of one step, so a larger correction is the network extrapolating."""


class Pass(NamedTuple):
    """The bands ``start:stop``, on the squares of one colour of a chessboard or (``parity`` -1) on all."""

    start: int
    stop: int
    parity: int = -1


class Widths(NamedTuple):
    """Channel counts of one network."""

    features: int
    bottleneck: int
    hidden: int
    positional: int
    filters: int
    """Linear predictions of each coefficient, which the INR mixes."""


@dataclass(frozen=True)
class Architecture:
    """The finest level has three quarters of the positions, so it has a narrower network of its own."""

    channels: int = 3
    axes: int = 2
    transform: str = "cdf97"
    centred: bool = True
    """Whether adding a constant to the signal leaves the predictions unchanged."""
    guides: int = 0
    """Planes of side information that both ends have, such as a video frame's prediction."""
    passes: tuple[Pass, ...] = (Pass(0, 2, 0), Pass(0, 2, 1), Pass(2, 9))
    fine: Widths = Widths(24, 8, 16, 2, 1)  # noqa: RUF009
    coarse: Widths = Widths(48, 16, 32, 4, 3)  # noqa: RUF009

    @property
    def bands(self) -> int:
        return self.channels * (2**self.axes - 1)

    def network(self, level: int) -> str:
        return "coarse" if level else "fine"

    def widths(self, level: int) -> Widths:
        return self.coarse if level else self.fine

    def outputs(self, level: int) -> list[int]:
        """The size of each head of the INR."""
        heads = [(2 + self.widths(level).filters) * (stop - start) for start, stop, _ in self.passes]
        return [*heads, self.channels + self.bands]

    def shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        """The shape of every array of the network for ``level``."""
        features, bottleneck, hidden, positional, filters = self.widths(level)
        cell = 2**self.axes
        near, far = ((size if self.axes == 2 else 1, size) for size in (3, 5))
        probes = features // 2
        linear = filters * sum(stop - start for start, stop, _ in self.passes)
        unbiased: dict[str, tuple[int, ...]] = {
            "probe": (*far, self.channels, probes + linear),
            "parent": (self.coarse.features, cell * features),
            "propose.details": (2 * self.bands, features),
        }
        biased: dict[str, tuple[int, ...]] = {
            "stem": (2 * probes, features),
            "propose.features": (features, features),
            "propose.fold": (cell * features, hidden),
            "propose.near": (*near, hidden, hidden),
            "propose.out": (hidden, 2 * positional),
            "information.fold": (cell * features, hidden),
            "information.out": (hidden, positional),
            "upsample.near": (*near, positional, 2 * hidden),
            "upsample.out": (2 * hidden, cell * hidden),
        }
        for block in ("first", "last"):
            biased[f"{block}.in"] = (features, bottleneck)
            biased[f"{block}.near"] = (*near, bottleneck, features)
            unbiased[f"{block}.out"] = (features, features)
        for index, (start, stop, _) in enumerate(self.passes):
            biased[f"absorb{index}.near"] = (*near, 2 * (stop - start), features)
            unbiased[f"absorb{index}.features"] = unbiased[f"absorb{index}.out"] = (features, features)
            if index:
                unbiased[f"filter{index}"] = (*near, self.passes[index - 1].stop, filters * (stop - start))
        for index, outputs in enumerate(self.outputs(level)):
            biased[f"inr{index}.features"] = (features, hidden)
            unbiased[f"inr{index}.positional"] = (hidden, hidden)
            biased[f"inr{index}.out"] = (hidden, outputs)
        if level:
            unbiased |= {"level": (3, features), "carry": (hidden, features)}
        if self.guides:
            guide = self.guides * self.bands
            unbiased |= {"guide.features": (2 * guide, features), "guide.filter": (guide, linear)}
        return unbiased | biased | {f"{name}.bias": shape[-1:] for name, shape in biased.items()}


def network_weights(architecture: Architecture, arrays: Weights, level: int) -> dict[str, Array]:
    """The weights for ``level``, from arrays named ``network/layer``."""
    prefix = f"{architecture.network(level)}/"
    weights = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if architecture.centred:
        weights["probe"] = weights["probe"] - weights["probe"].mean(axis=(0, 1))
    return weights


def pass_mask(part: Pass, height: int, width: int) -> np.ndarray:
    """The positions of a pass: ``[height, width, 1]``."""
    black = (np.arange(height) % 2 == 1)[:, None] ^ (np.arange(width) % 2 == 1)
    return ((black == (part.parity == 1)) | (part.parity < 0))[..., None]


def _signed_and_not(x: Array) -> Array:
    sizes = magnitude(x)
    return join(namespace(x).copysign(sizes, x), sizes)


def _block(weights: Weights, name: str, features: Array) -> Array:
    near = layer(weights, f"{name}.near", layer(weights, f"{name}.in", features), rectify=True)
    return layer(weights, f"{name}.out", near, plus=features)


def context(
    architecture: Architecture, weights: Weights, level: int, coarse: Array, parent: Array, guide: Array
) -> tuple[Array, Array]:
    """Features and linear predictions. ``parent`` and ``guide`` (the guides' details) may be None."""
    height, width = coarse.shape[1:3]
    probes = architecture.widths(level).features // 2
    filtered = layer(weights, "probe", coarse, padding="edge")
    linear = filtered[..., probes:]
    known = weights["level"][min(level - 1, 2)] if level else None
    if parent is not None:
        inherited = unfold(layer(weights, "parent", parent), architecture.axes)[:, :height, :width]
        known = inherited if known is None else inherited + known
    if guide is not None:
        known = layer(weights, "guide.features", _signed_and_not(guide), plus=known)
        linear = layer(weights, "guide.filter", guide, plus=linear)
    features = layer(weights, "stem", _signed_and_not(filtered[..., :probes]), plus=known, rectify=True)
    return _block(weights, "first", features), linear


def propose(architecture: Architecture, weights: Weights, features: Array, details: Array) -> Array:
    """The positional latents' posterior means and, after them, the logarithms of their added precisions."""
    seen = layer(weights, "propose.details", _signed_and_not(details))
    seen = layer(weights, "propose.features", features, plus=seen, rectify=True)
    seen = layer(weights, "propose.fold", fold(seen, architecture.axes), rectify=True)
    return layer(weights, "propose.out", seen + layer(weights, "propose.near", seen, rectify=True))


def information(architecture: Architecture, weights: Weights, features: Array) -> Array:
    """``ln s`` of a detail that would carry as much as each positional latent is expected to."""
    folded = layer(weights, "information.fold", fold(features, architecture.axes), rectify=True)
    return layer(weights, "information.out", folded) - 1


def upsample(
    architecture: Architecture, weights: Weights, latents: Array, padding: str = "constant"
) -> Array:
    """Positional encodings at twice the latents' resolution."""
    near = layer(weights, "upsample.near", latents, padding, rectify=True)
    return unfold(layer(weights, "upsample.out", near), architecture.axes)


def embed(weights: Weights, head: int, features: Array) -> Array:
    """The part of the INR's first layer that fine-tuning leaves alone."""
    return layer(weights, f"inr{head}.features", features)


def hidden(weights: Weights, head: int, embedded: Array, encodings: Array) -> Array:
    return layer(weights, f"inr{head}.positional", encodings, plus=embedded, rectify=True)


def output(weights: Weights, head: int, activations: Array) -> Array:
    """The INR's last layer, at the mean of its weights."""
    return layer(weights, f"inr{head}.out", activations)


def pass_filters(
    architecture: Architecture, weights: Weights, level: int, index: int, linear: Array, decoded: Array
) -> Array:
    """A pass's linear predictions, from those of ``context`` and from the bands decoded so far."""
    filters = architecture.widths(level).filters
    sizes = [filters * (stop - start) for start, stop, _ in architecture.passes]
    own = linear[..., sum(sizes[:index]) : sum(sizes[: index + 1])]
    if not index:
        return own
    return layer(weights, f"filter{index}", decoded[..., : architecture.passes[index - 1].stop], plus=own)


def predict(outputs: Array, filters: Array) -> tuple[Array, Array]:
    """The mean and ``ln s`` of a pass's details. The mean scales with the signal, as the details do."""
    xp = namespace(outputs)
    count = (outputs.shape[-1] - filters.shape[-1]) // 2
    log_scale = xp.clip(outputs[..., :count], *LOG_SCALE_RANGE)
    mean = 0.25 * outputs[..., count : 2 * count] * (1 + xp.exp(log_scale))
    mixed = filters * (0.25 + 0.25 * outputs[..., 2 * count :])
    for start in range(0, filters.shape[-1], count):
        mean += mixed[..., start : start + count]
    return mean, log_scale


def absorb(
    architecture: Architecture, weights: Weights, index: int, features: Array, decoded: Array, surprise: Array
) -> Array:
    """The features after a pass, from its bands as decoded so far and their distance from their means."""
    near = layer(weights, f"absorb{index}.near", join(squash(decoded), magnitude(surprise)))
    near = layer(weights, f"absorb{index}.features", features, plus=near, rectify=True)
    features = layer(weights, f"absorb{index}.out", near, plus=features)
    return _block(weights, "last", features) if index == len(architecture.passes) - 1 else features


def correction(outputs: Array) -> Array:
    """What the last head adds to the coarser image and, after it, to the details."""
    return namespace(outputs).clip(0.25 * outputs, -MAX_CORRECTION, MAX_CORRECTION)


def carry(weights: Weights, features: Array, encodings: Array) -> Array:
    """What the next finer level inherits."""
    return layer(weights, "carry", encodings, plus=features)


def finish(architecture: Architecture, coefficients: Array, size: tuple[int, int]) -> Array:
    """The next finer image, from the coarser image joined with the details."""
    coarse, details = coefficients[..., : architecture.channels], coefficients[..., architecture.channels :]
    return wavelet.synthesise(coarse, details, size, architecture.transform, architecture.axes)


ESCAPE_NATS = 11.0
"""About what it costs to name one coefficient and send its value directly."""


def detail_cost(residual: Array, log_scale: Array) -> Array:
    """Distortion plus rate, in nats, of a detail under its optimal posterior, or of an escape if cheaper."""
    xp = namespace(residual)
    variance = 1 + xp.exp(2 * log_scale)
    surprise = residual * residual / (2 * variance)
    # Past the price of an escape the cost grows only as the logarithm of the value sent.
    capped = xp.minimum(surprise, ESCAPE_NATS)
    return capped + 0.5 * xp.log(variance * (1 + 4 / ESCAPE_NATS * (surprise - capped)))


def positional_posterior(proposal: Array) -> tuple[Array, Array]:
    """Mean and log standard deviation from ``propose``; never wider than the prior."""
    xp = namespace(proposal)
    count = proposal.shape[-1] // 2
    return proposal[..., :count], -0.5 * xp.logaddexp(0.0, proposal[..., count:])
