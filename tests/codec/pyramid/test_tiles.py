"""Tiles of real photos: targets, what the encoder reports, and agreement between platforms."""

import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import data
from support.pyramid import FIRST_IMAGE_PRIOR

import rec_dist
from rec_dist.codec import registry
from rec_dist.codec.common import rates
from rec_dist.codec.pyramid.codec import bit_map
from rec_dist.codec.pyramid.encoder import tile as pyramid_encoder
from rec_dist.codec.pyramid.format import plane
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.errors import CorruptError, InputError, TargetError
from rec_dist.native import library, threads
from rec_dist.prior import Prior
from rec_dist.records import PARTS, Goal, Settings, Signal, TileCode
from rec_dist.storage.priors import read_prior, shipped_prior

PRIOR, FAST = shipped_prior("image"), Settings("fast")
OLD = read_prior(FIRST_IMAGE_PRIOR)
PHOTO = data.coffee()[40:231, 150:403]
SMALL = PHOTO[60:108, 80:145]


def signal_of(pixels):
    return Signal("image", pixels.shape, pixels.dtype.name, float(np.iinfo(pixels.dtype).max))


def round_trip(pixels, goal, how=FAST, signal=None, prior=PRIOR):
    signal = signal or signal_of(pixels)
    coded = registry.encode_tile(pixels, signal, prior, goal, how)
    decoded = registry.decode_tile(coded.code, signal, prior)
    assert (decoded.shape, decoded.dtype) == (pixels.shape, pixels.dtype)
    finite = np.isfinite(pixels)
    error = pixels[finite].astype(float) - decoded[finite]
    assert coded.squared_error == pytest.approx(np.sum(error**2), rel=1e-12)
    return coded, decoded


@pytest.fixture
def searches(monkeypatch):
    """Counts the real encodes."""
    counted, attempt = [], pyramid_encoder.Tile.attempt

    def counting(tile, step, effort, pacer=None):
        counted.extend([step] * (not effort.rehearses))
        return attempt(tile, step, effort, pacer)

    monkeypatch.setattr(pyramid_encoder.Tile, "attempt", counting)
    return counted


@pytest.mark.parametrize("size", [600, 2500, 12000])
def test_a_size_is_met_within_a_hundredth_by_one_encode(size, searches):
    assert 0.99 * size <= round_trip(PHOTO, Goal(max_bytes=size))[0].code.size <= size
    assert len(searches) == 1


def test_a_psnr_is_met_and_barely_overshot(searches):
    for psnr in (27, 34, 42, 53):
        allowed = PHOTO.size * 255**2 / 10 ** (psnr / 10)
        assert 10**-0.02 <= round_trip(PHOTO, Goal(max_squared_error=allowed))[0].squared_error / allowed <= 1
    assert len(searches) <= 6


def test_a_photo_is_well_above_jpeg_2000_at_the_same_size():
    from rec_dist.evaluation.baselines.usual import jpeg2000

    size, theirs = jpeg2000(PHOTO, 0.5)
    coded, _ = round_trip(PHOTO, Goal(max_bytes=size))
    assert 10 * np.log10(np.sum((theirs - PHOTO.astype(float)) ** 2) / coded.squared_error) > 1


@pytest.mark.parametrize("step", [1.5, 4, 12, 40])
@pytest.mark.parametrize("name", ["immunohistochemistry", "camera", "text"])
def test_the_shipped_prior_costs_less_than_the_first_at_any_step(name, step):
    pixels = np.atleast_3d(getattr(data, name)()[:192, :256])
    old, new = (round_trip(pixels, Goal(step=step), prior=prior)[0] for prior in (OLD, PRIOR))
    more_error_bytes = (new.squared_error - old.squared_error) / step**2 / 2 / np.log(256)
    assert new.code.size + more_error_bytes < 0.98 * old.code.size


def test_the_default_effort_fits_the_weight_latents_and_gains_on_a_texture():
    texture, goal = data.brick()[..., None], Goal(step=20)
    plain, fitted = (round_trip(texture, goal, how)[0] for how in (Settings(fit_steps=0), Settings()))
    assert "tile" in {PARTS[part] for _, part in fitted.code.sections}
    saved_bytes = (
        plain.code.size - fitted.code.size + (plain.squared_error - fitted.squared_error) / 800 / np.log(256)
    )
    assert saved_bytes > 0.01 * plain.code.size


