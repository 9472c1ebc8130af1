"""What the ``pyramid`` networks are trained on: random crops of planes, each at a random step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common import exact, wavelet
from rec_dist.codec.common.layers import join
from rec_dist.codec.common.planes import layout_for, plane_axes
from rec_dist.codec.pyramid.format.plane import stacked
from rec_dist.errors import InputError
from rec_dist.media.census import Census
from rec_dist.media.sources import open_source


class Crop(NamedTuple):
    """In units of the step. ``plane`` may have fewer channels than the networks; the others are not coded."""

    plane: np.ndarray
    guide: np.ndarray | None = None
    weight: float = 1.0
    gains: tuple[float, ...] = ()
    """From the finest level: the next coarser level's step over its own. 1 where none is given."""


class CropSource(Protocol):
    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> Crop: ...


_MEMORY_SAMPLES = 2**29
_PIECE_SAMPLES = 2**22
_MOST_FILES = 4096
_TILTED_SHARE, _LEAST_GAIN = 0.12, 0.65
"""Some pictures get coarser steps at their three finest levels, as tuning for the eye gives them."""
_FINER_SHARE, _FINER_BY = 1 / 8, 6
_MOST_SLICES = 32
_USUAL_NATS, _LEAST_NATS = 0.3, 0.03


def _read_piece(path: Path, kind: str, samples: int, random: np.random.Generator) -> np.ndarray:
    """At most about ``samples`` from a random place in a file, centred and divided by the signal's peak."""
    with open_source(path, "array" if kind == "array" else None) as source:
        signal = source.signal
        if kind == "array":
            found = Census(source).findings()
            signal = replace(signal, bounds=found.bounds, fills=found.fills if found.bounds else ())
        if signal.kind != kind:
            raise InputError(f"{path}: is of kind {signal.kind}, but the prior is for {kind}")
        long = {"image": [0, 1], "array": plane_axes(signal.shape)}.get(kind, [0])
        sizes = [min(size, _MOST_SLICES) for size in signal.shape]
        across = math.prod(size for axis, size in enumerate(sizes) if axis not in long)
        for axis in long:
            sizes[axis] = min(signal.shape[axis], int((samples / across) ** (1 / len(long))))
        starts = random.integers(np.subtract(signal.shape, sizes) + 1)
        piece = source.read(tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sizes, strict=True)))
    # Missing values are filled in as the encoder fills them.
    signal = replace(signal, shape=piece.shape, alpha=False)
    filled = exact.Kept.find(piece, signal).fill(piece, signal)
    return (filled - filled.mean()) / (signal.used_range if kind == "array" else signal.peak)


def _rough_nats(plane: np.ndarray, transform: str) -> float:
    """About what a plane in units of the step costs, with nothing for details that are well below it."""
    nats, rest = 0.0, stacked(plane)
    for _ in range(4):
        rest, details = wavelet.analyse(rest, transform, 2)
        nats += float(np.log1p(np.square(np.square(details)) / 16).sum(dtype=np.float64)) / 4
    return nats


def _as_if_decoded(plane: np.ndarray, random: np.random.Generator, levels: int = 4) -> np.ndarray:
    """Small details are lost, and large ones have an error of a step."""
    coarse, details = wavelet.analyse(stacked(plane), "cdf97", 2)
    coarse = _as_if_decoded(coarse, random, levels - 1) if levels > 1 else coarse
    kept = np.square(details) / (np.square(details) + 3)
    details = kept * (details + random.standard_normal(details.shape, np.float32))
    return wavelet.synthesise(coarse, details, plane.shape[-3:-1], "cdf97", 2).reshape(plane.shape)


