"""What the ``pyramid`` networks are trained on: random crops of planes, each at a random step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.common.planes import LAYOUTS, plane_axes
from rec_dist.codec.pyramid.format.integer_network import IntegerArchitecture, IntegerWidths
from rec_dist.codec.pyramid.format.network import Architecture, Pass
from rec_dist.errors import InputError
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


@dataclass(frozen=True)
class Recipe:
    """How to train for one kind of signal."""

    architecture: Architecture
    open_crops: Callable[[Sequence[Path]], CropSource]
    windows: tuple[tuple[int, int], ...] = ((64, 128), (128, 128), (256, 256), (256, 256), (256, 256))
    """The samples that each level sees; each divides the next. A real tile may have more levels."""
    crops: int = 6
    """In one batch."""
    tile_size: tuple[int, int] = (512, 512)
    """Of the crops from which the weight latents are learned."""


_MEMORY_SAMPLES = 2**29
_PIECE_SAMPLES = 2**22
_MOST_FILES = 4096
_TILTED_SHARE, _LEAST_GAIN = 0.12, 0.65
"""Some pictures get coarser steps at their three finest levels, as tuning for the eye gives them."""


def _read_piece(path: Path, kind: str, samples: int, random: np.random.Generator) -> np.ndarray:
    """At most about ``samples`` from a random place in a file, centred and divided by the signal's peak."""
    with open_source(path, "array" if kind == "array" else None) as source:
        signal = source.signal
        if signal.kind != kind:
            raise InputError(f"{path}: is of kind {signal.kind}, but the prior is for {kind}")
        long = {"image": [0, 1], "array": plane_axes(signal.shape)}.get(kind, [0])
        sizes = [min(size, 16) for size in signal.shape]
        across = math.prod(size for axis, size in enumerate(sizes) if axis not in long)
        for axis in long:
            sizes[axis] = min(signal.shape[axis], int((samples / across) ** (1 / len(long))))
        starts = random.integers(np.subtract(signal.shape, sizes) + 1)
        piece = source.read(tuple(slice(int(a), int(a + n)) for a, n in zip(starts, sizes, strict=True)))
    piece = np.nan_to_num(piece.astype(np.float64), posinf=0, neginf=0)
    return (piece - piece.mean()) / signal.peak


@dataclass(frozen=True)
class FileCrops:
    """Crops of the planes of files, which are held in memory (at most 2 GB of them)."""

    kind: str
    steps: tuple[float, float]
    """The usual range, as shares of the peak. One crop in eight has a step up to six times finer."""
    planes: Sequence[np.ndarray] = ()

    def load(self, files: Sequence[Path]) -> "FileCrops":
        random = np.random.default_rng(0)
        layout, planes = LAYOUTS[self.kind], []
        chosen = random.permutation(len(files))[:_MOST_FILES]
        for index in chosen:
            samples = min(_PIECE_SAMPLES, _MEMORY_SAMPLES // len(chosen))
            piece = _read_piece(files[index], self.kind, samples, random)
            for variant in range(min(2, layout.variants(piece.shape))):
                planes += [plane.astype(np.float32) for plane in layout.to_planes(piece, variant)]
        return replace(self, planes=planes)

    def draw(self, random: np.random.Generator, size: tuple[int, int]) -> Crop:
        odds = np.sqrt([plane.size for plane in self.planes])
        plane = self.planes[random.choice(len(odds), p=odds / odds.sum())]
        finest, coarsest = self.steps
        low, high = (finest / 6, finest) if random.random() < 1 / 8 else (finest, coarsest)
        step = math.exp(random.uniform(math.log(low), math.log(high)))
        crop = _picture(plane, size, random) if self.kind in ("image", "array") else cut(plane, size, random)
        if self.kind == "protein":
            rotation = np.linalg.qr(random.standard_normal((3, 3)))[0]
            crop = (crop - crop.mean(axis=1)) @ (rotation * np.linalg.det(rotation))
        elif self.kind == "audio":
            crop = crop * random.choice([-1, 1])
        crop = crop / np.float32(step)
        tilted = self.kind == "image" and random.random() < _TILTED_SHARE
        gains = tuple(random.uniform(_LEAST_GAIN, 1.1, 3).clip(max=1)) if tilted else ()
        return Crop(crop, weight=1.0 if self.kind == "protein" else _importance(crop, self.kind), gains=gains)


def _importance(crop: np.ndarray, kind: str) -> float:
    """Codecs are compared by relative size, so a crop that costs little counts more."""
    usual_nats, least_nats = 0.3, 0.03
    nats, rest = 0.0, crop[None]
    for _ in range(4):
        rest, details = wavelet.analyse(rest, "lazy" if kind == "audio" else "cdf97", 2)
        # About what a detail costs, with nothing for those that are well below the step.
        nats += float(np.log1p(np.square(np.square(details)) / 16).sum()) / 4
    return (usual_nats / (nats / crop[..., 0].size + least_nats)) ** 0.8


def cut(plane: np.ndarray, size: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """A random part of a plane, mirrored at the far edges if the plane is too small."""
    top, left = (
        random.integers(max(have - want, 0) + 1) for have, want in zip(plane.shape, size, strict=False)
    )
    crop = plane[top : top + size[0], left : left + size[1]]
    return np.pad(crop, ((0, size[0] - crop.shape[0]), (0, size[1] - crop.shape[1]), (0, 0)), "symmetric")


def _picture(plane: np.ndarray, size: tuple[int, int], random: np.random.Generator) -> np.ndarray:
    """A crop, sometimes shrunk, enlarged (as soft as a camera's own pixels) or grey, and turned at random."""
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
    if crop.shape[2] == 3:
        # The training photos are vivid; many of users' are not.
        saturation = min(1.0, random.uniform(0.4, 1.5))
        crop = crop[..., :1] if random.random() < 0.06 else crop * np.array([1, saturation, saturation], "f")
    return crop[: size[0], : size[1]]


_BY_BAND = Pass(0, 1), Pass(1, 2), Pass(2, 3)
_WAVEFRONT = Pass(0, 1, 0), Pass(0, 2, (1, 0)), Pass(1, 3, (1, 0)), Pass(2, 3, 1)
_SOUND = IntegerWidths(32, 32, 16, 16, 16, 2, 16, 5, (0, 0, 0, 1), _BY_BAND)
_TRACE = IntegerWidths(48, 32, 32, 32, 16, 2, 32, 5, (1, 0, 0, 0), _BY_BAND)

RECIPES = {
    "image": Recipe(IntegerArchitecture(), FileCrops("image", (3 / 255, 60 / 255)).load),
    "array": Recipe(IntegerArchitecture(), FileCrops("array", (1 / 255, 30 / 255)).load),
    "audio": Recipe(
        IntegerArchitecture(1, transform="lazy", centred=False, fine=_SOUND, coarse=_SOUND),
        FileCrops("audio", (4e-4, 2e-2)).load,
        windows=((64, 256),) * 5,
        crops=4,
        tile_size=(256, 256),
    ),
    "protein": Recipe(
        IntegerArchitecture(axes=1, fine=_TRACE, coarse=_TRACE),
        FileCrops("protein", (5e-4, 1e-2)).load,
        windows=((1, 128),) * 5,
        crops=36,
        tile_size=(1, 256),
    ),
}
