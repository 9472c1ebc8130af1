"""One tile that needs no other, with a prior of either generation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from support.clips import FIRST_PRIOR, moving_clip, second_prior
from support.pyramid import kernels

from rec_dist.codec import registry
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.format import first
from rec_dist.codec.video.format.generation import SIDE_SECTION
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.format.symbols import CHANCES
from rec_dist.errors import CorruptError, InputError, TargetError
from rec_dist.evaluation.metrics import psnr
from rec_dist.native import library
from rec_dist.native.layers import IntegerLayer
from rec_dist.prior import Prior
from rec_dist.records import Goal, Settings, Signal, TileCode
from rec_dist.storage.priors import shipped_prior

CLIP = moving_clip(9)
FAST = Settings(effort="fast")


@pytest.fixture(params=[FIRST_PRIOR, second_prior()], ids=["first", "second"])
def prior(request):
    return request.param


def signal_of(samples, peak=255.0):
    return Signal("video", samples.shape, samples.dtype.name, peak)


def round_trip(prior, samples, goal, peak=255.0, settings=FAST):
    """Also checks that the encoder reports the decoder's errors."""
    signal = signal_of(samples, peak)
    encoded = registry.encode_tile(samples, signal, prior, goal, settings)
    decoded = registry.decode_tile(encoded.code, signal, prior)
    error = decoded.astype(float) - samples
    assert decoded.dtype == samples.dtype
    assert (encoded.squared_error, encoded.max_error) == pytest.approx(
        (np.sum(error**2), np.abs(error).max())
    )
    return encoded, decoded


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 50), (3, 37, 9), (6, 33, 47)])
def test_any_shape_comes_back(prior, shape):
    samples = CLIP[: shape[0], : shape[1], : shape[2]]
    assert psnr(samples, round_trip(prior, samples, Goal(3.0))[1], 255) > 36


@pytest.mark.parametrize(("dtype", "peak"), [("uint16", 1023.0), ("float32", 1.0)])
def test_deep_samples_keep_their_precision(prior, dtype, peak):
    samples = (CLIP[:3] * (peak / 255)).astype(dtype)
    assert psnr(samples, round_trip(prior, samples, Goal(peak / 1500), peak)[1], peak) > 60


def test_motion_saves_most_of_the_bits_of_frames_alone(prior):
    together, decoded = round_trip(prior, CLIP, Goal(12.0))
    alone, still = round_trip(prior, CLIP[4:5], Goal(6.0))
    assert psnr(CLIP, decoded, 255) > psnr(CLIP[4:5], still, 255) - 2
    assert together.code.size < 0.35 * len(CLIP) * alone.code.size


def test_a_still_clip_costs_little_more_than_one_frame(prior):
    clip, _ = round_trip(prior, np.repeat(CLIP[:1], 16, axis=0), Goal(24.0))
    frame, _ = round_trip(prior, CLIP[:1], Goal(6.0))
    assert clip.code.size < frame.code.size + 40
    assert clip.squared_error < 1.2 * 16 * frame.squared_error


