"""The patch worker: reads tiles from their source, codes them, and writes its own shards."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rec_dist.actors.cluster import node_name
from rec_dist.codec import registry
from rec_dist.codec.contract import Samples
from rec_dist.errors import CorruptError, InputError, TargetError, attempt, naming
from rec_dist.jobs.budgets import Survey, duration_seconds, item_budget
from rec_dist.jobs.headers import new_header
from rec_dist.jobs.origins import Excerpt, OpenOrigin, Origin
from rec_dist.jobs.spines import Leaning, Spines
from rec_dist.jobs.tasks import Assignment, Closing, Job, Opened, Request, TileDone, TileTask, Unseen
from rec_dist.media.base import Metadata
from rec_dist.prior import Prior
from rec_dist.records import EncodedTile, Goal, Signal
from rec_dist.storage import rec
from rec_dist.storage.items import ItemHeader, Tally
from rec_dist.storage.links import LINK_BYTES, check_link, linked, mark
from rec_dist.storage.shards import Shards
from rec_dist.storage.store import ZarrStore
from rec_dist.storage.store_items import Begun, Fingerprint, Slot


@dataclass(frozen=True)
class _Loaded:
    """A tile that is ready for the codec."""

    task: TileTask
    samples: Samples
    whole_item: Opened | None = None
    marks: Sequence[bytes] = ()
    """Of the spines that it leans on."""

    @property
    def signal(self) -> Signal:
        return self.task.assignment.header.tile_signal(self.task.index)

    def goal(self) -> Goal:
        header = self.task.assignment.header
        goal = self.task.goal or self.task.assignment.budget.goal(self.samples, self.signal)
        if self.marks and goal.max_bytes is not None:
            goal = replace(goal, max_bytes=goal.max_bytes - LINK_BYTES)
        return replace(goal, abuts=header.signal.kind == "image" and header.tile_count > 1)


class PatchWorker:
    """Its public methods follow the convention of ``actors.pools``, and are all safe to repeat."""

    def __init__(self, job: Job, block_search: Callable[..., np.ndarray] | None = None) -> None:
        if job.witness:
            job.witness.check()  # This node may have joined after the driver checked them all.
        self._job, self._recipe, self._block_search = job, job.recipe, block_search
        self._store = job.store and ZarrStore(job.store)
        self._open: tuple[Fingerprint, OpenOrigin] | None = None
        """The last source, since the next tile is likely to come from it too."""
        self._spines = Spines()

    def begin(self, requests: Sequence[Request]) -> list[Any]:
        """An ``Opened`` for each item, or ``Unseen``."""
        return self._code([self._unless_unseen(request.origin, self._begin, request) for request in requests])

    def survey(self, tasks: Sequence[TileTask]) -> list[Any]:
        """A ``Survey`` for each tile, or ``Unseen``."""
        return [self._unless_unseen(task.origin, self._survey, task) for task in tasks]

    def encode(self, tasks: Sequence[TileTask]) -> list[Any]:
        """A ``TileDone`` for each tile, or ``Unseen``."""
        return self._code([self._unless_unseen(task.origin, self._load, task) for task in tasks])

    def finish(self, closings: Sequence[Closing]) -> list[Any]:
        return [attempt(item.assignment.name, self._finish, item) for item in closings]

    def estimate(self, requests: Sequence[Request]) -> list[Any]:
        """The seconds that each item of the ``paper`` preset would take here, or ``Unseen``."""
        return [self._unless_unseen(request.origin, self._estimate, request) for request in requests]

    def close(self) -> None:
        if self._open:
            self._open[1].close()
        self._open, self._spines = None, Spines()

    def _unless_unseen(self, origin: Origin, action: Callable[[Any], Any], argument: Any) -> Any:
        return attempt(origin, action, argument) if origin.visible() else Unseen()

    def _prior(self, header: ItemHeader, label: object) -> Prior:
        return self._recipe.prior_for(header.signal.kind, label, header.prior_digest)

    def _begin(self, request: Request) -> Opened | _Loaded:
        self.close()
        opened = OpenOrigin(request.origin, self._recipe)
        self._open = Fingerprint("", ""), opened
        slot = self._store.slot(request.name) if self._store else None
        if slot and (resumed := self._resume(slot, request, opened)):
            return resumed
        source = opened.source
        header, notes = new_header(source, self._recipe, request.origin)
        fingerprint = opened.fingerprint  # Only now, so that refusing a huge file does not wait for its hash.
        self._open = fingerprint, opened
        item = self._opened(request, header, fingerprint, None, range(header.tile_count), Tally())
        item = replace(item, notes=notes)
        withheld = isinstance(source, Excerpt) and source.samples is None
        if header.tile_count == 1 and self._job.tile_share(header) <= self._job.item_share and not withheld:
            task = TileTask(item.assignment, request.origin, 0)
            return _Loaded(task, opened.read_tile(header, 0), replace(item, header=header))
        return replace(
            item, assignment=replace(item.assignment, shards=self._start(item.assignment, header, None))
        )

    def _resume(self, slot: Slot, request: Request, opened: OpenOrigin) -> Opened | None:
        """Take up what an earlier run left, checking every tile, so that a damaged one is done again."""
        begun: Begun | None = None
        with suppress(CorruptError):
            begun = slot.begun()
        if begun is None:
            return None
        if begun.name != request.name:
            raise InputError(f"{slot.label}: this file system cannot tell the name from {begun.name}")
        if not opened.matches(begun.source):
            if self._job.update:
                return None
            raise InputError(
                f"{request.origin}: is not the source that the item {request.name} was stored from; "
                "use --update to code changed items again, or --overwrite to start afresh"
            )
        header, shards = begun.header, begun.shards
        kept, to_do = _take_stock(header, shards)
        prior = self._prior(header, request.origin)
        same_prior = prior.digest.startswith(header.prior_digest)  # An upgrade may have brought another.
        if len(to_do) == header.tile_count or (to_do and not same_prior):
            return None
        if self._store and same_prior:
            self._store.embed(prior)
        if to_do:
            slot.reopen()
        elif not isinstance(attempt(slot.label, slot.committed, shards), Tally):
            slot.commit(shards, kept)
        return self._opened(request, header, begun.source, shards, to_do, kept)

    def _opened(
        self,
        request: Request,
        header: ItemHeader,
        source: Fingerprint,
        shards: Shards | None,
        to_do: Sequence[int],
        kept: Tally,
    ) -> Opened:
        prior = self._prior(header, request.origin)
        with naming(request.origin):
            budget = item_budget(self._recipe.for_item(request.name), header, prior)
        lean = replace(header, metadata=Metadata())
        assignment = Assignment(request.name, lean, source, budget, shards)
        overhead, seconds = rec.overhead(header), duration_seconds(header)
        return Opened(assignment, lean if self._store else header, overhead, seconds, (), to_do, kept)

    def _start(self, assignment: Assignment, header: ItemHeader, capacity: int | None) -> Shards | None:
        if not self._store:
            return None
        self._store.embed(self._prior(header, assignment.name))
        capacity = header.max_code_bytes if capacity is None else capacity
        return self._store.slot(assignment.name).begin(
            assignment.name, header, assignment.source, self._recipe.as_json(), capacity
        )

    def _load(self, task: TileTask) -> _Loaded:
        tile, header, shards = _Loaded(task, self._read(task)), task.assignment.header, task.assignment.shards
        spines = [shards.read(spine)[0] for spine in header.spines_of(task.index)] if shards else task.spines
        if not spines:
            return tile
        with naming(task.origin):
            prior = self._prior(header, task.origin)
            place = self._spines.with_keys(Leaning.of(header, task.index, spines), tile.signal, prior)
        return _Loaded(task, replace(tile.samples, place=place), marks=list(map(mark, spines)))

    def _read(self, task: TileTask) -> Samples:
        if isinstance(task.origin, Excerpt):
            return task.origin.read(())
        if not self._open or self._open[0] != task.assignment.source:
            self.close()
            opened = OpenOrigin(task.origin, self._recipe, for_tiles=True)
            self._open = Fingerprint("", ""), opened
            require_unchanged(opened, task.assignment.source)
            self._open = task.assignment.source, opened
        return self._open[1].read_tile(task.assignment.header, task.index)

    def _survey(self, task: TileTask) -> Survey:
        tile = self._load(task)
        prior = self._prior(task.assignment.header, task.origin)
        with naming(task.origin):
            return Survey(
                registry.survey_tile(tile.samples, tile.signal, prior),
                task.assignment.budget.count(tile.samples, tile.signal),
            )

    def _code(self, outcomes: list[Any]) -> list[Any]:
        """Replace each loaded tile with its result. Tiles of one prior and shape are fitted as one batch."""
        batches = defaultdict(list)
        for place, tile in enumerate(outcomes):
            if isinstance(tile, _Loaded):
                batches[tile.task.assignment.header.prior_digest, tile.signal.shape].append(place)
        for places in batches.values():
            loaded = [outcomes[place] for place in places]
            coded = attempt("a batch", self._encode_batch, loaded) if len(loaded) > 1 else None
            # If a batch fails, each tile is tried alone, so that only the one to blame does.
            known = coded if isinstance(coded, list) else [None] * len(loaded)
            for place, tile, encoded in zip(places, loaded, known, strict=True):
                outcomes[place] = attempt(tile.task.origin, self._keep, tile, encoded)
        return outcomes

    def _encode_batch(self, batch: Sequence[_Loaded]) -> list[EncodedTile]:
        samples, signals = [tile.samples for tile in batch], [tile.signal for tile in batch]
        goals = [tile.goal() for tile in batch]
        first = batch[0].task
        prior, settings = self._prior(first.assignment.header, first.origin), self._recipe.settings
        with naming(first.origin):
            return registry.encode_tiles(samples, signals, prior, goals, settings, self._block_search)

    def _keep(self, tile: _Loaded, encoded: EncodedTile | None) -> TileDone | Opened:
        encoded = encoded or self._encode_batch([tile])[0]
        encoded = linked(encoded, tile.marks) if tile.marks else encoded
        assignment, index, item, tally = (
            tile.task.assignment,
            tile.task.index,
            tile.whole_item,
            Tally.of(encoded),
        )
        if tally.code_bytes > assignment.header.max_code_bytes:
            raise TargetError(f"{tile.task.origin}: the code would be twice its samples' size; ask for less")
        shards = self._start(assignment, item.header, max(tally.section_bytes)) if item else assignment.shards
        if shards:
            shards.write(index, encoded)
        done = TileDone(index, tally, node_name(), None if shards else encoded.code)
        if item is None:
            return done
        if self._store and shards:
            self._store.slot(assignment.name).commit(shards, tally)
        return replace(item, header=assignment.header if shards else item.header, to_do=(), done=done)

    def _finish(self, item: Closing) -> Unseen | None:
        if item.origin and not item.origin.visible():
            return Unseen()
        if item.origin:
            with closing(OpenOrigin(item.origin, self._recipe)) as opened:
                require_unchanged(opened, item.assignment.source)
        if self._store and item.assignment.shards:
            self._store.slot(item.assignment.name).commit(item.assignment.shards, item.tally)
        return None

    def _estimate(self, request: Request) -> float:
        with closing(OpenOrigin(request.origin, self._recipe)) as opened:
            header, _ = new_header(opened.source, self._recipe, request.origin)
        prior = self._prior(header, request.origin)
        with naming(request.origin):
            item_budget(
                self._recipe.for_item(request.name), header, prior
            )  # A refusal should not wait for the timing.
            fitted, recipe = registry.fitted_codec(header.signal, prior), self._recipe
            assert fitted is not None
            return float(fitted.expected_seconds(header.signal, prior, recipe.settings, recipe.tile))


def _take_stock(header: ItemHeader, shards: Shards) -> tuple[Tally, list[int]]:
    """The sum of the tiles that are whole, and the others. A group is not whole without its own spines."""
    kept, to_do, marks = Tally(), [], {}
    for index in sorted(range(header.tile_count), key=header.is_spine, reverse=True):
        try:
            code, tally = shards.read(index)
            if header.is_spine(index):
                marks[index] = mark(code)
            elif spines := header.spines_of(index):
                check_link(code, (marks.get(spine, b"") for spine in spines), shards.label)
            kept += tally
        except CorruptError:
            to_do.append(index)
    return kept, sorted(to_do)


def require_unchanged(opened: OpenOrigin, fingerprint: Fingerprint) -> None:
    if not opened.matches(fingerprint):
        raise InputError(f"{opened.origin}: changed while it was being coded")
