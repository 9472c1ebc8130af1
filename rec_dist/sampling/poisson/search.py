"""The search through superposed Poisson processes, which any number of workers can share.

The winner is the lowest key over all threads, and a bound only spares work. So the result is the same however
late a bound arrives, and whichever worker runs which thread.

These are the parallel samplers of section 4.2.4, whose runtimes are theorems 4.2.8 and 4.2.9. With
``max_steps`` they are the step-limited ones of section 4.3.2.
"""

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rec_dist.errors import InputError
from rec_dist.sampling.densities.distributions import Family, quietly
from rec_dist.sampling.densities.ratios import LineRatio, Ratio
from rec_dist.sampling.poisson.process import Process, candidate_uniforms, full_batch, tail_margin
from rec_dist.sampling.poisson.rules import Rule

if TYPE_CHECKING:
    from rec_dist.sampling.poisson.screen import Screen

_SLACK_NATS = 1e-9  # A restarted thread must find again the very key that it published.
_NEGLIGIBLE_NATS = -1e29  # Above the screen's stand-in for a ratio of zero, so that those are passed over.
_BOUND_TOLERANCE_NATS = 1e-6  # Far above rounding, and far below a bias that could be measured.


class Arrival(NamedTuple):
    key: float
    thread: int
    place: int
    """Its index within the thread, from 0."""
    time: float


class Scan(NamedTuple):
    best: Arrival | None
    scored: int
    """The candidates that were looked at, which depends on when bounds arrived."""


@dataclass(frozen=True)
class Search:
    """Everything that a worker needs to run any of the threads."""

    ratio: Ratio
    rule: Rule
    proposal: Family
    shape: tuple[int, ...]
    seed: int
    stream: int
    rates: np.ndarray
    max_steps: int | None = None
    screened: bool = False
    """Whether the search is long enough to repay compiling for the device."""

    @cached_property
    def processes(self) -> list[Process]:
        dimensions = math.prod(self.shape)
        return [Process(self.seed, self.stream, *thread, dimensions) for thread in enumerate(self.rates)]

    @cached_property
    def _screen(self) -> "Screen | None":
        if not (self.screened and isinstance(self.ratio, LineRatio)):
            return None
        from rec_dist.sampling.poisson.screen import Screen  # Short searches and decoders do without JAX.

        return Screen(self.ratio)

    def _count_until(self, time: float) -> int:
        return sum(process.count_until(time) for process in self.processes)

    def _limit_window(self) -> tuple[float, float]:
        """Times between which arrival number ``max_steps`` falls, but for a chance below 1e-20."""
        if self.max_steps is None:
            return math.inf, math.inf
        margin = tail_margin(self.max_steps)
        return max(self.max_steps - margin, 0), self.max_steps + margin

    @cached_property
    def _last_allowed(self) -> Arrival:
        """Arrival number ``max_steps`` of all the threads together."""
        assert self.max_steps is not None
        early, late = self._limit_window()
        while early < (time := (early + late) / 2) < late:
            if (count := self._count_until(time)) == self.max_steps:
                break
            early, late = (time, late) if count < self.max_steps else (early, time)
        places = [(process, process.count_until(time) - 1) for process in self.processes]
        latest = [
            Arrival(math.inf, one.thread, place, one.time_of(place)) for one, place in places if place >= 0
        ]
        return max(latest, key=lambda arrival: arrival.time)

    def _capped(self, time: float) -> float:
        return time if time <= self._limit_window()[0] else min(time, self._last_allowed.time)

    @quietly
    def is_over(self, time: float, bound: float) -> bool:
        """Whether nothing after ``time`` can win."""
        return bound == -math.inf or np.log(time) > self.rule.log_horizon(bound) or time > self._capped(time)

    @quietly
    def scan_batch(self, thread: int, batch: int, bound: float) -> Arrival | None:
        """The best arrival of a batch, unless it is sure to lose to the bound."""
        process, dimensions = self.processes[thread], math.prod(self.shape)
        indices = process.indices(batch)
        least = max(
            self.rule.least_log_ratio(process.start_time(batch), bound) - _SLACK_NATS, _NEGLIGIBLE_NATS
        )
        span = range(indices.start // 4, indices.stop // 4)
        if len(indices) == full_batch(dimensions) and self._screen:
            quads = self._screen.surviving_quads(self.seed, self.stream, thread, span, least)
            if not len(quads):
                return None
        else:
            quads = np.arange(span.start, span.stop)
        uniforms = candidate_uniforms(self.seed, self.stream, thread, quads, dimensions)
        points = self.proposal.ppf(uniforms.reshape(-1, *self.shape)).reshape(-1, dimensions)
        log_ratios = self.ratio.joint_log_ratio(points)
        check_log_ratios(log_ratios, self.ratio.log_bound)
        hopeful = np.flatnonzero(log_ratios >= least)
        if not len(hopeful):
            return None
        places = 4 * quads[hopeful // 4] + hopeful % 4
        times = process.times(batch)[places - indices.start]
        keys = self.rule.keys(log_ratios[hopeful], times, process, places)
        keys[times > self._capped(times[-1])] = np.inf
        best = keys.argmin()
        return (
            Arrival(float(keys[best]), thread, int(places[best]), times[best])
            if keys[best] < np.inf
            else None
        )

    def scan(self, threads: Iterable[int], share: Callable[[float], float] = float) -> Scan:
        """Run some threads to their end, always the one that is furthest behind.

        Before each batch ``share`` takes the best key found here, and returns the best known anywhere.
        """
        waiting = [(0.0, thread, 0) for thread in sorted(threads)]
        best, scored = None, 0
        while waiting:
            time, thread, batch = heapq.heappop(waiting)
            bound = share(best.key if best else math.inf) + _SLACK_NATS
            if self.is_over(time, bound):
                break
            found = self.scan_batch(thread, batch, bound)
            if found and (best is None or found < best):
                best = found
            scored += len(self.processes[thread].indices(batch))
            heapq.heappush(waiting, (self.processes[thread].start_time(batch + 1), thread, batch + 1))
        return Scan(best, scored)

    @quietly
    def conclude(self, scans: Iterable[Scan]) -> tuple[Arrival, int]:
        """The winner, and the steps that the theorems count: those of threads with an instant bound.

        That is every arrival up to the horizon, and the one that stops each of the other threads.
        """
        winner = min((scan.best for scan in scans if scan.best), default=None) or self._last_allowed
        horizon = max(float(np.exp(self.rule.log_horizon(winner.key))), winner.time)
        steps = self._count_until(self._capped(horizon)) + len(self.rates) - 1
        return winner, min(steps, self.max_steps or steps)


def check_log_ratios(log_ratios: np.ndarray, log_bound: float | np.ndarray) -> None:
    """A wrong bound or a NaN would bias the sample without a sign."""
    if np.isnan(log_ratios).any():
        raise InputError("a distribution's log density returned a NaN")
    if (excess := np.max(log_ratios - log_bound, initial=0)) > _BOUND_TOLERANCE_NATS:
        raise InputError(
            f"the density ratio exceeds its bound by {excess / math.log(2):.3g} bits; "
            "use astar with a larger bound_bits"
        )


def scan_here(search: Search) -> list[Scan]:
    """Run every thread in this process."""
    return [search.scan(range(len(search.rates)))]
