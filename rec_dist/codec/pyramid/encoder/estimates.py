"""A tile's size and error at every step, estimated without the networks.

Each coefficient is taken for a Gaussian of its neighbourhood's variance, and coded by reverse water-filling.
The figures are rough. Their slopes are good, so one rehearsal at a nearby step makes them accurate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.codec.pyramid.format.plane import decompose, stacked

_CELLS_PER_OCTAVE = 8
_OCTAVES = np.arange(-40 * _CELLS_PER_OCTAVE, 10 * _CELLS_PER_OCTAVE) / _CELLS_PER_OCTAVE
STEPS = 2.0**_OCTAVES
"""As shares of the signal's peak."""
_FIXED_BITS = 80
_THRESHOLD, _COST = 1.3, 1.1
"""Fitted so that a first rehearsal usually lands near enough to be the last."""


def _local_variance(energy: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        if energy.shape[axis] > 1:
            edges = np.take(energy, np.arange(-1, energy.shape[axis] + 1), axis, mode="clip").swapaxes(
                0, axis
            )
            energy = ((edges[:-2] + edges[1:-1] + edges[2:]) / 3).swapaxes(0, axis)
    return energy


@cache
def _water_filling() -> tuple[np.ndarray, np.ndarray]:
    """``[variance, step]``: the bits of a coefficient, and the share of its energy that is lost."""
    # A real coder does not know the variances, so its threshold is soft.
    ratio = (STEPS[:, None] / (_THRESHOLD * STEPS)) ** 2
    return np.log2(1 + ratio**2) * (_COST / 4), (1 + ratio**2) ** -0.5


def _rounded(mean_squared_error: np.ndarray) -> np.ndarray:
    """What a Gaussian error becomes when the decoder rounds to integers."""
    reach = np.sqrt(2 * np.maximum(mean_squared_error, 1e-12))
    small = sum((2 * k - 1) * np.vectorize(math.erfc)((k - 0.5) / reach) for k in range(1, 6))
    return np.where(mean_squared_error > 1, mean_squared_error + 1 / 12, small)


@dataclass(frozen=True)
class Estimate:
    """At each of ``steps``, in the samples' units."""

    steps: np.ndarray
    level_bits: np.ndarray
    """``[levels, steps]``."""
    squared_errors: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return (self.level_bits.sum(axis=0) + _FIXED_BITS) / 8

    def at(self, values: np.ndarray, step: float) -> float:
        return float(np.exp(np.interp(np.log(step), np.log(self.steps), np.log(values + 1e-300))))

    def step_for(self, values: np.ndarray, wanted: float) -> float:
        """Where ``values``, which rise or fall with the step, reach ``wanted``."""
        order = slice(None, None, 1 if values[-1] >= values[0] else -1)
        logs = np.log(values[order] + 1e-300) + 1e-9 * np.arange(len(values))
        return float(np.exp(np.interp(np.log(max(wanted, 1e-300)), logs, np.log(self.steps[order]))))


def estimate(
    planes: Sequence[np.ndarray], architecture: Architecture, peak: float, integers: bool
) -> Estimate:
    tables: dict[int, np.ndarray] = {}
    for plane in planes:
        levels = decompose((plane / peak).astype(np.float32), architecture)
        coarsest = levels[-1][0] if levels else stacked(plane) / peak
        for number, bands in enumerate([*(bands for _, bands in levels), coarsest]):
            energy = np.square(bands)
            cells = np.log2(_local_variance(energy) + 1e-30) * (_CELLS_PER_OCTAVE / 2)
            cells = (
                np.clip(cells - _OCTAVES[0] * _CELLS_PER_OCTAVE + 0.5, 0, len(STEPS) - 1).astype(int).ravel()
            )
            sums = [np.bincount(cells, weights, len(STEPS)) for weights in (None, energy.ravel())]
            tables[number] = tables.get(number, 0) + np.stack(sums)
    counts, energies = np.stack(list(tables.values()), axis=1)
    bits, lost = _water_filling()
    level_bits, squared_errors = counts @ bits, peak * peak * (energies.sum(axis=0) @ lost)
    if integers:
        samples = sum(plane.size for plane in planes)
        squared_errors = samples * _rounded(squared_errors / samples)
    return Estimate(peak * STEPS, level_bits, squared_errors)
