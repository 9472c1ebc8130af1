"""Width and residual of a diagonal Gaussian pair in several dimensions, to a relative error of about 1e-7.

The *gap* ``ln sup r - ln r(Y)`` is a weighted sum of non-central χ² variables. Its distribution has no closed
form but its Laplace transform has, and that is inverted by the trapezoidal rule along a vertical line with
Euler summation. The line passes near the saddle point, which keeps the error relative even in the tail.
"""

import numpy as np
from scipy import special

from rec_dist.errors import InputError

_TOLERANCE = 1e-8  # Between two estimates in a row: a tenth of the error that is promised.
_MAX_TERMS = 1 << 15
_EULER_WEIGHTS = special.comb(11, np.arange(12)) / 2**11
_LOG_SADDLE_RANGE = -20.0, 60.0  # Wider than the gaps that float64 can tell from zero call for.
_SADDLE_HALVINGS = 20  # The line need only pass near it.
_FEWEST_TERMS, _MOST_TERMS = 24, 256  # At a time: twice what Euler summation reads, and a bound on memory.
_DAMPING = 10.0  # Aliasing falls as exp(-2 * this), and rounding errors grow as exp(this).


def gaussian_residual(curvature: np.ndarray, slope: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The residual at the levels that lie ``gaps`` nats below the ratio's peak."""
    return _invert(curvature, slope, gaps, tilt=0, poles=(0, -1), log_scale=0)


def gaussian_width(
    curvature: np.ndarray, slope: np.ndarray, gaps: np.ndarray, log_bound: float
) -> np.ndarray:
    """The width at those levels. Dividing by the ratio, a tilt, turns the target into the proposal."""
    return np.minimum(_invert(curvature, slope, gaps, tilt=-1, poles=(0,), log_scale=-log_bound), 1)


def _invert(
    curvature: np.ndarray,
    slope: np.ndarray,
    gaps: np.ndarray,
    tilt: float,
    poles: tuple[float, ...],
    log_scale: float,
) -> np.ndarray:
    """The function whose transform is ``exp(log_scale) E[exp(-(s + tilt) gap)] / prod(s - poles)``."""
    weights, group, counts = np.unique(curvature, return_inverse=True, return_counts=True)
    shifts = np.bincount(group, slope**2 / (2 * curvature), len(weights))

    def log_transform(s: np.ndarray) -> np.ndarray:
        total = log_scale - sum(np.log(s - pole) for pole in poles)
        for weight, count, shift in zip(weights, counts, shifts, strict=True):
            spread = 1 + weight * (s + tilt)
            total = total - count / 2 * np.log(spread) - shift * (s + tilt) / spread
        return np.asarray(total)

    def saddle(gap: np.ndarray) -> np.ndarray:
        low, high = (np.full(len(gap), end) for end in _LOG_SADDLE_RANGE)
        for _ in range(_SADDLE_HALVINGS):
            s = np.exp((low + high) / 2)
            spread = 1 + weights * (s[:, None] + tilt)
            mean = (counts * weights / 2 / spread + shifts / spread**2).sum(axis=1)
            too_small = mean + sum(1 / (s - pole) for pole in poles) > gap
            low, high = np.where(too_small, np.log(s), low), np.where(too_small, high, np.log(s))
        return np.exp(high)

    values = np.zeros(len(gaps))
    pending = np.flatnonzero(gaps > 0)
    line = saddle(gaps[pending]) + _DAMPING / gaps[pending]
    total, done = np.zeros(len(pending)), 0
    while len(pending):
        if done >= _MAX_TERMS:
            raise InputError("the width function of this pair does not converge; use astar")
        gap, terms = gaps[pending, None], np.arange(done, done + min(max(done, _FEWEST_TERMS), _MOST_TERMS))
        s = line[:, None] + 1j * np.pi * terms / gap
        summands = np.exp(s * gap + log_transform(s)).real * np.where(terms, 1, 0.5) / gap
        sums = total[:, None] + np.cumsum(summands, axis=1)
        estimate = sums[:, -len(_EULER_WEIGHTS) :] @ _EULER_WEIGHTS
        moving = np.abs(estimate - values[pending]) > _TOLERANCE * np.abs(estimate)
        values[pending] = estimate
        pending, line, total, done = pending[moving], line[moving], sums[moving, -1], terms[-1] + 1
    return values
