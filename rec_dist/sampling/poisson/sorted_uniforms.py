"""The sorted-uniform code of a rejection sampler's index (appendix A.4).

It names the first power of two that covers the index, then the rank of the accepted uniform among that many.
The rank is about ``2^KL`` where the index is about ``2^D∞``. The decoder draws those uniforms again, though
no candidate and no density, so its time grows with the index.
"""

import math
from collections.abc import Iterator

import numpy as np

from rec_dist.errors import CorruptError, InputError
from rec_dist.sampling.coder import MISMATCH, Reader, Writer
from rec_dist.sampling.options import Options
from rec_dist.sampling.poisson.process import acceptance_uniforms, tail_margin

_MAX_INDEX_BITS = 30  # The decoder draws that many uniforms, which takes about a minute.
_CHUNK = 1 << 16  # Uniforms in memory at a time.


def _mean_log2_rank(options: Options) -> float:
    return options.information_bits + math.log2(5 / 2)


def _chunks(seed: int, stream: int, total: int) -> Iterator[tuple[int, np.ndarray]]:
    for start in range(0, total, _CHUNK):
        yield start, acceptance_uniforms(seed, stream, 0, range(start, min(start + _CHUNK, total)))


def _rank(seed: int, stream: int, total: int, place: int) -> int:
    """From 0, with ties in the order of their places."""
    own = acceptance_uniforms(seed, stream, 0, range(place // 2 * 2, place + 1))[-1]
    return sum(
        int((uniforms < own).sum() + (uniforms[: max(place - start, 0)] == own).sum())
        for start, uniforms in _chunks(seed, stream, total)
    )


def _place(seed: int, stream: int, total: int, rank: int) -> int:
    # Only uniforms near rank / total can have that rank, so the others are counted and not kept.
    margin = tail_margin(rank)
    low, high = (rank - margin) / total, (rank + margin) / total
    places, values = [], []
    for start, uniforms in _chunks(seed, stream, total):
        near = np.flatnonzero((low <= uniforms) & (uniforms <= high))
        places.append(start + near)
        values.append(uniforms[near])
        rank -= int((uniforms < low).sum())
    return int(np.concatenate(places)[np.argsort(np.concatenate(values), kind="stable")[rank]])


def write(writer: Writer, places: np.ndarray, options: Options) -> np.ndarray:
    """Returns each sample's bits."""
    sizes = np.array([int(place).bit_length() for place in places], np.int64)
    if (sizes > _MAX_INDEX_BITS).any():
        raise InputError(f"rejection-sorted takes indices up to 2^{_MAX_INDEX_BITS}; use astar")
    ranks = [
        _rank(options.seed, stream, 1 << int(size), int(places[stream])) for stream, size in enumerate(sizes)
    ]
    bits = writer.zeta(sizes + 1, options.mean_log2_depth)
    return bits + writer.zeta(np.array(ranks, np.int64) + 1, _mean_log2_rank(options))


def read(reader: Reader, count: int, options: Options) -> np.ndarray:
    totals = 1 << (reader.zeta(count, options.mean_log2_depth, _MAX_INDEX_BITS + 1) - 1)
    ranks = reader.zeta(count, _mean_log2_rank(options)) - 1
    if (ranks >= totals).any():
        raise CorruptError(MISMATCH)
    reader.finish()  # Before the slow part.
    places = [
        _place(options.seed, stream, int(totals[stream]), int(ranks[stream])) for stream in range(count)
    ]
    return np.array(places, np.int64)
