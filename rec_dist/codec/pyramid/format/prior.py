"""A ``pyramid`` model as a prior, and back. The header's ``format`` is its generation; none means 1."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.pyramid.format.float_network import FloatArchitecture, FloatNetwork, FloatWidths
from rec_dist.codec.pyramid.format.integer_layers import SCALE, IntegerLayers, to_integers
from rec_dist.codec.pyramid.format.integer_network import (
    MOST_WEIGHT,
    PASS_FILTERS,
    IntegerArchitecture,
    IntegerWidths,
)
from rec_dist.codec.pyramid.format.network import Architecture, Network, Pass
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.errors import CorruptError
from rec_dist.native.layers import MOST_CHANNELS, MOST_SIDE
from rec_dist.prior import Prior

WEIGHT_LEVELS = ("tile", "group", "patch")
WEIGHT_PRIORS = 4
"""Levels with a prior of their own over the weight latents. Coarser levels are too small to pay for any."""
MOST_PASSES = 60
"""A level has 64 vectors."""
_MOST_BLOCKS = 16
_LEVELS_TOLD_APART = 3
"""The networks know which level they are on up to this one."""


@dataclass(frozen=True, eq=False)
class Model:
    """A prior's networks, ready to run on the CPU."""

    architecture: Architecture
    arrays: Mapping[str, np.ndarray]
    dtype: type
    """Of the floats that the networks take and give."""

    @property
    def exact(self) -> bool:
        """Whether all processors compute the same bits."""
        return self.architecture.generation > 1

    @cached_property
    def rough(self) -> "Model":
        """For the encoder's own estimates, which no decoder has to reproduce."""
        return self if self.exact else replace(self, dtype=np.float32)

    @cached_property
    def _weights(self) -> list[dict[str, np.ndarray]]:
        arrays = (
            self.arrays if self.exact else {name: a.astype(self.dtype) for name, a in self.arrays.items()}
        )
        return by_network(arrays)

    @cached_property
    def _networks(self) -> list[Network]:
        architecture, levels = self.architecture, range(_LEVELS_TOLD_APART + 1)
        if isinstance(architecture, FloatArchitecture):
            return [FloatNetwork(architecture, level, self.weights(level)) for level in levels]
        assert isinstance(architecture, IntegerArchitecture)
        return [architecture.bind(level, self._layers[level > 0]) for level in levels]

    @cached_property
    def _layers(self) -> list[IntegerLayers]:
        assert isinstance(self.architecture, IntegerArchitecture)
        return [IntegerLayers(self.architecture.layers(level), self.weights(level)) for level in (0, 1)]

    def block_network(self, level: int, links: np.ndarray) -> Network:
        """For a batch of blocks, as ``native.layers.Links`` describes them."""
        assert isinstance(self.architecture, IntegerArchitecture)
        return self.architecture.bind(level, self._layers[level > 0].linked(links))

    def weights(self, level: int) -> Mapping[str, np.ndarray]:
        return self._weights[level > 0]

    def network(self, level: int) -> Network:
        return self._networks[min(level, _LEVELS_TOLD_APART)]

    def weight_latents(self, level: int) -> int:
        """How many there are in each tile, group and patch."""
        basis = self.weights(level).get("basis")
        return len(basis) if basis is not None and level < WEIGHT_PRIORS else 0

    def weight_spreads(self, level: int) -> np.ndarray:
        """The standard deviations of the tile, group and patch latents: ``[3, latents]``."""
        weights = self.weights(level)
        return weights["spread"][level] if self.exact else np.exp(weights["log_std"][level])


