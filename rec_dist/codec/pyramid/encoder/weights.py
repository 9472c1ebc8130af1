"""Fits a level's weight latents in closed form, from one rehearsal of it. It needs no JAX."""

import numpy as np

from rec_dist.codec.pyramid.encoder.posterior import Gaussian, detail_posterior
from rec_dist.codec.pyramid.encoder.sensitivity import Trace, hierarchy_posteriors, sensitivity
from rec_dist.codec.pyramid.format import plan
from rec_dist.codec.pyramid.format.level import Level

Posteriors = tuple[Gaussian | None, ...]
"""Of the tile, group and patch latents. None for those that are not worth coding."""
NONE: Posteriors = (None, None, None)
SECTION_BITS = 12
"""A section's length, and its padding on average."""

_LEAST_POSITIONS, _BUSY_DETAIL, _LEAST_BUSY = 1024, 2.0, 0.075
_LEAST_GAIN_NATS, _SEARCH_LOSS = 20.0, 0.2
"""A weight level that promises less would not repay its lengths, its flags and this share of its KL."""
_TRUSTED_SPREAD = 0.7
"""The quadratic cost holds only near the prior. It is tried at no more than this RMS, in its deviations."""


def worth_fitting(details: np.ndarray) -> bool:
    """Time goes by a level's positions and gain by its bits, so small and sparse levels are passed over."""
    positions = details[..., 0].size
    return bool(
        positions >= _LEAST_POSITIONS
        and np.count_nonzero(np.abs(details) > _BUSY_DETAIL) >= _LEAST_BUSY * positions
    )


def gain_nats(level: Level, trace: Trace, latents: list[np.ndarray]) -> float:
    """By how much these latents would have lowered the cost of the walk's details, in the same context."""
    changes, walked = level.head_changes(latents), trace.walked
    changed = walked._replace(last=level.change(walked.last, changes[-1]))
    gain = (level.correct(changed, trace.truth) - level.correct(walked, trace.truth)) / 2
    for before, (target, weight) in trace.passes:
        head = level.change(before.head, changes[before.number])
        after = level.predict(before.number, head, lambda _, log_scale: plan.to_bins(log_scale))
        old, new = (
            detail_posterior(
                np.float32(target + (before.mean - own.mean)), np.float32(plan.scales(own.bins)), weight
            )
            for own in (before, after)
        )
        gain += float(np.log(new.evidence / old.evidence).sum(dtype=np.float64))
    return gain


def fit(level: Level, trace: Trace) -> Posteriors:
    """The minimum of the quadratic cost gives a direction, and the true cost along it how far to go."""
    basis, groups = level.model.weights(level.number)["basis"], level.patches.groups
    descent, curvature = sensitivity(level, trace).project(basis.astype(np.float32))
    spreads = level.model.weight_spreads(level.number).astype(np.float64)
    members = [np.zeros_like(groups), groups, np.arange(len(groups))]
    found = hierarchy_posteriors(descent, curvature, members, spreads**2)
    posteriors: list[Gaussian | None] = []
    for (mean, variance), spread in zip(found, spreads, strict=True):
        own = Gaussian(mean / spread, np.log(variance) / 2 - np.log(spread))
        gain = np.sum(mean * mean / variance) / 2 + own.log_std.sum()
        posteriors.append(own if gain > _LEAST_GAIN_NATS - _SEARCH_LOSS * own.log_std.sum() else None)
    if not any(posteriors):
        return NONE
    means = [own.mean if own else 0 * mean for own, (mean, _) in zip(posteriors, found, strict=True)]
    trial = _TRUSTED_SPREAD / max(_TRUSTED_SPREAD, *(np.sqrt(np.mean(mean**2)) for mean in means))
    slope = sum(
        np.vdot(descent, (mean * spread)[own])
        for mean, spread, own in zip(means, spreads, members, strict=True)
    )
    bend = 2 * (trial * slope - gain_nats(level, trace, [trial * mean for mean in means])) / trial**2
    length = np.clip(slope / (max(bend, 0) + sum(np.vdot(mean, mean) for mean in means)), 0, 2 * trial)
    return tuple(own and Gaussian(length * own.mean, own.log_std) for own in posteriors)
