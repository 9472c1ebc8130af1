"""A level as the encoder and the decoder walk through it. Planes are float64, whatever the networks are."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.pyramid.format import network, patches, plan
from rec_dist.codec.pyramid.format.network import Architecture, Context, Gain, Head, Network
from rec_dist.codec.pyramid.format.prior import Model
from rec_dist.native import passes
from rec_dist.native.layers import ExactLayer
from rec_dist.native.passes import Mask


class Masks(NamedTuple):
    """The coefficients that exist. A plane may lack channels, and an odd size leaves padding."""

    coarse: Mask
    details: Mask
    passes: list[Mask]


def chroma_bands(spans: tuple[int, int]) -> np.ndarray:
    """Which of the finest level's three bands a plane has whose samples each cover so many of luma."""
    return np.array([spans[1] == 1, spans[0] == 1, spans == (1, 1)])


@lru_cache(maxsize=32)
def level_masks(
    architecture: Architecture, number: int, shape: tuple[int, int, int, int], spans: tuple[int, int] = (1, 1)
) -> Masks:
    """``shape`` is of the stack that the level rebuilds. ``spans`` leave out what subsampled chroma lacks."""
    batch, *size, channels = shape
    present = wavelet.present((size[0], size[1]), architecture.channels, architecture.axes)
    present[..., channels * architecture.bands // architecture.channels :] = False
    if spans != (1, 1):
        present[..., 3:] &= np.tile(chroma_bands(spans), architecture.channels - 1)
    height, width, _ = present.shape
    coarse = np.tile(np.arange(architecture.channels) < channels, (height, width, 1))
    own = [present[..., part.bands] & part.mask(height, width) for part in architecture.schedule(number)]
    coarse_mask, details, *rest = (Mask(np.tile(mask, (batch, 1, 1, 1))) for mask in (coarse, present, *own))
    return Masks(coarse_mask, details, rest)


class Prediction(NamedTuple):
    """Of one pass. ``mean`` and ``bins`` are flat."""

    number: int
    mask: Mask
    head: Head
    mean: np.ndarray
    bins: np.ndarray


Binning = Callable[[int, np.ndarray], np.ndarray]
"""``(level, ln s)`` to bins, for networks whose last places differ between processors."""


class Walked(NamedTuple):
    details: np.ndarray
    last: Head
    parent: np.ndarray | None


@dataclass(frozen=True)
class Level:
    """A level whose coarser image is decoded. Arrays are ``[batch, height, width, ...]``, in its steps."""

    model: Model
    number: int
    coarse: np.ndarray
    masks: Masks
    network: Network
    context: Context

    @property
    def patches(self) -> patches.Patches:
        batch, height, width, _ = self.coarse.shape
        return patches.Patches(batch * height, width, self.model.architecture.axes)

    def positional_bins(self, binning: Binning) -> np.ndarray:
        log_scale = self.network.information(self.context)
        bins = plan.to_bins(log_scale) if self.model.exact else binning(self.number, log_scale)
        return bins.reshape(log_scale.shape)

    def weight_bins(self, rank: int) -> np.ndarray:
        """The prior stores these in eighths already, so no value is near an edge."""
        log_scale = self.model.weights(self.number)["log_scale"][self.number, rank]
        return np.tile(plan.to_bins(log_scale), self.patches.counts[rank])

    def head_changes(self, latents: list[np.ndarray]) -> list[np.ndarray]:
        """``(tile + group + patch latent) · A`` for each head: ``[patches, hidden + 1, outputs]``."""
        basis = self.model.weights(self.number)["basis"]
        summed = patches.sum_latents(latents, self.model.weight_spreads(self.number), self.patches.groups)
        matrix = basis.reshape(len(basis), -1)
        if self.model.exact:
            flat = ExactLayer([(1, 1, len(basis))], matrix)([summed[None, None]])[0][
                0, 0, :, : matrix.shape[1]
            ]
        else:
            flat = (summed @ matrix).astype(self.model.dtype)
        ends = np.cumsum(self.model.architecture.outputs(self.number))
        return np.split(flat.reshape(-1, *basis.shape[1:]), ends[:-1], axis=-1)

    def change(self, head: Head, changes: np.ndarray) -> Head:
        change = passes.change_outputs if self.model.exact else patches.change_outputs
        return head._replace(outputs=change(head.outputs, head.hidden, self.patches.size, changes))

    def predict(self, index: int, head: Head, binning: Binning) -> Prediction:
        mask = self.masks.passes[index]
        assert head.filters is not None
        if self.model.exact:
            return Prediction(index, mask, head, *mask.predict(head.outputs, head.filters, plan.SCALES))
        mean, log_scale = map(mask.take, network.predict(head.outputs, head.filters))
        return Prediction(index, mask, head, mean, binning(self.number, log_scale))

    def walk(
        self,
        positional: np.ndarray | None,
        weight_latents: list[np.ndarray] | None,
        binning: Binning,
        code: Callable[[Prediction], np.ndarray],
    ) -> Walked:
        """``code`` gives the decoded distances from the means."""
        schedule, dtype = self.model.architecture.schedule(self.number), self.model.dtype
        changes = None if weight_latents is None else self.head_changes(weight_latents)
        details = np.zeros(self.masks.details.picked.shape)
        both: np.ndarray = np.zeros((2, *details.shape), dtype)
        decoded, surprise = both

        def exchange(index: int, head: Head) -> tuple[np.ndarray, np.ndarray]:
            if self.masks.passes[index].count:
                predicted = self.predict(
                    index, self.change(head, changes[index]) if changes else head, binning
                )
                own = (array[..., schedule[index].bands] for array in (details, decoded, surprise))
                predicted.mask.absorb(predicted.mean, code(predicted), *own)
            return decoded, surprise

        last, parent = self.network.walk(
            self.context, None if positional is None else positional.astype(dtype), exchange
        )
        return Walked(details, self.change(last, changes[-1]) if changes else last, parent)

    def correct(self, walked: Walked, truth: tuple[np.ndarray, np.ndarray] | None = None) -> float:
        """Add the last head's correction to the coarser image and the details, in place.

        Given their truth it changes nothing, and tells by how much their squared error would fall.
        """
        channels, outputs = self.coarse.shape[3], walked.last.outputs
        in_coarse, in_details = (
            outputs[..., :channels],
            outputs[..., channels : channels + walked.details.shape[3]],
        )
        gain = self.masks.coarse.correct(in_coarse, self.coarse, truth[0] if truth else None)
        return gain + self.masks.details.correct(in_details, walked.details, truth[1] if truth else None)


def open_level(
    model: Model,
    number: int,
    shape: tuple[int, int, int, int],
    coarse: np.ndarray,
    parent: np.ndarray | None,
    guide: np.ndarray | None,
    gain: Gain,
    spans: tuple[int, int] = (1, 1),
) -> Level:
    """``shape`` is of the stack that the level rebuilds."""
    seen = coarse if model.exact else coarse.astype(model.dtype, copy=False)
    guide = None if guide is None else guide.astype(model.dtype, copy=False)
    own, masks = model.network(number), level_masks(model.architecture, min(number, 1), shape, spans)
    return Level(model, number, coarse, masks, own, own.context(seen, parent, guide, gain))
