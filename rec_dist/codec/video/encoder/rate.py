"""Brings a video tile to a size or a squared error: one steered pass, and its end again if that misses."""

import math
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from rec_dist.codec.video.encoder.flight import EASY_REACH, REACH, Flight
from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.codec.video.encoder.limit import Limit
from rec_dist.codec.video.encoder.pilot import Pilot
from rec_dist.codec.video.format.order import links_of
from rec_dist.errors import TargetError

_SPARE_WORK, _CHEAP_SAMPLES = 0.5, 3_000_000
"""So much of a tile, or in any case so many samples, may be coded again once it is within its limit."""
_SPARE_KEYED_WORK = 1.4
"""Where the key frames are its own: with a still camera, only they can mend a miss."""
_TAIL_REACH, _COARSER_REACH = 2.5, 1.2
"""Factors on the step: the most that a stack may take to land, and that beyond which later frames give up
quality and save few bytes."""
_MENDED_ERROR = 1.04
"""Of the limit. Finer residuals in the last stack mend so much, and use up any spare bytes."""
_COSTLY_TRIES, _MOST_TRIES = 24, 48
_FIRST_MOVES = np.array([1.04, 1.5])
"""The least and the most factor by which the last stack's step changes at first."""
_JUMP = 0.02
"""Steps so near each other, in the logarithm, whose totals lie on either side of the window."""


def _miss(flight: Flight, target: Limit) -> tuple[float, bool]:
    """The logarithm of the total over the aim, and whether the steps were too coarse."""
    miss = math.log(max(target.total(flight.states[-1]), 1e-300) / max(target.aim, 1e-300))
    return miss, (miss > 0) != target.by_size


def _residuals_mend(flight: Flight, target: Limit) -> bool:
    excess = target.total(flight.states[-1]) / max(target.limit, 1e-300)
    return flight.keeps_motion(len(flight.states) - 2) and (target.by_size or 1 < excess < _MENDED_ERROR)


def _within_reach(flight: Flight, target: Limit) -> int:
    """The last stack from which a moderate change of step should reach the aim."""
    place, most = len(flight.states) - 2, REACH if target.by_size else _COARSER_REACH
    while place > 0:
        if 1 / REACH < flight.pilot.step(flight.states[place], target.aim) / flight.step < most:
            break
        place -= 1
    return place


def _after_first_pass(flight: Flight, target: Limit) -> int:
    """The stack to go back to."""
    if _residuals_mend(flight, target) and (
        target.by_size or flight.states[-1].steps[-1] > flight.step / EASY_REACH
    ):
        return len(flight.states) - 2
    # Later frames would mend the errors of a tile's own key frames at a high price, or not at all.
    return _within_reach(flight, target) if target.by_size or flight.pilot.outlook.tile.given else 0


def _landings(flight: Flight, target: Limit, place: int) -> Iterator[tuple[int, float]]:
    """From which stack on to code again, and at what step. After a first guess only real totals count."""
    limits, last = flight.pilot.outlook.tile.limits, len(flight.states) - 2
    retreats = count(last - 2, -2)
    while True:
        step = flight.pilot.step(flight.states[place], target.aim)
        reach = _TAIL_REACH if place else np.inf
        low, high = max(flight.step / reach, limits[0]), min(flight.step * reach, limits[1])
        # By whether the step was too coarse: its logarithm, and that of the total over the aim.
        ends: dict[bool, tuple[float, float]] = {}
        if place == last:
            taken, (miss, too_coarse) = flight.states[-1].steps[-1], _miss(flight, target)
            ends[too_coarse] = math.log(taken), miss
            bounds = (
                (taken / _FIRST_MOVES[1], taken / _FIRST_MOVES[0]) if too_coarse else taken * _FIRST_MOVES
            )
            step = float(np.clip(step, *bounds))
        for tries in count():
            yield place, (step := min(max(step, low), high))
            miss, too_coarse = _miss(flight, target)
            ends[too_coarse] = math.log(step), miss
            if len(ends) == 2:
                (fine, fine_miss), (coarse, coarse_miss) = ends[False], ends[True]
                if abs(coarse - fine) < _JUMP:  # Fewer stacks may fill the gap, by going finer.
                    if not too_coarse and place < last:
                        yield place, math.exp(coarse)
                    place = place + 1 if place < last else max(next(retreats), 0)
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
    flight, tile = Flight(pilot, target), pilot.outlook.tile
    flight.settle_keys()
    best, frames = flight.finish(), len(links_of(tile.order))
    if pilot.groups or target.lands(best):
        return best
    work = _SPARE_WORK if tile.given else _SPARE_KEYED_WORK
    spare = max(work * frames, _CHEAP_SAMPLES / tile.signal.raster.size)
    start, last = _after_first_pass(flight, target), len(tile.order) - 1
    if start < last and (flight.work(start) <= spare or not target.holds(best)):
        spare -= flight.work(start)
        if target.lands(latest := flight.again(start)):
            return latest
        best = target.better(best, latest)
        start = last if _residuals_mend(flight, target) else _within_reach(flight, target)
    landings = islice(_landings(flight, target, start), _MOST_TRIES if frames else 0)
    for tries, (place, step) in enumerate(landings):
        spare -= flight.work(place)
        if spare < 0 and (target.holds(best) or tries >= _COSTLY_TRIES):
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
