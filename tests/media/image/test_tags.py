"""EXIF, XMP, resolution and profiles, read back by Pillow."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from support.media import copy, load, png_bytes, saved, smooth

from rec_dist.errors import CorruptError
from rec_dist.media import sinks
from rec_dist.media.base import Metadata
from rec_dist.media.image import profiles, xmp
from rec_dist.media.image.exif import Exif
from rec_dist.media.sources import open_source

PHOTO = (smooth((20, 34, 3)) * 255).astype(np.uint8)
FORMATS = [".jpg", ".png", ".webp", ".tif", ".avif"]
DATE, PLACE = "2020:01:02 03:04:05", (52.0, 12.0, 30.5)


def packet(attributes="", elements=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        '<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/"'
        f' xmp:Label="Zoë"{attributes}>{elements}</rdf:Description></rdf:RDF></x:xmpmeta>'
    ).encode()


def camera_tags(orientation=1):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation, 33432: "(c) Someone"})
    exif[34665] = {36867: DATE, 40962: 34, 40963: 20}
    exif[34853] = {1: "N", 2: PLACE}
    return exif.tobytes()


def save(path, exif=b"", xmp=b"", **options):
    if path.suffix == ".png" and xmp:
        options["pnginfo"] = PngImagePlugin.PngInfo()
        options["pnginfo"].add_itxt("XML:com.adobe.xmp", xmp.decode(), zip=True)
    if path.suffix == ".tif":
        (tags := Image.Exif()).load(exif)
        tags[700] = xmp
        exif = tags
    Image.fromarray(PHOTO).save(path, exif=exif, xmp=xmp, **options)
    return path


def block_with_thumbnail(order, note_at):
    """Built from the specification: a maker note at a given offset with a preview in it, and a thumbnail."""
    Image.new("RGB", (8, 8)).save(preview := io.BytesIO(), "JPEG")
    note, jpeg = b"Maker's own:" + preview.getvalue() + b":end", preview.getvalue()

    def directory(rows, following=0):
        packed = b"".join(struct.pack(f"{order}HHII", *row) for row in rows)
        return struct.pack(f"{order}H", len(rows)) + packed + struct.pack(f"{order}I", following)

    end = note_at + len(note) + len(note) % 2
    head = (b"II*\0" if order == "<" else b"MM\0*") + struct.pack(f"{order}I", end)
    block = head.ljust(note_at, b"\0") + note.ljust(end - note_at, b"\0")
    block += directory([(34665, 4, 1, end + 18)], end + 36) + directory([(37500, 7, len(note), note_at)])
    return block + directory([(513, 4, 1, end + 66), (514, 4, 1, len(jpeg))]) + jpeg


@pytest.mark.parametrize("output", FORMATS)
@pytest.mark.parametrize("suffix", FORMATS)
def test_tags_are_kept_and_the_picture_is_turned_once(tmp_path, suffix, output):
    path = save(tmp_path / f"a{suffix}", camera_tags(6), packet(' tiff:Orientation="6"'))
    assert load(path)[1].notes == []
    assert not [note for note in copy(path, tmp_path / f"b{output}") if "lossy" not in note]
    with Image.open(tmp_path / f"b{output}") as image:
        exif = image.getexif()
        assert (exif[271], exif[33432], exif.get_ifd(34853)[2]) == ("Maker", "(c) Someone", PLACE)
        assert exif.get_ifd(34665) == {36867: DATE, 40962: 20, 40963: 34}
        assert image.info["xmp"] == packet()
        shown = np.asarray(ImageOps.exif_transpose(image), int)
    assert np.abs(shown - np.rot90(PHOTO, -1)).mean() < 20
    np.testing.assert_allclose(shown, load(path)[0], atol=25 if output in (".jpg", ".avif") else 0)


def test_a_heic_keeps_its_tags_and_is_turned_once(tmp_path):
    file = pillow_heif.from_bytes("RGB", (34, 20), PHOTO.tobytes())
    file.save(tmp_path / "a.heic", exif=camera_tags(6), xmp=packet())
    copy(tmp_path / "a.heic", tmp_path / "b.jpg")
    image = Image.open(tmp_path / "b.jpg")
    assert ImageOps.exif_transpose(image).size == (20, 34)
    assert (image.getexif().get_ifd(34665)[36867], image.info["xmp"]) == (DATE, packet())


@pytest.mark.parametrize(("order", "note_at"), [("<", 8), (">", 8), ("<", 700), (">", 701)])
def test_a_maker_note_stays_at_its_offset_and_no_thumbnail_survives(tmp_path, order, note_at):
    block = block_with_thumbnail(order, note_at)
    copy(save(tmp_path / "a.jpg", b"Exif\0\0" + block), tmp_path / "b.png")
    image = Image.open(tmp_path / "b.png")
    written = image.info["exif"].removeprefix(b"Exif\0\0")
    assert written[:4] == block[:4] and b"\xff\xd8" not in written
    note = image.getexif().get_ifd(34665)[37500]
    assert note.replace(b"\0", b"") == b"Maker's own::end"
    assert written[note_at : note_at + len(note)] == note
    assert not image.getexif().get_ifd(-1)


@given(st.lists(st.tuples(st.integers(0, 220), st.integers(0, 255)), max_size=6), st.integers(0, 230))
def test_damaged_exif_gives_what_can_be_read(changes, length):
    block = bytearray(camera_tags()[6:].ljust(230, b"\0"))
    for place, value in changes:
        block[place] = value
    tags = Exif.parse(bytes(block[:length])).upright(True).resized(3, 4, 2)
    if tags.tags:
        assert Exif.parse(tags.to_bytes()) == Exif(tags.tags, tags.order)


def test_stale_xmp_properties_go_and_the_rest_keeps_its_bytes():
    thumbnails = "<xmp:Thumbnails><rdf:Alt><rdf:li>/9j/4AAQ</rdf:li></rdf:Alt></xmp:Thumbnails>"
    rating = "<xmp:Rating>5</xmp:Rating>"
    stale = packet("", f"<tiff:Orientation>8</tiff:Orientation>{thumbnails}{rating}")
    assert xmp.orientation(stale) == 8
    assert xmp.cleaned(stale) == (packet("", rating), [])


@pytest.mark.parametrize("output", [*FORMATS, ".bmp"])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".bmp"])
def test_the_resolution_is_kept(tmp_path, suffix, output):
    Image.fromarray(PHOTO).save(tmp_path / f"a{suffix}", dpi=(300, 150))
    assert load(tmp_path / f"a{suffix}")[1].metadata.fields == {"dpi": [300, 150]}
    assert "resolution" not in str(copy(tmp_path / f"a{suffix}", tmp_path / f"b{output}"))
    image = Image.open(tmp_path / f"b{output}")
    assert (image.info.get("dpi") or (image.getexif()[282], image.getexif()[283])) == pytest.approx(
        (300, 150), 1e-4
    )


def test_the_resolution_follows_a_turn_and_a_preview(tmp_path):
    with open_source(save(tmp_path / "a.jpg", camera_tags(8), dpi=(300, 100))) as source:
        reduced = Metadata({**source.metadata.fields, "reduced": 4}, source.metadata.blobs)
        sinks.write(tmp_path / "b.jpg", source.signal, reduced, source.read, (8, 8, 3))
    assert Image.open(tmp_path / "b.jpg").info["dpi"] == (25, 75)


def test_no_resolution_is_made_up(tmp_path):
    assert not load(save(tmp_path / "a.jpg", camera_tags()))[1].metadata.fields
    assert not load(save(tmp_path / "a.tif", camera_tags()))[1].metadata.fields


def srgb_of_another_maker(gamma=None):
    """Little CMS's primaries, with curves as tables of 1,024 entries, as the usual profile has them."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    x = np.linspace(0, 1, 1024)
    curve = x**gamma if gamma else np.where(x <= 0.04045, x / 12.92, ((x + 0.055) / 1.055) ** 2.4)
    table = b"curv" + struct.pack(">4xI", 1024) + np.rint(65535 * curve).astype(">u2").tobytes()
    for name in (b"rTRC", b"gTRC", b"bTRC"):
        struct.pack_into(">II", profile, profile.index(name) + 4, len(profile), len(table))
    struct.pack_into(">I", profile, 0, len(profile) + len(table))
    return bytes(profile) + table


