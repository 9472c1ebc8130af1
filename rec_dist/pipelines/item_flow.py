"""The driver's side of coding one item: begin, survey, code the tiles, finish. It sees no samples."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from rec_dist.actors.patch_worker import require_unchanged
from rec_dist.actors.pools import WorkerLostError
from rec_dist.errors import InputError, RecDistError, StoreError, attempt, naming
from rec_dist.jobs.budgets import Survey
from rec_dist.jobs.origins import ArrayOrigin, Excerpt, FileOrigin, OpenOrigin, Origin
from rec_dist.jobs.tasks import Assignment, Closing, Job, Opened, Request, TileDone, TileTask, Unseen
from rec_dist.pipelines.inputs import Entry
from rec_dist.pipelines.progress import Progress, duration
from rec_dist.pipelines.results import ItemResult, coded_result
from rec_dist.pipelines.scheduler import Call, Flow, ask
from rec_dist.records import Goal
from rec_dist.storage.items import ItemHeader, Tally
from rec_dist.storage.rec import RecWriter
from rec_dist.storage.store import ZarrStore

_SURVEY_COST = 0.1
"""The share of an item's progress that its survey stands for."""
_LONG_SECONDS = 30.0
_OPEN_SOURCE_BYTES = 2 << 20
"""What a source that the driver keeps open counts for, so that it does not run out of file descriptors."""


def _held_bytes(sent: Origin) -> int:
    return sent.samples.nbytes if isinstance(sent, Excerpt) and sent.samples is not None else 0


