"""Stores, chunks of the Zarr codec and metadata, as version 2 of the containers holds them."""

import struct
from fractions import Fraction

import av
import gemmi
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from golden.observe import assert_same, fingerprint, observe_store, unzip_store
from golden.second_generation import FOLDER, observe, read_expected
from PIL import Image
from support.clips import CUES, audio_packets, decoded_frames, descriptions, planes_of
from support.datasets import assert_close

import rec_dist
from rec_dist.yuv import joined

STORES = read_expected("stores")


@pytest.fixture
def exported(tmp_path):
    def export(name, suffix):
        return rec_dist.decompress(FOLDER / f"{name}.rec", tmp_path / f"out{suffix}", workers=0).items[0].path

    return export


@pytest.mark.parametrize("name", STORES)
def test_a_store(name, tmp_path):
    assert_same(observe_store(unzip_store(name, tmp_path, FOLDER)), STORES[name], name)


def test_a_dataset(tmp_path):
    """Its source is kept too, since NumPy's powers and sines differ by processor in the last place."""
    rec_dist.decompress(unzip_store("store-dataset", tmp_path, FOLDER), tmp_path / "back.nc", workers=0)
    with xr.open_dataset(tmp_path / "back.nc") as back, xr.open_dataset(FOLDER / "weather.nc") as source:
        assert_close(back.load(), source.load(), t2m=0.1, u10=0.2)


def test_chunks_of_the_zarr_codec(tmp_path):
    array = zarr.open_array(unzip_store("codec", tmp_path, FOLDER))
    assert_same(fingerprint(array[:]), read_expected("codec")["codec"])


@pytest.mark.parametrize(
    ("name", "stated"),
    [
        ("video-420", {"Ip", "C420mpeg2"}),
        ("video-420-fine", {"It", "C420jpeg"}),
        ("video-422-10-bits", {"C422p10"}),
        ("video-444-12-bits", {"C444p12", "XCOLORRANGE=FULL"}),
    ],
)
def test_a_clip_s_planes_and_their_description(exported, name, stated):
    path = exported(name, ".y4m")
    assert stated <= set(path.read_bytes().partition(b"\n")[0].decode().split())
    assert fingerprint(joined(planes_of(path))) == observe(name)


def test_a_photo_s_tags(exported):
    photo = Image.open(exported("metadata-photo", ".png"))
    assert photo.getexif()[0x010F] == "A maker" and b"A caption" in photo.info["xmp"]
    assert photo.info["dpi"] == pytest.approx((300, 150), abs=0.1)
    assert photo.info["icc_profile"][16:20] == b"RGB "


def test_a_palette(exported):
    picture = Image.open(exported("metadata-palette", ".png"))
    assert picture.getpalette()[:9] == [0, 0, 0, 250, 10, 20, 30, 200, 90]
    assert np.array_equal(picture, np.arange(12 * 14).reshape(12, 14) // 60)


def test_georeferencing(exported):
    with tifffile.TiffFile(exported("metadata-map", ".tif")) as file:
        tags = file.pages[0].tags
        assert (tags[33550].value, tags[33922].value[3:5]) == ((30, 20, 0), (5e5, 4e6))
        assert (tags[34735].value[-1], tags[42113].value) == (32633, "-9999")


def test_b_factors(exported):
    chain = gemmi.read_structure(str(exported("metadata-structure", ".pdb")))[0]["A"]
    assert [residue[0].b_iso for residue in chain] == pytest.approx([47.3] * 3 + [20] * 3, abs=0.05)


def test_a_channel_layout(exported):
    with av.open(str(exported("metadata-surround", ".wav"))) as container:
        assert container.streams.audio[0].layout.name == "2.1"


def test_hdr_mastering_data(exported):
    frame = decoded_frames(exported("metadata-hdr", ".mkv"))[0]
    numbers = struct.unpack("22i", bytes(frame.side_data["MASTERING_DISPLAY_METADATA"]))
    expected = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.005, 1000]
    assert np.divide(numbers[:20:2], numbers[1:20:2]) == pytest.approx(expected)
    assert struct.unpack("2I", bytes(frame.side_data["CONTENT_LIGHT_LEVEL"])) == (1000, 400)
    assert (frame.color_primaries, frame.color_trc, frame.colorspace) == (9, 16, 9)


def test_sound_subtitles_chapters_and_tags(exported):
    path = exported("metadata-tracks", ".mkv")
    cues, chapters, tags, languages = descriptions(path)
    assert (cues, chapters, languages) == (CUES, [(0, "One"), (Fraction(1, 5), "Two")], ("fra", "spa"))
    assert tags["title"] == "A day" and len(audio_packets(path)) == 21
