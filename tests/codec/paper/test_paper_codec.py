from dataclasses import replace

import numpy as np
import pytest
from support.paper import TINY, smooth_pictures, untrained_model

from rec_dist.codec.paper import codec as paper
from rec_dist.codec.paper.encoder.fitting import SCHEDULES, AStarChooser, Fitter, schedule_of
from rec_dist.codec.paper.format.prior import from_prior, to_prior
from rec_dist.codec.paper.format.signal import centre_of, from_planes, to_planes
from rec_dist.codec.paper.format.tile import LEVEL, network_for, render_planes
from rec_dist.errors import CorruptError, InputError, TargetError
from rec_dist.records import PARTS, Goal, Settings, Signal, TileCode
from rec_dist.sampling.blocks.astar import block_samples, search_blocks

PICTURES = smooth_pictures(3, seed=1)
RGB = Signal("image", (16, 16, 3), "uint8", 255)
QUICK = Settings(effort="fast", block_bits=10)


def squared_error(samples, decoded):
    return np.sum((samples.astype(float) - decoded) ** 2)


@pytest.fixture(scope="module")
def encoded(tiny_prior):
    return paper.encode_tiles(PICTURES, [RGB] * 3, tiny_prior, [Goal()] * 3, Settings(seed=5))


def test_a_batch_decodes_one_by_one_at_the_priors_rate(tiny_prior, encoded):
    for picture, tile in zip(PICTURES, encoded, strict=True):
        decoded = paper.decode_tile(tile.code, RGB, tiny_prior)
        assert squared_error(picture, decoded) == tile.squared_error
        assert tile.squared_error < squared_error(picture, picture.mean((0, 1))) / 4
        indices = sum(
            len(tile.code.sections[LEVEL, PARTS.index(name)]) for name in ("tile", "group", "patch")
        )
        assert 1.7 <= 8 * indices / 256 <= 2


def test_blocks_are_steered_to_their_bits_and_refinement_gains(tiny_prior):
    model, errors = from_prior(tiny_prior), []
    network, items = network_for(RGB, model), PICTURES.astype(np.float32) / 255 - 0.5
    for between in (0, 20):
        schedule = replace(SCHEDULES["default"], steps_between_blocks=between)
        fitter = Fitter(model, network, items, np.ones_like(items), schedule, 16, 0)
        fitter.fit()
        fitter.code(AStarChooser(search_blocks, 16, 0, 1))
        assert np.mean(np.abs(np.concatenate(fitter.block_kl_bits, 1) - 16) < 1) >= 0.9
        latents = {name: latent.mean for name, latent in fitter.state.latents.items()}
        errors.append(squared_error(items, np.asarray(render_planes(network, latents, model.shared))))
    assert errors[1] < 0.9 * errors[0]


def test_an_items_indices_do_not_depend_on_its_place_in_the_batch():
    mean = np.random.default_rng(0).normal(size=(3, 2, 70))
    together, alone = (AStarChooser(search_blocks, 10, 1, 1) for _ in range(2))
    samples = together(mean, mean * 0 - 0.3, 4)
    alone(mean[2:], mean[2:] * 0 - 0.3, 4)
    np.testing.assert_array_equal(together.indices[0][2], alone.indices[0][0])
    np.testing.assert_array_equal(samples[2], block_samples(alone.indices[0][0], 70, 10, 1, 4))


def test_odd_sizes_grey_alpha_deep_samples_and_a_bound(tiny_prior):
    alpha = np.random.default_rng(0).choice([0, 9, 130, 255], (13, 10, 1)).astype(np.uint8)
    floats = PICTURES[2].astype(np.float32) / 255
    floats[3, 4] = np.nan, np.inf, -np.inf
    samples = [np.dstack([PICTURES[0, :13, :10, :1], alpha]), PICTURES[1].astype(np.uint16) * 257, floats]
    signals = [
        Signal("image", (13, 10, 2), "uint8", 255, alpha=True),
        replace(RGB, dtype="uint16", peak=65535),
        replace(RGB, dtype="float32", peak=1),
    ]
    tiles = paper.encode_tiles(samples, signals, tiny_prior, [Goal(), Goal(max_error=300), Goal()], QUICK)
    grey, deep, real = (paper.decode_tile(t.code, s, tiny_prior) for t, s in zip(tiles, signals, strict=True))
    np.testing.assert_array_equal(grey[..., 1:], alpha)
    assert np.abs(grey[..., 0] - samples[0][..., 0].astype(int)).mean() < 10
    assert np.abs(deep - samples[1].astype(int)).max() == tiles[1].max_error <= 300
    np.testing.assert_array_equal(real[3, 4], floats[3, 4])
    assert tiles[2].finite_samples == 765 and tiles[2].squared_error < 765 * 0.05**2


