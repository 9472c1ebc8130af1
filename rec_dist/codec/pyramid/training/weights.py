"""Learns the prior over the INR's weights, once the networks are trained: the matrix A and the variances.

With the networks fixed, the cost is close to quadratic in the last layer. So A comes from the directions
in which tiles most want their weights to move, and the variances from the thesis's EM update with
posteriors in closed form. The two use different tiles, so that A is not judged on its own noise.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rec_dist.codec.common import hierarchy
from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane, encode_plane
from rec_dist.codec.pyramid.encoder.sensitivity import Sensitivity, Trace, hierarchy_posteriors, sensitivity
from rec_dist.codec.pyramid.format.level import Level
from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS, WEIGHT_PRIORS
from rec_dist.codec.pyramid.training.crops import Crop
from rec_dist.prior import Prior
from rec_dist.records import Settings

_LATENTS = 64
_SHARE_FOR_BASIS = 0.7
_ROUNDS = 30
_IDLE_MASS = 0.05
"""Added to an output's curvature, as a share of its mean, so that idle outputs do not look promising."""


class Seen(NamedTuple):
    """One level of one tile: descent and curvature along the rows of A for each patch, or in every weight."""

    level: int
    groups: np.ndarray
    descent: np.ndarray
    curvature: np.ndarray
    moments: np.ndarray | None = None


def _by_group(level: int, own: Sensitivity, groups: np.ndarray) -> Seen:
    """The whole tile, and then up to three of its groups."""
    picks = [slice(None), *(groups == group for group in range(groups[-1] + 1)[:: groups[-1] // 3 + 1][1:])]
    descent, mass = (np.stack([part[pick].sum(axis=0) for pick in picks]) for part in own[:2])
    return Seen(level, groups, descent, mass, own.moments)


def survey(prior: Prior, crops: Iterable[Crop], bases: Mapping[bool, np.ndarray] | None) -> list[Seen]:
    """Rehearse each crop. ``bases`` is A for the fine (False) and the coarse (True) network, once known."""
    seen = []

    def observe(level: Level, trace: Trace) -> None:
        if level.number < WEIGHT_PRIORS:
            own, groups = sensitivity(level, trace), level.patches.groups
            if bases is None:
                seen.append(_by_group(level.number, own, groups))
            else:
                seen.append(Seen(level.number, groups, *own.project(bases[level.number > 0])))

    for plane, guide, *_ in crops:
        rehearsal = Effort.of(Settings()).rehearsal()
        encode_plane(SectionWriter(), Plane(plane, prior, guide, finest=0), rehearsal, observe=observe)
    return seen


def _basis(seen: Sequence[Seen]) -> np.ndarray:
    """The leading directions of the tiles' gradients, whitened so that length measures the gain."""
    values, vectors = np.linalg.eigh(sum(one.moments for one in seen if one.moments is not None) / len(seen))
    floored = np.maximum(values, 0) + 1e-4 * values[:, -1:] + 1e-12
    whiten = (vectors / np.sqrt(floored)[:, None]) @ vectors.swapaxes(1, 2)
    descent, mass = (
        np.concatenate([one.descent for one in seen]),
        np.concatenate([one.curvature for one in seen]),
    )
    usual = mass.mean(axis=0) + 1e-6
    scores = (descent.transpose(2, 0, 1) @ whiten).transpose(1, 2, 0) / np.sqrt(mass + _IDLE_MASS * usual)[
        :, None
    ]
    flat = scores.reshape(len(scores), -1)
    # A few strange tiles must not have the whole basis to themselves.
    lengths = np.linalg.norm(flat, axis=1, keepdims=True) + 1e-9
    flat = flat * np.minimum(1, 1.5 * np.median(lengths) / lengths)
    # Training left the true gradient at zero on average, so what all tiles share is this cost's own error.
    levels = np.concatenate([np.full(len(one.descent), one.level) for one in seen])
    shared = np.linalg.qr(np.stack([flat[levels == level].mean(axis=0) for level in set(levels)], axis=1))[0]
    directions = np.linalg.svd(flat - flat @ shared @ shared.T, full_matrices=False)[2]
    directions = directions[:_LATENTS].reshape(-1, *scores.shape[1:]) / np.sqrt(usual)
    basis = (directions.transpose(2, 0, 1) @ whiten).transpose(1, 2, 0)
    return basis / np.abs(basis).max(axis=(1, 2), keepdims=True)


def _variances(seen: Sequence[Seen]) -> tuple[np.ndarray, np.ndarray]:
    """For each weight level: the prior's log standard deviation, and the mean KL as ``ln s``."""
    descent = np.concatenate([one.descent for one in seen])
    curvature = np.concatenate([one.curvature for one in seen])
    firsts = np.cumsum([0, *(one.groups[-1] + 1 for one in seen)])
    members = [
        np.concatenate([np.full(len(one.groups), tile) for tile, one in enumerate(seen)]),
        np.concatenate([one.groups + first for one, first in zip(seen, firsts, strict=False)]),
        np.arange(len(descent)),
    ]
    log_std = -np.log(np.array([[0.3], [1], [3]]) * (curvature.sum(axis=0) / len(seen) + 1e-3)) / 2
    for _ in range(_ROUNDS):
        posteriors = hierarchy_posteriors(descent, curvature, members, np.exp(2 * log_std))
        sums = [hierarchy.posterior_statistics(mean, np.log(variance) / 2) for mean, variance in posteriors]
        log_std = np.stack([hierarchy.update_prior(own, zero_mean=True)[1] for own in sums])
    kl_nats = np.stack([hierarchy.mean_kl_nats(own, 0, row) for own, row in zip(sums, log_std, strict=True)])
    log_scale = np.log(np.expm1(2 * np.maximum(kl_nats, 0.01))) / 2
    return log_std, np.round(8 * log_scale) / 8


def learn_weight_prior(
    call: Callable[..., list[Any]], prior: Prior, architecture: Architecture, tiles: int
) -> dict[str, np.ndarray]:
    """The arrays to add to ``prior``. ``call`` reaches the shards, which share the tiles among them."""

    def gather(numbers: range, bases: Mapping[bool, np.ndarray] | None) -> list[Seen]:
        return [one for shard in call("survey", prior, numbers, bases) for one in shard]

    split = max(round(_SHARE_FOR_BASIS * tiles), 1)
    seen = gather(range(split), None)
    bases = {coarse: _basis([one for one in seen if (one.level > 0) == coarse]) for coarse in (False, True)}
    seen = gather(range(split, max(tiles, split + 1)), bases)
    arrays: dict[str, np.ndarray] = {}
    for coarse, basis in bases.items():
        network, learned = (
            architecture.network(coarse),
            np.zeros((2, WEIGHT_PRIORS, len(WEIGHT_LEVELS), len(basis))),
        )
        for level in range(1, WEIGHT_PRIORS) if coarse else [0]:
            learned[:, level] = _variances([one for one in seen if one.level == level])
        arrays |= {
            f"{network}/basis": basis,
            f"{network}/log_std": learned[0],
            f"{network}/log_scale": learned[1],
        }
    return arrays
