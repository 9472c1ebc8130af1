"""The Python API with the real codec, in this process."""

import pickle
import tracemalloc

import numpy as np
import pytest
from support.systems import QUICK, assert_whole, load, photo, psnr, save

import rec_dist
from rec_dist.codec import registry
from rec_dist.prior import Prior
from rec_dist.storage.locations import Location
from rec_dist.storage.priors import shipped_prior, write_prior

LARGE = photo(128, 192)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("api") / "s.zarr"
    grey = save(path.with_name("grey.png"), photo()[..., 1])
    report = rec_dist.compress({"large.png": LARGE, "grey": grey}, path, psnr=32, tile=64, **QUICK)
    assert report.ok, report
    return path


@pytest.fixture
def decoded_tiles(monkeypatch):
    """Grows by one with every tile that is decoded."""
    calls, decode_tile = [], registry.decode_tile
    monkeypatch.setattr(
        registry, "decode_tile", lambda *arguments: calls.append(1) or decode_tile(*arguments)
    )
    return calls


@pytest.mark.parametrize("tile", [None, 64])
def test_bpp_counts_the_whole_file_and_comes_within_one_percent(tile):
    data = rec_dist.encode(LARGE, bpp=1.0, tile=tile, effort="fast")
    assert 0.99 <= 8 * len(data) / (128 * 192) <= 1.0
    assert psnr(LARGE, rec_dist.decode(data)) > 15


@pytest.mark.parametrize("tile", [None, 64])
def test_psnr_is_met_and_is_the_decoder_s(tile, tmp_path):
    (item,) = rec_dist.compress(LARGE, tmp_path / "a.rec", psnr=33, tile=tile, **QUICK).items
    measured = psnr(LARGE, rec_dist.decode((tmp_path / "a.rec").read_bytes()))
    assert 33 <= measured <= 33.2
    assert item.psnr == pytest.approx(measured, abs=1e-9)
    assert item.bytes == (tmp_path / "a.rec").stat().st_size
    assert rec_dist.open(tmp_path / "a.rec").psnr == pytest.approx(measured, abs=0.006)


def test_both_containers_hold_the_same_codes(store):
    data = rec_dist.encode(LARGE, psnr=32, tile=64, effort="fast")
    item = rec_dist.open(store)["large.png"]
    assert item.bytes == len(data)
    np.testing.assert_array_equal(item, rec_dist.decode(data))


def test_max_error_holds_in_every_tile():
    decoded = rec_dist.decode(rec_dist.encode(LARGE[:64, :128], max_error=6, tile=64, effort="fast"))
    assert 0 < np.abs(decoded.astype(int) - LARGE[:64, :128]).max() <= 6


def test_a_rate_below_the_header_says_what_is_needed():
    with pytest.raises(rec_dist.TargetError, match=r"allows 5 bytes.*ask for more than 0\.0[45]"):
        rec_dist.encode(photo(), bpp=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bpp": 1, "psnr": 30}, "choose one"),
        ({"quality": 0}, "from 1 to 100"),
        ({"bpp": float("nan")}, "positive"),
        ({"bpp": "1"}, "positive"),
        ({"effort": "slow"}, "one of fast"),
        ({"effort": "authors"}, "paper preset"),
        ({"tile": 0}, "whole number"),
        ({"search_threads": 2}, "--search astar"),
        ({"kbps": 8}, "audio and video"),
        ({"rmsd": 1}, "proteins"),
        ({"frames": slice(0, 9, 2)}, "without a step"),
        ({"workers": -1}, "workers"),
        ({"prior": "nowhere.safetensors"}, "nowhere"),
    ],
)
def test_a_bad_option_is_refused(options, cause):
    with pytest.raises(rec_dist.InputError, match=cause):
        rec_dist.encode(photo(), **options)


def test_a_store_is_a_mapping_of_items(store):
    items = rec_dist.open(store)
    assert list(items) == ["grey", "large.png"]
    assert "grey" in items and "other" not in items and items.get("other") is None
    assert (items["grey"].shape, items["grey"].dtype) == ((64, 64), np.uint8)
    assert items["large"].name == "large.png"
    assert_whole(store, {"large.png": LARGE, "grey": photo()[..., 1]}, at_least=32)


def test_opening_an_item_lists_nothing(store, monkeypatch):
    for listing in ("children", "files"):
        monkeypatch.delattr(Location, listing)
    assert rec_dist.open(store)["grey"][0, 0] >= 0


def test_slices_are_numpy_s(store):
    item = pickle.loads(pickle.dumps(rec_dist.open(store)))["large.png"]
    whole, at = item.read(), np.s_
    for key in (at[5], at[-1, -1, 2], at[60:70, ::-7], at[..., 1], at[9:9], at[100:20:-3, ..., :2], at[:999]):
        np.testing.assert_array_equal(item[key], whole[key], strict=True)
    for key in (at[128], at[0, 0, 0, 0], at[[1, 2]], at[..., ...]):
        with pytest.raises(IndexError):
            item[key]


