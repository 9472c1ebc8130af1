"""From what a user passes to named items, and from names back to files."""

import os
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from support.systems import made_up_store, photo, save

from rec_dist.errors import InputError
from rec_dist.pipelines.decompress import destinations
from rec_dist.pipelines.inputs import Inputs
from rec_dist.records import Signal
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a/x.png", "a/deep/y.jpg", "b/x.png", "b/[1].png", "a/.hidden.png", "a/.git/z.png"):
        save(tmp_path / name, photo(4, 4))
    (tmp_path / "a/x.xmp").write_text("<sidecar/>")
    return tmp_path


def names(inputs, **options):
    return [entry.name for entry in Inputs(inputs, **options)]


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ("a", ["deep/y.jpg", "x.png"]),
        (["a", "b"], ["a/deep/y.jpg", "a/x.png", "b/[1].png", "b/x.png"]),
        (["a/x.png", "a/deep/y.jpg"], ["x.png", "y.jpg"]),
        (["a/x.png", "b/x.png"], ["a/x.png", "b/x.png"]),
        (["a/x.png", "b/../a/x.png"], ["x.png"]),
        ("*/x.png", ["a/x.png", "b/x.png"]),
        ("a/**/*.*", ["deep/y.jpg", "x.png"]),
        ("b/[1].png", ["[1].png"]),
        ({"mine": "a/x.png", "zeros": np.zeros(3)}, ["mine", "zeros"]),
        ([np.zeros(3), ("named", np.zeros(3)), np.zeros(3)], ["0", "named", "2"]),
    ],
)
def test_names(tree, inputs, expected):
    assert names(inputs) == expected
    assert Inputs(inputs).count() >= len(expected)


def test_an_iterator_s_clashes_are_settled_as_they_come(tree):
    assert names(iter([Path("a/x.png"), Path("b/x.png")])) == ["x.png", "b/x.png"]


def test_a_walk_counts_what_it_passes_over_and_survives_a_loop(tree):
    os.symlink(tree / "a", tree / "a/deep/loop")
    made_up_store(tree / "a/old.zarr")
    zarr.create_array(tree / "a/volume.zarr", data=np.ones((2, 2)))
    inputs = Inputs("a")
    assert [entry.name for entry in inputs] == ["deep/y.jpg", "volume.zarr", "x.png"]
    assert inputs.passed_over == 4


def test_a_folder_of_pictures_is_one_video_when_asked(tree):
    assert names("b", frames=True) == ["b"]


def test_unusable_inputs_become_entries_with_errors(tree):
    (tree / "empty").mkdir()
    entries = list(Inputs(["gone.png", "empty", "*.tif", ("n", [1]), ("n", [2]), ("", [3]), ("a\0", [4])]))
    assert [isinstance(entry.origin, InputError) for entry in entries] == [1, 1, 1, 0, 1, 1, 1]


def test_an_iterator_may_reuse_its_buffer():
    def refilled():
        buffer = np.zeros(2)
        for value in (1, 2):
            buffer[:] = value
            yield buffer

    assert [entry.origin.array[0] for entry in list(Inputs(refilled()))] == [1, 2]


HEADER = ItemHeader(Signal("image", (1, 1, 3), "uint8", 255.0), (1, 1, 3), "00")


def paths(item_names):
    return [Path(destination.path(Location("/out"), HEADER).path) for destination in destinations(item_names)]


def test_items_come_back_under_their_own_names():
    stored = ["a b/é.png", "one.JPG", "two.jpg", "two.png", "v1.2", "scan.TIF", "zarr.json", "../up.png"]
    expected = ["a b/é.png", "one.png", "two.jpg.png", "two.png", "v1.2.png", "scan.TIF", "zarr.json.png"]
    assert paths(stored) == [Path("/out", name) for name in (*expected, "__/up.png")]


@given(
    st.lists(st.lists(st.sampled_from(["a", "_", ".", "..", "/", ".png", ".jpg"]), min_size=1).map("".join))
)
def test_no_name_leaves_the_folder_or_takes_another_s_file(item_names):
    found = paths(sorted(set(item_names)))
    assert len(set(found)) == len(found)
    assert all(Path(os.path.normpath(path)).is_relative_to("/out") for path in found)


def test_a_link_in_the_output_folder_is_not_followed_out_of_it(tmp_path):
    (tmp_path / "out").mkdir()
    os.symlink(tmp_path, tmp_path / "out/link")
    with pytest.raises(InputError, match="out of"):
        next(destinations(["link/x.png"])).path(Location(str(tmp_path / "out")), HEADER)
