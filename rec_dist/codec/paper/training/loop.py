"""Training a ``paper`` prior: rounds of posterior fitting, the prior update and a step of β.

This is section 6.2.1 of the thesis.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rec_dist.codec.common.hierarchy import Statistics, mean_kl_nats, merge_statistics, update_prior
from rec_dist.codec.paper.format.blocks import BLOCK_BITS, count_blocks
from rec_dist.codec.paper.format.config import PaperConfig
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import KL_UNITS_PER_BIT, LatentPrior, PaperModel
from rec_dist.codec.paper.training.shard import Priors, initial_priors
from rec_dist.errors import RecDistError

_MOST_KL_BITS = 64
"""For one latent. It fills any block alone, and the limit keeps the integers small."""
_LOG_SCALE_RANGE, _HALVINGS = (-12.0, 12.0), 24
"""For the factor on the KLs: wide enough for a prior that is far from its budget, and exact to 1e-6."""
_FULL_PACE_ROUNDS, _MOST_WIDENING = 150, 8.0
"""For learning rates that are relative to the prior. Adam's jitter widens the prior, and so itself, and
nothing resists where another layer can shrink to match. So after so many rounds the rates fall with the
root of their number, and no standard deviation grows beyond this multiple of its first."""
_DIVERGED_ERROR = 100.0
"""A mean square. Signals lie within about ±1."""

CallShards = Callable[..., list[Any]]
"""Calls a method of every ``PaperShard``."""


@dataclass(frozen=True)
class Round:
    """The training items after a round. The rate is their mean KL, not a size in bytes."""

    number: int
    kl_bits_per_position: float
    mean_squared_error: float
    beta: float


def count_batches(config: PaperConfig) -> int:
    return -(-config.items // (config.batch_items or config.items))


def share_items(config: PaperConfig, shards: int) -> list[list[np.ndarray]]:
    """For each shard, its item numbers in each batch. The batches do not depend on the number of shards."""
    batches = np.array_split(np.arange(config.items), count_batches(config))
    return [[numbers[shard::shards] for numbers in batches] for shard in range(min(shards, len(batches[0])))]


def steer_beta(beta: float, kl: float, budget: float, config: PaperConfig) -> float:
    if kl > budget:
        return beta * (1 + config.beta_step)
    return beta / (1 + config.beta_step) if kl < budget * (1 - config.budget_tolerance) else beta


class Training:
    """A run over the shards that ``call`` reaches. Between rounds it can be saved, and go on elsewhere."""

    def __init__(self, call: CallShards, config: PaperConfig, bits_per_position: float) -> None:
        self._call, self._config, self._budget = call, config, bits_per_position
        self._network = Network(config, config.whole)
        self._positions = math.prod(config.extent(config.whole))
        self._priors, self._beta = initial_priors(self._network), config.initial_beta
        self.rounds = 0

    def _gather(self) -> tuple[dict[str, Statistics], float]:
        """Each level's statistics, and the summed distortion."""
        levels, errors = zip(*self._call("statistics"), strict=True)
        return {name: merge_statistics([level[name] for level in levels]) for name in self._priors}, sum(
            errors
        )

    def _updated(self, name: str, sums: Statistics) -> tuple[np.ndarray, np.ndarray]:
        mean, log_std = update_prior(sums)
        if self._config.relative_learning_rate:
            log_std = np.minimum(log_std, initial_priors(self._network)[name][1] + math.log(_MOST_WIDENING))
        return mean, log_std

    def advance(self, progress: float) -> Round:
        """One round. ``progress`` runs from 0 to 1 over the run, and sets the learning rates."""
        config = self._config
        batches = list(range(count_batches(config))) * config.steps_per_round
        shards = len(self._call("begin_round", self._priors, self._beta))
        pace = float(np.interp(progress, [0.5, 1], [1, config.final_pace]))
        if config.relative_learning_rate:
            pace *= min(1, math.sqrt(_FULL_PACE_ROUNDS / (self.rounds + 1)))
        if shards == 1:
            self._call("run_alone", batches, pace)
        else:
            _run_together(self._call, batches, pace)
        statistics, error = self._gather()
        self._priors = {name: self._updated(name, sums) for name, sums in statistics.items()}
        kl_nats = sum(
            rows * mean_kl_nats(statistics[name], *self._priors[name]).sum()
            for name, (rows, _) in self._network.shapes.items()
        )
        rate = float(kl_nats) / math.log(2) / self._positions
        self.rounds += 1
        if not (math.isfinite(rate) and error / config.items < _DIVERGED_ERROR):
            raise RecDistError(f"training diverged in round {self.rounds}: lower the learning rates")
        done = Round(self.rounds, rate, error / config.items, self._beta)
        self._beta = steer_beta(self._beta, rate, self._budget, config)
        return done

    def model(self) -> PaperModel:
        planned = _levels_within(
            self._network, self._gather()[0], self._priors, self._budget * self._positions
        )
        return PaperModel(self._config, self._call("shared")[0], planned, self._beta)

    def save(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, with the items in their own order, whatever the number of shards."""
        shared, of_items = zip(*self._call("save"), strict=True)
        order = np.argsort(np.concatenate([own["number"] for own in of_items]))
        saved = {name: np.concatenate([own[name] for own in of_items])[order] for name in of_items[0]}
        saved |= {f"prior.{name}": np.stack(prior) for name, prior in self._priors.items()}
        return {**saved, **shared[0], "rounds": np.array([self.rounds]), "beta": np.array([self._beta])}

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        self._call("restore", saved)
        self._priors = {name: (saved[f"prior.{name}"][0], saved[f"prior.{name}"][1]) for name in self._priors}
        self.rounds, self._beta = int(saved["rounds"][0]), float(saved["beta"][0])


def _run_together(call: CallShards, batches: list[int], pace: float) -> None:
    summed = None
    for batch in batches:
        gradients = [gradient for gradient in call("exchange", summed, batch, pace) if gradient is not None]
        summed = {name: sum(gradient[name] for gradient in gradients) for name in gradients[0]}
    call("exchange", summed, None, pace)


def _levels_within(
    network: Network, statistics: dict[str, Statistics], priors: Priors, budget_bits: float
) -> dict[str, LatentPrior]:
    """Scale the mean KLs so that their blocks fill the budget, since next-fit leaves room in every block."""
    kl_bits = {
        name: np.maximum(mean_kl_nats(statistics[name], *priors[name]), 0) / math.log(2) for name in priors
    }

    def scaled(log_scale: float) -> dict[str, LatentPrior]:
        return {
            name: LatentPrior(
                *priors[name],
                sums.log_std / sums.rows,
                np.rint(
                    np.minimum(kl_bits[name] * math.exp(log_scale), _MOST_KL_BITS) * KL_UNITS_PER_BIT
                ).astype(np.int32),
            )
            for name, sums in statistics.items()
        }

    low, high = _LOG_SCALE_RANGE
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        blocks = sum(map(math.prod, count_blocks(network, scaled(middle), BLOCK_BITS).values()))
        low, high = (middle, high) if blocks * BLOCK_BITS <= budget_bits else (low, middle)
    return scaled(low)
