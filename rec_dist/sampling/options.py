"""The settings and the results that all samplers share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import Family, normalised
from rec_dist.sampling.randomness import check_unsigned

MAX_THREADS = 1 << 16
MAX_RUNTIME = 1 << 44


class Keywords(TypedDict, total=False):
    """Of `encode_sample` and its kin. Both ends must agree on the first four. A decoder ignores the rest."""

    threads: int | None
    """Superposed Poisson processes, for ``astar``, ``gprs`` and ``rejection``. One, or one for each rate."""
    rates: Sequence[float] | None
    """The threads' relative speeds; equal by default."""
    information_bits: float
    """An estimate of the mean KL divergence of a sample (of a dimension, for the tree searches)."""
    scale: ArrayLike | None
    """The target's width for ``dither``, and its standard deviation for ``layered-dither``."""
    max_steps: int | None
    """Stop ``astar`` or ``gprs`` after this many candidates. The sample is then approximate."""
    epsilon: float | None
    """Set ``max_steps`` so that the sample is within this total variation distance of the target."""
    bound_bits: float | None
    """An upper bound on ``lb r``, for ``astar`` and rejection. The target then needs only ``logpdf``."""
    runtime_limit: float | None
    """The most steps that a search may expect to take, in place of its method's default."""


@dataclass(frozen=True)
class Options:
    """The method, the seed and the `Keywords`, with their defaults, and checked."""

    method: str = "astar"
    seed: int = 0
    threads: int | None = None
    rates: Sequence[float] | None = None
    information_bits: float = 4.0
    scale: ArrayLike | None = None
    max_steps: int | None = None
    epsilon: float | None = None
    bound_bits: float | None = None
    runtime_limit: float | None = None

    def __post_init__(self) -> None:
        check_unsigned("seed", self.seed, 64)
        _check("threads", self.threads, Integral, 1, MAX_THREADS)
        _check("information_bits", self.information_bits, Real, 0, 1000)
        _check("max_steps", self.max_steps, Integral, 1, math.inf)
        _check("epsilon", self.epsilon, Real, 1e-300, 1)
        _check("bound_bits", self.bound_bits, Real, 0, math.inf)
        _check("runtime_limit", self.runtime_limit, Real, 1, MAX_RUNTIME)
        if self.max_steps is not None and self.epsilon is not None:
            raise InputError("give max_steps or epsilon, not both")
        if self.rates is not None:
            rates = self.thread_rates
            if not rates.all() or len(rates) != (self.threads or len(rates)) or len(rates) > MAX_THREADS:
                raise InputError(f"rates must hold one positive number for each thread, not {self.rates}")

    @property
    def thread_rates(self) -> np.ndarray:
        """They sum to one."""
        return normalised("rates", np.ones(self.threads or 1) if self.rates is None else self.rates)

    @property
    def mean_log2_depth(self) -> float:
        """For the zeta code of a quantity that is itself about as large as the information."""
        return math.log2(self.information_bits + 2)


def _check(name: str, value: Any, kind: type, low: float, high: float) -> None:
    if value is not None and not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        what = "a whole number" if kind is Integral else "a number"
        raise InputError(f"{name} must be {what} from {low:g} to {high:g}, not {value!r}")


@dataclass(frozen=True)
class Contents:
    """What the decoder knows of the samples in a stream."""

    proposal: Family
    shape: tuple[int, ...]
    count: int

    @property
    def dimensions(self) -> int:
        return math.prod(self.shape)

    def element_proposals(self) -> Family:
        """The proposal of every dimension of every sample, in one row."""
        return self.proposal.take((self.count, *self.shape), np.arange(self.count * self.dimensions))


class Written(NamedTuple):
    """What a sampler wrote. Steps and bits have an entry for each sample, or for each of its dimensions."""

    samples: np.ndarray
    steps: np.ndarray
    bits: np.ndarray
