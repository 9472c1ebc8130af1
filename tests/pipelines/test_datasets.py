"""Datasets go into a store and come back: data within their bounds, and all else as it was."""

import json
import shutil
import subprocess
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support.datasets import FAST, assert_close, field, raw, weather

import rec_dist
from rec_dist import CorruptError, InputError
from rec_dist.actors.patch_worker import PatchWorker
from rec_dist.cli.main import main
from rec_dist.codec import registry
from rec_dist.jobs.recipe import Recipe
from rec_dist.jobs.tasks import Job, Request, TileTask
from rec_dist.media.base import pack_blob, unpack_blob
from rec_dist.media.dataset.model import Description, Group, Variable, from_json, to_json
from rec_dist.pipelines.inputs import Inputs
from rec_dist.storage.priors import shipped_prior

pytestmark = pytest.mark.filterwarnings("ignore:.*(Zarr V3|Zarr format 3) specification")

BOUNDS = {"t2m": 0.05, "u10": 0.2}
WRITERS = {
    "classic.nc": lambda data, path: data.to_netcdf(path, format="NETCDF3_CLASSIC", unlimited_dims=["time"]),
    "four.nc": lambda data, path: data.to_netcdf(path),
    "two.zarr": lambda data, path: data.to_zarr(path, zarr_format=2),
    "three.zarr": lambda data, path: data.to_zarr(path, zarr_format=3),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def round_trip(source, back, **target):
    report = rec_dist.compress(source, "s.zarr", **FAST, **target)
    assert report.ok, report
    restored = rec_dist.decompress("s.zarr", back, workers=0)
    return [note for item in (*report.items, *restored.items) for note in item.notes]


@pytest.mark.parametrize("name", WRITERS)
def test_a_dataset_comes_back_in_either_format(name):
    WRITERS[name](weather(), name)
    assert round_trip(name, "back.nc", max_error=BOUNDS) == []
    rec_dist.decompress("s.zarr", "back.zarr", workers=0)
    for back in ("back.nc", "back.zarr"):
        assert_close(xr.load_dataset(back), xr.load_dataset(name), **BOUNDS)
    assert_close(
        xr.load_dataset("s.zarr", engine=rec_dist.plugins.RecDistBackend), xr.load_dataset(name), **BOUNDS
    )
    assert rec_dist.verify("s.zarr")
    assert ".dataset" not in list(store := rec_dist.open("s.zarr")) and store["lon"].shape == (28,)


def test_without_a_target_only_the_data_are_approximated():
    rec_dist.compress(source := weather(), "s.zarr", **FAST)
    exact = {name for name, item in rec_dist.open("s.zarr").items() if item.psnr == np.inf}
    assert exact == {"quality", "land", "lat_edges", "time", "lat", "lon", "height"}
    rec_dist.decompress("s.zarr", "back.nc")
    assert_close(xr.load_dataset("back.nc"), source, t2m=0.4, u10=0.4)


def test_bounds_by_name_in_physical_units(capsys):
    weather().to_netcdf("a.nc")
    command = ["encode", "a.nc", "--effort", "fast", "--workers", "0", "--json", "--max-error"]
    assert main([*command, "u10=0.2", "-o", "s.zarr"]) == 0
    items = {item["name"]: item for item in json.loads(capsys.readouterr().out)["items"]}
    assert 0.1 < items["u10"]["max_error"] <= 0.2
    assert items["t2m"]["max_error"] == 0 and "no bound names it" in items["t2m"]["notes"][0]
    assert main([*command, "u10=0.2", "--relative-error", "0.01", "-o", "t.zarr"]) == 0
    assert main(["decode", "t.zarr", "-o", "out", "-q"]) == 0
    assert_close(xr.load_dataset("out/a.nc"), xr.load_dataset("a.nc"), u10=0.2, t2m=0.21)
    assert main([*command, "t2=0.2", "-o", "t.zarr", "--overwrite"]) == 1
    assert "names 't2', but the items to code are t2m, u10" in capsys.readouterr().err
    assert rec_dist.verify("t.zarr")


def test_everything_that_netcdf_holds_is_restored():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.setncatts(
            {"latin": b"\xb0C", "utf8": "°C", "many": ["a", "bc"], "small": np.int8(3), "empty": ""}
        )
        for name, size in {"t": None, "none": None, "x": 3, "unused": 7, "chars": 2}.items():
            file.createDimension(name, size)
        inner = file.createGroup("a/b")
        inner.createVariable("v", ">f8", ("t", "x"), endian="big", zlib=True)[:2] = np.eye(2, 3)
        inner.createVariable("nothing", "f4", ("none",))
        file.createVariable("text", str, ("x",))[:] = np.array(["é", "", "long"], object)
        file.createVariable("word", str)[...] = "one"
        file.createVariable("letters", "S1", ("x", "chars"))[:] = np.array([[b"a", b"b"]] * 3)
        file.createVariable("sky", file.createEnumType("u1", "sky_t", {"clear": 0, "rain": 5}), ("x",))[:] = [
            0,
            5,
            0,
        ]
        pair = np.dtype([("a", "f8"), ("b", "i8")])
        file.createVariable("pairs", file.createCompoundType(pair, "pair_t"), ("x",))[:] = np.ones(3, pair)
        rows = file.createVariable("rows", file.createVLType("i4", "row_t"), ("x",))
        for index in range(3):
            rows[index] = np.arange(index + 1, dtype="i4")
    assert round_trip("a.nc", "back.nc", max_error=0) == []
    assert raw("back.nc") == raw("a.nc")


def test_values_never_written_and_unsigned_bytes():
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        axes = [file.createDimension(name, size).name for name, size in (("y", 20), ("x", 28))]
        file.createVariable("part", "f4", axes)[:12] = field()[0, :12]
        counts = file.createVariable("counts", "i1", axes, fill_value=-1)
        counts._Unsigned = "true"
        counts[:] = np.clip((field()[0] - 276) * 12, 0, 255).astype("u1")
    round_trip("a.nc", "back.nc", max_error=3)
    with netCDF4.Dataset("a.nc") as source, netCDF4.Dataset("back.nc") as back:
        for name in ("part", "counts"):
            assert source[name][:].mask.any() and np.array_equal(back[name][:].mask, source[name][:].mask)
            assert 0 < np.abs(back[name][:].astype(float) - source[name][:]).max() <= 3


def test_hdf5_keeps_its_scales_links_and_attributes():
    with h5py.File("a.h5", "w") as file:
        file.attrs.update(note="ü", fixed=np.bytes_(b"abc"), matrix=np.eye(2, dtype="f2"), flag=True)
        data = file.create_dataset(
            "run/data", data=field(), chunks=(1, 20, 28), compression="gzip", maxshape=(None, 20, 28)
        )
        file["run/step"], file["run/clock"] = np.arange(3.0), np.cumsum(field((2, 2500)))
        file["run/step"].make_scale("steps")
        data.dims[0].attach_scale(file["run/step"])
        file["names"], file["count"], file["z"] = ["a", "bb"], 5, np.array([1j, 2])
        file["soft"], file["twin"], file["far"] = h5py.SoftLink("/run"), data, h5py.ExternalLink("b.h5", "/x")
        file.attrs["pointer"] = data.ref
    notes = round_trip("a.h5", "back.h5", max_error=0.1)
    assert len(notes) == 2 and "far is a link" in notes[0] and "pointer" in notes[1]
    with h5py.File("a.h5") as source, h5py.File("back.h5") as back:
        assert 0 < np.abs(back["soft/data"][:] - field()).max() <= 0.1
        assert back["twin"] == back["run/data"] and back["twin"].maxshape == (None, 20, 28)
        assert back["twin"].dims[0]["steps"] == back["run/step"]
        assert back.get("far", getlink=True).filename == "b.h5"
        for name in ("run/step", "run/clock", "names", "count", "z"):
            np.testing.assert_array_equal(back[name][()], source[name][()], strict=True)
        assert {k: repr(v) for k, v in back.attrs.items()} == {
            k: repr(v) for k, v in source.attrs.items() if k != "pointer"
        }
    assert "links are not written" in rec_dist.decompress("s.zarr", "back.zarr").items[0].notes[0]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(save, monkeypatch):
    monkeypatch.setattr("rec_dist.media.dataset.npz._SMALL_BYTES", 100)
    others = {
        "levels": np.array([200, 500, 850]),
        "day": np.datetime64("2020-01-02"),
        "who": np.array(["me"]),
    }
    save("a.npz", t=np.asfortranarray(field()), **others)
    assert round_trip("a.npz", "back.npz", relative_error=0.01) == []
    back = np.load("back.npz")
    assert 0 < np.abs(back["t"] - field()).max() <= 0.01 * np.ptp(field())
    for name, value in others.items():
        np.testing.assert_array_equal(back[name], value, strict=True)
    rec_dist.decompress("s.zarr", "back.nc")
    assert xr.load_dataset("back.nc").day == others["day"]


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_documents_and_its_labels(version, tmp_path):
    root = zarr.open_group(
        "a.ome.zarr",
        mode="w",
        zarr_format=version,
        attributes={"multiscales": [{"datasets": [{"path": "0"}]}]},
    )
    pixels = (field((2, 1, 2, 20, 28)) * 100).astype("u2")
    root.create_array(
        "0",
        data=pixels,
        chunks=(1, 1, 1, 16, 16),
        chunk_key_encoding={"name": "v2", "separator": "/"} if version == 2 else None,
    )
    root.create_group("labels", attributes={"labels": ["cells"]}).create_array("cells/0", data=pixels)
    (tmp_path / "a.ome.zarr/OME").mkdir()
    (tmp_path / "a.ome.zarr/OME/METADATA.ome.xml").write_text("<OME/>")
    round_trip("a.ome.zarr", "out", max_error=20)
    back = zarr.open_group("out/a.ome.zarr", mode="r")
    assert back.attrs.asdict() == root.attrs.asdict()
    assert back["0"].metadata.to_dict() | {"compressor": 0} == root["0"].metadata.to_dict() | {
        "compressor": 0
    }
    assert 0 < np.abs(back["0"][:].astype(int) - pixels).max() <= 20
    assert np.array_equal(back["labels/cells/0"][:], pixels)
    assert (tmp_path / "out/a.ome.zarr/OME/METADATA.ome.xml").read_text() == "<OME/>"


def test_datasets_among_other_files(tmp_path, capsys):
    (tmp_path / "in/sub").mkdir(parents=True)
    source = weather()[["t2m"]]
    source.to_netcdf("in/a.nc")
    source.to_zarr("in/sub/a.zarr")
    np.save("in/plain.npy", field())
    (tmp_path / "in/scan").write_bytes(bytes(128) + b"DICM")
    (tmp_path / "in/notes.txt").write_text("hello")
    command = ["encode", "in", "-o", "s.zarr", "--effort", "fast", "--workers", "0", "--max-error", "0.1"]
    assert main(command) == 0
    said = capsys.readouterr().err
    assert "in/scan (DICOM, which is not read)" in said and "in/notes.txt" in said
    assert {"a.nc/t2m", "sub/a.zarr/t2m", "plain.npy"} < set(rec_dist.open("s.zarr"))
    assert not rec_dist.compress("in", "s.zarr", max_error=0.1, **FAST).tiles_by_node  # All is kept.
    assert rec_dist.decompress("s.zarr", "out", workers=0).ok
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.nc", "plain.npy", "sub"]
    rec_dist.decompress("s.zarr", "one.nc", item="sub/a.zarr")
    rec_dist.decompress("s.zarr", "part.nc", item="a.nc/t2m")
    for back in ("out/a.nc", "out/sub/a.zarr", "one.nc", "part.nc"):
        assert_close(xr.load_dataset(back), source, t2m=0.1)
    with pytest.raises(InputError, match="3 items or datasets"):
        rec_dist.decompress("s.zarr", "all.nc")
    with pytest.raises(InputError, match="is a rec-dist store"):
        rec_dist.decompress("s.zarr", "s.zarr", item="a.nc", overwrite=True)


def test_a_dataset_of_one_data_variable_fits_a_rec_file(tmp_path):
    weather().to_netcdf("two.nc")
    (source := weather().drop_vars("u10")).to_netcdf("one.nc")
    (tmp_path / "a.rec").write_bytes(rec_dist.encode("one.nc", max_error={"t2m": 0.1}, effort="fast"))
    rec_dist.decompress("a.rec", "back.nc")
    assert_close(xr.load_dataset("back.nc"), source, t2m=0.1)
    assert (
        "coordinates and attributes are not written"
        in rec_dist.decompress("a.rec", "b.npy").items[0].notes[0]
    )
    with pytest.raises(InputError, match="has 2 variables to code"):
        rec_dist.encode("two.nc")


def test_a_changed_or_missing_variable_is_noticed():
    (source := weather()[["t2m"]]).to_netcdf("a.nc")
    rec_dist.compress("a.nc", "s.zarr", max_error=0.1, **FAST)
    source.isel(lon=slice(20)).to_netcdf("a.nc")
    assert "--update" in str(rec_dist.compress("a.nc", "s.zarr", max_error=0.1, **FAST).failures[0].error)
    assert rec_dist.compress("a.nc", "s.zarr", max_error=0.1, update=True, **FAST).ok
    shutil.rmtree("s.zarr/items/lat")
    rec_dist.compress({"other": field()}, "s.zarr", max_error=0.1, **FAST)  # The count is right again.
    assert "lat" in rec_dist.verify("s.zarr").problems[0]
    with pytest.raises(CorruptError, match="has no item lat, which its dataset needs"):
        rec_dist.decompress("s.zarr", "back.nc", item="t2m")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cut.nc", "cut short"),
        ("junk.h5", "cannot be read"),
        ("pickle.npz", "pickled"),
        ("up.npz", "no possible name"),
        ("a.grib", "is GRIB, which"),
    ],
)
def test_a_bad_dataset_is_refused_by_name(tmp_path, name, cause):
    whole = bytes(weather().to_netcdf(format="NETCDF3_CLASSIC"))
    for own, data in {"cut.nc": whole[:5000], "junk.h5": b"junk", "a.grib": b"GRIB\0\0\0\2"}.items():
        (tmp_path / own).write_bytes(data)
    np.savez("pickle.npz", a=np.array([{}]))
    np.savez("up.npz", **{"../a": field()})
    (failure,) = rec_dist.compress(name, "s.zarr", **FAST).items
    assert name in str(failure.error) and cause in str(failure.error)


