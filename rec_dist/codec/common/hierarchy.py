"""The three-level Gaussian model of INR weights. Works on NumPy and JAX arrays alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Array = Any


def combine(tile: Array, group: Array, patch: Array, group_of_patch: Array) -> Array:
    """Sum ``tile[..., D]``, ``group[..., G, D]`` and ``patch[..., P, D]`` into ``[..., P, D]``."""
    return tile[..., None, :] + group[..., group_of_patch, :] + patch


def group_patches(grid: Sequence[int], group: Sequence[int]) -> np.ndarray:
    """The group of each patch of a grid, both in row-major order. Groups at the far edges are smaller."""
    positions = np.indices(grid).reshape(len(grid), -1) // np.array(group)[:, None]
    return np.ravel_multi_index(tuple(positions), tuple(positions.max(axis=1) + 1))


def gaussian_kl_nats(mean: Array, log_std: Array, prior_mean: Array = 0, prior_log_std: Array = 0) -> Array:
    """KL from a factorised Gaussian posterior to its prior, for each dimension."""
    log_ratio = log_std - prior_log_std
    exp = log_ratio.__array_namespace__().exp
    shift = (mean - prior_mean) * exp(log_ratio - log_std)
    return (shift**2 + exp(2 * log_ratio) - 1) / 2 - log_ratio


class Statistics(NamedTuple):
    """Sums over posteriors: all that the prior update and the block plan need of them."""

    rows: int
    mean: np.ndarray
    second_moment: np.ndarray
    log_std: np.ndarray


def posterior_statistics(mean: Array, log_std: Array) -> Statistics:
    """Sum posteriors ``[..., D]`` over every axis but the last."""
    mean, log_std = (np.asarray(part, np.float64).reshape(-1, part.shape[-1]) for part in (mean, log_std))
    return Statistics(len(mean), mean.sum(0), (mean**2 + np.exp(2 * log_std)).sum(0), log_std.sum(0))


def merge_statistics(parts: Sequence[Statistics]) -> Statistics:
    return Statistics._make(sum(values) for values in zip(*parts, strict=True))


def update_prior(statistics: Statistics, zero_mean: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The mean and log standard deviation of the prior with the least average KL."""
    mean = np.zeros_like(statistics.mean) if zero_mean else statistics.mean / statistics.rows
    variance = statistics.second_moment / statistics.rows - mean**2
    return mean, np.log(np.maximum(variance, 1e-30)) / 2


def mean_kl_nats(statistics: Statistics, prior_mean: Array, prior_log_std: Array) -> np.ndarray:
    """The average KL of each dimension, from the sums alone."""
    mean, second_moment, log_std = (total / statistics.rows for total in statistics[1:])
    spread = second_moment - 2 * mean * prior_mean + prior_mean**2
    return (spread * np.exp(-2 * prior_log_std) - 1) / 2 - log_std + prior_log_std
