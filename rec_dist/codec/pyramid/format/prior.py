"""A ``pyramid`` model as a prior, and back."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.pyramid.format import network as pyramid
from rec_dist.codec.pyramid.format.network import Architecture, Pass, Widths
from rec_dist.errors import CorruptError
from rec_dist.prior import Prior

WEIGHT_LEVELS = ("tile", "group", "patch")
WEIGHT_PRIORS = 4
"""Levels with a prior of their own over the weight latents. Coarser levels are too small to pay for any."""


@dataclass(frozen=True, eq=False)
class Model:
    """The networks, in one precision."""

    architecture: Architecture
    fine: Mapping[str, np.ndarray]
    coarse: Mapping[str, np.ndarray]
    dtype: type

    @cached_property
    def in_float32(self) -> "Model":
        fine, coarse = (
            {name: a.astype(np.float32) for name, a in own.items()} for own in (self.fine, self.coarse)
        )
        return Model(self.architecture, fine, coarse, np.float32)

    def weights(self, level: int) -> Mapping[str, np.ndarray]:
        return self.coarse if level else self.fine

    def weight_latents(self, level: int) -> int:
        """How many there are in each tile, group and patch."""
        basis = self.weights(level).get("basis")
        return len(basis) if basis is not None and level < WEIGHT_PRIORS else 0


def to_prior(
    kind: str, architecture: Architecture, arrays: Mapping[str, np.ndarray], training: Mapping[str, Any]
) -> Prior:
    described = {
        name: np.array(value).tolist() if isinstance(value, tuple) else value
        for name, value in asdict(architecture).items()
    }
    header = {"preset": "pyramid", "kind": kind, "architecture": described, "training": dict(training)}
    return Prior(header, {name: array.astype(np.float16) for name, array in arrays.items()})


def read_architecture(prior: Prior) -> Architecture:
    described = dict(prior.header["architecture"])
    described["passes"] = tuple(Pass(*part) for part in described["passes"])
    described["fine"], described["coarse"] = Widths(*described["fine"]), Widths(*described["coarse"])
    return Architecture(**described)


def _check(architecture: Architecture, prior: Prior) -> None:
    if architecture.transform not in wavelet.TRANSFORMS or architecture.axes not in (1, 2):
        raise ValueError("an unknown transform")
    covered = sum(
        pyramid.pass_mask(part, 1, 2) * np.isin(range(architecture.bands), range(part.start, part.stop))
        for part in architecture.passes
    )
    if not np.all(covered == 1):
        raise ValueError("passes that do not cover each band once")
    for level in (0, 1):
        network, shapes = architecture.network(level), architecture.shapes(level)
        if f"{network}/basis" in prior.arrays:
            latents = len(prior.arrays[f"{network}/basis"])
            shapes["basis"] = (
                latents,
                architecture.widths(level).hidden + 1,
                sum(architecture.outputs(level)),
            )
            shapes["log_std"] = shapes["log_scale"] = (WEIGHT_PRIORS, len(WEIGHT_LEVELS), latents)
        for name, shape in shapes.items():
            array = prior.arrays[f"{network}/{name}"]
            if array.shape != shape or not np.isfinite(array).all():
                raise ValueError(f"a wrong array {network}/{name}")


@lru_cache(maxsize=8)
def load_model(prior: Prior) -> Model:
    try:
        architecture = read_architecture(prior)
        _check(architecture, prior)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise CorruptError(f"the prior {prior.digest[:8]} is not a whole pyramid model: {error}") from error
    arrays = {name: array.astype(np.float64) for name, array in prior.arrays.items()}
    fine, coarse = (pyramid.network_weights(architecture, arrays, level) for level in (0, 1))
    return Model(architecture, fine, coarse, np.float64)
