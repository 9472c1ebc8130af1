import struct
import subprocess
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from support.media import copy, load, noise, png_bytes, saved, smooth

from rec_dist.errors import CorruptError, InputError
from rec_dist.media import sinks
from rec_dist.media.base import Metadata
from rec_dist.media.image import profiles
from rec_dist.media.sources import is_media, open_source

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PHOTO = (smooth((21, 34, 3)) * 255).astype(np.uint8)
PNG_TYPES = [(0, 1, bits) for bits in (1, 2, 4)] + [
    (colour_type, channels, bits)
    for colour_type, channels in ((0, 1), (4, 2), (2, 3), (6, 4))
    for bits in (8, 16)
]


@pytest.mark.parametrize("size", [(1, 1), (13, 11), (1, 70)])
@pytest.mark.parametrize(("colour_type", "channels", "bits"), PNG_TYPES)
def test_png_keeps_its_size_channels_and_depth(tmp_path, size, colour_type, channels, bits):
    values = noise((*size, channels), np.uint16 if bits == 16 else np.uint8, 2**bits - 1)
    path = saved(tmp_path / "in.png", png_bytes(values, bits, colour_type))
    assert copy(path, tmp_path / "out.png") == []
    assert (tmp_path / "out.png").read_bytes()[:26] == path.read_bytes()[:26]
    for file in (path, tmp_path / "out.png"):
        samples, source = load(file)
        np.testing.assert_array_equal(samples, values, strict=True)
        assert (source.signal.peak, source.signal.alpha) == (2**bits - 1, channels in (2, 4))
        assert not source.metadata


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_palette_and_its_transparency_are_expanded(tmp_path, bits):
    palette, indices = noise((2**bits, 4)), noise((9, 7), peak=2**bits - 1)
    data = png_bytes(indices, bits, 3, PLTE=palette[:, :3].tobytes(), tRNS=palette[:, 3].tobytes())
    np.testing.assert_array_equal(load(saved(tmp_path / "a.png", data))[0], palette[indices])


@pytest.mark.parametrize(("colour_type", "channels", "bits"), [(0, 1, 4), (0, 1, 16), (2, 3, 8), (2, 3, 16)])
def test_a_transparent_colour_becomes_alpha(tmp_path, colour_type, channels, bits):
    values = noise((6, 7, channels), np.uint16, 2**bits - 1)
    data = png_bytes(values, bits, colour_type, tRNS=values[0, 0].astype(">u2").tobytes())
    samples, source = load(saved(tmp_path / "a.png", data))
    np.testing.assert_array_equal(samples[..., -1], (values != values[0, 0]).any(axis=2) * source.signal.peak)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".webp", ".tif", ".avif"])
def test_orientation_is_applied(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(PHOTO).save(path := tmp_path / f"a{suffix}", exif=exif, progressive=True)
    samples = load(path)[0]
    assert samples.shape[:2] == ((34, 21) if orientation > 4 else (21, 34))
    np.testing.assert_array_equal(samples, ImageOps.exif_transpose(Image.open(path)))


@pytest.mark.parametrize(
    ("suffix", "output"),
    [(".jpg", ".png"), (".png", ".tif"), (".tif", ".webp"), (".webp", ".avif"), (".avif", ".jpg")],
)
def test_icc_profile_is_kept(tmp_path, suffix, output):
    Image.fromarray(PHOTO).save(tmp_path / f"a{suffix}", icc_profile=PROFILE)
    copy(tmp_path / f"a{suffix}", tmp_path / f"b{output}")
    assert Image.open(tmp_path / f"b{output}").info["icc_profile"] == PROFILE


def test_damaged_tags_do_not_cost_the_picture(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.webp", exif=b"nonsense here", lossless=True)
    saved(tmp_path / "a.png", png_bytes(PHOTO, 8, 2, iCCP=b"name\0\0nonsense", eXIf=b"nonsense here"))
    for name in ("a.webp", "a.png"):
        np.testing.assert_array_equal(load(tmp_path / name)[0], PHOTO)


def test_gamma_is_kept_unless_it_is_the_usual_one(tmp_path):
    assert not load(saved(tmp_path / "a.png", png_bytes(PHOTO, 8, 2, gAMA=struct.pack(">I", 45455))))[
        1
    ].metadata
    copy(
        saved(tmp_path / "b.png", png_bytes(PHOTO, 8, 2, gAMA=struct.pack(">I", 100000))), tmp_path / "c.png"
    )
    assert Image.open(tmp_path / "c.png").info["gamma"] == 1


def test_cmyk_stays_cmyk_or_is_converted_with_a_note(tmp_path):
    Image.fromarray(PHOTO).convert("CMYK").save(path := tmp_path / "a.jpg")
    samples, source = load(path)
    assert not source.signal.alpha
    assert sinks.default_suffix(source.signal, source.metadata) == ".tif"
    assert copy(path, tmp_path / "b.tif") == []
    assert Image.open(tmp_path / "b.tif").mode == "CMYK"
    np.testing.assert_array_equal(load(tmp_path / "b.tif")[0], samples)
    assert "CMYK" in copy(path, tmp_path / "c.png")[0]
    np.testing.assert_array_equal(load(tmp_path / "c.png")[0], Image.open(path).convert("RGB"))


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize(
    "layout", [{}, {"tile": (16, 16), "compression": "lzw"}, {"byteorder": ">"}, {"planarconfig": "separate"}]
)
def test_tiff_keeps_its_depth(tmp_path, dtype, layout):
    pixels = noise((37, 41, 3), dtype)
    stored = np.moveaxis(pixels, -1, 0) if "planarconfig" in layout else pixels
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **layout)
    assert load(tmp_path / "a.tif")[1].signal.kind == "image"
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), pixels, strict=True)


