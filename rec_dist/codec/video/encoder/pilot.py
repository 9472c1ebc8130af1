"""A forecast of a tile's size or squared error, corrected by what its frames have really taken."""

import math
from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from rec_dist.codec.video.encoder.frames import FrameEncoder, Outlook
from rec_dist.codec.video.format.order import Link, Stack

_NEW_OUTLOOK = 1.3
"""Weights and aims serve for steps within this factor."""
_TRUST = 0.3
"""What other kinds of frame have shown counts as much as this share of one frame of a kind."""
_SIZE_CARRY, _ERROR_CARRIES = 0.8, (0.3, 0.6)
"""The power of one kind's ratio that the next inherits. Key frames say less of errors than the others do."""
GROUP_BYTES = 16
"""About the least that a group takes."""


@dataclass(frozen=True)
class Pilot:
    outlook: Outlook
    by_size: bool
    counted: range
    """The frames of the total. A spine's are those of its chain."""
    groups: int = 0
    """Of that chain."""
    lessons: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For each frame that has been coded, the real amount and the forecast."""

    def near(self, step: float) -> "Pilot":
        """With the weights and aims that suit this step."""
        is_near = 1 / _NEW_OUTLOOK < step / self.outlook.step < _NEW_OUTLOOK
        return self if is_near else replace(self, outlook=replace(self.outlook, step=step))

    def learn(self, stack: Stack, before: FrameEncoder, after: FrameEncoder) -> None:
        step, forecast = after.steps[-1], self.outlook.forecast
        if self.by_size:
            expected = np.array([forecast.at(forecast.sizes[link.frame], step) for link in stack])
            real = expected * (after.writer.size - before.writer.size) / expected.sum()
        else:
            expected = np.array([forecast.at(forecast.error(link, after.errors), step) for link in stack])
            real = np.array([after.errors[link.frame] for link in stack])
        self.lessons.update(
            zip((link.frame for link in stack), zip(real, expected, strict=True), strict=True)
        )

    def _ratios(self) -> dict[int, float]:
        """Of the real to the forecast: a frame's own, or else that of those like it."""
        kinds: dict[tuple[bool, int], list[Link]] = defaultdict(list)
        for link in self.outlook.lookahead.links:
            kinds[
                link.mirror < 0, -link.distance.bit_length() if link.mirror < 0 else len(link.references)
            ].append(link)
        ratios, ratio, carry = {}, 1.0, 0.0
        for (is_between, _), links in sorted(kinds.items()):
            known = [self.lessons[link.frame] for link in links if link.frame in self.lessons]
            real, expected = np.sum([(0, 0), *known], axis=0)
            trust = _TRUST * expected / max(len(known), 1) + 1e-300
            ratio = max(float((real + trust * ratio**carry) / (expected + trust)), 1e-3)
            carry = _SIZE_CARRY if self.by_size else _ERROR_CARRIES[is_between]
            for link in links:
                real, expected = self.lessons.get(link.frame, (0, 0))
                ratios[link.frame] = max(real / expected, 1e-3) if expected > 1e-200 else ratio
        return ratios

    def totals(self, encoder: FrameEncoder) -> np.ndarray:
        """If all that an encoder has yet to code had each of the forecast's steps."""
        if not self.by_size:
            return self.outlook.forecast.total_error(self.counted, encoder.errors, self._ratios())
        rest = self.outlook.forecast.total_size(self.counted, encoder.errors, self._ratios())
        return encoder.writer.size + 2 * GROUP_BYTES * self.groups + rest

    def step(self, encoder: FrameEncoder, aim: float) -> float:
        """At which the total would come to ``aim``."""
        order = slice(None, None, -1 if self.by_size else 1)
        totals = np.maximum.accumulate(np.log(self.totals(encoder)[order] + 1e-300))
        totals += 1e-9 * np.arange(len(totals))
        found = np.interp(math.log(max(aim, 1e-300)), totals, np.log(self.outlook.forecast.steps[order]))
        return float(np.clip(np.exp(found), *self.outlook.tile.limits))
