"""Decides whether a job runs in this process or on Ray, and provides the pool."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from rec_dist.actors.cluster import check_nodes, cluster_address, connect, is_connected, local_room
from rec_dist.actors.placement import Planner
from rec_dist.actors.pools import LocalPool, Pool, RayPool
from rec_dist.codec.registry import is_fitted
from rec_dist.errors import InputError
from rec_dist.jobs.recipe import Recipe, checked_whole


def uses_jax(recipe: Recipe) -> bool:
    """Whether encoding fits anything or searches with A*, which are the only steps that a GPU can take."""
    fits = recipe.effort == "best" if recipe.fit_steps is None else recipe.fit_steps > 0
    return fits or recipe.uses_astar or is_fitted(recipe.preset)


@dataclass(frozen=True)
class Workers:
    """Where the user wants the work done. None leaves the choice to us."""

    count: int | None = None
    address: str | None = None
    gpus_per_worker: float | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            checked_whole(self.count, "workers", 0, 100_000)
        if self.count == 0 and (self.address or self.gpus_per_worker):
            raise InputError(
                "with 0 workers all runs in this process, so there is no address or GPU share to give"
            )

    def use_ray(self, is_small: Callable[[], bool]) -> bool:
        """``is_small`` says that the job would be over before Ray had started."""
        if self.count is not None:
            return self.count > 0
        if cluster_address(self.address) or self.gpus_per_worker:
            return True
        return (is_connected() or local_room() > 1) and not is_small()

    @contextmanager
    def pool(
        self,
        on_ray: bool,
        factory: Callable[[], Any],
        note: Callable[[str], None],
        check: Callable[[], None] | None = None,
        leave_cores: bool = False,
        recipe: Recipe | None = None,
    ) -> Iterator[Pool]:
        """``check`` runs on every node first. ``leave_cores`` keeps some for the tasks of a Dataset.

        ``recipe`` is what the workers encode by, if they do.
        """
        if not on_ray:
            with closing(LocalPool(factory)) as local:
                yield local
            return
        needs_jax = recipe is not None and uses_jax(recipe)
        planner = Planner(self.count, self.gpus_per_worker, needs_jax)
        if self.gpus_per_worker and recipe and not needs_jax:
            note("the GPUs will be idle: only --effort best, --fit-steps, A* and the paper preset use one")
        with connect(self.address, cpus=self.count):
            if check:
                check_nodes(check)
            with closing(RayPool(factory, planner, note, leave_cores)) as remote:
                yield remote
