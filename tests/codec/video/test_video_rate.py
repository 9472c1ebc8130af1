"""Bringing one tile to a target, with the shipped prior, to which the forecast is fitted."""

import numpy as np
import pytest
from support.clips import moving_clip

from rec_dist.codec import registry
from rec_dist.codec.video.encoder import rate
from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.evaluation.metrics import psnr
from rec_dist.records import Goal, Settings, Signal
from rec_dist.storage.priors import shipped_prior

MOVING = moving_clip(33, 48, 64, (0.7, 1.3))
STILL_CAMERA = moving_clip(33, 48, 64, (0, 0))
SIGNAL = Signal("video", MOVING.shape, "uint8", 255)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr(rate, "_CHEAP_SAMPLES", 0)


def coded(clip, goal):
    """The size, and the PSNR of what is decoded."""
    encoded = registry.encode_tile(clip, SIGNAL, shipped_prior("video"), goal, Settings(effort="fast"))
    decoded = registry.decode_tile(encoded.code, SIGNAL, shipped_prior("video"))
    assert encoded.squared_error == pytest.approx(np.square(decoded - clip.astype(float)).sum())
    return encoded.code.size, psnr(clip, decoded, 255)


@pytest.mark.parametrize("decibels", [29, 33, 37])
@pytest.mark.parametrize("clip", [MOVING, STILL_CAMERA], ids=["moving", "still camera"])
def test_a_quality_lands_with_few_retries(clip, decibels):
    goal = Goal(max_squared_error=clip.size * 255**2 / 10 ** (decibels / 10))
    assert decibels <= coded(clip, goal)[1] <= decibels + 0.25


@pytest.mark.parametrize("clip", [MOVING, STILL_CAMERA], ids=["moving", "still camera"])
def test_a_size_lands_with_few_retries(clip):
    assert 0.98 * 2500 <= coded(clip, Goal(max_bytes=2500))[0] <= 2500


def test_graded_steps_fill_the_gaps_between_rungs(monkeypatch):
    errors, finish = {False: set(), True: set()}, FrameEncoder.finish_next

    def trying(encoder, step):
        if len(encoder.steps) == len(encoder.outlook.tile.order) - 1:
            for graded, found in errors.items():
                for factor in np.geomspace(1, 1.08, 6):
                    finish(twin := encoder.copy(), factor * step, graded)
                    found.add(twin.squared_error)
        finish(encoder, step)

    monkeypatch.setattr(FrameEncoder, "finish_next", trying)
    coded(MOVING, Goal(5.0))
    assert len(errors[False]) <= 3 and len(errors[True]) == 6