@settings(max_examples=20)
@given(st.integers(1, 35), st.integers(1, 35), st.sampled_from([1, 3, 4]), st.sampled_from([0, 2, 9]))
def test_any_small_size_keeps_a_bound(height, width, channels, bound):
    pixels = np.dstack([SMALL, SMALL])[:height, :width, :channels]
    coded, decoded = round_trip(pixels, Goal(max_error=bound))
    assert np.abs(decoded.astype(int) - pixels).max() == coded.max_error <= bound


@pytest.mark.parametrize("dtype", ["float16", "float64", "int64", "uint64"])
def test_a_bound_holds_at_the_ends_of_a_type(dtype):
    info = np.finfo(dtype) if "float" in dtype else np.iinfo(dtype)
    samples = SMALL[:20, :20, 0].astype(dtype)
    samples[3, 4], samples[9, 9] = (6e4, np.nan) if "float" in dtype else (info.max - 5, info.min)
    signal, prior = Signal("array", samples.shape, dtype, float(np.nanmax(samples))), shipped_prior("array")
    code = registry.encode_tile(samples, signal, prior, Goal(max_error=2), FAST).code
    pairs = zip(
        samples.ravel().tolist(), registry.decode_tile(code, signal, prior).ravel().tolist(), strict=True
    )
    assert all(abs(true - got) <= 2 or (np.isnan(true) and np.isnan(got)) for true, got in pairs)


def test_a_preview_needs_only_the_coarse_levels():
    code = round_trip(PHOTO[:128, :192], Goal(step=4))[0].code
    for preview in (1, 3, 6):
        coarse = TileCode({key: part for key, part in code.sections.items() if key[0] >= min(preview, 4)})
        small = registry.decode_tile(coarse, signal_of(PHOTO[:128, :192]), PRIOR, preview)
        assert small.shape == (128 >> preview, 192 >> preview, 3)
        assert abs(small.mean() - PHOTO[:128, :192].mean()) < 2**preview / 3 + 1
    bits = bit_map(code, signal_of(PHOTO[:128, :192]), PRIOR)
    assert bits.sum() == pytest.approx(8 * sum(map(len, code.sections.values())))


def test_line_art_that_is_smaller_exact_is_kept_exact():
    art = np.tile(np.random.default_rng(0).choice(np.uint8([0, 255]), (8, 8, 1)), (12, 12, 3))
    coded, _ = round_trip(art, Goal(step=3))
    assert coded.squared_error == 0 and coded.code.size < 300


def test_a_tile_that_abuts_others_has_no_worse_edges_than_its_inside():
    pixels, ratios = PHOTO[:128, :192], []
    for abuts in (False, True):
        error = np.square(round_trip(pixels, Goal(step=24, abuts=abuts))[1] - pixels.astype(float))
        inside = error[2:-2, 2:-2]
        ratios.append(np.sqrt((error.sum() - inside.sum()) / (error.size - inside.size) / inside.mean()))
    assert ratios[1] < min(1.2, 0.95 * ratios[0])


def test_impossible_requests_name_their_cause():
    with pytest.raises(TargetError, match="needs at least"):
        round_trip(SMALL, Goal(max_bytes=6))
    with pytest.raises(TargetError, match="needs at least"):
        round_trip(SMALL, Goal(max_bytes=100, max_error=1))
    with pytest.raises(InputError, match="prior is for audio"):
        round_trip(SMALL, Goal(), prior=shipped_prior("audio"))
    with pytest.raises(CorruptError, match="fine/stem"):
        load_model(Prior(PRIOR.header, {**PRIOR.arrays, "fine/stem": np.zeros((2, 2), np.float16)}))


def test_tiles_share_a_size_by_their_content():
    parts = PHOTO[:64, :64] // 16, PHOTO[64:128, 64:128]
    dim, busy = rates.share(
        [registry.survey_tile(part, signal_of(part), PRIOR) for part in parts], max_bytes=900
    )
    assert (
        dim.max_bytes + busy.max_bytes == 900 and busy.max_bytes > 4 * dim.max_bytes and dim.step == busy.step
    )


@pytest.fixture(scope="module")
def coded_photo():
    return round_trip(PHOTO, Goal(step=5), prior=OLD)


