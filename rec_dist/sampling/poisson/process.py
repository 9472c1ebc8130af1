"""One thread's Poisson process of candidates, readable at any index.

Arrivals come in batches. A batch's duration is one gamma variate, and the times within it are normalised
sums of exponentials, which are independent of their total. So a search can pass over a batch without drawing
its times. Only the encoder needs times: a candidate's location depends on its index alone.

The process is that of section 4.1.2. A counter-based generator does the work of section 4.4.2's folded seeds.
"""

import bisect
import math
from typing import Any

import numpy as np
from scipy import special

from rec_dist.sampling.lanes import Purpose, fine_uniforms, lane, uniform_pairs
from rec_dist.sampling.randomness import words_at, words_to_uniforms

MAX_DIMENSIONS = 1 << 14
DIMENSION_SHIFT = np.uint64(50)
"""A position holds the dimension above a quarter of the index."""
MAX_INDEX = 1 << 52
_FIRST_BATCH = 256
"""NumPy takes hardly longer over this many candidates than over one."""
_FULL_BATCH_WORDS = 1 << 18
"""Enough to hide the cost of a call to the device, and few enough to hear of a new bound soon."""


def tail_margin(count: int) -> float:
    """How far a sum of so many waits, or a count with this mean, strays with a chance below 1e-20.

    It is twelve standard deviations, and more for the heavier tails of a small count.
    """
    return 12 * math.sqrt(count) + 60


def candidate_uniforms(seed: int, stream: Any, thread: Any, quads: np.ndarray, dimensions: int) -> np.ndarray:
    """``[len(quads), 4, dimensions]``: where candidates ``4 quad`` to ``4 quad + 3`` lie in the unit cube.

    ``stream`` and ``thread`` are numbers, or columns with a row for each quad.
    """
    positions = quads.astype(np.uint64)[:, None] | np.arange(dimensions, dtype=np.uint64) << DIMENSION_SHIFT
    lanes = [
        lane(purpose, np.atleast_2d(thread)) for purpose in (Purpose.LOCATION_HIGH, Purpose.LOCATION_LOW)
    ]
    return fine_uniforms(*words_at(seed, stream, positions, np.stack(lanes))).swapaxes(1, 2)


def acceptance_uniforms(seed: int, stream: int, thread: int, indices: range) -> np.ndarray:
    """The uniforms of rejection sampling, for a range that starts at an even index."""
    positions = np.arange(indices.start // 2, (indices.stop + 1) // 2)
    return uniform_pairs(seed, stream, positions, lane(Purpose.ACCEPTANCE, thread)).reshape(-1)[
        : len(indices)
    ]


def full_batch(dimensions: int) -> int:
    """The size that batches grow to: a few milliseconds of work."""
    return max(_FIRST_BATCH, _FULL_BATCH_WORDS >> (dimensions - 1).bit_length())


class Process:
    """The arrival times of one thread."""

    def __init__(self, seed: int, stream: int, thread: int, rate: float, dimensions: int) -> None:
        self.seed, self.stream, self.thread, self.rate = seed, stream, thread, rate
        self._full = full_batch(dimensions)
        self._ramp = [0]  # Batches start small, since most searches are short.
        while (size := _FIRST_BATCH << 2 * (len(self._ramp) - 1)) < self._full:
            self._ramp.append(self._ramp[-1] + size)
        self._start_times = np.zeros(1)
        self._latest = -1, np.zeros(0)

    def _first_index(self, batch: Any) -> Any:
        last = len(self._ramp) - 1
        return np.take(self._ramp, np.minimum(batch, last)) + np.maximum(batch - last, 0) * self._full

    def indices(self, batch: int) -> range:
        return range(self._first_index(batch), self._first_index(batch + 1))

    def batch_of(self, index: int) -> int:
        ramp = bisect.bisect_right(self._ramp, index) - 1
        return ramp + max(index - self._ramp[-1], 0) // self._full

    def _extend(self) -> None:
        known = len(self._start_times) - 1
        batches = np.arange(known, max(2 * known, 4) + 1)
        draws = uniform_pairs(self.seed, self.stream, batches[:-1], lane(Purpose.DURATION, self.thread))[:, 0]
        durations = special.gammaincinv(np.diff(self._first_index(batches)), draws) / self.rate
        self._start_times = np.append(self._start_times, self._start_times[-1] + np.cumsum(durations))

    def start_time(self, batch: int) -> float:
        """The time of the arrival before the batch."""
        while batch >= len(self._start_times):
            self._extend()
        return float(self._start_times[batch])

    def times(self, batch: int) -> np.ndarray:
        if self._latest[0] != batch:
            indices = self.indices(batch)
            quads = np.arange(indices.start // 4, indices.stop // 4)
            words = words_at(self.seed, self.stream, quads, lane(Purpose.WAIT, self.thread))
            sums = np.cumsum(np.log(words_to_uniforms(words.reshape(-1))))
            start, end = self.start_time(batch), self.start_time(batch + 1)
            self._latest = batch, end - (end - start) * (1 - sums / sums[-1])
        return self._latest[1]

    def time_of(self, index: int) -> float:
        batch = self.batch_of(index)
        return float(self.times(batch)[index - self.indices(batch).start])

    def count_until(self, time: float) -> int:
        """The arrivals up to and including ``time``."""
        while self._start_times[-1] < time:
            self._extend()
        batch = max(int(np.searchsorted(self._start_times, time)) - 1, 0)
        return self.indices(batch).start + int(np.searchsorted(self.times(batch), time, side="right"))
