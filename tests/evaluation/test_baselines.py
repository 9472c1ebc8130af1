import math
import os

import numpy as np
import pytest
from support.clips import moving_clip
from support.media import helix, noise, smooth

from rec_dist.evaluation.baselines import usual as baselines
from rec_dist.evaluation.baselines.video import CRFS, video_baseline
from rec_dist.evaluation.metrics import bd_rate, errors, psnr, quality_at, rmsd

RATES = np.array([0.1, 0.2, 0.4, 0.8, 1.6])
QUALITIES = 30 + 3 * np.log2(RATES)


def test_bd_rate_of_a_known_shift():
    assert bd_rate(RATES, QUALITIES, 0.8 * RATES, QUALITIES) == pytest.approx(-20)
    assert bd_rate(RATES, QUALITIES, RATES[::-1], QUALITIES[::-1] - 3) == pytest.approx(100)
    assert math.isnan(bd_rate(RATES, QUALITIES, RATES, QUALITIES + 50))


def test_curves_ignore_beaten_and_lossless_points_and_are_not_extrapolated():
    found = quality_at([*RATES, 0.3, 9], [*QUALITIES, 0, math.inf], [0.3, 2])
    np.testing.assert_allclose(found, [30 + 3 * np.log2(0.3), np.nan])


def test_psnr_counts_finite_samples_and_does_not_wrap():
    assert psnr(np.uint8([255, 0]), np.uint8([0, 255]), 255) == 0
    assert psnr(np.array([1, np.nan, np.inf]), np.array([1.1, np.nan, np.inf]), 1) == pytest.approx(20)


@pytest.mark.parametrize(
    ("codec", "low", "high"),
    [
        (baselines.avif, 20, 80),
        (baselines.usual_avif, 20, 80),
        (baselines.webp, 20, 90),
        (baselines.jpeg2000, 1, 4),
        (baselines.jpeg_xl, 6, 0.5),
    ],
)
@pytest.mark.parametrize("channels", [1, 3])
def test_image_codecs_trade_size_for_quality(codec, low, high, channels):
    pixels = (smooth((48, 64, channels)) * 230).astype(np.uint8) + noise((48, 64, channels), peak=20)
    small, large = codec(pixels, low), codec(pixels, high)
    assert small.size < large.size
    assert 15 < psnr(pixels, small.decoded, 255) < psnr(pixels, large.decoded, 255)


def test_svt_av1_trades_size_for_quality_and_prints_nothing(capfd):
    clip = moving_clip(5, 45, 70)
    fine, coarse = (video_baseline("SVT-AV1", clip, CRFS["SVT-AV1"][end]) for end in (0, -1))
    assert coarse.size < fine.size
    assert psnr(clip, fine.decoded, 255) > max(psnr(clip, coarse.decoded, 255) + 3, 30)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("codec", [baselines.mp3, baselines.opus])
@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (44000, 3)])
def test_audio_codecs_come_back_aligned(codec, rate, channels):
    samples = (smooth((8000, channels)) - 0.5).astype(np.float32)
    decoded = codec(samples, 64 * channels, rate).decoded
    aligned, early, late = (psnr(samples, np.roll(decoded, shift, axis=0), 2) for shift in (0, -1, 1))
    assert aligned > max(early, late, 35)


def test_delta_quantisation_meets_its_rmsd_at_the_expected_rate():
    trace = helix(600) + 0.3 * noise((600, 3), float)
    coded = baselines.delta_quantisation(trace, 0.139)
    assert rmsd(trace, coded.decoded) == pytest.approx(0.139, rel=0.05)
    assert 8 * coded.size / 600 == pytest.approx(3 * math.log2(2 * 3.8 / 0.278), rel=0.05)


@pytest.mark.parametrize("codec", [baselines.sz3, baselines.zfp])
@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_array_codecs_keep_their_bound_and_use_it(codec, dtype):
    array = (smooth((12, 20, 24)) * 5000).astype(dtype)
    coded = codec(array, 64)
    assert 0 < np.abs(errors(array, coded.decoded)).max() <= 64
    assert coded.size < array.size


@pytest.mark.skipif(not hasattr(os, "sched_getscheduler"), reason="needs POSIX scheduling")
def test_svt_av1_leaves_the_caller_s_priority_alone():
    video_baseline("SVT-AV1", np.zeros((2, 64, 64, 3), np.uint8), 50)
    assert os.sched_getscheduler(0) != os.SCHED_FIFO
