"""Steers a tile to a size while it is coded, by giving each vector of latents a few blocks more or fewer."""

from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.pyramid.encoder.plane import Pace

Stage = tuple[int, int, int]
"""A vector of latents: its plane, minus its level, and its place in the level. They sort in coding order."""

_BITS_HELD_BACK = 12
"""For each vector still to come, which needs its flags even if it gets no blocks."""
_FLAG_BITS = 8
"""About what a vector's flags and count take, at any step."""
_MOST_GENEROUS = 1.3
"""Blocks far past the posterior's KL buy little."""


class Cost(NamedTuple):
    """In bits."""

    asked: float
    direct: float
    """Flags, escapes and staged integers, up to the next vector's blocks."""
    withheld: float

    def times(self, factor: float) -> "Cost":
        flags = min(self.direct, _FLAG_BITS)
        return Cost(self.asked * factor, flags + (self.direct - flags) * factor, 0)


class Pacer(Pace):
    """Notes what each vector costs. Given a size and a forecast of those costs, it also steers."""

    def __init__(self, max_bytes: float = np.inf, forecast: dict[Stage, Cost] | None = None) -> None:
        self._max_bytes, self._forecast = max_bytes, forecast or {}
        self._sections, self._plane, self._to_come = SectionWriter(), -1, 0
        self._log: dict[Stage, tuple[float, float, int]] = {}

    def next_plane(self, sections: SectionWriter) -> "Pacer":
        self._sections, self._plane = sections, self._plane + 1
        return self

    def room(self) -> float:
        return 8 * (self._max_bytes - self._sections.size - 2) - _BITS_HELD_BACK * self._to_come

    def allow(self, number: int, bits: float) -> float:
        level, place = divmod(number, 64)
        stage, allowed = (self._plane, -level, place), bits
        if self._max_bytes < np.inf:
            later = [cost for other, cost in self._forecast.items() if other > stage]
            direct = sum(cost.direct for other, cost in self._forecast.items() if other >= stage)
            self._to_come = len(later)
            spare = 8 * (self._max_bytes - self._sections.size - 2) - direct
            share = bits * min(spare / (bits + sum(cost.asked for cost in later) + 1), _MOST_GENEROUS)
            # The number of blocks is rounded, by up to half a square root.
            allowed = max(min(share, self.room() - max(share, 0) ** 0.5 / 2 - 16), 0)
        self._log[stage] = bits, allowed, self._sections.size
        return allowed

    def costs(self) -> dict[Stage, Cost]:
        ends = [*(size for _, _, size in self._log.values()), self._sections.size][1:]
        return {
            stage: Cost(asked, 8 * (end - start) - allowed, asked - allowed)
            for (stage, (asked, allowed, start)), end in zip(self._log.items(), ends, strict=True)
        }
