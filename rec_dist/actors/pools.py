"""Run a worker's methods in this process or on Ray actors, behind one small interface.

A worker is any object whose methods take a list of arguments and return a list of outcomes, one for each: a
result, or the error that stood in its way. Calls must be safe to repeat, since a lost one is made again.
"""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from rec_dist.actors.cluster import can_grow, plan_workers, worker_options
from rec_dist.errors import RecDistError, attempt
from rec_dist.native.compilation import enable_compilation_cache

MAX_ATTEMPTS = 4
_REPLAN_SECONDS = 2.0
_PATIENCE_SECONDS = 60.0


class WorkerLostError(RecDistError):
    """A call ended its worker every time that it was made."""


@dataclass
class Batch:
    """One call of a worker's method. ``ticket`` comes back with the outcomes."""

    ticket: Any
    method: str
    arguments: Sequence[Any]
    attempts: int = 0


class Pool(Protocol):
    @property
    def capacity(self) -> int:
        """How many batches to have submitted at a time."""

    def submit(self, batch: Batch) -> None: ...

    def collect(self) -> list[tuple[Batch, list[Any]]]:
        """Wait a while for batches to finish, and return those that did with their outcomes."""

    def close(self) -> None: ...


class LocalPool:
    """No Ray: a batch runs when it is collected."""

    capacity = 1

    def __init__(self, factory: Callable[[], Any]) -> None:
        enable_compilation_cache()
        self._worker = factory()
        self._queue: deque[Batch] = deque()

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)

    def collect(self) -> list[tuple[Batch, list[Any]]]:
        batch = self._queue.popleft()
        return [(batch, getattr(self._worker, batch.method)(batch.arguments))]

    def close(self) -> None:
        self._worker.close()


class Worker:
    """The actor: a shell that keeps a worker, with its prior and its compiled functions, between calls."""

    def __init__(self) -> None:
        self._worker: Any = None

    def prepare(self, factory: Callable[[], Any]) -> RecDistError | None:
        if self._worker is None:
            enable_compilation_cache()
            worker = attempt("a worker could not start", factory)
            if isinstance(worker, RecDistError):
                return worker
            self._worker = worker
        return None

    def run(self, method: str, arguments: Sequence[Any]) -> list[Any]:
        return list(getattr(self._worker, method)(arguments))

    def close(self) -> None:
        self._worker.close()


class RayPool:
    """A queue that actors take batches from, one at a time. Needs a connected cluster.

    It replaces actors that die, starts no more of them than there are batches, and, unless ``workers`` is
    given, follows the cluster's size. ``leave_cores`` keeps an eighth of them for a Dataset's own tasks.
    """

    def __init__(
        self,
        factory: Callable[[], Any],
        workers: int | None,
        gpus_per_worker: float | None,
        note: Callable[[str], None],
        leave_cores: bool = False,
    ) -> None:
        import ray

        self._factory = ray.put(factory)
        self._asked, self._note, self._leave_cores = (workers, gpus_per_worker), note, leave_cores
        self._queue: deque[Batch] = deque()
        self._idle: list[Any] = []
        self._pending: dict[Any, tuple[Any, Batch | None]] = {}
        """By reference: an actor, and its batch or None while it gets ready."""
        self._failed_starts = 0
        self._waiting_since: float | None = time.monotonic()
        self._replan()

    @property
    def capacity(self) -> int:
        return 2 * self._limit

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)
        self._dispatch()

    def collect(self) -> list[tuple[Batch, list[Any]]]:
        import ray

        if time.monotonic() > self._planned_at + _REPLAN_SECONDS:
            self._replan()
        self._grow()
        references = list(self._pending)
        ready, _ = ray.wait(references, timeout=_REPLAN_SECONDS)
        if ready and len(references) > 1:
            ready, _ = ray.wait(references, num_returns=len(references), timeout=0)
        finished = [done for reference in ready for done in self._settle(reference)]
        self._dispatch()
        if self._waiting_since and time.monotonic() > self._waiting_since + _PATIENCE_SECONDS:
            needs = f"1 CPU and {self._options['num_gpus']:g} GPUs"
            self._note(f"still waiting for a first worker, which needs {needs} free on the cluster")
            self._waiting_since = None
        return finished

    def close(self) -> None:
        import ray

        # Those that are free get a moment to delete their copies of inputs.
        if closing := [actor.close.remote() for actor in self._idle]:
            ray.wait(closing, num_returns=len(closing), timeout=2)
        for actor in (*self._idle, *(actor for actor, _ in self._pending.values())):
            ray.kill(actor)
        self._idle, self._pending = [], {}

    def _replan(self) -> None:
        import ray

        placement = plan_workers(*self._asked)
        self._limit, self._planned_at = placement.workers, time.monotonic()
        self._options = worker_options(placement.gpus_per_worker)
        if self._leave_cores:
            cores = int(ray.cluster_resources().get("CPU", 0)) * 7 // 8
            self._limit = max(1, min(self._limit, cores))
            self._options["num_cpus"] = int(cores > 0)
        elif self._asked[0] is None and can_grow():
            self._limit += (
                1 + self._limit // 4
            )  # Actors that do not fit are what makes an autoscaler add nodes.

    def _grow(self) -> None:
        import ray

        running = sum(batch is not None for _, batch in self._pending.values())
        for _ in range(min(self._limit, running + len(self._queue)) - len(self._pending) - len(self._idle)):
            actor_class: Any = ray.remote(Worker)
            self._prepare(actor_class.options(**self._options).remote())

    def _prepare(self, actor: Any) -> None:
        self._pending[actor.prepare.remote(self._factory)] = actor, None

    def _dispatch(self) -> None:
        while self._queue and self._idle:
            batch, actor = self._queue.popleft(), self._idle.pop()
            self._pending[actor.run.remote(batch.method, batch.arguments)] = actor, batch

    def _settle(self, reference: Any) -> list[tuple[Batch, list[Any]]]:
        import ray

        actor, batch = self._pending.pop(reference)
        try:
            outcome = ray.get(reference)
        except ray.exceptions.RayError as error:
            ray.kill(actor)
            return self._recover(batch, error)
        self._idle.append(actor)
        if batch is not None:
            return [(batch, outcome)]
        if outcome is not None:
            raise outcome
        self._failed_starts, self._waiting_since = 0, None
        return []

    def _recover(self, batch: Batch | None, error: Exception) -> list[tuple[Batch, list[Any]]]:
        # A lost node takes its idle actors too. Handing them the batch would use up its attempts.
        while self._idle:
            self._prepare(self._idle.pop())
        cause = str(getattr(error, "cause", None) or error).strip().splitlines()[0][:200]
        if batch is None:
            self._failed_starts += 1
            if self._failed_starts > MAX_ATTEMPTS * self._limit:
                raise RecDistError(f"workers cannot start; is rec-dist on every node? {cause}") from error
            return []
        batch.attempts += 1
        if batch.attempts < MAX_ATTEMPTS:
            self._note("a worker was lost; its work is done again")
            self._queue.appendleft(batch)
            return []
        lost = WorkerLostError(f"its worker died {MAX_ATTEMPTS} times, perhaps for lack of memory: {cause}")
        return [(batch, [lost] * len(batch.arguments))]
