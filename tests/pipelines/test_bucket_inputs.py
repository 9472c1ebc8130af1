"""Arrays and datasets in a bucket, on an S3 server on loopback: a worker fetches only what its tile needs."""

from contextlib import closing

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from support.buckets import serving
from support.datasets import FAST, assert_close, field, weather

import rec_dist
from rec_dist.jobs.origins import OpenOrigin
from rec_dist.jobs.recipe import Recipe
from rec_dist.pipelines.inputs import Inputs
from rec_dist.plugins import RecDistBackend
from rec_dist.storage.locations import Location

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")

LARGE = np.random.default_rng(0).random((4, 512, 512), np.float32)


@pytest.fixture(scope="module", autouse=True)
def server():
    with serving() as server:
        yield server


def upload(path, url):
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            Location.parse(url if file == path else f"{url}/{file.relative_to(path)}").write(
                file.read_bytes()
            )
    return url


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("v", data=LARGE, chunks=(2, 128, 128))


WRITERS = {
    "c.npy": lambda path: np.save(path, LARGE),
    "f.npy": lambda path: np.save(path, np.asfortranarray(LARGE)),
    "a.zarr": lambda path: zarr.create_array(path, data=LARGE, chunks=(2, 256, 128)),
    "sharded.zarr": lambda path: zarr.create_array(
        path, data=LARGE, chunks=(2, 128, 128), shards=LARGE.shape
    ),
    "a.h5": write_hdf5,
    "a.npz": lambda path: np.savez(path, v=LARGE),
    "a.nc": lambda path: xr.Dataset({"v": (tuple("zyx"), LARGE)}).to_netcdf(
        path, encoding={"v": {"chunksizes": (2, 128, 128)}}
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_tile_costs_a_small_part_of_the_array(tmp_path, monkeypatch, name):
    monkeypatch.setattr("rec_dist.media.dataset.npz._SMALL_BYTES", 100)
    WRITERS[name](tmp_path / name)
    *_, entry = Inputs(upload(tmp_path / name, f"s3://data/parts/{name}"), datasets="apart")
    fetched, fetch = [], Location._fetch

    def counting(location, byte_range):
        result = fetch(location, byte_range)
        fetched.append(len(result.value) if result else 0)
        return result

    monkeypatch.setattr(Location, "_fetch", counting)
    region = np.s_[1:3, 130:190, 260:320]
    with closing(OpenOrigin(entry.origin, Recipe.of(), for_tiles=True)) as opened:
        assert np.array_equal(opened.source.read(region), LARGE[region])
    assert sum(fetched) < LARGE.nbytes / 6


def test_a_folder_of_datasets_goes_from_a_bucket_to_a_bucket(tmp_path):
    source = weather().drop_vars(["u10", "quality", "land", "height", "lat_edges"])
    (tmp_path / "in").mkdir()
    source.to_netcdf(tmp_path / "in/four.nc")
    source.to_netcdf(tmp_path / "in/classic.nc", format="NETCDF3_64BIT")
    source.to_zarr(tmp_path / "in/group.zarr", zarr_format=2)
    zarr.create_array(tmp_path / "in/array.zarr", data=field())
    store = "s3://data/datasets.zarr"
    report = rec_dist.compress(upload(tmp_path / "in", "s3://data/sets"), store, max_error=0.1, **FAST)
    assert report.ok and not report.skipped
    assert np.abs(rec_dist.open(store)["array.zarr"].read() - field()).max() <= 0.1
    for name in ("four.nc", "classic.nc", "group.zarr"):
        assert_close(xr.load_dataset(store, engine=RecDistBackend, group=name), source, t2m=0.1)
    rec_dist.decompress(store, "s3://data/back.nc", item="four.nc", workers=0)
    (tmp_path / "back.nc").write_bytes(Location.parse("s3://data/back.nc").read())
    assert_close(xr.load_dataset(tmp_path / "back.nc"), source, t2m=0.1)
