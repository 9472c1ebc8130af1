"""Block plans. Every platform must cut the same blocks, so all past the bins is in integers."""

from dataclasses import dataclass
from decimal import Context
from math import gcd, isqrt

import numpy as np

from rec_dist.native import library
from rec_dist.sampling.randomness import random_words

BINS_PER_NAT = 8
LOWEST_BIN, HIGHEST_BIN = -48, 160
LOWEST_CODED_BIN = -21
"""A latent predicted to carry less (0.003 nats) is left at its mean."""
OFFSETS = 4096
_UNITS_PER_BIT = 1 << 14

_DECIMALS = Context(prec=30)
_RATIO = _DECIMALS.exp(_DECIMALS.divide(1, BINS_PER_NAT))
SCALES = np.array([float(_DECIMALS.power(_RATIO, number)) for number in range(LOWEST_BIN, HIGHEST_BIN + 1)])
"""Of each bin: the nearest float64, which a library's exponential need not give."""
_INFORMATION = np.round(_UNITS_PER_BIT * np.log2(1 + SCALES**2) / 2).astype(np.int64)


def scales(bins: np.ndarray) -> np.ndarray:
    return SCALES.take(bins - LOWEST_BIN)


def _positions(log_scale: np.ndarray, offset: int) -> np.ndarray:
    return log_scale * BINS_PER_NAT + (0.5 + offset / OFFSETS)


def to_bins(log_scale: np.ndarray, offset: int = 0) -> np.ndarray:
    bins = np.floor(_positions(log_scale, offset))
    return np.clip(bins, LOWEST_BIN, HIGHEST_BIN).astype(np.int16)


def safe_offset(log_scale: np.ndarray) -> int:
    """The first offset of the bins that leaves every value clear of an edge.

    Platforms differ only in the last places of ``ln s``. The margin is as wide as most offsets allow, and
    at least 1e-9.
    """
    margin = np.clip(0.1 / max(log_scale.size, 1), 1e-9 * BINS_PER_NAT, 1e-4)
    for offset in range(OFFSETS):
        positions = _positions(log_scale, offset)
        if not np.any(np.abs(positions - np.rint(positions)) < margin):
            return offset
    raise AssertionError("each offset has a fair chance, so one of thousands succeeds")


def block_count(rung: int) -> int:
    """The counts that can be sent. They lie half a square root apart, which is finer than matters."""
    return rung + rung * rung // 16


def rung_below(blocks: int) -> int:
    """The highest rung with at most ``blocks`` blocks."""
    rung = isqrt(16 * blocks + 64) - 8
    return rung + 1 if block_count(rung + 1) <= blocks else rung


@dataclass(frozen=True)
class Plan:
    order: np.ndarray
    """The latents that are coded, permuted across all patches."""
    running: np.ndarray
    """The running sum of their predicted information."""

    @property
    def predicted_bits(self) -> int:
        return int(self.running[-1]) // _UNITS_PER_BIT if len(self.running) else 0

    def starts(self, blocks: int) -> np.ndarray:
        """Where in ``order`` each block starts, and the end. Blocks take equal shares of the information."""
        whole, rest = divmod(int(self.running[-1]), blocks)
        numbers = np.arange(blocks + 1)
        return np.searchsorted(self.running, numbers * whole + numbers * rest // blocks, side="right")


def make_plan(bins: np.ndarray, seed: int, stream: int) -> Plan:
    """A stride near the golden section parts neighbours more evenly than a shuffle, and needs no sort."""
    bins = np.ascontiguousarray(bins, np.int16)
    coded = np.flatnonzero(bins >= LOWEST_CODED_BIN).astype(np.int64, copy=False)
    count = len(coded)
    made = Plan(*np.empty((2, count), np.int64))
    if count:
        if bins.max() > HIGHEST_BIN:
            raise ValueError("a bin is out of range")
        stride = count * 40503 >> 16
        while gcd(stride, count) != 1:
            stride += 1
        first, information = random_words(seed, stream, 1)[0], _INFORMATION[-LOWEST_BIN:]
        library.call("plan_order", coded, count, stride, first, bins, information, made.order, made.running)
    return made