def test_each_channel_of_audio_has_its_own_combiner():
    line = {"patch": (16,), "group": (1,), "whole": (2,), "upsampler_factors": ((4,),)}
    config = replace(TINY, kind="audio", **line, reparameterisation=False, positional=False, hierarchy=False)
    prior, signal = to_prior(untrained_model(config), {}), Signal("audio", (30, 2), "float32", 2)
    samples = np.tile(np.float32([0.2, -0.2]), (30, 1))
    decoded = paper.decode_tile(paper.encode_tile(samples, signal, prior, Goal(), QUICK).code, signal, prior)
    assert np.abs(decoded - samples).mean() < 0.08


@pytest.mark.parametrize(
    "signal", [Signal("protein", (5, 3), "float32", 100), Signal("video", (2, 3, 4, 3), "uint8", 255)]
)
def test_the_networks_units_are_undone(signal):
    samples = np.random.default_rng(0).uniform(150, 200, signal.shape).astype(signal.dtype)
    planes = to_planes(samples, signal)
    assert np.abs(planes).max() < 2
    np.testing.assert_allclose(from_planes(planes, signal, centre_of(samples, signal)), samples, atol=1e-3)


def test_a_preview_is_the_picture_averaged_down(tiny_prior, encoded):
    whole, half = (paper.decode_tile(encoded[0].code, RGB, tiny_prior, preview) for preview in (0, 1))
    np.testing.assert_allclose(half, whole.reshape(8, 2, 8, 2, 3).mean((1, 3)), atol=0.5)


def test_a_section_of_the_wrong_length_is_refused(tiny_prior, encoded):
    sections = encoded[0].code.sections
    for key in sections:
        with pytest.raises(CorruptError):
            paper.decode_tile(TileCode({**sections, key: sections[key][:-1]}), RGB, tiny_prior)


def test_another_rate_needs_another_prior(tiny_prior, encoded):
    size, large = encoded[0].code.size, replace(RGB, shape=(32, 48, 3))
    paper.check_rate(RGB, tiny_prior, Settings(seed=5), size)
    paper.check_rate(large, tiny_prior, Settings(seed=5), 6 * size)
    for signal, target in [(RGB, size - 1), (RGB, 2 * size), (large, 6 * size - 1)]:
        with pytest.raises(TargetError, match=r"one rate.*rec-dist train --preset paper"):
            paper.check_rate(signal, tiny_prior, Settings(seed=5), target)
    with pytest.raises(TargetError, match="one rate"):
        paper.encode_tiles(PICTURES, [RGB] * 3, tiny_prior, [Goal(max_squared_error=1)] * 3, QUICK)


@pytest.mark.parametrize("change", [{"block_bits": 30}, {"search": "chain"}, {"seed": -1}, {"fit_steps": -1}])
def test_impossible_settings_are_refused(tiny_prior, change):
    with pytest.raises(InputError):
        paper.encode_tile(PICTURES[0], RGB, tiny_prior, Goal(), Settings(**change))


def test_tiles_are_whole_patches_and_a_turned_item_stays_one_tile(tiny_prior):
    assert paper.tile_shape(replace(RGB, shape=(30, 7, 3)), tiny_prior) == (30, 7, 3)
    assert paper.tile_shape(replace(RGB, shape=(99, 99, 3)), tiny_prior) == (16, 16, 3)
    assert paper.tile_shape(replace(RGB, shape=(99, 99, 3)), tiny_prior, 20) == (24, 24, 3)


def test_the_authors_effort_has_their_counts():
    schedule = schedule_of(Settings(effort="authors"))
    assert (schedule.steps, schedule.samples, schedule.steps_between_blocks, schedule.steer_every) == (
        30_000,
        5,
        50,
        10,
    )
