"""Drives many items through one pool, taking a new item only when the pool has room for it.

An item is a *flow*: a generator that yields stages and returns the item's result. A stage is any number of
calls, made lazily; the flow goes on when all are answered. If one fails, its error is raised inside the flow.
"""

import heapq
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from rec_dist.actors.batching import TILE_BYTES, Batch
from rec_dist.actors.pools import Pool
from rec_dist.errors import RecDistError, StoreError

Result = TypeVar("Result")

_FILL_SECONDS = 0.1
"""The longest that the pool is left alone while it is being filled, since an input may be slow to come."""
_PARCELS_AHEAD = 4
"""Items are open for as many parcels' time: two are needed, one at a worker and one waiting for it."""


@dataclass(frozen=True)
class Call:
    method: str
    argument: Any
    then: Callable[[Any], None]
    """Takes the result."""
    share: float = 1.0
    """How much of a batch it fills. Calls of one method go together while their shares add up to 1."""
    held_bytes: int = TILE_BYTES
    """The samples that the driver holds for it, on the way there or back. The fewer, the more are queued."""


Flow = Generator[Iterable[Call], None, Result]


def ask(method: str, argument: Any, share: float = 1.0, held_bytes: int = TILE_BYTES) -> Flow[Any]:
    """A stage of one call, for ``yield from``."""
    answers: list[Any] = []
    yield [Call(method, argument, answers.append, share, held_bytes)]
    return answers[0]


@dataclass
class _Run:
    order: int
    flow: Flow[Any]
    calls: Iterator[Call] | None = None
    """What the current stage has yet to submit."""
    unanswered: int = 0
    error: RecDistError | None = None


class Scheduler(Generic[Result]):
    """Iterating over it does the work, and gives each flow's result as it finishes."""

    def __init__(self, flows: Iterable[Flow[Result]], pool: Pool) -> None:
        self._flows: Iterator[tuple[int, Flow[Result]]] | None = enumerate(flows)
        self._pool = pool
        self._with_calls: list[tuple[int, _Run]] = []
        """A heap: the oldest item goes first, so that few are open at a time."""
        self._put_back: tuple[_Run, Call] | None = None
        self._results: deque[Result] = deque()
        self._submitted = self._open = 0
        self._ended: deque[float] = deque()
        """When the flows ended that did so lately."""

    def __iter__(self) -> Iterator[Result]:
        while self._flows or self._with_calls or self._put_back or self._submitted or self._results:
            while self._results:
                yield self._results.popleft()
            filled = self._fill()
            if self._submitted and not self._results:
                for batch, outcomes in self._pool.collect(wait=filled):
                    self._submitted -= 1
                    for (run, call), outcome in zip(batch.ticket, outcomes, strict=True):
                        self._answer(run, call, outcome)

    def _fill(self) -> bool:
        """Submit what there is room for. False if time ran out first."""
        now = time.monotonic()
        while self._ended and self._ended[0] <= now - _PARCELS_AHEAD * self._pool.parcel_seconds:
            self._ended.popleft()
        while self._pool.has_room and (calls := self._gather()):
            arguments, held = [call.argument for _, call in calls], sum(call.held_bytes for _, call in calls)
            self._pool.submit(Batch(calls, calls[0][1].method, arguments, held))
            self._submitted += 1
            if time.monotonic() > now + _FILL_SECONDS:
                return False
        return True

    def _gather(self) -> list[tuple[_Run, Call]]:
        calls: list[tuple[_Run, Call]] = []
        filled = 0.0
        # An item's first call may be quick and the rest slow, so only items that have ended earn more.
        may_open = self._submitted < self._pool.width or self._open < len(self._ended)
        while filled < 1 and (found := self._next_call(may_open)):
            filled += found[1].share
            if calls and (filled > 1 or found[1].method != calls[0][1].method):
                self._put_back = found
                break
            calls.append(found)
        return calls

    def _next_call(self, may_open: bool) -> tuple[_Run, Call] | None:
        found, self._put_back = self._put_back, None
        while found is None:
            if self._with_calls:
                found = self._draw(self._with_calls[0][1])
            elif self._flows and may_open and not self._results:
                if started := next(self._flows, None):
                    self._open += 1
                    self._advance(_Run(*started))
                else:
                    self._flows = None
            else:
                break
        return found

    def _draw(self, run: _Run) -> tuple[_Run, Call] | None:
        call = None
        try:
            call = next(run.calls, None) if run.calls and not run.error else None
        except RecDistError as error:
            self._fail(run, error)
        if call:
            run.unanswered += 1
            return run, call
        heapq.heappop(self._with_calls)
        run.calls = None
        self._advance(run)
        return None

    def _answer(self, run: _Run, call: Call, outcome: Any) -> None:
        run.unanswered -= 1
        if isinstance(outcome, RecDistError):
            self._fail(run, outcome)
        else:
            call.then(outcome)
        self._advance(run)

    def _fail(self, run: _Run, error: RecDistError) -> None:
        if isinstance(error, StoreError):  # Every other item would fail the same way.
            raise error
        run.error = run.error or error

    def _advance(self, run: _Run) -> None:
        """Move to the next stage if this one is over."""
        if run.calls or run.unanswered:
            return
        error, run.error = run.error, None
        try:
            run.calls = iter(run.flow.throw(error) if error else next(run.flow))
        except StopIteration as end:
            self._results.append(end.value)
            self._open -= 1
            self._ended.append(time.monotonic())
        else:
            heapq.heappush(self._with_calls, (run.order, run))
