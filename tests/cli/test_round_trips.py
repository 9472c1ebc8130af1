"""From a file, through the commands and the real codec, to a file."""

import gemmi
import numpy as np
import pytest
import soundfile
import tifffile
import zarr
from PIL import Image, ImageCms
from support.media import helix_pdb, load, noise, png_bytes, saved, smooth

import rec_dist
from rec_dist.cli.main import main
from rec_dist.evaluation.metrics import errors, psnr, rmsd


def round_trip(path, output, *options):
    coded, output = path.with_name("coded.rec"), path.with_name(output)
    assert main(["encode", str(path), "-o", str(coded), "--effort", "fast", "--workers", "0", *options]) == 0
    assert main(["decode", str(coded), "-o", str(output), "--workers", "0"]) == 0
    return output


@pytest.mark.parametrize(
    ("shape", "colour_type", "bits"),
    [
        ((1, 1, 3), 2, 8),
        ((1, 67, 1), 0, 8),
        ((67, 2, 4), 6, 8),
        ((19, 23, 1), 0, 1),
        ((19, 23, 1), 0, 4),
        ((19, 23, 2), 4, 16),
        ((19, 23, 3), 2, 16),
    ],
)
def test_png(tmp_path, shape, colour_type, bits):
    peak = 2**bits - 1
    values = np.rint((2 * smooth(shape) - 0.5).clip(0, 1) * peak).astype(int)
    path = saved(tmp_path / "a.png", png_bytes(values, bits, colour_type))
    output = round_trip(path, "b.png", "--psnr", "38")
    assert output.read_bytes()[:26] == path.read_bytes()[:26]
    decoded = load(output)[0]
    assert psnr(values, decoded, peak) >= 38
    if colour_type & 4:
        exact = np.isin(values[..., -1], (0, peak))
        np.testing.assert_array_equal(decoded[exact, -1], values[exact, -1])


def test_a_turned_cmyk_jpeg_with_a_profile(tmp_path):
    profile, exif = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), Image.Exif()
    exif[274] = 6
    ink = (smooth((20, 30, 4)) * 255).astype(np.uint8)
    Image.frombytes("CMYK", (30, 20), ink.tobytes()).save(tmp_path / "a.jpg", exif=exif, icc_profile=profile)
    decoded = Image.open(round_trip(tmp_path / "a.jpg", "b.tif", "--max-error", "3"))
    assert (decoded.mode, decoded.info["icc_profile"]) == ("CMYK", profile)
    assert np.abs(errors(np.rot90(Image.open(tmp_path / "a.jpg"), -1), np.asarray(decoded))).max() <= 3


def test_a_float_tiff_beyond_the_unit_range(tmp_path):
    pixels = (smooth((20, 30, 3)) * 900 - 400).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb")
    decoded = tifffile.imread(round_trip(tmp_path / "a.tif", "b.tif", "--psnr", "60"))
    assert decoded.dtype == np.float32
    assert psnr(pixels, decoded, np.ptp(pixels)) >= 60


@pytest.mark.parametrize(
    ("name", "rate", "shape"), [("a.flac", 44100, (9001, 2)), ("a.mp3", 16000, (8003, 1))]
)
def test_audio_at_a_bit_rate(tmp_path, name, rate, shape):
    soundfile.write(tmp_path / name, smooth(shape) - 0.5 + 0.02 * noise(shape, float), rate)
    decoded, decoded_rate = soundfile.read(
        round_trip(tmp_path / name, "b.wav", "--kbps", "24"), always_2d=True
    )
    assert (decoded.shape, decoded_rate) == (shape, rate)
    assert 20 < 8 * (tmp_path / "coded.rec").stat().st_size / 1000 / (shape[0] / rate) <= 24
    assert psnr(load(tmp_path / name)[0], decoded, 2) > 35


@pytest.mark.parametrize(
    "sound", [np.zeros(3000), np.ones(1), smooth((50, 7)) * 30], ids=["silence", "click", "loud"]
)
def test_odd_audio(sound):
    decoded = rec_dist.decode(rec_dist.encode(sound, kind="audio", sample_rate=8000, psnr=60, effort="fast"))
    assert decoded.shape == sound.shape
    assert psnr(sound, decoded, 2) >= 60


@pytest.mark.parametrize("target", [0.02, 0.139, 1.0])
def test_protein_at_an_rmsd(tmp_path, capsys, target):
    path = saved(tmp_path / "a.pdb", helix_pdb().encode())
    output = round_trip(path, "b.cif", "--rmsd", str(target))
    assert "40 Cα atoms are kept" in capsys.readouterr().err
    structures = [gemmi.read_structure(str(file)) for file in (path, output)]  # They own the atoms.
    before, after = (list(structure[0].all()) for structure in structures)
    assert list(map(str, after)) == list(map(str, before))
    positions = (np.array([each.atom.pos.tolist() for each in atoms]) for atoms in (before, after))
    assert rmsd(*positions) <= target + 1e-4  # The file rounds to three decimals.


@pytest.mark.parametrize(
    ("shape", "dtype", "low", "high", "bound"),
    [
        ((300,), "f8", 1e9, 1e9 + 1, 1e-4),
        ((21, 30), "f2", -4, 4, 0.01),
        ((9, 14, 15), ">i2", -32768, 32767, 40),
        ((9, 14, 15), "u1", 0, 255, 0),
        ((3, 5, 8, 9), "f4", -1e-20, 1e-20, 1e-23),
        ((21, 30), "i8", -(2**62), 2**62, 2**50),
    ],
)
def test_array_within_a_bound(tmp_path, shape, dtype, low, high, bound):
    array = (low + (1.5 * smooth(shape) - 0.25).clip(0, 1) * (high - low)).astype(dtype)
    if array.dtype.kind == "f":
        array.flat[[0, 7, 8, -1]] = np.nan, np.inf, -np.inf, np.nan
    np.save(tmp_path / "a.npy", array)
    decoded = np.load(round_trip(tmp_path / "a.npy", "b.npy", "--max-error", str(bound)))
    assert (decoded.shape, decoded.dtype) == (shape, array.dtype)
    np.testing.assert_allclose(decoded.astype(float), array.astype(float), rtol=0, atol=bound)


def test_a_zarr_array_of_many_tiles(tmp_path):
    values, attributes = smooth((6, 40, 50)).astype(np.float32), {"units": "K"}
    zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(2, 16, 50), attributes=attributes)
    decoded = zarr.open_array(round_trip(tmp_path / "a.zarr", "b.zarr", "--psnr", "50", "--tile", "32"))
    assert (decoded.chunks, decoded.attrs.asdict()) == ((2, 16, 50), attributes)
    assert psnr(values, decoded[:], np.ptp(values)) >= 50
