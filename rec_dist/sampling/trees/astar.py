"""Branch-and-bound A*, for many elements at once (section 5.2.1; its runtime is theorem 5.2.1).

Each element has a priority queue of the nodes whose bound could still beat its best key. If the ratio is
unimodal and nodes split on samples, the child without the mode is always pruned and one branch remains.
"""

import numpy as np

from rec_dist.sampling.densities.ratios import LineRatio
from rec_dist.sampling.poisson.search import check_log_ratios
from rec_dist.sampling.trees.tree import Chosen, Interval, Tree, extend_paths

_FLOATS = ("priority", "log_time", "location", "below", "mass", "above", "lower", "upper")
_NODE = np.dtype([*((name, np.float64) for name in _FLOATS), ("depth", np.int64), ("path", np.uint64)])


def _interval(nodes: np.ndarray) -> Interval:
    return Interval(nodes["below"], nodes["mass"], nodes["above"])


def _arrive(nodes: np.ndarray, ratio: LineRatio, tree: Tree, elements: np.ndarray) -> np.ndarray:
    """Draw the first arrival in each new node after its parent's, and the least key that it allows."""
    nodes["location"], wait = tree.draws(elements, nodes["depth"], nodes["path"])
    nodes["log_time"] = np.logaddexp(nodes["log_time"], np.log(-np.log(wait)) - np.log(nodes["mass"]))
    nodes["priority"] = nodes["log_time"] - ratio.interval_log_bound(nodes["lower"], nodes["upper"])
    return nodes


def _child(parents: np.ndarray, fraction: np.ndarray, split: np.ndarray, right: bool) -> np.ndarray:
    nodes, side = parents.copy(), np.full(len(parents), right)
    nodes["below"], nodes["mass"], nodes["above"] = _interval(parents).child(fraction, side)
    nodes["lower" if right else "upper"] = split
    nodes["depth"], nodes["path"] = parents["depth"] + 1, extend_paths(parents["path"], side)
    return nodes


def search(ratio: LineRatio, tree: Tree, elements: np.ndarray, max_steps: int) -> Chosen | None:
    """None if an element is still searching after ``max_steps``."""
    chosen, rows, best = Chosen.empty(len(elements)), np.arange(len(elements)), np.full(len(elements), np.inf)
    roots = np.zeros(len(elements), _NODE)
    roots["log_time"], roots["mass"], roots["lower"], roots["upper"] = -np.inf, 1, -np.inf, np.inf
    queues = _arrive(roots, ratio, tree, elements)[:, None]
    for _ in range(max_steps):
        going = np.flatnonzero(queues["priority"].min(axis=1) < best)
        if not len(going):
            return chosen
        if len(going) < len(rows):
            queues, rows, best, ratio = queues[going], rows[going], best[going], ratio.take(going)
        each = np.arange(len(rows))
        slot = queues["priority"].argmin(axis=1)
        nodes = queues[each, slot]
        point = _interval(nodes).at(nodes["location"])
        x = ratio.proposal.point(*point)
        log_ratios = ratio.log_ratio(x)
        check_log_ratios(log_ratios, ratio.peak_log_ratios.max(axis=0))
        keys = nodes["log_time"] - log_ratios
        chosen.record(rows, keys < best, nodes["depth"], point)
        chosen.steps[rows] += 1
        best = np.minimum(best, keys)

        fraction = tree.split(nodes["location"])
        split = ratio.proposal.point(*_interval(nodes).at(fraction)) if tree.dyadic else x
        left, right = (
            _arrive(_child(nodes, fraction, split, side), ratio, tree, elements[rows])
            for side in (False, True)
        )
        queues[each, slot] = left
        # The right child takes the place of a pruned node, and the queues grow only if one has none.
        if (queues["priority"].max(axis=1) < best).any():
            queues = np.concatenate([queues, right[:, None]], axis=1)
        else:
            queues[each, queues["priority"].argmax(axis=1)] = right
    return None