def test_any_srgb_profile_takes_a_few_bytes_and_comes_back_as_srgb(tmp_path):
    own = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for profile, most, expected in ((own, 32, own), (srgb_of_another_maker(), 0, profiles.standard_srgb())):
        blobs = load(save(tmp_path / "a.jpg", icc_profile=profile))[1].metadata.blobs
        assert sum(map(len, blobs.values())) <= most
        copy(tmp_path / "a.jpg", tmp_path / "b.png")
        assert Image.open(tmp_path / "b.png").info["icc_profile"] == expected


def test_a_profile_that_is_only_called_srgb_keeps_its_bytes(tmp_path):
    wide = bytearray(srgb_of_another_maker())
    red, green = (int.from_bytes(wide[wide.index(name) + 4 :][:4]) + 8 for name in (b"rXYZ", b"gXYZ"))
    for place, change in ((red, 1500), (green, -1500)):
        struct.pack_into(">i", wide, place, struct.unpack_from(">i", wide, place)[0] + change)
    for profile in (srgb_of_another_maker(gamma=2.2), bytes(wide), b"nonsense"):
        copy(save(tmp_path / "a.jpg", icc_profile=profile), tmp_path / "b.png")
        assert Image.open(tmp_path / "b.png").info["icc_profile"] == profile