def perturbed(size):
    model, random = load_model(OLD), np.random.default_rng(0)
    arrays = {name: a * (1 + size * random.standard_normal(a.shape)) for name, a in model.arrays.items()}
    return replace(model, arrays=arrays)


def test_the_plan_survives_weights_that_differ_in_their_last_places(coded_photo, monkeypatch):
    monkeypatch.setattr(plane, "load_model", lambda _: perturbed(1e-14))
    np.testing.assert_array_equal(
        registry.decode_tile(coded_photo[0].code, signal_of(PHOTO), OLD), coded_photo[1]
    )


def test_a_decoder_that_really_disagrees_fails_and_gives_no_pixels(coded_photo, monkeypatch):
    monkeypatch.setattr(plane, "load_model", lambda _: perturbed(1e-5))
    with pytest.raises(CorruptError):
        registry.decode_tile(coded_photo[0].code, signal_of(PHOTO), OLD)


def test_the_plan_does_not_depend_on_threads(coded_photo, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_PRODUCTS", 1)
    monkeypatch.setattr(threads, "_count", lambda: 3)
    np.testing.assert_array_equal(
        registry.decode_tile(coded_photo[0].code, signal_of(PHOTO), OLD), coded_photo[1]
    )


def test_one_thread_and_another_processor_decode_the_same(tmp_path):
    coded = rec_dist.encode(data.astronaut()[:320], quality=70, effort="fast")
    (tmp_path / "a.rec").write_bytes(coded)
    # The plain kernels and Nehalem have no fused multiply-add, so every sum is rounded differently.
    script = "import sys, rec_dist; sys.stdout.buffer.write(rec_dist.decode(sys.argv[1]).tobytes())"
    other = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_CORETYPE": "Nehalem",
        library.CHOICE_VARIABLE: "plain",
    }
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "a.rec"], env=other, capture_output=True)
    assert done.stdout == rec_dist.decode(coded).tobytes(), done.stderr


@pytest.fixture(scope="module")
def small_code():
    return round_trip(SMALL[:24, :24], Goal(step=6, max_error=7))[0].code


@settings(max_examples=150)
@given(st.data())
def test_a_damaged_code_that_passed_the_container_is_refused_or_decodes_to_the_shape(small_code, drawn):
    key = drawn.draw(st.sampled_from(sorted(small_code.sections)))
    part = small_code.sections[key]
    place = drawn.draw(st.integers(0, len(part)))
    damaged = part[:place] + drawn.draw(st.binary(max_size=9)) + part[place + drawn.draw(st.integers(0, 9)) :]
    with suppress(CorruptError):
        code = TileCode({**small_code.sections, key: damaged})
        assert registry.decode_tile(code, signal_of(SMALL[:24, :24]), PRIOR).shape == (24, 24, 3)


def test_the_default_effort_and_decoding_need_no_jax_and_no_home(tmp_path):
    script = """
import sys, numpy, rec_dist
noise = numpy.random.default_rng(0).integers(0, 99, (3, 64, 80, 3), numpy.uint8)
for kind, samples in (("image", noise[0]), ("array", noise), ("video", noise)):
    assert rec_dist.decode(rec_dist.encode(samples, kind=kind, psnr=30)).shape == samples.shape
assert not {"jax", "ray"} & set(sys.modules)
"""
    (blocked := tmp_path / "a file").touch()
    nowhere = {name: str(blocked / "folder") for name in ("HOME", "XDG_CACHE_HOME")}
    subprocess.run([sys.executable, "-c", script], env=os.environ | nowhere, check=True)


def test_sound_with_empty_bands_costs_no_more_than_with_the_first_generation():
    random, time = np.random.default_rng(0), np.arange(60_000)
    phase = time / 15 + 3 * np.sin(time / 1300)
    voice = sum(np.sin(k * phase) / k**2 for k in range(1, 12)) / 4 + random.normal(0, 1e-4, len(time))
    signal, step = Signal("audio", (len(time), 1), "float32", 2.0), 0.003

    def cost_bytes(prior):
        coded = registry.encode_tile(np.float32(voice)[:, None], signal, prior, Goal(step=step), FAST)
        return coded.code.size + coded.squared_error / step**2 / 2 / np.log(256)

    first = read_prior(FIRST_IMAGE_PRIOR.with_name("pyramid-audio.safetensors"))
    assert cost_bytes(shipped_prior("audio")) < 1.01 * cost_bytes(first)
