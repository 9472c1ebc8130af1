"""Which metadata an item keeps, and names that are not text."""

import os

import numpy as np
import pytest
from support.clips import moving_clip
from support.media import copy, helix_pdb, load, noise, saved

from rec_dist.media import keeping
from rec_dist.media.base import Metadata, pack_blob, unpack_blob
from rec_dist.media.image.exif import Exif
from rec_dist.media.image.ifd import Entry
from rec_dist.storage.packing import pack_metadata

CAMERA = {271: Entry(2, b"Maker\0"), 34665: {37500: Entry(7, noise(3000).tobytes())}}
PHOTO = Metadata(
    {"cmyk": True, "dpi": [300, 300]},
    {"icc": bytes(500), "exif": pack_blob(Exif(CAMERA).to_bytes()), "xmp": bytes(400)},
)


def keys(metadata):
    return {*metadata.fields, *metadata.blobs}


def test_the_choice_never_costs_what_the_samples_need():
    assert keeping.select(PHOTO) == (PHOTO, [])
    kept, notes = keeping.select(PHOTO, "colour")
    assert (keys(kept), notes) == ({"cmyk", "icc"}, ["left out, as asked: the resolution, EXIF and XMP"])
    assert keys(keeping.select(PHOTO, "none")[0]) == {"cmyk"}
    clip = Metadata({"fps": "25", "light": [1, 1]}, {"audio": b"a", "clip tags": b"t", "subtitles": b"s"})
    assert keys(keeping.select(clip, "colour")[0]) == {"fps", "light", "audio"}


@pytest.mark.parametrize(
    ("allowed", "expected", "words"),
    [
        (20000, {"icc", "dpi", "exif", "xmp"}, None),
        (4000, {"icc", "dpi", "exif", "xmp"}, "the camera's maker note;"),
        (1000, {"icc", "dpi", "exif"}, "the camera's maker note and XMP;"),
        (530, {"icc"}, "the resolution, EXIF and XMP;"),
        (400, {"dpi", "exif"}, "the colour profile, "),
        (5, set(), "the colour profile, the resolution, EXIF and XMP;"),
    ],
)
def test_under_a_size_descriptions_leave_two_thirds_to_the_samples(allowed, expected, words):
    kept, notes = keeping.select(PHOTO, "all", lambda metadata: allowed - len(pack_metadata(metadata)))
    assert keys(kept) == {"cmyk", *expected}
    assert words in notes[0] if words else not notes
    assert "exif" not in expected or Exif.parse(unpack_blob(kept.blobs["exif"])).tags[271] == CAMERA[271]


@pytest.mark.parametrize(
    "suffix",
    [
        ".png",
        ".tif",
        ".jpg",
        ".ppm",
        ".wav",
        ".flac",
        ".ogg",
        ".mp3",
        ".mkv",
        ".mp4",
        ".y4m",
        ".apng",
        ".cif",
    ],
)
def test_a_name_that_is_not_utf8_is_read_and_written(tmp_path, suffix):
    try:
        (folder := tmp_path / os.fsdecode(b"d\xe9j\xe0")).mkdir()
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only text for names")
    first, second = (folder / (os.fsdecode(stem) + suffix) for stem in (b"caf\xe9", b"th\xe9"))
    if suffix in (".wav", ".flac", ".ogg", ".mp3"):
        copy(
            np.zeros((4000, 2 if suffix == ".mp3" else 3)), first, tile=4000, kind="audio", sample_rate=16000
        )
    elif suffix in (".mkv", ".mp4", ".y4m", ".apng"):
        copy(moving_clip(2, 16, 16), first, kind="video")
    else:
        copy(saved(tmp_path / "a.pdb", helix_pdb().encode()) if suffix == ".cif" else noise((8, 8, 3)), first)
    copy(first, second, tile=4000)
    assert load(second)[0].shape == load(first)[0].shape
