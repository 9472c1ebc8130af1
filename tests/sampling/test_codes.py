"""The bytes: the range coder, stored codes, shapes, and what is refused."""

import doctest
import json
import math
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling import (
    METHODS,
    Categorical,
    Gaussian,
    Laplace,
    Mixture,
    Uniform,
    codes,
    decode_sample,
    decode_samples,
    encode_sample,
    encode_samples,
)
from rec_dist.sampling.coder import MAX_INTEGER, Reader, Writer
from rec_dist.sampling.options import Keywords, Options

STANDARD = Gaussian(0, 1)
GOLDEN = json.loads(Path(__file__).with_name("golden.json").read_text())


def problem(method, means):
    """Targets and options that suit the method."""
    targets = [
        Uniform(mean - 0.25, mean + 0.25) if method == "dither" else Gaussian(mean, 0.5) for mean in means
    ]
    return targets, {"scale": 0.5} if "dither" in method else {"threads": 2}


@given(
    st.lists(st.integers(1, MAX_INTEGER), max_size=20), st.lists(st.tuples(st.booleans(), st.floats(0, 1)))
)
def test_a_stream_returns_what_was_written_in_the_fewest_whole_bytes(integers, turns):
    taken, chances = np.array(turns, float).reshape(-1, 2).T.copy()
    writer = Writer()
    writer.zeta(np.array(integers, np.int64), 5)
    writer.turns(taken.astype(bool), chances)
    data = writer.finish()
    reader = Reader(data)
    assert reader.zeta(len(integers), 5).tolist() == integers
    assert reader.turns(chances).tolist() == taken.tolist()
    reader.finish()
    assert writer.bits <= 8 * len(data) <= writer.bits + 8


@pytest.mark.parametrize("value", [1, 2, 31, 1000, 2**33 + 1])
def test_an_index_costs_what_the_zeta_distribution_says(value):
    writer, exponent = Writer(), 1 + 1 / 5
    writer.zeta(np.full(100, value), 5)
    assert writer.bits / 100 == pytest.approx(
        exponent * math.log2(value) + math.log2(special.zeta(exponent)), abs=0.06
    )


@pytest.mark.parametrize("method", METHODS)
def test_stored_codes_still_decode_and_are_still_written(method):
    targets, options = problem(method, [-2, 0.1, 1, 2.5])
    data, samples = bytes.fromhex(GOLDEN[method]["data"]), GOLDEN[method]["samples"]
    assert decode_samples(data, STANDARD, method, 2026, **options) == pytest.approx(samples, abs=1e-12)
    assert encode_samples(targets, STANDARD, method, 2026, **options).data == data


@pytest.mark.parametrize("method", METHODS)
def test_damaged_data_gives_an_error_or_a_sample_and_nothing_worse(method):
    data, options = bytes.fromhex(GOLDEN[method]["data"]), problem(method, [])[1]
    for damaged in (b"", data[:-2], data + b"\0"):
        with pytest.raises(CorruptError):
            decode_samples(damaged, STANDARD, method, 2026, **options)
    generator, refused = np.random.default_rng(0), 0
    for junk in (b"\xff" * 9, *(generator.bytes(12) for _ in range(15))):
        for decode in (decode_sample, decode_samples):
            try:
                decode(junk, STANDARD, method, **options)
            except CorruptError:
                refused += 1
    assert refused >= 28


@pytest.mark.parametrize("method", METHODS)
def test_the_decoder_learns_the_shape_and_the_count(method):
    (target,), options = problem(method, [np.array([[0.1, -0.2, 0.3]])])
    for proposal in (STANDARD, Gaussian([0, 0, 0], 1), Gaussian(0, [[1, 2, 1]])):
        code = encode_sample(target, proposal, method, **options)
        assert code.sample.shape == (1, 3)
        assert np.array_equal(decode_sample(code.data, proposal, method, **options), code.sample)
    assert (
        decode_samples(encode_samples([], STANDARD, method, **options).data, STANDARD, method, **options).size
        == 0
    )


def test_targets_of_different_kinds_and_long_arrays_share_a_stream():
    proposal = Laplace(0, 2)
    code = encode_samples([Gaussian(1, 1e-3), Laplace(-2, 1e-3), stats.norm(3, 1e-3)], proposal, "bnb-gprs")
    assert decode_samples(code.data, proposal, "bnb-gprs") == pytest.approx([1, -2, 3], abs=0.02)
    means = np.linspace(-2, 2, 20_000).reshape(2, -1)
    code = encode_sample(Gaussian(means, 0.1), Gaussian(means[0] / 2, [[1], [2]]), "bnb-gprs")
    errors = decode_sample(code.data, Gaussian(means[0] / 2, [[1], [2]]), "bnb-gprs") - means
    assert stats.kstest(errors.ravel() / 0.1, "norm").pvalue > 1e-3


def test_a_joint_density_of_ones_own_needs_only_logpdf_and_a_bound():
    covariance = np.array([[0.3, 0.25], [0.25, 0.3]])
    target, proposal = stats.multivariate_normal(cov=covariance), Gaussian([0, 0], 1)
    code = encode_samples([target] * 400, proposal, bound_bits=-math.log2(np.linalg.det(covariance)) / 2)
    assert np.cov(decode_samples(code.data, proposal).T) == pytest.approx(covariance, abs=0.06)


