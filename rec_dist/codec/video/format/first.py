"""The first generation of the video format: RGB in float64, and each residual a whole pyramid plane."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rec_dist.codec.common import exact, wavelet
from rec_dist.codec.common.bits import SectionReader
from rec_dist.codec.common.colour import RGB_TO_OPPONENT
from rec_dist.codec.pyramid.format.plane import decode_plane
from rec_dist.codec.video.format import first_motion
from rec_dist.codec.video.format.cells import CELL, spread
from rec_dist.codec.video.format.first_side import SideReader
from rec_dist.codec.video.format.generation import BOUND_SECTION, SIDE_SECTION, Pair, Predicted, Scaled
from rec_dist.codec.video.format.motion import still_field, suggested_field
from rec_dist.codec.video.format.order import Link, Order, Stack, halvings, keys_round
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.codec.video.format.scales import GAINS_PER_OCTAVE, Scale, map_side
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Signal, TileCode

KEY_DISTANCE = 16


def map_coefficients(
    plane: np.ndarray, change: Callable[[np.ndarray, int], np.ndarray], level: int = 0
) -> np.ndarray:
    """A plane ``[height, width, channels]`` after ``change(band, level)``. ``LEVELS`` is the coarsest."""
    if level == LEVELS:
        return change(plane, level)
    coarse, details = wavelet.analyse(plane[None], "cdf97", 2)
    coarse, details = map_coefficients(coarse[0], change, level + 1)[None], change(details[0], level)[None]
    return wavelet.synthesise(coarse, details, (plane.shape[0], plane.shape[1]), "cdf97", 2)[0]


def _weigh(plane: np.ndarray, gains: np.ndarray | None, sign: int) -> np.ndarray:
    """Scale coefficients, not pixels: a picture times a map would have the map's own edges."""
    if gains is None:
        return plane
    side = CELL * map_side(*plane.shape[:2])

    def weigh(details: np.ndarray, level: int) -> np.ndarray:
        if level == LEVELS:
            return details
        octaves = spread(sign * gains / GAINS_PER_OCTAVE, details.shape, side / 2 ** (level + 1))
        return details * np.exp2(octaves)[..., None]

    return map_coefficients(plane, weigh)


@dataclass(frozen=True)
class First:
    """See ``generation.Generation``. Pictures are in opponent colours, from mid-grey."""

    signal: Signal
    prior: Prior

    def _planes(self, picture: np.ndarray) -> np.ndarray:
        return picture.reshape(-1, *self.signal.shape[1:3])

    def whole_order(self) -> Order:
        """The middle frame alone; then, outwards, each key frame and the halving of the gap behind it."""
        middle = self.signal.shape[0] // 2
        keys = keys_round(middle, self.signal.shape[0], KEY_DISTANCE)
        order: list[Stack] = [(Link(middle),)]
        for side in (keys[keys.index(middle) :: -1], keys[keys.index(middle) :]):
            for known, key in pairwise(side):
                order += [(Link(key, (known,)),), *halvings(sorted((known, key)), 1)]
        return order

    def to_picture(self, samples: np.ndarray) -> np.ndarray:
        return (RGB_TO_OPPONENT.T @ (samples.reshape(-1, 3).T / np.float64(self.signal.peak) - 0.5)).reshape(
            -1
        )

    def to_samples(self, picture: np.ndarray) -> np.ndarray:
        frame = picture.reshape(3, -1).T @ (self.signal.peak * RGB_TO_OPPONENT.T) + self.signal.peak / 2
        return exact.to_samples(frame.reshape(self.signal.shape[1:]), self.signal)

    def inherited(self, link: Link, pair: Pair) -> np.ndarray:
        field = suggested_field(link, pair, first_motion.GRAMMAR.quarter)
        return still_field(*self.signal.shape[1:3]) if field is None else field

    def predict(self, link: Link, pair: Pair, field: np.ndarray) -> Predicted:
        mean, difference = first_motion.predict(
            self._planes(pair[0].planes), self._planes(pair[1].planes), field
        )
        return Predicted(link, field, mean.reshape(-1), difference.reshape(-1))

    def to_plane(self, scale: Scale, *pictures: np.ndarray) -> np.ndarray:
        """Pictures as the channels of one plane ``[height, width, channels]``, in units of the step."""
        channels = self._planes(np.concatenate(pictures)).transpose(1, 2, 0)
        return _weigh(np.divide(channels, scale.step, order="C"), scale.gains, 1)

    def from_plane(self, scale: Scale, plane: np.ndarray) -> np.ndarray:
        return np.multiply(_weigh(plane, scale.gains, -1).transpose(2, 0, 1), scale.step, order="C").reshape(
            -1
        )

    def guided(self, predicted: Predicted, scale: Scale) -> tuple[Prior, np.ndarray | None]:
        """The prior and the guide of a frame's residual."""
        if predicted.field is None:
            return still_prior(self.prior), None
        return self.prior, self.to_plane(scale, predicted.mean, predicted.difference)

    def reader(self, code: TileCode) -> "_Reader":
        return _Reader(self, code)


class _Reader:
    def __init__(self, generation: First, code: TileCode) -> None:
        self._generation, self._sections = generation, SectionReader(code)
        self.side, self.finish = SideReader(code.sections.get(SIDE_SECTION, b"")), self._sections.finish

    def motion(self, link: Link, pair: Pair) -> np.ndarray:
        return self.side.motion(self._generation.inherited(link, pair), link.mirror, link.distance)

    def residuals(self, frames: Sequence[Scaled]) -> list[np.ndarray]:
        own, shape = self._generation, self._generation.signal.shape[1:]
        return [
            own.from_plane(scale, decode_plane(self._sections, shape, *own.guided(predicted, scale)))
            for predicted, scale in frames
        ]

    def corrected(self, samples: np.ndarray) -> np.ndarray:
        return exact.read_bound(self._sections[BOUND_SECTION], samples, self._generation.signal)
