"""The actors of a pool: as many as there is work and room for, following the cluster as it changes."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any

from rec_dist.actors import ray_internals
from rec_dist.actors.placement import Planner, Seat
from rec_dist.errors import InputError

IDLE_SECONDS = 30.0
"""How long a worker is kept without work. While it lives, its node cannot leave."""
LEAST_SURPLUS, MOST_SURPLUS = 32, 256
"""Actors that do not fit make an autoscaler add nodes. A job asks for as many as fit, within these."""
QUIET_SECONDS = 60.0
_CLOSING_SECONDS = 2.0


@dataclass(eq=False)
class Member:
    actor: Any
    seat: Seat
    alive: bool = True
    leaving: bool = False
    """It is let go once it has finished what it is doing."""


class Crew:
    """Actors of a class with the methods ``prepare``, which gets ``arguments``, ``run`` and ``close``.

    Ray tells it of each answer as it comes, so that no step takes longer for there being more actors.
    """

    def __init__(
        self, actor_class: type, arguments: tuple[Any, ...], planner: Planner, leave_cores: bool
    ) -> None:
        import ray

        self._class: Any = ray.remote(actor_class)
        self._arguments, self._planner, self._leave_cores = arguments, planner, leave_cores
        self._starting: dict[Member, None] = {}
        self._busy: set[Member] = set()
        self._closing: set[Member] = set()
        self.idle: list[Member] = []
        self.most = 1
        """The most that it has had at a time."""
        self._answers: SimpleQueue[tuple[Member, Any, Any]] = SimpleQueue()
        self._needs: deque[tuple[float, int]] = deque()
        """How many workers had work at each recent review."""
        self._target = self._need = 0
        self._vacant: deque[Seat] = deque()
        self._unmanned_since = time.monotonic()
        self._look()

    @property
    def ready(self) -> int:
        return len(self.idle) + len(self._busy)

    def hire(self, parcels: int) -> None:
        """Start actors for those of the waiting ``parcels`` that no other is about to take."""
        self._need = max(self._need, len(self._busy) + parcels)
        if min(self._need, self.limit) > self._target:
            self._aim_at(self._need)
        while self._vacant and parcels > len(self.idle) + len(self._starting):
            seat = self._vacant.popleft()
            self._prepare(Member(self._class.options(**seat.options()).remote(), seat))
            self.most = max(self.most, self.ready + len(self._starting))

    def review(self, parcels: int) -> None:
        """Follow the cluster's size, and let go of the workers that have not been needed for a while."""
        now = time.monotonic()
        self._needs.append((now, max(self._need, len(self._busy) + parcels)))
        self._need = 0
        while self._needs[0][0] < now - IDLE_SECONDS:
            self._needs.popleft()
        self._look()
        self._aim_at(max(need for _, need in self._needs))
        if self.ready or not self._starting:
            self._unmanned_since = now
        elif now > self._unmanned_since + QUIET_SECONDS:
            self._unmanned_since, seat = now, next(iter(self._starting)).seat
            logging.getLogger("rec_dist").warning(
                "waiting for a worker, which needs %s free on the cluster", seat
            )

    def run(self, ticket: Any, *arguments: Any) -> None:
        """On an idle actor. ``ticket`` comes back with the answer."""
        member = self.idle.pop()
        self._busy.add(member)
        self._await(member, ticket, member.actor.run.remote(*arguments))

    def answers(self, timeout: float) -> Iterator[tuple[Member, Any, Any]]:
        """Each actor that has answered, its ticket (None for ``prepare``), and the result or Ray's error."""
        import ray

        arrived = []
        with suppress(Empty):
            arrived.append(self._answers.get(timeout=timeout))
            arrived += [self._answers.get_nowait() for _ in range(self._answers.qsize())]
        for member, ticket, future in arrived:
            if member in self._closing or not member.alive:
                self._kill(member)
                continue
            self._starting.pop(member, None)
            self._busy.discard(member)
            try:
                outcome = future.result()
            except ray.exceptions.RayError as error:
                outcome = error
                self._lose(member)
            else:
                self._dismiss(member) if member.leaving else self.idle.append(member)
            yield member, ticket, outcome

    def close(self) -> None:
        import ray

        # Those that are free get a moment to delete their copies of inputs.
        if closing := [member.actor.close.remote() for member in self.idle]:
            ray.wait(closing, num_returns=len(closing), timeout=_CLOSING_SECONDS)
        for member in (*self.idle, *self._busy, *self._starting, *self._closing):
            self._kill(member)
        self.idle, self._busy = [], set()

    def _look(self) -> None:
        layout, asked = self._planner.layout(), self._planner.workers
        self.limit = asked or layout.room
        """How many workers to have if there is work for them."""
        if self._leave_cores:
            cores = sum(node.cores for node in layout.nodes) * 7 // 8
            self.limit = max(min(self.limit, cores), 1)
            layout = replace(layout, ordinary=replace(layout.ordinary, cpus=int(cores > 0)))
        elif not ray_internals.can_grow():
            if not layout.room:
                raise InputError(f"a worker needs {layout.ordinary}, which this Ray cluster does not have")
        elif asked is None:
            self.limit += min(max(layout.room, LEAST_SURPLUS), MOST_SURPLUS)
        self._layout = layout

    def _aim_at(self, need: int) -> None:
        """Give the seats for so many to the members, the busy ones first, and let the others go."""
        self._target = min(need, self.limit)
        seats: Counter[Seat] = self._layout.seats(self._target)

        def stays(member: Member) -> bool:
            seats[member.seat] -= 1
            return seats[member.seat] >= 0

        for member in self._busy:
            member.leaving = not stays(member)
        idle, self.idle = self.idle, []
        for member in reversed(idle):
            self.idle.insert(0, member) if stays(member) else self._dismiss(member)
        for member in [member for member in self._starting if not stays(member)]:
            self._kill(member)
        self._vacant = deque(seats.elements())

    def _prepare(self, member: Member) -> None:
        self._starting[member] = None
        self._await(member, None, member.actor.prepare.remote(*self._arguments))

    def _await(self, member: Member, ticket: Any, reference: Any) -> None:
        # The callback keeps the reference, without which Ray would drop the answer.
        reference.future().add_done_callback(
            lambda future, _=reference: self._answers.put((member, ticket, future))
        )

    def _dismiss(self, member: Member) -> None:
        self._closing.add(member)
        self._await(member, None, member.actor.close.remote())

    def _lose(self, member: Member) -> None:
        self._kill(member)
        if not member.leaving:
            self._vacant.append(member.seat)
        # A lost node takes its idle actors too. Handing them a batch would use up its attempts.
        while self.idle:
            self._prepare(self.idle.pop())

    def _kill(self, member: Member) -> None:
        import ray

        self._starting.pop(member, None)
        self._closing.discard(member)
        if member.alive:
            member.alive = False
            ray.kill(member.actor)
