"""Fine-tunes one level's positional and weight latents, with all its patches as one batch.

The details are integrated out, and the features are those of a rehearsal of the level. Patches have one
shape and their number is rounded up, so a few compiled functions serve every size of tile.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.codec.common import fitting
from rec_dist.codec.common.layers import Array
from rec_dist.codec.pyramid.encoder.sensitivity import hierarchy_posteriors, sensitivity
from rec_dist.codec.pyramid.format import network, patches
from rec_dist.codec.pyramid.format.level import Head, Level
from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS

_POSITIONAL_RATES = 0.1, 0.05
_WEIGHT_RATE = 0.3
"""Of a latent's posterior standard deviation."""
_TRUSTED_SPREAD = 0.7
"""The quadratic cost holds only near the prior. A start is pulled in to this RMS, in its deviations."""
_LEAST_GAIN_NATS = 30.0
"""A weight level that promises less would not repay its lengths, flags and the search's loss."""


@dataclass(frozen=True)
class _Distortion:
    """Hashable, so that the fine-tuner compiles once for each network and number of patches."""

    architecture: Architecture
    heads: int

    def __call__(self, drawn: dict[str, jax.Array], data: dict[str, Any]) -> jax.Array:
        weights, flat = data["weights"], drawn["positional"].reshape(-1, drawn["positional"].shape[-1])
        around = jnp.concatenate([flat, jnp.zeros_like(flat[:1])])[data["neighbours"]]
        encodings = network.upsample(self.architecture, weights, around, "none")
        encodings = encodings.reshape(len(encodings), -1, encodings.shape[-1])
        if "tile" in drawn:
            changes = patches.weight_changes(
                weights, 0, [drawn[part] for part in WEIGHT_LEVELS], data["groups"]
            )
        cost = jnp.zeros(())
        for index, (embedded, filters, mask, target) in enumerate(data["heads"]):
            hidden = network.hidden(weights, index, embedded, encodings)
            if "tile" in drawn:
                outputs = patches.patch_output(weights, index, hidden, changes)
            else:
                outputs = network.output(weights, index, hidden)
            if index < self.heads - 1:
                mean, log_scale = network.predict(outputs, filters)
                cost += jnp.sum(mask * network.detail_cost(target - mean, log_scale))
            else:
                cost += jnp.sum(mask * (target - network.correction(outputs)) ** 2) / 2
        return cost


def _batch_size(count: int) -> int:
    """6, 24, 96, 192, 384 …: the patches of a 768×512 photo's levels, and not too far from any other's."""
    size = 6
    while size < count:
        size *= 4 if size < 96 else 2
    return size


