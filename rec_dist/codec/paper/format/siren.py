"""The SIREN of the ``paper`` preset, as a function of one flat vector of weights."""

import math
from collections.abc import Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

FREQUENCY = 30.0
"""The authors': every hidden layer is ``sin(30 x)``."""
_FOURIER_RATIO = 2.2
"""Between one frequency and the next. It is not 2, so that no feature is a harmonic of another."""


def layer_sizes(widths: Sequence[int]) -> list[int]:
    """The number of weights and biases in each layer."""
    return [(inputs + 1) * outputs for inputs, outputs in pairwise(widths)]


def initial_bounds(widths: Sequence[int]) -> np.ndarray:
    """For each weight, the half-width of its first, uniform distribution.

    The hidden layers start nearly linear and the output at a signal's scale, which shortens training.
    """
    bounds = [math.sqrt(3 / inputs) / FREQUENCY for inputs in widths[:-2]] + [math.sqrt(0.5 / widths[-2])]
    return np.repeat(bounds, layer_sizes(widths)).astype(np.float32)


def fourier_features(patch: Sequence[int], count: int) -> np.ndarray:
    """``[positions, count]``: cosines and sines along each axis in turn, at geometrically spaced frequencies.

    They start at half a cycle in a patch, and end by one cycle in four samples.
    """
    positions = np.indices(patch).reshape(len(patch), -1) + 0.5
    phases = []
    for axis, length in enumerate(patch):
        pairs = len(range(axis, count // 2, len(patch)))
        highest = max(min(length / 4, 0.5 * _FOURIER_RATIO ** (pairs - 1)), 0.5)
        phases += [
            2 * np.pi * cycles * positions[axis] / length for cycles in np.geomspace(0.5, highest, pairs)
        ]
    return np.concatenate([np.cos(phases), np.sin(phases)]).T.astype(np.float32)


def _half_turns(angle: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``angle`` as a rest within ±π/2, and the sign that the whole half turns give its sine and cosine."""
    turns = jnp.floor(angle * (1 / math.pi) + 0.5)
    return angle - turns * math.pi, 1 - 2 * (turns - 2 * jnp.floor(turns * 0.5))


def _series(rest: jax.Array, first_power: int) -> jax.Array:
    """The Taylor series of the cosine (0), or of the sine over its argument (1), to within 1e-6."""
    square, total = rest * rest, jnp.zeros_like(rest)
    for term in reversed(range(6)):
        total = total * square + (-1) ** term / math.factorial(2 * term + first_power)
    return total


@jax.custom_jvp
def sine(angle: jax.Array) -> jax.Array:
    """``sin`` as a polynomial. On a CPU, XLA's own costs more than the layers between."""
    rest, sign = _half_turns(angle)
    return sign * rest * _series(rest, 1)


@sine.defjvp
def _sine_derivative(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    rest, sign = _half_turns(primals[0])
    return sine(primals[0]), sign * _series(rest, 0) * tangents[0]


def siren(widths: Sequence[int], weights: jax.Array, inputs: jax.Array) -> jax.Array:
    """One patch's INR, from ``inputs[positions, widths[0]]`` to ``[positions, widths[-1]]``."""
    layers = jnp.split(weights, np.cumsum(layer_sizes(widths))[:-1])
    for index, (layer, outputs) in enumerate(zip(layers, widths[1:], strict=True)):
        matrix = layer.reshape(-1, outputs)
        inputs = inputs @ matrix[:-1] + matrix[-1]
        if index < len(layers) - 1:
            inputs = sine(FREQUENCY * inputs)
    return inputs
