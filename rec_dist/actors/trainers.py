"""Shards of a training run: objects that keep their own items, in this process or on Ray actors."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

from rec_dist.actors import ray_internals
from rec_dist.actors.cluster import cluster_address, connect, is_connected
from rec_dist.actors.placement import Planner, Seat
from rec_dist.errors import InputError, RecDistError
from rec_dist.native.compilation import enable_compilation_cache

Factories = Sequence[Callable[[], Any]]

QUIET_SECONDS = 30.0
PATIENCE_SECONDS = 900.0
"""For the next worker to start. A cloud takes some minutes to start a node and install the package on it."""


class ShardGroup(Protocol):
    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every shard, and return the results in the shards' order."""


class _Shards:
    """The shards of one process. As an actor, it builds them on its own device."""

    def __init__(self) -> None:
        self._shards: list[Any] = []

    def start(self) -> None:
        """Answers as soon as the actor has its place."""

    def build(self, factories: Factories) -> None:
        enable_compilation_cache()
        self._shards = [factory() for factory in factories]

    def call(self, method: str, *arguments: Any) -> list[Any]:
        return [getattr(shard, method)(*arguments) for shard in self._shards]


class _RemoteShards:
    def __init__(self, actors: Sequence[Any]) -> None:
        self._actors = actors

    def call(self, method: str, *arguments: Any) -> list[Any]:
        results = _gather([actor.call.remote(method, *arguments) for actor in self._actors])
        return [result for of_actor in results for result in of_actor]


def _gather(calls: list[Any]) -> list[Any]:
    import ray

    try:
        return ray.get(calls)
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, RecDistError):
            raise error.cause from None
        raise
    except ray.exceptions.RayActorError as error:
        raise RecDistError("a training worker died, and the posteriors that it kept are lost") from error


def _await_start(actors: Sequence[Any], seats: Sequence[Seat]) -> None:
    """Every step needs all workers, so one that gets no place would keep the others waiting for ever."""
    import ray

    waiting = {actor.start.remote(): seat for actor, seat in zip(actors, seats, strict=True)}
    last_start = time.monotonic()
    while waiting:
        started, _ = ray.wait(list(waiting), num_returns=len(waiting), timeout=QUIET_SECONDS)
        _gather(started)
        for call in started:
            del waiting[call]
            last_start = time.monotonic()
        if waiting:
            state = (
                f"{len(waiting)} of {len(actors)} training workers have not started; "
                f"each needs {next(iter(waiting.values()))} free on the cluster"
            )
            if time.monotonic() > last_start + PATIENCE_SECONDS:
                raise RecDistError(f"{state}. Ask for fewer with --workers, or add nodes")
            logging.getLogger("rec_dist").warning("%s", state)


@contextmanager
def shard_group(
    factories: Factories | Callable[[int], Factories],
    workers: int | None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
) -> Iterator[ShardGroup]:
    """Build one shard with each factory, and spread them in order over ``workers`` actors.

    With 0 workers they live in this process. None means the cluster's default if there is a cluster to join
    or GPUs are asked for, and otherwise 0. ``factories`` may be a function of the number of workers.
    """
    wants_cluster = bool(cluster_address(address) or gpus_per_worker or is_connected())
    if workers is not None and workers < 0:
        raise InputError(f"the number of workers cannot be negative: {workers}")
    if workers == 0 or (workers is None and not wants_cluster):
        local = _Shards()
        local.build(factories(1) if callable(factories) else factories)
        yield local
        return
    planner = Planner(workers, gpus_per_worker, uses_jax=True)
    with connect(address, cpus=workers):
        import ray

        layout = planner.layout()
        # A step is as slow as its slowest worker, so by default none runs on a CPU beside those on GPUs.
        wanted = workers or layout.gpu_room or max(layout.room, 1)
        chosen = factories(wanted) if callable(factories) else factories
        count = min(wanted, len(chosen))
        seats = list(layout.seats(count).elements())
        if count > layout.room and not ray_internals.can_grow():
            raise InputError(
                f"training needs all its {count} workers at once, each with {seats[-1]}, "
                f"but the cluster has room for {layout.room}; ask for fewer with --workers"
            )
        shares = [chosen[len(chosen) * i // count : len(chosen) * (i + 1) // count] for i in range(count)]
        actor_class: Any = ray.remote(_Shards)
        actors = [actor_class.options(**seat.options()).remote() for seat in seats]
        try:
            _await_start(actors, seats)
            _gather([actor.build.remote(share) for actor, share in zip(actors, shares, strict=True)])
            yield _RemoteShards(actors)
        finally:
            for actor in actors:
                ray.kill(actor)