def test_a_missing_extra_is_named(monkeypatch):
    weather().to_netcdf("a.nc")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert "rec-dist[datasets]" in str(rec_dist.compress("a.nc", "s.zarr", **FAST).items[0].error)


def test_workers_read_the_variables_and_decode_them(ray_cluster):
    weather().to_netcdf("a.nc")
    report = rec_dist.compress("a.nc", "s.zarr", max_error=BOUNDS, effort="fast", tile=16, workers=2)
    assert report.ok, report
    rec_dist.decompress("s.zarr", "back.nc", workers=2)
    assert_close(xr.load_dataset("back.nc"), xr.load_dataset("a.nc"), **BOUNDS)


def test_coding_a_photo_imports_no_library_for_datasets():
    program = "import sys, rec_dist; rec_dist.compress, rec_dist.decompress; "
    program += "print({'xarray', 'h5py', 'netCDF4', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


VALUES = st.recursive(
    st.none()
    | st.integers()
    | st.floats()
    | st.text()
    | st.binary()
    | arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)),
    lambda parts: (
        st.lists(parts) | st.tuples(parts) | st.dictionaries(st.sampled_from(["array", "a"]), parts)
    ),
    max_leaves=5,
)


@given(VALUES)
def test_an_attribute_comes_back_with_its_type(value):
    assert repr(from_json(json.loads(json.dumps(to_json(value))))) == repr(value)


