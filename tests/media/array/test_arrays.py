import tracemalloc

import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from support.media import copy, load, noise, saved

from rec_dist.errors import InputError
from rec_dist.media import base, sinks
from rec_dist.media.array import write as array_write
from rec_dist.media.image import tiff
from rec_dist.media.sources import is_media, open_source

VOLUME = noise((6, 11, 13), np.uint16)


@pytest.mark.parametrize("shape", [(17,), (7, 1), (6, 7, 3), (2, 6, 3, 7)])
@pytest.mark.parametrize("dtype", ["i1", "u8", ">i2", "f2", ">f8"])
def test_npy_comes_back_with_its_shape_and_dtype(tmp_path, shape, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(array := noise(shape, dtype)))
    assert load(tmp_path / "a.npy")[1].signal.kind == "array"
    copy(tmp_path / "a.npy", tmp_path / "b.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "b.npy"), array, strict=True)


@pytest.mark.parametrize(
    ("values", "peak"),
    [
        (np.float32([np.nan, -3, np.inf, 4, -np.inf]), 7),
        (np.int8([-128, 0, 0, 127]), 255),
        (np.float32([np.nan, np.nan]), 1),
        (np.float64([5, 5, 5]), 1),
    ],
)
def test_peak_is_the_range_of_the_finite_values(monkeypatch, values, peak):
    monkeypatch.setattr(base, "_SCAN_SAMPLES", 2)
    assert open_source(values).signal.peak == peak


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_keeps_its_attributes_and_layout(tmp_path, version):
    attributes = {"units": "°C", "scale": [1, 2.5], "nested": {"a": None}}
    names = {"dimension_names": ("t", "y", "x")} if version == 3 else {}
    values = noise((6, 11, 13), np.float32)
    layout = {"chunks": (2, 4, 13), "fill_value": np.nan, "zarr_format": version, **names}
    zarr.create_array(tmp_path / "a", data=values, attributes=attributes, **layout)
    assert is_media(tmp_path / "a")
    source = load(tmp_path / "a")[1]
    assert sinks.default_suffix(source.signal, source.metadata) == ".zarr"
    for _ in range(2):  # The second replaces the first.
        assert copy(tmp_path / "a", tmp_path / "b.zarr") == []
    before, after = zarr.open_array(tmp_path / "a"), zarr.open_array(tmp_path / "b.zarr")
    np.testing.assert_array_equal(after[:], values, strict=True)
    np.testing.assert_equal(after.metadata.to_dict(), before.metadata.to_dict())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b.zarr"]
    assert "the attributes; .zarr has" in copy(tmp_path / "a", tmp_path / "c.npy")[0]


def test_a_zarr_group_is_neither_read_nor_replaced(tmp_path):
    zarr.create_group(tmp_path / "a.zarr", zarr_format=3).create_array("inner", data=VOLUME)
    with pytest.warns(UserWarning):
        zarr.consolidate_metadata(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="Zarr group"):
        open_source(tmp_path / "a.zarr")
    with pytest.raises(InputError, match="something other"):
        copy(VOLUME, tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (4,), "compressors": {"id": "pickle"}}, "pickle"),
        ({"shape": (4,), "filters": [numcodecs.Pickle()]}, "pickle"),
        ({"shape": (2**20,) * 2, "chunks": (2**20,) * 2}, "over the limit"),
    ],
)
def test_zarr_chunks_that_are_unsafe_to_read_are_refused(tmp_path, options, message):
    zarr.create_array(tmp_path / "a", dtype="f4", zarr_format=2, **options)
    with pytest.raises(InputError, match=message):
        open_source(tmp_path / "a")


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "a.zarr").mkdir()
    kept = saved(tmp_path / "a.zarr" / "thesis.tex", b"text")
    with pytest.raises(InputError, match="something other"):
        copy(VOLUME, tmp_path / "a.zarr")
    assert kept.exists()