def test_a_slice_decodes_only_its_tiles_and_only_once(store, decoded_tiles):
    item = rec_dist.open(store)["large.png"]
    item[10:20, 60:70]
    item[30:40, 0:128]
    assert len(decoded_tiles) == 2


def test_a_preview_is_the_picture_at_a_smaller_scale(store):
    preview = rec_dist.open(store)["large.png"].preview(2)
    assert preview.shape == (32, 48, 3)
    assert psnr(LARGE[::4, ::4], preview.read()) > 18


def test_a_prior_of_one_s_own_is_embedded_in_a_store_and_named_by_a_file(tmp_path):
    shipped = shipped_prior("image")
    write_prior(tmp_path / "own", own := Prior({**shipped.header, "note": "mine"}, shipped.arrays))
    data = rec_dist.encode(photo(), prior=tmp_path / "own", effort="fast")
    with pytest.raises(rec_dist.InputError, match=f"needs the prior {own.digest[:8]}"):
        rec_dist.decode(data)
    rec_dist.compress([photo(), photo()], tmp_path / "s.zarr", prior=own, **QUICK)
    np.testing.assert_array_equal(rec_dist.open(tmp_path / "s.zarr")["1"], rec_dist.decode(data, prior=own))
    assert len(list((tmp_path / "s.zarr/priors").glob("*/c.0"))) == 1


def test_a_small_item_adds_three_files_and_two_kilobytes(tmp_path):
    source = save(tmp_path / "IMG_20240131_120000.png", photo())
    (item,) = rec_dist.compress(source, tmp_path / "s.zarr", **QUICK).items
    files = [path for path in (tmp_path / "s.zarr/items" / source.name).rglob("*") if path.is_file()]
    assert len(files) == 3
    assert sum(path.stat().st_size for path in files) - item.bytes <= 2000


def test_awkward_names_are_stored_apart_and_come_back(tmp_path):
    names = ["a/x.png", "b/x.png", "zarr.json/é b.png", "a..b.png", "__x.png", "%41.png", "é" * 120 + ".png"]
    originals = {name: photo(number=number) for number, name in enumerate(names)}
    for name, pixels in originals.items():
        save(tmp_path / "in" / name, pixels)
    rec_dist.compress(tmp_path / "in", tmp_path / "s.zarr", psnr=32, **QUICK)
    extra = {"../../out": photo(number=10), "zarr.json": photo(number=11), "..": photo(number=12)}
    rec_dist.compress(extra, tmp_path / "s.zarr", psnr=32, **QUICK)
    assert_whole(tmp_path / "s.zarr", originals | extra)
    report = rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "out", workers=0)
    for item in report.items:
        assert item.path.is_relative_to(tmp_path / "out")
        assert item.name in extra or item.path == tmp_path / "out" / item.name
        assert psnr((originals | extra)[item.name], load(item.path)) >= 32
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out", "s.zarr"]


def test_results_stream_with_back_pressure_and_stopping_releases_the_store(tmp_path):
    taken = []

    def endless():
        while True:
            taken.append(1)
            yield photo(number=len(taken))

    job = rec_dist.compress_iter(endless(), tmp_path / "s.zarr", **QUICK)
    assert [next(job).name for _ in range(3)] == ["0", "1", "2"]
    assert len(taken) <= 4
    job.close()
    assert "has not finished" in rec_dist.verify(tmp_path / "s.zarr").problems[0]
    assert rec_dist.compress({"more": photo()}, tmp_path / "s.zarr", **QUICK).ok


def test_a_long_item_streams_through_both_ways(tmp_path):
    """More tiles must not take more memory, where holding the samples would."""
    tile = np.zeros((512, 512, 3), np.uint8)  # Flat, so that the codec is quick and needs little itself.

    def peak_memory(tile_count):
        np.save(source := tmp_path / f"{tile_count}.npy", np.tile(tile, (tile_count, 1, 1)))
        tracemalloc.start()
        try:
            assert rec_dist.compress(
                source, tmp_path / "a.rec", kind="image", tile=512, overwrite=True, **QUICK
            ).ok
            rec_dist.decompress(tmp_path / "a.rec", tmp_path / "a.png", overwrite=True, workers=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_memory(1)
    assert peak_memory(6) - peak_memory(2) < tile.nbytes


def test_bytes_in_place_of_a_path_are_refused_by_name():
    with pytest.raises(rec_dist.InputError, match="a path or a URL is needed, not bytes"):
        rec_dist.info(b"\x89REC")
