"""A trained ``paper`` model, and its form as a ``Prior``."""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from rec_dist.codec.paper.format.config import PaperConfig, with_fields
from rec_dist.codec.paper.format.network import Network, Shared
from rec_dist.errors import CorruptError
from rec_dist.prior import Prior

FORMAT = 1
KL_UNITS_PER_BIT = 4096
"""Fine enough for a block of thousands of latents that each carry almost nothing."""


class LatentPrior(NamedTuple):
    """For each column of a level: its prior, and what the training items' posteriors were like."""

    mean: np.ndarray
    log_std: np.ndarray
    posterior_log_std: np.ndarray
    kl_units: np.ndarray
    """The mean KL. It is an integer, so that every machine cuts the same blocks."""


@dataclass(frozen=True, eq=False)
class PaperModel:
    config: PaperConfig
    shared: Shared
    levels: dict[str, LatentPrior]
    beta: float
    """The weight of a nat against the mean squared error of one training item."""


def to_prior(model: PaperModel, training: dict[str, Any]) -> Prior:
    arrays = {
        # The transforms are nearly all of the file, and half precision is far below the posteriors' noise.
        f"shared.{name}": np.asarray(value, np.float16 if name.startswith("transform") else np.float32)
        for name, value in model.shared.items()
    }
    for name, level in model.levels.items():
        for field, value in level._asdict().items():
            arrays[f"{name}.{field}"] = np.asarray(value, np.int32 if field == "kl_units" else np.float32)
    header = {"preset": "paper", "kind": model.config.kind, "format": FORMAT, "beta": model.beta}
    return Prior(
        json.loads(json.dumps({**header, "config": asdict(model.config), "training": training})), arrays
    )


@lru_cache(maxsize=4)
def from_prior(prior: Prior) -> PaperModel:
    """Check a prior against its own configuration, and unpack it."""
    try:
        if prior.header["format"] != FORMAT:
            raise ValueError(f"its format is {prior.header['format']!r}, and this version reads {FORMAT}")
        config, beta = with_fields(PaperConfig(), prior.header["config"]), float(prior.header["beta"])
        if not 0 < beta < np.inf or config.kind != prior.kind:
            raise ValueError("its header contradicts itself")
        network = Network(config, config.whole)
        shared = {
            name: _array(prior, f"shared.{name}", value.shape).astype(np.float32)
            for name, value in jax.eval_shape(network.initial_shared, 0).items()
        }
        levels = {
            name: LatentPrior(
                *(_array(prior, f"{name}.{field}", (columns,)) for field in LatentPrior._fields)
            )
            for name, (_, columns) in network.shapes.items()
        }
    except KeyError as error:
        raise CorruptError(f"the paper prior lacks {error}") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise CorruptError(f"the paper prior cannot be used: {error}") from error
    return PaperModel(config, shared, levels, beta)


def _array(prior: Prior, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = prior.arrays[name]
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} is not a finite array of shape {shape}")
    return array