@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_large_tiff_is_written_in_tiles(tmp_path, channels):
    pixels = noise((530, 270, channels), np.uint16)
    copy(pixels, tmp_path / "a.tif", tile=200, kind="image")
    assert tifffile.TiffFile(tmp_path / "a.tif").pages[0].is_tiled
    samples, source = load(tmp_path / "a.tif")
    assert source.signal.alpha == (channels > 1)
    np.testing.assert_array_equal(samples, pixels)


@pytest.mark.parametrize(
    ("mode", "name", "options"),
    [
        ("P", "a.tif", {}),
        ("1", "a.tif", {"compression": "group4"}),
        ("RGB", "a.tif", {"compression": "jpeg"}),
        ("YCbCr", "a.tif", {"compression": "jpeg"}),
        ("YCbCr", "a.tif", {}),
        ("P", "a.gif", {}),
        ("P", "a.bmp", {}),
        ("1", "a.pbm", {}),
        ("L", "a.pgm", {}),
        ("L", "a.jpg", {}),
        ("RGB", "a.jp2", {}),
        ("RGB", "a.tga", {}),
    ],
)
def test_looks_as_it_does_in_pillow(tmp_path, mode, name, options):
    Image.fromarray(PHOTO).convert(mode).save(tmp_path / name, **options)
    copy(tmp_path / name, tmp_path / "b.png")
    before, after = (np.asarray(Image.open(tmp_path / file).convert("RGB"), int) for file in (name, "b.png"))
    assert np.abs(before - after).max() <= 2


def test_tiff_that_is_inverted_or_premultiplied_is_made_plain(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PHOTO[..., 0], photometric="miniswhite")
    np.testing.assert_array_equal(load(tmp_path / "a.tif")[0], 255 - PHOTO[..., :1])
    pixels = np.uint8([[[10, 20, 30, 51], [0, 0, 0, 0]]])
    tifffile.imwrite(tmp_path / "b.tif", pixels, photometric="rgb", extrasamples=["assocalpha"])
    assert load(tmp_path / "b.tif")[0].tolist() == [[[50, 100, 150, 51], [0, 0, 0, 0]]]


@pytest.mark.parametrize("peak", [100, 1023, 65535])
def test_ppm_keeps_its_maximum(tmp_path, peak):
    values = noise((4, 5, 3), np.uint16, peak)
    binary = f"P6\n5 4\n{peak}\n".encode() + values.astype(">u2" if peak > 255 else "u1").tobytes()
    text = f"P3 # a remark\n5 4 {peak}\n{' '.join(map(str, values.ravel()))}\n".encode()
    for data in (binary, text, text.decode().encode("utf-8-sig"), text.decode().encode("utf-16")):
        copy(saved(tmp_path / "a.ppm", data), tmp_path / "b.ppm")
        assert (tmp_path / "b.ppm").read_bytes() == binary


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_avif_and_jpeg2000_are_not_cut_to_8_bits(tmp_path, bits):
    pixels = noise((16, 18, 3), np.uint16, 2**bits - 1)
    files = {
        "a.avif": imagecodecs.avif_encode(pixels, 100, bitspersample=bits, speed=10),
        "a.jp2": imagecodecs.jpeg2k_encode(pixels, bitspersample=bits),
    }
    for name, data in files.items():
        assert load(saved(tmp_path / name, data))[1].signal.peak == 2**bits - 1
        assert "scaled to 16 bits" in copy(tmp_path / name, tmp_path / "b.png")[0]
        np.testing.assert_allclose(load(tmp_path / "b.png")[0] / 65535 * (2**bits - 1), pixels, atol=0.1)


