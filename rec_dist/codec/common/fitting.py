"""The fine-tuner of both presets: Adam on factorised Gaussian posteriors.

It minimises ``E[distortion(samples, data)] + sum(kl_weight * KL in nats)``.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rec_dist.codec.common.hierarchy import Array, gaussian_kl_nats

_ADAM = optax.scale_by_adam(b2=0.99, eps=1e-12)


class Latent(NamedTuple):
    """A posterior and how to fit it. Every other field broadcasts against ``mean``."""

    mean: Array
    log_std: Array
    learning_rate: Array = 1e-2
    log_std_learning_rate: Array = 1e-2
    kl_weight: Array = 1.0
    coded: Array = False
    """Where true, ``mean`` is a value that was sent: it has no noise and no KL, and never moves."""
    prior_mean: Array = 0.0
    prior_log_std: Array = 0.0

    def kl_nats(self) -> jax.Array:
        kl = gaussian_kl_nats(self.mean, self.log_std, self.prior_mean, self.prior_log_std)
        return jnp.where(self.coded, 0.0, kl)


Latents = dict[str, Latent]
Distortion = Callable[[dict[str, jax.Array], Any], jax.Array]
Steering = Callable[[Latents, Latents, Any, jax.Array], Latents]


class Fit(NamedTuple):
    """Everything that fitting carries from one step to the next."""

    latents: Latents
    moments: Any
    key: jax.Array


def start_fit(latents: Mapping[str, Latent], seed: int | np.ndarray = 0) -> Fit:
    """Begin a fit.

    With an array of seeds, the first axis of every latent counts items, and an item's noise depends only on
    its own seed. It is then fitted alike in any batch and on any worker.
    """
    typed = {name: _with_fixed_types(latent) for name, latent in latents.items()}
    seeds = np.asarray(seed, np.uint64)
    words = np.stack([seeds >> np.uint64(32), seeds], axis=-1).astype(np.uint32)
    moments = jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), _moment_shapes(typed))
    return Fit(typed, moments, jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32"))


def hold(state: Fit, name: str, values: Array, where: Array = True) -> Fit:
    """Fix part of a latent at the values that were coded."""
    latent = state.latents[name]
    mean = jnp.where(where, jnp.asarray(values, jnp.float32), latent.mean)
    held = latent._replace(mean=mean, coded=jnp.logical_or(latent.coded, where))
    return state._replace(latents={**state.latents, name: held})


@partial(jax.jit, static_argnames=("distortion", "samples", "steer"))
def fit(
    distortion: Distortion,
    state: Fit,
    data: Any,
    steps: Array,
    pace: tuple[Array, Array] = (1.0, 1.0),
    samples: int = 1,
    steer: Steering | None = None,
) -> Fit:
    """Take ``steps`` steps. Only a new shape, ``samples`` or function compiles again.

    The learning rates are multiplied by a factor that runs linearly from ``pace[0]`` to ``pace[1]``.
    ``steer(latents_before, latents_after, data, steps_so_far)`` may change the KL weights after each step.
    """

    def advance(index: jax.Array, state: Fit) -> Fit:
        factor = pace[0] + (pace[1] - pace[0]) * index / steps
        before = state.latents
        state, _, _ = fit_step(lambda drawn, _: distortion(drawn, data), state, None, factor, samples)
        if steer is None:
            return state
        return state._replace(latents=steer(before, state.latents, data, state.moments.count))

    return jax.lax.fori_loop(0, steps, advance, state)


def fit_step(
    distortion: Distortion, state: Fit, shared: Any, pace: Array = 1.0, samples: int = 1
) -> tuple[Fit, jax.Array, Any]:
    """One step, for the caller to jit: the new state, the distortion and its gradient in ``shared``."""

    def objective(posteriors: dict[str, Any], shared: Any, index: Array) -> tuple[jax.Array, jax.Array]:
        latents = _with_posteriors(state.latents, posteriors)
        error = distortion(draw(latents, state.key, state.moments.count * samples + index), shared)
        return error + sum(jnp.sum(latent.kl_weight * latent.kl_nats()) for latent in latents.values()), error

    posteriors = _posteriors(state.latents)
    gradient_of = partial(jax.grad(objective, argnums=(0, 1), has_aux=True), posteriors, shared)
    if samples == 1:
        (gradients, shared_gradient), error = gradient_of(0)
    else:
        # One sample at a time, so that memory does not grow with their number.
        each = jax.lax.map(gradient_of, jnp.arange(samples))
        (gradients, shared_gradient), error = jax.tree.map(lambda values: values.mean(0), each)
    directions, moments = _ADAM.update(gradients, state.moments)
    for name, latent in state.latents.items():
        free = jnp.where(latent.coded, 0.0, pace)
        posteriors[name] = (
            latent.mean - free * latent.learning_rate * directions[name][0],
            latent.log_std - free * latent.log_std_learning_rate * directions[name][1],
        )
    return Fit(_with_posteriors(state.latents, posteriors), moments, state.key), error, shared_gradient


def draw(latents: Latents, key: jax.Array, index: Array) -> dict[str, jax.Array]:
    """The ``index``-th exact sample of the posteriors, with coded values as they are."""
    names = sorted(latents)
    sizes = [latents[name].mean.size // key.size for name in names]
    noise = jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, index), (sum(sizes),), "float32"))
    drawn = {}
    for name, part in zip(names, jnp.split(noise(key.reshape(-1)), np.cumsum(sizes)[:-1], 1), strict=True):
        latent = latents[name]
        spread = jnp.where(latent.coded, 0.0, jnp.exp(latent.log_std))
        drawn[name] = latent.mean + spread * part.reshape(latent.mean.shape)
    return drawn


def _with_fixed_types(latent: Latent) -> Latent:
    """Types and shapes that neither a step nor ``hold`` changes, since a change would compile again."""
    typed = Latent(*(np.asarray(value, np.float32) for value in latent))
    shape = typed.mean.shape
    return typed._replace(
        log_std=np.broadcast_to(typed.log_std, shape), coded=np.broadcast_to(typed.coded != 0, shape)
    )


def _moment_shapes(latents: Latents) -> Any:
    return jax.eval_shape(_ADAM.init, _posteriors(latents))


def _posteriors(latents: Latents) -> dict[str, Any]:
    return {name: (latent.mean, latent.log_std) for name, latent in latents.items()}


def _with_posteriors(latents: Latents, posteriors: dict[str, Any]) -> Latents:
    return {
        name: latents[name]._replace(mean=mean, log_std=log_std)
        for name, (mean, log_std) in posteriors.items()
    }
