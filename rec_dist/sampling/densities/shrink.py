"""The shrink function of GPRS (section 4.2.3): it solves ``level' = residual(level)`` from ``level(0) = 0``.

The residual is convex. It is replaced by chords, on each of which the equation is linear and is solved
exactly. Chords are split until they are so close that the sample's total variation error is below 1e-5.
"""

from dataclasses import dataclass

import numpy as np

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import quietly
from rec_dist.sampling.densities.ratios import Ratio

_TOLERANCE = 2e-6  # Of a chord, times the root of its residual. The errors then add up to less than 1e-5.
_RELATIVE_TOLERANCE = 0.02  # Of a chord, where the residual is so small that the other would allow anything.
_LARGEST_REST = 1e-7  # The target's mass that may lie above the highest level.
_SPLIT_CAUTION = 1.2  # A chord's error falls as the square of its parts. This many more spare most a round.
_MOST_PARTS = 32  # In one round, since a kink would ask for far too many.
_SMALLEST_RESIDUAL = 1e-10  # The chance of outlasting the last level, which is then held.
_MAX_LOG_LEVEL = 690.0  # float64 ends at e^709.
_ROUNDS = 8


@dataclass(frozen=True)
class Shrink:
    """The ends of the chords, and the times at which the level reaches them."""

    levels: np.ndarray
    residuals: np.ndarray
    widths: np.ndarray
    """Minus each chord's slope, which is the mean width along it."""
    times: np.ndarray

    @quietly
    def log_level(self, times: np.ndarray) -> np.ndarray:
        times = np.minimum(times, self.times[-1])
        chord = np.searchsorted(self.times[1:-1], times)
        width = self.widths[chord]
        climb = -np.expm1(width * (self.times[chord] - times)) * self.residuals[chord] / width
        return np.log(self.levels[chord] + climb)


@quietly
def solve_shrink(ratio: Ratio) -> Shrink:
    top = np.exp(min(ratio.log_bound, _MAX_LOG_LEVEL))
    first = np.concatenate([2.0 ** np.arange(-4, np.log2(top) - 1), top * (1 - 2.0 ** -np.arange(1, 40))])
    levels, residuals = np.append(0, first), np.append(1, ratio.joint_residual(np.log(first)))
    if residuals[-1] > _LARGEST_REST:
        raise InputError(
            f"the density ratio is often above 2^{np.log2(top):.0f}; use bnb-gprs on each dimension"
        )
    end = np.argmax(residuals <= max(_SMALLEST_RESIDUAL, residuals[-1])) + 1
    levels, residuals = levels[:end], residuals[:end]
    unchecked = np.ones(len(levels) - 1, bool)
    for _ in range(_ROUNDS):
        chords = np.flatnonzero(unchecked)
        if not len(chords):
            break
        middle = ratio.joint_residual(np.log((levels[chords] + levels[chords + 1]) / 2))
        error = (residuals[chords] + residuals[chords + 1]) / 2 - middle
        # A chord matters in proportion to the chance of getting that far, which is the residual.
        size = np.maximum(residuals[chords + 1], _SMALLEST_RESIDUAL)
        allowed = np.minimum(_TOLERANCE * np.sqrt(size), _RELATIVE_TOLERANCE * size)
        parts = np.ones(len(unchecked), int)
        wanted = np.clip(np.ceil(_SPLIT_CAUTION * np.sqrt(np.abs(error) / allowed)), 2, _MOST_PARTS)
        parts[chords] = np.where((error > allowed) & (residuals[chords] > _SMALLEST_RESIDUAL), wanted, 1)
        parent = np.repeat(np.arange(len(parts)), parts)
        share = (np.arange(len(parent)) - (np.cumsum(parts) - parts)[parent]) / parts[parent]
        levels = np.append(levels[parent] + share * np.diff(levels)[parent], levels[-1])
        residuals, new = np.append(residuals[parent], residuals[-1]), np.flatnonzero(share)
        residuals[new] = ratio.joint_residual(np.log(levels[new]))
        unchecked = parts[parent] > 1
    falling = np.append(True, residuals[1:] < np.minimum.accumulate(residuals)[:-1])
    keep = falling & (residuals > _SMALLEST_RESIDUAL / 100)
    levels, residuals = levels[keep], residuals[keep]
    drops = -np.diff(residuals)
    widths = drops / np.diff(levels)
    return Shrink(
        levels, residuals, widths, np.append(0, np.cumsum(np.log1p(drops / residuals[1:]) / widths))
    )
