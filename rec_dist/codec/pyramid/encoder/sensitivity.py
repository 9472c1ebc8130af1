"""How a level's cost depends on the INR's last layer, to second order (Gauss-Newton, factored by head)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import join
from rec_dist.codec.pyramid.format import network, patches
from rec_dist.codec.pyramid.format.level import Head

_OVERLAP = 3.0
"""Outputs and latents overlap, which the factoring leaves out. Line searches find this much more."""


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


def _in_outputs(head: Head) -> tuple[np.ndarray, np.ndarray]:
    """Descent and curvature in each output at each position."""
    if not head.filters.size:
        return head.mask * (head.target - network.correction(head.outputs)) / 4, head.mask / np.float32(16)
    mean, log_scale = network.predict(head.outputs, head.filters)
    scale, residual = np.exp(log_scale), head.target - mean
    precision = 1 / (1 + scale * scale)
    counted = head.mask & (residual * residual * precision < 2 * network.ESCAPE_NATS)
    shrink, precision = counted * (1 - precision), counted * precision
    slopes, repeats = join(1 + scale, head.filters) / 4, 1 + head.filters.shape[-1] // mean.shape[-1]
    descent = join(
        shrink * (residual * residual * precision - 1), slopes * np.tile(residual * precision, repeats)
    )
    return descent, join(shrink * (2 * shrink + 0.2), slopes * slopes * np.tile(precision, repeats))


def sensitivity(heads: Sequence[Head], size: tuple[int, int]) -> Sensitivity:
    descents, masses, moments = [], [], []
    for head in heads:
        descent, curvature = (patches.cut(part.astype(np.float32), size) for part in _in_outputs(head))
        inputs = patches.cut(join(head.hidden, np.ones_like(head.hidden[..., :1])).astype(np.float32), size)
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
