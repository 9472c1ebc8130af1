"""Encodes a video tile's stacks one after another, each at whatever step it is given."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rec_dist.codec.contract import Footage
from rec_dist.codec.video.encoder.forecast import Forecast, forecast_steps
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.encoder.shown import show
from rec_dist.codec.video.encoder.writer import Wish, Writer
from rec_dist.codec.video.format.cells import spread
from rec_dist.codec.video.format.generation import BOUND_SECTION, Generation, Predicted
from rec_dist.codec.video.format.order import Link, Order, Picture, References, links_of
from rec_dist.codec.video.format.scales import (
    GAINS_PER_OCTAVE,
    MOST_GAIN,
    RUNG_STRIDE,
    RUNGS_PER_OCTAVE,
    Scale,
    map_side,
)
from rec_dist.codec.video.format.second import Second
from rec_dist.records import EncodedTile, Signal

_TRIAL_SHARE = 0.125
_BYTES_TO_MAP_A_SQUARE = 2.0
"""A map costs a bit or two a square and saves a few per cent, so only large frames have one."""


@dataclass(frozen=True)
class Tile:
    """What is to be coded."""

    signal: Signal
    footage: Footage
    generation: Generation
    new_writer: Callable[[], Writer]
    order: Order
    shown: range
    """The frames that a decoder takes from this tile."""
    given: Sequence[Picture] = ()
    max_error: float | None = None
    limits: tuple[float, float] = (2.0**-12, 2.0**7)
    """The finest and the coarsest step."""
    probes: Order = ()
    """A few frames between its key frames, from which to learn what the errors of all will be."""
    measured: bool = True
    """Training has no use for errors."""


@dataclass(frozen=True)
class Outlook:
    """What all attempts near one step share. It is in peaks."""

    tile: Tile
    lookahead: Lookahead
    step: float

    @cached_property
    def fineness(self) -> Mapping[int, np.ndarray]:
        return self.lookahead.fineness(self.step)

    @cached_property
    def nudges(self) -> Mapping[int, np.ndarray]:
        return self.lookahead.nudges(
            self.step, {link.frame for link in links_of([*self.tile.order, *self.tile.probes])}
        )

    @cached_property
    def forecast(self) -> Forecast:
        means = {frame: float(own.mean()) for frame, own in self.fineness.items()}
        return Forecast(self.lookahead, means, forecast_steps(*self.tile.limits), self.tile.signal)


class FrameEncoder:
    """One attempt."""

    def __init__(self, outlook: Outlook) -> None:
        self.outlook, self._tile, self.writer = outlook, outlook.tile, outlook.tile.new_writer()
        self._references = References(outlook.tile.order, outlook.tile.given)
        self.steps: list[float] = []
        """Of each stack so far."""
        self.errors: dict[int, float] = {}
        """The squared error of each frame so far, in RGB."""
        self._max_error = 0.0
        self._keys: list[Picture] = []
        self._predicted: Sequence[tuple[Predicted, np.ndarray]] = ()
        for picture in outlook.tile.given:
            self._measure(picture)

    def copy(self) -> "FrameEncoder":
        """An encoder that goes on from here by itself."""
        twin = copy.copy(self)
        for name in ("writer", "_references", "steps", "errors", "_keys"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def branch(self, order: Order) -> "FrameEncoder":
        """One that goes on from the key frames so far, with other frames than the tile's."""
        twin = self.copy()
        twin._tile, twin._references, twin.steps = (
            replace(self._tile, order=order),
            References(order, self._keys),
            [],
        )
        twin.writer.share = _TRIAL_SHARE
        return twin

    @property
    def done(self) -> bool:
        return len(self.steps) == len(self._tile.order)

    @property
    def squared_error(self) -> float:
        return sum(error for frame, error in self.errors.items() if frame in self._tile.shown)

    def result(self) -> EncodedTile:
        samples = len(self._tile.shown) * int(np.prod(self._tile.signal.shape[1:]))
        return EncodedTile(self.writer.code(), self.squared_error, self._max_error, samples)

    def encode_next(self, step: float) -> None:
        """Code the next stack. ``step`` is the tile's, which each frame's weight makes finer."""
        self.predict_next(step)
        self.finish_next(step)

    def predict_next(self, step: float) -> None:
        """The first half of that: its motion."""
        self._predicted = [self._predict(link, step) for link in self._tile.order[len(self.steps)]]

    def finish_next(self, step: float, graded: bool = False) -> None:
        """The second half: its residuals, which may have another step.

        Steps are sent on coarse rungs. If ``graded``, the frames change rung one by one as ``step`` moves.
        """
        self.writer.scales.open_stack()
        places = (np.arange(count := len(self._predicted)) - (count - 1) / 2) / count
        steps = step * 2 ** (graded * places * RUNG_STRIDE / RUNGS_PER_OCTAVE)
        wishes = [
            Wish(own, self._scale(own.link, own.field is None, own_step), target)
            for (own, target), own_step in zip(self._predicted, steps.tolist(), strict=True)
        ]
        self._predicted = ()
        for wish, residual in zip(wishes, self.writer.residuals(wishes), strict=True):
            link, field, planes, _ = wish.predicted
            self._references.add(
                picture := Picture(link, planes if residual is None else planes + residual, field)
            )
            self._keys += [picture] * bool(self._tile.probes and link.mirror > 0)
            self._measure(picture)
        self.steps.append(step)

    def _predict(self, link: Link, step: float) -> tuple[Predicted, np.ndarray]:
        """With the picture that it should come near."""
        outlook, signal = self.outlook, self._tile.signal
        target, seen = (
            self._tile.generation.to_picture(self._tile.footage[link.frame]),
            outlook.lookahead.glimpses[link.frame],
        )
        if link.frame in outlook.nudges:
            target += outlook.nudges[link.frame].astype(target.dtype) * target.dtype.type(outlook.step)
        if link.references:
            self.writer.side.symbol("alone", 1, seen.field is None)
        if seen.field is None:
            predicted = Predicted.alone(link, signal.raster.size)
        else:
            steps = step * 2 ** -spread(
                outlook.fineness[link.frame], outlook.lookahead.cells, map_side(*signal.shape[1:3])
            )
            predicted = self.writer.motion(
                link, self._references.pair(link), target, steps, seen.field[..., 1:]
            )
        return predicted, target

    def _scale(self, link: Link, alone: bool, step: float) -> Scale:
        fineness = self.outlook.fineness[link.frame]
        rung = self.writer.scales.nearest_rung(link, alone, step * 2 ** -fineness.mean())
        gains = np.rint((fineness - fineness.mean()) * GAINS_PER_OCTAVE).clip(-MOST_GAIN, MOST_GAIN)
        affordable = (
            self.outlook.forecast.at(self.outlook.forecast.sizes[link.frame], step)
            > _BYTES_TO_MAP_A_SQUARE * gains.size
        )
        return Scale(rung, gains.astype(np.int64) if affordable and fineness.std() > 0.25 else None)

    def _measure(self, picture: Picture) -> None:
        tile, frame = self._tile, picture.link.frame
        if not tile.measured:
            return
        bound = tile.max_error if frame in tile.shown else None
        decoded = tile.generation.to_samples(picture.planes)
        stream, ranged = self.writer.sections[BOUND_SECTION], isinstance(tile.generation, Second)
        self.errors[frame], largest = show(stream, tile.footage, tile.signal, frame, decoded, bound, ranged)
        self._max_error = max(self._max_error, largest * (frame in tile.shown))
