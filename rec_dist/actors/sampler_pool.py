"""Superposition across Ray actors: each runs one of the Poisson processes whose union is searched."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, Self, Unpack

import numpy as np

from rec_dist.actors.bound import Keys, SharedBound
from rec_dist.actors.cluster import connect
from rec_dist.actors.placement import even_share, worker_options
from rec_dist.actors.sampler import Sampler
from rec_dist.errors import InputError, RecDistError
from rec_dist.machine import usable_cores
from rec_dist.sampling.blocks.astar import merge_leaders, prepare_search
from rec_dist.sampling.blocks.stopping import stopping_floors
from rec_dist.sampling.codes import Code, encode, parse_options
from rec_dist.sampling.densities.distributions import Distribution
from rec_dist.sampling.options import Keywords, Options
from rec_dist.sampling.poisson.search import Scan, Search

_ACTORS_PER_CORE = 4  # Each is a process with its own memory, and more of them gain nothing.
_ATTEMPTS = 4  # A sampler that dies so often is being killed by its search.
_REMINDER_SECONDS = 0.25  # The most that a restarted bound actor goes without the finished samplers' keys.
_CPU_PARTS = 10_000  # Ray counts resources in these parts of one.


def _place(threads: int, actors: int | None, gpus_per_worker: float | None) -> tuple[int, dict[str, Any]]:
    """How many actors to start, and their options.

    They must all fit at once: one that had to wait would wait for ever, since the others stay.
    """
    import ray

    cluster = ray.cluster_resources()
    count = min(threads, actors or _ACTORS_PER_CORE * max(int(cluster.get("CPU", 0)), 1))
    gpus_each = even_share(count, gpus_per_worker)
    if gpus_each:
        gpus = int(cluster.get("GPU", 0))
        count = max(min(count, gpus * int(1 / gpus_each) if gpus_each < 1 else int(gpus // gpus_each)), 1)
    free_cores = int(ray.available_resources().get("CPU", 0))
    cores_each = _CPU_PARTS // math.ceil(count / free_cores) / _CPU_PARTS if free_cores else 0
    return count, {**worker_options(gpus_each), "num_cpus": cores_each}


class SamplerPool:
    """A context manager whose methods give exactly what their namesakes in `rec_dist.sampling` give.

    There is an actor for each of ``threads``, up to four for each core of the cluster, or else ``actors`` of
    them; an actor may run several threads. Actors that die are replaced. ``address`` and ``gpus_per_worker``
    mean what they do for the codec's workers.
    """

    def __init__(
        self,
        threads: int | None = None,
        *,
        rates: Sequence[float] | None = None,
        actors: int | None = None,
        address: str | None = None,
        gpus_per_worker: float | None = None,
    ) -> None:
        if threads is None and rates is None:
            threads = usable_cores()
        self.threads = len(Options(threads=threads, rates=rates).thread_rates)
        if actors is not None and (not isinstance(actors, int) or actors < 1):
            raise InputError(f"a pool needs at least one actor, not {actors!r}")
        self.scored = 0
        """The candidates that the last call looked at. Unlike ``Code.steps``, it depends on timing."""
        self._rates, self._actors, self._address, self._gpus = rates, actors, address, gpus_per_worker
        self._samplers: list[Any] = []
        self._bound: Any = None
        self._searches, self._stack, self._lock = 0, ExitStack(), threading.Lock()

    def __enter__(self) -> Self:
        if self._samplers:
            raise InputError("this SamplerPool is already open")
        with ExitStack() as stack:
            stack.enter_context(connect(self._address))
            count, self._placement = _place(self.threads, self._actors, self._gpus)
            stack.callback(self._kill_actors)
            self._bound = self._start_bound()
            self._samplers = [self._start_sampler() for _ in range(count)]
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _start_sampler(self) -> Any:
        import ray

        return ray.remote(Sampler).options(**self._placement).remote()

    def _start_bound(self) -> Any:
        import ray

        # Every sampler leaves a call waiting, and offers must still get through.
        options: dict[str, Any] = {"num_cpus": 0, "max_restarts": -1, "max_concurrency": 1_000_000}
        return ray.remote(SharedBound).options(**options).remote()

    def _kill_actors(self) -> None:
        import ray

        actors, self._samplers = [self._bound, *self._samplers], []
        for actor in actors:
            if actor is not None:
                ray.kill(actor)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        """The bound actor serves one search at a time, so callers take turns."""
        with self._lock:
            if not self._samplers:
                raise InputError("a SamplerPool works only inside its `with` block")
            self.scored = 0
            yield

    def _gather(
        self,
        method: str,
        threads: int,
        arguments: tuple[Any, ...],
        waiting: Callable[[list[Any]], None] | None = None,
    ) -> list[Any]:
        """Each sampler's answer for its run of the threads. ``waiting`` is shown the answers so far."""
        import ray

        runs = [run.tolist() for run in np.array_split(np.arange(threads), min(len(self._samplers), threads))]

        def submit(slot: int) -> Any:
            return getattr(self._samplers[slot], method).remote(runs[slot], *arguments)

        pending = {submit(slot): slot for slot in range(len(runs))}
        answers, attempts = {}, [1] * len(runs)
        while pending:
            for call in ray.wait(list(pending), timeout=_REMINDER_SECONDS)[0]:
                slot = pending.pop(call)
                try:
                    answers[slot] = ray.get(call)
                except ray.exceptions.RayTaskError as error:
                    raise error.cause from None
                except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
                    ray.kill(self._samplers[slot])
                    self._samplers[slot] = self._start_sampler()
                    if attempts[slot] == _ATTEMPTS:
                        cause = " ".join(str(error).split())
                        raise RecDistError(
                            f"a sampler died {_ATTEMPTS} times in one search: {cause}"
                        ) from error
                    attempts[slot] += 1
                    pending[submit(slot)] = slot
            if waiting and pending:
                waiting(list(answers.values()))
        return [answers[slot] for slot in range(len(runs))]

    def _with_bound(
        self, method: str, threads: int, search: Any, keys_of: Callable[[Any], Keys]
    ) -> list[Any]:
        """`_gather` for samplers that share a bound. ``keys_of`` gives the best keys in an answer."""
        import ray

        self._searches += 1
        number = self._searches

        def remind(answers: list[Any]) -> None:  # A finished sampler cannot tell a restarted bound actor.
            if answers:
                self._bound.offer.remote(number, np.min([keys_of(answer) for answer in answers], axis=0))

        opening = self._bound.offer.remote(number, math.inf).future()
        try:
            answers = self._gather(method, threads, (search, self._bound, number), remind)
        finally:
            self._bound.offer.remote(number, -math.inf)  # After an error or Ctrl-C this stops the others.
        if opening.done() and isinstance(opening.exception(), ray.exceptions.ActorDiedError):
            self._bound = self._start_bound()
        return answers

    def _scan(self, search: Search) -> list[Scan]:
        scans = self._with_bound(
            "scan", len(search.rates), search, lambda scan: scan.best.key if scan.best else math.inf
        )
        self.scored += sum(scan.scored for scan in scans)
        return scans

    def _encode(
        self,
        targets: Iterable[Distribution],
        proposal: Distribution,
        method: str,
        seed: int,
        many: bool,
        options: Keywords,
    ) -> Code:
        if "threads" not in options and "rates" not in options:
            options = {"threads": self.threads, "rates": self._rates, **options}
        with self._in_use():
            return encode(
                targets, proposal, parse_options(method, seed, options), many=many, scanner=self._scan
            )

    def encode_sample(
        self,
        target: Distribution,
        proposal: Distribution,
        method: str = "astar",
        seed: int = 0,
        **options: Unpack[Keywords],
    ) -> Code:
        """Decode with the pool's ``threads`` and ``rates``. Methods without threads run in this process."""
        return self._encode([target], proposal, method, seed, False, options)

    def encode_samples(
        self,
        targets: Iterable[Distribution],
        proposal: Distribution,
        method: str = "astar",
        seed: int = 0,
        **options: Unpack[Keywords],
    ) -> Code:
        """The whole pool works on one sample after another."""
        return self._encode(targets, proposal, method, seed, True, options)

    def search_blocks(
        self,
        quadratic: np.ndarray,
        linear: np.ndarray,
        bits: int,
        seed: int,
        stream: int,
        threads: int | None = None,
    ) -> np.ndarray:
        """Each actor scores its threads' rows of the table for all blocks, and keeps those rows."""
        search = prepare_search(
            quadratic, linear, bits, seed, stream, self.threads if threads is None else threads
        )
        with self._in_use():
            if stopping_floors(search) is None:  # No sampler will ask for the bound.
                found = self._gather("search_blocks", search.threads, (search, None, 0))
            else:
                found = self._with_bound("search_blocks", search.threads, search, lambda own: own.scores)
            self.scored = sum(own.scored for own in found)
        return merge_leaders(found)
