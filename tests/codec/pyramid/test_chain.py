"""The chained search, and the plans that cut its blocks."""

import itertools
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.pyramid.encoder.details import Aim, send
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.posterior import detail_posterior, tilt
from rec_dist.codec.pyramid.format import details, latents, plan
from rec_dist.sampling.blocks.chain import SEGMENT_BLOCKS, chain_samples, table
from rec_dist.sampling.blocks.chain_search import search_chain


def gaussian_source(count):
    random = np.random.default_rng(1)
    bins = random.integers(-20, 14, count).astype(np.int16)
    return bins, np.sqrt(1 + plan.scales(bins) ** 2) * random.standard_normal(count)


def code(bins, residual, blocks, beam):
    writer = BitWriter()
    decoded = send(
        writer, Effort(blocks, beam), 4, bins, Aim(residual, np.ones(len(bins), "f")), float, lambda: np.inf
    )
    np.testing.assert_array_equal(details.receive(BitReader(writer.to_bytes()), blocks, 4, bins), decoded)
    return writer.bits, decoded


def test_a_beam_as_wide_as_the_tree_finds_the_best_path():
    random, starts = np.random.default_rng(0), np.array([0, 3, 3, 80])
    quadratic, linear = random.random(80), random.standard_normal(80)

    def cost(symbols):
        values = chain_samples(np.array(symbols), starts)
        return np.sum(quadratic * values**2 / 2 - linear * values)

    # Dimensions past the table's columns are folded, and an empty block leaves every child tied.
    best = min(map(cost, itertools.product(range(16), repeat=3)))
    assert cost(search_chain(quadratic, linear, starts, 4096)) == pytest.approx(best, abs=1e-3)


def test_the_chain_comes_near_the_ideal_and_well_below_independent_blocks():
    bins, residual = gaussian_source(14000)
    variance = 1 + plan.scales(bins) ** 2
    kl_nats = np.log(variance).sum() / 2
    assert kl_nats / np.log(16) > SEGMENT_BLOCKS

    def excess(blocks, beam):
        bits, decoded = code(bins, residual, blocks, beam)
        reached = np.sum((residual - decoded) ** 2) / 2 + bits * np.log(2)
        return (reached - np.sum(residual**2 / variance) / 2) / kl_nats - 1

    narrow, wide = excess(latents.Blocks(), 16), excess(latents.Blocks(seed=2**64 - 1), 512)
    assert 0 < wide < 0.09 and wide + 0.03 < narrow < excess(latents.Blocks(astar_bits=10), 1)


def test_no_detail_is_left_far_off_however_wrong_its_scale():
    bins, residual = gaussian_source(2000)
    bins[:50], residual[:50] = 110, np.linspace(-4e6, 4e6, 50)
    bins[50:60], residual[50:60] = plan.LOWEST_BIN, np.geomspace(8, 1e9, 10)
    assert np.abs(code(bins, residual, latents.Blocks(), 64)[1] - residual).max() < 5.5


@given(st.lists(st.integers(plan.LOWEST_BIN, 26), max_size=300), st.integers(1, 200), st.integers(0, 99))
def test_a_plan_gives_each_coded_latent_one_block_of_an_equal_share(bins, blocks, seed):
    bins = np.array([*bins, 0], np.int16)
    made = plan.make_plan(bins, seed, 3)
    assert sorted(made.order) == np.flatnonzero(bins >= plan.LOWEST_CODED_BIN).tolist()
    starts, running = made.starts(blocks), np.concatenate([[0], made.running])
    assert (starts[0], starts[-1]) == (0, len(made.order))
    assert np.abs(np.diff(running[starts]) - running[-1] / blocks).max() <= np.diff(running).max() + 1


@given(st.integers(0, 10**9))
def test_rungs_bracket_every_count(blocks):
    rung = plan.rung_below(blocks)
    assert plan.block_count(rung) <= blocks < plan.block_count(rung + 1)


def test_a_value_on_a_bin_edge_moves_the_bins():
    log_scale = np.array([0.3, 2.5 / plan.BINS_PER_NAT])
    assert not np.array_equal(plan.to_bins(log_scale - 1e-10), plan.to_bins(log_scale + 1e-10))
    offset = plan.safe_offset(log_scale)
    np.testing.assert_array_equal(
        plan.to_bins(log_scale - 1e-10, offset), plan.to_bins(log_scale + 1e-10, offset)
    )


@pytest.mark.parametrize(("target", "scale", "weight"), [(0.3, 0.2, 1.0), (-2.5, 1.0, 0.5), (4.0, 3.0, 2.0)])
def test_both_forms_of_the_posterior_are_near_the_table_itself(target, scale, weight):
    rows = np.concatenate([table()[0], -table()[0]]).astype(float)
    likelihood = np.exp(-weight * (scale * rows - target) ** 2 / 2)
    chances = likelihood / likelihood.sum()
    kl_nats = np.sum(chances * np.log(np.maximum(chances * len(rows), 1e-300)))
    tilted = tilt(np.array(weight * scale**2), np.array(weight * scale * target))
    detail = detail_posterior(np.array(target), np.array(scale), weight)
    assert (tilted.mean, tilted.kl_nats) == pytest.approx((chances @ rows, kl_nats), rel=0.08, abs=0.01)
    assert target * (1 - detail.miss) == pytest.approx(scale * tilted.mean, abs=2e-3)
    assert detail.evidence == pytest.approx(likelihood.mean(), rel=0.08)


def test_the_scales_are_the_nearest_floats():
    exact = [float((Decimal(number) / 8).exp()) for number in range(plan.LOWEST_BIN, plan.HIGHEST_BIN + 1)]
    assert plan.SCALES.tolist() == exact
