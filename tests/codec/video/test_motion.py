import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift

from rec_dist.codec.video.encoder.motion_search import Brightness, search_motion
from rec_dist.codec.video.format.motion import FIRST, SECOND, inherit_field, predict, still_field
from rec_dist.codec.video.format.order import coding_order
from rec_dist.codec.video.format.side import SideReader, SideWriter

TEXTURE = gaussian_filter(np.random.default_rng(0).standard_normal((1, 123, 157)), (0, 2, 2))
INNER = np.s_[:, 40:-40, 40:-40]


def moved(y, x):
    """The picture whose vector into ``TEXTURE`` is ``(y, x)`` quarter pixels."""
    return shift(TEXTURE, (0, -y / 4, -x / 4), order=5, mode="nearest")


def search(target, first, second, tolerance=1e-4):
    field = still_field(*target.shape[1:])
    references = (Brightness(first[0]), Brightness(second[0]))
    prices, tolerances = SideWriter().prices(1), np.full(field.shape[:2], tolerance)
    return search_motion(Brightness(target[0]), references, field, -1, prices, tolerances, 16.0)


@pytest.mark.parametrize("vector", [(0, 0), (1, -2), (-7, 12), (30, 3)])
def test_prediction_interpolates_to_a_quarter_pixel(vector):
    field = still_field(*TEXTURE.shape[1:])
    field[...] = (SECOND, 99, 99, *vector)
    mean, difference = predict(0 * TEXTURE, TEXTURE, field)
    assert np.abs(mean - moved(*vector))[INNER].max() < 0.04 * TEXTURE.std()
    assert not difference.any()


@pytest.mark.parametrize("size", [(1, 1), (5, 70), (67, 33)])
def test_overlapped_windows_sum_to_one_for_any_field(size):
    field = np.random.default_rng(1).integers(-(2**20), 2**20, still_field(*size).shape, np.int32)
    field[..., 0] %= 3
    field[:4, :4] = field[0, 0]
    assert predict(np.ones((2, *size)), np.ones((2, *size)), field)[0] == pytest.approx(1, abs=1e-12)


def test_the_search_finds_far_motion_and_spends_few_bits_on_it():
    leaves, field = search(moved(-57, 86), TEXTURE, -TEXTURE, 1e-2)
    assert (field[5:-5, 5:-5, :3] == (FIRST, -57, 86)).all()
    assert (leaves[:, 2] >= 4).any()


def test_a_higher_tolerance_buys_fewer_bits_and_the_reader_agrees():
    target = moved(3, 5)
    target[:, 30:70, 50:90] = moved(-9, -14)[:, 30:70, 50:90]
    writer, fields, bits, errors = SideWriter(), [], [], []
    for tolerance in (1e-4, 3e-1):
        leaves, field = search(target, TEXTURE, moved(6, 10), tolerance)
        before = writer.bits
        writer.motion(leaves, field.shape, 1)
        fields.append(field)
        bits.append(writer.bits - before)
        errors.append(np.square(predict(TEXTURE, moved(6, 10), field)[0] - target).mean())
    assert bits[0] > 2 * bits[1]
    assert errors[0] < min(errors[1], 0.02 * TEXTURE.var())
    assert len(writer.data()) <= writer.bits / 8 + 8
    reader = SideReader(writer.data())
    for field in fields:
        assert np.array_equal(reader.motion(np.zeros_like(field), -1, 1), field)


def test_a_frame_inherits_its_share_of_a_neighbours_motion():
    field = inherit_field(np.full((3, 3, 2), (40, -13)), span=-4, lag=2, offsets=(-2, 2))
    assert (field == (0, 20, -6, -20, 6)).all()


@pytest.mark.parametrize("count", [1, 2, 3, 10, 33, 65])
def test_every_frame_is_coded_once_and_after_its_references(count):
    seen = []
    for link in coding_order(count):
        assert set(link.references) <= set(seen)
        assert bool(link.references) == bool(seen)
        seen.append(link.frame)
    assert sorted(seen) == list(range(count))
