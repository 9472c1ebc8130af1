"""Steers a video tile towards its limit, stack by stack, and can go back to any stack.

A forecast gives the step. The key frames, which are few and settle most of the quality, are coded again until
the others can make up the difference. Each further stack corrects the forecast, and so the step of the rest.
"""

from itertools import takewhile

import numpy as np

from rec_dist.codec.video.encoder.frames import FrameEncoder
from rec_dist.codec.video.encoder.limit import Limit
from rec_dist.codec.video.encoder.pilot import GROUP_BYTES, Pilot
from rec_dist.codec.video.format.order import links_of

_FAR_OFF, EASY_REACH, REACH = 1.1, 1.35, 1.6
"""Factors on the step: that make the key frames worth coding again; that cost the other frames little; and
that a stack may take while it is steered."""
_SLACK = 0.35
_KEY_TRIES, _SAFE_KEY_TRIES = 3, 9
_RESIDUAL_WORK = 0.35
"""The share of a last stack's time that is not its motion's."""


class Flight:
    """One tile on its way. ``states`` has the encoder before each stack so far, and after the last."""

    def __init__(self, pilot: Pilot, target: Limit) -> None:
        self.pilot, self._tile, self._target = pilot, pilot.outlook.tile, target
        self.states, self.step = [FrameEncoder(pilot.outlook)], pilot.outlook.step
        self._moved: FrameEncoder | None = None
        """With the last stack's motion, which is kept unless it leaves the tile too large."""
        # A group starts from the step that its spine has found.
        for _ in range(0 if self._tile.given else 2):
            self.restart(self.pilot.step(self.states[0], target.aim))

    def restart(self, step: float) -> None:
        self.pilot, self.step = self.pilot.near(step), step
        del self.states[1:]
        self.states[0].outlook = self.pilot.outlook

    def advance(self, reach: float) -> None:
        """Code one more stack."""
        before = self.states[-1]
        # A stack that changes the total little would have to go far out of its way to hit the very middle.
        # But an error that ends too low is hard to raise, and one that ends too high is easy to lower.
        slack = _SLACK * (self._target.limit - self._target.least)
        sides = -slack * self._target.by_size, slack
        low, high = sorted(self.pilot.step(before, self._target.aim + side) for side in sides)
        step = np.clip(np.clip(self.step, low, high), self.step / reach, self.step * reach)
        after = self._code(float(np.clip(step, *self._tile.limits)))
        self.pilot.learn(self._tile.order[len(before.steps)], before, after)

    def _code(self, step: float) -> FrameEncoder:
        self.states.append(after := self.states[-1].copy())
        after.predict_next(step)
        is_last = len(self.states) > len(self._tile.order)
        self._moved = after.copy() if is_last else None
        after.finish_next(step, graded=is_last)
        if self._target.by_size and not self._target.holds(after):
            self._moved = None
        return after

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
        probed = 0.0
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
            if not target.by_size and not 1 / EASY_REACH < probed / self.step < EASY_REACH:
                self._probe()
                probed = self.step
            totals, forecast = self.pilot.totals(self.states[-1]), self.pilot.outlook.forecast
            low, high = sorted(forecast.at(totals, self.step * EASY_REACH**side) for side in (-1, 1))
            is_late = tries + 1 >= _KEY_TRIES
            # Too many bytes in the key frames cost the others little, as long as those have room at all.
            is_safe = low <= 0.995 * target.limit or (
                target.by_size
                and is_late
                and self.states[-1].writer.size <= 0.9 * target.limit - GROUP_BYTES * self.pilot.groups
            )
            caution = 0.02 * (2 ** max(tries - _KEY_TRIES, 0) - 1)
            step = self.pilot.step(self.states[0], target.aim * (1 - caution))
            # With a still camera the others cannot use up what the key frames leave, whatever their step.
            is_settled = is_late or (self._is_near(step) and high >= target.aim)
            if (is_safe and is_settled) or tries + 1 == _SAFE_KEY_TRIES or step == self.step:
                return
            self.restart(step)

    def finish(self) -> FrameEncoder:
        while not self.states[-1].done:
            self.advance(REACH)
        return self.states[-1]

    def work(self, place: int) -> float:
        """Of coding again from one stack on, in frames."""
        return len(links_of(self._tile.order[place:])) * (_RESIDUAL_WORK if self.keeps_motion(place) else 1)

    def again(self, place: int, step: float | None = None) -> FrameEncoder:
        """From one stack on: at one step, or else steered by what the dropped stacks have taught."""
        if not place:
            self.restart(step or self.pilot.step(self.states[0], self._target.aim))
        del self.states[place + 1 :]
        if step is None:
            return self.finish()
        if self._moved and self.keeps_motion(place):
            self.states.append(self._moved.copy())
            self.states[-1].finish_next(step, graded=True)
        while not self.states[-1].done:
            self._code(step)
        return self.states[-1]

    def keeps_motion(self, place: int) -> bool:
        """Whether coding again from this stack on would only redo its residuals."""
        return self._moved is not None and 0 < place == len(self._tile.order) - 1
