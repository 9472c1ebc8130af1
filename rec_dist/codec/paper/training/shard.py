"""One worker's share of the training items, with their posteriors and its copy of the shared networks."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from rec_dist.codec.common.fitting import Fit, Latent, fit_step, start_fit
from rec_dist.codec.common.hierarchy import Statistics, merge_statistics, posterior_statistics
from rec_dist.codec.paper.format.config import PaperConfig
from rec_dist.codec.paper.format.network import Network, Shared, local_mesh
from rec_dist.codec.paper.format.patches import cut_patches
from rec_dist.codec.paper.format.siren import initial_bounds

Priors = dict[str, tuple[np.ndarray, np.ndarray]]
"""The mean and log standard deviation of each level's columns."""

_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-12)
_WEIGHT_SPREAD, _POSITIONAL_SPREAD, _POSTERIOR_SPREAD = 0.25, 0.5, 0.2
"""The first priors' standard deviations, for a weight in units of its initial bound; and the first
posteriors', in units of those. The network starts near the offset, and its noise drowns no gradient."""
_OFFSET_RATE = 0.03
"""Stands in for a prior's standard deviation, in initial bounds. The offset moves with every batch, and an
item's posterior only with its own, so it must move more slowly."""
_FULL_PACE_BATCHES = 16
"""With more, the shared networks take smaller steps. Otherwise they would move so far between two steps of
an item that its posterior no longer fits them."""


def initial_priors(network: Network) -> Priors:
    priors = {}
    for name, (_, columns) in network.shapes.items():
        spread = np.full(columns, _POSITIONAL_SPREAD)
        spread[: network.weight_count] = _WEIGHT_SPREAD * initial_bounds(network.config.widths)
        priors[name] = (np.zeros(columns), np.log(spread))
    return priors


@partial(jax.jit, static_argnums=0)
def posterior_step(network: Network, state: Fit, shared: Shared, target: Any, pace: Any) -> Any:
    """Step one batch's posteriors. Also gives its distortion, and the gradient of the shared networks."""
    return fit_step(
        lambda drawn, shared: network(drawn, {"shared": shared, "target": target}), state, shared, pace
    )


@partial(jax.jit, static_argnums=0)
def shared_step(config: PaperConfig, shared: Shared, moments: Any, gradient: Shared, pace: Any) -> Any:
    rates = {
        "offset": config.learning_rate
        + config.relative_learning_rate * _OFFSET_RATE * initial_bounds(config.widths),
        "transform": config.transform_learning_rate,
        "upsampler": config.upsampler_learning_rate,
    }
    directions, moments = _ADAM.update(gradient, moments)
    return {
        name: shared[name] - pace * rates[name.split(".")[0]] * directions[name] for name in shared
    }, moments


def _learned(state: Fit) -> Any:
    """What changes in a batch from step to step: its posteriors, and Adam's moments of them."""
    return {name: latent[:2] for name, latent in state.latents.items()}, state.moments.mu, state.moments.nu


def _named(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    return {
        prefix + jax.tree_util.keystr(path): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class PaperShard:
    """Every shard applies the same summed gradients, so their copies of the networks stay equal."""

    def __init__(
        self, config: PaperConfig, items: np.ndarray, batches: Sequence[np.ndarray], seed: int
    ) -> None:
        """``batches`` holds this shard's item numbers in each batch, and ``items`` those items in order."""
        self._network = network = Network(config, config.whole, local_mesh())
        self._shared = jax.jit(network.initial_shared)(seed)
        self._moments = jax.jit(_ADAM.init)(self._shared)
        parts = np.split(items, np.cumsum([len(numbers) for numbers in batches])[:-1])
        self._targets, self._states = {}, {}
        priors = initial_priors(network)
        for batch, numbers in enumerate(batches):
            if len(numbers):
                latents = {
                    name: Latent(
                        np.zeros((len(numbers), *shape)), priors[name][1] + np.log(_POSTERIOR_SPREAD)
                    )
                    for name, shape in network.shapes.items()
                }
                self._targets[batch] = jax.device_put(cut_patches(parts[batch], config.patch))
                self._states[batch] = start_fit(latents, numbers + (seed << 32))
        self._numbers = batches
        self._errors: dict[int, jax.Array] = {}

    def begin_round(self, priors: Priors, beta: float) -> None:
        config = self._network.config
        for name, (mean, log_std) in priors.items():
            values = {
                "prior_mean": mean,
                "prior_log_std": log_std,
                "kl_weight": beta,
                "learning_rate": config.learning_rate + config.relative_learning_rate * np.exp(log_std),
                "log_std_learning_rate": config.log_std_learning_rate,
            }
            on_device = jax.device_put(
                {field: np.asarray(value, np.float32) for field, value in values.items()}
            )
            for state in self._states.values():
                state.latents[name] = state.latents[name]._replace(**on_device)

    def exchange(self, summed: Shared | None, batch: int | None, pace: float) -> Shared | None:
        """Apply the last step's summed gradient, then step a batch and return this shard's gradient."""
        if summed is not None:
            self._apply(summed, pace)
        return jax.device_get(self._step(batch, pace)) if batch in self._states else None

    def run_alone(self, batches: Sequence[int], pace: float) -> None:
        """The same steps for the only shard, whose gradients need not leave its device."""
        for batch in batches:
            self._apply(self._step(batch, pace), pace)

    def statistics(self) -> tuple[dict[str, Statistics], float]:
        """The sufficient statistics of each level, and the summed distortion."""
        levels = {
            name: merge_statistics(
                [posterior_statistics(*state.latents[name][:2]) for state in self._states.values()]
            )
            for name in self._network.shapes
        }
        return levels, sum(map(float, self._errors.values()))

    def shared(self) -> Shared:
        return jax.device_get(self._shared)

    def save(self) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The arrays that every shard has alike, and those whose first axis counts this shard's items."""
        batches = []
        for batch, state in self._states.items():
            numbers = self._numbers[batch]
            steps = np.full(len(numbers), state.moments.count)
            batches.append({"number": numbers, "steps": steps, **_named("item", _learned(state))})
        of_items = {name: np.concatenate([own[name] for own in batches]) for name in batches[0]}
        return _named("shared", (self._shared, self._moments)), of_items

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """From the arrays of all shards together."""

        def filled(prefix: str, like: Any, rows: Any) -> Any:
            leaves = [saved[name][rows] for name in _named(prefix, like)]
            return jax.tree.unflatten(jax.tree.structure(like), leaves)

        self._shared, self._moments = filled("shared", (self._shared, self._moments), ...)
        for batch, state in self._states.items():
            numbers = self._numbers[batch]
            posteriors, first, second = filled("item", _learned(state), numbers)
            latents = {
                name: state.latents[name]._replace(mean=mean, log_std=log_std)
                for name, (mean, log_std) in posteriors.items()
            }
            moments = state.moments._replace(count=saved["steps"][numbers[0]], mu=first, nu=second)
            self._states[batch] = Fit(latents, moments, state.key)

    def _step(self, batch: int, pace: float) -> Shared:
        self._states[batch], self._errors[batch], gradient = posterior_step(
            self._network, self._states[batch], self._shared, self._targets[batch], pace
        )
        return gradient

    def _apply(self, gradient: Shared, pace: float) -> None:
        pace *= min(1, _FULL_PACE_BATCHES / len(self._numbers))
        self._shared, self._moments = shared_step(
            self._network.config, self._shared, self._moments, gradient, pace
        )
