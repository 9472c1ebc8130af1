"""Run a worker's methods in this process or on Ray actors, behind one small interface.

A worker is any object whose methods take a list of arguments and return a list of outcomes, one for each: a
result, or the error that stood in its way. Calls must be safe to repeat, since a lost one is made again.
A method that has to know of this has a twin whose name ends in ``_again``, which is then called instead.
"""

import logging
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

from rec_dist.actors import ray_internals
from rec_dist.actors.batching import Backlog, Batch, work_through
from rec_dist.actors.crew import Crew, Member
from rec_dist.actors.placement import Planner, jax_finds_gpu
from rec_dist.errors import RecDistError, attempt
from rec_dist.native.compilation import enable_compilation_cache

MAX_ATTEMPTS = 4
REVIEW_SECONDS = 2.0
_SECONDS_BETWEEN_WARNINGS = 60.0

_log = logging.getLogger("rec_dist")

Finished = list[tuple[Batch, list[Any]]]


class WorkerLostError(RecDistError):
    """A call ended its worker every time that it was made."""


class Pool(Protocol):
    @property
    def has_room(self) -> bool:
        """Whether to submit another batch before collecting."""

    @property
    def width(self) -> int:
        """How many batches keep every worker busy if each takes long."""

    @property
    def parcel_seconds(self) -> float:
        """How long a worker is meant to take over what it is given at once."""

    def submit(self, batch: Batch) -> None: ...

    def collect(self, wait: bool = True) -> Finished:
        """The batches that have finished, with their outcomes. Without ``wait``, more are about to come."""

    def close(self) -> None: ...


class LocalPool:
    """No Ray: a batch runs when it is collected."""

    width = 1
    parcel_seconds = 0.0

    def __init__(self, factory: Callable[[], Any]) -> None:
        enable_compilation_cache()
        self._worker = factory()
        self._queue: deque[Batch] = deque()

    @property
    def has_room(self) -> bool:
        return not self._queue

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)

    def collect(self, wait: bool = True) -> Finished:
        batch = self._queue.popleft()
        return [(batch, getattr(self._worker, batch.method)(batch.arguments))]

    def close(self) -> None:
        self._worker.close()


class _Forwarder(logging.Handler):
    """Gets a worker's warnings to the driver while the call that they are about is still running."""

    def __init__(self, key: str) -> None:
        super().__init__(logging.WARNING)
        self._key = key

    def emit(self, record: logging.LogRecord) -> None:
        attempt("a warning", ray_internals.post, self._key, record.getMessage())


class Worker:
    """The actor: a shell that keeps a worker, with its prior and its compiled functions, between calls."""

    def __init__(self) -> None:
        self._worker: Any = None

    def prepare(self, factory: Callable[[], Any], warnings_key: str, needs_gpu: bool) -> RecDistError | None:
        if self._worker is None:
            _log.addHandler(_Forwarder(warnings_key))
            enable_compilation_cache()
            if needs_gpu and not jax_finds_gpu():
                _log.warning(
                    "JAX finds no GPU on a worker that holds one; is rec-dist[cuda] installed there?"
                )
            worker = attempt("a worker could not start", factory)
            if isinstance(worker, RecDistError):
                return worker
            self._worker = worker
        return None

    def run(
        self, parcel: Sequence[tuple[str, bool, Sequence[Any]]], seconds: float
    ) -> list[tuple[Any, float]]:
        return work_through([partial(self._call, *batch) for batch in parcel], seconds)

    def close(self) -> None:
        self._worker.close()

    def _call(self, method: str, repeated: bool, arguments: Sequence[Any]) -> list[Any]:
        again = repeated and getattr(self._worker, f"{method}_again", None)
        return list((again or getattr(self._worker, method))(arguments))


