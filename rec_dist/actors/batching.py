"""Decides how many small calls travel to a worker together.

A round trip costs the driver about as much as a few items' own bookkeeping, however little it carries. So a
*parcel* holds as many batches as keep a worker busy for a set time, by what each method has taken so far.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

LEAST_SECONDS = 0.25
SECONDS_PER_WORKER = 0.01
"""A parcel lasts this long for each worker, which holds the driver to 100 round trips a second."""
MOST_BATCHES = 256
TILE_BYTES = 16 << 20
_SPARE_BYTES = 256 << 20
"""The most that the driver holds for the sake of parcels, beyond the two batches that each worker needs."""
_NEWS = 0.3
"""The weight of the latest parcel in the estimate of a method's time."""


@dataclass
class Batch:
    """One call of a worker's method. ``ticket`` comes back with the outcomes."""

    ticket: Any
    method: str
    arguments: Sequence[Any]
    held_bytes: int = TILE_BYTES
    """What the driver keeps in memory for it: samples on their way there, or back."""
    attempts: int = 0
    repeated: bool = False
    """Its worker was lost. It may be done already, or be to blame, so it travels alone."""
    seconds: float = 0.0
    """What it was expected to take when it was last put in the queue."""


class Backlog:
    """The batches that were submitted and are not answered yet. ``workers`` is how many take parcels."""

    def __init__(self) -> None:
        self.workers = 0
        self._queue: deque[Batch] = deque()
        self._queued_seconds = 0.0
        self._open = self._held_bytes = 0
        self._estimates: dict[str, float] = {}

    def __len__(self) -> int:
        """The batches that no worker has."""
        return len(self._queue)

    @property
    def parcel_seconds(self) -> float:
        return max(LEAST_SECONDS, SECONDS_PER_WORKER * self.workers)

    @property
    def parcels(self) -> int:
        """How many the queue would fill."""
        return min(len(self._queue), math.ceil(self._queued_seconds / self.parcel_seconds))

    def has_room(self, wanted: int) -> bool:
        """Whether the queue holds less than a parcel for each of ``wanted`` workers, if memory allows one."""
        if self._open < 2 * max(self.workers, 1):
            return True
        enough = self._queued_seconds >= max(wanted, self.workers) * self.parcel_seconds
        return not enough and self._held_bytes < _SPARE_BYTES

    def add(self, batch: Batch) -> None:
        self._open += 1
        self._held_bytes += batch.held_bytes
        self._queue.append(self._counted(batch))

    def put_back(self, batches: Sequence[Batch]) -> None:
        self._queue.extendleft(map(self._counted, reversed(batches)))

    def answered(self, batch: Batch) -> None:
        self._open -= 1
        self._held_bytes -= batch.held_bytes

    def take(self, more_to_come: bool) -> list[Batch]:
        """The next parcel. As the queue runs dry they shrink, so that the workers finish together."""
        most = MOST_BATCHES if more_to_come else math.ceil(len(self._queue) / max(self.workers, 1))
        parcel: list[Batch] = []
        left = self.parcel_seconds
        while self._queue and len(parcel) < min(most, MOST_BATCHES):
            left -= self._expected(self._queue[0])
            if parcel and left < -1e-9:
                break
            parcel.append(self._queue.popleft())
            self._queued_seconds = self._queued_seconds - parcel[-1].seconds if self._queue else 0.0
        return parcel

    def learn(self, batches: Sequence[Batch], seconds: Sequence[float]) -> None:
        taken: dict[str, list[float]] = {}
        for batch, time_taken in zip(batches, seconds, strict=True):
            taken.setdefault(batch.method, []).append(time_taken)
        for method, times in taken.items():
            mean = sum(times) / len(times)
            self._estimates[method] = (1 - _NEWS) * self._estimates.get(method, mean) + _NEWS * mean

    def _expected(self, batch: Batch) -> float:
        """What was never timed fills a parcel."""
        whole = self.parcel_seconds
        estimate = whole if batch.repeated else self._estimates.get(batch.method, whole)
        return min(max(estimate, whole / MOST_BATCHES), whole)

    def _counted(self, batch: Batch) -> Batch:
        batch.seconds = self._expected(batch)
        self._queued_seconds += batch.seconds
        return batch


def work_through(calls: Sequence[Callable[[], Any]], seconds: float) -> list[tuple[Any, float]]:
    """A worker's side: the outcomes and the time of each call that it made.

    Nobody knows an item's size before it is opened. So after twice the ``seconds`` that the parcel was meant
    to take, the rest is left for the driver to hand out again.
    """
    done: list[tuple[Any, float]] = []
    started = now = time.monotonic()
    for call in calls:
        outcomes, before = call(), now
        now = time.monotonic()
        done.append((outcomes, now - before))
        if now > started + 2 * seconds:
            break
    return done
