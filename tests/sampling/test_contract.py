"""What every sampler promises: the same sample back, the right distribution, and the thesis's bounds."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pytest
from scipy import stats

from rec_dist.sampling import (
    METHODS,
    Categorical,
    Gaussian,
    Laplace,
    Mixture,
    Uniform,
    decode_sample,
    decode_samples,
    encode_sample,
    encode_samples,
    gaussian_with_divergences,
    infinity_divergence_bits,
    kl_bits,
    overdispersed_proposal,
    rate_lower_bound_bits,
)
from rec_dist.sampling.poisson import rules

LEVEL = 1e-4  # There are about a hundred tests of fit, and none should fail by chance.
STANDARD = Gaussian(0, 1)
SCANS = ("rejection", "rejection-sorted", "astar", "gprs")
TREES = ("bnb-astar", "bnb-gprs", "dyadic-astar", "dyadic-gprs")
TWO_MODES = Mixture([1, 2], [Gaussian(-1, 0.1), Gaussian(1, 0.2)])


@dataclass
class Case:
    name: str
    method: str
    target: object
    proposal: object = STANDARD
    options: dict = field(default_factory=dict)

    @cached_property
    def code(self):
        count = 300 if self.method in SCANS else 4000
        return encode_samples([self.target] * count, self.proposal, self.method, 1, **self.options)

    def __str__(self):
        return f"{self.method}-{self.name}"


def cases(name, methods, *pair, **options):
    return [Case(name, method, *pair, options=options) for method in methods]


CASES = [
    *cases("gaussian", SCANS + TREES, Gaussian(1, 0.25)),
    *cases("threads", ("rejection", "astar", "gprs"), Gaussian(1, 0.25), threads=3),
    *cases("rates", ("astar", "gprs"), Gaussian(1, 0.25), rates=[1, 9]),
    *cases("several-batches", ("astar", "gprs"), Gaussian(-0.5, 2**-10)),
    *cases(
        "diagonal",
        ("astar", "gprs", *TREES),
        Gaussian([0.5, 2, -0.3], [0.3, 2, 0.8]),
        Gaussian([0, 2, 0], [1, 2, 2]),
    ),
    *cases("laplace", ("astar", "gprs", *TREES), Laplace(-1, 0.3), Laplace(0.5, 2)),
    *cases("uniform", ("gprs", *TREES), Uniform(0.1, 0.3), Uniform(0, 2)),
    *cases(
        "categorical", ("rejection", "astar", "gprs"), Categorical([5, 0, 1, 4]), Categorical([1, 5, 3, 1])
    ),
    *cases("two-families", ("gprs", "bnb-astar", "bnb-gprs"), Uniform(1, 1.5), Laplace(0, 1)),
    *cases("scipy", ("astar", "bnb-astar", "bnb-gprs"), stats.beta(3, 5), stats.norm(1, 2)),
    *cases("two-modes", ("astar", "gprs", "dyadic-astar", "dyadic-gprs"), TWO_MODES),
    *cases("30-bits-upper-tail", TREES, Gaussian(6.4, 0.5)),
    *cases("30-bits-narrow", TREES, Gaussian(0.3, 2**-31)),
    *cases("100-bits-lower-tail", TREES, Gaussian(-12, 0.1)),
    *cases("unbounded", ("bnb-gprs", "dyadic-gprs"), Gaussian(3, 1)),
    *cases("wider", ("dyadic-gprs",), Gaussian(1, 2)),
    *cases("same", ("astar", "gprs", *TREES), STANDARD),
    *cases("uniform", ("dither",), Uniform(0.5, 0.75), scale=0.25),
    *cases("gaussian", ("layered-dither",), Gaussian(1, 0.25), scale=0.25),
    *cases("outlier", ("layered-dither",), Gaussian([500, -9], [0.25, 2]), scale=[0.25, 2]),
]


def fit(samples, target):
    """The p-value of the samples under the target."""
    if isinstance(target, Categorical):
        counts, possible = np.bincount(samples, minlength=4), target.probabilities > 0
        assert not counts[~possible].any()
        return stats.chisquare(counts[possible], len(samples) * target.probabilities[possible]).pvalue
    uniforms = target.cdf(samples).reshape(len(samples), -1)
    return stats.kstest(uniforms, "uniform", axis=0).pvalue.min()


def test_every_method_has_a_case():
    assert {case.method for case in CASES} == set(METHODS)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_samples_come_back_and_follow_the_target(case):
    decoded = decode_samples(case.code.data, case.proposal, case.method, 1, **case.options)
    assert np.array_equal(decoded, case.code.sample)
    assert fit(decoded, case.target) > LEVEL
    assert len(case.code.data) == math.ceil(case.code.bits / 8)
    assert 0 < case.code.bits - case.code.sample_bits.sum() < 60  # The count and the shape.


@pytest.mark.parametrize("case", {case.method: case for case in reversed(CASES)}.values(), ids=str)
def test_one_sample_comes_back(case):
    for seed in (0, 1, 2**64 - 1):
        code = encode_sample(case.target, case.proposal, case.method, seed, **case.options)
        assert decode_sample(code.data, case.proposal, case.method, seed, **case.options) == code.sample
        assert np.ndim(code.sample) == 0 and len(code.data) == math.ceil(code.bits / 8) <= 3


@pytest.mark.parametrize("mistake", ["no arrival times", "no shrink function"])
def test_a_wrong_sampler_fails_the_same_test(mistake, monkeypatch):
    method = "astar" if mistake == "no arrival times" else "gprs"
    monkeypatch.setattr(rules.AStar, "keys", lambda self, log_ratios, *_: -log_ratios)
    monkeypatch.setattr(
        rules.Greedy,
        "keys",
        lambda self, log_ratios, times, *_: np.where(log_ratios > 1, np.log(times), np.inf),
    )
    case = Case("wrong", method, Gaussian(1, 0.25))
    assert fit(case.code.sample, case.target) < LEVEL


@pytest.mark.parametrize("case", [case for case in CASES if case.method in SCANS], ids=str)
def test_a_scan_takes_the_bound_plus_the_other_threads_in_steps(case):
    threads = case.options.get("threads") or len(case.options.get("rates", [1]))
    expected = 2 ** infinity_divergence_bits(case.target, case.proposal) + threads - 1
    steps = case.code.sample_steps
    assert abs(steps.mean() - expected) <= 4 * stats.sem(steps)
    assert expected / 1.5 < steps.mean() < 1.5 * expected  # One wild run would excuse anything above.


def test_the_steps_of_astar_are_geometric_in_whatever_bound_it_is_given():
    steps = encode_samples([Gaussian(1, 0.25)] * 600, STANDARD, "astar", bound_bits=4).sample_steps
    edges = np.array([0, 1, 3, 7, 15, 30, 10**6])
    expected = len(steps) * np.diff(stats.geom(1 / 16).cdf(edges))
    assert stats.chisquare(np.histogram(steps, edges + 0.5)[0], expected).pvalue > LEVEL


@pytest.mark.parametrize(
    "case", [case for case in CASES if case.method in TREES and case.name != "diagonal"], ids=str
)
def test_tree_searches_keep_the_runtime_bounds(case):
    if case.method.endswith("astar"):
        bound = (infinity_divergence_bits(case.target, case.proposal) + 2) / (math.log2(math.e) - 1)
    else:
        bound = 2.26 * kl_bits(case.target, case.proposal) + 9.66
    assert case.code.sample_steps.mean() <= bound


def test_only_astar_slows_down_as_the_ratio_gets_taller():
    def steps(method, infinity_bits):
        return encode_samples([gaussian_with_divergences(2, infinity_bits)] * 1000, STANDARD, method).steps

    assert steps("bnb-astar", 25) > 3 * steps("bnb-astar", 3)
    assert steps("bnb-gprs", 25) < 1.3 * steps("bnb-gprs", 3)


def gaussian_channel(information_bits, count):
    """Targets for the source's draws, the source's standard deviation, and the marginal. The noise is 1."""
    marginal_std = 2**information_bits
    source_std = math.sqrt(marginal_std**2 - 1)
    draws = source_std * stats.norm.ppf((np.arange(count) + 0.5) / count)
    return [Gaussian(draw, 1) for draw in draws], source_std, Gaussian(0, marginal_std)


@pytest.mark.parametrize("information", [1, 6])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in ("astar", "gprs", *TREES)),
        ("astar", {"threads": 4}),
        ("layered-dither", {"scale": 1}),
    ],
    ids=str,
)
def test_the_bytes_of_a_gaussian_channel_lie_between_the_two_bounds(method, options, information):
    targets, source_std, marginal = gaussian_channel(information, 150 if method in SCANS else 2000)
    code = encode_samples(targets, marginal, method, information_bits=information, **options)
    gain = (source_std / marginal.std) ** 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    posteriors = [Gaussian(gain * marginal.std * node, math.sqrt(gain)) for node in nodes]
    lower = rate_lower_bound_bits(posteriors, Gaussian(0, source_std), weights)
    assert (
        information < lower < 8 * len(code.data) / len(targets) < information + math.log2(information + 2) + 3
    )


def test_sorting_the_uniforms_pays_when_the_bound_is_far_above_the_divergence():
    targets = [gaussian_with_divergences(1, 12)] * 60
    plain, ranked = (
        encode_samples(targets, STANDARD, method) for method in ("rejection", "rejection-sorted")
    )
    assert np.array_equal(plain.sample, ranked.sample)
    assert ranked.bits < plain.bits - 2 * len(targets)


def test_the_overdispersed_proposal_has_the_least_mean_runtime():
    def runtime(std):
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        bits = [infinity_divergence_bits(Gaussian(5 + 3 * node, 2), Gaussian(5, std)) for node in nodes]
        return weights @ np.exp2(bits)

    best = overdispersed_proposal(Gaussian(5, 3), 2)
    assert best.mean == 5 and runtime(best.std) < min(runtime(0.98 * best.std), runtime(1.02 * best.std))
