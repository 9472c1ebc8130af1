"""``-`` for standard input and output, and the options and notes that concern one file."""

import io
import sys

import numpy as np
import pytest
from PIL import Image
from skimage import data

import rec_dist
from rec_dist.cli.main import main

PHOTO = data.astronaut()[:48, 200:264]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PHOTO).save("a.png")


def test_a_picture_goes_through_pipes(tmp_path, monkeypatch, capsysbinary):
    def piped(given, *command):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
        assert main(command) == 0
        return capsysbinary.readouterr().out

    code = piped((tmp_path / "a.png").read_bytes(), "encode", "-", "-o", "-", "--effort", "fast")
    assert code == rec_dist.encode("a.png", effort="fast")
    picture = Image.open(io.BytesIO(piped(code, "decode", "-", "-o", "-")))
    assert np.array_equal(picture, rec_dist.decode(code))
    assert b"48\xc3\x9764" in piped(code, "info", "-") and b"whole" in piped(code, "verify", "-")
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


@pytest.mark.parametrize(
    "command",
    ["encode - a.png -o s.zarr", "encode a.png -o - --json", "report a.png -o -", "decode s.zarr -o -"],
)
def test_a_dash_is_refused_where_there_is_more_than_one_stream(tmp_path, capsys, command):
    rec_dist.compress([PHOTO[:8, :8]] * 2, "s.zarr", max_error=0, effort="fast", workers=0)
    assert main(command.split()) == 1
    assert not capsys.readouterr().out and not (tmp_path / "-").exists()


def test_a_result_that_grew_says_so():
    Image.fromarray(PHOTO).save("small.jpg", quality=5, optimize=True)
    for name, grew in (("small.jpg", True), ("a.png", False)):
        (item,) = rec_dist.compress(name, f"{name}.rec", quality=90, effort="fast").items
        assert any("larger than its source" in note for note in item.notes) == grew


def test_an_item_with_a_palette_gives_colours_or_indices():
    (picture := Image.fromarray(PHOTO).quantize(40)).save("p.png")
    rec_dist.compress("p.png", "p.rec", tile=32, workers=0)
    item, colours = rec_dist.open("p.rec"), np.asarray(picture.convert("RGB"))
    assert np.array_equal(item[3:40, ::5, 1:], colours[3:40, ::5, 1:]) and item.chunks == (32, 32, 3)
    assert np.array_equal(item.indices()[3:40], np.asarray(picture)[3:40])
    assert np.array_equal(item.palette[item.indices().preview(1).read()], colours[::2, ::2])
    rec_dist.decompress("p.rec", "p.npy")
    rec_dist.decompress("p.rec", "p.zarr")
    assert np.array_equal(np.load("p.npy"), colours)


def test_perceptual_tuning_is_for_pictures_and_the_default_preset():
    (item,) = rec_dist.compress(
        PHOTO[:8, :8, 0] / 3, "s.zarr", tune="perceptual", effort="fast", workers=0
    ).items
    assert "is for images" in item.notes[-1] and rec_dist.info("s.zarr")["settings"]["tune"] == "perceptual"
    with pytest.raises(rec_dist.InputError, match="PSNR only"):
        rec_dist.encode(PHOTO, tune="perceptual", preset="paper")