def test_decoding_evaluates_one_candidate_however_long_the_search_was():
    class Counting:
        calls = 0

        def ppf(self, probability):
            self.calls += np.size(probability)
            return special.ndtri(probability)

    code, proposal = encode_sample(Gaussian(0, 2**-15), STANDARD), Counting()
    assert code.steps > 1000 and decode_sample(code.data, proposal) == code.sample and proposal.calls < 5


class Broken(Gaussian):
    def logpdf(self, x):
        return np.full(np.shape(x), np.nan)


TWO_MODES = Mixture([1, 1], [Gaussian(-1, 0.1), Gaussian(1, 0.1)])


@pytest.mark.parametrize(
    ("target", "method", "options", "message", "remedy"),
    [
        (Gaussian(1, 1), "astar", {}, "unbounded", "bnb-gprs"),
        (Gaussian(0, 2), "gprs", {}, "unbounded", "dyadic-gprs"),
        (Gaussian(0, 2**-36), "astar", {}, r"2\^36.0 steps", "bnb-gprs"),
        (Gaussian(0, 2**-30), "rejection", {}, r"2\^30.0 steps", "bnb-gprs"),
        (Gaussian(0, 2**-12), "gprs", {"runtime_limit": 1024}, r"2\^12.0 steps.*2\^10", "bnb-gprs"),
        (Gaussian(2, 1), "astar", {"epsilon": 0.01}, r"2\^388.5 steps", "bnb-gprs"),
        (Gaussian(2, 1), "bnb-astar", {}, "unbounded", "bnb-gprs"),
        (TWO_MODES, "bnb-astar", {}, "2 modes", "dyadic-astar"),
        (Laplace([0, 0], 0.5), "bnb-astar", {}, "unbounded", "dyadic-gprs"),
        (Uniform([0, 0], 1), "gprs", {}, "no width function", "astar"),
        (Laplace(0, 1), "layered-dither", {"scale": 1}, "takes a Uniform", None),
        (Gaussian(0, 0.5), "layered-dither", {"scale": 1}, "differs", "bnb-gprs"),
        (Gaussian(0, 0.5), "layered-dither", {}, "needs scale", None),
        (Gaussian(1e30, 1), "layered-dither", {"scale": 1}, "median", None),
        (Gaussian(0.3, 2**-50), "bnb-gprs", {}, "cannot resolve", None),
        (Gaussian(50, 0.5), "bnb-gprs", {}, "cannot resolve", None),
        (Gaussian(1e200, 0.5), "astar", {}, "unbounded", None),
        (Gaussian(1, 0.25), "astar", {"bound_bits": 1}, "exceeds its bound", None),
        (Broken(0, 0.5), "astar", {"bound_bits": 1}, "NaN", None),
        (Categorical([1, 2]), "astar", {}, "another Categorical", None),
        (stats.norm([0, 0], 0.5), "astar", {}, "bound_bits", None),
        (0.5, "astar", {}, "float is used as a distribution", None),
        (STANDARD, "A*", {}, "unknown method", None),
        (STANDARD, "bnb-gprs", {"max_steps": 5}, "applies to", None),
        (STANDARD, "astar", {"max_steps": 5, "epsilon": 0.5}, "not both", None),
        (STANDARD, "astar", {"threads": 0}, "threads", None),
        (STANDARD, "astar", {"threads": 3, "rates": [1, 2]}, "rates", None),
        (STANDARD, "astar", {"rates": [1, 0]}, "rates", None),
        (STANDARD, "astar", {"seed": -1}, "seed", None),
        (STANDARD, "astar", {"information_bits": math.nan}, "information_bits", None),
    ],
)
def test_a_refusal_gives_the_figure_and_a_method_that_works(target, method, options, message, remedy):
    with pytest.raises(InputError, match=message) as refusal:
        encode_sample(target, STANDARD, method, **options)
    assert "\n" not in str(refusal.value)
    if remedy:
        assert f"use {remedy}" in str(refusal.value)
        encode_sample(target, STANDARD, remedy)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Gaussian(math.nan, 1),
        lambda: Gaussian(0, [1, 0]),
        lambda: Gaussian([0, 0], [1, 1, 1]),
        lambda: Gaussian("a", 1),
        lambda: Laplace(0, math.inf),
        lambda: Uniform(1, 1),
        lambda: Categorical([0, 0]),
        lambda: Categorical([-1, 2]),
        lambda: Mixture([1], [STANDARD, STANDARD]),
        lambda: encode_sample(Uniform(0, 2), Uniform(0, 1), "bnb-gprs"),
        lambda: encode_sample(Gaussian([0, 0], 1), Gaussian([0, 0, 0], 1)),
        lambda: encode_sample(Categorical([1, 1]), STANDARD, bound_bits=2),
        lambda: encode_samples(STANDARD, STANDARD),
        lambda: decode_sample("00", STANDARD),
    ],
)
def test_bad_distributions_and_arguments_are_refused(make):
    with pytest.raises(InputError):
        make()


def test_the_docstring_example_runs():
    result = doctest.testmod(codes)
    assert result.attempted and not result.failed


def test_the_typed_keywords_are_the_options():
    assert ["method", "seed", *Keywords.__annotations__] == [field.name for field in fields(Options)]