def test_the_standard_profile_never_changes():
    assert zlib.crc32(profiles.standard_srgb()) == 0x7EFDC99C
    with pytest.raises(CorruptError):
        profiles.stored(Metadata({}, {"srgb": b"\xff"}))


def test_a_gain_map_gets_a_note_and_leaves_no_claim_behind(tmp_path):
    claim = ' xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0"'
    Image.fromarray(PHOTO).save(
        tmp_path / "a.jpg", "MPO", save_all=True, append_images=[Image.new("L", (8, 5))], xmp=packet(claim)
    )
    assert load(tmp_path / "a.jpg")[1].notes == ["left out: the HDR gain map"]
    copy(tmp_path / "a.jpg", tmp_path / "b.jpg")
    assert b"hdrgm:Version" not in (tmp_path / "b.jpg").read_bytes()
    avif = save(tmp_path / "a.avif", camera_tags()).read_bytes()
    assert b"\0\0Exif" in avif  # An item, which becomes the one that ISO 21496-1 defines.
    assert (
        "gain map" in load(saved(tmp_path / "b.avif", avif.replace(b"\0\0Exif", b"\0\0tmap", 1)))[1].notes[0]
    )


def test_whatever_else_a_file_holds_is_named(tmp_path):
    jpeg = save(tmp_path / "a.jpg", comment=b"hello").read_bytes()
    iptc = b"Photoshop 3.0\0"
    saved(tmp_path / "a.jpg", jpeg[:2] + b"\xff\xed" + (len(iptc) + 2).to_bytes(2) + iptc + jpeg[2:])
    saved(tmp_path / "a.png", png_bytes(PHOTO, 8, 2, tEXt=b"Author\0Me", oFFs=bytes(9), eXIf=b"nonsense"))
    tifffile.imwrite(tmp_path / "a.tif", PHOTO, extratags=[(33723, "B", 8, b"iptciptc", True)])
    saved(tmp_path / "a.tfw", b"1\n0\n0\n-1\n0\n0\n")
    expected = {
        "a.jpg": "the comment, IPTC and Photoshop data",
        "a.png": "text (Author), the chunk oFFs, damaged EXIF tags",
        "a.tif": "TIFF tags (IPTCNAA), what a.tfw says",
    }
    for name, words in expected.items():
        assert load(tmp_path / name)[1].notes == [f"left out: {words}"]


def test_exif_in_a_png_text_is_kept(tmp_path):
    block = camera_tags()
    text = b"Raw profile type exif\0\0" + zlib.compress(f"\nexif\n{len(block):8}\n{block.hex()}\n".encode())
    copy(saved(tmp_path / "a.png", png_bytes(PHOTO, 8, 2, zTXt=text)), tmp_path / "b.jpg")
    assert Image.open(tmp_path / "b.jpg").getexif()[271] == "Maker"


@pytest.mark.parametrize("name", ["b.ppm", "b.bmp", "b.gif"])
def test_a_format_without_a_place_for_tags_says_so(tmp_path, name):
    notes = copy(save(tmp_path / "a.jpg", camera_tags(), packet()), tmp_path / name)
    assert "this format has no place for EXIF and XMP; .png has" in notes


def test_tags_too_large_for_a_jpeg_go_with_a_note(tmp_path):
    (exif := Image.Exif()).update({271: "Maker", 34665: {37500: b"n" * 70000}})
    notes = copy(save(tmp_path / "a.png", exif.tobytes(), packet("", " " * 70000)), tmp_path / "b.jpg")
    assert "maker note and XMP" in notes[0]
    assert Image.open(tmp_path / "b.jpg").getexif()[271] == "Maker"
