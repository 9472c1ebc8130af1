"""Joint fine-tuning: all posteriors of a plane together, through the whole decoder, as RECOMBINER does.

The variables are changes to what the networks propose for the details and the positional latents, and the
posteriors of the weight latents. One jitted loop takes all of Adam's steps, on a GPU if there is one.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.common.layers import Array, join
from rec_dist.codec.pyramid.encoder import weights as weight_fit
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane, Tuned, Tuning, cost_nats, encode_plane
from rec_dist.codec.pyramid.encoder.posterior import Gaussian
from rec_dist.codec.pyramid.encoder.sensitivity import Trace
from rec_dist.codec.pyramid.encoder.smooth_layers import smooth_networks
from rec_dist.codec.pyramid.encoder.smooth_level import (
    POSITIONAL_EXCESS,
    Adjustment,
    Truth,
    sample_level,
    synthesise,
)
from rec_dist.codec.pyramid.encoder.structure import SHARE, Look
from rec_dist.codec.pyramid.format import patches
from rec_dist.codec.pyramid.format.integer_layers import to_floats
from rec_dist.codec.pyramid.format.level import Level
from rec_dist.codec.pyramid.format.network import Architecture, Head
from rec_dist.codec.pyramid.format.plane import weigh_edges
from rec_dist.codec.pyramid.format.prior import by_network, load_model
from rec_dist.native import gradients
from rec_dist.native.compilation import enable_compilation_cache

_ADAM = optax.scale_by_adam(b1=0.8, b2=0.99, eps=0.02)
"""A large ε leaves alone the many details whose gradients are only noise."""
_LEARNING_RATE = 0.08
_WEIGHT_RATE, _WEIGHT_SPREAD_RATE = 1.0, 0.1
"""As multiples of that. The first is also in units of a latent's posterior deviation."""
_MOST_LOG_WEIGHT = 2.0
_KEPT_POSITIONS = 2**17
"""With more in the finest level, activations are computed again, so that only one level's are held."""


class Variables(NamedTuple):
    """Of one level."""

    positional: Array
    details: Array
    weights: list[Gaussian]


class Given(NamedTuple):
    """Of one level: what fine-tuning leaves alone."""

    truth: Truth
    edges: Array
    """What undoes the weights of the outer details, or None."""
    spreads: Array
    """Of the weight latents, and 0 for those that are not coded."""


@dataclass(frozen=True)
class Shape:
    """All that a compiled loop depends on, beside the shapes of its arrays."""

    architecture: Architecture
    sizes: tuple[tuple[int, int], ...]
    finest: int
    native: bool


class Problem(NamedTuple):
    arrays: dict[str, Array]
    levels: list[Given]
    """From ``Shape.finest`` up."""
    coarsest_error: Array
    look: Look | None = None
    """If it is tuned for the eye."""


