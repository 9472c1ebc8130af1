import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, map_coordinates, shift
from support.pyramid import kernels

from rec_dist.codec.video.encoder.motion_search import THOROUGH, Brightness, Scene, search_motion
from rec_dist.codec.video.format import first_motion, warp
from rec_dist.codec.video.format.first_side import SideReader, SideWriter
from rec_dist.codec.video.format.guides import fineness
from rec_dist.codec.video.format.motion import FIRST, SECOND, inherit_field, still_field
from rec_dist.codec.video.format.order import Link, halvings, keys_round, links_of, outwards
from rec_dist.codec.video.format.second import grammar
from rec_dist.codec.video.format.symbols import SymbolReader, SymbolWriter, first_chances
from rec_dist.native import library
from rec_dist.prior import Prior
from rec_dist.yuv import SPANS, Raster, joined

TEXTURE = gaussian_filter(np.random.default_rng(0).standard_normal((123, 157)), 2).astype(np.float32)
RASTER = Raster(*TEXTURE.shape)
INNER = np.s_[40:-40, 40:-40]
EVEN, BETWEEN = first_chances(Prior({}, {})), Link(1, (0, 2))


def moved(y, x):
    """The picture whose vector into ``TEXTURE`` is ``(y, x)`` pixels."""
    return shift(TEXTURE, (-y, -x), order=5, mode="nearest")


def picture(plane):
    return joined([plane] * 3)


def search(target, first, second, own, prices, step, inherited=None):
    inherited = still_field(*target.shape) if inherited is None else inherited
    scene = Scene(*map(Brightness, (target, first, second)), -1, inherited)
    steps = np.full(inherited.shape[:2], step)
    return search_motion(scene, own, prices, steps, scene.tracked(own.quarter), THOROUGH).leaves


@pytest.mark.parametrize("vector", [(0, 0), (1, -2), (-7, 12), (30, 3)])
def test_the_first_generation_interpolates_to_a_quarter_pixel(vector):
    field = still_field(*TEXTURE.shape)
    field[...] = (SECOND, 99, 99, *vector)
    mean, difference = first_motion.predict(0 * TEXTURE[None], TEXTURE[None], field)
    assert np.abs(mean[0] - moved(*np.divide(vector, 4)))[INNER].max() < 0.04 * TEXTURE.std()
    assert not difference.any()


@pytest.mark.parametrize("spans", SPANS)
@pytest.mark.parametrize("vector", [(0, 0), (1, -2), (-29, 48), (121, 7)])
def test_the_second_interpolates_each_plane_to_a_sixteenth(vector, spans):
    raster, field = Raster(*TEXTURE.shape, spans), still_field(*TEXTURE.shape)
    field[...] = (SECOND, 99, 99, *vector)
    rows, columns = raster.shapes[1]
    source = joined([TEXTURE, TEXTURE[:rows, :columns], -TEXTURE[:rows, :columns]])
    mean, difference = warp.predict(raster, 0 * source, source, field)
    luma, u, v = raster.planes(mean)
    assert np.abs(luma - moved(*np.divide(vector, 16)))[INNER].max() < 0.03 * TEXTURE.std()
    expected = moved(*np.divide(vector, 16) / spans)[:rows, :columns]
    assert np.abs(u - expected)[12:-12, 12:-12].max() < 0.15 * TEXTURE.std()
    assert np.array_equal(u, -v) and not difference.any()


def wild_field(size, reach):
    field = np.random.default_rng(1).integers(-reach, reach, still_field(*size).shape, np.int32)
    field[..., 0] %= 3
    field[:4, :4] = field[0, 0]
    return field


@pytest.mark.parametrize("size", [(1, 1), (5, 70), (67, 33)])
def test_overlapped_windows_sum_to_one_for_any_field(size):
    field = wild_field(size, 2**31 - 1)
    assert first_motion.predict(np.ones((2, *size)), np.ones((2, *size)), field)[0] == pytest.approx(
        1, abs=1e-12
    )
    for raster in (Raster(*size, spans) for spans in SPANS):
        ones = np.ones(raster.size, np.float32)
        assert warp.predict(raster, ones, ones, warp.refined(raster, ones, ones, field))[0] == pytest.approx(
            1, abs=1e-6
        )


@pytest.mark.parametrize("name", library.available())
def test_every_set_of_kernels_predicts_the_same_bits(name):
    def predicted():
        first, second = picture(TEXTURE), picture(moved(0.3, -1))
        field = warp.refined(RASTER, first, second, wild_field(TEXTURE.shape, 40))
        return [field, *warp.predict(RASTER, first, second, field)]

    with kernels("plain"):
        expected = predicted()
    with kernels(name):
        for found, own in zip(predicted(), expected, strict=True):
            np.testing.assert_array_equal(found, own)


def test_flow_finds_a_zoom_that_nobody_sent():
    places = np.indices(TEXTURE.shape)
    move = 0.012 * (places - np.array(TEXTURE.shape)[:, None, None] / 2)
    first, second = (
        picture(map_coordinates(TEXTURE, places + sign * move, order=5, mode="nearest")) for sign in (1, -1)
    )
    still = still_field(*TEXTURE.shape)
    before, after = (
        np.square(RASTER.planes(warp.predict(RASTER, first, second, field)[0])[0] - TEXTURE)[
            8:-8, 8:-8
        ].mean()
        for field in (still, warp.refined(RASTER, first, second, still))
    )
    assert after < 0.2 * before