@pytest.mark.parametrize("whole_bytes", [0, 2**20])
@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (16, 16), "compression": "lzw"}])
@pytest.mark.parametrize("appended", [False, True])
def test_a_multi_page_tiff_is_an_array(tmp_path, monkeypatch, whole_bytes, options, appended):
    monkeypatch.setattr(tiff, "_WHOLE_BYTES", whole_bytes)
    for part in VOLUME if appended else [VOLUME]:
        tifffile.imwrite(tmp_path / "a.tif", part, append=True, **options)
    region = (slice(1, 5), slice(2, 9), slice(4, 13))
    with open_source(tmp_path / "a.tif") as source:
        np.testing.assert_array_equal(source.read(region), VOLUME[region], strict=True)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), VOLUME, strict=True)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((2, 3, 8, 9), "u2", {"imagej": True, "metadata": {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}}),
        ((5, 8, 9, 3), "u1", {"photometric": "rgb", "metadata": {"axes": "TYXS", "stain": "DAPI"}}),
        ((8, 9, 6), "u2", {"planarconfig": "contig", "metadata": {"axes": "YXS"}}),
        ((8, 9), "i2", {"metadata": {"axes": "YX"}}),
    ],
)
def test_tiff_keeps_its_axes_and_scale(tmp_path, shape, dtype, options):
    tifffile.imwrite(tmp_path / "a.tif", noise(shape, dtype), resolution=(2.5, 4), **options)
    assert load(tmp_path / "a.tif")[1].signal.kind == "array"
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), noise(shape, dtype), strict=True)
        described = {**(file.imagej_metadata or file.shaped_metadata[0]), "axes": file.series[0].axes}
        assert options["metadata"].items() <= described.items()
        assert file.pages[0].resolution == (2.5, 4)


def test_tiff_pages_of_different_sizes_are_refused(tmp_path):
    for size in (8, 9):
        tifffile.imwrite(tmp_path / "a.tif", noise((size, size)), append=True)
    with pytest.raises(InputError, match="differ in size"):
        open_source(tmp_path / "a.tif")


def test_a_part_of_a_huge_array_is_read_without_the_rest(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (512, 512, 512))[300, 7, 9] = 5
    zarr.create_array(tmp_path / "a.zarr", shape=(8192,) * 3, chunks=(16,) * 3, dtype="f4")[300, 7, 9] = 5
    tracemalloc.start()
    for name in ("a.npy", "a.zarr"):
        assert open_source(tmp_path / name).read((slice(290, 310), slice(0, 16), slice(0, 16))).sum() == 5
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 4 << 20


@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "a.tif"])
def test_a_region_is_written_block_by_block_on_the_tile_grid(tmp_path, monkeypatch, name):
    monkeypatch.setattr(array_write, "_BLOCK_SAMPLES", 130)
    source, region, tiles = open_source(VOLUME), (slice(1, 6), slice(3, 11), slice(2, 12)), []

    def read(part):
        tiles.extend(tuple(span.start // 4 for span in block) for block in base.blocks(part, (4, 4, 4)))
        assert source.read(part).size <= 130
        return source.read(part)

    sinks.write(tmp_path / name, source.signal, source.metadata, read, (4, 4, 4), region)
    np.testing.assert_array_equal(load(tmp_path / name)[0], VOLUME[region])
    assert len(tiles) == len(set(tiles))


@pytest.mark.parametrize(
    ("array", "kind", "expected"),
    [
        (noise((4, 5, 3)), None, ("image", (4, 5, 3), "uint8")),
        (noise((4, 5, 3), "f4"), None, ("array", (4, 5, 3), "float32")),
        (noise((4, 5), "u2"), None, ("array", (4, 5), "uint16")),
        (noise((4, 5)), None, ("image", (4, 5, 1), "uint8")),
        (noise((4, 5, 1)), "image", ("image", (4, 5, 1), "uint8")),
        (noise((2, 4, 5, 3)), "video", ("video", (2, 4, 5, 3), "uint8")),
        (noise(9, "i2"), "audio", ("audio", (9, 1), "float32")),
        (np.ones((9, 3)), "protein", ("protein", (9, 3), "float32")),
    ],
)
def test_an_array_in_memory_comes_back_as_it_was_given(array, kind, expected):
    samples, source = load(array, kind=kind)
    assert (source.signal.kind, samples.shape, samples.dtype) == expected
    np.testing.assert_array_equal(sinks.as_array(samples, source.signal, source.metadata), array, strict=True)


@pytest.mark.parametrize(
    ("array", "kind"),
    [
        (np.zeros((2,) * 9), None),
        (np.zeros(()), None),
        (np.zeros((0, 3)), None),
        (np.zeros(3, complex), None),
        (np.array([{}]), None),
        (np.zeros((4, 4, 5), np.uint8), "image"),
        (np.zeros((4, 4), np.int64), "image"),
        (np.zeros((4, 2)), "protein"),
    ],
)
def test_an_array_that_cannot_be_coded_is_named(tmp_path, array, kind):
    np.save(tmp_path / "odd.npy", array)
    with pytest.raises(InputError, match=r"odd\.npy: "):
        open_source(tmp_path / "odd.npy", kind)
