import gemmi
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.media import atom_line, copy, helix, load, saved

from rec_dist.errors import CorruptError
from rec_dist.media import keeping
from rec_dist.media.protein import b_factors


def structure(path, values):
    lines = (atom_line("CA", "ALA", "A", n, position) for n, position in enumerate(helix(len(values)), 1))
    return saved(
        path,
        "".join(f"{line[:60]}{b:6.2f}{line[66:]}" for line, b in zip(lines, values, strict=True)).encode(),
    )


@pytest.mark.parametrize("suffix", [".pdb", ".cif"])
@pytest.mark.parametrize(
    ("values", "expected", "step"),
    [
        ([45.12, 98.77, 70.0, 312.46], [45.1, 98.8, 70, 312.5], "0.1"),
        ([0.45, 0.99, 0.7, 0.01], [0.45, 0.99, 0.7, 0.01], "0.01"),
        ([45, 50, -3, 90], [45, 50, -3, 90], "1"),
    ],
)
def test_b_factors_come_back_to_the_stated_precision(tmp_path, suffix, values, expected, step):
    path = structure(tmp_path / "a.pdb", values)
    metadata = load(path)[1].metadata
    (note,) = keeping.select(metadata)[1]
    assert f"to the nearest {step}, in {len(metadata.blobs['b_factors'])} of the bytes" in note
    assert copy(path, tmp_path / f"b{suffix}", np.s_[1:,]) == []
    found = [each.atom.b_iso for each in gemmi.read_structure(str(tmp_path / f"b{suffix}"))[0].all()]
    assert found == pytest.approx(expected[1:])


def test_zeros_cost_nothing(tmp_path):
    assert "b_factors" not in load(structure(tmp_path / "a.pdb", [0, 0]))[1].metadata.blobs


@given(st.lists(st.floats(-999999, 999999), min_size=1, max_size=40))
def test_any_values_are_within_half_a_step(values):
    found = b_factors.unpack(b_factors.pack(np.array(values)), len(values))
    assert np.abs(found - values).max() <= (0.0005 if np.abs(values).max() <= 2 else 0.05) + 1e-9


@given(st.binary(max_size=3), st.integers(0, 20))
def test_a_damaged_blob_is_refused_or_has_the_right_length(junk, place):
    blob = b_factors.pack(np.arange(9) ** 2.2)
    try:
        assert b_factors.unpack(blob[:place] + junk + blob[place + 2 :], 9).shape == (9,)
    except CorruptError as error:
        assert "stored" in str(error)