def by_network(arrays: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The fine network's arrays and the coarse one's, from those named ``network/layer``."""
    return [
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in ("fine/", "coarse/")
    ]


def _listed(value: Any) -> Any:
    return [_listed(part) for part in value] if isinstance(value, tuple) else value


def to_prior(
    kind: str, architecture: Architecture, arrays: Mapping[str, np.ndarray], training: Mapping[str, Any]
) -> Prior:
    """From trained floats."""
    described = {name: _listed(value) for name, value in asdict(architecture).items()}
    header = {"preset": "pyramid", "kind": kind, "architecture": described, "training": dict(training)}
    if not isinstance(architecture, IntegerArchitecture):
        return Prior(header, {name: array.astype(np.float16) for name, array in arrays.items()})
    stored = to_integers(architecture, arrays)
    for network in ("fine", "coarse"):
        if f"{network}/basis" in stored:  # No two libraries need agree on an exponential.
            stored[f"{network}/spread"] = np.exp(stored.pop(f"{network}/log_std"))
            stored[f"{network}/basis"] = stored[f"{network}/basis"].astype(np.float16)
    return Prior(header | {"format": architecture.generation}, stored)


def _passes(listed: list[Any]) -> tuple[Pass, ...]:
    return tuple(
        Pass(start, stop, tuple(side) if isinstance(side, list) else side) for start, stop, side in listed
    )


def read_architecture(prior: Prior) -> Architecture:
    described, generation = dict(prior.header["architecture"]), prior.header.get("format", 1)
    if generation == FloatArchitecture.generation:
        widths = {name: FloatWidths(*described[name]) for name in ("fine", "coarse")}
        return FloatArchitecture(**described | widths | {"passes": _passes(described["passes"])})
    if generation != IntegerArchitecture.generation:
        raise ValueError(f"its format is {generation!r}; upgrade rec-dist to read it")
    for name in ("fine", "coarse"):
        own = IntegerWidths(*described[name])
        described[name] = own._replace(blocks=tuple(own.blocks), passes=_passes(list(own.passes)))
    return (ResidualArchitecture if "blockwise" in described else IntegerArchitecture)(**described)


def _integer_types(architecture: IntegerArchitecture, level: int) -> dict[str, tuple[tuple[int, ...], type]]:
    own = architecture.widths(level)
    if (
        len(own.blocks) != len(own.passes) + 1
        or max(own.blocks) > _MOST_BLOCKS
        or own.side not in range(1, MOST_SIDE + 1, 2)
    ):
        raise ValueError("impossible blocks or filters")
    if (
        any(width <= 0 or width % 16 for width in (*own[:5], own.probes))
        or max(part.size for part in own.passes) > PASS_FILTERS
    ):
        raise ValueError("impossible widths")
    types: dict[str, tuple[tuple[int, ...], type]] = {
        name: (shape, np.float32) for name, shape in architecture.shapes(level).items()
    }
    for name, layer in architecture.layers(level).items():
        if max(channels for *_, channels in layer.sources) > MOST_CHANNELS:
            raise ValueError(f"too wide a layer {name}")
        if layer.result != "filters":
            types |= {name: (types[name][0], np.int8), name + SCALE: ((layer.outputs,), np.float32)}
    return types


def _check(architecture: Architecture, prior: Prior) -> None:
    if architecture.transform not in wavelet.TRANSFORMS or architecture.axes not in (1, 2):
        raise ValueError("an unknown transform")
    for level, arrays in enumerate(by_network(prior.arrays)):
        covered, schedule = np.zeros((1, 2, architecture.at(level).bands), int), architecture.schedule(level)
        for part in schedule:
            covered[..., part.bands] += part.mask(1, 2)
        if (
            not np.all(covered == 1)
            or len(schedule) > MOST_PASSES
            or min(part.start for part in schedule) < 0
        ):
            raise ValueError("passes that do not cover each band once")
        types: dict[str, tuple[tuple[int, ...], type]]
        if isinstance(architecture, IntegerArchitecture):
            types, spread = _integer_types(architecture, level), "spread"
        else:
            types, spread = (
                {name: (shape, np.floating) for name, shape in architecture.shapes(level).items()},
                "log_std",
            )
        if "basis" in arrays:
            latents, hidden = len(arrays["basis"]), architecture.widths(level).hidden
            types["basis"] = (latents, hidden + 1, sum(architecture.outputs(level))), np.floating
            types[spread] = types["log_scale"] = (WEIGHT_PRIORS, len(WEIGHT_LEVELS), latents), np.floating
        for name, (shape, dtype) in types.items():
            array, bound = arrays.get(name), MOST_WEIGHT + 1 if dtype == np.int8 else np.inf
            fits = array is not None and array.shape == shape and np.issubdtype(array.dtype, dtype)
            if array is None or not fits or not -bound < array.min() <= array.max() < bound:
                raise ValueError(f"a wrong array {architecture.network(level)}/{name}")


@lru_cache(maxsize=8)
def load_model(prior: Prior) -> Model:
    try:
        architecture = read_architecture(prior)
        _check(architecture, prior)
    except (KeyError, TypeError, ValueError, OverflowError, MemoryError) as error:
        raise CorruptError(f"the prior {prior.digest[:8]} is not a whole pyramid model: {error}") from error
    return Model(architecture, prior.arrays, np.float32 if architecture.generation > 1 else np.float64)
