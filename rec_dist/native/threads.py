"""Threads for the work inside one tile. NumPy and the kernels release the interpreter's lock."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from rec_dist.machine import usable_cores

_MOST_THREADS = 16
"""A tile's layers are too short to share among more. Larger machines run tiles side by side."""
_PREFIX = "rec-dist"
_LEAST_PRODUCTS = 20_000_000
"""Less work than this for each thread is done sooner than it is handed over."""


@cache
def _count() -> int:
    """One in a worker that was given one core, which Ray says in ``OMP_NUM_THREADS``."""
    cores, allowed = usable_cores(), os.environ.get("OMP_NUM_THREADS", "")
    return max(min(cores, _MOST_THREADS, int(allowed) if allowed.isdigit() else cores), 1)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_count(), _PREFIX)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child has none of its parent's threads.

_libraries = cache(ThreadpoolController)


@contextmanager
def own_threads() -> Iterator[None]:
    """Keep BLAS on one thread: the products are small, and its idle threads would spin against ours."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def _free_threads() -> int:
    """Work that is on one of the pool's threads stays there, since waiting for the others could hang."""
    return 1 if threading.current_thread().name.startswith(f"{_PREFIX}_") else _count()


def spread(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    listed = list(items)
    return list(
        _pool().map(function, listed) if min(_free_threads(), len(listed)) > 1 else map(function, listed)
    )


def by_rows(function: Callable[[int, int], Any], rows: int, products: int) -> None:
    """Call ``function(first, stop)`` on runs that cover the rows, side by side if there is enough work."""
    parts = min(_count(), rows, products // _LEAST_PRODUCTS)
    if parts < 2:
        function(0, rows)
    else:
        spread(lambda part: function(rows * part // parts, rows * (part + 1) // parts), range(parts))
