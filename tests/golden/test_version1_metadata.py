"""The metadata that version 0.1.0 stored comes back in the files that are written from it."""

from fractions import Fraction

import av
import gemmi
import numpy as np
import pytest
import soundfile
import tifffile
import zarr
from golden.observe import FOLDER, unzip_store
from PIL import Image, ImageSequence

import rec_dist


@pytest.fixture
def exported(tmp_path):
    """To the format that the item's metadata chooses, or to the one of ``suffix``."""

    def export(name, suffix=None):
        (tmp_path / "not-empty").touch()  # A video would fill an empty folder with its frames.
        output = tmp_path / f"out{suffix}" if suffix else tmp_path
        return rec_dist.decompress(FOLDER / f"metadata-{name}.rec", output, workers=0).items[0].path

    return export


def test_a_colour_profile(exported):
    assert Image.open(exported("profile")).info["icc_profile"] == b"a profile " * 20


def test_a_store_s_colour_profiles(tmp_path):
    store = unzip_store("store-names", tmp_path)
    for name, size in (("inline", 20), ("apart", 300)):
        rec_dist.decompress(store, tmp_path / f"{name}.png", item=name, workers=0)
        assert len(Image.open(tmp_path / f"{name}.png").info["icc_profile"]) == size


def test_gamma_and_primaries(exported):
    described = Image.open(exported("gamma")).info
    assert described["gamma"] == 0.55555
    assert described["chromaticity"] == pytest.approx(np.arange(0.1, 0.49, 0.05))


def test_a_depth_of_four_bits(exported):
    assert exported("four-bits", ".pgm").read_bytes().split()[:4] == [b"P5", b"14", b"12", b"15"]


def test_cmyk(exported):
    assert Image.open(exported("cmyk")).mode == "CMYK"


def test_a_sound_s_rate_depth_and_tags(exported):
    with soundfile.SoundFile(exported("sound")) as file:
        assert (file.samplerate, file.subtype, file.title, file.artist) == (
            22_050,
            "PCM_24",
            "A tone",
            "Nobody",
        )


@pytest.mark.parametrize("form", ["pdb", "cif"])
def test_residues(exported, form):
    path = exported(form)
    assert path.suffix == f".{form}"
    names = "ALA CYS ASP GLU PHE GLY HIS ILE LYS LEU MET ASN PRO GLN ARG SER THR VAL TRP TYR"
    residues = [("A", name, str(number), "A") for number, name in enumerate(names.split(), -2)]
    residues += [("A", "GLY", "17B", "A"), ("B", "MSE", "40", "H"), ("B", "UNK", "41", "A")]
    structure = gemmi.read_structure(str(path))
    assert [model.num for model in structure] == [1, 3]
    for model in structure:
        assert [(chain.name, r.name, str(r.seqid), r.het_flag) for chain in model for r in chain] == residues
    assert form == "cif" or structure[0]["B"][0].segment == "SEG"


def test_a_zarr_array_s_layout_and_attributes(exported):
    array = zarr.open_array(exported("zarr"), mode="r")
    assert (array.chunks, array.fill_value, array.metadata.dimension_names) == ((4, 5), -9, ("y", "x"))
    assert array.attrs["units"] == "K"


def test_a_tiff_s_axes_and_scale(exported):
    with tifffile.TiffFile(exported("stack")) as file:
        assert (file.series[0].axes, file.pages[0].resolution) == ("ZYX", (4, 8))
        assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (2.5, "um")


def frames_of(path):
    with av.open(str(path)) as container:
        return list(container.decode(video=0)), container.streams.video[0].sample_aspect_ratio


def test_a_clip_s_times_tags_and_sound(exported):
    path = exported("video-tags")
    frames, aspect = frames_of(path)
    assert ([frame.time for frame in frames], aspect) == ([0, 0.1, 0.3], Fraction(4, 3))
    first = frames[0]
    assert (first.colorspace, first.color_range, first.color_primaries, first.color_trc) == (1, 2, 9, 16)
    turn = np.frombuffer(bytes(first.side_data["DISPLAYMATRIX"]), np.int32).reshape(3, 3)[:2, :2]
    assert np.sign(turn).tolist() == [[0, -1], [-1, 0]]
    with av.open(str(path)) as container:
        sound = list(container.decode(audio=0))
    assert (sound[0].time, sound[0].sample_rate) == (0, 8000)
    assert np.concatenate([part.to_ndarray()[0] for part in sound]).tolist() == list(range(200))


def test_a_clip_s_late_start(exported):
    assert [frame.time for frame in frames_of(exported("video-late"))[0]] == [0.2, 0.233, 0.267]


def test_an_animation_s_durations_and_loops(exported):
    with Image.open(exported("video-animation", ".gif")) as animation:
        assert animation.info["loop"] == 3
        assert [frame.info["duration"] for frame in ImageSequence.Iterator(animation)] == [50, 120, 70]