class ItemFlow:
    """``writer`` takes the codes if the job has no store. With ``announce``, a long run is timed first."""

    def __init__(
        self, entry: Entry, job: Job, progress: Progress, writer: RecWriter | None, announce: bool = False
    ) -> None:
        self._entry, self._job, self._progress, self._writer = entry, job, progress, writer
        self._announce = announce
        self._held: OpenOrigin | None = None
        """The source as the driver has it open, if workers cannot read it themselves."""
        self._opened: Opened | None = None
        self._tally = Tally()
        self._nodes: Counter[str] = Counter()
        self._left = 1.0

    @property
    def header(self) -> ItemHeader:
        assert self._opened is not None
        return self._opened.header

    def run(self) -> Flow[ItemResult]:
        name = self._entry.name
        try:
            if isinstance(self._entry.origin, RecDistError):
                raise self._entry.origin
            result = yield from self._code(self._entry.origin)
        except StoreError:
            raise
        except RecDistError as error:
            self._discard(error)
            lost = isinstance(error, WorkerLostError)
            result = ItemResult(name, RecDistError(f"{name}: {error}") if lost else error)
        finally:
            if self._held:
                self._held.close()
        self._advance(self._left, skipped=not self._nodes)
        return result

    def _code(self, origin: Origin) -> Flow[ItemResult]:
        if isinstance(origin, ArrayOrigin):
            self._held = OpenOrigin(origin, self._job.recipe)
        if self._announce:
            seconds = yield from self._request("estimate", origin, 1.0)
            if seconds > _LONG_SECONDS:
                self._progress.note(
                    f"{self._entry.name}: expect about {duration(seconds)} of one worker's time"
                )
        opened = self._opened = yield from self._request("begin", origin, self._job.item_share)
        assignment, to_do, self._tally = opened.assignment, opened.to_do, opened.kept
        if opened.done:
            self._take(opened.done)
        if to_do:
            self._advance(1 - len(to_do) / assignment.header.tile_count, skipped=True)
            goals: dict[int, Goal] = {}
            if assignment.budget.must_be_shared and assignment.header.tile_count > 1:
                goals = yield from self._share(assignment, origin, to_do)
            yield from self._over_tiles(
                "encode", assignment, origin, to_do, goals, lambda _, done: self._take(done), 1
            )
            yield from self._finish(assignment, origin)
        return coded_result(self._entry.name, origin, opened, self._tally, self._nodes)

    def _request(self, method: str, origin: Origin, share: float) -> Flow[Any]:
        if not self._held:
            answer = yield from ask(method, Request(self._entry.name, origin), share, 0)
            if not isinstance(answer, Unseen):
                return answer
            self._held = OpenOrigin(origin, self._job.recipe)
        held = self._held
        answers: list[Any] = []

        def call() -> Iterator[Call]:  # Lazily, so that the source is not opened before there is room for it.
            sent = self._here(held.description)
            # Until the item is done, the driver keeps all of an array that an iterator gave.
            whole = origin.array if isinstance(origin, ArrayOrigin) else None
            size = _held_bytes(sent) + (whole.nbytes if isinstance(whole, np.ndarray) else _OPEN_SOURCE_BYTES)
            yield Call(method, Request(self._entry.name, sent), answers.append, share, size)

        yield call()
        return answers[0]

    def _share(self, assignment: Assignment, origin: Origin, to_do: Sequence[int]) -> Flow[dict[int, Goal]]:
        surveys: dict[int, Survey] = {}
        yield from self._over_tiles(
            "survey", assignment, origin, to_do, {}, surveys.__setitem__, _SURVEY_COST
        )
        with naming(origin):
            goals = assignment.budget.share([surveys[index] for index in to_do], self._tally)
        return dict(zip(to_do, goals, strict=True))

    def _over_tiles(
        self,
        method: str,
        assignment: Assignment,
        origin: Origin,
        indices: Sequence[int],
        goals: Mapping[int, Goal],
        take: Callable[[int, Any], None],
        cost: float,
    ) -> Flow[None]:
        unseen: list[int] = []
        portion, share = cost * self._left / len(indices), self._job.tile_share(assignment.header)

        def answered(index: int, answer: Any) -> None:
            if isinstance(answer, Unseen):
                unseen.append(index)
            else:
                take(index, answer)
                self._advance(portion)

        def call(index: int) -> Call:
            sent = self._here(self._held.excerpt, assignment.header.region(index)) if self._held else origin
            task = TileTask(assignment, sent, index, goals.get(index))
            return Call(method, task, partial(answered, index), share, _held_bytes(sent))

        yield map(call, indices)
        if unseen:  # Some nodes mount the source and others do not.
            self._held = OpenOrigin(origin, self._job.recipe)
            require_unchanged(self._held, assignment.source)
            yield map(call, sorted(unseen))

    def _finish(self, assignment: Assignment, origin: Origin) -> Flow[None]:
        is_file = isinstance(origin, FileOrigin)
        if is_file and not self._held:
            answer = yield from ask("finish", Closing(assignment, origin, self._tally), held_bytes=0)
            if not isinstance(answer, Unseen):
                return
        if is_file:
            with closing(OpenOrigin(origin, self._job.recipe)) as again:
                require_unchanged(again, assignment.source)
        yield from ask("finish", Closing(assignment, None, self._tally), held_bytes=0)

    def _here(self, action: Callable[..., Origin], *arguments: Any) -> Origin:
        """Read on the driver, where a failure must also be one item's only."""
        outcome = attempt(self._entry.name, action, *arguments)
        if isinstance(outcome, RecDistError):
            raise outcome
        return outcome

    def _take(self, done: TileDone) -> None:
        self._tally += done.tally
        self._nodes[done.node] += 1
        if self._writer and done.code:
            self._writer.add(done.index, done.code)

    def _advance(self, amount: float, skipped: bool = False) -> None:
        self._left -= amount
        self._progress.advance(amount, skipped)

    def _discard(self, error: RecDistError) -> None:
        """Remove an item that this run began and that the same command could never finish."""
        began_here = self._opened is not None and not self._opened.kept.code_bytes
        if self._job.store and began_here and isinstance(error, InputError):
            ZarrStore(self._job.store).slot(self._entry.name).clear()
