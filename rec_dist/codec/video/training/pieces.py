"""Short, small pieces of clips to train on. A photo becomes one by moving behind other parts of itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

from rec_dist.media.sources import open_source
from rec_dist.media.video.colour import UNSPECIFIED, Colour
from rec_dist.records import Signal
from rec_dist.yuv import Yuv, joined

SIDE, SPAN = 256, 32
"""The most pixels each way, and the frames from a piece's first to its last."""
_STEPS, _FINEST_STEP, _FINE_SHARE = (8 / 255, 90 / 255), 1 / 255, 0.1
_PHOTO_SHARE, _SHAKEN_SHARE, _NOISY_SHARE, _MOST_NOISE = 0.3, 0.3, 0.4, 3.0
_SHADED_SHARE = 0.25


@dataclass(frozen=True)
class Piece:
    numbers: range
    """Leaving frames out keeps those with a long reach, which take most of the bits."""
    rgb: np.ndarray
    """Floats from 0 to 255."""
    step: float

    def coded_as(self, subsampled: bool) -> tuple[Signal, np.ndarray]:
        if not subsampled:
            return Signal("video", self.rgb.shape, "uint8", 255.0), _bytes(self.rgb)
        signal = Signal("video", self.rgb.shape, "uint8", 255.0, yuv=Yuv((2, 2), UNSPECIFIED))
        matrix, offset = Colour(UNSPECIFIED).to_yuv(8)
        yuv = self.rgb @ (matrix.T / 255).astype(np.float32) + offset.T.astype(np.float32)
        chroma = np.stack([_resized(frame[..., 1:], signal.raster.shapes[1]) for frame in yuv])
        return signal, _bytes(joined([yuv[..., 0], chroma[..., 0], chroma[..., 1]]))


def _bytes(values: np.ndarray) -> np.ndarray:
    return np.rint(values).clip(0, 255).astype(np.uint8)


def _resized(frame: np.ndarray, size: tuple[int, int], box: Sequence[float] | None = None) -> np.ndarray:
    channels = (Image.fromarray(np.ascontiguousarray(own, np.float32)) for own in frame.transpose(2, 0, 1))
    within = (box[0], box[1], box[2], box[3]) if box else None
    return np.dstack(
        [np.asarray(own.resize(size[::-1], Image.Resampling.LANCZOS, within)) for own in channels]
    )


def _wander(count: int, columns: int, random: np.random.Generator) -> np.ndarray:
    """Smooth paths between -1 and 1, over ``count`` frames."""
    times = np.linspace(0, 1, count)[:, None, None]
    waves = np.sin(times * np.array([1.5, 5, 14]) + random.uniform(0, 2 * np.pi, (columns, 3)))
    return waves @ np.array([0.8, 0.15, 0.05])


