import subprocess
import sys
from importlib.metadata import entry_points

import numpy as np
import pytest
import xarray as xr
import zarr
from support.datasets import field

import rec_dist
from rec_dist.plugins import RecCodec

VALUES = field((8, 20, 28))


def create(path, dtype="f4", bound=0.1, **options):
    options = {"chunks": (8, 16, 32), **options}
    return zarr.create_array(
        path, shape=VALUES.shape, dtype=dtype, serializer=RecCodec(max_error=bound), **options
    )


@pytest.mark.parametrize(
    "options", [{}, {"fill_value": np.nan, "compressors": None}, {"shards": (8, 32, 32)}]
)
def test_it_keeps_its_bound_and_compresses(tmp_path, options):
    create(tmp_path, **options)[:] = VALUES
    assert 0.05 < np.abs(zarr.open_array(tmp_path)[:] - VALUES).max() <= 0.1
    assert (
        sum(file.stat().st_size for file in (tmp_path / "c").rglob("*") if file.is_file()) < VALUES.nbytes / 8
    )


@pytest.mark.parametrize(
    "options", [{}, {"shards": (8, 32, 32), "filters": [zarr.codecs.TransposeCodec(order=(0, 2, 1))]}]
)
def test_writing_a_chunk_in_parts_does_not_add_to_the_error(tmp_path, options):
    array, expected = create(tmp_path, fill_value=-1, **options), np.full_like(VALUES, -1)
    for part, values in [
        *((step, VALUES[step]) for step in range(6)),
        (np.s_[:, 3:6], 290.5),
        (np.s_[1, 0], -1),
    ]:
        array[part] = expected[part] = values
    back = zarr.open_array(tmp_path)[:]
    assert np.abs(back - expected).max() <= 0.1 and np.array_equal(back == -1, expected == -1)


@pytest.mark.parametrize("dtype", ["u1", ">i8", "bool"])
def test_other_types(tmp_path, dtype):
    values = (VALUES - 283).clip(0).astype(dtype)
    create(tmp_path, dtype, 1)[:] = values
    assert np.abs(zarr.open_array(tmp_path)[:].astype(int) - values).max() <= (dtype != "bool")


def test_through_xarray(tmp_path):
    data = xr.Dataset({"t": (("t0", "y", "x"), np.where(VALUES > 296, np.nan, VALUES))})
    data.to_zarr(
        tmp_path,
        encoding={"t": {"serializer": RecCodec(max_error=0.1), "chunks": (8, 16, 16)}},
        consolidated=False,
    )
    xr.testing.assert_allclose(xr.open_zarr(tmp_path, consolidated=False), data, rtol=0, atol=0.1)


def test_what_it_cannot_do_is_refused(tmp_path):
    for options in ({}, {"max_error": -1}, {"max_error": 1, "effort": "none"}):
        with pytest.raises(rec_dist.InputError):
            RecCodec(**options)
    with pytest.raises(rec_dist.InputError, match="cannot code complex64"):
        create(tmp_path, "c8")
    create(tmp_path, compressors=None)[:] = VALUES
    for name in ("0", "1"):
        chunk = tmp_path / "c/0" / name / "0"
        chunk.write_bytes(chunk.read_bytes()[:-9])
        with pytest.raises(rec_dist.CorruptError):
            zarr.open_array(tmp_path)[0, 16 * int(name)]


@pytest.mark.skipif(
    not entry_points(group="zarr.codecs", name="rec_dist"), reason="the package is not installed"
)
def test_programs_that_do_not_import_us_find_both_plugins(tmp_path):
    create(tmp_path / "z")[:] = VALUES
    rec_dist.compress({"a": VALUES}, tmp_path / "s.zarr", max_error=0.1, effort="fast", workers=0)
    program = "import zarr, xarray; print(zarr.open_array('z')[1, 2, 3], "
    program += "xarray.open_dataset('s.zarr', engine='rec_dist').a.values[1, 2, 3])"
    found = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).split()
    assert list(map(float, found)) == pytest.approx([VALUES[1, 2, 3]] * 2, abs=0.101)
