"""How a level's cost depends on the INR's last layer, to second order (Gauss-Newton, factored by head)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import join
from rec_dist.codec.pyramid.encoder.details import Aim
from rec_dist.codec.pyramid.encoder.posterior import detail_posterior
from rec_dist.codec.pyramid.format import network, patches, plan
from rec_dist.codec.pyramid.format.level import Level, Prediction, Walked
from rec_dist.codec.pyramid.format.network import OUTPUT_GAIN

_IDLE_CURVATURE = 0.2
"""In ``ln s``, where ``s`` is small: a few surprises there bend the cost more than its mean suggests."""
_OVERLAP = 3.0
"""Outputs and latents overlap, which the factoring leaves out. Line searches find this much more."""


class Trace(NamedTuple):
    """A walk through a level, and what it aimed at."""

    passes: list[tuple[Prediction, Aim]]
    walked: Walked
    """Before its correction."""
    truth: tuple[np.ndarray, np.ndarray]


class Sensitivity(NamedTuple):
    descent: np.ndarray
    """Minus the gradient in each patch's weights and bias: ``[patches, hidden + 1, outputs]``."""
    mass: np.ndarray
    """The curvature in each patch's biases: ``[patches, outputs]``."""
    moments: np.ndarray
    """The activations' second moments where there is curvature: ``[outputs, hidden + 1, hidden + 1]``."""

    def project(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's descent and curvature along each row of ``basis``: both ``[patches, latents]``."""
        columns = basis.transpose(2, 0, 1)
        lengths = ((columns @ self.moments) * columns).sum(axis=-1)
        descent = self.descent.reshape(len(self.descent), -1) @ basis.reshape(len(basis), -1).T
        return descent, _OVERLAP * self.mass @ lengths


def _in_pass(predicted: Prediction, aim: Aim) -> tuple[np.ndarray, np.ndarray]:
    """Descent and curvature in each output at each position."""
    (target, weight), scale = (
        (aim.target.astype(np.float32), aim.weight),
        plan.scales(predicted.bins).astype(np.float32),
    )
    _, escaped, miss, miss_squared = detail_posterior(target, scale, weight)
    shrink = 1 - escaped - miss
    flat = (
        weight * target * target * (miss - miss_squared) - shrink,
        weight * target * miss,
        shrink,
        weight * miss,
        scale,
    )
    in_scale, in_mean, shrink, stiffness, scale = (predicted.mask.spread(part, np.float32) for part in flat)
    slopes = OUTPUT_GAIN * join(1 + scale, predicted.head.filters).astype(np.float32)
    repeats = slopes.shape[-1] // scale.shape[-1]
    return (
        join(in_scale, slopes * np.tile(in_mean, repeats)),
        join(shrink * (2 * shrink + _IDLE_CURVATURE), slopes * slopes * np.tile(stiffness, repeats)),
    )


def _in_correction(level: Level, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    mask = join(level.masks.coarse.picked, level.masks.details.picked) * np.float32(OUTPUT_GAIN)
    error = join(trace.truth[0] - level.coarse, trace.truth[1] - trace.walked.details).astype(np.float32)
    return mask * (error - network.correction(trace.walked.last.outputs)), mask * OUTPUT_GAIN


def sensitivity(level: Level, trace: Trace) -> Sensitivity:
    size, hidden = level.patches.size, level.model.architecture.widths(level.number).hidden
    heads = {predicted.number: (predicted, aim) for predicted, aim in trace.passes}
    descents, masses, moments = [], [], []
    for index, outputs in enumerate(level.model.architecture.outputs(level.number)):
        if index == len(level.masks.passes):
            head, terms = trace.walked.last, _in_correction(level, trace)
        elif index in heads:
            head, terms = heads[index][0].head, _in_pass(*heads[index])
        else:  # Of channels that the plane lacks.
            descents.append(np.zeros((level.patches.counts[2], hidden + 1, outputs), np.float32))
            masses.append(descents[-1][:, 0])
            moments += [np.zeros((hidden + 1, hidden + 1), np.float32)] * outputs
            continue
        descent, curvature = (patches.cut(part.astype(np.float32, copy=False), size) for part in terms)
        activations = level.network.values(head.hidden).astype(np.float32, copy=False)
        inputs = patches.cut(join(activations, np.ones_like(activations[..., :1])), size)
        descents.append(inputs.swapaxes(1, 2) @ descent)
        masses.append(curvature.sum(axis=1))
        shares = curvature.reshape(-1, curvature.shape[-1]) @ (1 / (masses[-1].sum(axis=0) + 1e-9))
        flat = inputs.reshape(len(shares), -1)
        moments += [(flat.T * shares) @ flat / (shares.sum() + 1e-9)] * descent.shape[-1]
    return Sensitivity(join(*descents), join(*masses), np.stack(moments))


def hierarchy_posteriors(
    descent: np.ndarray, curvature: np.ndarray, members: Sequence[np.ndarray], variances: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The mean and variance of the tile, group and patch latents under that quadratic cost.

    ``members`` gives each patch's tile, group and own number, in which patches may come in any order.
    """

    def total(values: np.ndarray, owners: np.ndarray) -> np.ndarray:
        sums = np.zeros((owners.max() + 1, values.shape[1]))
        np.add.at(sums, owners, values)
        return sums

    # Integrate out the patches and then the groups, and put the means back from the top down.
    pulls, stiffness, spreads = [descent], [curvature], []
    for rank in (2, 1, 0):
        spreads.append(1 / (stiffness[-1] + 1 / variances[rank]))
        if rank:
            parents = np.zeros(len(pulls[-1]), int)
            parents[members[rank]] = members[rank - 1]
            passed = spreads[-1] / variances[rank]
            pulls.append(total(pulls[-1] * passed, parents))
            stiffness.append(total(stiffness[-1] * passed, parents))
    posteriors, above = [], np.zeros_like(descent, np.float64)
    for rank, owners in enumerate(members):
        inherited = np.zeros_like(pulls[2 - rank], np.float64)
        inherited[owners] = above
        mean = spreads[2 - rank] * (pulls[2 - rank] - stiffness[2 - rank] * inherited)
        posteriors.append((mean, 1 / (total(curvature, owners) + 1 / variances[rank])))
        above = above + mean[owners]
    return posteriors
