import io
import pickle

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps
from support.media import noise, smooth

import rec_dist
from rec_dist.plugins import register_pillow

PHOTO = (smooth((40, 52, 3)) * 255).astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture(autouse=True, scope="module")
def registered():
    register_pillow()


def coded(image, **options):
    image.save(file := io.BytesIO(), "REC", effort="fast", **options)
    return file.getvalue()


def opened(data):
    return Image.open(io.BytesIO(data))


def tagged(mode="RGB", orientation=1):
    (exif := Image.Exif()).update({274: orientation, 34665: {36867: "2020:01:02 03:04:05"}})
    picture = Image.fromarray(PHOTO).convert(mode)
    picture.save(file := io.BytesIO(), "JPEG", exif=exif, icc_profile=PROFILE, xmp=b"<x/>", dpi=(300, 300))
    return Image.open(file)


def test_open_and_save_agree_with_the_api(tmp_path):
    Image.fromarray(PHOTO).save(tmp_path / "a.rec", quality=70, effort="fast", optimize=True)
    assert (tmp_path / "a.rec").read_bytes() == rec_dist.encode(PHOTO, quality=70, effort="fast")
    with Image.open(tmp_path / "a.rec") as image:
        assert (image.format, image.mode, image.size) == ("REC", "RGB", (52, 40))
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)), rec_dist.decode(tmp_path / "a.rec"))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA", "CMYK", "I;16", "F"])
def test_each_mode_comes_back(mode):
    image = (
        Image.fromarray(noise((8, 9), np.uint16))
        if mode == "I;16"
        else Image.fromarray(PHOTO[:8, :9]).convert(mode)
    )
    if mode == "P":
        image.info["transparency"] = image.getpixel((0, 0))
    found = opened(coded(image, max_error=0))
    assert found.mode == mode
    np.testing.assert_array_equal(found, image)
    if mode == "P":
        np.testing.assert_array_equal(found.convert("RGBA"), image.convert("RGBA"))


def test_deep_colour_is_scaled_to_8_bits():
    data = rec_dist.encode(PHOTO[:8, :9].astype(np.uint16) * 257, max_error=100, effort="fast")
    np.testing.assert_array_equal(opened(data), PHOTO[:8, :9])


@pytest.mark.parametrize("mode", ["RGB", "CMYK"])
def test_the_tags_are_kept_and_the_picture_is_turned_once(mode):
    source = tagged(mode, orientation=6)
    image = opened(coded(source, max_error=2))
    assert image.getexif().get_ifd(34665)[36867] == "2020:01:02 03:04:05"
    assert (image.info["icc_profile"], image.info["xmp"], image.info["dpi"]) == (PROFILE, b"<x/>", (300, 300))
    np.testing.assert_allclose(
        ImageOps.exif_transpose(image), np.asarray(ImageOps.exif_transpose(source), int), atol=2
    )


def test_keywords_replace_the_image_s_own_tags_and_a_loss_warns():
    assert set(opened(coded(tagged(), exif=b"", icc_profile=None)).info) == {"xmp", "dpi"}
    assert set(opened(coded(tagged(), metadata="colour")).info) == {"icc_profile"}
    with pytest.warns(UserWarning, match="XMP"):
        data = coded(tagged(), bpp=3, xmp=noise(2000).tobytes().hex())
    assert len(data) <= 3 * 40 * 52 / 8


def test_draft_and_thumbnail_decode_a_preview():
    data = coded(tagged())
    image = opened(data)
    assert image.draft("RGB", (12, 9)) == ("RGB", (0, 0, 13, 10))
    assert image.draft("RGB", (2, 2)) is None and image.info["dpi"] == (75, 75)
    np.testing.assert_array_equal(image, rec_dist.decode(data, preview=2))
    assert opened(data).draft(None, (27, 20)) is None
    (image := opened(data)).thumbnail((8, 8))
    expected = Image.fromarray(rec_dist.decode(data, preview=1)).resize((8, 6), Image.Resampling.BICUBIC)
    np.testing.assert_array_equal(image, expected)


def test_what_cannot_be_done_raises_as_pillow_does():
    data = coded(Image.fromarray(PHOTO), tile=32)
    damaged = data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
    for action, message in [
        (lambda: opened(data[:-1]), "cut short"),
        (lambda: opened(damaged).verify(), "damaged"),
        (lambda: opened(damaged).load(), "damaged"),
        (lambda: opened(rec_dist.encode(np.arange(9.0), effort="fast")), "not an image"),
        (lambda: coded(Image.new("I", (2, 2), -1)), "mode I"),
    ]:
        with pytest.raises(OSError, match=message):
            action()
    with pytest.raises(ValueError, match="quality"):
        coded(Image.fromarray(PHOTO), quality=200)
