"""GeoTIFF, OME-TIFF and ImageJ's TIFF."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from support.media import copy, load, noise, saved

from rec_dist.media import palette, sinks
from rec_dist.media.base import Metadata
from rec_dist.media.image import ome
from rec_dist.media.sources import open_source

ITEMS = (
    '<GDALMetadata><Item name="STATISTICS_MEAN" sample="0">3</Item><Item name="SCALE" sample="0">0.1</Item>'
    '<Item name="DESCRIPTION" sample="2">près</Item></GDALMetadata>'
)
VOLUME = noise((3, 2, 8, 10), np.uint16)
SCALE = {"PhysicalSizeX": 0.325, "PhysicalSizeY": 0.5, "PhysicalSizeXUnit": "µm"}


def geo_tags(nodata="-9999", raster_type=1):
    return {
        33550: ("d", (30.0, 20.0, 0.0)),
        33922: ("d", (0.0, 0.0, 0.0, 5e5, 4e6, 0.0)),
        34735: ("H", (1, 1, 0, 3, 1025, 0, 1, raster_type, 1026, 34737, 5, 0, 3072, 0, 1, 32633)),
        34737: ("s", b" UTM|"),
        42113: ("s", nodata.encode()),
    }


def write_geo(path, samples, tags, **options):
    extra = [(code, letter, len(values), values, True) for code, (letter, values) in tags.items()]
    tifffile.imwrite(path, samples, extratags=extra, metadata=None, **options)
    return path


def tags_of(path):
    with tifffile.TiffFile(path) as file:
        return {tag.code: tag.value for tag in file.pages[0].tags}


def ome_pixels(path):
    with tifffile.TiffFile(path) as file:
        return tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]


def write_preview(path, output, factor=2):
    with open_source(path) as source:
        small = load(path)[0][::factor, ::factor]
        metadata = Metadata({**source.metadata.fields, "reduced": factor}, source.metadata.blobs)
        sinks.write(
            output, replace(source.signal, shape=small.shape), metadata, small.__getitem__, small.shape
        )


@pytest.mark.parametrize(
    ("shape", "dtype", "nodata", "options"),
    [
        ((8, 10), "f4", "-3.4028234663852886e+38", {}),
        ((300, 270), "u2", "0", {"compression": "zlib"}),
        ((8, 10), "i2", "-9999", {"byteorder": ">", "bigtiff": True}),
        ((8, 10, 4), "u1", "255", {"photometric": "rgb", "extrasamples": [0]}),
        ((8, 10, 6), "u2", "65535", {"planarconfig": "contig"}),
        ((5, 8, 10), "f8", "nan", {"planarconfig": "separate", "photometric": "minisblack"}),
    ],
)
def test_a_geotiff_keeps_its_place_and_declares_its_nodata(tmp_path, shape, dtype, nodata, options):
    path = write_geo(tmp_path / "a.tif", noise(shape, dtype), geo_tags(nodata), **options)
    source = load(path)[1]
    np.testing.assert_array_equal(source.fills, [float(nodata)])
    assert source.notes == copy(path, tmp_path / "b.tif", tile=100) == []
    before, after = tags_of(path), tags_of(tmp_path / "b.tif")
    for code in (*geo_tags(), 262, 277, 338):
        assert after.get(code) == before.get(code)
    assert b" UTM|" in (tmp_path / "b.tif").read_bytes()
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), noise(shape, dtype), strict=True)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_region_of_a_raster_is_in_its_own_place(tmp_path, dtype):
    matrix = (2.0, 1.0, 0.0, 100.0, 0.5, -3.0, 0.0, 200.0, *[0.0] * 7, 1.0)
    tags = geo_tags() | {34264: ("d", matrix), 50844: ("d", tuple(np.arange(92.0) + 10))}
    copy(write_geo(tmp_path / "a.tif", noise((8, 10), dtype), tags), tmp_path / "b.tif", np.s_[2:7, 3:9])
    after = tags_of(tmp_path / "b.tif")
    assert after[33922] == (0, 0, 0, 5e5 + 3 * 30, 4e6 - 2 * 20, 0)
    assert after[34264][:8] == (2, 1, 0, 108, 0.5, -3, 0, 195.5)
    assert after[50844][2:4] == (12 - 2, 13 - 3)


@pytest.mark.parametrize(("raster_type", "corner"), [(1, (5e5, 4e6)), (2, (5e5 + 15, 4e6 - 10))])
def test_a_preview_of_a_raster_covers_the_same_ground(tmp_path, raster_type, corner):
    write_preview(
        write_geo(tmp_path / "a.tif", noise((8, 10)), geo_tags("0", raster_type)), tmp_path / "b.tif"
    )
    after = tags_of(tmp_path / "b.tif")
    assert (after[33550], after[33922][3:5]) == ((60, 40, 0), corner)


def test_bands_keep_their_own_descriptions_but_no_statistics(tmp_path):
    tags = geo_tags() | {42112: ("s", ITEMS.encode())}
    path = write_geo(tmp_path / "a.tif", noise((8, 10, 5), "i2"), tags, planarconfig="contig")
    copy(path, tmp_path / "b.tif")
    assert tags_of(tmp_path / "b.tif")[42112] == ITEMS.replace(
        '<Item name="STATISTICS_MEAN" sample="0">3</Item>', ""
    )
    copy(path, tmp_path / "c.tif", np.s_[:, :, 2:3])
    only = '<GDALMetadata><Item name="DESCRIPTION" sample="0">près</Item></GDALMetadata>'
    assert tags_of(tmp_path / "c.tif")[42112] == only
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "c.tif"), noise((8, 10, 5), "i2")[..., 2])


def test_the_nodata_of_a_palette_is_an_index(tmp_path):
    path = write_geo(tmp_path / "a.tif", noise((8, 10)), geo_tags("7"), colormap=noise((3, 256), np.uint16))
    copy(path, tmp_path / "colours.tif")
    assert 42113 not in tags_of(tmp_path / "colours.tif") and "nodata" in load(path)[1].notes[0]
    source = palette.as_indices(open_source(path))
    sinks.write(tmp_path / "b.tif", source.signal, source.metadata, source.read, (8, 10, 1))
    assert tags_of(tmp_path / "b.tif")[42113] == "7"


def test_another_format_says_that_the_place_is_lost(tmp_path):
    notes = copy(write_geo(tmp_path / "a.tif", noise((8, 10)), geo_tags("0")), tmp_path / "b.png")
    assert "georeferencing" in notes[0]


@pytest.mark.parametrize(
    ("samples", "axes", "options"),
    [
        (VOLUME[0, 0], "YX", {}),
        (noise((270, 260)), "YX", {}),
        (VOLUME, "ZCYX", {"photometric": "minisblack"}),
        (VOLUME.astype(">f4"), "CTYX", {"photometric": "minisblack"}),
        (noise((8, 10, 3)), "YXS", {}),
        (noise((2, 3, 8, 10)), "TSYX", {"photometric": "rgb", "planarconfig": "separate"}),
    ],
)
def test_an_ome_tiff_keeps_its_description(tmp_path, samples, axes, options):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", samples, metadata={"axes": axes, **SCALE}, **options)
    assert load(path)[1].notes == copy(path, tmp_path / "b.tif", tile=100) == []
    assert SCALE.items() <= ome_pixels(tmp_path / "b.tif").items()
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].kind, file.series[0].axes) == ("ome", axes)
        np.testing.assert_array_equal(file.asarray(), samples)


def test_a_part_of_an_ome_tiff_keeps_its_own_channels_and_planes(tmp_path):
    planes = {"DeltaT": [0.0, 1.0, 2.0, 3.0, 4.0, 5.0], "PositionX": [9.0] * 6}
    described = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, "Plane": planes, **SCALE}
    tifffile.imwrite(tmp_path / "a.ome.tif", VOLUME, metadata=described, photometric="minisblack")
    assert "positions" in copy(tmp_path / "a.ome.tif", tmp_path / "b.tif", np.s_[1:, 1:, :, 2:7])[0]
    pixels = ome_pixels(tmp_path / "b.tif")
    assert pixels["Channel"]["Name"] == "GFP"
    assert pixels["Plane"] == [{"TheC": 0, "TheZ": z, "TheT": 0, "DeltaT": 3 + 2 * z} for z in (0, 1)]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), VOLUME[1:, 1, :, 2:7])


def test_the_images_of_an_ome_tiff_stay_apart(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for number, part in enumerate(VOLUME):
            file.write(part, metadata={"axes": "CYX", "Name": f"well {number}"})
    copy(tmp_path / "a.ome.tif", tmp_path / "b.tif", np.s_[1:,])
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert [series.name for series in file.series] == ["well 1", "well 2"]
        np.testing.assert_array_equal([series.asarray() for series in file.series], VOLUME[1:])


def test_a_preview_has_larger_pixels(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", VOLUME[0, 0], metadata=SCALE)
    write_preview(tmp_path / "a.ome.tif", tmp_path / "b.tif")
    assert {"PhysicalSizeX": 0.65, "SizeX": 5}.items() <= ome_pixels(tmp_path / "b.tif").items()


def file_set(folder, style):
    """Three files of two channels, one for each Z. ``style`` says where the XML is."""
    names = [f"z{z}.ome.tif" for z in range(3)]
    places = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="2"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    root = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="10" SizeY="8"'
        f' SizeC="2" SizeZ="3" SizeT="1" PhysicalSizeX="0.325" PhysicalSizeY="0.5">'
        f"{places}</Pixels></Image></OME>"
    )
    home = {"in each": None, "in the first": names[0], "apart": "set.companion.ome"}[style]
    if style == "apart":
        saved(folder / home, (root.format("c") + body).encode())
    for z, name in enumerate(names):
        rest = (
            body if home in (None, name) else f'<BinaryOnly MetadataFile="{home}" UUID="urn:uuid:c"/></OME>'
        )
        tifffile.imwrite(folder / name, VOLUME[z], description=root.format(z) + rest, metadata=None)
    return [folder / name for name in names]


@pytest.mark.parametrize("style", ["in each", "in the first", "apart"])
def test_any_file_of_a_set_opens_as_the_whole(tmp_path, style):
    files = file_set(tmp_path, style)
    for path in files:
        assert ome.members(path) == sorted(tmp_path.iterdir())
        np.testing.assert_array_equal(load(path)[0], VOLUME)
    (out := tmp_path / "out").mkdir()
    copy(files[1], out / "b.ome.tif")
    assert ome.members(out / "b.ome.tif") == []
    np.testing.assert_array_equal(tifffile.imread(out / "b.ome.tif"), VOLUME)


def test_a_file_whose_set_is_not_whole_is_coded_alone_and_not_with_zeros(tmp_path):
    files = file_set(tmp_path, "in each")
    files[2].unlink()
    samples, source = load(files[1])
    assert ome.members(files[1]) == [] and "lacks z2.ome.tif" in source.notes[0]
    np.testing.assert_array_equal(samples, VOLUME[1])
    copy(files[1], tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.shaped_metadata[0]["PhysicalSizeX"] == "0.325"


@pytest.mark.parametrize("samples", [VOLUME[0, 0], noise((270, 260)), noise((8, 10, 3))])
def test_one_page_of_imagej_keeps_its_scale(tmp_path, samples):
    described = {"unit": "um", "Info": "a note", "xorigin": 4.0}
    tifffile.imwrite(tmp_path / "a.tif", samples, imagej=True, resolution=(1 / 0.325, 2), metadata=described)
    copy(tmp_path / "a.tif", tmp_path / "b.tif", np.s_[:, 1:], tile=100)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (described | {"xorigin": 3}).items() <= file.imagej_metadata.items()
        assert file.pages[0].resolution == pytest.approx((1 / 0.325, 2)) and not file.pages[0].is_tiled
        np.testing.assert_array_equal(file.asarray(), samples[:, 1:])


def test_a_unit_that_is_not_ascii_is_written_as_imagej_does(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", VOLUME[0, 0], description="ImageJ=1.53\nunit=µm\n".encode(), metadata=None
    )
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    assert "unit=\\u00B5m" in tags_of(tmp_path / "b.tif")[270]


def test_imagej_keeps_its_colour_tables_and_names_its_drawings(tmp_path):
    tables = list(noise((2, 3, 256)))
    described = {"axes": "ZCYX", "LUTs": tables, "Ranges": (0.0, 9.0, 1.0, 8.0), "ROI": b"Iout" + bytes(60)}
    tifffile.imwrite(tmp_path / "a.tif", VOLUME, imagej=True, metadata=described)
    assert load(tmp_path / "a.tif")[1].notes == ["left out: ImageJ's selection"]
    copy(tmp_path / "a.tif", tmp_path / "b.tif", np.s_[:, 1:])
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], tables[1])
        assert file.imagej_metadata["Ranges"] == (1, 8)


def test_a_stack_keeps_its_colour_map_and_its_tags(tmp_path):
    table, stack = noise((3, 256), np.uint16), noise((5, 8, 10))
    tifffile.imwrite(tmp_path / "a.tif", stack, colormap=table, datetime="2020:01:02 03:04:05")
    assert load(tmp_path / "a.tif")[1].labels
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        np.testing.assert_array_equal(file.pages[0].colormap, table)
        assert file.pages[0].tags["DateTime"].value == "2020:01:02 03:04:05"
        np.testing.assert_array_equal(file.asarray(), stack)


@pytest.mark.parametrize("overviews", [False, True])
def test_a_cloud_optimised_file_opens_and_its_mask_is_noted(tmp_path, overviews):
    picture, options = noise((32, 48, 3), np.uint8), {"tile": (16, 16), "metadata": None}
    with tifffile.TiffWriter(tmp_path / "map.tif") as file:
        for level in range(1 + overviews):
            own = picture[:: 1 << level, :: 1 << level]
            file.write(own, subfiletype=level, **options)
            file.write(own[..., 0] > 9, subfiletype=4 + level, photometric="mask", **options)
    with open_source(tmp_path / "map.tif") as source:
        assert np.array_equal(source.read((slice(None),) * 3), picture)
        assert tuple(source.notes) == (
            "left out: the mask of valid pixels" + ", the reduced copies (overviews, thumbnails)" * overviews,
        )
