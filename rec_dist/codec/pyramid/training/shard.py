"""One worker's part in training the ``pyramid`` preset: it holds the data and returns gradients."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np

from rec_dist.codec.pyramid.training import objective as pyramid_objective
from rec_dist.codec.pyramid.training import weights as pyramid_weights
from rec_dist.codec.pyramid.training.crops import Recipe
from rec_dist.prior import Prior


class PyramidShard:
    """Takes the batches numbered ``batches`` of each step's ``total``.

    A batch depends on its numbers and not on its worker, so any number of workers trains the same prior.
    """

    def __init__(
        self, recipe: Recipe, files: Sequence[Path], batches: Sequence[int], total: int, seed: int
    ) -> None:
        self._recipe, self._batches, self._total, self._seed = recipe, batches, total, seed
        self._source = recipe.open_crops(files)
        objective = partial(pyramid_objective.objective, recipe.architecture)
        self._gradient = jax.jit(jax.grad(objective, has_aux=True))

    def gradients(
        self, weights: Mapping[str, np.ndarray], step: int
    ) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
        """For each batch, the gradient and each level's cost."""
        return [jax.device_get(self._gradient(weights, *self._batch(step, batch))) for batch in self._batches]

    def survey(
        self, prior: Prior, numbers: range, bases: Mapping[bool, np.ndarray] | None
    ) -> list[pyramid_weights.Seen]:
        """This shard's share of the numbered tiles from which the weight latents' prior is learned."""
        own = [number for number in numbers if number % self._total in self._batches]
        size = self._recipe.tile_size
        crops = (self._source.draw(np.random.default_rng([self._seed, number]), size) for number in own)
        return pyramid_weights.survey(prior, crops, bases)

    def _batch(self, step: int, number: int) -> tuple[pyramid_objective.Batch, list[dict[str, np.ndarray]]]:
        architecture, size, count = self._recipe.architecture, self._recipe.size, self._recipe.crops
        random = np.random.default_rng([self._seed, step, number])
        planes = np.zeros((count, *size, architecture.channels), np.float32)
        guides = np.zeros((count, *size, architecture.guides * architecture.channels), np.float32)
        coded, weights = np.zeros((count, architecture.channels), np.float32), np.zeros(count, np.float32)
        for index in range(count):
            plane, guide, weights[index] = self._source.draw(random, size)
            planes[index, ..., : plane.shape[2]], coded[index, : plane.shape[2]] = plane, 1
            if guide is not None:
                guides[index] = guide
        batch = pyramid_objective.transform_batch(
            architecture, self._recipe.levels, planes, guides if architecture.guides else None, coded, weights
        )
        return batch, pyramid_objective.draw_noise(architecture, batch, random)
