import json
import os
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.paper import TINY, smooth_pictures

from rec_dist.actors.trainers import shard_group
from rec_dist.cli.main import main
from rec_dist.codec.paper.format.config import CONFIGS
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.training.loop import share_items
from rec_dist.codec.paper.training.shard import PaperShard, initial_priors
from rec_dist.errors import InputError, RecDistError
from rec_dist.pipelines import train_paper as pipeline
from rec_dist.pipelines.train_paper import read_items, train_paper


def test_beta_is_steered_to_the_budget_while_the_error_falls(tiny_run):
    first, *_, last = tiny_run[1]
    assert abs(first.kl_bits_per_position - 2) > 0.5 > abs(last.kl_bits_per_position - 2)
    assert last.mean_squared_error < first.mean_squared_error / 10


def test_two_workers_train_the_prior_that_one_does(ray_cluster):
    config = replace(TINY, rounds=3)
    items = smooth_pictures(config.items).astype(np.float32) / 255 - 0.5
    one, two = (train_paper(items, config, 2.0, workers=workers, gpus_per_worker=0) for workers in (0, 2))
    assert one.header == two.header
    assert np.abs(one.arrays["shared.transform.0"] - np.eye(42)).max() > 1e-3
    for name, array in one.arrays.items():
        tolerance = 20 if name.endswith("kl_units") else 1e-3 if array.dtype == np.float16 else 1e-4
        np.testing.assert_allclose(two.arrays[name], array, atol=tolerance, err_msg=name)


