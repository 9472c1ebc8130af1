"""The density ratio ``r`` of a target to a proposal, and the pairs for which it has a closed form.

A level ``h`` has a *width*, the proposal's mass where ``r ≥ h``, and a *residual*, the target's mass that
lies above the level: ``E[max(r - h, 0)]`` under the proposal. The thesis calls them ``w_P`` (definition
3.1.1) and ``S``.
"""

import copy
import math
from functools import reduce
from typing import Any, Self

import numpy as np

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import Categorical, Family, Gaussian, Laplace, Uniform, quietly
from rec_dist.sampling.densities.gaussian_widths import gaussian_residual, gaussian_width

Pieces = list[tuple[np.ndarray, np.ndarray]]
OUTSIDE_SUPPORT = "the target has mass where the proposal has none, so no method can code it"


class Ratio:
    """A pair as a whole, which is what the samplers that scan a Poisson process need."""

    log_bound: float
    """``ln sup r``, which may be infinite."""

    def joint_log_ratio(self, points: np.ndarray) -> np.ndarray:
        """``[count]`` from points ``[count, dimensions]``."""
        raise NotImplementedError

    def kl_nats(self) -> float:
        raise InputError("the KL divergence of this pair is unknown: give max_steps in place of epsilon")

    def joint_width(self, log_levels: np.ndarray) -> np.ndarray:
        raise self._no_width()

    def joint_residual(self, log_levels: np.ndarray) -> np.ndarray:
        raise self._no_width()

    def _no_width(self) -> InputError:
        return InputError(
            "this pair has no width function, which gprs needs: in several dimensions only uniforms and "
            "Gaussians narrower than the proposal have one; use astar, or dyadic-gprs on each dimension"
        )


class BoundedRatio(Ratio):
    """Any two densities, with a bound that the user vouches for."""

    def __init__(self, target: Family, proposal: Family, shape: tuple[int, ...], log_bound: float) -> None:
        self.target, self.proposal, self.shape, self.log_bound = target, proposal, shape, log_bound

    def joint_log_ratio(self, points: np.ndarray) -> np.ndarray:
        points = points.reshape(len(points), *self.shape)
        target, proposal = (part.logpdf(points) for part in (self.target, self.proposal))
        return target.reshape(len(points), -1).sum(axis=1) - proposal.reshape(len(points), -1).sum(axis=1)


class CategoricalRatio(Ratio):
    @quietly
    def __init__(self, target: Categorical, proposal: Categorical) -> None:
        self.target, self.proposal = target.probabilities, proposal.probabilities
        if len(self.target) != len(self.proposal):
            raise InputError(
                f"the target has {len(self.target)} categories, the proposal {len(self.proposal)}"
            )
        self.log_ratios = np.where(self.target > 0, np.log(self.target) - np.log(self.proposal), -np.inf)
        self.log_bound = float(self.log_ratios.max())
        if self.log_bound == np.inf:
            raise OutsideSupportError

    def joint_log_ratio(self, points: np.ndarray) -> np.ndarray:
        return self.log_ratios[points[:, 0]]

    def kl_nats(self) -> float:
        return float(self.target @ np.where(self.target > 0, self.log_ratios, 0))

    def _mass_above(self, probabilities: np.ndarray, log_levels: np.ndarray) -> np.ndarray:
        order = np.argsort(-self.log_ratios)
        counts = np.searchsorted(-self.log_ratios[order], -log_levels, side="right")
        return np.append(0, np.cumsum(probabilities[order]))[counts]

    def joint_width(self, log_levels: np.ndarray) -> np.ndarray:
        return self._mass_above(self.proposal, log_levels)

    def joint_residual(self, log_levels: np.ndarray) -> np.ndarray:
        return self._mass_above(self.target, log_levels) - np.exp(log_levels) * self.joint_width(log_levels)


class OutsideSupportError(InputError):
    """Every divergence of the pair is infinite."""

    def __init__(self, message: str = OUTSIDE_SUPPORT) -> None:
        super().__init__(message)