@pytest.mark.parametrize(("mode", "dtype", "peak"), [("RGB", np.uint8, 255), ("RGB;16", np.uint16, 1023)])
def test_heic_is_read_through_the_extra(tmp_path, monkeypatch, mode, dtype, peak):
    shades = smooth((32, 48, 3))
    file = pillow_heif.from_bytes(mode, (48, 32), (shades * np.iinfo(dtype).max).astype(dtype).tobytes())
    file.save(tmp_path / "a.heic", quality=95, chroma=444, icc_profile=PROFILE)
    samples, source = load(tmp_path / "a.heic")
    assert source.signal.peak == peak
    assert profiles.stored(source.metadata) == PROFILE
    np.testing.assert_allclose(samples / peak, shades, atol=0.03)
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(InputError, match=r"rec-dist\[heic\]"):
        open_source(tmp_path / "a.heic")


@pytest.mark.parametrize("name", ["A.PNG", "a.jpg", "a.wav", "a", "<b>é & 'q'.png"])
def test_content_decides_the_format(tmp_path, name):
    path = saved(tmp_path / name, png_bytes(PHOTO, 8, 2))
    assert is_media(path)
    np.testing.assert_array_equal(load(path)[0], PHOTO)


def test_scans_skip_hidden_files_and_sidecars_but_not_damaged_media(tmp_path):
    picture = png_bytes(PHOTO, 8, 2)
    skipped = {
        "._a.png": picture,
        "a.THM": picture,
        "a.xmp": b"<x/>",
        "Thumbs.db": b"\xd0\xcf",
        "BMW": b"BMW 3",
    }
    assert not any(is_media(saved(tmp_path / name, data)) for name, data in skipped.items())
    assert not is_media(tmp_path)
    assert is_media(saved(tmp_path / "broken.png", b"nothing"))


@pytest.mark.parametrize("suffix", [".gif", ".png", ".webp", ".avif"])
def test_an_animation_is_never_taken_for_its_first_frame(tmp_path, suffix):
    frames = [Image.fromarray(np.roll(PHOTO, 3 * shift, axis=1)) for shift in range(3)]
    frames[0].save(path := tmp_path / f"a{suffix}", save_all=True, append_images=frames[1:], duration=50)
    with pytest.raises(InputError, match="animated"):
        open_source(path, kind="image")
    assert load(path)[0].shape == (3, *PHOTO.shape)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".tif", ".bmp", ".ppm", ".gif", ".avif"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.7])
def test_a_file_cut_short_gives_one_line(tmp_path, capfd, suffix, kept):
    Image.fromarray(noise((40, 40, 3))).save(path := tmp_path / f"cut{suffix}")
    saved(path, path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=rf"\A[^\n]*cut\{suffix}: [^\n]+\Z"):
        load(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "data",
    [
        png_bytes(PHOTO, 8, 2, size=(2**31 - 1, 1)),
        png_bytes(PHOTO, 8, 2, size=(60000, 60000)),
        png_bytes(PHOTO, 8, 2, size=(30000, 30000)),
        b"P6 99999 99999 255\n",
        b"GIF89a\xff\xff\xff\xff\0\0\0,\0\0\0\0\xff\xff\xff\xff\0\2\2D\1\0;",
    ],
    ids=range(5),
)
def test_a_huge_claim_is_refused(tmp_path, data):
    with pytest.raises(InputError, match=r"over the limit|more than its data"):
        open_source(saved(tmp_path / "a", data))


@pytest.mark.parametrize(
    ("name", "expected"), [("a.jpg", "transparency"), ("a.webp", "8 bits"), ("a.gif", "lossy")]
)
def test_a_poorer_format_says_what_it_loses(tmp_path, name, expected):
    assert expected in " ".join(copy(noise((8, 8, 4), np.uint16), tmp_path / name, kind="image"))


def test_a_region_is_written(tmp_path):
    copy(PHOTO, tmp_path / "a.png", region=(slice(3, 17), slice(6, 9)))
    np.testing.assert_array_equal(Image.open(tmp_path / "a.png"), PHOTO[3:17, 6:9])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a.webp"])
def test_a_failed_write_leaves_the_old_file(tmp_path, name):
    source = open_source(PHOTO)

    def failing(region):
        raise CorruptError("a tile is damaged")

    with pytest.raises(CorruptError, match="a tile"):
        sinks.write(saved(tmp_path / name, b"old"), source.signal, source.metadata, failing, (8, 8, 3))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("metadata", [Metadata({"gAMA": 3}), Metadata({}, {"icc": b"\xff\xff"})])
def test_damaged_metadata_is_reported(tmp_path, metadata):
    source = open_source(PHOTO)
    with pytest.raises(CorruptError):
        sinks.write(tmp_path / "a.png", source.signal, metadata, source.read, PHOTO.shape)


def test_writing_a_png_imports_no_other_library(tmp_path):
    program = (
        "import sys, numpy; from rec_dist.media import sinks, sources;"
        "s = sources.open_source(numpy.zeros((4, 4, 3), 'uint8'));"
        "sinks.write('a.png', s.signal, s.metadata, s.read, (4, 4, 3));"
        "print(sorted({'PIL', 'av', 'zarr', 'scipy', 'tifffile', 'imagecodecs', 'gemmi'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip() == "[]"
