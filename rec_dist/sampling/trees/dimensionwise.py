"""The branch-and-bound methods, which code every dimension of every sample by a search of its own.

Section 5.2.3 describes this, and the dyadic variants for ratios with several modes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from rec_dist.errors import InputError
from rec_dist.sampling.coder import Reader, Writer
from rec_dist.sampling.densities.distributions import Family, Parametric
from rec_dist.sampling.densities.pairs import line_ratio
from rec_dist.sampling.densities.ratios import LineRatio
from rec_dist.sampling.options import Contents, Options, Written
from rec_dist.sampling.trees import astar, gprs
from rec_dist.sampling.trees.tree import MAX_DEPTH, MAX_TREE_BITS, Chosen, Tree

METHODS = ("bnb-astar", "bnb-gprs", "dyadic-astar", "dyadic-gprs")
_CHUNK = 16384  # Elements searched together, so that their state stays in the CPU's cache.
_RESOLUTION = 2.0**-40  # A target this narrow still spans 4,096 values of float64.


def stacked(targets: Sequence[Family], shape: tuple[int, ...]) -> Family | None:
    """The targets as one distribution ``[count, *shape]``, if they are of one parametric family."""
    kind = type(targets[0])
    if not issubclass(kind, Parametric) or any(type(target) is not kind for target in targets):
        return None
    columns = zip(*(vars(target).values() for target in targets), strict=True)
    return kind(*([np.broadcast_to(value, shape) for value in column] for column in columns))


def _chunks(targets: Sequence[Family], contents: Contents) -> Iterator[tuple[LineRatio, np.ndarray]]:
    """Ratios, each with the elements that it is for."""
    runs = [(target, len(list(run))) for target, run in itertools.groupby(targets)]
    if len(runs) > 1 and (together := stacked(targets, contents.shape)):
        runs = [(together, contents.count)]
    first = 0
    for target, count in runs:
        size = count * contents.dimensions
        for start in range(0, size, _CHUNK):
            elements = np.arange(start, min(start + _CHUNK, size))
            yield line_ratio(target, contents.proposal, (count, *contents.shape), elements), first + elements
        first += size


def _check(ratio: LineRatio, method: str) -> None:
    bound_bits = ratio.peak_log_ratios.max() / math.log(2)
    splitting, rule = method.split("-")
    if rule == "astar" and bound_bits > MAX_TREE_BITS:
        size = "unbounded (D∞ = inf)" if bound_bits == math.inf else f"as high as 2^{bound_bits:.0f}"
        remedy = "bnb-gprs" if ratio.is_unimodal else "dyadic-gprs"
        raise InputError(f"{method}: the density ratio is {size}, beyond 2^{MAX_TREE_BITS}; use {remedy}")
    if splitting == "bnb" and not ratio.is_unimodal:
        remedy = "dyadic-gprs" if bound_bits > MAX_TREE_BITS else f"dyadic-{rule}"
        raise InputError(f"{method}: the density ratio has {len(ratio.peaks)} modes; use {remedy}")
    lower, upper = ratio.target.ppf(np.array([[0.25], [0.75]]))
    mass = ratio.proposal.mass(lower, upper)
    tail = np.minimum(ratio.proposal.cdf(upper), ratio.proposal.sf(lower))
    if (
        (mass < 2.0**-MAX_TREE_BITS).any()
        or (mass < _RESOLUTION * tail).any()
        or (upper - lower < _RESOLUTION * np.abs(upper)).any()
    ):
        raise InputError(
            f"{method}: float64 cannot resolve a target narrower than 2^-40 of its surroundings, or "
            f"more than {MAX_TREE_BITS} bits into a tail; use a proposal closer to it"
        )


def _tree(options: Options) -> Tree:
    return Tree(options.seed, dyadic=options.method.startswith("dyadic"))


def write(writer: Writer, targets: Sequence[Family], contents: Contents, options: Options) -> Written:
    chunks = list(_chunks(targets, contents))
    for ratio, _ in chunks:
        _check(ratio, options.method)
    search = astar.search if options.method.endswith("astar") else gprs.search
    tree, chosen = _tree(options), Chosen.empty(contents.count * contents.dimensions)
    for ratio, elements in chunks:
        found = search(ratio, tree, elements, MAX_DEPTH)
        if found is None:
            raise InputError(
                f"{options.method}: a search passed {MAX_DEPTH} steps; use a proposal closer to the target"
            )
        for whole, part in zip(chosen, found, strict=True):
            whole[elements] = part
    point, bits = tree.write(writer, chosen, options.mean_log2_depth)
    return Written(contents.element_proposals().point(*point), chosen.steps, bits)


def read(reader: Reader, contents: Contents, options: Options) -> np.ndarray:
    point = _tree(options).read(reader, contents.count * contents.dimensions, options.mean_log2_depth)
    reader.finish()
    return contents.element_proposals().point(*point)
