"""What the networks of every generation have in common: what one level knows about its details.

All values are in units of the step, and all arrays are ``[batch, height, width, channels]``.

    coarser image ─▶ context ─▶ information ─▶ (positional latents are coded) ─▶ walk
    parent ───────────┘                                                           │
          ┌───────────────────────────────────────────────────────────────────────┘
          └▶ head 0 ─▶ (a pass is coded) ─▶ head 1 ─▶ … ─▶ last head: a correction, and the next parent

Each generation writes this once. Coding runs it on NumPy arrays; training and fine-tuning run it in JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common.layers import Array, namespace

LOG_SCALE_RANGE = (-6.0, 20.0)
MAX_CORRECTION = 4.0
"""Errors are of the order of one step, so a larger correction is the network extrapolating."""
OUTPUT_GAIN = 0.25
"""Heads' outputs count this much in a mean or a correction, which keeps the first steps of training tame."""
AIM_BOUNDS = 2.0, 1.5
"""Beyond such an offset and log weight, the encoder's aim would ask for samples that no beam finds."""


class Pass(NamedTuple):
    """The bands ``start:stop``, on the squares of one colour of a chessboard or (``parity`` -1) on all."""

    start: int
    stop: int
    parity: int | tuple[int, ...] = -1
    """One for all its bands, or one for each."""

    @property
    def bands(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def size(self) -> int:
        return self.stop - self.start

    def mask(self, height: int, width: int) -> np.ndarray:
        """Its coefficients: ``[height, width, size]``."""
        parity = np.broadcast_to(self.parity, self.size)
        squares = (np.array([[0, 1], [1, 0]])[..., None] == parity) | (parity < 0)
        return np.tile(squares, (-(-height // 2), -(-width // 2), 1))[:height, :width]


@dataclass(frozen=True)
class Architecture:
    """The finest level has three quarters of the positions, so it has a narrower network of its own."""

    generation: ClassVar[int]
    channels: int = 3
    axes: int = 2
    transform: str = "cdf97"
    centred: bool = True
    """Whether adding a constant to the signal leaves the predictions unchanged."""
    guides: int = 0
    """Planes of side information that both ends have, such as a video frame's prediction."""

    @property
    def bands(self) -> int:
        return self.channels * (2**self.axes - 1)

    def at(self, level: int) -> "Architecture":
        """With the channels and bands that this level has."""
        return self

    def network(self, level: int) -> str:
        return "coarse" if level else "fine"

    def schedule(self, level: int) -> tuple[Pass, ...]:
        raise NotImplementedError

    def widths(self, level: int) -> Any:
        """Channel counts, among them the INR's ``hidden`` and the ``positional`` latents."""
        raise NotImplementedError

    def filters(self, level: int, part: Pass) -> int:
        """Linear predictions of each of a pass's coefficients, which the INR mixes."""
        raise NotImplementedError

    def outputs(self, level: int) -> list[int]:
        """The size of each head of the INR."""
        heads = [(2 + self.filters(level, part)) * part.size for part in self.schedule(level)]
        return [*heads, self.at(level).channels + self.at(level).bands]

    def shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        """The shape of every array that is trained for ``level``."""
        raise NotImplementedError


class Gain(NamedTuple):
    """How a level's step differs from its plane's. Its coefficients come multiplied by ``field``."""

    tilt: Array
    """``[batch]``: the coarser level's step over this one's."""
    field: Array = None
    """At each position, or None if it is the same everywhere."""


class Context(NamedTuple):
    """What a level knows before any of it is decoded."""

    features: Array
    linear: Array
    """Linear filters of the coarser image."""


class Head(NamedTuple):
    """One head of the INR, at the mean of its last layer's weights."""

    hidden: Array
    outputs: Array
    filters: Array | None = None
    """Linear predictions. The last head has none."""


Exchange = Callable[[int, Head], tuple[Array, Array]]
"""Codes a pass. Gives all bands as decoded so far, and their distances from their means; 0 for the others."""


class Network(Protocol):
    """The networks of one level."""

    def context(self, coarse: Array, parent: Array, guide: Array, gain: Gain) -> Context:
        """``parent`` and ``guide`` may be None."""

    def information(self, context: Context) -> Array:
        """``ln s`` of a detail that would carry as much as each positional latent is expected to, if any."""

    def walk(self, context: Context, positional: Array, exchange: Exchange) -> tuple[Head, Array]:
        """Through all passes, to the last head and the next finer level's parent."""

    def values(self, hidden: Array) -> Array:
        """A head's activations as floats."""

    def propose(self, context: Context, details: Array, finer: Array) -> tuple[Array, Array]:
        """The encoder's: outputs for ``positional_posterior`` if any, and its view of the details."""

    def sighting(self, residual: Array, scale: Array) -> Array:
        """What ``aim`` sees of a pass's details. ``Mask.residuals`` gives the same."""

    def aim(self, index: int, view: Array, head: Head, seen: Array) -> Array:
        """The encoder's: outputs for ``bounded_aim``, first one of each band and then the other; or None."""


def predict(outputs: Array, filters: Array) -> tuple[Array, Array]:
    """The mean and ``ln s`` of a pass's details. The mean scales with the signal, as the details do."""
    xp = namespace(outputs)
    count = (outputs.shape[-1] - filters.shape[-1]) // 2
    log_scale = xp.clip(outputs[..., :count], *LOG_SCALE_RANGE)
    mean = OUTPUT_GAIN * outputs[..., count : 2 * count] * (1 + xp.exp(log_scale))
    for start in range(0, filters.shape[-1], count):
        mix = outputs[..., 2 * count + start : 3 * count + start]
        mean += filters[..., start : start + count] * (OUTPUT_GAIN + OUTPUT_GAIN * mix)
    return mean, log_scale


def correction(outputs: Array) -> Array:
    """What the last head adds to the coarser image and, after it, to the details."""
    return namespace(outputs).clip(OUTPUT_GAIN * outputs, -MAX_CORRECTION, MAX_CORRECTION)


def bounded_aim(first: Array, second: Array) -> tuple[Array, Array]:
    """An offset to each detail's target, and ``ln`` of its weight."""
    xp, pairs = namespace(first), zip((first, second), AIM_BOUNDS, strict=True)
    return tuple(xp.clip(OUTPUT_GAIN * outputs, -bound, bound) for outputs, bound in pairs)


def positional_posterior(proposal: Array) -> tuple[Array, Array]:
    """Mean and log standard deviation from ``propose``; never wider than the prior."""
    xp = namespace(proposal)
    count = proposal.shape[-1] // 2
    return proposal[..., :count], -0.5 * xp.logaddexp(0.0, proposal[..., count:])
