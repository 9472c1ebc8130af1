"""One worker's part in training the ``pyramid`` preset: it holds the data and returns gradients."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np

from rec_dist.codec.pyramid.format.integer_layers import rounded
from rec_dist.codec.pyramid.training import objective
from rec_dist.codec.pyramid.training import weights as pyramid_weights
from rec_dist.codec.pyramid.training.courses import Course
from rec_dist.native import gradients
from rec_dist.prior import Prior


class PyramidShard:
    """Takes the batches numbered ``batches`` of each step's ``total``.

    A batch depends on its numbers and not on its worker, so any number of workers trains the same prior.
    """

    def __init__(
        self, course: Course, files: Sequence[Path], batches: Sequence[int], total: int, seed: int
    ) -> None:
        self._course, self._batches, self._total, self._seed = course, batches, total, seed
        self._source = course.open_crops(files)
        loss = partial(objective.objective, course.architecture, gradients.usable())
        self._gradient = jax.jit(jax.grad(loss, has_aux=True))

    def gradients(
        self, weights: Mapping[str, np.ndarray], step: int
    ) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
        """For each batch, the gradient at the weights as a prior would store them, and each level's cost."""
        weights = rounded(self._course.architecture, weights)
        return [jax.device_get(self._gradient(weights, self._batch(step, batch))) for batch in self._batches]

    def survey(
        self, prior: Prior, numbers: range, bases: Mapping[bool, np.ndarray] | None
    ) -> list[pyramid_weights.Seen]:
        """This shard's share of the numbered tiles from which the weight latents' prior is learned."""
        own = [number for number in numbers if number % self._total in self._batches]
        size = self._course.tile_size
        crops = (self._source.draw(np.random.default_rng([self._seed, number]), size) for number in own)
        return pyramid_weights.survey(prior, crops, bases)

    def _batch(self, step: int, number: int) -> objective.Batch:
        architecture, windows, count = self._course.architecture, self._course.windows, self._course.crops
        random, size = np.random.default_rng([self._seed, step, number]), windows[-1]
        planes = np.zeros((count, *size, architecture.channels), np.float32)
        guides = np.zeros((count, *size, architecture.guides * architecture.channels), np.float32)
        coded, weights = np.zeros((count, architecture.channels), np.float32), np.zeros(count, np.float32)
        gains = np.ones((len(windows), count), np.float32)
        for index in range(count):
            plane, guide, weights[index], own_gains = self._source.draw(random, size)
            planes[index, ..., : plane.shape[2]], coded[index, : plane.shape[2]] = plane, 1
            gains[: len(own_gains), index] = own_gains[: len(windows)]
            if guide is not None and architecture.guides:
                guides[index] = guide
        seen = guides if architecture.guides else None
        return objective.make_batch(architecture, windows, planes, seen, coded, gains, weights, random)
