"""Measurements come back fit for use: missing data, spikes, deep images, labels and the source's range."""

import json

import numpy as np
import pytest
import soundfile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image
from skimage import data

import rec_dist
from rec_dist.cli.main import main
from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.pyramid.format import tile
from rec_dist.kinds import DTYPES
from rec_dist.media.census import SPIKE_REACH, Census
from rec_dist.media.sources import open_source
from rec_dist.records import Signal

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviation")

FAST = {"effort": "fast"}
Y, X = np.mgrid[:40, :56]
SEA = (289 + 12 * np.sin(X / 9) * np.cos(Y / 7) + np.random.default_rng(0).normal(0, 0.2, X.shape)).astype(
    "f4"
)
LAND = (X - 20) ** 2 + (Y - 15) ** 2 < 150
PHOTO = data.camera()[100:164, 200:280]


def coded(tmp_path, source, **options):
    """The result, and what a reader gets."""
    report = rec_dist.compress(source, tmp_path / "x.rec", overwrite=True, workers=0, **FAST, **options)
    assert report.ok, report
    return report.items[0], rec_dist.decode(tmp_path / "x.rec")


def rms(a, b):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


@pytest.mark.parametrize("fill", [1e20, -9999, 0, np.finfo("f4").min])
@pytest.mark.parametrize("target", [{}, {"psnr": 50, "tile": 32}, {"max_error": 0.3}, {"bpp": 3}])
def test_an_undeclared_fill_is_kept_and_left_out_of_the_range(tmp_path, fill, target):
    field = np.where(LAND, np.float32(fill), SEA)
    result, back = coded(tmp_path, field, **target)
    assert np.array_equal(back == np.float32(fill), LAND)
    assert np.abs(back - field).max() < 0.8
    assert result.psnr == pytest.approx(
        20 * np.log10(np.ptp(SEA[~LAND]) / rms(back[~LAND], SEA[~LAND])), abs=0.01
    )
    assert result.psnr >= target.get("psnr", 0)
    assert any("missing data" in note for note in result.notes)


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("how", ["option", "_FillValue", "missing_value", "fill_value"])
def test_no_valid_value_decodes_to_a_fill_inside_the_range(tmp_path, how, dtype):
    field = np.rint(SEA - 286).astype(dtype)
    field = np.where(LAND, 3, np.where(field == 3, 4, field)).astype(dtype)
    attributes = {how: 3} if how in ("_FillValue", "missing_value") else {}
    zarr.create_array(
        tmp_path / "a.zarr", data=field, attributes=attributes, fill_value=3 * (how == "fill_value")
    )
    _, back = coded(tmp_path, tmp_path / "a.zarr", max_error=2, fill_value=3 if how == "option" else None)
    assert np.array_equal(back == 3, LAND)
    assert 0 < np.abs(back - field).max() <= 2


@given(st.sets(st.integers(1, 19), max_size=12), st.sampled_from(["uint8", "int64", "float16", "float64"]))
def test_samples_are_the_nearest_that_are_valid(fills, dtype):
    signal = Signal("array", (241,), dtype, 20.0, bounds=(0, 20), fills=tuple(fills))
    values = np.arange(-20, 221) / 10
    samples = exact.to_samples(values, signal)
    assert exact.valid(samples, signal).all()
    allowed = np.array(sorted(set(range(21)) - fills))
    assert np.all(np.abs(samples - values) <= np.abs(values[:, None] - allowed).min(axis=1) + 0.02)


@pytest.mark.parametrize(
    "masked",
    [
        np.ma.masked_where(LAND, SEA),
        np.ma.masked_invalid(np.where(LAND, np.nan, SEA)),
        np.ma.masked_equal(np.where(LAND, -1, SEA), -1),
        np.ma.masked_where(LAND, np.clip(11 * (SEA - 277.5), 0, 255).astype("u1")),
    ],
    ids=["hidden data", "nan", "one value", "both ends used"],
)
def test_a_masked_array_comes_back_masked(tmp_path, masked):
    _, back = coded(tmp_path, masked, max_error=1)
    assert np.array_equal(back.mask, LAND) and back.dtype == masked.dtype
    assert np.abs(back.astype(float) - masked).max() <= 1
    assert np.array_equal(rec_dist.open(tmp_path / "x.rec")[10:20, ::2].mask, LAND[10:20, ::2])
    assert (
        "mask is not written" in rec_dist.decompress(tmp_path / "x.rec", tmp_path / "b.npy").items[0].notes[0]
    )


