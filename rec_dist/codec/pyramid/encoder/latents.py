"""The search for the blocks of a vector of latents."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common.bits import BitWriter
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.format import plan as plans
from rec_dist.codec.pyramid.format.latents import STREAMS, Blocks, block_runs, decode_blocks
from rec_dist.native.threads import spread
from rec_dist.sampling.blocks import astar
from rec_dist.sampling.randomness import signs


@dataclass(frozen=True)
class Search:
    """How hard, and where, to look for ``blocks``."""

    blocks: Blocks
    beam: int
    threads: int = 1
    block_search: BlockSearch | None = None
    rehearsal: bool = False
    """Draw from the posterior and write placeholders: the sizes and errors of a search, without its time."""

    @property
    def excess(self) -> float:
        """About what the search loses, as a share of the KL."""
        return 0.3 if self.blocks.astar_bits else 0.2 / self.beam**0.2


def kl_nats(quadratic: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """Of the posterior whose log density ratio is ``linear * c - quadratic * c² / 2`` plus a constant."""
    precision = 1 + quadratic
    return ((linear / precision) ** 2 + 1 / precision - 1 + np.log(precision)) / 2


def _find(
    search: Search, quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, number: int
) -> np.ndarray:
    blocks = search.blocks
    if not blocks.astar_bits:
        from rec_dist.sampling.blocks.chain_search import search_chain  # Decoding must not wait for numba.

        signed = linear * signs(blocks.seed, number * STREAMS + 1, len(linear))
        return search_chain(quadratic, signed, starts, search.beam, spread)
    found = []
    for _, own, filled, stream in block_runs(starts, number):
        terms = np.zeros((2, *filled.shape), np.float32)
        terms[:, filled] = quadratic[own], linear[own]
        find = search.block_search or astar.search_blocks
        found.append(find(terms[0], terms[1], blocks.bits, blocks.seed, stream, search.threads))
    return np.concatenate(found)


def _rehearse(search: Search, quadratic: np.ndarray, linear: np.ndarray, number: int) -> np.ndarray:
    variance = 1 / (1 + quadratic)
    # The extra noise costs as much distortion as the search would lose.
    extra = search.excess * np.log(1 + quadratic) / np.maximum(quadratic, 1e-3)
    noise = np.random.default_rng(number).standard_normal(len(linear), np.float32)
    return linear * variance + np.sqrt(variance + extra) * noise


def send(
    stream: BitWriter,
    search: Search,
    number: int,
    bins: np.ndarray,
    quadratic: np.ndarray,
    linear: np.ndarray,
    allow: Callable[[float], float] = float,
) -> np.ndarray:
    """Code the latents, and return them as decoded. ``number`` tells this vector from the plane's others.

    ``allow`` turns the bits that the posterior asks for into the bits that it may have.
    """
    values, bits = np.zeros(len(bins), quadratic.dtype), search.blocks.bits
    plan = plans.make_plan(bins, search.blocks.seed, number * STREAMS)
    quadratic, linear = quadratic[plan.order], linear[plan.order]
    allowed = allow(float(kl_nats(quadratic, linear).sum()) / np.log(2))
    if not len(plan.order):
        return values
    # A lone block or two find nothing better than the mean, among latents that need so little.
    rung = plans.rung_below(int((allowed + allowed**0.5 / 2) / bits)) if allowed > 6 else 0
    stream.write_signed(rung - plans.rung_below(plan.predicted_bits // bits), 1)
    count = plans.block_count(rung)
    if count and search.rehearsal:
        stream.write_array(np.zeros(count), bits)
        values[plan.order] = _rehearse(search, quadratic, linear, number)
    elif count:
        starts = plan.starts(count)
        symbols = _find(search, quadratic, linear, starts, number)
        stream.write_array(symbols, bits)
        values[plan.order] = decode_blocks(search.blocks, symbols, starts, number)
    return values
