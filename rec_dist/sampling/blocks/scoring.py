"""The threads of a block search, on JAX's default device."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import zip_longest

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.sampling.blocks.astar import Leaders, PreparedBlocks, table_rows
from rec_dist.sampling.blocks.stopping import batch_blocks, chunk_rows, stopping_floors
from rec_dist.sampling.randomness import words_to_uniforms

_RUN = 64  # Long enough to vectorise, and short enough that one argmin over it costs nothing.


@lru_cache(maxsize=144)  # At most 288 MiB: the table of a 20-bit search, and ragged ends.
def _table_chunk(seed: int, first: int, rows: int, columns: int) -> jax.Array:
    return jnp.asarray(table_rows(seed, first + np.arange(rows), columns, np.float32))


@jax.jit
def _best_rows(weights: jax.Array, table: jax.Array, log_times: jax.Array) -> tuple[jax.Array, jax.Array]:
    features = jnp.concatenate([table, table * table], axis=1)
    scores = jnp.matmul(weights, features.T, precision="highest") + log_times
    # A minimum vectorises and an argmin does not, so only the best run of each block gets an argmin.
    runs = scores.reshape(len(weights), -1, _RUN)
    run = runs.min(axis=2).argmin(axis=1)
    best = runs[jnp.arange(len(weights)), run]
    return best.min(axis=1), run * _RUN + best.argmin(axis=1)


def _batches(weights: np.ndarray, size: int) -> list[jax.Array]:
    """Padded with zeros."""
    padded = np.pad(weights, ((0, -len(weights) % size), (0, 0)))
    return [jnp.asarray(batch) for batch in padded.reshape(-1, size, weights.shape[1])]


def _chunks(search: PreparedBlocks, thread: int) -> Iterator[tuple[range, np.ndarray]]:
    """A thread's rows, a chunk at a time, with their log arrival times. Those are padded with infinities."""
    rows, size = search.rows(thread), chunk_rows(search, thread)
    rate, elapsed = len(rows) / 2**search.bits, 0.0
    for done in range(0, len(rows), size):
        words = search.arrival_words(thread, np.arange(done // 4, (done + size) // 4))
        times = elapsed - np.cumsum(np.log(words_to_uniforms(words)))
        elapsed = times[-1]
        times[len(rows) - done :] = np.inf
        yield rows[done : done + size], np.log(times / rate).astype(np.float32)


def search_threads(
    search: PreparedBlocks, threads: Sequence[int], share: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> Leaders:
    """Run some threads in turn, a chunk each. Of equal scores, that of the first row wins.

    If blocks may stop, ``share`` takes the best scores found here before each chunk, and returns the best
    known anywhere. A block that is stopped on another's score has its winner there.
    """
    (blocks, features), scored = search.weights.shape, 0
    scores, rows = (
        np.full(blocks, np.inf, np.float32),
        np.full(blocks, search.rows(threads[0]).start, np.int64),
    )
    if not blocks:
        return Leaders(scores, rows, scored)
    size, floors = batch_blocks(blocks), stopping_floors(search)
    active, batches = np.arange(blocks), _batches(search.weights, size)
    for turn in zip_longest(*(_chunks(search, thread) for thread in threads)):
        chunks = [chunk for chunk in turn if chunk]
        earliest = min(log_times[0] for _, log_times in chunks)
        for own, log_times in chunks:
            if floors is not None:
                # Batches keep their shape, since another could be rounded otherwise and change a winner.
                hopeful = active[~(earliest + floors > share(scores.copy()))[active]]
                if not len(hopeful):
                    return Leaders(scores, rows, scored)
                if len(hopeful) <= size * (len(batches) - 1):
                    active, batches = hopeful, _batches(search.weights[hopeful], size)
            table, times = (
                _table_chunk(search.seed, own.start, len(log_times), features // 2),
                jnp.asarray(log_times),
            )
            found = [_best_rows(batch, table, times) for batch in batches]
            best, places = (np.concatenate(part)[: len(active)] for part in zip(*found, strict=True))
            places = own.start + places.astype(np.int64)
            better = (best < scores[active]) | ((best == scores[active]) & (places < rows[active]))
            scores[active[better]], rows[active[better]] = best[better], places[better]
            scored += len(active) * len(own)
    return Leaders(scores, rows, scored)
