import pickle

import numpy as np
import pytest
import xarray as xr
from support.datasets import FAST, assert_close, field, weather

import rec_dist
from rec_dist.codec import registry
from rec_dist.plugins import RecDistBackend


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("xarray") / "s.zarr"
    assert rec_dist.compress(weather().chunk(time=1), path, max_error={"t2m": 0.05}, tile=8, **FAST).ok
    return path


def test_only_the_tiles_that_are_picked_are_decoded(store, monkeypatch):
    data, calls, decode = xr.open_dataset(store, engine=RecDistBackend), [], registry.decode_tile
    monkeypatch.setattr(registry, "decode_tile", lambda *given: calls.append(1) or decode(*given))
    picks = {"time": 1, "lat": [19, 0, 0], "lon": slice(None, None, -27)}
    part = data.t2m.variable.isel(picks)
    assert not calls
    assert np.abs(part - weather().t2m.variable.isel(picks)).max() <= 0.05
    assert len(calls) == 4  # Of 12.
    assert data.t2m[:, :0].values.shape == (3, 0, 28)


def test_dask_gets_the_tiles_and_can_send_them_elsewhere(store):
    data = xr.open_dataset(store, engine=RecDistBackend, chunks={})
    assert data.t2m.chunks == ((3,), (8, 8, 4), (8, 8, 8, 4))
    assert_close(pickle.loads(pickle.dumps(data)).compute(), weather(), t2m=0.05)


def test_xarrays_own_options(store, tmp_path):
    data = xr.open_dataset(store, engine=RecDistBackend, decode_times=False, drop_variables="u10")
    assert "u10" not in data and data.time.values.tolist() == [0, 31, 60]
    data.to_netcdf(tmp_path / "again.nc")
    with pytest.raises(rec_dist.InputError, match="no group 'none'"):
        xr.open_dataset(store, engine=RecDistBackend, group="none")


def test_trees_and_several_datasets(tmp_path):
    leaf = xr.Dataset(
        {"v": (("y", "x"), field()[0])}, {"x": xr.date_range("2000", periods=28, calendar="360_day")}
    )
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"a": 1}), "/in/leaf": leaf})
    assert rec_dist.compress({"tree": tree, "flat": leaf}, tmp_path / "s.zarr", max_error=0.1, **FAST).ok
    back = xr.open_datatree(tmp_path / "s.zarr", engine=RecDistBackend, group="tree")
    assert back.attrs == {"a": 1}
    assert_close(back["in/leaf"].to_dataset(), leaf, v=0.1)
    with pytest.raises(rec_dist.InputError, match="2 datasets; choose one"):
        xr.open_dataset(tmp_path / "s.zarr", engine=RecDistBackend)


def test_plain_arrays_open_too(tmp_path):
    (values := field())[0, :4] = -9999
    rec_dist.compress({"a": values, "b": values[0, :, :20]}, tmp_path / "s.zarr", max_error=0.1, **FAST)
    data = xr.open_dataset(tmp_path / "s.zarr", engine=RecDistBackend)
    assert np.array_equal(data.a.isnull(), values == -9999) and len(set(data.b.dims)) == 2
