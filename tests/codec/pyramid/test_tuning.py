"""Joint fine-tuning, on planes of few levels, since each level adds seconds of compiling."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from skimage import data
from support.pyramid import FIRST_IMAGE_PRIOR, TINY, untrained_prior

from rec_dist.codec import registry
from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.pyramid.encoder import tuning, weights
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.perceptual import emphasis_for
from rec_dist.codec.pyramid.encoder.plane import Plane, encode_plane
from rec_dist.codec.pyramid.format.latents import Blocks
from rec_dist.records import Goal, Settings, Signal
from rec_dist.storage.priors import read_prior

PIXELS = data.astronaut()[90:113, 200:224]
SIGNAL, EFFORT = Signal("image", PIXELS.shape, "uint8", 255.0), Effort(Blocks(), 1024, True, 60)


def cost_nats(plane, tuned):
    """The mean over several searches, since so small a plane's is a matter of chance."""
    costs = []
    for seed in range(16):
        sections = SectionWriter()
        error = plane.values - encode_plane(sections, plane, Effort(Blocks(seed), 1024), tuning=tuned)
        costs.append(sections.bits * np.log(2) + np.sum(error**2) / 2)
    return np.mean(costs)


@pytest.fixture
def all_weights(monkeypatch):
    monkeypatch.setattr(weights, "_LEAST_GAIN_NATS", -np.inf)


def test_tuning_lowers_the_real_cost_with_a_released_prior():
    plane = Plane((PIXELS - 128.0) / 4, read_prior(FIRST_IMAGE_PRIOR))
    assert cost_nats(plane, tuning.tune_plane(plane, EFFORT)) < 0.985 * cost_nats(plane, None)


def test_all_posteriors_move_in_one_loop_that_lowers_for_cuda(all_weights):
    plane = Plane((PIXELS - 128.0) / 9, untrained_prior(TINY), abuts=True)
    shape, problem, start = tuning.pose(plane, EFFORT, native=False)
    arguments = shape, problem, start, np.int32(60), jax.random.key(0)
    found = tuning.descend(*arguments)
    assert [len(level.weights) for level in found] == [3, 3]
    assert all(np.any(a != b) for a, b in zip(*map(jax.tree.leaves, (start, found)), strict=True) if a.size)
    program = jax.export.export(tuning.descend, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in program and "callback" not in program and "rec_dist_" not in program


def test_tuning_for_the_eye_follows_the_perceptual_loss():
    values, prior = (PIXELS[:12, :12, 1:2] - 128.0) / 4, untrained_prior(TINY, wildness=0)
    plane = Plane(values, prior, emphasis=emphasis_for(values, 255 / 4))
    shape, problem, start = tuning.pose(plane, EFFORT, False, 255 / 4)

    def log_weight(factor):
        look = problem.look._replace(factor=factor * problem.look.factor)
        (level,) = tuning.descend(shape, problem._replace(look=look), start, np.int32(60), jax.random.key(0))
        return level.details[..., 9:12].mean()

    assert log_weight(10) > log_weight(0) + 0.2


def test_a_tuning_that_does_harm_is_dropped(monkeypatch):
    def harmful(shape, problem, start, steps, key):
        return [level._replace(details=level.details + 2) for level in start]

    monkeypatch.setattr(tuning, "descend", harmful)
    prior, settings = read_prior(FIRST_IMAGE_PRIOR), Settings("fast", fit_steps=5)
    for goal in (Goal(step=6), Goal(max_bytes=300), Goal(max_squared_error=20.0 * PIXELS.size)):
        plain = registry.encode_tile(PIXELS, SIGNAL, prior, goal, replace(settings, fit_steps=0))
        assert registry.encode_tile(PIXELS, SIGNAL, prior, goal, settings) == plain
    assert tuning.better_tuning(Plane(PIXELS / 6.0, prior), EFFORT) is None