@dataclass(frozen=True)
class FileCrops:
    """Crops of the planes of files, which are held in memory (at most 2 GB of them)."""

    kind: str
    steps: tuple[float, float]
    """The usual range, as shares of the peak. A few crops have finer steps."""
    planes: Sequence[np.ndarray] = ()
    """Stacks. An array's slices have their guides as further channels."""
    odds: np.ndarray | None = None

    @property
    def _transform(self) -> str:
        return "lazy" if self.kind == "audio" else "cdf97"

    def _planes(self, piece: np.ndarray) -> list[np.ndarray]:
        """Of the two variants that an encoder would most likely choose."""
        layout, step = layout_for(self.kind, guides=2), math.sqrt(math.prod(self.steps))

        def cost(variant: int) -> float:
            return sum(
                _rough_nats(plane / step, self._transform) for plane in layout.to_planes(piece, variant)
            )

        found, variants = [], range(layout.variants(piece.shape))
        for variant in sorted(variants, key=cost)[:2] if len(variants) > 1 else variants:
            planes = layout.to_planes(piece, variant)
            for index, plane in enumerate(planes):
                guide = layout.guide(planes[:index], piece.shape, variant)
                found.append(stacked(plane if guide is None else join(plane, guide)).astype(np.float32))
        return found

    def load(self, files: Sequence[Path]) -> "FileCrops":
        random = np.random.default_rng(0)
        planes: list[np.ndarray] = []
        odds: list[float] = []
        chosen = random.permutation(len(files))[:_MOST_FILES]
        for index in chosen:
            samples = min(_PIECE_SAMPLES, _MEMORY_SAMPLES // len(chosen) // (1 + 5 * (self.kind == "array")))
            own = self._planes(_read_piece(files[index], self.kind, samples, random))
            sizes = np.array([plane[..., 0].size for plane in own])
            # A large file counts for more, but not in proportion.
            planes, odds = planes + own, odds + list(sizes / np.sqrt(sizes.sum()))
        return replace(self, planes=planes, odds=np.divide(odds, sum(odds)))

    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> Crop:
        stack = self.planes[random.choice(len(self.planes), p=self.odds)]
        plane, (finest, coarsest) = stack[random.integers(len(stack))], self.steps
        low, high = (finest / _FINER_BY, finest) if random.random() < _FINER_SHARE else (finest, coarsest)
        step = np.float32(math.exp(random.uniform(math.log(low), math.log(high))))
        crop = (_picture if self.kind in ("image", "array") else cut)(plane, size, random) / step
        if self.kind == "protein":
            rotation = np.linalg.qr(random.standard_normal((3, 3)))[0]
            return Crop((crop - crop.mean(axis=1)) @ (rotation * np.linalg.det(rotation)))
        guide, gains = None, ()
        if self.kind == "image":
            crop = _recoloured(crop, random)
            gains = (
                tuple(random.uniform(_LEAST_GAIN, 1.1, 3).clip(max=1))
                if random.random() < _TILTED_SHARE
                else ()
            )
        else:
            crop, guides = np.split(crop * np.float32(random.choice([-1, 1])), [1], axis=-1)
            guide = _as_if_decoded(guides[..., :: random.choice([-1, 1])], random) if guides.size else None
        # Codecs are compared by relative size, so a crop that costs little counts more.
        nats = _rough_nats(crop, self._transform) / crop[..., 0].size
        return Crop(crop, guide, (_USUAL_NATS / (nats + _LEAST_NATS)) ** 0.8, gains)


def cut(plane: np.ndarray, size: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """A random part of a plane, mirrored at the far edges if the plane is too small."""
    top, left = (
        random.integers(max(have - want, 0) + 1) for have, want in zip(plane.shape, size, strict=False)
    )
    crop = plane[top : top + size[0], left : left + size[1]]
    return np.pad(crop, ((0, size[0] - crop.shape[0]), (0, size[1] - crop.shape[1]), (0, 0)), "symmetric")


def _picture(plane: np.ndarray, size: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """A crop, sometimes shrunk, or enlarged (as soft as a camera's own pixels), and turned at random."""
    from PIL import Image

    side, choice = max(size), random.random()
    if choice < 0.12 and min(plane.shape[:2]) >= 2 * side:
        crop = wavelet.analyse(cut(plane, (2 * side, 2 * side), random)[None], "cdf97", 2)[0][0]
    elif choice > 0.8:
        small = cut(plane, (int(side * random.uniform(0.55, 0.95)),) * 2, random)
        channels = [Image.fromarray(channel) for channel in small.transpose(2, 0, 1)]
        crop = np.dstack(
            [np.asarray(image.resize((side, side), Image.Resampling.LANCZOS)) for image in channels]
        )
    else:
        crop = cut(plane, (side, side), random)
    crop = np.rot90(crop[:: random.choice([-1, 1])], int(random.integers(4)))
    return crop[: size[0], : size[1]]


def _recoloured(crop: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The training photos are vivid; many of users' are not, and some are grey."""
    if crop.shape[2] < 3 or random.random() < 0.06:
        return crop[..., :1]
    saturation = min(1.0, random.uniform(0.4, 1.5))
    return crop * np.array([1, saturation, saturation], np.float32)
