"""The block search against a direct evaluation of its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling import block_samples, search_blocks
from rec_dist.sampling.blocks import scoring
from rec_dist.sampling.blocks.astar import merge_leaders, prepare_search
from rec_dist.sampling.blocks.stopping import least_scores
from rec_dist.sampling.randomness import words_to_normals, words_to_uniforms


@pytest.mark.parametrize(("d", "bits", "threads"), [(5, 6, 1), (70, 9, 3), (5, 15, 3), (3, 1, 4), (3, 0, 1)])
def test_the_winner_has_the_least_time_over_ratio(d, bits, threads):
    quadratic, linear = np.random.default_rng(d).uniform(-0.2, 1, (2, 3, d))
    search = prepare_search(quadratic, linear, bits, 7, 8, threads)
    log_times = []
    for thread in range(search.threads):
        count = len(search.rows(thread))
        waits = -np.log(words_to_uniforms(search.arrival_words(thread, np.arange(count))[:count]))
        log_times.append(np.log(np.cumsum(waits) * 2**bits / count))
    # Signs belong to a block's place in the call, so they are read off one candidate and applied to all.
    rows = block_samples(np.arange(2**bits), d, bits, 7, 8)
    reference = block_samples(np.zeros(2**bits + 3, int), d, bits, 7, 8)
    candidates = (rows / reference[:-3])[None] * reference[:3, None]
    log_ratios = (linear[:, None] * candidates - quadratic[:, None] * candidates**2 / 2).sum(axis=2)
    expected = (np.concatenate(log_times) - log_ratios).argmin(axis=1)
    assert search_blocks(quadratic, linear, bits, 7, 8, threads).tolist() == expected.tolist()


def test_samples_follow_the_target_when_candidates_are_plenty():
    mean, std = np.array([[0.7, -0.4]]), np.array([[0.5, 0.8]])
    errors = []
    for seed in range(300):
        index = search_blocks(1 / std**2 - 1, mean / std**2, 10, seed, 0, threads=2)
        errors.append((block_samples(index, 2, 10, seed, 0) - mean) / std)
    assert stats.kstest(np.ravel(errors), "norm").pvalue > 1e-3


def test_padding_and_later_blocks_change_nothing():
    quadratic, linear = np.random.default_rng(0).uniform(0, 2, (2, 150, 5))
    indices = search_blocks(quadratic, linear, 10, 1, 2)
    padded = (np.pad(part[:3], ((0, 0), (0, 65))) for part in (quadratic, linear))
    assert np.array_equal(search_blocks(*padded, 10, 1, 2), indices[:3])
    assert np.array_equal(
        block_samples(indices[:3], 200, 10, 1, 2)[:, :5], block_samples(indices, 5, 10, 1, 2)[:3]
    )


def test_candidates_never_change():
    samples = block_samples(np.array([5, 2**33 + 5]), 66, 34, 1, 2)
    assert samples[:, [0, 1, 64]] == pytest.approx(
        np.array([[-2.38720076, -0.33828765, 2.38720076], [-0.83823413, 0.90422093, -0.83823413]])
    )


def test_no_blocks_and_bad_input():
    empty = np.zeros((0, 4))
    assert block_samples(search_blocks(empty, empty, 8, 0, 0), 4, 8, 0, 0).shape == (0, 4)
    with pytest.raises(InputError, match="NaN"):
        search_blocks(np.ones((1, 2)), np.array([[0, np.nan]]), 8, 0, 0)
    with pytest.raises(InputError, match="41"):
        search_blocks(np.ones((1, 2)), np.ones((1, 2)), 41, 0, 0)
    with pytest.raises(CorruptError):
        block_samples(np.array([256]), 2, 8, 0, 0)


def gaussian_blocks(count, d, std, seed=0):
    mean = np.random.default_rng(seed).normal(0, 0.7, (count, d))
    return np.broadcast_to(1 / std**2 - 1, mean.shape), mean / std**2


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("count", "d", "std"), [(5, 1, 0.1), (300, 2, 0.02), (300, 4, 0.17), (40, 70, 0.999)]
)
def test_stopping_spares_candidates_and_changes_no_winner(count, d, std, threads, monkeypatch):
    quadratic, linear = gaussian_blocks(count, d, std)
    search = prepare_search(quadratic, linear if d < 70 else linear / 500, 16, 1, 2, threads)
    stopped = scoring.search_threads(search, range(threads))
    monkeypatch.setattr(scoring, "stopping_floors", lambda _: None)
    whole = scoring.search_threads(search, range(threads))
    assert stopped.scored < 0.9 * whole.scored and whole.scored == count << 16
    assert np.array_equal(stopped.rows, whole.rows) and np.array_equal(stopped.scores, whole.scores)


def test_a_thread_stops_on_anothers_scores_and_finds_its_own_again():
    search = prepare_search(*gaussian_blocks(300, 2, 0.01), 18, 1, 2, 4)
    alone = [scoring.search_threads(search, [thread]) for thread in range(4)]
    best = np.min([found.scores for found in alone], axis=0)
    told = [scoring.search_threads(search, [thread], lambda _: best) for thread in range(4)]
    assert np.array_equal(merge_leaders(told), merge_leaders(alone))
    assert sum(found.scored for found in told) < 0.8 * sum(found.scored for found in alone)


def test_nothing_is_shared_or_checked_where_no_block_would_stop():
    search = prepare_search(*gaussian_blocks(200, 40, 0.7), 15, 1, 2, 2)
    assert scoring.search_threads(search, [0, 1], share=pytest.fail).scored == 200 << 15


@given(arrays(np.float32, (2, 8, 3), elements=st.floats(-(2.0**20), 2.0**20, width=32)))
def test_no_row_scores_below_the_floor(terms):
    """The rows are each block's best within the table's range, so the floor is nearly reached too."""
    weights = prepare_search(*terms, 16, 0, 0, 1).weights
    extreme = words_to_normals(np.zeros(2, np.uint32), np.float32)[0]
    linear, quadratic = np.split(weights.astype(float), 2, axis=1)
    best = np.clip(-linear / np.maximum(2 * quadratic, 1e-60), -extreme, extreme)
    best = np.where(quadratic > 0, best, np.where(linear > 0, -extreme, extreme))
    table = np.tile(best, (8, 1)).astype(np.float32)
    scores, _ = scoring._best_rows(weights, table, np.full(64, 11, np.float32))
    floors = 11 + least_scores(weights)
    assert np.all(floors <= scores)
    assert np.allclose(floors, scores, 1e-5, 1e-3)
