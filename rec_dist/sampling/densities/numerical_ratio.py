"""The ratio of any two continuous distributions, with its peaks found numerically.

The search looks at about a thousand quantiles of each distribution and far into their tails. A spike that
holds less than about 1% of both can escape it; a sampler that then meets the spike raises an error.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import Family, bisect_floats, quietly
from rec_dist.sampling.densities.ratios import LineRatio, OutsideSupportError, Pieces

_TAIL_MASSES = np.concatenate([np.geomspace(1e-15, 1e-3, 128, endpoint=False), np.linspace(1e-3, 0.5, 400)])
_FAR = 2.0 ** np.arange(-4, 11)  # Beyond the outermost quantiles, in multiples of the distance between them.
_MARGIN_NATS = 1e-9  # Added to each peak, so that rounding cannot take the ratio above its bound.
_KL_LOGITS = -34, 34, 16385  # The quadrature's nodes. They reach tail masses of 2e-15.
_NEGLIGIBLE_MASS, _NEGLIGIBLE_LOG_DENSITY = 1e-12, -30  # Below these, a target counts as absent.
_ABSOLUTE_NOISE, _RELATIVE_NOISE = 1e-12, 1e-14  # In a log density: some fifty roundings.
_SHRINKING = 0.75  # Rises that fall by this factor add up to three times the last.
_ZOOMS, _ZOOM_CELLS = 12, 64  # Each narrows a bracket 32 times, so together they pass float64's resolution.
_FLOOR_NATS = -1e300  # In place of minus infinity, so that differences exist.


class NumericalRatio(LineRatio):
    @quietly
    def __init__(self, target: Family, proposal: Family, dimensions: int) -> None:
        self.target, self.proposal = target, proposal
        shape = (dimensions,)
        found = [
            _analyse(target.take(shape, one), proposal.take(shape, one))
            for one in np.arange(dimensions)[:, None]
        ]
        count = max(table.shape[1] for table in found)
        padded = np.stack(
            [np.pad(table, ((0, 0), (0, count - table.shape[1])), "edge") for table in found], -1
        )
        self.starts, self.peaks, self.ends, self.peak_log_ratios = padded
        self.is_repeat = np.arange(count)[:, None] >= [table.shape[1] for table in found]

    def superlevel(self, log_levels: np.ndarray) -> Pieces:
        rising = np.array([True, False])[:, None, None]
        low, high = np.stack([self.starts, self.peaks]), np.stack([self.peaks, self.ends])
        lower, upper = bisect_floats(lambda x: (self.log_ratio(x) >= log_levels) == rising, low, high)
        empty = self.is_repeat | (log_levels > self.peak_log_ratios)
        return list(zip(lower, np.where(empty, lower, upper), strict=True))

    @quietly
    def kl_nats(self) -> float:
        logits, spacing = np.linspace(*_KL_LOGITS, retstep=True)
        below, above = special.expit(logits)[:, None], special.expit(-logits)[:, None]
        log_ratios = self.log_ratio(self.target.point(below, above))
        # Rounding can put the outermost quantiles on the very edge of the support.
        return float((np.where(np.isfinite(log_ratios), log_ratios, 0) * below * above).sum() * spacing)


def _grid(target: Family, proposal: Family) -> tuple[np.ndarray, np.ndarray]:
    """Increasing points across the target's support, and whether that goes on to the left and the right."""
    zero = np.zeros(1)
    low, high = target.ppf(zero)[0], target.isf(zero)[0]
    if low < proposal.ppf(zero)[0] or high > proposal.isf(zero)[0]:
        raise OutsideSupportError
    points = np.concatenate(
        [side(_TAIL_MASSES) for part in (target, proposal) for side in (part.ppf, part.isf)]
    )
    if np.isnan(points).any():
        raise InputError("a distribution's quantile function returned a NaN")
    points = points[np.isfinite(points)]
    reach = np.ptp(points) * _FAR
    # Quantiles leave a gap between distant modes, and the valley there must be seen too.
    points = np.unique(points)
    points = np.concatenate([points, (points[1:] + points[:-1]) / 2, points[0] - reach, points[-1] + reach])
    points = np.unique(np.append(np.clip(points, low, high), [low, high]))
    # At a finite end both densities may vanish, and the ratio is then a limit.
    near = 2.0 ** -np.arange(1, 40)
    points = np.unique([*points, *(low + (points[1] - low) * near), *(high - (high - points[-2]) * near)])
    return points[np.isfinite(points)], np.isinf([low, high])


def _analyse(target: Family, proposal: Family) -> np.ndarray:
    """``[4, peaks]``: where each peak's rise starts, the peak, where its fall ends, and its log ratio."""

    def log_ratio(x: np.ndarray) -> np.ndarray:
        density = target.logpdf(x)
        return np.where(density == -np.inf, _FLOOR_NATS, density - proposal.logpdf(x))

    points, open_ends = _grid(target, proposal)
    density, reference = target.logpdf(points), proposal.logpdf(points)
    if np.isnan(density).any() or np.isnan(reference).any():
        raise InputError("a distribution's log density returned a NaN")
    # Far out a log density may underflow, and at an end both may be infinite. Neither says anything.
    vanished = (reference == -np.inf) & (density > -np.inf)
    if target.mass(points[:-1], points[1:])[vanished[:-1] & vanished[1:]].sum() > _NEGLIGIBLE_MASS:
        raise OutsideSupportError
    inside = (points > points[0]) & (points < points[-1])
    usable = np.isfinite(reference) | (vanished & ~inside & (density > _NEGLIGIBLE_LOG_DENSITY))
    points, values = points[usable], log_ratio(points[usable])
    noise = (
        _ABSOLUTE_NOISE
        + _RELATIVE_NOISE * np.nan_to_num(np.abs(density) + np.abs(reference), posinf=0)[usable]
    )
    rises = np.diff(values)
    moves = np.flatnonzero(np.abs(rises) > noise[1:] + noise[:-1])
    if not len(moves):
        return np.array([[points[0]], [np.median(points)], [points[-1]], [np.median(values) + _MARGIN_NATS]])
    up = rises[moves] > 0
    turns = np.flatnonzero(up[1:] != up[:-1])
    inner = _zoom(log_ratio, points[moves[turns]], points[moves[turns + 1] + 1], np.where(up[turns], 1, -1))
    knots = np.concatenate([points[:1], inner, points[-1:]])
    heights = log_ratio(knots)
    for end, outward in ((0, -rises[1::-1]), (-1, rises[-2:])):
        if open_ends[end] and outward[1] > max(2 * noise[end], _MARGIN_NATS):
            # The points double their distance, so rises that shrink add up to a finite limit.
            rest = outward[1] * _SHRINKING / (1 - _SHRINKING)
            heights[end] += rest if outward[1] < _SHRINKING * outward[0] else np.inf
    peaks = np.arange(int(up[0]), len(knots), 2)
    starts, ends = knots[np.maximum(peaks - 1, 0)], knots[np.minimum(peaks + 1, len(knots) - 1)]
    return np.stack([starts, knots[peaks], ends, heights[peaks] + _MARGIN_NATS])


def _zoom(
    function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """The maximum of ``sign * function`` in each bracket. It may be a kink or the edge of a jump."""
    columns = np.arange(len(low))
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _ZOOM_CELLS + 1)
        best = (sign * function(points)).argmax(axis=0)
        low, high = (
            points[np.maximum(best - 1, 0), columns],
            points[np.minimum(best + 1, _ZOOM_CELLS), columns],
        )
    return points[best, columns]
