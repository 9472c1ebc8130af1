"""What the video prior is trained on: the planes that the encoder really meets.

Short pieces of the clips go through the whole encoder, with a quick stand-in for the plane codec, and the
residuals and their guides are kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.common.colour import RGB_TO_OPPONENT
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture
from rec_dist.codec.pyramid.training.courses import Course
from rec_dist.codec.pyramid.training.crops import Crop, cut
from rec_dist.codec.video.encoder.estimate import rehearse
from rec_dist.codec.video.encoder.frames import Footage, FrameEncoder
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.format.order import Link
from rec_dist.errors import InputError
from rec_dist.media.sources import open_source
from rec_dist.records import Signal

_PIECES_A_CLIP, _MOST_PIECES = 6, 240
_PIECE_FRAMES, _PIECE_SIDE = 9, 192
_STRIDES = (1, 2, 2, 4)
"""Leaving frames out gives the long reach of a tile's first frames, which take most of its bits."""
_STEPS = (2.5 / 255, 30 / 255)
_ALONE_ODDS = 0.15
_LUMA = np.array([0.299, 0.587, 0.114]) @ RGB_TO_OPPONENT


def _resized(frame: np.ndarray, size: tuple[int, int], resampling: Image.Resampling) -> np.ndarray:
    channels = (
        Image.fromarray(np.ascontiguousarray(channel, np.float32)) for channel in frame.transpose(2, 0, 1)
    )
    return np.dstack([np.asarray(channel.resize(size[::-1], resampling)) for channel in channels])


def _soft_chroma(opponent: np.ndarray) -> np.ndarray:
    """As after 4:2:0, which nearly all video has been through: the luma stays, and the rest is halved."""
    height, width, _ = opponent.shape
    halved = _resized(opponent[..., 1:], (-(-height // 2), -(-width // 2)), Image.Resampling.BICUBIC)
    chroma = _resized(halved, (height, width), Image.Resampling.BICUBIC)
    return np.dstack([opponent[..., 0] + (opponent[..., 1:] - chroma) @ _LUMA[1:] / _LUMA[0], chroma])


def _piece(path: Path, random: np.random.Generator) -> np.ndarray:
    """Frames from 0 to 1, shrunk by two or more so that the clip's own coding leaves no marks."""
    with open_source(path, "video") as source:
        count, height, width, _ = source.signal.shape
        stride = int(random.choice(_STRIDES))
        shrink = random.uniform(2, max(2.0, min(height, width) / _PIECE_SIDE))
        side = round(_PIECE_SIDE * shrink)
        first = int(random.integers(max(count - stride * (_PIECE_FRAMES - 1), 1)))
        numbers = range(first, count, stride)[:_PIECE_FRAMES]
        frames = np.concatenate([source.read((slice(number, number + 1),)) for number in numbers])
    # Much of a frame may be still, which teaches little.
    change = np.abs(frames[0, ..., 1] - frames[-1, ..., 1].astype(np.float32))
    corners = random.integers([max(height - side, 0) + 1, max(width - side, 0) + 1], size=(3, 2))
    window = max(
        (np.s_[top : top + side, left : left + side] for top, left in corners),
        key=lambda part: change[part].sum(),
    )
    frames = frames[:, *window]
    size = (max(round(frames.shape[1] / shrink), 1), max(round(frames.shape[2] / shrink), 1))
    small = (_resized(frame, size, Image.Resampling.LANCZOS) / source.signal.peak for frame in frames)
    return np.stack([_soft_chroma(frame @ RGB_TO_OPPONENT) @ RGB_TO_OPPONENT.T for frame in small])


@dataclass(frozen=True)
class _Example:
    channels: np.ndarray
    """float16: the plane, and after it the guide if there is one."""
    bits: float

    @property
    def guided(self) -> bool:
        return self.channels.shape[2] > 3


def _examples(frames: np.ndarray, step: float) -> list[_Example]:
    examples = []

    def note(
        _: SectionWriter, plane: np.ndarray, guide: np.ndarray | None, finest: int, link: Link
    ) -> np.ndarray:
        bits, decoded = rehearse(plane)
        examples.append(
            _Example((plane if guide is None else np.dstack([plane, guide])).astype(np.float16), bits)
        )
        return decoded

    signal = Signal("video", frames.shape, "float64", 1.0)
    encoder = FrameEncoder(Footage(frames, signal, Lookahead(frames, 1.0, step), step, note), step)
    for _ in frames:
        encoder.encode_next(step)
    return examples


class VideoCrops:
    """Holds about 5 MB for each piece of a clip."""

    def __init__(self, files: Sequence[Path]) -> None:
        random, examples = np.random.default_rng(0), []
        for index in random.permutation(len(files) * _PIECES_A_CLIP)[:_MOST_PIECES]:
            step = math.exp(random.uniform(*np.log(_STEPS)))
            examples += _examples(_piece(files[index % len(files)], random), step)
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
    IntegerArchitecture(guides=2),
    VideoCrops,
    ((64, 128), *[(128, 128)] * 4),
    tile_size=(_PIECE_SIDE, _PIECE_SIDE),
)
