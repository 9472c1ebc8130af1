import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from support.clips import audio_packets, decoded_frames, moving_clip, write_clip

import rec_dist
from rec_dist.codec import registry
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.format import frames as video_frames
from rec_dist.codec.video.format.prior import still_prior, with_still
from rec_dist.codec.video.training.crops import COURSE
from rec_dist.errors import CorruptError, InputError, TargetError
from rec_dist.evaluation.baselines.video import video_baseline
from rec_dist.evaluation.metrics import psnr
from rec_dist.media.sources import open_source
from rec_dist.prior import Prior
from rec_dist.records import Goal, Settings, Signal, TileCode
from rec_dist.storage.priors import shipped_prior

CLIP = moving_clip(9)
PRIOR = shipped_prior("video")
FAST = Settings(effort="fast")


def signal_of(samples, peak=255.0):
    return Signal("video", samples.shape, samples.dtype.name, peak)


def round_trip(samples, goal, peak=255.0, settings=FAST):
    """Also checks that the encoder reports the decoder's errors."""
    signal = signal_of(samples, peak)
    encoded = registry.encode_tile(samples, signal, PRIOR, goal, settings)
    decoded = registry.decode_tile(encoded.code, signal, PRIOR)
    error = decoded.astype(float) - samples
    assert decoded.dtype == samples.dtype
    assert (encoded.squared_error, encoded.max_error) == pytest.approx(
        (np.sum(error**2), np.abs(error).max())
    )
    return encoded, decoded


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 50), (3, 37, 9), (6, 33, 47)])
def test_any_shape_comes_back(shape):
    samples = CLIP[: shape[0], : shape[1], : shape[2]]
    assert psnr(samples, round_trip(samples, Goal(3.0))[1], 255) > 36


@pytest.mark.parametrize(("dtype", "peak"), [("uint16", 1023.0), ("float32", 1.0)])
def test_deep_samples_keep_their_precision(dtype, peak):
    samples = (CLIP[:3] * (peak / 255)).astype(dtype)
    assert psnr(samples, round_trip(samples, Goal(peak / 1500), peak)[1], peak) > 60


def test_motion_saves_most_of_the_bits_of_frames_alone():
    together, decoded = round_trip(CLIP, Goal(12.0))
    alone, still = round_trip(CLIP[4:5], Goal(6.0))
    assert psnr(CLIP, decoded, 255) > psnr(CLIP[4:5], still, 255) - 1
    assert together.code.size < 0.35 * len(CLIP) * alone.code.size


def test_a_still_clip_costs_little_more_than_one_frame():
    clip, _ = round_trip(np.repeat(CLIP[:1], 16, axis=0), Goal(24.0))
    frame, _ = round_trip(CLIP[:1], Goal(6.0))
    assert clip.code.size < frame.code.size + 40
    assert clip.squared_error < 1.2 * 16 * frame.squared_error


def test_a_cut_between_scenes_starts_afresh():
    clip = np.concatenate([CLIP[:6], 255 - moving_clip(3, seed=5) // 2])
    assert [Lookahead(clip, 255, 0.03).is_alone(frame) for frame in (0, 4, 5, 7, 8)] == [0, 1, 0, 0, 1]
    assert psnr(clip[6:], round_trip(clip, Goal(6.0))[1][6:], 255) > 33


def test_a_half_still_clip_is_coded_finer_where_it_is_still():
    clip = np.repeat(moving_clip(1, 64, 128), 9, axis=0)
    clip[:, :, 64:] = [moving_clip(1, 64, 64, seed=seed)[0] for seed in range(9)]
    error = np.square(round_trip(clip, Goal(12.0))[1][4] - clip[4].astype(float))
    assert error[:, :40].mean() < 0.6 * error[:, -40:].mean()


@pytest.mark.parametrize("size", [300, 2500])
def test_a_size_is_met_closely(size):
    assert 0.98 * size <= round_trip(CLIP, Goal(max_bytes=size))[0].code.size <= size


@pytest.mark.parametrize("decibels", [28, 42])
def test_a_quality_is_met_closely(decibels):
    goal = Goal(max_squared_error=CLIP.size * 255**2 / 10 ** (decibels / 10))
    assert decibels <= psnr(CLIP, round_trip(CLIP, goal)[1], 255) <= decibels + 0.2


@pytest.mark.parametrize("bound", [0, 4])
def test_no_error_passes_a_bound(bound):
    assert round_trip(CLIP[:3], Goal(max_error=bound))[0].max_error <= bound


def test_impossible_goals_and_values_are_refused():
    with pytest.raises(TargetError, match=r"needs at least \d+"):
        round_trip(CLIP[:3], Goal(max_bytes=5))
    with pytest.raises(InputError, match="finite"):
        round_trip(np.full((2, 8, 8, 3), np.nan), Goal(1.0))


def test_the_survey_foresees_size_and_error():
    curve, (encoded, _) = registry.survey_tile(CLIP, signal_of(CLIP), PRIOR), round_trip(CLIP, Goal(12.0))
    for values, real in ((curve.sizes, encoded.code.size), (curve.squared_errors, encoded.squared_error)):
        assert 0.5 < np.interp(np.log(12), np.log(curve.steps), values) / real < 2


def test_astar_and_a_seed_decode_too():
    settings = replace(FAST, search="astar", block_bits=8, seed=7)
    assert psnr(CLIP[:3], round_trip(CLIP[:3], Goal(6.0), settings=settings)[1], 255) > 30


def test_rounding_differences_do_not_grow_through_the_references(monkeypatch):
    encoded, decoded = round_trip(CLIP, Goal(4.0))
    random, exact = np.random.default_rng(0), video_frames.decode_plane

    def elsewhere(*arguments):
        plane = exact(*arguments)
        return plane + 1e-12 * random.standard_normal(plane.shape)

    monkeypatch.setattr(video_frames, "decode_plane", elsewhere)
    assert np.array_equal(registry.decode_tile(encoded.code, signal_of(CLIP), PRIOR), decoded)


def test_damaged_side_information_raises_nothing_but_our_own_error():
    samples, random = CLIP[:3, :24, :24], np.random.default_rng(0)
    sections, refused = round_trip(samples, Goal(8.0))[0].code.sections, 40
    for length in random.integers(0, 12, refused):
        code = TileCode({**sections, video_frames.SIDE_SECTION: random.bytes(4 * length)})
        with suppress(CorruptError):
            registry.decode_tile(code, signal_of(samples), PRIOR)
            refused -= 1
    assert refused > 10


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((300, 288, 352), (60, 288, 352)),
        ((66, 1080, 1920), (33, 1080, 960)),
        ((3, 2160, 3840), (3, 1088, 1280)),
    ],
)
def test_tiles_stay_small_whatever_the_clip(shape, expected):
    assert registry.tile_shape(Signal("video", (*shape, 3), "uint8", 255), PRIOR) == (*expected, 3)