class Refiner:
    def __init__(self, level: Level, heads: list[Head], mean: np.ndarray, log_std: np.ndarray) -> None:
        architecture, grid = level.model.architecture, level.patches
        self._size, self._counts = (
            _batch_size(grid.counts[2]),
            dict(zip(WEIGHT_LEVELS, grid.counts, strict=True)),
        )
        self._cell, self._shape = (grid.size[0] // architecture.axes, grid.size[1] // 2), mean.shape[1:3]
        self._distortion = _Distortion(architecture, len(heads))
        self.worthwhile: list[str] = []
        """The weight levels to code."""

        absent = ~self._cut(np.ones(mean.shape, bool), self._cell)
        posterior = self._cut(mean, self._cell), self._cut(log_std, self._cell)
        latents = {"positional": fitting.Latent(*posterior, *_POSITIONAL_RATES, 1.15, absent)}
        weights = {
            name: array.astype(np.float32)
            for name, array in level.model.weights(level.number).items()
            if name.startswith(("inr", "upsample", "basis", "log_std"))
        }
        if level.model.weight_latents(level.number):
            weights["log_std"] = weights["log_std"][level.number, None]
            latents |= self._weight_latents(weights, heads, grid)
        parts = [(head.embedded, head.filters, head.mask, head.target) for head in heads]
        data = {
            "weights": weights,
            "groups": self._pad(grid.groups.astype(np.int32)),
            "neighbours": self._neighbours(grid.grid, architecture.axes),
            "heads": [[self._cut(part.astype(np.float32), grid.size) for part in head] for head in parts],
        }
        self._data = jax.device_put(data)
        self._state = jax.device_put(fitting.start_fit(latents, level.number))

    def _pad(self, array: np.ndarray, value: int = 0) -> np.ndarray:
        return np.pad(
            array, [(0, self._size - len(array))] + [(0, 0)] * (array.ndim - 1), constant_values=value
        )

    def _cut(self, array: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        return self._pad(patches.cut(array, size)) if array.size else np.zeros(0, np.float32)

    def _neighbours(self, grid: tuple[int, int], axes: int) -> np.ndarray:
        """Where each patch's positional latents and their border are, with one past the end for outside."""
        cell, outside = self._cell, self._size * self._cell[0] * self._cell[1]
        numbers = np.arange(outside).reshape(self._size, -1, 1)[: grid[0] * grid[1]]
        picture = patches.paste(numbers, cell, grid[0] * cell[0], grid[1] * cell[1])[0, ..., 0]
        picture = np.pad(picture, ((axes - 1,) * 2, (1, 1)), constant_values=outside)
        window = cell[0] + 2 * (axes - 1), cell[1] + 2
        windows = np.lib.stride_tricks.sliding_window_view(picture, window)[:: cell[0], :: cell[1]]
        return self._pad(windows.reshape(-1, *window), outside).astype(np.int32)

    def _weight_latents(
        self, weights: dict[str, np.ndarray], heads: list[Head], grid: patches.Patches
    ) -> dict[str, fitting.Latent]:
        """Start from the minimum of the quadratic cost. A level that gains too little is held at zero."""
        descent, curvature = sensitivity(heads, grid.size).project(weights["basis"])
        members = [np.zeros_like(grid.groups), grid.groups, np.arange(len(grid.groups))]
        variances = np.exp(2 * weights["log_std"][0].astype(np.float64))
        latents = {}
        for rank, (mean, variance) in enumerate(hierarchy_posteriors(descent, curvature, members, variances)):
            part, shrink = WEIGHT_LEVELS[rank], variance / variances[rank]
            gain = np.sum(mean * mean / variance + np.log(shrink)) / 2
            used = bool(gain > _LEAST_GAIN_NATS - 0.1 * np.log(shrink).sum())
            self.worthwhile += [part] * used
            whitened = mean / np.sqrt(variances[rank])
            spread = np.sqrt(np.mean(whitened**2))
            fields = [
                used * whitened * _TRUSTED_SPREAD / max(spread, _TRUSTED_SPREAD),
                np.log(shrink) / 2,
                np.full(mean.shape, used),
            ]
            start, log_std, free = (self._pad(field) for field in fields) if rank else fields
            latents[part] = fitting.Latent(start, log_std, _WEIGHT_RATE * np.exp(log_std), 0.01, 1.1, ~free)
        return latents

    def fit(self, steps: int, final: bool) -> None:
        """The learning rates fall to nearly nothing by the end of the ``final`` call."""
        first = not int(self._state.moments.count)
        pace = np.float32(1.0 if first else 0.3), np.float32(0.1 if final else 0.3)
        self._state = fitting.fit(self._distortion, self._state, self._data, np.int32(steps), pace)

    def hold(self, part: str, values: np.ndarray) -> None:
        self._state = fitting.hold(self._state, part, values if part == "tile" else self._pad(values))

    def posterior(self, part: str) -> tuple[Array, Array]:
        """Mean and log standard deviation, shaped as the codec has them."""
        latent = self._state.latents[part]
        count = self._counts.get(part, self._counts["patch"])
        mean, log_std = np.asarray(latent.mean)[:count], np.asarray(latent.log_std)[:count]
        if part == "positional":
            return patches.paste(mean, self._cell, *self._shape), patches.paste(
                log_std, self._cell, *self._shape
            )
        return mean, log_std
