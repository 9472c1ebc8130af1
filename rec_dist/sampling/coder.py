"""A range-coded stream of positive integers, choices and turns, which ends at the first byte that it can.

The writer's methods return each symbol's ideal length in bits. Integers take the zeta distribution that
lemma A.1.1 shows to be within a bit of the best for a given mean of ``lb value``.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import constriction
import numpy as np
from scipy import special

from rec_dist.errors import CorruptError

_models = constriction.stream.model
_BERNOULLI, _UNIFORM = _models.Bernoulli(perfect=False), _models.Uniform()
_PIECE_BITS = 16  # Well within the 24 bits of the range coder's probabilities.
_LEAST_CHANCE = 2**-24  # What the range coder gives any symbol at least.
MISMATCH = "the code is damaged, or was made with another proposal, method, seed or options"

# An integer is coded like a float: a bin with its five leading bits, then the rest as they are.
_BIN_STARTS = np.concatenate([np.arange(1, 16), *(np.arange(16, 32) << spare for spare in range(58))])
_SPARE_BITS = np.concatenate([np.zeros(15, np.int64), np.repeat(np.arange(58), 16)])
MAX_INTEGER = (1 << 62) - 1


@dataclass(frozen=True)
class _Table:
    model: Any
    bits: np.ndarray


def _table(weights: np.ndarray) -> _Table:
    # Single precision hides the last places, in which platforms differ.
    probabilities = (weights / weights.sum()).astype(np.float32).astype(np.float64)
    return _Table(
        _models.Categorical(probabilities, perfect=False), -np.log2(np.maximum(probabilities, _LEAST_CHANCE))
    )


@lru_cache(maxsize=64)
def _zeta_table(mean_log2: float) -> _Table:
    tails = special.zeta(1 + 1 / mean_log2, np.append(_BIN_STARTS, MAX_INTEGER).astype(np.float64))
    return _table(-np.diff(tails))


def _pieces(spare_bits: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """For each piece of the spare bits: its shift, the integers that have it, and its number of values."""
    pieces = []
    for shift in range(0, int(spare_bits.max(initial=0)), _PIECE_BITS):
        owners = np.flatnonzero(spare_bits > shift)
        pieces.append(
            (shift, owners, (1 << np.minimum(spare_bits[owners] - shift, _PIECE_BITS)).astype(np.int32))
        )
    return pieces


class Writer:
    def __init__(self) -> None:
        self.encoder = constriction.stream.queue.RangeEncoder()

    def zeta(self, values: np.ndarray, mean_log2: float) -> np.ndarray:
        """Positive integers, under the zeta distribution whose exponent suits this mean of ``lb value``."""
        table, bins = _zeta_table(mean_log2), np.searchsorted(_BIN_STARTS, values, side="right") - 1
        self.encoder.encode(bins.astype(np.int32), table.model)
        rest = values - _BIN_STARTS[bins]
        for shift, owners, sizes in _pieces(_SPARE_BITS[bins]):
            self.encoder.encode(((rest[owners] >> shift) % sizes).astype(np.int32), _UNIFORM, sizes)
        return table.bits[bins] + _SPARE_BITS[bins]

    def choices(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Positions in ``weights``."""
        if len(weights) == 1:
            return np.zeros(len(values))
        table = _table(weights)
        self.encoder.encode(values.astype(np.int32), table.model)
        return table.bits[values]

    def turns(self, taken: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Booleans, each with its own chance of being true."""
        self.encoder.encode(taken.astype(np.int32), _BERNOULLI, chances)
        return -np.log2(np.maximum(np.where(taken, chances, 1 - chances), _LEAST_CHANCE))

    @property
    def bits(self) -> float:
        """The length so far, before rounding up to a byte."""
        words, (_, span) = self.encoder.pos()
        return 32 * words + 64 - math.log2(span)

    def finish(self) -> bytes:
        """The coder's interval, named by its first point that has only as many bytes as its width needs."""
        words, (low_bits, span) = self.encoder.pos()
        size = 4 * words + 8
        sealed = int.from_bytes(self.encoder.get_compressed().astype(">u4").tobytes().ljust(size, b"\0"))
        low = sealed - (sealed - low_bits) % (1 << 64)
        unneeded = (span.bit_length() - 1) // 8
        return (-(-low >> 8 * unneeded)).to_bytes(size - unneeded)


class Reader:
    """Reads what a `Writer` wrote. It writes every symbol again, to see whether that gives the same bytes."""

    def __init__(self, data: bytes) -> None:
        self.data, self.echo = data, Writer()
        words = np.frombuffer(data + bytes(8 + -len(data) % 4), ">u4")
        self.decoder = constriction.stream.queue.RangeDecoder(words.astype(np.uint32))

    def _decode(self, *arguments: Any) -> np.ndarray:
        if self.echo.bits > 8 * len(self.data):
            raise CorruptError(MISMATCH)
        try:
            return self.decoder.decode(*arguments).astype(np.int64)
        except AssertionError as error:
            raise CorruptError(MISMATCH) from error

    def expect(self, symbols: int, least_bits_each: float) -> None:
        """Refuse a count that the data is too short for, before anything of that size is allocated."""
        if symbols > 8 * len(self.data) / least_bits_each:
            raise CorruptError(MISMATCH)

    def zeta(self, count: int, mean_log2: float, largest: int = MAX_INTEGER) -> np.ndarray:
        table = _zeta_table(mean_log2)
        self.expect(count, table.bits[0] / 2)
        bins = self._decode(table.model, count)
        values = _BIN_STARTS[bins]
        for shift, owners, sizes in _pieces(_SPARE_BITS[bins]):
            values[owners] += self._decode(_UNIFORM, sizes) << shift
        if (values > largest).any():
            raise CorruptError(MISMATCH)
        self.echo.zeta(values, mean_log2)
        return values

    def choices(self, count: int, weights: np.ndarray) -> np.ndarray:
        values = (
            np.zeros(count, np.int64) if len(weights) == 1 else self._decode(_table(weights).model, count)
        )
        self.echo.choices(values, weights)
        return values

    def turns(self, chances: np.ndarray) -> np.ndarray:
        taken = self._decode(_BERNOULLI, chances).astype(bool)
        self.echo.turns(taken, chances)
        return taken

    def finish(self) -> None:
        if self.echo.finish() != self.data:
            raise CorruptError(MISMATCH)
