"""Long clips, whose tiles lean on each other."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.clips import FIRST_PRIOR, moving_clip, planes_of, second_prior, write_y4m

import rec_dist
from rec_dist.chains import Chaining
from rec_dist.codec import registry
from rec_dist.codec.video import codec, tiling
from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.evaluation.metrics import psnr
from rec_dist.jobs import footage
from rec_dist.media.sources import open_source
from rec_dist.records import EncodedTile, Signal
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location
from rec_dist.storage.rec import RecFile
from rec_dist.storage.store import ZarrStore

CLIP = moving_clip(30, 32, 48, (0.2, 0.5))
OPTIONS = {"effort": "fast", "workers": 0, "prior": second_prior(), "kind": "video"}


@pytest.fixture
def short_chains(monkeypatch):
    """Thirty frames are then four groups, in two chains."""
    for name, value in {"KEY_DISTANCE": 8, "CHAIN_FRAMES": 16, "GROUP_PIXELS": 1}.items():
        monkeypatch.setattr(tiling, name, value)


def shard(store, index):
    return store / f"items/clip/codes/c.{index}.0"


@pytest.mark.parametrize(
    ("shape", "first", "second", "chains"),
    [
        ((300, 288, 352), (60, 288, 352), (64, 288, 352), 1),
        ((66, 1080, 1920), (33, 1080, 960), (32, 1080, 1920), 1),
        ((3, 2160, 3840), (3, 1088, 1280), (3, 2160, 3840), 0),
        ((108_000, 4320, 7680), (33, 1088, 1280), (32, 2176, 2560), 422),
    ],
)
def test_tiles_stay_small_whatever_the_clip(shape, first, second, chains):
    signal = Signal("video", (*shape, 3), "uint8", 255)
    assert registry.tile_shape(signal, FIRST_PRIOR) == (*first, 3)
    sides = registry.tile_shape(signal, second_prior())
    assert sides == (*second, 3)
    header = ItemHeader(signal, sides, "", chaining=tiling.chaining(signal, second_prior(), sides))
    assert (header.chains.count if header.chains else 0) == chains


@given(st.integers(2, 200), st.integers(1, 9), st.integers(1, 3), st.integers(1, 4))
def test_the_spines_that_a_group_names_hold_its_key_frames(count, distance, gaps, groups):
    signal = Signal("video", (count, 4, 8, 3), "uint8", 255)
    header = ItemHeader(signal, (distance * gaps, 4, 4, 3), "", chaining=Chaining(distance, groups))
    chains, shown = header.chains, []
    for index in header.tiles_in(np.s_[0:count, 0:4, 4:8, 0:3]):
        number, spines = header.number_in_time(index), header.spines_of(index)
        held = [set(chains.keys(chains.chain(header.number_in_time(spine)))) for spine in spines]
        ends = chains.ends(number)
        assert set(ends) <= set.union(*held) and all(own & set(ends) for own in held)
        assert all(
            header.is_spine(spine) and header.region(spine)[1:] == header.region(index)[1:]
            for spine in spines
        )
        assert ends[0] == chains.group(number)[0] and ends[-1] >= chains.group(number)[-1]
        assert ends[-1] <= chains.group(number).stop
        shown += chains.group(number)
    assert shown == list(range(count))


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("count", [10, 16, 17, 18, 30])
def test_a_file_and_a_store_give_the_same_frames_for_any_length(tmp_path, count):
    data = rec_dist.encode(CLIP[:count], quality=70, **OPTIONS)
    (item,) = rec_dist.compress({"clip": CLIP[:count]}, tmp_path / "a.zarr", quality=70, **OPTIONS).items
    decoded = rec_dist.decode(data, second_prior())
    assert np.array_equal(decoded, rec_dist.open(tmp_path / "a.zarr")["clip"].read())
    assert (
        item.bytes == len(data)
        and item.psnr == pytest.approx(psnr(CLIP[:count], decoded, 255))
        and item.psnr > 33
    )
    assert rec_dist.verify(tmp_path / "a.zarr").problems == []


@pytest.mark.usefixtures("short_chains")
def test_a_still_scene_is_paid_for_once_in_each_chain():
    still = np.repeat(CLIP[:1], 23, axis=0)
    data = rec_dist.encode(still, psnr=38, **OPTIONS)
    assert len(data) < len(rec_dist.encode(still[:1], psnr=38, **OPTIONS)) + 150


@pytest.mark.usefixtures("short_chains")
def test_no_seam_shows_between_chains():
    errors = rec_dist.decode(
        rec_dist.encode(np.repeat(CLIP[:1], 32, axis=0), quality=30, **OPTIONS), second_prior()
    )
    jumps = np.square(np.diff(errors.astype(float), axis=0)).sum(axis=(1, 2, 3))
    assert 0 < jumps.max() < 0.1 * np.square(errors[0] - errors[-1].astype(float)).sum()


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(
    ("target", "tile"),
    [
        ({"bpp": 0.2}, None),
        ({"bpp": 1.0}, 32),
        ({"psnr": 30}, 32),
        ({"psnr": 41}, None),
        ({"max_error": 6}, None),
    ],
)
def test_targets_hold_over_all_chains(tmp_path, target, tile):
    write_y4m(source := tmp_path / "a.y4m", CLIP)
    data = rec_dist.encode(source, tile=tile, **target, **OPTIONS)
    with open_source(source) as opened:
        original, decoded = opened.read(()), rec_dist.decode(data, second_prior())
    if "bpp" in target:
        assert 0.95 * target["bpp"] <= 8 * len(data) / CLIP[..., 0].size <= target["bpp"]
    elif "psnr" in target:
        assert target["psnr"] <= psnr(original, decoded, 255) <= target["psnr"] + 0.4
    else:
        assert np.abs(decoded - original.astype(int)).max() <= 6


@pytest.mark.parametrize("target", [{"bpp": 0.15}, {"psnr": 34}])
def test_a_target_codes_only_some_frames_again(monkeypatch, target):
    monkeypatch.setattr("rec_dist.codec.video.encoder.rate._CHEAP_SAMPLES", 0)
    clip, coded, predict = moving_clip(65, 48, 64, (0.2, 0.5)), [], FrameEncoder._predict
    monkeypatch.setattr(FrameEncoder, "_predict", lambda *given: coded.append(given[1]) or predict(*given))
    rec_dist.encode(clip, **target, **OPTIONS | {"prior": None})
    assert len(clip) <= len(coded) < 1.8 * len(clip)


@pytest.mark.usefixtures("short_chains")
def test_selecting_frames_decodes_only_their_group_and_its_spine(tmp_path, monkeypatch):
    rec_dist.compress({"clip": CLIP}, store := tmp_path / "a.zarr", **OPTIONS)
    whole, spines, decode = rec_dist.open(store)["clip"].read(), [], codec.decode_spine
    for index in (0, 1, 4):
        shard(store, index).unlink()
    monkeypatch.setattr(
        codec, "decode_spine", lambda *given: spines.append(given[3].number) or decode(*given)
    )
    rec_dist.decompress(store, tmp_path / "part.npy", frames=slice(18, 28), workers=0)
    assert spines == [1] and np.array_equal(np.load(tmp_path / "part.npy"), whole[18:28])
    with pytest.raises(rec_dist.CorruptError, match="is missing"):
        rec_dist.open(store)["clip"][15]


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(("lost", "again"), [(2, 1), (5, 4)])
def test_a_lost_tile_is_coded_again_with_those_that_lean_on_it(tmp_path, lost, again):
    store, options = tmp_path / "a.zarr", {"bpp": 0.6, **OPTIONS}
    rec_dist.compress({"clip": CLIP}, store, **options)
    shard(store, lost).unlink()
    assert len(rec_dist.verify(store).problems) == 1
    (item,) = rec_dist.compress({"clip": CLIP}, store, **options).items
    assert item.tiles_coded == again and item.bpp <= 0.6 and rec_dist.verify(store)
    assert psnr(CLIP, rec_dist.open(store)["clip"].read(), 255) == pytest.approx(item.psnr)


@pytest.mark.usefixtures("short_chains")
def test_a_group_is_never_decoded_with_another_spine(tmp_path):
    rec_dist.compress({"clip": CLIP}, store := tmp_path / "a.zarr", **OPTIONS)
    other = RecFile.from_bytes(rec_dist.encode(CLIP, quality=20, **OPTIONS)).read_code(4)
    ZarrStore(Location.parse(store)).slot("clip").begun().shards.write(4, EncodedTile(other, 0, 0, 0))
    assert ["other key frames" in problem for problem in rec_dist.verify(store).problems] == [True] * 2
    with pytest.raises(rec_dist.CorruptError, match="other key frames"):
        rec_dist.open(store)["clip"][3]
    assert rec_dist.compress({"clip": CLIP}, store, **OPTIONS).items[0].tiles_coded == 2


def test_a_spine_does_not_hold_its_chain_s_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(footage, "_HELD_BYTES", 1)
    write_y4m(tmp_path / "a.y4m", np.repeat(moving_clip(1, 96, 128), 257, axis=0))
    with open_source(tmp_path / "a.y4m") as source:
        header = ItemHeader(source.signal, (32, 96, 128, 3), "", chaining=Chaining(32, 9))
        tracemalloc.start()
        read = footage.read_tile(source, header, 9, second_prior())
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert list(read.numbers) == list(range(0, 257, 4)) and held < read.nbytes / 10
        assert np.array_equal(read[200], source.read(np.s_[200:201,])[0])


@pytest.mark.usefixtures("ray_cluster")
def test_two_workers_share_a_clip_of_two_chains(tmp_path):
    planes = write_y4m(source := tmp_path / "a.y4m", moving_clip(390, 16, 24, (0.02, 0.05)))
    options, store = {**OPTIONS, "quality": 70, "gpus_per_worker": 0}, tmp_path / "a.zarr"
    assert rec_dist.compress(source, store, **options | {"workers": 2}).items[0].tiles == 4
    rec_dist.decompress(store, tmp_path / "b.y4m", workers=2, gpus_per_worker=0)
    assert psnr(planes[0], planes_of(tmp_path / "b.y4m")[0], 255) > 35
    data = rec_dist.encode(source, **options | {"workers": 2})
    assert np.array_equal(rec_dist.decode(data, second_prior()), rec_dist.open(store)["a.y4m"].read())
