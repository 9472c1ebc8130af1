import numpy as np
import pytest
import tifffile
from PIL import Image
from support.media import copy, load, noise, png_bytes, saved

from rec_dist.errors import CorruptError, InputError
from rec_dist.media import palette, sinks
from rec_dist.media.base import Metadata, pack_blob
from rec_dist.media.sources import open_source

COLOURS = np.uint8([[0, 0, 0], [128, 0, 0], [9, 9, 9], [128, 0, 0], [0, 200, 7], [1, 2, 3]])
"""Two indices share a colour, and one is not used."""
INDICES = np.uint8([0, 1, 3, 4, 5])[noise((9, 7), peak=4)]


def labelled(path, **options):
    image = Image.fromarray(INDICES)
    image.putpalette(COLOURS.tobytes())
    image.save(path, optimize=False, **options)
    return path


def copy_indices(path, output):
    with open_source(path) as colours:
        source = palette.as_indices(colours)
        assert source.exact and not source.notes
        return sinks.write(output, source.signal, source.metadata, source.read, (4, 4, 1))


@pytest.mark.parametrize("output", [".png", ".tif", ".gif", ".bmp"])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".gif", ".bmp", ".pcx", ".tga"])
def test_indices_and_palette_come_back(tmp_path, suffix, output):
    notes = copy_indices(labelled(tmp_path / f"a{suffix}"), tmp_path / f"b{output}")
    assert not [note for note in notes if "resolution" not in note]
    image = Image.open(tmp_path / f"b{output}")
    assert image.mode == "P"
    np.testing.assert_array_equal(image, INDICES)
    assert image.getpalette()[: COLOURS.size] == COLOURS.ravel().tolist()


@pytest.mark.parametrize("output", [".png", ".gif", ".tif", ".webp", ".pam"])
@pytest.mark.parametrize(("suffix", "clear"), [(".png", bytes([255, 0, 77])), (".png", 3), (".gif", 3)])
def test_transparency_stays_in_the_palette_or_becomes_alpha(tmp_path, suffix, clear, output):
    path = labelled(tmp_path / f"a{suffix}", transparency=clear)
    notes = copy_indices(path, tmp_path / f"b{output}")
    stays = output == ".png" or (output == ".gif" and clear == 3)
    assert any("palette" in note for note in notes) != stays
    if stays or output != ".gif":
        np.testing.assert_array_equal(load(tmp_path / f"b{output}")[0], Image.open(path).convert("RGBA"))


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_narrow_indices_keep_their_values(tmp_path, bits):
    indices = noise((5, 11), peak=2**bits - 1)
    data = png_bytes(indices, bits, 3, PLTE=noise((2**bits - 1, 3)).tobytes())  # The last has no colour.
    copy_indices(saved(tmp_path / "a.png", data), tmp_path / "b.png")
    np.testing.assert_array_equal(Image.open(tmp_path / "b.png"), indices)
    assert not load(tmp_path / "a.png")[0][indices == 2**bits - 1].any()


def test_wide_indices_need_a_tiff(tmp_path):
    indices, table = noise((5, 6), np.uint16), noise((3, 65536)).astype(np.uint16) * 257
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=table)
    assert copy_indices(tmp_path / "a.tif", tmp_path / "b.tif") == []
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), indices, strict=True)
        np.testing.assert_array_equal(file.pages[0].colormap, table)
    assert "palette" in copy_indices(tmp_path / "a.tif", tmp_path / "b.png")[0]
    np.testing.assert_array_equal(load(tmp_path / "b.png")[0], table.T[indices] >> 8)


def test_as_colours_it_says_that_the_indices_are_lost(tmp_path):
    samples, source = load(labelled(tmp_path / "a.png"))
    np.testing.assert_array_equal(samples, COLOURS[INDICES])
    assert "not its indices" in source.notes[0] and not source.metadata
    copy(tmp_path / "a.png", tmp_path / "b.png")
    assert palette.as_indices(plain := open_source(tmp_path / "b.png")) is plain


def test_damage_is_found(tmp_path):
    data = bytearray(labelled(tmp_path / "a.png").read_bytes())
    data[data.index(b"IEND") - 6] ^= 1
    for damaged in (bytes(data), png_bytes(INDICES, 8, 3)):
        with pytest.raises(InputError, match=r"a\.png"):
            load(saved(tmp_path / "a.png", damaged))
    with pytest.raises(CorruptError):
        palette.stored(Metadata({}, {"palette": pack_blob(b"\3abcd")}))
