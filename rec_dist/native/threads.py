"""Threads for NumPy and numba work inside one tile. Both release the interpreter's lock."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 8
_STRIP_POSITIONS = 12_288


@cache
def _pool() -> ThreadPoolExecutor | None:
    """None on one core, and in a worker that was given one (Ray says so in ``OMP_NUM_THREADS``)."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    threads = min(cores, _MOST_THREADS, int(allowed) if allowed.isdigit() else cores)
    return ThreadPoolExecutor(threads, "rec-dist") if threads > 1 else None


_libraries = cache(ThreadpoolController)


@contextmanager
def own_threads() -> Iterator[None]:
    """Keep BLAS on one thread: the products are small, and its idle threads would spin against ours."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def spread(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    listed, pool = list(items), _pool()
    return list(pool.map(function, listed) if pool and len(listed) > 1 else map(function, listed))


def by_strips(
    function: Callable[[slice], tuple[np.ndarray, ...]], height: int, width: int, halo: int = 0, unit: int = 2
) -> tuple[np.ndarray, ...]:
    """``function(all rows)``, computed on strips that stay in the CPU's cache, side by side.

    Its results are ``[1, rows, ...]``, and a row of them depends on inputs at most ``halo`` rows away.
    Strips start at multiples of ``unit``, and do not depend on the number of threads.
    """
    pairs = round(height * width / (2 * _STRIP_POSITIONS) + 0.2)
    rows = max(-(-height // (max(2 * pairs, 1) * unit)) * unit, 8 * halo)
    if rows >= height:
        return function(slice(0, height))
    wholes: dict[int, np.ndarray] = {}

    def run(start: int) -> None:
        first, stop = max(start - halo, 0), min(start + rows, height)
        for index, part in enumerate(function(slice(first, min(stop + halo, height)))):
            whole = wholes.setdefault(index, np.empty((1, height, *part.shape[2:]), part.dtype))
            whole[:, start:stop] = part[:, start - first : stop - first]

    spread(run, range(0, height, rows))
    return tuple(wholes[index] for index in range(len(wholes)))