def test_values_outside_the_valid_range_stay_outside_and_the_others_inside(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=SEA, attributes={"valid_min": 280.0})
    _, back = coded(tmp_path, tmp_path / "a.zarr", max_error=1)
    assert np.array_equal(back < 280, SEA < 280)


def test_an_array_that_is_all_missing(tmp_path):
    _, back = coded(tmp_path, np.full((9, 9), -1, "i2"), fill_value=-1)
    assert (back == -1).all()


def test_spikes_and_two_fills_do_not_set_the_step(tmp_path):
    field = np.where(LAND, np.where(X < 20, -9999, -8888), SEA).astype("f4")
    field[[1, 30, 35], [50, 3, 40]] = 1e6, 4e4, -700
    result, back = coded(tmp_path, field)
    assert np.abs(back - field).max() < 0.5
    assert any("spikes (3)" in note for note in result.notes)


@pytest.mark.parametrize("draw", ["normal", "exponential", "uniform", "poisson"])
@pytest.mark.parametrize("size", [50, 3000, 100_000])
def test_ordinary_values_are_neither_fills_nor_spikes_nor_labels(draw, size):
    values = getattr(np.random.default_rng(1), draw)(*[2000] * (draw == "poisson"), size=size)
    census = Census(open_source(values))
    found = census.findings(SPIKE_REACH)
    assert (found.bounds, found.fills, found.spikes) == ((values.min(), values.max()), (), 0)
    assert found.spread == pytest.approx(values.std(), rel=0.03)
    assert not census.looks_like_labels


def test_a_deep_image_is_as_good_as_a_photo_whatever_range_it_uses(tmp_path):
    usual = rms(coded(tmp_path, PHOTO)[1], PHOTO)
    deep = PHOTO.astype("u2") * 4 + 1000
    deep[5, 5] = 65535  # A hot pixel.
    opaque = np.dstack([deep, np.full_like(deep, 65535)])
    for pixels in (deep, opaque):
        back = coded(tmp_path, pixels, kind="image")[1]
        assert rms(back, pixels) < 4 * 1.3 * usual
    assert (back[..., 1] == 65535).all()


def test_psnr_keeps_its_peak_and_never_costs_more_for_less(tmp_path):
    deep, sizes = PHOTO.astype("u2") * 4 + 1000, []
    for psnr in (30, 40, 45, 50, 55, 60):
        result, back = coded(tmp_path, deep, kind="image", psnr=psnr)
        assert result.psnr == pytest.approx(20 * np.log10(65535 / rms(back, deep)))
        assert result.psnr >= psnr
        assert any("warning" in note for note in result.notes) == (rms(back, deep) > deep.std() / 3)
        sizes.append(result.bytes)
    assert sizes == sorted(sizes)


def test_quiet_sound_gets_the_same_signal_to_noise_ratio(tmp_path):
    time, ratios = np.arange(4000) / 8000, []
    sound = 0.5 * np.sin(2000 * time * (1 + time)) + np.random.default_rng(0).normal(0, 0.02, time.size)
    for gain in (1, 0.01):
        soundfile.write(tmp_path / "a.wav", gain * sound, 8000, "FLOAT")
        ratios.append(rms(coded(tmp_path, tmp_path / "a.wav")[1] / gain, sound))
    assert ratios[1] == pytest.approx(ratios[0], rel=0.1)


