"""What a video prior of the first generation is trained on, when a run starts from one.

Pieces go through the whole encoder, with a quick stand-in for the plane codec, and the residuals are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.contract import Footage
from rec_dist.codec.pyramid.encoder.plane import Plane
from rec_dist.codec.pyramid.format.float_network import FloatArchitecture
from rec_dist.codec.pyramid.training.courses import Course
from rec_dist.codec.pyramid.training.crops import Crop, cut
from rec_dist.codec.video.encoder.estimate import BIN, THRESHOLD, coefficient_bits
from rec_dist.codec.video.encoder.first import FirstWriter
from rec_dist.codec.video.format.first import First, map_coefficients
from rec_dist.codec.video.format.order import Link
from rec_dist.codec.video.format.second import Second
from rec_dist.codec.video.training.pieces import SIDE, Piece, Pieces
from rec_dist.codec.video.training.rehearsal import QUICK, rehearse
from rec_dist.errors import InputError
from rec_dist.prior import Prior

_PIECES_A_CLIP, _MOST_PIECES = 6, 160
_STRIDES = (2, 4, 4)
_ALONE_ODDS = 0.15


@dataclass(frozen=True)
class _Example:
    channels: np.ndarray
    """float16: the plane, and after it the guide if there is one."""
    bits: float

    @property
    def guided(self) -> bool:
        return self.channels.shape[2] > 3


class _StandIn(FirstWriter):
    """Quantises wavelet coefficients with a dead zone, which makes realistic references."""

    examples: list[_Example]

    def code_plane(self, sections: SectionWriter, plane: Plane, link: Link) -> np.ndarray:
        bits = []

        def quantise(coefficients: np.ndarray, _: int) -> np.ndarray:
            kept = np.abs(coefficients) > THRESHOLD
            bits.append(coefficient_bits(np.abs(coefficients[kept])).sum())
            return np.rint(coefficients / BIN) * kept * BIN

        decoded = map_coefficients(plane.values.astype(np.float32), quantise)
        channels = plane.values if plane.guide is None else np.dstack([plane.values, plane.guide])
        self.examples.append(_Example(channels.astype(np.float16), float(sum(bits))))
        return decoded.astype(np.float64)


def _examples(piece: Piece) -> list[_Example]:
    (signal, samples), unused = piece.coded_as(False), Prior({}, {})
    writer = _StandIn(generation := First(signal, unused), QUICK)
    writer.examples = []
    rehearse(piece, Footage(piece.numbers, samples), Second(signal, unused), generation, writer, 1)
    return writer.examples


class VideoCrops:
    """Holds about 10 MB for each piece of a clip."""

    def __init__(self, files: Sequence[Path]) -> None:
        pieces, numbers = Pieces(files), range(min(len(files) * _PIECES_A_CLIP, _MOST_PIECES))
        examples = [example for number in numbers for example in _examples(pieces.draw(number, 0, _STRIDES))]
        # Planes with few bits have little to teach, and frames alone are mostly for the image prior.
        odds = np.array([example.bits**0.5 * (1 if example.guided else _ALONE_ODDS) for example in examples])
        if not odds.sum():
            raise InputError("the clips are blank, and there is nothing to learn from them")
        self._examples, self._odds = examples, odds / odds.sum()

    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> Crop:
        example = self._examples[random.choice(len(self._examples), p=self._odds)]
        # Cheap planes count for more, as codecs are compared by relative size.
        weight = float(np.clip((3000 / example.bits) ** 0.5, 0.15, 1.5))
        turned = np.rot90(example.channels[:: random.choice([-1, 1])], int(random.integers(4)))
        crop = cut(turned, size, random).astype(np.float32) * np.float32(random.uniform(0.85, 1.2))
        if not example.guided:
            return Crop(crop, weight=weight)
        crop[..., 6:] *= random.choice([-1, 1])  # As if time ran backwards.
        return Crop(crop[..., :3], crop[..., 3:], weight)


COURSE = Course(
    FloatArchitecture(guides=2),
    VideoCrops,
    ((64, 128), *[(128, 128)] * 4),
    tile_size=(SIDE, SIDE),
)
