"""Fit posteriors, steer every block to its bits, and code the blocks with refinement between.

These are sections 6.2.2 and 6.2.3 of the thesis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.codec.common.fitting import Fit, Latent, Latents, fit, hold, start_fit
from rec_dist.codec.common.hierarchy import gaussian_kl_nats
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.paper.format.blocks import coding_order, from_standard, plan_blocks
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.patches import cut_patches
from rec_dist.codec.paper.format.prior import PaperModel
from rec_dist.errors import InputError
from rec_dist.records import Settings
from rec_dist.sampling.blocks.astar import block_samples

Chooser = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
"""From standardised posteriors (mean, log std) ``[items, rows, d]`` and a stream number, to their samples."""

_BAND_BITS = 0.4
_MAX_BETA_MOVE = math.log(1.05)
"""The authors': a block's β moves by 5% to hold its KL within 15.6 to 16 bits."""
_FAR_BITS = 4.0
"""Further from its band than this, a block's changes are not damped: it is on its way there."""
_BETA_RANGE = 1e4
"""A block that has no use for its bits would drive its β to zero, and could not come back."""
_FINAL_PACE, _REFINING_PACE = 0.15, 0.2
"""Of the learning rate. Larger steps leave noise in the posteriors, which costs bits when they are coded."""


@dataclass(frozen=True)
class Schedule:
    steps: int
    steps_between_blocks: int
    learning_rate: float
    """In standard deviations of the prior."""
    samples: int = 1
    steer_every: int = 1
    steer_gain: float = 0.02
    """How far ln β moves for each bit by which a block is outside its band. It never moves more than 5%."""
    steer_damping: float = 1.0
    """How far ln β moves for each bit by which a block's KL changed. Short runs never settle without it."""


SCHEDULES = {
    "fast": Schedule(100, 1, 0.25),
    "default": Schedule(250, 4, 0.2),
    "best": Schedule(2000, 20, 0.12),
    "authors": Schedule(30_000, 50, 0.01, samples=5, steer_every=10, steer_gain=1e9, steer_damping=0.0),
}


def schedule_of(settings: Settings) -> Schedule:
    schedule = SCHEDULES[settings.effort]
    if settings.fit_steps is None:
        return schedule
    if settings.fit_steps < 0:
        raise InputError(f"the number of fine-tuning steps cannot be negative: {settings.fit_steps}")
    between = math.ceil(schedule.steps_between_blocks * settings.fit_steps / schedule.steps)
    return replace(schedule, steps=settings.fit_steps, steps_between_blocks=between)


def steer_blocks(before: Latents, latents: Latents, data: Any, step: jax.Array) -> Latents:
    """Raise the β of each block that is over its bits, and lower that of each that is well under."""

    def steered(name: str, latent: Latent) -> Latent:
        numbers, counter = data["blocks"][name]
        kl_bits = jnp.stack([before[name].kl_nats(), latent.kl_nats()]).reshape(-1, len(numbers)) / math.log(
            2
        )
        excess = jax.ops.segment_sum(kl_bits.T, numbers, len(counter)) - data["bits"]
        earlier, now = jnp.split(jnp.clip(excess + _BAND_BITS / 2, -_FAR_BITS, _FAR_BITS), 2, axis=1)
        outside = now - jnp.clip(now, -_BAND_BITS / 2, _BAND_BITS / 2)
        move = jnp.clip(data["gain"] * outside, -_MAX_BETA_MOVE, _MAX_BETA_MOVE)
        move = jnp.where(step % data["every"] == 0, move, 0) + data["damping"] * (now - earlier)
        weight = latent.kl_weight * jnp.exp(move)[numbers].T.reshape(latent.mean.shape)
        return latent._replace(
            kl_weight=jnp.clip(weight, data["beta"] / _BETA_RANGE, data["beta"] * _BETA_RANGE)
        )

    return {name: steered(name, latent) for name, latent in latents.items()}


