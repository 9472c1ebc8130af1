"""Divergences, widths and the shrink function against closed forms and independent integration."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from rec_dist.errors import InputError
from rec_dist.sampling import (
    Categorical,
    Gaussian,
    Laplace,
    Mixture,
    Uniform,
    channel_simulation_divergence_bits,
    encode_samples,
    gaussian_with_divergences,
    infinity_divergence_bits,
    kl_bits,
    width_functions,
)
from rec_dist.sampling.densities.pairs import joint_ratio
from rec_dist.sampling.densities.shrink import solve_shrink

STANDARD = Gaussian(0, 1)


@pytest.mark.parametrize("scale", [0.9, 0.3, 1e-3, 1e-9])
def test_the_channel_simulation_divergence_of_laplaces_has_its_closed_form(scale):
    nats = scale + special.digamma(1 / scale) + np.euler_gamma - 1
    found = channel_simulation_divergence_bits(Laplace(0, scale), Laplace(0, 1))
    assert found == pytest.approx(nats / math.log(2), abs=1e-4)


def test_a_point_mass_costs_its_self_information():
    pair = Categorical([0, 1, 0]), Categorical([3, 1, 4])
    for divergence in (kl_bits, channel_simulation_divergence_bits, infinity_divergence_bits):
        assert divergence(*pair) == pytest.approx(3, abs=1e-6)
        assert divergence(Uniform([0, 1], [1, 3]), Uniform(0, 4)) == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize(
    "target",
    [
        Gaussian(1, 0.25),
        Gaussian(2, 1),
        Gaussian(0, 2),
        Gaussian(np.ones(30), np.repeat([0.5, 0.7, 0.9], 10)),
    ],
)
def test_the_channel_simulation_divergence_lies_just_above_the_kl(target):
    kl = kl_bits(target, STANDARD)
    assert kl < channel_simulation_divergence_bits(target, STANDARD) < kl + math.log2(kl + 1) + 1


@pytest.mark.parametrize(
    ("family", "twin", "parameters"),
    [
        *(
            (Gaussian, stats.norm, pair)
            for pair in [(1, 0.25), (-3, 1e-4), (6, 1.9), (-2, 2), (0.5, 2), (1, 3)]
        ),
        *((Laplace, stats.laplace, pair) for pair in [(1, 0.25), (-3, 1.5), (2, 2), (-1, 2), (0.5, 2)]),
    ],
)
def test_closed_forms_agree_with_the_numerical_ratio(family, twin, parameters):
    exact, numerical = (family(*parameters), family(0.5, 2)), (twin(*parameters), twin(0.5, 2))
    assert kl_bits(*numerical) == pytest.approx(kl_bits(*exact), abs=1e-5)
    assert infinity_divergence_bits(*numerical) == pytest.approx(infinity_divergence_bits(*exact), abs=1e-6)
    levels = [0, 0.1, 0.9, 1.7, 5, 1000]
    assert np.allclose(width_functions(*numerical, levels), width_functions(*exact, levels), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*boost")  # SciPy's own, about a beta quantile of 1e-15.
@pytest.mark.parametrize(
    ("target", "proposal", "bits"),
    [
        (Laplace(0, 0.1), STANDARD, math.inf),
        (Laplace(0, 2), Laplace(0, 1), math.inf),
        (stats.beta(0.5, 2), Uniform(0, 1), math.inf),
        (stats.beta(2, 2), Uniform(0, 1), math.log2(1.5)),
        (Uniform(0, 1), stats.beta(2, 2), math.inf),
        (stats.expon(scale=0.5), stats.expon(), 1),
        (stats.gamma(3, scale=0.5), stats.gamma(3), 3),
        (stats.cauchy(0, 2), stats.cauchy(), 1),
        (STANDARD, Uniform(-9, 9), math.inf),
        (Mixture([1, 3], [Uniform(0, 1), Uniform(5, 6)]), Uniform(0, 8), math.log2(6)),
        (Uniform(0, 3), Mixture([1, 1], [Uniform(0, 1), Uniform(2, 3)]), math.inf),
        (Categorical([1, 1]), Categorical([1, 0]), math.inf),
    ],
)
def test_bounds_of_awkward_pairs(target, proposal, bits):
    found = infinity_divergence_bits(target, proposal)
    assert found == pytest.approx(bits, abs=1e-4) and found >= bits - 1e-6


@pytest.mark.parametrize(
    ("dimensions", "mean", "std"), [(2, 0.5, 0.3), (5, 0, 0.01), (40, 0.2, 0.9), (2, 0.02, 0.9999)]
)
def test_isotropic_widths_are_non_central_chi_squared(dimensions, mean, std):
    target, curvature = Gaussian(np.full(dimensions, mean), std), 1 - std**2
    gaps = np.geomspace(1e-3, 40, 60)
    levels = np.exp(infinity_divergence_bits(target, STANDARD) * math.log(2) - gaps)
    expected = [
        stats.ncx2.cdf(2 * gaps * std**2 / curvature, dimensions, dimensions * (mean / curvature) ** 2),
        stats.ncx2.cdf(2 * gaps / curvature, dimensions, dimensions * (mean * std / curvature) ** 2),
    ]
    assert np.allclose(width_functions(target, STANDARD, levels), expected, rtol=1e-7, atol=1e-30)


def test_unequal_widths_match_an_integral_over_one_dimension():
    first, second = Gaussian(0.4, 0.2), Gaussian(-0.1, 0.95)
    both = Gaussian([0.4, -0.1, 0], [0.2, 0.95, 1])
    x, spacing = np.linspace(-8, 8, 400_001, retstep=True)
    for level in (0.01, 1, 4):
        inner = width_functions(first, STANDARD, level / np.exp(second.logpdf(x) - STANDARD.logpdf(x)))
        expected = [
            width @ np.exp(part.logpdf(x)) * spacing
            for width, part in zip(inner, (STANDARD, second), strict=True)
        ]
        assert np.allclose(width_functions(both, STANDARD, level), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("target", "proposal"),
    [
        (Gaussian(1, 0.25), STANDARD),
        (Gaussian(0.3, 2**-30), STANDARD),
        (Gaussian(1, 0.97), STANDARD),
        (Gaussian([1, 0.2], [0.5, 0.9]), STANDARD),
        (Laplace(2, 0.5), Laplace(0, 1)),
        (Categorical([5, 0, 1, 4]), Categorical([1, 5, 3, 1])),
    ],
)
def test_the_solved_shrink_function_gives_the_target_to_the_stated_accuracy(target, proposal):
    """GPRS returns the density ``∫ survival dt`` up to the time when the level passes the ratio."""
    ratio = joint_ratio(target, proposal, target.shape)
    shrink = solve_shrink(ratio)
    times = np.interp(np.arange(8 * len(shrink.times) - 7) / 8, np.arange(len(shrink.times)), shrink.times)
    levels = np.append(0, np.exp(shrink.log_level(times[1:])))
    widths = ratio.joint_width(shrink.log_level((times[1:] + times[:-1]) / 2))
    if isinstance(target, Categorical):  # Its width jumps, so take each step's mean.
        widths = -np.diff(np.append(1, ratio.joint_residual(np.log(levels[1:])))) / np.diff(levels)
    survival = np.exp(-np.append(0, np.cumsum(widths * np.diff(times))))
    # The total variation is at most half the integral of width * |survival - level'| over time.
    assert np.abs(-np.diff(survival) - widths * np.diff(levels)).sum() / 2 < 1e-5


def test_branch_and_bound_gprs_takes_the_steps_that_the_shrink_equation_gives():
    """Its thinning in levels, against the thesis's loop in time with a general ODE solver."""
    target, count, generator = Gaussian(1.5, 0.2), 20_000, np.random.default_rng(0)
    ratio = joint_ratio(target, STANDARD, ())
    shrink = integrate.solve_ivp(
        lambda _, level: ratio.joint_residual(np.log(level)), (0, 1e5), [1e-12], rtol=1e-6, dense_output=True
    ).sol
    low, high, time, steps, going = np.zeros(count), np.ones(count), 0, 0, np.ones(count, bool)
    while going.any():
        time = np.minimum(time + generator.exponential(size=count) / (high - low), 1e5)
        place = generator.uniform(low, high)
        x, steps = special.ndtri(place), steps + going
        going &= np.exp(ratio.log_ratio(x)) < shrink(time)[0]
        low, high = np.where(x < ratio.peaks[0], (place, high), (low, place))
    found = encode_samples([target] * count, STANDARD, "bnb-gprs").sample_steps
    assert stats.ks_2samp(found, steps).pvalue > 1e-3


@pytest.mark.parametrize(("kl", "infinity"), [(2, 2.8), (2, 25), (30, 2000), (0.1, 0.5)])
def test_a_gaussian_can_be_made_to_order(kl, infinity):
    target = gaussian_with_divergences(kl, infinity)
    assert (kl_bits(target, STANDARD), infinity_divergence_bits(target, STANDARD)) == pytest.approx(
        (kl, infinity)
    )


@pytest.mark.parametrize(("kl", "infinity"), [(2, 2), (2, 1), (-1, 3), (math.nan, 3)])
def test_an_impossible_gaussian_is_refused(kl, infinity):
    with pytest.raises(InputError, match="no Gaussian"):
        gaussian_with_divergences(kl, infinity)
