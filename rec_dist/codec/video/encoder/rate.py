"""Bring a video tile to a size or a squared error.

A forecast gives the step. For a size, each coded frame corrects the forecast, and so the step of those still
to come. The last few frames are coded again until the total lands. If it cannot, the tile is done again, with
what each frame really took as the forecast.
"""

from dataclasses import dataclass, replace

import numpy as np

from rec_dist.codec.video.encoder.frames import Footage, FrameEncoder
from rec_dist.errors import TargetError

_REACHES = (1.4, 1.2, 1.08)
"""In each attempt, by what factor a frame's step may leave the tile's. Later attempts do not steer.

Nor do attempts at an error: later frames inherit most of theirs, whatever their own step.
"""
_MOST_ATTEMPTS = 12
_TAIL_SHARE, _TAIL_REACH, _TAIL_TRIES = 8, 3.0, 5
_ERROR_DAMPING = 0.2
"""Real errors rise faster with the step than forecast ones, so a first correction goes this much too far."""
_TRUST = 0.05
"""The forecast counts as much as this share of the tile, really coded."""


@dataclass(frozen=True)
class Limit:
    """At most ``limit`` bytes or squared error, with a step between ``finest`` and ``coarsest`` peaks."""

    by_size: bool
    limit: float
    finest: float
    coarsest: float

    @property
    def least(self) -> float:
        """Within 1% of a size, and 0.2 dB of a quality. The side information grows four bytes at a time."""
        return min(0.99 * self.limit, self.limit - 3) if self.by_size else 0.957 * self.limit

    @property
    def aim(self) -> float:
        return (self.least + self.limit) / 2

    def amounts(self, encoder: FrameEncoder) -> np.ndarray:
        return np.array(encoder.sizes if self.by_size else encoder.errors, float)

    def total(self, encoder: FrameEncoder) -> float:
        return float(self.amounts(encoder).sum())

    def lands(self, encoder: FrameEncoder) -> bool:
        """A tile with no error left has no use for more bytes."""
        total = self.total(encoder)
        return total <= self.limit and (total >= self.least or (self.by_size and not any(encoder.errors)))

    def best(self, encoders: list[FrameEncoder]) -> FrameEncoder:
        """Of those within the limit the best, or else the nearest."""
        within = [encoder for encoder in encoders if self.total(encoder) <= self.limit]
        return (
            min(within, key=replace(self, by_size=not self.by_size).total)
            if within
            else min(encoders, key=self.total)
        )


class _Forecast:
    """Each frame's size or error, in coding order, at any step."""

    def __init__(self, footage: Footage, target: Limit) -> None:
        steps, sizes, errors = footage.lookahead.curves(target.finest, target.coarsest)
        self._target, self._log_steps = target, np.log(steps)
        self._amounts = (sizes if target.by_size else errors * footage.signal.peak**2) + 1e-200

    def at(self, place: int, step: float) -> float:
        return float(np.exp(np.interp(np.log(step), self._log_steps, np.log(self._amounts[:, place]))))

    def step_for(self, wanted: float, first: int = 0) -> float:
        """At which the frames from ``first`` on come to ``wanted``."""
        order = slice(None, None, -1 if self._target.by_size else 1)
        totals = np.maximum.accumulate(np.log(self._amounts[order, first:].sum(axis=1)))
        totals += 1e-9 * np.arange(len(totals))
        return float(np.exp(np.interp(np.log(max(wanted, 1e-300)), totals, self._log_steps[order])))

    def learn(self, amounts: np.ndarray, steps: list[float]) -> None:
        """Scale each frame's curve to what it took. Small frames are erratic, so they lean on the rest."""
        expected = np.array([self.at(place, step) for place, step in enumerate(steps)])
        slack = 0.2 * expected.mean()
        ratios = (amounts + slack * amounts.sum() / expected.sum()) / (expected + slack)
        # The level is set again afterwards, so that the total is exactly that of the attempt.
        ratios = np.maximum(ratios, 1e-3)
        self._amounts *= ratios * max(amounts.sum() / (ratios @ expected), 0.1)


def _between(points: list[tuple[float, float]], wanted: float) -> float | None:
    """The step at which ``(step, total)`` points on both sides of ``wanted`` suggest that it lies."""
    under, over = ([point for point in points if (point[1] > wanted) == side] for side in (False, True))
    if not under or not over:
        return None
    (one, low), (other, high) = under[-1], over[-1]
    return float(one * (other / one) ** np.clip((wanted - low) / (high - low), 0.1, 0.9))


