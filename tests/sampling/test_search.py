"""The scan of superposed processes: limits, screening, late bounds and very large indices."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from rec_dist.sampling import (
    Gaussian,
    Laplace,
    Mixture,
    Uniform,
    decode_sample,
    encode_sample,
    encode_samples,
    kl_bits,
)
from rec_dist.sampling.codes import encode
from rec_dist.sampling.densities.pairs import joint_ratio
from rec_dist.sampling.options import Options
from rec_dist.sampling.poisson.process import Process, candidate_uniforms
from rec_dist.sampling.poisson.rules import AStar
from rec_dist.sampling.poisson.screen import Screen
from rec_dist.sampling.poisson.search import Scan, Search

STANDARD = Gaussian(0, 1)


def test_arrivals_are_a_poisson_process_across_batches():
    process = Process(3, 0, 1, rate=0.25, dimensions=64)
    times = np.concatenate([process.times(batch) for batch in range(6)])
    assert len(times) == process.indices(5).stop
    assert stats.kstest(np.diff(times, prepend=0) * 0.25, "expon").pvalue > 1e-3
    for index in (0, 255, 256, 1279, 1280, 9000):
        assert process.time_of(index) == times[index] and process.count_until(times[index]) == index + 1


def every_arrival(search, batches=3):
    """Times, samples and log ratios of the first batches of all threads, in order of time."""
    parts = []
    for process in search.processes:
        times = np.concatenate([process.times(batch) for batch in range(batches)])
        uniforms = candidate_uniforms(search.seed, 0, process.thread, np.arange(len(times) // 4), 1)
        parts.append(np.stack([times, search.proposal.ppf(uniforms.ravel())]))
    times, points = np.concatenate(parts, axis=1)
    order = np.argsort(times)
    return times[order], points[order], search.ratio.log_ratio(points[order])


@pytest.mark.parametrize("method", ["astar", "gprs"])
@pytest.mark.parametrize("max_steps", [None, 1, 40, 700])
def test_batches_and_threads_give_what_one_loop_over_the_merged_process_gives(method, max_steps):
    target, searches = Gaussian(0.5, 2**-8), []

    def scanner(search):
        searches.append(search)
        return [search.scan(range(3))]

    for seed in range(6):
        options = Options(method, seed, rates=[1, 2, 3], max_steps=max_steps)
        code = encode([target], STANDARD, options, many=False, scanner=scanner)
        times, points, log_ratios = (part[:max_steps] for part in every_arrival(searches[-1]))
        if method == "astar":
            keys = np.log(times) - log_ratios
            winner, steps = keys.argmin(), (np.log(times) <= keys.min() + searches[-1].ratio.log_bound).sum()
        else:
            accepted = log_ratios >= searches[-1].rule.shrink.log_level(times)
            winner = accepted.argmax() if accepted.any() else len(times) - 1
            steps = winner + 1
        assert (code.sample, code.steps) == (points[winner], min(steps + 2, max_steps or math.inf))


@pytest.mark.parametrize("method", ["astar", "gprs", "rejection"])
def test_threads_that_share_nothing_find_the_same_code_with_more_work(method):
    work = {}

    def code(name, groups):
        def scanner(search):
            scans = [search.scan(group) for group in groups]
            work[name] = work.get(name, 0) + sum(scan.scored for scan in scans)
            return scans

        return encode(
            [Gaussian(0, 2**-11)] * 8, STANDARD, Options(method, threads=4), many=True, scanner=scanner
        )

    shared, alone = code("shared", [range(4)]), code("alone", [[3], [2], [1], [0]])
    assert (shared.data, shared.steps) == (alone.data, alone.steps)
    assert work["alone"] > 1.5 * work["shared"]


@pytest.mark.parametrize("method", ["astar", "gprs"])
def test_the_epsilon_budget_is_the_corollarys_and_keeps_its_promise(method):
    target = Gaussian(0.5, 1)  # The ratio is unbounded, so only the budget ends A*.
    budget = math.ceil(2 ** ((kl_bits(target, STANDARD) + 1) / 0.2))
    code = encode_samples([target] * 300, STANDARD, method, epsilon=0.2)
    assert code.data == encode_samples([target] * 300, STANDARD, method, max_steps=budget).data
    assert code.sample_steps.max() <= budget and (method == "gprs" or code.sample_steps.min() == budget)
    assert stats.kstest(code.sample, target.cdf).statistic < 0.1


def test_a_huge_budget_does_no_harm_if_the_exact_search_is_short():
    target = Gaussian(1, 0.25)
    for epsilon in (0.07, 1e-9):
        assert encode_sample(target, STANDARD, epsilon=epsilon).data == encode_sample(target, STANDARD).data


def test_a_limited_search_that_never_meets_the_target_still_has_a_code():
    proposal = Uniform(0, 1)
    code = encode_sample(Uniform(0, 1e-15), proposal, max_steps=10)
    assert code.steps == 10 and decode_sample(code.data, proposal) == code.sample


@pytest.mark.parametrize(
    ("target", "proposal"),
    [
        (Gaussian(0.3, 2**-12), STANDARD),
        (Gaussian(-4, 0.3), STANDARD),
        (Gaussian(1, 2), STANDARD),
        (Uniform(0.5, 0.5001), Uniform(0, 1)),
        (Mixture([1, 1], [Gaussian(-1, 0.001), Laplace(2, 0.01)]), Laplace(0, 1)),
        (Gaussian([0.3, 0, 1], [0.01, 1, 0.1]), STANDARD),
    ],
)
def test_the_screen_drops_most_candidates_and_none_that_matter(target, proposal):
    ratio, quads = joint_ratio(target, proposal, target.shape), range(2**33, 2**33 + 2**14)
    points = proposal.ppf(candidate_uniforms(2**63, 5, 2, np.array(quads), ratio.dimensions))
    best = ratio.log_ratio(points).sum(axis=2).max(axis=1)
    threshold = np.sort(best)[-3]
    survivors = Screen(ratio).surviving_quads(2**63, 5, 2, quads, threshold)
    assert set(quads.start + np.flatnonzero(best >= threshold)) <= set(survivors) and len(survivors) < 100


@pytest.mark.parametrize("method", ["astar", "gprs"])
def test_screening_does_not_change_the_code(method):
    def code(screened):
        def scanner(search):
            return [replace(search, screened=screened).scan([0])]

        return encode([Gaussian(0.3, 2**-19)] * 3, STANDARD, Options(method), many=True, scanner=scanner)

    assert code(True).data == code(False).data and code(True).sample_steps.max() > 2**18


def test_an_index_beyond_32_bits_is_found_coded_and_decoded():
    place = 2**33 + 6
    point = STANDARD.ppf(candidate_uniforms(9, 0, 1, np.array([place // 4]), 1))[0, place % 4, 0]
    target, batch = Gaussian(point, 2**-33), Process(9, 0, 1, 0.5, 1).batch_of(place)

    def scanner(search):  # Only the batch that holds it, since the ones before would take a minute.
        return [Scan(search.scan_batch(1, batch, 10.0), 0)]

    code = encode(
        [target], STANDARD, Options("astar", 9, threads=2, runtime_limit=2**36), many=False, scanner=scanner
    )
    assert code.sample == point == decode_sample(code.data, STANDARD, "astar", 9, threads=2)
    assert code.steps > 2**34 and 34 < code.bits < 50


def test_a_restarted_thread_finds_again_the_key_that_it_published():
    ratio = joint_ratio(Gaussian(0, 2**-10), STANDARD, ())
    search = Search(ratio, AStar(ratio.log_bound), STANDARD, (), 4, 0, np.ones(1))
    first = search.scan([0]).best
    assert search.scan([0], lambda key: first.key).best == first
