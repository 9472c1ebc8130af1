"""Bring a video tile to a size or a squared error, in one pass and a little.

A forecast gives the step. The key frames, which are few and settle most of the quality, are coded again until
the others can make up the difference. A spine ends there. Each further stack corrects the forecast, and so
the step of those still to come, and the last are coded again if the total does not land.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, islice, takewhile

import numpy as np

from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.codec.video.encoder.pilot import GROUP_BYTES, Pilot
from rec_dist.codec.video.format.order import links_of
from rec_dist.errors import TargetError

_FAR_OFF, _EASY_REACH, _REACH, _TAIL_REACH = 1.1, 1.35, 1.6, 2.5
"""Factors on the step: that make the key frames worth coding again; that cost the other frames little; and
that a stack may take while it is steered, and to land."""
_SLACK = 0.35
_KEY_TRIES, _SAFE_KEY_TRIES = 3, 9
_SPARE_WORK, _CHEAP_SAMPLES = 0.5, 3_000_000
"""So much of a tile, or in any case so many samples, may be coded again once it is within its limit."""
_MOST_TRIES = 24
_JUMP = 0.02
"""Steps so near each other, in the logarithm, whose totals lie on either side of the window."""


@dataclass(frozen=True)
class Limit:
    """At most ``limit`` bytes or squared error."""

    by_size: bool
    limit: float
    slack: float = 1.0
    """See ``Goal``."""

    @property
    def least(self) -> float:
        """Within 1% of a size, and 0.2 dB of a quality."""
        return (
            min(0.99**self.slack * self.limit, self.limit - 3)
            if self.by_size
            else 0.957**self.slack * self.limit
        )

    @property
    def aim(self) -> float:
        return (self.least + self.limit) / 2

    def total(self, encoder: FrameEncoder) -> float:
        return encoder.writer.size if self.by_size else encoder.squared_error

    def holds(self, encoder: FrameEncoder) -> bool:
        return self.total(encoder) <= self.limit

    def lands(self, encoder: FrameEncoder) -> bool:
        """A tile with no error left has no use for more bytes."""
        return self.holds(encoder) and (
            self.total(encoder) >= self.least or (self.by_size and not encoder.squared_error)
        )

    def better(self, *encoders: FrameEncoder) -> FrameEncoder:
        """Of those within the limit the best, or else the nearest."""
        within = list(filter(self.holds, encoders))
        return (
            min(within, key=replace(self, by_size=not self.by_size).total)
            if within
            else min(encoders, key=self.total)
        )


class _Flight:
    """One tile on its way. ``states`` has the encoder before each stack so far, and after the last."""

    def __init__(self, pilot: Pilot, target: Limit) -> None:
        self.pilot, self._tile, self._target = pilot, pilot.outlook.tile, target
        self.states, self.step = [FrameEncoder(pilot.outlook)], pilot.outlook.step
        for _ in range(
            0 if self._tile.given else 2
        ):  # A group starts from the step that its spine has found.
            self.restart(self.pilot.step(self.states[0], target.aim))

    def restart(self, step: float) -> None:
        self.pilot, self.step = self.pilot.near(step), step
        del self.states[1:]
        self.states[0].outlook = self.pilot.outlook

    def advance(self, reach: float) -> None:
        """Code one more stack."""
        before = self.states[-1]
        # A stack that changes the total little would have to go far out of its way to hit the very middle.
        slack = _SLACK * (self._target.limit - self._target.least)
        low, high = sorted(self.pilot.step(before, self._target.aim + side) for side in (-slack, slack))
        step = np.clip(np.clip(self.step, low, high), self.step / reach, self.step * reach)
        self.states.append(after := before.copy())
        after.encode_next(float(np.clip(step, *self._tile.limits)))
        self.pilot.learn(self._tile.order[len(before.steps)], before, after)

    def _is_near(self, step: float) -> bool:
        return 1 / _FAR_OFF < step / self.step < _FAR_OFF

    def _probe(self) -> None:
        """Code a few frames between the key frames, only to learn their errors."""
        encoder = self.states[-1].branch(self._tile.probes)
        for stack in self._tile.probes:
            before = encoder.copy()
            encoder.encode_next(self.step)
            self.pilot.learn(stack, before, encoder)

    def settle_keys(self) -> None:
        target, keys = self._target, len(list(takewhile(lambda stack: stack[0].mirror > 0, self._tile.order)))
        for tries in range(_SAFE_KEY_TRIES if keys else 0):
            self.advance(1)
            if (
                target.by_size
                and not tries
                and not self._is_near(step := self.pilot.step(self.states[0], target.aim))
            ):
                self.restart(step)
            while len(self.states) <= keys:
                self.advance(1)
            if not target.by_size and tries < _KEY_TRIES:
                self._probe()
            totals, forecast = self.pilot.totals(self.states[-1]), self.pilot.outlook.forecast
            low = min(forecast.at(totals, self.step * reach) for reach in (1 / _EASY_REACH, _EASY_REACH))
            is_late = tries + 1 >= _KEY_TRIES
            # Too many bytes in the key frames cost the others little, as long as those have room at all.
            is_safe = low <= 0.995 * target.limit or (
                target.by_size
                and is_late
                and self.states[-1].writer.size <= 0.9 * target.limit - GROUP_BYTES * self.pilot.groups
            )
            step = self.pilot.step(
                self.states[0], target.aim * (1 - 0.02 * (2 ** max(tries - _KEY_TRIES, 0) - 1))
            )
            if (
                (is_safe and (is_late or self._is_near(step)))
                or tries + 1 == _SAFE_KEY_TRIES
                or step == self.step
            ):
                return
            self.restart(step)

    def finish(self, reach: float) -> FrameEncoder:
        while not self.states[-1].done:
            self.advance(reach)
        return self.states[-1]

    def tail(self) -> int:
        """The last stack from which a moderate change of step should reach the aim."""
        place = len(self.states) - 2
        while place > 0:
            if 1 / _REACH < self.pilot.step(self.states[place], self._target.aim) / self.step < _REACH:
                break
            place -= 1
        return place

    def again(self, place: int, step: float) -> FrameEncoder:
        """From one stack on, at one step."""
        if not place:
            self.restart(step)
        del self.states[place + 1 :]
        while not self.states[-1].done:
            self.states.append(self.states[-1].copy())
            self.states[-1].encode_next(step)
        return self.states[-1]


def _landings(flight: _Flight, target: Limit) -> Iterator[tuple[int, float]]:
    """From which stack on to code again, and at what step. After a first guess only real totals count."""
    place, limits, last = flight.tail(), flight.pilot.outlook.tile.limits, len(flight.states) - 2
    while True:
        step = flight.pilot.step(flight.states[place], target.aim)
        reach = _TAIL_REACH if place else np.inf
        low, high = max(flight.step / reach, limits[0]), min(flight.step * reach, limits[1])
        # By whether the step was too coarse: its logarithm, and that of the total over the aim.
        ends: dict[bool, tuple[float, float]] = {}
        for tries in count():
            yield place, (step := min(max(step, low), high))
            miss = math.log(max(target.total(flight.states[-1]), 1e-300) / max(target.aim, 1e-300))
            too_coarse = (miss > 0) != target.by_size
            ends[too_coarse] = math.log(step), miss
            if len(ends) == 2:
                (fine, fine_miss), (coarse, coarse_miss) = ends[False], ends[True]
                if abs(coarse - fine) < _JUMP:  # Fewer stacks may fill the gap.
                    place = place + 1 if place < last else max(last - 2, 0)
                    break
                step = math.exp(
                    fine + (coarse - fine) * np.clip(fine_miss / (fine_miss - coarse_miss), 0.2, 0.8)
                )
            elif step == (low if too_coarse else high):
                if not place:
                    return
                place -= 1
                break
            else:
                distance = np.clip(abs(miss) * (1 + place), 0.06, 1) * 2**tries
                step *= math.exp(-distance if too_coarse else distance)


def encode_to_target(pilot: Pilot, target: Limit) -> FrameEncoder:
    flight, tile = _Flight(pilot, target), pilot.outlook.tile
    flight.settle_keys()
    best, frames = flight.finish(_REACH), len(links_of(tile.order))
    if pilot.groups or target.lands(best):
        return best
    spare = max(_SPARE_WORK * frames, _CHEAP_SAMPLES / tile.signal.raster.size)
    for place, step in islice(_landings(flight, target), _MOST_TRIES if frames else 0):
        spare -= len(links_of(tile.order[place:]))
        if spare < 0 and target.holds(best):
            break
        if target.lands(latest := flight.again(place, step)):
            return latest
        best = target.better(best, latest)
    if frames and not target.holds(best):
        best = target.better(best, flight.again(0, tile.limits[target.by_size]))
    if target.holds(best):
        return best
    if target.by_size:
        least = best.writer.size
        raise TargetError(
            f"the target leaves a tile {int(target.limit):,} bytes, and it needs at least {least:,}"
        )
    reached = 10 * np.log10(math.prod(tile.signal.shape) * tile.signal.peak**2 / target.total(best))
    raise TargetError(
        f"the most that can be reached is a PSNR of {reached:.1f} dB; --max-error 0 is lossless"
    )
