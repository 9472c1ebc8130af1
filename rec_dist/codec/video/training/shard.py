"""One worker's part in training a video prior of the second generation."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path

import jax
import numpy as np

from rec_dist.codec.pyramid.format.integer_layers import rounded
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.pyramid.format.residual_network import ResidualArchitecture
from rec_dist.codec.video.training.examples import Example, Examples, collect
from rec_dist.codec.video.training.objective import objective
from rec_dist.codec.video.training.pieces import Pieces
from rec_dist.native import gradients
from rec_dist.prior import Prior

_CROPS = 8
_STRIDES = (1, 2, 2, 2, 4, 4)
_PIECES_FOR_ONE_IN_RGB = 7
_FIRST_PIECES, _HELD_PIECES, _STEPS_FOR_A_PIECE = 24, 120, 40
"""Every so many steps a new piece comes, and the oldest goes."""
_MOST_FOR_CHANCES = 80


class VideoShard:
    """As ``PyramidShard``. The examples are what the encoder meets with the run's first prior."""

    def __init__(
        self, start: Prior, steps: int, files: Sequence[Path], batches: Sequence[int], total: int, seed: int
    ) -> None:
        self._start, self._steps, self._pieces = start, steps, Pieces(files)
        self._batches, self._total, self._seed = batches, total, seed
        architecture = load_model(start).architecture
        assert isinstance(architecture, ResidualArchitecture)
        self._architecture = architecture
        loss = partial(objective, self._architecture, gradients.usable())
        self._gradient = jax.jit(jax.grad(loss, has_aux=True))
        self._collected = lru_cache(_HELD_PIECES + 1)(self._collect)
        self._examples = lru_cache(1)(self._gather)

    def _collect(self, number: int) -> list[Example]:
        piece = self._pieces.draw(number, self._seed, _STRIDES)
        return collect(piece, self._start, number % _PIECES_FOR_ONE_IN_RGB != 2).examples

    def _gather(self, stop: int) -> Examples:
        return Examples([self._collected(number) for number in range(max(stop - _HELD_PIECES, 0), stop)])

    def _pieces_by(self, step: int) -> int:
        return min(_FIRST_PIECES, 2 + self._steps // _STEPS_FOR_A_PIECE) + step // _STEPS_FOR_A_PIECE

    def gradients(
        self, weights: Mapping[str, np.ndarray], step: int
    ) -> list[tuple[dict[str, np.ndarray], np.ndarray]]:
        weights, results = rounded(self._architecture, weights), []
        for number in self._batches:
            random = np.random.default_rng([self._seed, step, number])
            crops = [self._examples(self._pieces_by(step)).draw(random) for _ in range(_CROPS)]
            batch = jax.tree.map(lambda *parts: np.concatenate(parts), *crops)
            results.append(jax.device_get(self._gradient(weights, batch)))
        return results

    def tables(self, prior: Prior) -> dict[int, np.ndarray]:
        """The chances that this shard's share of some new pieces end with."""
        first = self._pieces_by(self._steps) + 1
        numbers = range(first, first + min(first // 4 + 1, _MOST_FOR_CHANCES))
        return {
            number: collect(self._pieces.draw(number, self._seed, [1]), prior, True).side.table
            for number in numbers
            if number % self._total in self._batches
        }