def test_the_search_finds_far_motion_and_spends_few_bits_on_it():
    writer, still = SymbolWriter(EVEN), still_field(*TEXTURE.shape)
    leaves = search(moved(-14.25, 21.5), TEXTURE, -TEXTURE, grammar(4), writer.prices(1), 0.08)
    assert (writer.motion(BETWEEN, grammar(4), still, leaves)[5:-5, 5:-5, :3] == (FIRST, -228, 344)).all()
    assert (leaves[:, 2] >= 4).any()


def test_a_shake_of_the_camera_is_sent_once_on_top_of_an_inherited_field():
    inherited = wild_field(TEXTURE.shape, 12)
    inherited[..., 0] = 0
    shaken = inherited + np.array([0, 16, -8, 16, -8], np.int32)
    target = RASTER.planes(warp.predict(RASTER, picture(TEXTURE), picture(TEXTURE[::-1]), shaken)[0])[0]
    writer = SymbolWriter(EVEN)
    leaves = search(target, TEXTURE, TEXTURE[::-1], grammar(4), writer.prices(1), 0.03, inherited)
    assert (writer.motion(BETWEEN, grammar(4), inherited, leaves) == shaken).all(axis=2).mean() > 0.9
    assert writer.bits < 60


def test_a_coarser_step_buys_fewer_bits_and_both_readers_agree():
    target, second, still = moved(0.75, 1.25), moved(1.5, 2.5), still_field(*TEXTURE.shape)
    target[30:70, 50:90] = moved(-2.25, -3.5)[30:70, 50:90]
    old, new, fields, bits, errors = SideWriter(), SymbolWriter(EVEN), [], [], []
    for step in (0.008, 0.5):
        before = old.bits, new.bits
        old.motion(search(target, TEXTURE, second, first_motion.GRAMMAR, old.prices(1), step), still.shape, 1)
        leaves = search(target, TEXTURE, second, grammar(4), new.prices(1), step)
        fields.append(new.motion(BETWEEN, grammar(4), still, leaves))
        bits.append(np.subtract((old.bits, new.bits), before))
    old_reader, new_reader = SideReader(old.data()), SymbolReader(EVEN, new.data())
    for field in fields:
        assert np.array_equal(new_reader.motion(BETWEEN, grammar(4), still), field)
        first = first_motion.predict(TEXTURE[None], second[None], old_reader.motion(still, -1, 1))[0][0]
        own = RASTER.planes(warp.predict(RASTER, picture(TEXTURE), picture(second), field)[0])[0]
        errors.append(np.square([first - target, own - target]).mean(axis=(1, 2)))
    assert (bits[0] > 2 * bits[1]).all()
    assert (errors[0] < np.minimum(errors[1], 0.02 * TEXTURE.var())).all()
    assert len(old.data()) <= old.bits / 8 + 8 and len(new.data()) <= new.bits / 8 + 2


@given(
    st.lists(st.tuples(st.sampled_from([1, 2, 32]), st.integers(-8191, 8191) | st.booleans()), max_size=60)
)
def test_symbols_and_numbers_come_back(values):
    writer = SymbolWriter(EVEN)
    for distance, value in values:
        (writer.symbol if isinstance(value, bool) else writer.number)(
            "coded" if isinstance(value, bool) else "map", distance, value
        )
    reader = SymbolReader(EVEN, writer.copy().data())
    for distance, value in values:
        assert reader.symbol("coded" if isinstance(value, bool) else "map", distance) == value


@given(st.binary(max_size=200))
def test_any_bytes_are_some_field(data):
    field = SymbolReader(EVEN, data).motion(BETWEEN, grammar(16), still_field(40, 150))
    assert set(np.unique(field[..., 0])) <= {0, 1, 2}


def test_a_frame_inherits_its_share_of_a_neighbours_motion():
    field = inherit_field(np.full((3, 3, 2), (40, -13)), span=-4, lag=2, offsets=(-2, 2), quarter=1)
    assert (field == (0, 20, -6, -20, 6)).all()


@given(st.integers(1, 300), st.sampled_from([1, 2, 32]))
def test_every_frame_is_coded_once_and_after_its_references(count, most):
    keys, seen = keys_round(count // 2, count, 32), set()
    order = outwards(keys, count // 2, most) + halvings(keys, most)
    for stack in order:
        assert 0 < len(stack) <= most
        assert all(set(link.references) <= seen and bool(link.references) == bool(seen) for link in stack)
        seen |= {link.frame for link in stack}
    assert sorted(link.frame for link in links_of(order)) == list(range(count))


def test_no_library_s_last_places_can_change_a_table(monkeypatch):
    expected, sinc = [warp.filters(taps) for taps in (4, 8)], np.sinc
    rungs = np.arange(-40, 40)
    for error in (-1e-9, 1e-9):
        monkeypatch.setattr(np, "sinc", lambda x, error=error: sinc(x) + error * x)
        assert all(map(np.array_equal, map(warp.filters.__wrapped__, (4, 8)), expected))
        assert np.array_equal(np.float32(2 ** (rungs / 32) * (1 + error / 1000)), fineness(rungs))
