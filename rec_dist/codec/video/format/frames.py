"""The code of a video tile, frame by frame: what the encoder and the decoder share, and the decoder.

A frame's side information is whether it stands alone; if not, its motion; whether a residual follows; and if
so its step, and perhaps a map of where it is finer. The residual is one pyramid plane.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common import exact, wavelet
from rec_dist.codec.common.bits import SectionReader
from rec_dist.codec.pyramid.format.plane import decode_plane
from rec_dist.codec.video.format.motion import CELL
from rec_dist.codec.video.format.order import Link, Picture, References, coding_order, spread, to_frame
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.codec.video.format.side import SideReader, SideWriter
from rec_dist.errors import CorruptError
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, PARTS, Signal, TileCode

SIDE_SECTION = (LEVELS - 2, PARTS.index("side"))
BOUND_SECTION = (0, "side")
RUNGS_PER_OCTAVE = 32
"""A frame's step is ``2 ** (-rung / RUNGS_PER_OCTAVE)`` peaks."""
RUNGS = range(-8 * RUNGS_PER_OCTAVE, 32 * RUNGS_PER_OCTAVE)
RUNG_STRIDE = 4
"""Predicted frames are many and small, so they send their steps coarsely."""
GAINS_PER_OCTAVE = 2
MOST_GAIN = 6
_FIRST_RUNG = 5 * RUNGS_PER_OCTAVE


def map_coefficients(
    plane: np.ndarray, change: Callable[[np.ndarray, int], np.ndarray], level: int = 0
) -> np.ndarray:
    """A plane ``[height, width, channels]`` after ``change(band, level)``. ``LEVELS`` is the coarsest."""
    if level == LEVELS:
        return change(plane, level)
    coarse, details = wavelet.analyse(plane[None], "cdf97", 2)
    coarse, details = map_coefficients(coarse[0], change, level + 1)[None], change(details[0], level)[None]
    return wavelet.synthesise(coarse, details, (plane.shape[0], plane.shape[1]), "cdf97", 2)[0]


def map_side(height: int, width: int) -> int:
    """Of the squares of a map of gains, in cells."""
    return 4 if height * width < 2**18 else 8


@dataclass(frozen=True)
class Scale:
    """How finely a frame's residual is coded."""

    rung: int
    gains: np.ndarray | None = None
    """For each square, by how many half octaves its details are finer still."""

    @property
    def step(self) -> float:
        return 2.0 ** (-self.rung / RUNGS_PER_OCTAVE)

    def _weigh(self, plane: np.ndarray, sign: int) -> np.ndarray:
        """Scale coefficients, not pixels: a picture times a map would have the map's own edges."""
        if (gains := self.gains) is None:
            return plane
        side = CELL * map_side(*plane.shape[:2])

        def weigh(details: np.ndarray, level: int) -> np.ndarray:
            if level == LEVELS:
                return details
            octaves = spread(sign * gains / GAINS_PER_OCTAVE, details.shape, side / 2 ** (level + 1))
            return details * np.exp2(octaves)[..., None]

        return map_coefficients(plane, weigh)

    def to_plane(self, *planes: np.ndarray) -> np.ndarray:
        """Pictures as the channels of one plane ``[height, width, channels]``, in units of the step."""
        return self._weigh(np.divide(np.concatenate(planes).transpose(1, 2, 0), self.step, order="C"), 1)

    def from_plane(self, plane: np.ndarray) -> np.ndarray:
        return np.multiply(self._weigh(plane, -1).transpose(2, 0, 1), self.step, order="C")


class Scales:
    """Sends each scale as a change from the last one of a frame like it."""

    def __init__(self, height: int, width: int) -> None:
        side = CELL * map_side(height, width)
        self._map_shape = (-(-height // side), -(-width // side))
        self._rungs: dict[int, int] = {}
        self._last = _FIRST_RUNG

    def _expected(self, link: Link, alone: bool) -> tuple[str, int, int, int]:
        """The symbol's name, the kind of frame, the rung expected and the stride."""
        kind = 0 if alone else link.distance.bit_length()
        expected = self._rungs.get(kind, self._last)
        return ("fine step", kind, expected, 1) if alone else ("step", kind, expected, RUNG_STRIDE)

    def nearest_rung(self, link: Link, alone: bool, step: float) -> int:
        _, _, expected, stride = self._expected(link, alone)
        wanted = np.clip(-np.log2(step) * RUNGS_PER_OCTAVE, RUNGS.start + stride, RUNGS.stop - stride - 1)
        return expected + stride * round((wanted - expected) / stride)

    def write(self, side: SideWriter, link: Link, alone: bool, scale: Scale) -> None:
        name, kind, expected, stride = self._expected(link, alone)
        side.number(name, 1, (scale.rung - expected) // stride)
        self._rungs[kind] = self._last = scale.rung
        side.symbol("mapped", link.distance, scale.gains is not None)
        if (gains := scale.gains) is not None:

            def send(place: tuple[int, int], guess: int) -> int:
                side.number("map", 1, int(gains[place]) - guess)
                return int(gains[place])

            self._walk_map(send)

    def read(self, side: SideReader, link: Link, alone: bool) -> Scale:
        name, kind, expected, stride = self._expected(link, alone)
        rung = self._rungs[kind] = self._last = expected + stride * side.number(name, 1)
        mapped = side.symbol("mapped", link.distance)
        gains = self._walk_map(lambda _, guess: guess + side.number("map", 1)) if mapped else None
        if rung not in RUNGS or (gains is not None and np.abs(gains).max() > MOST_GAIN):
            raise CorruptError("a video tile's code gives an impossible step")
        return Scale(rung, gains)

    def _walk_map(self, exchange: Callable[[tuple[int, int], int], int]) -> np.ndarray:
        """Each gain is guessed as the median of its left and upper neighbours and of their gradient."""
        gains = np.zeros(self._map_shape, np.int64)
        for row, column in np.ndindex(*self._map_shape):
            up, back = max(row - 1, 0), max(column - 1, 0)
            left, above, corner = (int(gains[place]) for place in ((row, back), (up, column), (up, back)))
            guess = sorted((left, above, left + above - corner))[1] if row and column else left + above
            gains[row, column] = exchange((row, column), guess)
        return gains


def decode_frames(code: TileCode, signal: Signal, prior: Prior) -> np.ndarray:
    count, height, width, _ = signal.shape
    sections, side = SectionReader(code), SideReader(code.sections.get(SIDE_SECTION, b""))
    order, scales = coding_order(count), Scales(height, width)
    references = References[Picture](order)
    frames = np.empty(signal.shape, signal.dtype)
    for link in order:
        alone = not link.references or bool(side.symbol("alone", 1))
        field = None if alone else side.motion(references.inherited(link), link.mirror, link.distance)
        guides = () if field is None else references.predict(link, field)
        planes = guides[0] if guides else np.zeros((3, height, width))
        if side.symbol("coded", link.distance):
            scale = scales.read(side, link, alone)
            own, guide = (prior, scale.to_plane(*guides)) if guides else (still_prior(prior), None)
            planes = planes + scale.from_plane(decode_plane(sections, (height, width, 3), own, guide))
            if not np.isfinite(planes).all():
                raise CorruptError("a tile decodes to values that are not finite")
        references.add(Picture(link, planes, field))
        frames[link.frame] = exact.read_bound(sections[BOUND_SECTION], to_frame(planes, signal), signal)
    sections.finish()
    return frames
