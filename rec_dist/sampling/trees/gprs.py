"""Branch-and-bound GPRS, for many elements at once (section 5.2.2; its runtime is theorem 5.2.5).

Solving the shrink equation for every element would cost far more than its search. So arrivals are drawn at
their *levels* ``h = shrink(time)`` instead, where those in an interval of mass ``m`` come at the rate
``m / residual(h)``. The residual is convex, so its tangent gives a higher rate with a closed-form waiting
time, and thinning that is exact.

A dyadic search enters a child in proportion to the residual there, and goes on with that part of the target.
"""

import numpy as np

from rec_dist.sampling.densities.ratios import LineRatio
from rec_dist.sampling.lanes import Purpose, lane
from rec_dist.sampling.poisson.search import check_log_ratios
from rec_dist.sampling.randomness import words_at, words_to_uniforms
from rec_dist.sampling.trees.tree import Chosen, Interval, Tree, extend_paths


def search(ratio: LineRatio, tree: Tree, elements: np.ndarray, max_steps: int) -> Chosen | None:
    """None if an element is still searching after ``max_steps``."""
    count = len(elements)
    chosen, rows, interval = Chosen.empty(count), np.arange(count), Interval.whole(count)
    depths, paths = np.zeros(count, np.int64), np.zeros(count, np.uint64)
    level, width, residual = np.zeros(count), np.ones(count), np.ones(count)
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    for attempt in range(max_steps):
        wait, thinning, branch, _ = words_to_uniforms(
            words_at(tree.seed, elements, attempt, lane(Purpose.CLIMB))
        ).T
        spent = -np.expm1(np.log(wait) * width / interval.mass)
        proposed, tangent = level + spent * residual / width, (1 - spent) * residual
        new_width, new_residual = ratio.width_and_residual(
            np.log(proposed), (lower, upper) if tree.dyadic else None
        )
        arrived = ~(thinning * new_residual > tangent)
        # Within rounding of the peak nothing seems to be left. The level then waits there.
        climbs = (new_residual > 0) & (new_width > 0)
        level, width, residual = np.where(
            climbs, (proposed, new_width, new_residual), (level, width, residual)
        )

        location, _ = tree.draws(elements, depths, paths)
        point = interval.at(location)
        x = ratio.proposal.point(*point)
        log_ratios, log_level = ratio.log_ratio(x), np.log(level)
        check_log_ratios(log_ratios, ratio.peak_log_ratios.max(axis=0))
        accepted = arrived & (log_ratios >= log_level)
        chosen.record(rows, accepted, depths, point)

        fraction = tree.split(location)
        if tree.dyadic:
            split = ratio.proposal.point(*interval.at(fraction))
            halves = [ratio.width_and_residual(log_level, half) for half in ((lower, split), (split, upper))]
            right = branch * (halves[0][1] + halves[1][1]) < halves[1][1]
            width, residual = np.where(arrived, np.where(right, halves[1], halves[0]), (width, residual))
            lower, upper = np.where(arrived & right, split, lower), np.where(arrived & ~right, split, upper)
            paths = np.where(arrived, extend_paths(paths, right), paths)
        else:
            right = x < ratio.peaks[0]
        interval = Interval(*np.where(arrived, interval.child(fraction, right), interval))
        depths = depths + arrived

        going = np.flatnonzero(~accepted)
        if not len(going):
            return chosen._replace(steps=chosen.depths + 1)
        if len(going) < len(rows):
            ratio, interval = ratio.take(going), interval.take(going)
            rows, elements, depths, paths = rows[going], elements[going], depths[going], paths[going]
            level, width, residual = level[going], width[going], residual[going]
            lower, upper = lower[going], upper[going]
    return None
