"""Scores a batch of candidates on JAX's default device, and returns the few that could win.

A candidate's score here is an upper bound on its log ratio: the sum over dimensions of the ratio's supremum
in the cell that its leading random bits name. The caller evaluates the survivors exactly in float64, so the
result of a search does not depend on the device, nor on whether it was screened at all.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from rec_dist.sampling.densities.ratios import LineRatio
from rec_dist.sampling.lanes import Purpose, lane
from rec_dist.sampling.poisson.process import DIMENSION_SHIFT
from rec_dist.sampling.randomness import philox

_TABLE_BITS = 16  # The table should stay in a CPU's second cache.
_LEAST_CELL_BITS = 10  # Coarser cells give bounds so loose that too many candidates survive.
_ROUNDING = 1e-4  # More than float32 can lose in a sum over every dimension.


@partial(jax.jit, static_argnums=0)
def _could_win(quads: int, counter: jax.Array, table: jax.Array, threshold: jax.Array) -> jax.Array:
    seed, first, stream, thread_lane = counter
    positions = first + jnp.arange(quads, dtype=jnp.uint64)
    shift = np.uint64(33 - table.shape[1].bit_length())

    def add(dimension: jax.Array, scores: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        words = philox(seed, positions | dimension.astype(jnp.uint64) << DIMENSION_SHIFT, stream, thread_lane)
        cells = [table[dimension].at[(word >> shift).astype(jnp.int32)] for word in words]
        return tuple(
            score + cell.get(mode="promise_in_bounds", wrap_negative_indices=False)
            for score, cell in zip(scores, cells, strict=True)
        )

    zeros = (jnp.zeros(quads, jnp.float32),) * 4
    scores = add(jnp.int32(0), zeros) if len(table) == 1 else jax.lax.fori_loop(0, len(table), add, zeros)
    return reduce(jnp.maximum, scores) >= threshold


class Screen:
    def __init__(self, ratio: LineRatio) -> None:
        cells = 1 << max(_TABLE_BITS - (ratio.dimensions - 1).bit_length(), _LEAST_CELL_BITS)
        edges = ratio.proposal.ppf(np.arange(cells + 1)[:, None] / cells)
        bounds = np.nan_to_num(ratio.interval_log_bound(edges[:-1], edges[1:]), nan=np.inf).clip(-1e30, 1e30)
        self._table = jnp.asarray((bounds + _ROUNDING * (1 + np.abs(bounds))).T.astype(np.float32))

    def surviving_quads(
        self, seed: int, stream: int, thread: int, quads: range, threshold: float
    ) -> np.ndarray:
        """Those of ``quads`` in which a candidate's log ratio may reach the threshold."""
        counter = np.array([seed, quads.start, stream, int(lane(Purpose.LOCATION_HIGH, thread))], np.uint64)
        with jax.enable_x64(True):
            flags = _could_win(len(quads), counter, self._table, np.float32(threshold))
        return quads.start + np.flatnonzero(np.asarray(flags))
