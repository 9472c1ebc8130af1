"""The driver's side of coding one item: begin, survey, code the tiles, finish. It sees no samples."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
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
_SPINE_COST = 0.25
_LAST_SLACK = 2.0
_LONG_SECONDS = 30.0
_OPEN_SOURCE_BYTES = 2 << 20
"""What a source that the driver keeps open counts for, so that it does not run out of file descriptors."""


def _held_bytes(sent: Origin) -> int:
    return sent.samples.nbytes if isinstance(sent, Excerpt) and sent.samples is not None else 0


def _shares(
    assignment: Assignment, origin: Origin, surveys: Mapping[int, Survey], spent: Tally
) -> dict[int, Goal]:
    with naming(origin):
        return dict(zip(surveys, assignment.budget.share(list(surveys.values()), spent), strict=True))


def _smaller_half(goals: Mapping[int, Goal]) -> list[int]:
    """Every other tile by the size of its share, without the largest: at most half of the sum."""
    return sorted(
        sorted(goals, key=lambda index: goals[index].max_bytes or goals[index].max_squared_error or 0)[-2::-2]
    )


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
            header = assignment.header
            if spines := [index for index in to_do if header.is_spine(index)]:
                yield from self._spines(assignment, origin, spines)
            others = [index for index in to_do if not header.is_spine(index)]
            if assignment.budget.must_be_shared and header.tile_count > 1:
                yield from self._sharing(assignment, origin, others)
            else:
                yield from self._encode(assignment, origin, others, {}, 1)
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

    def _spines(self, assignment: Assignment, origin: Origin, to_do: Sequence[int]) -> Flow[None]:
        """Each is given its whole chain's share, and leaves most of it to the groups."""
        header, goals = assignment.header, dict[int, Goal]()
        every = [index for index in range(header.tile_count) if header.is_spine(index)]
        if assignment.budget.must_be_shared and len(every) > 1:
            surveys = yield from self._survey(assignment, origin, every, _SPINE_COST * _SURVEY_COST)
            goals = _shares(assignment, origin, surveys, Tally())
        yield from self._encode(assignment, origin, to_do, goals, _SPINE_COST)

    def _sharing(self, assignment: Assignment, origin: Origin, to_do: Sequence[int]) -> Flow[None]:
        """A clip's groups can change their errors little, so half keep their step and the rest make up."""
        surveys = yield from self._survey(assignment, origin, to_do, _SURVEY_COST)
        goals = _shares(assignment, origin, surveys, self._tally)
        if first := _smaller_half(goals) if assignment.header.chaining else []:
            loose = {index: assignment.budget.loose(goals[index]) for index in first}
            yield from self._encode(assignment, origin, first, loose, len(first) / len(to_do))
            surveys = {index: survey for index, survey in surveys.items() if index not in loose}
            goals = _shares(assignment, origin, surveys, self._tally)
            goals = {index: replace(goal, slack=_LAST_SLACK) for index, goal in goals.items()}
        yield from self._encode(assignment, origin, list(goals), goals, 1)

    def _survey(
        self, assignment: Assignment, origin: Origin, indices: Sequence[int], cost: float
    ) -> Flow[dict[int, Survey]]:
        surveys: dict[int, Survey] = {}
        yield from self._over_tiles("survey", assignment, origin, indices, {}, surveys.__setitem__, cost)
        return dict(sorted(surveys.items()))

    def _encode(
        self,
        assignment: Assignment,
        origin: Origin,
        indices: Sequence[int],
        goals: Mapping[int, Goal],
        cost: float,
    ) -> Flow[None]:
        yield from self._over_tiles(
            "encode", assignment, origin, indices, goals, lambda _, done: self._take(done), cost
        )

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
            sent = self._here(self._held.excerpt, assignment.header, index) if self._held else origin
            spines = (
                list(map(self._writer.read_code, assignment.header.spines_of(index))) if self._writer else []
            )
            task = TileTask(assignment, sent, index, goals.get(index), spines)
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
