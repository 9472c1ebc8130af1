"""Training, on networks small enough to compile in seconds."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from skimage import data
from support.pyramid import FIRST_IMAGE_PRIOR, TINY

import rec_dist
from rec_dist.cli.main import main
from rec_dist.codec.common import soap
from rec_dist.codec.pyramid.encoder.posterior import ESCAPE_NATS
from rec_dist.codec.pyramid.encoder.smooth_level import _sample_details
from rec_dist.codec.pyramid.training import courses
from rec_dist.errors import InputError
from rec_dist.pipelines import train_pyramid
from rec_dist.storage.priors import read_prior, shipped_prior

SCHEDULE = train_pyramid.Schedule(steps=120, learning_rate=0.01, batches=2, seed=0)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for name in ("astronaut", "chelsea", "camera"):
        Image.fromarray(getattr(data, name)()[100:260, 150:310]).save(folder / f"{name}.png")
    (folder / "notes.txt").write_text("not a photo")
    return train_pyramid.find_files([folder])


@pytest.fixture(autouse=True)
def tiny_networks(monkeypatch):
    course = replace(courses.COURSES["image"], architecture=TINY, windows=((16, 32), (32, 32)))
    monkeypatch.setitem(courses.COURSES, "image", replace(course, tile_size=(128, 128)))


def test_the_optimiser_solves_an_ill_conditioned_regression():
    random = np.random.default_rng(0)
    inputs = (
        random.standard_normal((200, 8)) * np.geomspace(1, 1e-2, 8) @ np.linalg.qr(random.random((8, 8)))[0]
    )
    truth, weights = random.standard_normal((8, 3)), {"w": np.zeros((8, 3), np.float32)}
    state = soap.initial_state(weights)
    for step in range(400):
        gradient = (inputs.T @ inputs @ (weights["w"] - truth)).astype(np.float32)
        weights = soap.update(weights, {"w": gradient}, state, step, 0.1 * (1 - step / 400))
    np.testing.assert_allclose(weights["w"], truth, atol=0.05)


def test_the_command_trains_a_prior_that_codes_better_than_an_untrained_one(files, tmp_path, capsys):
    sizes = []
    for steps in (1, 120):
        prior = tmp_path / f"{steps}.safetensors"
        arguments = [
            "train",
            str(files[0].parent),
            "-o",
            str(prior),
            "--steps",
            str(steps),
            "--weight-tiles",
            "8",
        ]
        assert main(arguments) == 0
        coded = rec_dist.encode(data.coffee()[:96, 200:296], psnr=33, effort="fast", prior=prior)
        assert rec_dist.decode(coded, prior=prior).shape == (96, 96, 3)
        sizes.append(len(coded))
    assert sizes[1] < 0.96 * sizes[0]
    assert "fine/basis" in read_prior(prior).arrays and not list(tmp_path.glob("*.checkpoint"))
    assert main(arguments) != 0 and "--overwrite" in capsys.readouterr().err


def test_an_interrupted_run_resumes_to_the_same_prior(files, tmp_path, monkeypatch):
    schedule, seen = replace(SCHEDULE, steps=8), []

    def interrupt(step, _):
        if step == 5:
            raise KeyboardInterrupt

    whole = train_pyramid.train_pyramid(files, "image", schedule, tmp_path / "whole")
    monkeypatch.setattr(train_pyramid, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(KeyboardInterrupt):
        train_pyramid.train_pyramid(files, "image", schedule, tmp_path / "cut", report=interrupt)
    with pytest.raises(InputError, match="other data"):
        train_pyramid.train_pyramid(files[:2], "image", schedule, tmp_path / "cut")
    resumed = train_pyramid.train_pyramid(
        files, "image", schedule, tmp_path / "cut", report=lambda s, _: seen.append(s)
    )
    assert seen == [6, 7, 8] and resumed.digest == whole.digest


def test_two_workers_train_as_one_process_does(files, tmp_path, ray_cluster):
    def costs(workers):
        seen, schedule = [], replace(SCHEDULE, steps=6)
        where = {"workers": workers, "gpus_per_worker": 0, "report": lambda _, cost: seen.append(cost)}
        train_pyramid.train_pyramid(files, "image", schedule, tmp_path / str(workers), **where)
        return seen

    np.testing.assert_allclose(costs(2), costs(0), rtol=1e-3)


def test_a_run_from_a_released_prior_keeps_its_generation_and_its_weights(files, tmp_path, monkeypatch):
    course = replace(courses.COURSES["image"], windows=((16, 16),))
    monkeypatch.setitem(courses.COURSES, "image", course)
    old, schedule = read_prior(FIRST_IMAGE_PRIOR), replace(SCHEDULE, steps=2, learning_rate=1e-3)
    new = train_pyramid.train_pyramid(files, "image", schedule, tmp_path / "run", old)
    assert "format" not in new.header and new.header["architecture"] == old.header["architecture"]
    assert 0 < np.abs(new.arrays["fine/stem"] - old.arrays["fine/stem"]).max() < 0.01
    with pytest.raises(InputError, match="other networks"):
        train_pyramid.train_pyramid(files, "image", schedule, tmp_path / "other", shipped_prior("protein"))


def test_a_sample_tells_nothing_of_a_detail_that_is_not_paid_for():
    residuals = np.float32([0, 2, 3.5, 4.2, 7])
    zeros, log_scale = np.zeros_like(residuals), np.full_like(residuals, -6)
    drawn, nats = _sample_details(residuals, zeros, log_scale, zeros, zeros + 1)
    assert np.abs(drawn[:-1]).max() < 0.01 and np.abs(nats[:-1]).max() < 0.02
    assert drawn[-1] == pytest.approx(8, abs=0.01) and nats[-1] > ESCAPE_NATS
