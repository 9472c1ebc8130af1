"""One thread of a block search, on JAX's default device."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.sampling.blocks.astar import PreparedBlocks, table_rows
from rec_dist.sampling.randomness import words_to_uniforms

_CHUNK_ROWS = 8192
_RUN = 64
_BATCH_BLOCKS = 128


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


def _batches(weights: np.ndarray) -> list[jax.Array]:
    """Equal batches of one of five sizes, padded with zeros."""
    count = -(-len(weights) // _BATCH_BLOCKS)
    size = 8 if len(weights) <= 8 else -(-len(weights) // (32 * count)) * 32
    padded = np.pad(weights, ((0, count * size - len(weights)), (0, 0)))
    return [jnp.asarray(batch) for batch in padded.reshape(count, size, -1)]


def search_thread(search: PreparedBlocks, thread: int) -> tuple[np.ndarray, np.ndarray]:
    """Each block's lowest ``log arrival time - log ratio`` among a thread's rows, and the row that has it."""
    rows, (blocks, features) = search.rows(thread), search.weights.shape
    best_scores, best_rows = np.full(blocks, np.inf, np.float32), np.full(blocks, rows.start, np.int64)
    if not blocks:
        return best_scores, best_rows
    batches = _batches(search.weights)
    size = _CHUNK_ROWS if len(rows) > 1024 else 1024
    rate, elapsed = len(rows) / 2**search.bits, 0.0
    for done in range(0, len(rows), size):
        words = search.arrival_words(thread, np.arange(done // 4, (done + size) // 4))
        times = elapsed - np.cumsum(np.log(words_to_uniforms(words)))
        elapsed = times[-1]
        times[len(rows) - done :] = np.inf
        log_times = jnp.asarray(np.log(times / rate).astype(np.float32))
        table = _table_chunk(search.seed, rows.start + done, size, features // 2)
        found = [_best_rows(batch, table, log_times) for batch in batches]
        scores, places = (np.concatenate(part)[:blocks] for part in zip(*found, strict=True))
        better = scores < best_scores
        best_scores[better] = scores[better]
        best_rows[better] = rows.start + done + places[better].astype(np.int64)
    return best_scores, best_rows