class LineRatio(Ratio):
    """Independent dimensions on the real line, each with a ratio that is monotone between a few peaks.

    The last axis of every array runs over the dimensions. One dimension broadcasts against any number.
    """

    target: Any
    proposal: Any
    peaks: np.ndarray
    """``[peaks, dimensions]``: the local maxima. A dimension with fewer repeats one."""
    peak_log_ratios: np.ndarray

    @property
    def dimensions(self) -> int:
        return self.peaks.shape[1]

    @property
    def log_bound(self) -> float:  # type: ignore[override]
        return float(self.peak_log_ratios.max(axis=0).sum())

    @property
    def is_unimodal(self) -> bool:
        return bool((self.peaks == self.peaks[0]).all())

    def take(self, dimensions: np.ndarray) -> Self:
        """The pair for some of the dimensions."""
        if self.dimensions == 1:
            return self
        taken = copy.copy(self)
        for name, value in vars(self).items():
            is_family = isinstance(value, Family)
            vars(taken)[name] = (
                value.take((self.dimensions,), dimensions) if is_family else value[..., dimensions]
            )
        return taken

    def log_ratio(self, x: np.ndarray) -> np.ndarray:
        target = self.target.logpdf(x)
        return np.where(target == -np.inf, -np.inf, target - self.proposal.logpdf(x))

    def superlevel(self, log_levels: np.ndarray) -> Pieces:
        """The ends of disjoint intervals that together are ``{r ≥ level}``. Some may be empty."""
        raise NotImplementedError

    @quietly
    def interval_log_bound(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """``ln sup r`` over an interval: at a peak inside it, or at the end nearest to one outside."""
        bounds = []
        for peak, height in zip(self.peaks, self.peak_log_ratios, strict=True):
            nearest = np.clip(peak, lower, upper)
            bounds.append(np.where(nearest == peak, height, self.log_ratio(nearest)))
        return reduce(np.maximum, bounds)

    @quietly
    def width_and_residual(
        self, log_levels: np.ndarray, within: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each dimension, on the whole line or within an interval."""
        pieces = self.superlevel(log_levels)
        if within is not None:
            pieces = [(np.clip(lower, *within), np.clip(upper, *within)) for lower, upper in pieces]
        width, mass = (
            reduce(np.add, [part.mass(*piece) for piece in pieces]) for part in (self.proposal, self.target)
        )
        return width, mass - np.exp(log_levels) * width

    def joint_log_ratio(self, points: np.ndarray) -> np.ndarray:
        return self.log_ratio(points).sum(axis=1)

    def joint_width(self, log_levels: np.ndarray) -> np.ndarray:
        if self.dimensions > 1:
            raise self._no_width()
        return self.width_and_residual(log_levels)[0]

    def joint_residual(self, log_levels: np.ndarray) -> np.ndarray:
        if self.dimensions > 1:
            raise self._no_width()
        return self.width_and_residual(log_levels)[1]


class GaussianRatio(LineRatio):
    """``ln r = offset + slope t - curvature t² / 2``, where ``t`` is standardised by the target."""

    @quietly
    def __init__(self, target: Gaussian, proposal: Gaussian) -> None:
        self.target, self.proposal = target, proposal
        mean, std = proposal.standardise(target.mean), target.std / proposal.std
        self.offset, self.slope, self.curvature = mean**2 / 2 - np.log(std), mean * std, (1 - std) * (1 + std)
        flat, wide = (std == 1) & (mean == 0), std > 1
        mode = np.where(flat, 0, self.slope / self.curvature)
        ends = [np.where(wide, end, mode) for end in (-np.inf, np.inf)] if wide.any() else [mode]
        self.peaks = target.restore(np.stack(ends))
        height = np.where(wide, np.inf, self.offset + self.slope * mode / 2)
        self.peak_log_ratios = np.broadcast_to(height, self.peaks.shape)

    def log_ratio(self, x: np.ndarray) -> np.ndarray:
        t = self.target.standardise(x)
        return self.offset + t * (self.slope - self.curvature / 2 * t)

    def kl_nats(self) -> float:
        return float((self.offset - self.curvature / 2).sum())

    def superlevel(self, log_levels: np.ndarray) -> Pieces:
        excess = log_levels - self.offset
        root = np.sqrt(np.maximum(self.slope**2 - 2 * self.curvature * excess, 0))
        # This form of the two roots stays accurate as the curvature goes to zero.
        pivot = self.slope + np.copysign(root, self.slope)
        far = pivot / self.curvature
        near = np.where(root > 0, 2 * excess / pivot, far)
        lower, upper = np.minimum(near, far), np.maximum(near, far)
        if (flat := np.isnan(far)).any():  # The target is the proposal.
            lower, upper = (
                np.where(flat, -np.inf, lower),
                np.where(flat, np.copysign(np.inf, 0 - excess), upper),
            )
        lower, upper = self.target.restore(lower), self.target.restore(upper)
        if len(self.peaks) == 1:
            return [(lower, upper)]
        wide = self.curvature < 0  # Then the ratio is high outside the roots.
        left = np.where(wide, -np.inf, lower), np.where(wide, lower, upper)
        return [left, (upper, np.where(wide, np.inf, upper))]

    def _joint_terms(self, log_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.log_bound == np.inf:
            raise self._no_width()
        curved = self.curvature > 0
        return self.curvature[curved], self.slope[curved], self.log_bound - log_levels

    def joint_width(self, log_levels: np.ndarray) -> np.ndarray:
        if self.dimensions == 1:
            return super().joint_width(log_levels)
        return gaussian_width(*self._joint_terms(log_levels), self.log_bound)

    def joint_residual(self, log_levels: np.ndarray) -> np.ndarray:
        if self.dimensions == 1:
            return super().joint_residual(log_levels)
        return gaussian_residual(*self._joint_terms(log_levels))


class LaplaceRatio(LineRatio):
    """For a target no wider than the proposal: ``ln r`` is linear but for a kink at each location."""

    def __init__(self, target: Laplace, proposal: Laplace) -> None:
        self.target, self.proposal = target, proposal
        self.shift, self.scale = np.broadcast_arrays(
            proposal.standardise(target.location), target.scale / proposal.scale
        )
        self.peaks = np.broadcast_to(target.location, self.shift.shape)[None]
        self.peak_log_ratios = (np.abs(self.shift) - np.log(self.scale))[None]

    def kl_nats(self) -> float:
        return float(
            (self.peak_log_ratios[0] + self.scale * np.exp(-np.abs(self.shift) / self.scale) - 1).sum()
        )

    def superlevel(self, log_levels: np.ndarray) -> Pieces:
        gap, distance = self.peak_log_ratios[0] - log_levels, np.abs(self.shift)
        gentle, steep = 1 / self.scale - 1, 1 / self.scale + 1
        outward = np.where(gap > 0, gap / gentle, 0)
        beyond = gap - distance * steep  # What is left to descend at the proposal's location.
        inward = np.where(beyond > 0, distance + beyond / gentle, np.maximum(gap, 0) / steep)
        left, right = np.where(self.shift < 0, outward, inward), np.where(self.shift < 0, inward, outward)
        return [(self.peaks[0] - left * self.proposal.scale, self.peaks[0] + right * self.proposal.scale)]


class UniformRatio(LineRatio):
    """Constant on the target's support."""

    def __init__(self, target: Uniform, proposal: Uniform) -> None:
        self.target, self.proposal = target, proposal
        if (target.low < proposal.low).any() or (target.high > proposal.high).any():
            raise OutsideSupportError
        self.peak_log_ratios = (np.log(proposal.high - proposal.low) - np.log(target.high - target.low))[None]
        self.peaks = np.broadcast_to((target.low + target.high) / 2, self.peak_log_ratios.shape)

    def kl_nats(self) -> float:
        return self.log_bound

    def superlevel(self, log_levels: np.ndarray) -> Pieces:
        return [
            (
                self.target.low,
                np.where(log_levels <= self.peak_log_ratios[0], self.target.high, self.target.low),
            )
        ]

    def joint_width(self, log_levels: np.ndarray) -> np.ndarray:
        return np.where(log_levels <= self.log_bound, math.exp(-self.log_bound), 0)

    def joint_residual(self, log_levels: np.ndarray) -> np.ndarray:
        return -np.expm1(np.minimum(log_levels - self.log_bound, 0))
