"""Targets and proposals. Arrays of parameters stand for independent dimensions."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rec_dist.errors import InputError

quietly = np.errstate(all="ignore")
"""Infinite ends and zero densities are ordinary values in the log domain."""


class Distribution(Protocol):
    """What a distribution of your own provides, elementwise on arrays. SciPy's frozen ones do.

    If it also has ``sf`` and ``isf``, they are used for accuracy in the upper tail.
    """

    def logpdf(self, x: np.ndarray, /) -> np.ndarray: ...

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...

    def ppf(self, probability: np.ndarray, /) -> np.ndarray: ...


def bisect_floats(is_above: Callable[[np.ndarray], np.ndarray], low: Any, high: Any) -> np.ndarray:
    """The first float in ``[low, high]`` at which ``is_above`` holds, exactly, whatever its magnitude."""

    def reorder(bits: np.ndarray) -> np.ndarray:  # Makes integer order agree with float order, and back.
        return bits ^ ((bits >> 63) & np.iinfo(np.int64).max)

    low, high = (reorder(np.array(end, np.float64).view(np.int64)) for end in (low, high))
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        above = is_above(reorder(middle).view(np.float64))
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return reorder(high).view(np.float64)


class Family:
    """A `Distribution`, with what the samplers derive from its three methods."""

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    def logpdf(self, x: Any) -> np.ndarray:
        raise NotImplementedError

    def cdf(self, x: Any) -> np.ndarray:
        raise NotImplementedError

    def ppf(self, probability: Any) -> np.ndarray:
        raise NotImplementedError

    def sf(self, x: Any) -> np.ndarray:
        return 1 - self.cdf(x)

    def isf(self, probability: Any) -> np.ndarray:
        return self.ppf(1 - probability)

    def take(self, shape: tuple[int, ...], elements: np.ndarray) -> Self:
        """The dimensions at the flat positions ``elements``, after broadcasting to ``shape``."""
        return self

    def point(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The quantile with these two tail masses, from the smaller, which is the accurate one."""
        return np.where(below < above, self.ppf(below), self.isf(above))

    def _tails(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass of the lighter tail, with and without the interval."""
        below, above = self.cdf(upper), self.sf(lower)
        return np.minimum(below, above), np.where(below < above, self.cdf(lower), self.sf(upper))

    @quietly
    def mass(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The probability of an interval, to about nine digits even if it is narrow or far out."""
        outer, inner = self._tails(lower, upper)
        # Where the midpoint rule is within the rounding error of the difference, it is the better of the two.
        midpoint = np.exp(self.logpdf((lower + upper) / 2)) * (upper - lower)
        return np.where(np.abs(midpoint - (outer - inner)) <= 1e-13 * outer, midpoint, outer - inner)


def _finite_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number or an array of numbers") from error
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds a NaN or an infinity")
    return array


class Parametric(Family):
    """A family whose fields are read-only float64 arrays of one shape."""

    def __post_init__(self) -> None:
        title = type(self).__name__
        arrays = [_finite_array(f"a {title}'s {name}", value) for name, value in vars(self).items()]
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError as error:
            shapes = " and ".join(str(array.shape) for array in arrays)
            raise InputError(f"a {title}'s parameters have the shapes {shapes}, which differ") from error
        vars(self).update(zip(vars(self), [np.broadcast_to(array, shape) for array in arrays], strict=True))
        self._check()

    def _check(self) -> None:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(vars(self).values())).shape

    def take(self, shape: tuple[int, ...], elements: np.ndarray) -> Self:
        taken = copy.copy(self)
        for name, value in vars(self).items():
            if value.size == 1:
                vars(taken)[name] = value.reshape(1)
            else:
                whole = value if value.shape == shape else np.broadcast_to(value, shape)
                vars(taken)[name] = whole[elements] if whole.ndim == 1 else whole.flat[elements]
        return taken


