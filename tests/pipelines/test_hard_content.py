"""The quality range holds on pictures that are nothing like the photos that the prior learned from."""

import numpy as np
import pytest
from PIL import Image, ImageDraw
from support.media import noise, smooth

import rec_dist
from rec_dist.errors import TargetError
from rec_dist.evaluation.metrics import errors, psnr

SHAPE = (64, 96, 3)


def drawn(name):
    image = Image.new("RGB", SHAPE[1::-1], "white")
    draw = ImageDraw.Draw(image)
    if name == "screenshot":
        draw.rectangle((0, 0, 96, 14), "navy")
        draw.rectangle((60, 40, 90, 58), "lime", "red")
    if name == "line art":
        for step in range(0, 96, 9):
            draw.line((step, 0, 95 - step // 2, 63), "black")
    else:
        draw.multiline_text((2, 2), "File  Edit  View\nThe quick brown fox\njumps 0123456789", "black")
    return np.asarray(image)


def lone_pixel():
    pixels = np.zeros(SHAPE, np.uint8)
    pixels[30, 41] = 255
    return pixels


PICTURES = {
    "black": np.zeros(SHAPE, np.uint8),
    "flat": np.full(SHAPE, (250, 3, 130), np.uint8),
    "noise": noise(SHAPE),
    "chequers": (np.indices(SHAPE).sum(axis=0) % 2 * 255).astype(np.uint8),
    "lone pixel": lone_pixel(),
    **{name: drawn(name) for name in ("text", "line art", "screenshot")},
}


def check(pixels, target):
    peak = np.iinfo(pixels.dtype).max
    decoded = rec_dist.decode(rec_dist.encode(pixels, kind="image", psnr=target, effort="fast"))
    assert decoded.dtype == pixels.dtype
    assert psnr(pixels, decoded, peak) >= target
    # Error gathers where the detail is, but no pixel may stand out from what the target allows on average.
    assert np.abs(errors(pixels, decoded)).max() <= max(20 * peak * 10 ** (-target / 20), 1)


@pytest.mark.parametrize("target", [25, 40, 55])
@pytest.mark.parametrize("name", PICTURES)
def test_8_bits(name, target):
    check(PICTURES[name], target)


@pytest.mark.parametrize(
    "pixels",
    [noise(SHAPE, np.uint16), (smooth(SHAPE) * 65535).astype(np.uint16), PICTURES["text"] * np.uint16(257)],
    ids=["noise", "waves", "text"],
)
def test_16_bits_at_80_decibels(pixels):
    check(pixels, 80)


def test_a_size_that_cannot_be_met_says_what_can():
    with pytest.raises(TargetError, match=r"\d"):
        rec_dist.encode(PICTURES["noise"], bpp=0.001, effort="fast")