def _attempt(
    footage: Footage, target: Limit, forecast: _Forecast, step: float, reach: float
) -> tuple[FrameEncoder, float]:
    """The best landing, and the total before any frame was coded again. Teaches ``forecast``."""
    count = len(footage.samples)
    head = FrameEncoder(footage, step)
    trusted = _TRUST * sum(forecast.at(place, step) for place in range(count))
    steps: list[float] = []

    def steered() -> float:
        spent, expected = target.total(head), sum(forecast.at(place, own) for place, own in enumerate(steps))
        wanted = (target.aim - spent) * (expected + trusted) / (spent + trusted)
        return (
            float(np.clip(forecast.step_for(wanted, len(steps)), step / reach, step * reach))
            if steps
            else step
        )

    def finish(tail_step: float) -> FrameEncoder:
        encoder = head.copy()
        while len(encoder.sizes) < count:
            encoder.encode_next(tail_step)
        return encoder

    while len(steps) < count - max(count // _TAIL_SHARE, count > 1):
        steps.append(steered())
        head.encode_next(steps[-1])
    tail_step = steered()
    best = latest = finish(tail_step)
    forecast.learn(target.amounts(best), steps + [tail_step] * (count - len(steps)))
    points = [(tail_step, target.total(best))]
    # A few frames should not make up for more than a few per cent: the bits would be badly spent.
    while (
        len(steps) < count
        and not target.lands(latest)
        and len(points) < _TAIL_TRIES
        and abs(points[0][1] - target.aim) < 0.07 * target.aim
    ):
        room, taken = target.aim - target.total(head), target.total(latest) - target.total(head)
        if room <= 0:
            break
        # Overshoot a little, so that the miss is soon bracketed.
        change = ((taken + 1) / (room + 1)) ** 1.3
        guess = _between(points, target.aim) or tail_step * (change if target.by_size else 1 / change)
        guess = float(
            np.clip(guess, max(step / _TAIL_REACH, target.finest), min(step * _TAIL_REACH, target.coarsest))
        )
        if guess == tail_step:
            break
        tail_step, latest = guess, finish(guess)
        points.append((tail_step, target.total(latest)))
        best = latest if target.lands(latest) else target.best([best, latest])
    return best, points[0][1]


def encode_to_target(footage: Footage, target: Limit) -> FrameEncoder:
    forecast, attempts = _Forecast(footage, target), []
    unsteered: list[tuple[float, float]] = []
    misses = 0
    for number in range(_MOST_ATTEMPTS):
        # While every attempt is over the limit, each aims further under it.
        caution = 1.0 if misses < len(_REACHES) else 1 - 0.01 * 2 ** min(misses - len(_REACHES), 6)
        step = _between(unsteered, target.aim) or forecast.step_for(target.aim * caution)
        if number == 1 and not target.by_size:
            step *= np.clip(unsteered[0][0] / step, 0.5, 2) ** _ERROR_DAMPING
        if misses == _MOST_ATTEMPTS - 1:
            step = target.coarsest if target.by_size else target.finest
        if not 1 / 1.5 < step / footage.step < 1.5 or not number:
            footage = replace(footage, step=step)
        reach = _REACHES[number] if target.by_size and number < len(_REACHES) else 1.0
        encoder, total = _attempt(footage, target, forecast, step, reach)
        if target.lands(encoder):
            return encoder
        attempts.append(encoder)
        if reach < 1.1 or len(footage.samples) < 3:
            unsteered.append((step, total))
        over = target.total(encoder) > target.limit
        misses = misses + 1 if over and misses == number else 0
        at_end = step >= 0.999 * target.coarsest if over == target.by_size else step <= 1.001 * target.finest
        # The total of a small tile is a matter of chance, and trying again costs little.
        patience = len(_REACHES) + (1 if footage.samples.size > 3_000_000 else 5)
        if at_end or (not misses and number + 1 >= patience):
            break
    best = target.best(attempts)
    if target.total(best) <= target.limit:
        return best
    if target.by_size:
        raise TargetError(
            f"the target leaves a tile {int(target.limit):,} bytes, and it needs at least {best.size:,}"
        )
    reached = 10 * np.log10(footage.samples.size * footage.signal.peak**2 / target.total(best))
    raise TargetError(
        f"the most that can be reached is a PSNR of {reached:.1f} dB; --max-error 0 is lossless"
    )