class RayPool:
    """A queue that actors take parcels of batches from, one at a time. Needs a connected cluster.

    ``leave_cores`` keeps an eighth of the cluster's for a Dataset's own tasks.
    """

    def __init__(
        self,
        factory: Callable[[], Any],
        planner: Planner,
        note: Callable[[str], None],
        leave_cores: bool = False,
    ) -> None:
        import ray

        self._note, self._backlog = note, Backlog()
        self._warnings_key = secrets.token_hex(8)
        self._warned: dict[str, float] = {}
        self._failed_starts = 0
        self._reviewed = time.monotonic()
        self._crew = Crew(
            Worker, (ray.put(factory), self._warnings_key, planner.insists), planner, leave_cores
        )

    @property
    def has_room(self) -> bool:
        return self._backlog.has_room(self._crew.limit)

    @property
    def width(self) -> int:
        return self._crew.limit + max(self._crew.ready, 1)

    @property
    def parcel_seconds(self) -> float:
        return self._backlog.parcel_seconds

    def submit(self, batch: Batch) -> None:
        self._backlog.add(batch)

    def collect(self, wait: bool = True) -> Finished:
        if time.monotonic() > self._reviewed + REVIEW_SECONDS:
            self._crew.review(self._backlog.parcels)
            self._pass_on_warning()
            self._reviewed = time.monotonic()
        self._crew.hire(self._backlog.parcels)
        self._dispatch(more_to_come=not wait)
        finished = []
        for member, parcel, outcome in self._crew.answers(REVIEW_SECONDS if wait else 0):
            finished += self._settle(member, parcel, outcome)
        self._dispatch(more_to_come=not wait)
        for batch, _ in finished:
            self._backlog.answered(batch)
        return finished

    def close(self) -> None:
        self._crew.close()
        self._pass_on_warning()

    def _dispatch(self, more_to_come: bool) -> None:
        backlog = self._backlog
        backlog.workers = self._crew.ready
        while backlog and self._crew.idle:
            parcel = backlog.take(more_to_come)
            sent = [(batch.method, batch.repeated, batch.arguments) for batch in parcel]
            self._crew.run(parcel, sent, backlog.parcel_seconds)

    def _settle(self, member: Member, parcel: list[Batch] | None, outcome: Any) -> Finished:
        if not member.alive:
            return self._recover(parcel, outcome)
        if parcel is None:
            if outcome is not None:
                raise outcome
            self._failed_starts = 0
            return []
        done = parcel[: len(outcome)]
        self._backlog.learn(done, [seconds for _, seconds in outcome])
        self._backlog.put_back(parcel[len(outcome) :])
        return [(batch, outcomes) for batch, (outcomes, _) in zip(done, outcome, strict=True)]

    def _recover(self, parcel: list[Batch] | None, error: Exception) -> Finished:
        cause = str(getattr(error, "cause", None) or error).strip().splitlines()[0][:200]
        if parcel is None:
            self._failed_starts += 1
            if self._failed_starts > MAX_ATTEMPTS * self._crew.most:
                raise RecDistError(f"workers cannot start; is rec-dist on every node? {cause}") from error
            return []
        for batch in parcel:
            batch.repeated = True
        parcel[0].attempts += len(parcel) == 1
        if parcel[0].attempts < MAX_ATTEMPTS:
            self._note("a worker was lost; its work is done again")
            self._backlog.put_back(parcel)
            return []
        lost = WorkerLostError(f"its worker died {MAX_ATTEMPTS} times, perhaps for lack of memory: {cause}")
        return [(parcel[0], [lost] * len(parcel[0].arguments))]

    def _pass_on_warning(self) -> None:
        """All workers tend to have the same to say, which is said once a minute."""
        text, now = attempt("a warning", ray_internals.take, self._warnings_key), time.monotonic()
        self._warned = {old: at for old, at in self._warned.items() if now < at + _SECONDS_BETWEEN_WARNINGS}
        if isinstance(text, str) and text not in self._warned:
            self._warned[text] = now
            _log.warning("%s", text)