def test_a_file_goes_through_the_commands_with_its_sound(tmp_path):
    source = write_clip(tmp_path / "in.mp4", CLIP, audio=["aac"])
    coded, out = tmp_path / "clip.rec", tmp_path / "out.mkv"
    (item,) = rec_dist.compress(source, coded, psnr=33, effort="fast", tile=32, workers=0).items
    command = "import sys; from rec_dist.cli.main import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", command, "decode", coded, "-o", out, "--workers", "0"], check=True)
    decoded = np.stack([frame.to_ndarray(format="rgb24") for frame in decoded_frames(out)])
    assert np.array_equal(decoded, rec_dist.decode(coded.read_bytes()))
    assert 33 <= item.psnr <= 33.2
    with open_source(source) as original:
        assert psnr(original.read(()), decoded, 255) == pytest.approx(item.psnr)
    assert audio_packets(out) == audio_packets(source)


def test_selecting_frames_decodes_only_their_group(tmp_path, monkeypatch):
    clip = np.repeat(np.arange(70, dtype=np.uint8) * 3, 8 * 8 * 3).reshape(70, 8, 8, 3)
    rec_dist.compress({"clip": clip}, tmp_path / "a.zarr", kind="video", quality=95, effort="fast", workers=0)
    groups, order = [], video_frames.coding_order
    monkeypatch.setattr(video_frames, "coding_order", lambda count: groups.append(count) or order(count))
    rec_dist.decompress(tmp_path / "a.zarr", tmp_path / "part.npy", frames=slice(40, 44), workers=0)
    assert groups == [35]
    assert np.abs(np.load(tmp_path / "part.npy") - clip[40:44].astype(int)).max() <= 2


@pytest.mark.parametrize("name", ["x264", "x265"])
def test_baselines_trade_size_for_quality(name):
    clip = CLIP[:, :45, :13]
    fine, coarse = (video_baseline(name, clip, crf) for crf in (17, 37))
    assert coarse.size < fine.size
    assert psnr(clip, fine.decoded, 255) > max(psnr(clip, coarse.decoded, 255) + 3, 30)


@pytest.mark.parametrize("name", ["x264", "x265"])
def test_a_baseline_is_not_charged_for_its_note_of_its_settings(name):
    # The note takes over 600 bytes, and one flat frame under a third of that on any processor.
    assert video_baseline(name, np.full((1, 64, 64, 3), 128, np.uint8), 37).size < 400


def test_training_crops_are_residuals_with_their_guides(tmp_path):
    path = write_clip(tmp_path / "a.mp4", moving_clip(12, 96, 128, (1, 2.5)))
    source, random = COURSE.open_crops([path]), np.random.default_rng(0)
    crops = [source.draw(random, (32, 32)) for _ in range(40)]
    guided = [crop for crop in crops if crop.guide is not None]
    assert len(guided) > 20
    assert all(crop.guide.shape == (32, 32, 6) for crop in guided)
    assert np.median([crop.plane.std() / crop.guide[..., :3].std() for crop in guided]) < 0.5


def test_a_video_prior_keeps_the_image_prior_that_it_started_from():
    image, bare = shipped_prior("image"), Prior({"preset": "pyramid", "kind": "video"}, {})
    kept = with_still(bare, image)
    assert still_prior(kept).digest == still_prior(with_still(bare, kept)).digest == image.digest
    assert with_still(bare, None) is still_prior(bare) is bare
