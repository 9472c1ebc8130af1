"""Rejection sampling, A* and GPRS over whole samples, and their codes: a thread and an index within it.

The index takes the zeta code of lemma A.1.1. The budget for an ``epsilon`` is that of corollary 4.3.1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling.coder import MISMATCH, Reader, Writer
from rec_dist.sampling.densities.distributions import Categorical, Family
from rec_dist.sampling.densities.pairs import joint_ratio
from rec_dist.sampling.densities.ratios import BoundedRatio, LineRatio, Ratio
from rec_dist.sampling.densities.shrink import solve_shrink
from rec_dist.sampling.options import Contents, Options, Written
from rec_dist.sampling.poisson import sorted_uniforms
from rec_dist.sampling.poisson.process import MAX_DIMENSIONS, MAX_INDEX, candidate_uniforms
from rec_dist.sampling.poisson.rules import AStar, Greedy, Rejection, Rule
from rec_dist.sampling.poisson.search import Scan, Search
from rec_dist.sampling.trees.tree import MAX_TREE_BITS

Scanner = Callable[[Search], list[Scan]]

RUNTIME_LIMITS = {"astar": 2**34, "gprs": 2**34, "rejection": 2**28, "rejection-sorted": 2**24}
"""The expected steps that a method accepts by default: a few minutes of one core, in one dimension."""
_SCREEN_WORDS_BITS = 23  # About a second of NumPy, which is what compiling for the device costs.
_SCREEN_DIMENSIONS = 1024  # The screen keeps 4 kB or more for each, which must stay in a cache.


@dataclass(frozen=True)
class _Admitted:
    """A target whose search will end in reasonable time."""

    ratio: Ratio
    max_steps: int | None
    log2_runtime: float


def _admit(target: Family, contents: Contents, options: Options) -> _Admitted:
    if options.bound_bits is None:
        ratio = joint_ratio(target, contents.proposal, contents.shape)
    else:
        if isinstance(target, Categorical):
            joint_ratio(
                target, contents.proposal, contents.shape
            )  # Checks that the proposal has its categories.
        ratio = BoundedRatio(target, contents.proposal, contents.shape, options.bound_bits * math.log(2))
    infinity_bits, budget_bits, max_steps = ratio.log_bound / math.log(2), math.inf, options.max_steps
    if options.epsilon is not None:
        budget_bits = (ratio.kl_nats() / math.log(2) + 1) / options.epsilon
        max_steps = math.ceil(2 ** min(budget_bits, 64))
    elif max_steps is not None:
        budget_bits = math.log2(max_steps)
    limit_bits = math.log2(options.runtime_limit or RUNTIME_LIMITS[options.method])
    if min(infinity_bits, budget_bits) <= limit_bits:
        reachable = max_steps is not None and max_steps < MAX_INDEX
        return _Admitted(ratio, max_steps if reachable else None, min(infinity_bits, budget_bits))
    above = f"above the runtime_limit of 2^{limit_bits:.3g}"
    if budget_bits < infinity_bits:
        cause = f"the budget is 2^{budget_bits:.1f} steps, {above}"
    elif infinity_bits == math.inf:
        cause = "the density ratio is unbounded (D∞ = inf), so the expected runtime is infinite"
    else:
        cause = f"the expected runtime is 2^{infinity_bits:.1f} steps, {above}"
    if infinity_bits <= budget_bits < math.inf:
        cause += f", and the budget of 2^{budget_bits:.1f} steps is no lower"
    remedy = "astar with a modest max_steps for an approximate sample"
    if isinstance(ratio, LineRatio) and ratio.kl_nats() < ratio.dimensions * MAX_TREE_BITS * math.log(2):
        remedy = f"{'bnb-gprs' if ratio.is_unimodal else 'dyadic-gprs'}, or {remedy}"
    raise InputError(f"{options.method}: {cause}; use {remedy}")


def _rule(method: str, ratio: Ratio) -> Rule:
    if method == "gprs":
        return Greedy(solve_shrink(ratio))
    return AStar(ratio.log_bound) if method == "astar" else Rejection(ratio.log_bound)


def _rates(options: Options) -> np.ndarray:
    return np.ones(1) if options.method == "rejection-sorted" else options.thread_rates


def _mean_log2_index(options: Options) -> float:
    """A thread holds only its share of the arrivals, so naming it shortens the index."""
    thread_bits = special.entr(_rates(options)).sum() / math.log(2)
    return max(options.information_bits - round(thread_bits, 6), 0) + 1


def _samples(contents: Contents, seed: int, threads: np.ndarray, places: np.ndarray) -> np.ndarray:
    streams = np.arange(contents.count)
    uniforms = candidate_uniforms(seed, streams[:, None], threads[:, None], places // 4, contents.dimensions)
    return contents.proposal.ppf(uniforms[streams, places % 4].reshape(contents.count, *contents.shape))


def write(
    writer: Writer, targets: Sequence[Family], contents: Contents, options: Options, scanner: Scanner
) -> Written:
    if contents.dimensions > MAX_DIMENSIONS:
        raise InputError(
            f"{options.method} takes up to {MAX_DIMENSIONS} dimensions, not {contents.dimensions}; "
            "use bnb-gprs"
        )
    admitted = {target: _admit(target, contents, options) for target in dict.fromkeys(targets)}
    rates, found = _rates(options), np.zeros((3, contents.count), np.int64)
    for stream, target in enumerate(targets):
        if stream == 0 or target is not targets[stream - 1]:
            own = admitted[target]
            rule = _rule(options.method, own.ratio)
            is_long = own.log2_runtime + math.log2(contents.dimensions) >= _SCREEN_WORDS_BITS
            screened = (
                is_long and not isinstance(rule, Rejection) and contents.dimensions <= _SCREEN_DIMENSIONS
            )
        search = Search(
            own.ratio,
            rule,
            contents.proposal,
            contents.shape,
            int(options.seed),
            stream,
            rates,
            own.max_steps,
            screened,
        )
        winner, steps = search.conclude(scanner(search))
        found[:, stream] = winner.thread, winner.place, steps
    threads, places, step_counts = found
    if options.method == "rejection-sorted":
        bits = sorted_uniforms.write(writer, places, options)
    else:
        bits = writer.zeta(places + 1, _mean_log2_index(options)) + writer.choices(threads, rates)
    return Written(_samples(contents, options.seed, threads, places), step_counts, bits)


def read(reader: Reader, contents: Contents, options: Options) -> np.ndarray:
    if contents.dimensions > MAX_DIMENSIONS:
        raise CorruptError(MISMATCH)
    if options.method == "rejection-sorted":
        places = sorted_uniforms.read(reader, contents.count, options)
    else:
        places = reader.zeta(contents.count, _mean_log2_index(options), MAX_INDEX) - 1
    threads = reader.choices(contents.count, _rates(options))
    reader.finish()
    return _samples(contents, options.seed, threads, places)