def _filmed(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Shrunk by two or more, so that the clip's own coding leaves no marks. Some get a shaking camera."""
    height, width = frames.shape[1:3]
    margin = random.uniform(0.01, 0.08) * min(height, width) * (random.random() < _SHAKEN_SHARE)
    room = np.array([height, width]) - 2 * margin
    shrink = random.uniform(2, max(2.0, room.min() / SIDE))
    size = np.clip(room // shrink, 1, SIDE).astype(int)
    extent = np.minimum(size * shrink, room)
    # Much of a frame may be still, which teaches little.
    change = np.abs(frames[0, ..., 1] - frames[-1, ..., 1].astype(np.float32))
    corner = max(
        margin + random.random((2, 2)) * (room - extent),
        key=lambda at: change[int(at[0]) : int(at[0] + extent[0]), int(at[1]) : int(at[1] + extent[1])].sum(),
    )
    small = []
    for frame, (down, across, zoom) in zip(frames, margin * _wander(len(frames), 3, random), strict=True):
        (top, left), inset = corner + 0.7 * np.array([down, across]), 0.29 * zoom
        box = np.clip(
            [left + inset, top + inset, left + extent[1] - inset, top + extent[0] - inset],
            0,
            [width, height] * 2,
        )
        small.append(_resized(frame, (size[0], size[1]), box.tolist()))
    return np.stack(small)


def _animated(photo: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    side, square = 3 * SIDE // 2, np.array([0, 0, 0, 1, 1, 1, 1, 0])
    extent = int(min(min(photo.shape[:2]), side * random.uniform(1, 1.6)))
    frames = [Image.new("RGB", (side, side)) for _ in range(count)]
    for layer in range(4):
        top, left = random.integers(np.subtract(photo.shape[:2], extent - 1))
        own = _bytes(photo[top : top + extent, left : left + extent])
        picture = Image.fromarray(np.pad(own, [(extent, extent)] * 2 + [(0, 0)], mode="reflect"))
        pace = 0.7 * random.random() ** 1.5 if layer else 0.2 * random.random() ** 3
        moves = pace * np.tile(_wander(count, 2, random), 4) + 0.25 * min(pace, 0.3) * _wander(
            count, 8, random
        )
        outline = Image.new("L", (side, side))
        for centre in random.uniform(0, side, 2) + random.normal(0, side / 10, (random.integers(1, 4), 2)):
            radii = random.uniform(0.03, 0.25, 2) * side
            ImageDraw.Draw(outline).ellipse([*centre - radii, *centre + radii], 255)
        if layer:  # What is near or fast is seldom sharp.
            picture = picture.filter(ImageFilter.BoxBlur(4 * pace * random.random()))
            outline = outline.filter(ImageFilter.GaussianBlur(random.uniform(0.5, 1 + 4 * pace)))
        for frame, move in zip(frames, moves, strict=True):
            seen, cover = (
                source.transform(frame.size, Image.Transform.QUAD, quad.tolist(), Image.Resampling.BICUBIC)
                for source, quad in (
                    (picture, extent * (1 + square + move)),
                    (outline, side * (square + move)),
                )
            )
            frame.paste(seen, mask=cover if layer else None)
    return np.stack([_resized(np.asarray(frame), (SIDE, SIDE)) for frame in frames])


def _shaded(frames: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With a shadow that moves, and light that changes."""
    count, height, width, _ = frames.shape
    down, across, light = _wander(count, 3, random).T[..., None, None]
    rows, columns = np.linspace(-1, 1, height)[:, None], np.linspace(-1, 1, width)
    inside = random.uniform(0.2, 0.7) - np.hypot(rows - down, (columns - across) * random.uniform(0.5, 2))
    shadow = random.uniform(0.05, 0.5) / (1 + np.exp(-inside * random.uniform(6, 30)))
    return frames * ((1 - shadow) * (1 + 0.2 * random.random() ** 3 * light))[..., None].astype(np.float32)


class Pieces:
    def __init__(self, files: Sequence[Path]) -> None:
        self._clips: list[Path] = []
        self._photos: list[Path] = []
        for file in files:
            with open_source(file, "video" if file.is_dir() else None) as source:
                (self._photos if source.outline.kind == "image" else self._clips).append(file)

    def draw(self, number: int, seed: int, strides: Sequence[int]) -> Piece:
        """The clips take turns."""
        random = np.random.default_rng([seed, number])
        stride = int(random.choice(strides))
        if self._photos and (not self._clips or random.random() < _PHOTO_SHARE):
            with open_source(self._photos[random.integers(len(self._photos))]) as source:
                photo = source.read(()) * (255 / source.signal.peak)
            frames = _animated(
                photo[..., :3] if photo.shape[2] > 2 else photo[..., [0, 0, 0]], SPAN // stride + 1, random
            )
        else:
            with open_source(self._clips[(number + seed) % len(self._clips)], "video") as source:
                first = int(random.integers(max(source.signal.shape[0] - SPAN, 1)))
                numbers = range(first, source.signal.shape[0], stride)[: SPAN // stride + 1]
                read = np.concatenate([source.read((slice(own, own + 1),)) for own in numbers])
                frames = _filmed(read, random) * np.float32(255 / source.signal.peak)
        frames = frames[:: random.choice([-1, 1]), :, :: random.choice([-1, 1])]
        frames = frames.swapaxes(1, 2) if random.random() < 0.25 else frames
        frames = _shaded(frames, random) if random.random() < _SHADED_SHARE else frames
        if random.random() < _NOISY_SHARE:
            grain = random.standard_normal((*frames.shape[:3], 4), np.float32)
            frames = frames + (grain[..., :1] + 0.5 * grain[..., 1:]) * np.float32(
                _MOST_NOISE * random.random() ** 2
            )
        low, high = (_FINEST_STEP, _STEPS[0]) if random.random() < _FINE_SHARE else _STEPS
        step = math.exp(random.uniform(math.log(low), math.log(high)))
        return Piece(range(0, stride * len(frames), stride), frames.astype(np.float32), step)
