import nibabel
import numpy as np
import pytest
from support.datasets import FAST, field

import rec_dist

AFFINE = np.array([[0, -2, 0, 90], [1.5, 0, 0, -126], [0, 0, 3, -72], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("name", "kind"), [("a.nii", nibabel.Nifti2Image), ("a.nii.gz", nibabel.Nifti1Image)]
)
def test_a_scan_keeps_its_header_and_takes_its_bound_in_physical_units(tmp_path, name, kind):
    image = kind(field((6, 20, 28)), AFFINE, dtype="i2")  # It is scaled to fit.
    image.set_qform(AFFINE, 1)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"hello"))
    image.to_filename(tmp_path / name)
    source = nibabel.load(tmp_path / name)
    assert rec_dist.compress(tmp_path / name, tmp_path / "s.zarr", max_error=0.1, **FAST).ok
    back = nibabel.load(rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "out").items[0].path)
    assert back.get_filename().endswith(name)
    assert back.header == source.header and back.header.extensions == source.header.extensions
    assert 0.05 < np.abs(back.get_fdata() - source.get_fdata()).max() <= 0.1

    region = np.s_[2:5, 3:9, 10:]
    rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "part.nii", region=region)
    part = nibabel.load(tmp_path / "part.nii")
    assert np.array_equal(part.get_fdata(), back.get_fdata()[region])
    for affine in (part.get_sform(), part.get_qform()):
        np.testing.assert_allclose(affine, source.slicer[region].affine, atol=1e-4)
    notes = rec_dist.decompress(tmp_path / "s.zarr", tmp_path / "b.npy").items[0].notes
    assert "affine" in notes[0] and "packed" in notes[1]


def test_any_array_can_be_written_and_a_cut_file_is_refused(tmp_path):
    rec_dist.compress(field(), tmp_path / "a.rec", max_error=0.1, **FAST)
    assert "no orientation" in rec_dist.decompress(tmp_path / "a.rec", tmp_path / "a.nii").items[0].notes[0]
    assert np.abs(nibabel.load(tmp_path / "a.nii").get_fdata() - field()).max() <= 0.1
    (tmp_path / "cut.nii").write_bytes((tmp_path / "a.nii").read_bytes()[:-8])
    with pytest.raises(rec_dist.InputError, match="cannot be read as NIfTI"):
        rec_dist.encode(tmp_path / "cut.nii")
