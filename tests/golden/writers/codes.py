"""Sample codes."""

# ruff: noqa: I001  (it sorts by the modules that exist here, and these are those of the release)

from functools import partial
from unittest.mock import patch

import numpy as np
from golden.observe import distribution

from rec_dist import sampling
from rec_dist.sampling.search import Arrival, Search

NORMAL = ["Gaussian", 0.0, 1.0]
_SEED = 0xFEDCBA9876543210


def _coded(targets, proposal, many=True, **options):
    made = [distribution(target) for target in targets]
    encode = partial(sampling.encode_samples, made) if many else partial(sampling.encode_sample, made[0])
    code = encode(distribution(proposal), **options)
    return {"data": code.data.hex(), "proposal": proposal, "many": many, "options": options}


def _placed(places, **options):
    """With winners that no search would live to reach."""
    winners = iter(Arrival(0.0, 0, place, 1.0) for place in places)
    with patch.object(Search, "conclude", lambda *_: (next(winners), 1)):
        return _coded([NORMAL] * len(places), NORMAL, **options)


def _gaussians(count, std=0.3, reach=1.5):
    return [["Gaussian", mean, std] for mean in np.linspace(-reach, reach, count).round(3).tolist()]


def _usual(method):
    if method == "dither":
        return _coded(
            [["Uniform", n / 4 - 2, n / 4 - 1.5] for n in range(16)], NORMAL, method=method, scale=0.5
        )
    return _coded(_gaussians(16), NORMAL, method=method, **{"scale": 0.3} if "dither" in method else {})


_MIXTURE = ["Mixture", [1, 2], [["Gaussian", -1.0, 1.0], ["Laplace", 1.0, 0.7]]]
CASES = {
    **{method: partial(_usual, method) for method in sampling.METHODS},
    "one": partial(_coded, _gaussians(1), NORMAL, False, method="gprs", seed=_SEED),
    "none": partial(_coded, [], NORMAL),
    "threads": partial(_coded, _gaussians(16), NORMAL, threads=5, seed=_SEED, information_bits=7.5),
    "many-threads": partial(_coded, _gaussians(8), NORMAL, threads=40, method="rejection"),
    "rates": partial(_coded, _gaussians(16), NORMAL, rates=[1, 2, 7], method="gprs"),
    "own-shape": partial(_coded, [["Gaussian", [[0.5, 0, -0.5], [0.1, 0.2, 0.3]], 0.8]] * 3, NORMAL),
    "diagonal": partial(_coded, [["Gaussian", [0.5, 9], [0.5, 1]]] * 3, ["Gaussian", [0, 10], [1, 2]]),
    "laplace": partial(_coded, _gaussians(12), ["Laplace", 0.5, 2.0], method="astar"),
    "laplace-tree": partial(
        _coded, [["Laplace", n - 5.0, 0.2] for n in range(12)], ["Laplace", 0.5, 2.0], method="bnb-gprs"
    ),
    "uniform": partial(_coded, [["Uniform", n / 4, n / 4 + 0.5] for n in range(8)], ["Uniform", -1.0, 3.0]),
    "uniform-tree": partial(
        _coded,
        [["Uniform", n / 4, n / 4 + 0.5] for n in range(8)],
        ["Uniform", -1.0, 3.0],
        method="bnb-astar",
    ),
    "categorical": partial(_coded, [["Categorical", [3, 1, 0, 2]]] * 24, ["Categorical", [1, 2, 3, 4]]),
    "mixture": partial(_coded, _gaussians(4), _MIXTURE, method="dyadic-astar"),
    "deep-tree": partial(_coded, _gaussians(4, 0.01, 12), NORMAL, method="bnb-gprs", information_bits=100),
    "deep-dyadic": partial(_coded, _gaussians(4, 0.01, 12), NORMAL, method="dyadic-gprs", seed=_SEED),
    "fine-dither": partial(_coded, _gaussians(24, 1e-5, 7), NORMAL, method="layered-dither", scale=1e-5),
    "laplace-dither": partial(
        _coded, _gaussians(8, 0.01, 20), ["Laplace", 0.5, 2.0], method="layered-dither", scale=0.01
    ),
    "far-places": partial(_placed, [3**power for power in range(33)]),
    "far-sorted": partial(_placed, [0, 1, 70_001, 300_000], method="rejection-sorted"),
}
