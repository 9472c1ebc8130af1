"""The messages between the driver and the patch workers. None grows with an item, but for the tiles to do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rec_dist.codec.registry import is_fitted
from rec_dist.jobs.budgets import Budget
from rec_dist.jobs.origins import Origin
from rec_dist.jobs.recipe import Recipe
from rec_dist.records import Goal, TileCode
from rec_dist.storage.items import ItemHeader, Tally
from rec_dist.storage.lease import Witness
from rec_dist.storage.locations import Location
from rec_dist.storage.shards import Shards
from rec_dist.storage.store_items import Fingerprint

BATCH_ITEMS = 64
_BATCH_SAMPLES = BATCH_ITEMS * 32 * 32 * 3


@dataclass(frozen=True)
class Job:
    """What all workers of a job share."""

    recipe: Recipe
    store: Location | None = None
    """None sends the codes back to the driver, for a ``.rec`` file."""
    witness: Witness | None = None
    update: bool = False
    """Whether an item whose source has changed is coded again, and not refused."""

    @property
    def item_share(self) -> float:
        """How much of a batch an item of unknown size fills. Only ``paper`` fits many tiles as one batch."""
        return 1 / BATCH_ITEMS if is_fitted(self.recipe.preset) else 1.0

    def tile_share(self, header: ItemHeader) -> float:
        return min(max(math.prod(header.tile_shape) / _BATCH_SAMPLES, self.item_share), 1.0)


@dataclass(frozen=True)
class Request:
    name: str
    origin: Origin


@dataclass(frozen=True)
class Assignment:
    """What every tile of an item must know."""

    name: str
    header: ItemHeader
    """Without the metadata, which may be large."""
    source: Fingerprint
    budget: Budget
    shards: Shards | None


@dataclass(frozen=True)
class TileTask:
    assignment: Assignment
    origin: Origin
    index: int
    goal: Goal | None = None
    """None takes the goal straight from the budget."""
    spines: Sequence[TileCode] = ()
    """Those that it needs, if the job has no store to read them from."""


@dataclass(frozen=True)
class TileDone:
    index: int
    tally: Tally
    node: str
    code: TileCode | None
    """Only if the job has no store."""


@dataclass(frozen=True)
class Opened:
    """The answer to a ``Request``. If nothing is left to do, the item is already marked as whole."""

    assignment: Assignment
    header: ItemHeader
    """With the metadata, if the job has no store."""
    overhead: int
    seconds: float | None
    notes: Sequence[str]
    to_do: Sequence[int]
    kept: Tally
    """Of the tiles that an earlier run finished."""
    done: TileDone | None = None
    """An item of one tile is coded on the spot, which saves opening it twice."""


@dataclass(frozen=True)
class Closing:
    assignment: Assignment
    origin: Origin | None
    """To confirm that it has not changed meanwhile."""
    tally: Tally


@dataclass(frozen=True)
class Unseen:
    """The answer of a worker that cannot reach a source. The driver then sends it the samples."""
