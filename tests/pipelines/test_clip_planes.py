"""A clip is coded in its own planes and comes back in them, while targets and arrays are in RGB."""

import numpy as np
import pytest
from support.clips import (
    FIRST_PRIOR,
    audio_packets,
    decoded_frames,
    moving_clip,
    planes_of,
    second_prior,
    write_clip,
    write_y4m,
)
from support.systems import run_command

import rec_dist
from rec_dist.evaluation.metrics import psnr
from rec_dist.media.sources import open_source
from rec_dist.storage.priors import write_prior

CLIP = moving_clip(5, 38, 50)


def code(source, target, prior=None, **options):
    (item,) = rec_dist.compress(
        source, target, effort="fast", workers=0, prior=prior or second_prior(), **options
    ).items
    assert item.error is None
    return item


def restore(coded, target, **options):
    (item,) = rec_dist.decompress(coded, target, workers=0, prior=second_prior(), **options).items
    return item.notes


def rgb_of(path):
    with open_source(path) as source:
        return source.read(())


def described(path):
    with open_source(path) as source:
        return source.yuv, source.signal


@pytest.mark.parametrize(
    ("layout", "tags", "size"),
    [
        ("420mpeg2", "", (37, 49)),
        ("420jpeg", "XCOLORRANGE=FULL", (38, 50)),
        ("420paldv", "Ib XCOLORRANGE=LIMITED", (36, 50)),
        ("422", "", (37, 49)),
        ("444", "", (1, 3)),
        ("420p10", "", (38, 50)),
        ("422p12", "", (7, 50)),
        ("444p10", "XCOLORRANGE=FULL", (38, 50)),
    ],
)
def test_each_format_comes_back_as_it_was(tmp_path, layout, tags, size):
    planes = write_y4m(
        source := tmp_path / "a.y4m", CLIP[:, : size[0], : size[1]], layout, tags or "XCOLORRANGE=LIMITED"
    )
    item, peak = code(source, coded := tmp_path / "a.rec", quality=85), described(source)[1].peak
    rgb = rec_dist.decode(coded, second_prior())
    assert psnr(rgb_of(source), rgb, peak) == pytest.approx(item.psnr)
    assert rec_dist.info(coded)["items"][0]["planes"] == ":".join(layout[:3])
    for name in ("b.y4m", "b.mkv"):
        assert restore(coded, tmp_path / name) == ()
        assert described(tmp_path / name) == described(source)
        assert np.array_equal(rgb_of(tmp_path / name), rgb)
        for found, plane in zip(planes_of(tmp_path / name), planes, strict=True):
            assert psnr(plane, found, peak) > 39


@pytest.mark.parametrize("layout", ["420mpeg2", "422p10"])
def test_lossless_gives_the_very_planes(tmp_path, layout):
    planes = write_y4m(tmp_path / "a.y4m", CLIP[:3], layout)
    assert code(tmp_path / "a.y4m", tmp_path / "a.rec", max_error=0).psnr == np.inf
    restore(tmp_path / "a.rec", tmp_path / "b.mkv")
    assert all(map(np.array_equal, planes_of(tmp_path / "b.mkv"), planes))


@pytest.mark.parametrize(
    "options",
    [{"max_error": 1}, {"max_error": 5}, {"max_error": 9, "quality": 10}, {"max_error": 3, "tile": 32}],
)
def test_a_bound_holds_in_rgb_in_every_output(tmp_path, options):
    write_y4m(source := tmp_path / "a.y4m", CLIP[:3])
    item = code(source, tmp_path / "a.rec", **options)
    assert any("coded as RGB" in note for note in item.notes) == ("tile" in options)
    restore(tmp_path / "a.rec", tmp_path / "b.mkv")
    for rgb in (rec_dist.decode(tmp_path / "a.rec", second_prior()), rgb_of(tmp_path / "b.mkv")):
        assert 0 < np.abs(rgb - rgb_of(source).astype(int)).max() == item.max_error <= options["max_error"]


@pytest.mark.parametrize(("decibels", "tile"), [(30, None), (44, None), (55, None), (36, 22)])
def test_a_psnr_is_met_in_rgb(tmp_path, decibels, tile):
    write_y4m(source := tmp_path / "a.y4m", CLIP)
    item = code(source, tmp_path / "a.rec", psnr=decibels, tile=tile)
    assert psnr(rgb_of(source), rec_dist.decode(tmp_path / "a.rec", second_prior()), 255) == pytest.approx(
        item.psnr
    )
    assert decibels <= item.psnr < decibels + 0.3


def test_regions_of_split_frames_keep_their_planes_unless_they_cut_chroma(tmp_path):
    write_y4m(tmp_path / "a.y4m", CLIP[:, :37, :49])
    code(tmp_path / "a.y4m", coded := tmp_path / "a.rec", quality=70, tile=20)
    restore(coded, tmp_path / "whole.y4m")
    assert restore(coded, tmp_path / "part.y4m", frames=slice(1, 4), region=np.s_[6:31, 18:]) == ()
    (y, u, _), (part_y, part_u, _) = planes_of(tmp_path / "whole.y4m"), planes_of(tmp_path / "part.y4m")
    assert np.array_equal(part_y, y[1:4, 6:31, 18:]) and np.array_equal(part_u, u[1:4, 3:16, 9:])
    assert "4:4:4" in restore(coded, tmp_path / "odd.mkv", region=np.s_[5:31, 18:])[0]
    expected = rec_dist.open(coded, second_prior())[:, 5:31, 18:]
    assert np.abs(rgb_of(tmp_path / "odd.mkv") * (255 / 1023) - expected).max() < 0.7


def test_an_rgb_clip_stays_rgb(tmp_path):
    code(write_clip(tmp_path / "a.mkv", CLIP, "ffv1", "bgr0"), tmp_path / "a.rec")
    restore(tmp_path / "a.rec", tmp_path / "b.mkv")
    assert decoded_frames(tmp_path / "b.mkv")[0].format.is_rgb


@pytest.mark.parametrize("suffix", [".mp4", ".webm", ".mkv"])
def test_colours_stay_right_without_metadata_and_in_lossy_outputs(tmp_path, suffix):
    source = write_clip(tmp_path / "a.mp4", CLIP, colorspace=1, color_range=2)
    code(source, tmp_path / "a.rec", quality=85, metadata="none")
    restore(tmp_path / "a.rec", out := tmp_path / f"b{suffix}")
    assert (decoded_frames(out)[0].colorspace, decoded_frames(out)[0].color_range) == (1, 2)
    assert psnr(rgb_of(source), rgb_of(out), 255) > 35


@pytest.mark.parametrize("prior", [FIRST_PRIOR, second_prior()], ids=["first", "second"])
def test_a_file_goes_through_the_commands_with_its_sound(tmp_path, prior):
    source, coded, out = (
        write_clip(tmp_path / "in.mp4", CLIP, audio=["aac"]),
        tmp_path / "a.rec",
        tmp_path / "out.mkv",
    )
    item = code(source, coded, prior, psnr=33)
    write_prior(tmp_path / "prior", prior)
    assert (
        run_command("decode", coded, "-o", out, "--workers", "0", "--prior", tmp_path / "prior").returncode
        == 0
    )
    assert 33 <= item.psnr <= 33.2
    assert psnr(rgb_of(source), rgb_of(out), 255) == pytest.approx(item.psnr)
    assert audio_packets(out) == audio_packets(source)
