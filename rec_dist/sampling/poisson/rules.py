"""Rejection sampling, A* and GPRS, as three rules for picking one point of a Poisson process.

Each gives an arrival a *key*, and the lowest key wins. The lowest key so far, the *bound*, is all that the
threads of a search have to share.
"""

from dataclasses import dataclass

import numpy as np

from rec_dist.sampling.densities.shrink import Shrink
from rec_dist.sampling.poisson.process import Process, acceptance_uniforms


class Rule:
    def log_horizon(self, bound: float) -> float:
        """The log time after which no arrival can beat the bound."""
        return bound

    def least_log_ratio(self, time: float, bound: float) -> float:
        """What an arrival after ``time`` needs at least, to beat the bound."""
        return -np.inf

    def keys(
        self, log_ratios: np.ndarray, times: np.ndarray, process: Process, indices: np.ndarray
    ) -> np.ndarray:
        """The keys of some arrivals of one batch, by increasing index; infinite for a rejected one."""
        raise NotImplementedError


@dataclass(frozen=True)
class Rejection(Rule):
    """The first arrival with ``uniform < r / M`` (section 4.2.1; its runtime is theorem 4.2.1)."""

    log_bound: float

    def keys(
        self, log_ratios: np.ndarray, times: np.ndarray, process: Process, indices: np.ndarray
    ) -> np.ndarray:
        span = range(indices[0] // 2 * 2, indices[-1] + 1)
        uniforms = acceptance_uniforms(process.seed, process.stream, process.thread, span)[
            indices - span.start
        ]
        return np.where(np.log(uniforms) < log_ratios - self.log_bound, np.log(times), np.inf)


@dataclass(frozen=True)
class AStar(Rule):
    """The arrival with the least ``time / r`` (section 4.2.2; runtime and code: theorems 4.2.2 and 4.2.4)."""

    log_bound: float

    def log_horizon(self, bound: float) -> float:
        return bound + self.log_bound

    def least_log_ratio(self, time: float, bound: float) -> float:
        return np.log(time) - bound

    def keys(
        self, log_ratios: np.ndarray, times: np.ndarray, process: Process, indices: np.ndarray
    ) -> np.ndarray:
        return np.log(times) - log_ratios


@dataclass(frozen=True)
class Greedy(Rule):
    """GPRS: the first arrival with ``r ≥ shrink(time)`` (section 4.2.3; theorems 4.2.6 and 4.2.7)."""

    shrink: Shrink

    def least_log_ratio(self, time: float, bound: float) -> float:
        return float(self.shrink.log_level(np.asarray(time)))

    def keys(
        self, log_ratios: np.ndarray, times: np.ndarray, process: Process, indices: np.ndarray
    ) -> np.ndarray:
        return np.where(log_ratios >= self.shrink.log_level(times), np.log(times), np.inf)