def test_a_cut_between_scenes_starts_afresh(prior):
    clip = np.concatenate([CLIP[:6], 255 - moving_clip(3, seed=5) // 2])
    tools = Second(signal_of(clip), prior)
    seen = Lookahead(tools, clip.__getitem__, tools.whole_order(), 0.03).glimpses
    assert [seen[frame].field is None for frame in (0, 4, 5, 7, 8)] == [0, 1, 0, 0, 1]
    assert psnr(clip[6:], round_trip(prior, clip, Goal(6.0))[1][6:], 255) > 33


@pytest.mark.parametrize("seed", range(6))
def test_cuts_anywhere_decode_as_the_encoder_saw_them(seed):
    random = np.random.default_rng(seed)
    scenes = [moving_clip(length, 24, 40, seed=length) for length in random.integers(1, 9, 4)]
    clip = np.concatenate([255 - own // 2 if index % 2 else own for index, own in enumerate(scenes)])
    assert psnr(clip, round_trip(second_prior(), clip, Goal(random.uniform(4, 8)))[1], 255) > 30


def test_a_half_still_clip_is_coded_finer_where_it_is_still(prior):
    clip = np.repeat(moving_clip(1, 64, 128), 9, axis=0)
    clip[:, :, 64:] = [moving_clip(1, 64, 64, seed=seed)[0] for seed in range(9)]
    error = np.square(round_trip(prior, clip, Goal(12.0))[1][4] - clip[4].astype(float))
    assert error[:, :40].mean() < 0.6 * error[:, -40:].mean()


@pytest.mark.parametrize("size", [300, 2500])
def test_a_size_is_met_closely(prior, size):
    assert 0.98 * size <= round_trip(prior, CLIP, Goal(max_bytes=size))[0].code.size <= size


@pytest.mark.parametrize("decibels", [28, 42])
def test_a_quality_is_met_closely(prior, decibels):
    goal = Goal(max_squared_error=CLIP.size * 255**2 / 10 ** (decibels / 10))
    assert decibels <= psnr(CLIP, round_trip(prior, CLIP, goal)[1], 255) <= decibels + 0.2


@pytest.mark.parametrize("bound", [0, 4])
def test_no_error_passes_a_bound(prior, bound):
    assert round_trip(prior, CLIP[:3], Goal(max_error=bound))[0].max_error <= bound


def test_impossible_goals_and_values_are_refused(prior):
    with pytest.raises(TargetError, match=r"needs at least \d+"):
        round_trip(prior, CLIP[:3], Goal(max_bytes=5))
    with pytest.raises(InputError, match="finite"):
        round_trip(prior, np.full((2, 8, 8, 3), np.nan), Goal(1.0))


def test_the_survey_foresees_size_and_error():
    prior = shipped_prior("video")
    curve, (encoded, _) = (
        registry.survey_tile(CLIP, signal_of(CLIP), prior),
        round_trip(prior, CLIP, Goal(12.0)),
    )
    for values, real in ((curve.sizes, encoded.code.size), (curve.squared_errors, encoded.squared_error)):
        assert 0.5 < np.interp(np.log(12), np.log(curve.steps), values) / real < 2


def test_astar_and_a_seed_decode_too(prior):
    settings = replace(FAST, search="astar", block_bits=8, seed=7)
    assert psnr(CLIP[:3], round_trip(prior, CLIP[:3], Goal(6.0), settings=settings)[1], 255) > 30


def test_rounding_differences_do_not_grow_through_the_references(monkeypatch):
    prior = FIRST_PRIOR
    encoded, decoded = round_trip(prior, CLIP, Goal(4.0))
    random, exact = np.random.default_rng(0), first.decode_plane

    def elsewhere(*arguments):
        plane = exact(*arguments)
        return plane + 1e-12 * random.standard_normal(plane.shape)

    monkeypatch.setattr(first, "decode_plane", elsewhere)
    assert np.array_equal(registry.decode_tile(encoded.code, signal_of(CLIP), prior), decoded)


def test_damaged_side_information_raises_nothing_but_our_own_error(prior):
    samples, random = CLIP[:3, :24, :24], np.random.default_rng(0)
    sections, refused = round_trip(prior, samples, Goal(8.0))[0].code.sections, 40
    for length in random.integers(0, 12, refused):
        code = TileCode({**sections, SIDE_SECTION: random.bytes(4 * length)})
        with suppress(CorruptError):
            registry.decode_tile(code, signal_of(samples), prior)
            refused -= 1
    assert refused > 10


def test_a_prior_without_an_image_prior_codes_lone_frames_as_residuals():
    assert psnr(CLIP[:3], round_trip(second_prior(still=False), CLIP[:3], Goal(4.0))[1], 255) > 34


@pytest.mark.parametrize("name", library.available())
def test_the_second_generation_decodes_alike_on_every_set_of_kernels(name):
    encoded, decoded = round_trip(second_prior(), CLIP[:5], Goal(5.0))
    with kernels(name):
        assert np.array_equal(
            registry.decode_tile(encoded.code, signal_of(CLIP[:5]), second_prior()), decoded
        )


def test_the_networks_run_only_where_something_changes(monkeypatch):
    still = np.repeat(moving_clip(1, 192, 256), 3, axis=0)
    noise = np.random.default_rng(0).normal(0, 25, still.shape)
    positions, run = [], IntegerLayer.activations

    def counted(layer, sources, *arguments):
        positions[-1] += sources[0][..., 0].size
        return run(layer, sources, *arguments)

    for side in (0, 16, 256):
        clip = still.copy()
        clip[::2, :side, :side] = (still + noise).clip(0, 255)[::2, :side, :side]
        code = round_trip(second_prior(), clip, Goal(12.0))[0].code
        with monkeypatch.context() as patch:
            patch.setattr(IntegerLayer, "activations", counted)
            positions.append(0)
            registry.decode_tile(code, signal_of(clip), second_prior())
    alone, corner, everywhere = positions
    assert 0 < corner - alone < 0.1 * (everywhere - alone)


def test_a_prior_with_damaged_parts_is_refused():
    whole, signal = second_prior(), signal_of(CLIP[:2])
    old_still = {name: own for name, own in FIRST_PRIOR.arrays.items() if name.startswith("still/")}
    for damaged in (
        Prior(whole.header, {**whole.arrays, CHANCES: np.zeros((3, 16, 2), np.uint32)}),
        Prior({**whole.header, "still": FIRST_PRIOR.header["still"]}, {**whole.arrays, **old_still}),
    ):
        with pytest.raises(CorruptError, match="the prior"):
            registry.decode_tile(TileCode(), signal, damaged)