LABELS = {
    "classes": ((X // 9 + Y // 7) % 5).astype("u1"),
    "speckled": np.random.default_rng(0).integers(0, 9, X.shape).astype("i4"),
    "instances": np.random.default_rng(0).permutation(5000)[X // 5 + 12 * (Y // 5)].astype("u2"),
    "float mask": LAND.astype("f4"),
    "colours": np.random.default_rng(0).integers(0, 256, (99, 3), "u1")[X // 9 + 7 * (Y // 7)],
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_are_exact_unless_a_target_is_given(tmp_path, name):
    result, back = coded(tmp_path, LABELS[name])
    assert np.array_equal(back, LABELS[name]) and "labels" in result.notes[0]
    assert not any("labels" in note for note in coded(tmp_path, LABELS[name], quality=60)[0].notes)


def test_a_preview_of_labels_invents_no_class(tmp_path):
    Image.fromarray(LABELS["classes"] * 50).save(tmp_path / "a.png")
    coded(tmp_path, tmp_path / "a.png")
    assert set(np.unique(rec_dist.decode(tmp_path / "x.rec", preview=2))) <= {0, 50, 100, 150, 200}


def test_photos_gradients_and_sparse_fields_are_no_labels():
    gradient = np.broadcast_to(np.arange(2000) // 10, (50, 2000)).astype("u1")
    for samples in (PHOTO, np.pad(PHOTO, 200), data.astronaut(), gradient, np.maximum(SEA - 299, 0)):
        assert not Census(open_source(samples)).looks_like_labels


@pytest.mark.parametrize("target", [{"max_error": 0.5}, {"quality": 10}, {"relative_error": 0.02}])
def test_decoded_values_stay_within_the_sources_range(tmp_path, target):
    rain = np.maximum(SEA - 292, 0)
    result, back = coded(tmp_path, rain, **target)
    assert back.min() >= 0 and back.max() <= rain.max()
    assert result.max_error == pytest.approx(np.abs(back - rain).max(), rel=1e-5)
    assert result.max_error <= target.get("max_error", target.get("relative_error", 1) * rain.max())


def test_booleans_and_eight_axes(tmp_path):
    back = coded(tmp_path, LAND, quality=1)[1]
    assert back.dtype == bool and np.array_equal(back, LAND)
    field = SEA[:32].reshape(2, 1, 2, 2, 8, 2, 14, 1)
    assert np.abs(coded(tmp_path, field, max_error=0.5)[1] - field).max() <= 0.5
    with pytest.raises(rec_dist.InputError, match="1 to 8 axes"):
        rec_dist.encode(field[None])


def test_the_flags(tmp_path, capsys):
    np.save(tmp_path / "a.npy", field := np.where(LAND, np.float32(-1e3), SEA))
    flags = ["--fill-value", "-1e3", "--relative-error", "0.01", "--effort", "fast", "--json"]
    assert main(["encode", str(tmp_path / "a.npy"), "-o", str(tmp_path / "a.zarr"), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["items"][0]["notes"] == []
    assert np.abs(rec_dist.open(tmp_path / "a.zarr")["a.npy"].read() - field).max() <= 0.01 * np.ptp(SEA)


def test_a_raster_of_heights_is_as_fine_as_an_array(tmp_path):
    as_array, as_image = (rms(coded(tmp_path, SEA, kind=kind)[1], SEA) for kind in ("array", "image"))
    assert as_image == pytest.approx(as_array, rel=0.2)


def test_a_mask_that_repeats_is_sent_once():
    def size(days):
        samples = np.where(np.broadcast_to(LAND, (days, *LAND.shape)), np.nan, SEA)
        signal, stream = Signal("array", samples.shape, "float32", 1.0, bounds=(0, 400)), BitWriter()
        (kept := exact.Kept.find(samples, signal)).write(stream, signal)
        assert np.array_equal(exact.Kept.read(BitReader(stream.to_bytes()), signal).labels, kept.labels)
        return stream.bits

    assert size(16) == size(1)


@given(arrays.arrays(st.sampled_from(DTYPES), arrays.array_shapes(max_dims=4)), st.integers(0, 2))
def test_exact_samples_come_back_bit_for_bit(samples, sums):
    with np.errstate(all="ignore"):
        for _ in range(sums):  # So that differences win.
            samples = np.cumsum(samples, -1, samples.dtype)
    signal = Signal("array", samples.shape, samples.dtype.name, 1.0, exact=True)
    assert (
        tile.decode_tile(tile.pack_verbatim(samples, smooth=True), signal, None).tobytes()
        == samples.tobytes()
    )


@pytest.mark.parametrize("dtype", ["i2", "u8", "f4", "f8"])
def test_smooth_coordinates_cost_less_than_their_bytes_compressed(dtype):
    grid = (2000 + X * X + 7 * Y * (1 + X / 32)).astype(dtype)
    code, signal = tile.pack_verbatim(grid, smooth=True), Signal("array", X.shape, grid.dtype.name, 1.0)
    assert code.size < tile.pack_verbatim(grid).size / 2
    assert np.array_equal(tile.decode_tile(code, signal, None), grid)


def test_a_program_is_warned_of_a_result_that_keeps_little():
    with pytest.warns(UserWarning, match="standard deviation; for more detail use --relative-error"):
        rec_dist.encode(
            PHOTO // 32 + np.random.default_rng(0).integers(0, 40, PHOTO.shape, "u1"), quality=1, **FAST
        )


def test_integers_that_a_float_cannot_tell_apart_are_exact(tmp_path):
    times = 2**62 + (SEA * 50).astype("i8")
    assert np.array_equal(coded(tmp_path, times)[1], times)
