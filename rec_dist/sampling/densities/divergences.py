"""What a pair costs to code and to search, in bits. Arrays of parameters count as one joint distribution."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import (
    Distribution,
    Gaussian,
    as_family,
    common_shape,
    normalised,
    quietly,
)
from rec_dist.sampling.densities.pairs import joint_ratio
from rec_dist.sampling.densities.ratios import OutsideSupportError, Ratio
from rec_dist.sampling.densities.shrink import solve_shrink


def _ratio(target: Distribution, proposal: Distribution) -> Ratio:
    families = as_family(target), as_family(proposal)
    return joint_ratio(*families, common_shape(*families))


def _bits(nats: Callable[[Ratio], float], target: Distribution, proposal: Distribution) -> float:
    try:
        return max(float(nats(_ratio(target, proposal))), 0.0) / math.log(2)
    except OutsideSupportError:
        return math.inf


def kl_bits(target: Distribution, proposal: Distribution) -> float:
    """The relative entropy ``E[lb r]`` under the target, which governs the length of the code."""
    return _bits(lambda ratio: ratio.kl_nats(), target, proposal)


def infinity_divergence_bits(target: Distribution, proposal: Distribution) -> float:
    """``D∞ = lb sup r``. Rejection sampling, A* and GPRS take ``2^D∞`` steps on average."""
    return _bits(lambda ratio: ratio.log_bound, target, proposal)


def channel_simulation_divergence_bits(target: Distribution, proposal: Distribution) -> float:
    """``-∫ w lb w`` over the levels of the proposal's width function ``w``, to about 1e-4 bits.

    This is definition 3.1.2. It lies between the KL divergence and ``KL + lb(KL + 1) + 1`` (lemma 3.1.2).
    """

    def nats(ratio: Ratio) -> float:
        chords = solve_shrink(ratio)
        return float(special.entr(chords.widths) @ np.diff(chords.levels))

    return _bits(nats, target, proposal)


def rate_lower_bound_bits(
    posteriors: Sequence[Distribution], source: Distribution, weights: ArrayLike | None = None
) -> float:
    """The rate below which no code can simulate a channel from ``x`` to ``y``, whatever randomness it shares.

    This is the mean channel simulation divergence of the source's posterior given ``y`` from the source
    (theorem 3.1.4). Give the posteriors for draws of ``y``, or for a quadrature rule's nodes and weights.
    """
    shares = normalised("the weights", np.ones(len(posteriors)) if weights is None else weights)
    if len(shares) != len(posteriors):
        raise InputError(f"there are {len(shares)} weights for {len(posteriors)} posteriors")
    weighted = zip(shares, posteriors, strict=True)
    return float(
        sum(share * channel_simulation_divergence_bits(one, source) for share, one in weighted if share)
    )


@quietly
def width_functions(
    target: Distribution, proposal: Distribution, levels: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The proposal's and the target's mass where ``r ≥ level``, each in the shape of ``levels``."""
    heights = np.asarray(levels, np.float64)
    if not np.isfinite(heights).all():
        raise InputError("the levels hold a NaN or an infinity")
    ratio, positive = _ratio(target, proposal), heights > 0
    log_levels = np.log(heights[positive])
    proposal_width, target_width = np.ones(heights.shape), np.ones(heights.shape)
    proposal_width[positive] = ratio.joint_width(log_levels)
    target_width[positive] = ratio.joint_residual(log_levels) + (heights * proposal_width)[positive]
    return proposal_width, np.minimum(target_width, 1, out=target_width)


def overdispersed_proposal(source: Gaussian, noise_std: ArrayLike) -> Gaussian:
    """The Gaussian proposal with the least mean runtime for the targets ``N(x, noise_std²)``, ``x ~ source``.

    The channel's own marginal gives the shortest code, but its mean runtime is infinite (section 5.3).
    """
    marginal_std = np.hypot(source.std, Gaussian(0, noise_std).std)
    return Gaussian(source.mean, np.sqrt(marginal_std * (marginal_std + source.std)))


@quietly
def gaussian_with_divergences(kl_bits: float, infinity_bits: float) -> Gaussian:
    """The target with this KL divergence and this D∞ from the standard normal, and a positive mean.

    This is the construction of section 5.3, with the sign of its Lambert W argument corrected.
    """
    kl_nats, log_bound = kl_bits * math.log(2), infinity_bits * math.log(2)
    shift = 2 * log_bound - 1
    factor = shift - 2 * kl_nats
    # Wright's omega is W(exp(x)), and so cannot overflow.
    root = (
        special.wrightomega(np.log(factor) + shift)
        if factor > 0
        else special.lambertw(factor * np.exp(shift))
    )
    log_variance = root.real - shift
    squared_mean = -np.expm1(log_variance) * (2 * log_bound + log_variance)
    if root.imag or not (log_variance < 0 and squared_mean >= 0):
        raise InputError(
            f"no Gaussian has a KL divergence of {kl_bits} bits and a D∞ of {infinity_bits} bits"
        )
    return Gaussian(np.sqrt(squared_mean), np.exp(log_variance / 2))
