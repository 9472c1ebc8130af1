"""The networks' walk through one level, which the encoder and the decoder share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import join
from rec_dist.codec.pyramid.format import network, patches
from rec_dist.codec.pyramid.format.prior import Model
from rec_dist.native.threads import by_strips

Exchange = Callable[[int, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""``(pass, mask, mean, ln s)`` to the decoded distance from the mean, flat like the last two."""


class Head(NamedTuple):
    """One head of the INR in a walk through a level, all ``[1, height, width, ...]``."""

    embedded: np.ndarray
    hidden: np.ndarray
    filters: np.ndarray
    outputs: np.ndarray
    mask: np.ndarray
    target: np.ndarray
    """The true details, or for the last head the error that its correction should be."""


class Walked(NamedTuple):
    coefficients: np.ndarray
    """The coarser image joined with the decoded details."""
    correction: np.ndarray
    carried: np.ndarray | None
    heads: list[Head]


@dataclass(frozen=True)
class Level:
    """A level whose coarser image is decoded. Arrays are ``[1, height, width, ...]``."""

    model: Model
    number: int
    coarse: np.ndarray
    coded: np.ndarray
    """Which of the coarser image's channels and of the details exist."""
    features: np.ndarray
    linear: np.ndarray

    @property
    def patches(self) -> patches.Patches:
        return patches.Patches(self.coarse.shape[1], self.coarse.shape[2], self.model.architecture.axes)

    def in_float32(self) -> "Level":
        """For the encoder's own estimates, which no decoder has to reproduce."""
        arrays = {
            name: getattr(self, name).astype(np.float32, copy=False)
            for name in ("coarse", "features", "linear")
        }
        return replace(self, model=self.model.in_float32, **arrays)

    def information(self) -> np.ndarray:
        return network.information(self.model.architecture, self.model.weights(self.number), self.features)

    def propose(self, details: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positional latents' posterior mean and log standard deviation."""
        weights = self.model.in_float32.weights(self.number)
        inputs = self.features.astype(np.float32, copy=False), details.astype(np.float32, copy=False)
        return network.positional_posterior(network.propose(self.model.architecture, weights, *inputs))

    def walk(
        self,
        positional: np.ndarray,
        weight_latents: list[np.ndarray] | None,
        exchange: Exchange,
        truth: np.ndarray | None = None,
    ) -> Walked:
        """Given the ``truth`` of the coefficients, the result holds the heads that fine-tuning needs."""
        architecture, weights, dtype = (
            self.model.architecture,
            self.model.weights(self.number),
            self.model.dtype,
        )
        _, height, width, channels = self.coarse.shape
        encodings = network.upsample(architecture, weights, positional.astype(dtype))[:, :height, :width]
        changes = None
        if weight_latents is not None:
            changes = patches.weight_changes(
                weights, self.number, weight_latents, self.patches.groups
            ).astype(dtype)
        decoded: np.ndarray = np.zeros((1, height, width, architecture.bands), dtype)
        surprise, features, heads = np.zeros_like(decoded), self.features, []
        size, across = self.patches.size, self.patches.grid[1]

        def head(index: int, filters: np.ndarray | None, rows: slice) -> tuple[np.ndarray, ...]:
            embedded = network.embed(weights, index, features[:, rows])
            hidden = network.hidden(weights, index, embedded, encodings[:, rows])
            if changes is None:
                outputs = network.output(weights, index, hidden)
            else:
                own = changes[rows.start // size[0] * across : -(-rows.stop // size[0]) * across]
                outputs = patches.patch_output(weights, index, patches.cut(hidden, size), own)
                outputs = patches.paste(outputs, size, *hidden.shape[1:3])
            results = (
                (network.correction(outputs),)
                if filters is None
                else network.predict(outputs, filters[:, rows])
            )
            return (*results, embedded, hidden, outputs) if truth is not None else results

        def mix(index: int, rows: slice) -> tuple[np.ndarray]:
            inputs = self.linear[:, rows], decoded[:, rows]
            return (network.pass_filters(architecture, weights, self.number, index, *inputs),)

        def absorb(index: int, own: slice, rows: slice) -> tuple[np.ndarray]:
            inputs = features[:, rows], decoded[:, rows, :, own], surprise[:, rows, :, own]
            return (network.absorb(architecture, weights, index, *inputs),)

        for index, part in enumerate(architecture.passes):
            own, last = slice(part.start, part.stop), index == len(architecture.passes) - 1
            (filters,) = by_strips(partial(mix, index), height, width, halo=1)
            mean, log_scale, *seen = by_strips(partial(head, index, filters), height, width, unit=size[0])
            mask = self.coded[..., channels:][..., own] & network.pass_mask(part, height, width)
            if mask.any():
                # Lists of positions are several times quicker than masks on these strided arrays.
                cells = slice(None) if mask.all() else np.flatnonzero(mask)
                mean, spread = mean.reshape(-1)[cells], np.zeros(mask.shape, dtype)
                distance = exchange(index, mask, mean, log_scale.reshape(-1)[cells])
                for whole, values in ((surprise, distance), (decoded, mean + distance)):
                    spread.reshape(-1)[cells] = values
                    whole[..., own] += spread
            if truth is not None:
                heads.append(Head(seen[0], seen[1], filters, seen[2], mask, truth[..., channels:][..., own]))
            (features,) = by_strips(partial(absorb, index, own), height, width, halo=1 + last)

        correction, *seen = by_strips(
            partial(head, len(architecture.passes), None), height, width, unit=size[0]
        )
        coefficients = join(self.coarse, decoded)
        if truth is not None:
            heads.append(Head(seen[0], seen[1], decoded[..., :0], seen[2], self.coded, truth - coefficients))
        carried = network.carry(weights, features, encodings) if self.number else None
        return Walked(coefficients, correction * self.coded, carried, heads)


def open_level(
    model: Model,
    number: int,
    coarse: np.ndarray,
    coded: np.ndarray,
    parent: np.ndarray | None,
    guide: np.ndarray | None,
) -> Level:
    architecture, weights = model.architecture, model.weights(number)

    def context(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        above = slice(rows.start // architecture.axes, -(-rows.stop // architecture.axes))
        inputs = None if parent is None else parent[:, above], None if guide is None else guide[:, rows]
        return network.context(architecture, weights, number, coarse[:, rows], *inputs)

    return Level(model, number, coarse, coded, *by_strips(context, coarse.shape[1], coarse.shape[2], halo=4))
