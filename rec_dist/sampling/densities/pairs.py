"""Chooses how a pair's density ratio is computed."""

import math

import numpy as np

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import Categorical, Family, Gaussian, Laplace, Uniform
from rec_dist.sampling.densities.numerical_ratio import NumericalRatio
from rec_dist.sampling.densities.ratios import (
    CategoricalRatio,
    GaussianRatio,
    LaplaceRatio,
    LineRatio,
    Ratio,
    UniformRatio,
)


def line_ratio(target: Family, proposal: Family, shape: tuple[int, ...], elements: np.ndarray) -> LineRatio:
    """The ratios of the dimensions at the flat positions ``elements`` of a sample of this shape."""
    if isinstance(target, Categorical) or isinstance(proposal, Categorical):
        raise InputError("a Categorical needs another Categorical, and astar, gprs or rejection")
    target, proposal = target.take(shape, elements), proposal.take(shape, elements)
    if isinstance(target, Gaussian) and isinstance(proposal, Gaussian):
        return GaussianRatio(target, proposal)
    if isinstance(target, Uniform) and isinstance(proposal, Uniform):
        return UniformRatio(target, proposal)
    if (
        isinstance(target, Laplace)
        and isinstance(proposal, Laplace)
        and (target.scale <= proposal.scale).all()
    ):
        return LaplaceRatio(target, proposal)
    return NumericalRatio(target, proposal, max(math.prod(target.shape), math.prod(proposal.shape)))


def joint_ratio(target: Family, proposal: Family, shape: tuple[int, ...]) -> Ratio:
    """The ratio of all the dimensions together."""
    if isinstance(target, Categorical) and isinstance(proposal, Categorical):
        return CategoricalRatio(target, proposal)
    if not math.prod(shape):
        raise InputError(f"distributions of shape {shape} have no dimensions")
    return line_ratio(target, proposal, shape, np.arange(math.prod(shape)))