def test_a_stopped_run_goes_on_to_the_same_prior_with_other_shards(tmp_path, monkeypatch):
    config, checkpoint, rounds = replace(TINY, rounds=5), tmp_path / "checkpoint", []
    items = smooth_pictures(config.items).astype(np.float32) / 255 - 0.5
    whole = train_paper(items, config, 2.0, workers=0)

    def stop(done):
        if done.number == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(pipeline, "_SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(pipeline, "_CHECKPOINTS_SHARE_OF_TIME", np.inf)
    with pytest.raises(KeyboardInterrupt):
        train_paper(items, config, 2.0, workers=0, report=stop, checkpoint=checkpoint)
    stopped = checkpoint.read_bytes()
    for other, cause in (
        ((items[::-1], config, 2.0), "other data"),
        ((items, config, 1.0), "other bits_per"),
    ):
        with pytest.raises(InputError, match=cause):
            train_paper(*other, workers=0, checkpoint=checkpoint)
    resumed = train_paper(items, config, 2.0, workers=0, report=rounds.append, checkpoint=checkpoint)
    assert [done.number for done in rounds] == [4, 5] and resumed.digest == whole.digest

    checkpoint.write_bytes(stopped)
    monkeypatch.setattr(pipeline, "share_items", lambda config, _: share_items(config, 2))
    for _ in range(2):  # The second time from the last round, as two shards saved it.
        shared = train_paper(items, config, 2.0, workers=0, checkpoint=checkpoint)
        np.testing.assert_allclose(shared.arrays["patch.mean"], whole.arrays["patch.mean"], atol=1e-4)


@pytest.mark.parametrize("rate", ["transform_learning_rate", "upsampler_learning_rate"])
def test_the_matrices_and_the_upsampler_learn(rate):
    """Each lowers the objective at a fixed β, against a run in which it stays as it began."""
    items = smooth_pictures(TINY.items).astype(np.float32) / 255 - 0.5
    items += np.random.default_rng(0).normal(0, 0.1, (len(items), 4, 4, 1)).repeat(4, 1).repeat(4, 2)
    objectives = []
    for value in (2e-3, 1e-12):
        config, rounds = replace(TINY, beta_step=1e-9, **{rate: value}), []
        train_paper(items, config, 2.0, workers=0, report=rounds.append)
        kl_nats = rounds[-1].kl_bits_per_position * 16 * 16 * np.log(2)
        objectives.append(rounds[-1].mean_squared_error + config.initial_beta * kl_nats)
    assert objectives[0] < 0.95 * objectives[1]


def test_the_shared_networks_move_no_further_in_a_pass_over_more_items():
    """All items are equal, and far from the network's first output, so each batch pushes it the same way."""

    def moved(batches):
        config = replace(TINY, items=batches, batch_items=1, steps_per_round=1)
        items = np.full((batches, 16, 16, 3), 5, np.float32)
        shard = PaperShard(config, items, share_items(config, 1)[0], 0)
        before = shard.shared()["offset"]
        shard.begin_round(initial_priors(Network(config, config.whole)), config.initial_beta)
        shard.run_alone(range(batches), 1.0)
        return np.abs(shard.shared()["offset"] - before)[-3:].mean()

    assert moved(64) == pytest.approx(moved(16), rel=0.1)


def test_there_is_a_worker_for_each_gpu_and_its_errors_stay_one_line(ray_cluster):
    class Probe:
        def place(self):
            return os.environ["CUDA_VISIBLE_DEVICES"]

        def refuse(self):
            raise InputError("no")

    # JAX cannot use the cluster's GPUs, which are only logical, so they must be asked for.
    with shard_group(lambda count: [Probe] * count, None, gpus_per_worker=1) as group:
        assert sorted(group.call("place")) == ["0", "1"]
        with pytest.raises(InputError, match=r"^no$"):
            group.call("refuse")


def test_items_are_shrunk_crops_and_small_files_are_mirrored(tmp_path):
    stripes = np.tile(np.uint8([0, 255]), (40, 20))
    Image.fromarray(stripes).save(tmp_path / "large.png")
    Image.fromarray(stripes[:5, :6]).save(tmp_path / "small.png")
    config = replace(TINY, items=2, shrink=8)
    assert np.all(read_items([tmp_path / "large.png"], config) == 0)
    assert read_items([tmp_path / "small.png"], config)[0, 9, 4:8, 0].tolist() == [-0.5, 0.5, 0.5, -0.5]
    with pytest.raises(InputError, match=r"small\.png: .*audio"):
        read_items([tmp_path / "small.png"], replace(CONFIGS["audio"], items=1))


def test_train_encode_and_decode_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    picture = smooth_pictures(1)[0]
    Image.fromarray(picture).save("photo.png")
    Path("tiny.toml").write_text(
        "".join(f"{name} = {json.dumps(value)}\n" for name, value in asdict(TINY).items())
    )
    train = ["train", "photo.png", "-o", "own.safetensors", "--preset", "paper", "--config", "tiny.toml"]
    assert main(train) != 0 and "--bpp" in capsys.readouterr().err
    assert main([*train, "--bpp", "2", "--workers", "0"]) == 0
    own = ["--prior", "own.safetensors"]
    assert main(["encode", "photo.png", "-o", "no.rec", "--bpp", "12", *own]) != 0
    assert "one rate" in capsys.readouterr().err
    assert main(["encode", "photo.png", "-o", "photo.rec", *own]) == 0
    assert main(["decode", "photo.rec", "-o", "back.png", *own]) == 0
    assert np.abs(np.asarray(Image.open("back.png")) - picture.astype(int)).mean() < 6


def test_the_prior_and_the_learning_rate_do_not_drive_each_other_up():
    """So high a rate does in 15 rounds what the usual one would in 800."""
    config, rounds = replace(TINY, batch_items=0, rounds=300, relative_learning_rate=1.0), []
    items = smooth_pictures(config.items).astype(np.float32) / 255 - 0.5
    prior = train_paper(items, config, 2.0, workers=0, report=rounds.append)
    first = initial_priors(Network(config, config.whole))["patch"][1]
    assert np.exp(prior.arrays["patch.log_std"] - first).max() < 8.001
    assert rounds[-1].mean_squared_error < items.var() / 2


def test_a_run_that_diverges_to_a_finite_error_gives_no_prior():
    config = replace(TINY, rounds=5, relative_learning_rate=0.0, learning_rate=30.0)
    with pytest.raises(RecDistError, match="diverged"):
        train_paper(smooth_pictures(config.items).astype(np.float32) / 255 - 0.5, config, 2.0, workers=0)