class Fitter:
    """A batch of items of one size, on their way from the prior to coded samples."""

    def __init__(
        self,
        model: PaperModel,
        network: Network,
        items: np.ndarray,
        mask: np.ndarray,
        schedule: Schedule,
        bits: int,
        seed: int,
    ) -> None:
        """``items`` and ``mask`` are ``[items, *extent, channels]``."""
        self.model, self.network, self.schedule = model, network, schedule
        self.plans = plan_blocks(network, model.levels, bits)
        self.block_kl_bits: list[np.ndarray] = []
        """``[items, rows]`` for each round of blocks, at the moment of coding."""
        # The distortion is a mean, so a nat weighs less in a larger item.
        beta = model.beta * math.prod(model.config.whole) / math.prod(network.grid)
        latents = {}
        for name, level in model.levels.items():
            shape = (len(items), *network.shapes[name])
            latents[name] = Latent(
                mean=np.broadcast_to(level.mean, shape),
                log_std=level.posterior_log_std,
                learning_rate=schedule.learning_rate * np.exp(level.log_std),
                log_std_learning_rate=schedule.learning_rate / 2,
                kl_weight=np.full(shape, beta),
                prior_mean=level.mean,
                prior_log_std=level.log_std,
            )
        self.state: Fit = start_fit(latents, np.full(len(items), seed, np.uint64))
        blocks = {
            # The second array is there for its length, which must be known when compiling.
            name: (plan.block_of_latent, np.zeros(len(plan.sources) * len(plan.blocks), bool))
            for name, plan in self.plans.items()
        }
        steering = {
            "bits": bits,
            "beta": beta,
            "gain": schedule.steer_gain,
            "every": schedule.steer_every,
            "damping": schedule.steer_damping,
        }
        target, mask = (cut_patches(values, model.config.patch) for values in (items, mask))
        self.data = jax.device_put(
            {"shared": model.shared, "target": target, "mask": mask, "blocks": blocks, **steering}
        )

    def advance(self, steps: int, pace: tuple[float, float]) -> None:
        self.state = fit(
            self.network, self.state, self.data, steps, pace, self.schedule.samples, steer_blocks
        )

    def fit(self) -> None:
        steady = self.schedule.steps // 2
        self.advance(steady, (1.0, 1.0))
        self.advance(self.schedule.steps - steady, (1.0, _FINAL_PACE))

    def code(self, choose: Chooser) -> None:
        """Fix one block of every row at a time, and let the rest make up for its sample."""
        rounds = list(coding_order(self.plans))
        for stream, name, sources in rounds:
            level, latent = self.model.levels[name], self.state.latents[name]
            columns = sources % len(level.mean)
            means, log_stds = (np.array(part).reshape(len(part), -1) for part in latent[:2])
            mean = (means[:, sources] - level.mean[columns]) * np.exp(-level.log_std[columns])
            log_std = log_stds[:, sources] - level.log_std[columns]
            self.block_kl_bits.append(gaussian_kl_nats(mean, log_std).sum(-1) / math.log(2))
            means[:, sources] = from_standard(choose(mean, log_std, stream), level, sources)
            where = np.zeros(means.shape[1], bool)
            where[sources] = True
            self.state = hold(
                self.state, name, means.reshape(latent.mean.shape), where.reshape(latent.mean.shape[1:])
            )
            if stream < len(rounds) - 1:
                self.advance(self.schedule.steps_between_blocks, (_REFINING_PACE, _REFINING_PACE))


class AStarChooser:
    """Chooses by step-limited A*, all rows of all items in one search, and keeps the indices."""

    def __init__(self, search: BlockSearch, bits: int, seed: int, threads: int) -> None:
        self._search, self._bits, self._seed, self._threads = search, bits, seed, threads
        self.indices: list[np.ndarray] = []
        """``[items, rows]`` for each round of blocks."""

    def __call__(self, mean: np.ndarray, log_std: np.ndarray, stream: int) -> np.ndarray:
        items, rows, width = mean.shape
        common = (self._bits, self._seed, stream)
        precision = np.exp(-2 * log_std)
        # A block's random signs follow from its row in the search, and an item is decoded alone. So swap the
        # signs of its rows in the batch for those that it would have had as the first item.
        signs = np.sign(block_samples(np.zeros(items * rows, np.int64), width, *common)).reshape(mean.shape)
        linear = (mean * precision * signs * signs[0]).reshape(-1, width)
        found = self._search((precision - 1).reshape(-1, width), linear, *common, self._threads)
        self.indices.append(found.reshape(items, rows))
        return block_samples(found, width, *common).reshape(mean.shape) * signs * signs[0]
