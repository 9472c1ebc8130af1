"""What a latent costs, and where its samples lie, when its prior is the chain's table."""

from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import Array, namespace

TABLE_MIXTURE = ((0.8, 0.75), (0.2, 3.125))
"""Shares and variances of two Gaussians with about the second and fourth moments of the chain's table."""
ESCAPE_NATS = 9.5
"""About what it costs to name one coefficient, before its value."""
_ESCAPE_SHARE = float(np.exp(-ESCAPE_NATS))


class Gaussian(NamedTuple):
    """A factorised posterior, of latents whose prior has unit variance."""

    mean: Array
    log_std: Array

    def kl_nats(self) -> Array:
        return (self.mean**2 + namespace(self.log_std).exp(2 * self.log_std) - 1) / 2 - self.log_std


class Tilted(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    kl_nats: np.ndarray


def tilt(quadratic: np.ndarray, linear: np.ndarray) -> Tilted:
    """The posterior whose log density ratio is ``linear * c - quadratic * c² / 2`` plus a constant."""
    (narrow_share, first), (wide_share, second) = TABLE_MIXTURE
    narrow, wide = first / (1 + first * quadratic), second / (1 + second * quadratic)
    gap, pull = narrow * wide * (1 / first - 1 / second), linear * linear
    odds = narrow_share / wide_share * np.sqrt(narrow / wide * (second / first)) * np.exp(-pull * gap / 2)
    of_wide = 1 / (1 + odds)
    within = narrow + of_wide * gap
    mean, variance = linear * within, within + of_wide * (1 - of_wide) * pull * gap * gap
    log_evidence = pull * wide / 2 + np.log(wide_share * np.sqrt(wide / second) / of_wide)
    return Tilted(mean, variance, linear * mean - quadratic * (mean * mean + variance) / 2 - log_evidence)


class Detail(NamedTuple):
    """A detail drawn in proportion to its prior times ``exp(-weight (x - target)² / 2)``, or else escaped."""

    evidence: Array
    """Minus its logarithm is the KL plus the weighted squared error / 2."""
    escaped: Array
    """The chance of that."""
    miss: Array
    """The share of the target by which its mean falls short, averaged over the prior's parts."""
    miss_squared: Array


def detail_posterior(target: Array, scale: Array, weight: Array) -> Detail:
    """In NumPy or JAX. ``target`` is from the predicted mean."""
    xp, square, pull = namespace(target), scale * scale, weight * target * target
    escape = _ESCAPE_SHARE / xp.sqrt(1 + square + target * target)
    evidence, miss, miss_squared = escape, 0, 0
    for share, variance in TABLE_MIXTURE:
        left = 1 / (1 + weight * square * variance)
        own = share * xp.sqrt(left) * xp.exp(-0.5 * pull * left)
        evidence, miss, miss_squared = evidence + own, miss + own * left, miss_squared + own * left * left
    return Detail(evidence, escape / evidence, miss / evidence, miss_squared / evidence)
