"""A vector of latents with standard normal priors, to blocks and back, by either search."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rec_dist.codec import plan as plans
from rec_dist.codec.bits import BitReader, BitWriter
from rec_dist.codec.threads import spread
from rec_dist.errors import CorruptError
from rec_dist.sampling import blocks as astar
from rec_dist.sampling import chain
from rec_dist.sampling.randomness import signs

BlockSearch = Callable[..., np.ndarray]

_ASTAR_BLOCKS_AT_ONCE = 1024
_STREAMS = 1 << 20
"""Each vector has this many streams of the generator: one for its order, and the others for its signs."""


@dataclass(frozen=True)
class Blocks:
    """What the decoder must know of the search."""

    seed: int = 0
    astar_bits: int = 0
    """0 for the chain."""

    @property
    def bits(self) -> int:
        return self.astar_bits or chain.BLOCK_BITS

    def write(self, stream: BitWriter) -> None:
        stream.write(self != Blocks(), 1)
        if self != Blocks():
            stream.write_count(self.seed)
            stream.write_count(self.astar_bits)

    @classmethod
    def read(cls, stream: BitReader) -> "Blocks":
        read = cls(stream.read_count(), stream.read_count()) if stream.read(1) else cls()
        if read.seed >> 64 or read.astar_bits > astar.MAX_BLOCK_BITS:
            raise CorruptError("a tile's code names an impossible search")
        return read


@dataclass(frozen=True)
class Search:
    """The encoder's side of it."""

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


def _rows(starts: np.ndarray, number: int) -> Iterator[tuple[slice, slice, np.ndarray, int]]:
    """Runs of blocks as padded matrices: their blocks, their latents, the filled cells and their stream."""
    for run, first in enumerate(range(0, len(starts) - 1, _ASTAR_BLOCKS_AT_ONCE)):
        edges = starts[first : first + _ASTAR_BLOCKS_AT_ONCE + 1]
        filled = np.arange(max(np.diff(edges).max(), 1)) < np.diff(edges)[:, None]
        yield (
            slice(first, first + len(filled)),
            slice(edges[0], edges[-1]),
            filled,
            number * _STREAMS + 1 + run,
        )


def _samples(blocks: Blocks, symbols: np.ndarray, starts: np.ndarray, number: int) -> np.ndarray:
    if not blocks.astar_bits:
        return chain.chain_samples(symbols, starts) * signs(
            blocks.seed, number * _STREAMS + 1, int(starts[-1])
        )
    runs = [
        astar.block_samples(symbols[rows], filled.shape[1], blocks.bits, blocks.seed, stream)[filled]
        for rows, _, filled, stream in _rows(starts, number)
    ]
    return np.concatenate(runs)


def _find(
    search: Search, quadratic: np.ndarray, linear: np.ndarray, starts: np.ndarray, number: int
) -> np.ndarray:
    blocks = search.blocks
    if not blocks.astar_bits:
        from rec_dist.sampling.chain_search import search_chain  # Decoding must not wait for numba.

        signed = linear * signs(blocks.seed, number * _STREAMS + 1, len(linear))
        return search_chain(quadratic, signed, starts, search.beam, spread)
    found = []
    for _, own, filled, stream in _rows(starts, number):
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
    plan = plans.make_plan(bins, search.blocks.seed, number * _STREAMS)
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
        values[plan.order] = _samples(search.blocks, symbols, starts, number)
    return values


def receive(stream: BitReader, blocks: Blocks, number: int, bins: np.ndarray) -> np.ndarray:
    values = np.zeros(len(bins))
    plan = plans.make_plan(bins, blocks.seed, number * _STREAMS)
    if not len(plan.order):
        return values
    rung = plans.rung_below(plan.predicted_bits // blocks.bits) + stream.read_signed(1)
    if rung < 0:
        raise CorruptError("a tile's code holds a negative number of blocks")
    if rung:
        symbols = stream.read_array(plans.block_count(rung), blocks.bits)
        values[plan.order] = _samples(blocks, symbols, plan.starts(len(symbols)), number)
    return values
