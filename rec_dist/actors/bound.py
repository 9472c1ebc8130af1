"""The termination bound that sampler threads share: the actor that holds it, and a thread's link to it."""

import asyncio
import contextlib
import math
import time
from concurrent.futures import Future
from typing import Any

import numpy as np

Keys = Any
"""One key, or for a block search an array with one for each block."""

_PATIENCE_SECONDS = 1.0  # A quiet thread asks this often, and no call outlives its search by more.
_RETRY_SECONDS = 0.05  # Between calls to an actor that is restarting, which would otherwise pile up.


class SharedBound:
    """The lowest key that any thread has found in the current search, or in each of its blocks.

    Losing it costs only time: every thread offers what it knows again, and keeps its own best arrival.
    """

    def __init__(self) -> None:
        self._search = 0
        self._bound: Keys = math.inf
        self._changed = asyncio.Event()

    async def offer(self, search: int, key: Keys) -> Keys:
        """Lower the bound to ``key``, and return it. Minus infinity means that the search is over."""
        if search > self._search or (search == self._search and np.any(key < self._bound)):
            self._bound = key if search > self._search else np.minimum(key, self._bound)
            self._search = search
            self._changed.set()
            self._changed = asyncio.Event()
        return self._bound if search == self._search else -math.inf

    async def improve(self, search: int, key: Keys) -> Keys:
        """Offer ``key``, and answer when there is a lower one, so that a quiet search sends few messages."""
        if np.all(await self.offer(search, key) >= key):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._changed.wait(), _PATIENCE_SECONDS)
        return await self.offer(search, key)


class BoundLink:
    """Called with a thread's best key before each batch; returns the best known, without ever waiting."""

    def __init__(self, actor: Any, search: int) -> None:
        self._actor, self._search = actor, search
        self._known: Keys = math.inf
        self._answer: Future[Keys] | None = None
        self._retry_time = 0.0

    def __call__(self, key: Keys) -> Keys:
        if self._answer and self._answer.done():
            if self._answer.exception():  # The actor died. Ray restarts it, or the pool replaces it.
                self._retry_time = time.monotonic() + _RETRY_SECONDS
            else:
                self._known = np.minimum(self._known, self._answer.result())
            self._answer = None
        if np.any(key < self._known):
            self._known, self._answer = np.minimum(key, self._known), None
        if self._answer is None and time.monotonic() >= self._retry_time:
            self._answer = self._actor.improve.remote(self._search, self._known).future()
        return self._known