def _level(
    shape: Shape,
    number: int,
    arrays: dict[str, Array],
    given: Given,
    own: Variables,
    key: Array,
    error: Array,
    parent: Array,
) -> tuple[Array, Array, Array, Array]:
    """The rate, the squared error that the level adds, the next finer image's error, and its parent."""
    architecture, (batch, height, width, _) = shape.architecture, given.truth.details.shape
    network = smooth_networks(architecture, arrays, number + 1, shape.native)[number]
    keys, grid = (
        jax.random.split(key, 2 + len(own.weights)),
        patches.Patches(batch * height, width, architecture.axes),
    )
    latent_shape = (*own.positional.shape[:3], own.positional.shape[3] // 2)
    noise = {
        "positional": jax.random.normal(keys[0], latent_shape),
        "detail": jax.random.normal(keys[1], given.truth.details.shape),
    }
    cost: Array = 0.0
    changes = []
    if own.weights:
        drawn = [
            mean + jnp.exp(log_std) * jax.random.normal(key, mean.shape)
            for key, (mean, log_std) in zip(keys[2:], own.weights, strict=True)
        ]
        cost = POSITIONAL_EXCESS * sum(jnp.sum(posterior.kl_nats()) for posterior in own.weights)
        summed = patches.sum_latents(drawn, given.spreads, grid.groups)
        whole = jnp.tensordot(summed, by_network(arrays)[number > 0]["basis"], 1)
        changes = jnp.split(whole, np.cumsum(architecture.outputs(number))[:-1], -1)

    def change_head(index: int, head: Head) -> Array:
        if not changes:
            return head.outputs
        return patches.change_outputs(head.outputs, network.values(head.hidden), grid.size, changes[index])

    field = given.truth.gain.field
    error = error if field is None else error * field
    adjustment = Adjustment(own.positional, own.details, change_head)
    sampled = sample_level(
        architecture, number, network, given.truth, error, parent, noise, shape.native, adjustment
    )
    # Each level is charged for what it adds to the error, in units of its own step.
    finer = synthesise(architecture, sampled.error, shape.sizes[number])
    added = jnp.sum(finer**2) - jnp.sum(error**2)
    if given.edges is not None:
        finer = synthesise(
            architecture, sampled.error * given.edges / (1 if field is None else field), shape.sizes[number]
        )
    return cost + jnp.sum(sampled.cost), added, finer, sampled.parent


def plane_cost(shape: Shape, problem: Problem, variables: list[Variables], key: Array) -> Array:
    """In nats, for one draw of all latents, but for the error of the coarsest image."""
    cost, squares, error, parent = 0.0, 0.0, problem.coarsest_error, None
    for index in reversed(range(len(variables))):
        run, given = partial(_level, shape, shape.finest + index), problem.levels[index]
        if problem.levels[0].truth.details[..., 0].size > _KEPT_POSITIONS:
            run = jax.checkpoint(run)  # type: ignore[assignment]
        own, added, error, parent = run(
            problem.arrays, given, variables[index], jax.random.fold_in(key, index), error, parent
        )
        cost, squares = cost + own, squares + added
    if look := problem.look:
        squares = (1 - SHARE) * squares + SHARE * look.loss(error[0, ..., : look.picture.shape[2]])
    return cost + squares / 2


@partial(jax.jit, static_argnums=0)
def descend(
    shape: Shape, problem: Problem, start: list[Variables], steps: Array, key: Array
) -> list[Variables]:
    """Only a new shape compiles again."""
    rates = [
        Variables(
            1.0,
            1.0,
            [Gaussian(_WEIGHT_RATE * jnp.exp(log_std), _WEIGHT_SPREAD_RATE) for _, log_std in own.weights],
        )
        for own in start
    ]

    def step(number: Array, state: tuple[list[Variables], Any]) -> tuple[list[Variables], Any]:
        variables, moments = state
        gradient = jax.grad(partial(plane_cost, shape, problem))(variables, jax.random.fold_in(key, number))
        directions, moments = _ADAM.update(
            jax.tree.map(partial(jnp.nan_to_num, posinf=0, neginf=0), gradient), moments
        )
        rate = _LEARNING_RATE * (1 + jnp.cos(np.pi * number / steps)) / 2
        moved = jax.tree.map(
            lambda value, own, direction: value - rate * own * direction, variables, rates, directions
        )
        bound = np.repeat(np.array([np.inf, _MOST_LOG_WEIGHT], np.float32), shape.architecture.bands)
        return [own._replace(details=jnp.clip(own.details, -bound, bound)) for own in moved], moments

    return jax.lax.fori_loop(0, steps, step, (start, _ADAM.init(start)))[0]


def pose(
    plane: Plane, effort: Effort, native: bool, peak: float = 0
) -> tuple[Shape, Problem, list[Variables]]:
    """A rehearsal tells which weight latents are worth coding, and where they start.

    A plane with an emphasis is tuned for the eye if it is given its ``peak``, in steps.
    """
    model, (outline, levels, _) = load_model(plane.prior), plane.analyse()
    architecture, sizes = model.architecture, outline.sizes
    givens: list[Given] = []
    start: list[Variables] = []
    errors = []

    def observe(level: Level, trace: Trace) -> None:
        number, (coarse, details) = level.number, trace.truth
        gain, finer = outline.gain(number), levels[number - 1][1] if number else None
        errors.append((level.coarse - coarse) / (1 if gain.field is None else gain.field))
        coded = join(level.masks.coarse.picked, level.masks.details.picked)
        truth = Truth(coarse, details, finer, outline.guide_details(number), coded, gain)
        edges = join(
            np.ones(coarse.shape),
            weigh_edges(np.ones(details.shape), sizes[number], architecture, plane.abuts, -1),
        )
        spreads, posteriors = None, []
        if model.weight_latents(number) and any(fitted := weight_fit.fit(level, trace)):
            spreads = model.weight_spreads(number) * np.array([own is not None for own in fitted])[:, None]
            idle = (np.zeros((2, count, spreads.shape[1])) for count in level.patches.counts)
            posteriors = [own or Gaussian(*prior) for own, prior in zip(fitted, idle, strict=True)]
        batch, height, width, bands = details.shape
        cells = (
            batch,
            -(-height // architecture.axes),
            -(-width // 2),
            2 * architecture.widths(number).positional,
        )
        givens.insert(0, Given(truth, edges if plane.emphasis or edges.min() < 1 else None, spreads))
        start.insert(0, Variables(np.zeros(cells), np.zeros((batch, height, width, 2 * bands)), posteriors))

    error, look = (
        encode_plane(SectionWriter(), plane, effort.rehearsal(), observe=observe) - plane.values,
        None,
    )
    if plane.emphasis and peak and not outline.finest:
        gains = plane.emphasis.channel_gains()
        look = Look(plane.values * gains, peak).matched(error * gains, replace(plane, values=error).energy())
    arrays = to_floats({name: a for name, a in model.arrays.items() if name.startswith(("fine/", "coarse/"))})
    problem = Problem(arrays, givens, errors[0] if errors else None, look)
    return Shape(architecture, tuple(sizes), outline.finest, native), *jax.tree.map(
        np.float32, (problem, start)
    )


def tune_plane(plane: Plane, effort: Effort, peak: float = 0) -> Tuning:
    enable_compilation_cache()
    shape, problem, start = pose(plane, effort, gradients.usable(), peak)
    if not start:
        return {}
    found = jax.device_get(descend(shape, problem, start, np.int32(effort.fit_steps), jax.random.key(0)))
    tuning = {}
    for number, (own, given) in enumerate(zip(found, problem.levels, strict=True), shape.finest):
        kept = tuple(
            posterior if given.spreads[rank].any() else None for rank, posterior in enumerate(own.weights)
        )
        tuning[number] = Tuned(own.positional, np.ascontiguousarray(own.details), kept or weight_fit.NONE)
    return tuning


def better_tuning(plane: Plane, effort: Effort) -> Tuning | None:
    """The plane's tuning, unless a real encode shows that it does no good."""
    return min(None, tune_plane(plane, effort), key=partial(cost_nats, plane, effort))
