"""The block search against a direct evaluation of its definition."""

import numpy as np
import pytest
from scipy import stats

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling import block_samples, search_blocks
from rec_dist.sampling.blocks.astar import prepare_search
from rec_dist.sampling.randomness import words_to_uniforms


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
