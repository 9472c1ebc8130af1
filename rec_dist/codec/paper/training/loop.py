"""Training a ``paper`` prior: rounds of posterior fitting, the prior update and a step of β.

This is section 6.2.1 of the thesis.
"""

import math
from collections.abc import Callable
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


def train(
    call: CallShards, config: PaperConfig, bits_per_position: float, report: Callable[[Round], None]
) -> PaperModel:
    network = Network(config, config.whole)
    positions = math.prod(config.extent(config.whole))
    priors, beta = initial_priors(network), config.initial_beta
    batches = list(range(count_batches(config))) * config.steps_per_round
    for number in range(1, config.rounds + 1):
        shards = len(call("begin_round", priors, beta))
        pace = float(np.interp(number / config.rounds, [0.5, 1], [1, config.final_pace]))
        if shards == 1:
            call("run_alone", batches, pace)
        else:
            _run_together(call, batches, pace)
        levels, errors = zip(*call("statistics"), strict=True)
        statistics = {name: merge_statistics([level[name] for level in levels]) for name in priors}
        priors = {name: update_prior(sums) for name, sums in statistics.items()}
        kl_nats = sum(
            rows * mean_kl_nats(statistics[name], *priors[name]).sum()
            for name, (rows, _) in network.shapes.items()
        )
        rate = float(kl_nats) / math.log(2) / positions
        if not math.isfinite(rate + sum(errors)):
            raise RecDistError(f"training diverged in round {number}: lower the learning rates")
        report(Round(number, rate, sum(errors) / config.items, beta))
        beta = steer_beta(beta, rate, bits_per_position, config)
    planned = _levels_within(network, statistics, priors, bits_per_position * positions)
    return PaperModel(config, call("shared")[0], planned, beta)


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