@given(st.data())
def test_a_damaged_description_is_refused_or_is_a_tree(data):
    variable = Variable("g/v", np.dtype("f4"), (2,), ("x",), {"a": np.int8(1)}, values=np.ones(2, "f4"))
    text = bytearray(unpack_blob(Description("zarr", [Group(""), Group("g")], [variable]).pack()))
    text[data.draw(st.integers(0, len(text) - 1))] = data.draw(st.sampled_from(b'./"0[O9'))
    try:
        found = Description.unpack(pack_blob(bytes(text)), "it")
    except CorruptError:
        return
    assert all(not own.path.startswith(("/", "..")) for own in (*found.groups, *found.variables))


def test_a_data_array_is_an_array_and_says_what_it_loses():
    (item,) = rec_dist.compress(weather().t2m[0], "s.zarr", **FAST).items
    assert item.shape == (20, 28) and "coordinates are not kept" in item.notes[0]


def test_a_worker_that_goes_from_one_variable_to_another_reads_the_right_one():
    np.savez("a.npz", a=field(), b=field() + 100)
    worker = PatchWorker(Job(Recipe.of(max_error=0.1, tile=16, effort="fast")))
    requests = [Request(entry.name, entry.origin) for entry in Inputs("a.npz", datasets="apart")][1:]
    first, _ = worker.begin(requests)
    (done,) = worker.encode([TileTask(first.assignment, requests[0].origin, 0)])
    decoded = registry.decode_tile(done.code, first.header.tile_signal(0), shipped_prior("array"))
    assert np.abs(decoded - field()[first.header.region(0)]).max() <= 0.1
