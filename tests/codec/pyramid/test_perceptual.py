"""Tuning for the eye. An untrained prior serves, since the gains do not depend on the networks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from skimage import data
from support.pyramid import FIRST_IMAGE_PRIOR, TINY, untrained_prior

import rec_dist
from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.pyramid.encoder.structure import Look
from rec_dist.codec.pyramid.format.emphasis import Emphasis
from rec_dist.errors import CorruptError, InputError
from rec_dist.storage.rec import RecFile

EYE = {"tune": "perceptual", "effort": "fast", "prior": untrained_prior(TINY, wildness=0)}


def decode(coded, **options):
    return rec_dist.decode(coded, prior=EYE["prior"], **options)


def test_faint_texture_is_coded_finer_than_strong_texture():
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((128, 256)), 0.8) * 3
    picture = (128 + noise * np.where(np.arange(256) < 128, 6, 40)).clip(0, 255).astype(np.uint8)

    def faint_over_strong(tune):
        error = decode(rec_dist.encode(picture, quality=80, **EYE | {"tune": tune})) - picture.astype(float)
        return error[:, :112].std() / error[:, 144:].std()

    assert faint_over_strong("perceptual") < 0.8 * faint_over_strong("psnr")


def test_the_loss_minds_an_error_less_in_texture_and_most_where_it_smears():
    texture, noise = (
        3 * gaussian_filter(own, (1, 1, 0))
        for own in np.random.default_rng(0).standard_normal((2, 45, 70, 1))
    )
    flat, busy = Look(0 * texture, 255), Look(30 * texture, 255)
    assert flat.loss(0 * noise) == 0 and flat.loss(15 * noise) > 2 * busy.loss(15 * noise)
    assert busy.loss(-15 * texture) > 1.5 * busy.loss(15 * texture)
    assert busy.matched(noise, 7.0).loss(noise) == pytest.approx(7)


def test_colour_under_transparent_pixels_costs_nothing_unless_it_is_promised():
    hidden = np.dstack([data.astronaut()[:64, 180:244], 255 * np.tri(64, dtype=np.uint8)])
    clean = hidden * (hidden[..., 3:] > 0)
    first, second = (RecFile.from_bytes(rec_dist.encode(own, **EYE)).read_code(0) for own in (hidden, clean))
    assert first == second
    assert len(rec_dist.encode(hidden, **EYE)) < len(
        rec_dist.encode(hidden | np.uint8([0, 0, 0, 255]), **EYE)
    )
    assert np.abs(decode(rec_dist.encode(hidden, max_error=3, **EYE)) - hidden.astype(int)).max() <= 3


@settings(max_examples=12)
@given(st.integers(1, 150), st.integers(1, 150), st.integers(1, 4))
@pytest.mark.filterwarnings("ignore:.*standard deviation")
def test_any_size_meets_a_psnr(height, width, channels):
    picture = np.dstack([data.astronaut()[:height, 150 : 150 + width]] * 2)[..., :channels]
    error = decode(rec_dist.encode(picture, kind="image", psnr=32, **EYE)) - picture.astype(float)
    assert np.mean(error**2) <= 255**2 / 10**3.2


def test_a_size_is_met_and_a_preview_has_the_picture_s_colours():
    picture = data.coffee()[:128, 200:392]
    coded = rec_dist.encode(picture, bpp=1.5, **EYE)
    assert 0.98 < 8 * len(coded) / (1.5 * 128 * 192) <= 1
    np.testing.assert_allclose(decode(coded, preview=2).mean(axis=(0, 1)), picture.mean(axis=(0, 1)), atol=2)


def test_a_coarse_level_takes_the_mean_gain_of_its_cells_and_a_fine_one_is_tilted():
    emphasis = Emphasis((0,), (3, 2, 0), np.array([[0, 4, 8], [2, 2, -4]]))
    np.testing.assert_allclose(8 * np.log(emphasis.field(5, (1, 2))).ravel(), [2, 2])
    np.testing.assert_allclose(8 * np.log(emphasis.field(0, (17, 33)))[0, ::16, ::16, 0], emphasis.cells - 5)


def test_impossible_gains_and_a_first_generation_prior_are_refused():
    writer = BitWriter()
    Emphasis((0,), (0, 0, 0), np.array([[99]])).write(writer)
    with pytest.raises(CorruptError, match="impossible emphasis"):
        Emphasis.read(BitReader(writer.to_bytes()), (8, 8, 1))
    with pytest.raises(InputError, match="second generation"):
        rec_dist.encode(data.coffee()[:16, :16], **EYE | {"prior": FIRST_IMAGE_PRIOR})