class Symmetric(Parametric):
    """A shifted and scaled copy of a distribution that is symmetric about zero."""

    _standard_logpdf: Callable[[np.ndarray], np.ndarray]
    _standard_cdf: Callable[[np.ndarray], np.ndarray]
    _standard_ppf: Callable[[np.ndarray], np.ndarray]

    @property
    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The location and the scale."""
        location, scale = vars(self).values()
        return location, scale

    def _check(self) -> None:
        if (self.frame[1] <= 0).any():
            name = list(vars(self))[1]
            raise InputError(f"a {type(self).__name__}'s {name} must be positive, not {self.frame[1].min()}")

    def standardise(self, x: Any) -> np.ndarray:
        location, scale = self.frame
        return (x - location) / scale

    def restore(self, standard: Any) -> np.ndarray:
        location, scale = self.frame
        return location + scale * standard

    def logpdf(self, x: Any) -> np.ndarray:
        return self._standard_logpdf(self.standardise(x)) - np.log(self.frame[1])

    def cdf(self, x: Any) -> np.ndarray:
        return self._standard_cdf(self.standardise(x))

    def sf(self, x: Any) -> np.ndarray:
        return self._standard_cdf(-self.standardise(x))

    def ppf(self, probability: Any) -> np.ndarray:
        return self.restore(self._standard_ppf(np.asarray(probability)))

    def isf(self, probability: Any) -> np.ndarray:
        return self.restore(-self._standard_ppf(np.asarray(probability)))

    def point(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return self.restore(np.copysign(self._standard_ppf(np.minimum(below, above)), below - above))

    def _tails(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.standardise(lower), self.standardise(upper)
        return self._standard_cdf(np.minimum(upper, -lower)), self._standard_cdf(np.minimum(lower, -upper))


@dataclass(frozen=True, eq=False)
class Gaussian(Symmetric):
    """A normal distribution, by mean and standard deviation. Arrays make it diagonal."""

    mean: Any
    std: Any

    _standard_cdf = staticmethod(special.ndtr)
    _standard_ppf = staticmethod(special.ndtri)

    @staticmethod
    def _standard_logpdf(z: np.ndarray) -> np.ndarray:
        return -0.5 * z * z - 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Laplace(Symmetric):
    """The density ``exp(-|x - location| / scale) / (2 scale)``."""

    location: Any
    scale: Any

    @staticmethod
    def _standard_logpdf(z: np.ndarray) -> np.ndarray:
        return -np.abs(z) - math.log(2)

    @staticmethod
    def _standard_cdf(z: np.ndarray) -> np.ndarray:
        tail = np.exp(-np.abs(z)) / 2
        return np.where(z < 0, tail, 1 - tail)

    @staticmethod
    @quietly
    def _standard_ppf(probability: np.ndarray) -> np.ndarray:
        return np.copysign(np.log(2 * np.minimum(probability, 1 - probability)), probability - 0.5)


@dataclass(frozen=True, eq=False)
class Uniform(Parametric):
    """The uniform distribution on ``[low, high]``."""

    low: Any
    high: Any

    def _check(self) -> None:
        if (self.high <= self.low).any():
            raise InputError("a Uniform's high must be above its low")

    def logpdf(self, x: Any) -> np.ndarray:
        return np.where((self.low <= x) & (x <= self.high), -np.log(self.high - self.low), -np.inf)

    def cdf(self, x: Any) -> np.ndarray:
        return np.clip((x - self.low) / (self.high - self.low), 0, 1)

    def sf(self, x: Any) -> np.ndarray:
        return np.clip((self.high - x) / (self.high - self.low), 0, 1)

    def ppf(self, probability: Any) -> np.ndarray:
        return np.minimum(self.low + probability * (self.high - self.low), self.high)

    def isf(self, probability: Any) -> np.ndarray:
        return np.maximum(self.high - probability * (self.high - self.low), self.low)


def normalised(name: str, weights: ArrayLike) -> np.ndarray:
    """A read-only row of probabilities in proportion to ``weights``."""
    row = _finite_array(name, weights)
    if row.ndim != 1 or (row < 0).any() or not row.any():
        raise InputError(f"{name} must be one row of numbers, none negative and not all zero")
    return np.broadcast_to(row / math.fsum(row), row.shape)


@dataclass(frozen=True, eq=False)
class Categorical(Family):
    """The integers ``0, 1, ...`` with these probabilities, which are normalised."""

    probabilities: Any

    def __post_init__(self) -> None:
        vars(self)["probabilities"] = normalised("a Categorical's probabilities", self.probabilities)

    @quietly
    def logpdf(self, x: Any) -> np.ndarray:
        return np.log(self.probabilities[x])

    def cdf(self, x: Any) -> np.ndarray:
        return np.cumsum(self.probabilities)[x]

    def ppf(self, probability: Any) -> np.ndarray:
        last = np.flatnonzero(self.probabilities)[-1]
        return np.searchsorted(np.cumsum(self.probabilities[:last]), probability)


@dataclass(frozen=True, eq=False)
class Mixture(Family):
    """A weighted sum of continuous one-dimensional distributions."""

    weights: Any
    components: Sequence[Any]

    def __post_init__(self) -> None:
        components = tuple(as_family(component) for component in self.components)
        vars(self).update(weights=normalised("a Mixture's weights", self.weights), components=components)
        if len(components) != len(self.weights):
            raise InputError(f"a Mixture has {len(self.weights)} weights for {len(components)} components")
        if any(part.shape or isinstance(part, Categorical) for part in components):
            raise InputError("a Mixture's components must be continuous and one-dimensional")

    def _each(self, method: str, argument: Any) -> np.ndarray:
        return np.stack([getattr(part, method)(argument) for part in self.components], axis=-1)

    @quietly
    def logpdf(self, x: Any) -> np.ndarray:
        return np.logaddexp.reduce(self._each("logpdf", x) + np.log(self.weights), axis=-1)

    def cdf(self, x: Any) -> np.ndarray:
        return (self._each("cdf", x) * self.weights).sum(axis=-1)

    def sf(self, x: Any) -> np.ndarray:
        return (self._each("sf", x) * self.weights).sum(axis=-1)

    @quietly
    def ppf(self, probability: Any) -> np.ndarray:
        ends = self._each("ppf", probability)
        low, high = ends.min(axis=-1), ends.max(axis=-1)
        found = bisect_floats(lambda x: self.cdf(x) >= probability, low, high)
        return np.where(probability == 0, low, np.where(probability == 1, high, found))

    @quietly
    def isf(self, probability: Any) -> np.ndarray:
        ends = self._each("isf", probability)
        low, high = ends.min(axis=-1), ends.max(axis=-1)
        return np.where(probability == 0, high, bisect_floats(lambda x: self.sf(x) <= probability, low, high))


@dataclass(frozen=True, eq=False)
class Foreign(Family):
    """A user's own distribution."""

    inner: Any

    def _call(self, method: str, argument: Any) -> np.ndarray:
        if not hasattr(self.inner, method):
            raise InputError(f"a {type(self.inner).__name__} is used as a distribution, but has no {method}")
        return np.asarray(getattr(self.inner, method)(np.asarray(argument)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ppf(0.5).shape if hasattr(self.inner, "ppf") else ()

    def take(self, shape: tuple[int, ...], elements: np.ndarray) -> Self:
        if self.shape:
            raise InputError(
                "a distribution of your own with several dimensions needs bound_bits, and astar or rejection"
            )
        return self

    def logpdf(self, x: Any) -> np.ndarray:
        return self._call("logpdf", x)

    def cdf(self, x: Any) -> np.ndarray:
        return self._call("cdf", x)

    def ppf(self, probability: Any) -> np.ndarray:
        return self._call("ppf", probability)

    def sf(self, x: Any) -> np.ndarray:
        return self._call("sf", x) if hasattr(self.inner, "sf") else super().sf(x)

    def isf(self, probability: Any) -> np.ndarray:
        return self._call("isf", probability) if hasattr(self.inner, "isf") else super().isf(probability)


def as_family(distribution: Any) -> Family:
    return distribution if isinstance(distribution, Family) else Foreign(distribution)


def common_shape(*families: Family) -> tuple[int, ...]:
    """The shape of a sample."""
    shapes = {family.shape for family in families}
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError as error:
        raise InputError(f"the distributions have the shapes {sorted(shapes)}, which differ") from error
