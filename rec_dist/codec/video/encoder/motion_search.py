"""Find the motion quadtree that costs least, counting its own bits and the residual that it leaves.

Only the encoder runs this, so it is free to be approximate.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rec_dist.codec.video.format.cells import CELL
from rec_dist.codec.video.format.first_motion import TAPS
from rec_dist.codec.video.format.generation import Pair
from rec_dist.codec.video.format.motion import LEAF_SIZE, SYMBOLS, TREE_ROWS, Grammar
from rec_dist.codec.video.format.order import Link
from rec_dist.native import library
from rec_dist.yuv import Raster

_BRIGHTEST = 2047
"""The search compares brightness as integers of at most this magnitude."""
_MARGIN = 16
_SATURATION = 32.0
_CHEAP_SHARES = 0.8, 0.35
"""Of the error in a cell's mean, and in its quarters' means, that does not count: few bits mend it."""
_TOLERANCE = 1.0
"""The squared error, in steps, that is worth a bit."""
_FIRST_REACH = 6
"""In pixels of the coarsest plane. Each finer one looks one pixel round its start."""


class Brightness:
    """A picture's brightness, in the forms that the search reads."""

    def __init__(self, plane: np.ndarray) -> None:
        """``plane`` runs from -1 to 1."""
        self.plane = _whole_cells(np.rint(plane.clip(-1, 1) * _BRIGHTEST).astype(np.int16))

    @cached_property
    def phases(self) -> np.ndarray:
        """``int16[16, height, width]`` with a margin: the plane at each quarter-pixel offset."""
        plane = np.pad(self.plane, _MARGIN, mode="edge").astype(np.float32)
        phases, lines = np.empty((16, *plane.shape), np.int16), np.empty_like(plane[:2])
        library.call("interpolate", plane, *plane.shape, TAPS, lines, phases)
        return phases

    @cached_property
    def pyramid(self) -> list[np.ndarray]:
        """The plane halved again and again, each padded to whole cells."""
        levels = [self.plane]
        while len(levels) < 2 or (len(levels) < 6 and min(levels[-1].shape) > 4 * CELL):
            last = levels[-1]
            levels.append(
                _whole_cells((last[::2, ::2] + last[1::2, ::2] + last[::2, 1::2] + last[1::2, 1::2]) >> 2)
            )
        return levels[1:]


def _whole_cells(plane: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.pad(plane, [(0, -length % CELL) for length in plane.shape], mode="edge"))


class Scene(NamedTuple):
    """A frame and its two references."""

    target: Brightness
    first: Brightness
    second: Brightness
    mirror: int
    inherited: np.ndarray

    def tracked(self, quarter: int) -> np.ndarray:
        """Rough vectors of each cell into both references."""
        hints = np.concatenate([_track(self.target, own) for own in (self.first, self.second)], axis=-1)
        rows, columns, _ = self.inherited.shape
        return quarter * hints.repeat(2, 0).repeat(2, 1)[:rows, :columns]


class Thoroughness(NamedTuple):
    """``native/kernels/motion_search.cpp`` says what each does."""

    first_stride: int
    smallest: int
    sampled: int
    worth_changing: float
    worth_splitting: float
    worth_scanning: float
    scanned: int
    lone_bias: float = 1.0


THOROUGH, ROUGH = Thoroughness(4, 1, 12, 10, 20, 20, 96), Thoroughness(4, 2, 8, 10, 20, 0, 0)
FADING = THOROUGH._replace(lone_bias=1.4)
"""Between two chains, whose errors differ: a frame that copied the better reference would leave a jump."""


class Found(NamedTuple):
    leaves: np.ndarray
    """``[count, LEAF_SIZE]``, in coding order."""
    bits: float
    """Their own, and what their errors are charged."""


def search_motion(
    scene: Scene,
    grammar: Grammar,
    prices: np.ndarray,
    steps: np.ndarray,
    hints: np.ndarray,
    thoroughness: Thoroughness,
) -> Found:
    """The best tree for cells that will be coded at ``steps``.

    A cell with squared error ``e`` is charged ``s ln(1 + e / (t s))`` bits, where ``t`` is the error that is
    worth a bit and ``s`` the saturation: small errors stay as distortion, and large ones are coded at a
    logarithmic price.
    """
    field = np.zeros_like(scene.inherited)
    rows, columns, _ = field.shape
    if {own.plane.shape for own in scene[:3]} != {(rows * CELL, columns * CELL)}:  # type: ignore[attr-defined]
        raise ValueError("a field and its pictures differ in size")
    precision = 1 / np.maximum(_TOLERANCE * steps**2 * _SATURATION * _BRIGHTEST**2, 1)
    leaves = np.zeros((rows * columns, LEAF_SIZE), np.int64)
    search = library.record(
        *grammar.fields(field, scene.inherited, scene.mirror),
        *(scene.target.plane, scene.first.phases, scene.second.phases, _MARGIN),
        np.ascontiguousarray(precision, np.float32).reshape(rows, columns),
        np.ascontiguousarray(prices, np.float64).reshape(TREE_ROWS["magnitude"].stop, SYMBOLS),
        np.ascontiguousarray(hints, np.int32).reshape(rows, columns, 4),
        *(leaves, _SATURATION, *_CHEAP_SHARES, *thoroughness[:3], *map(float, thoroughness[3:])),
    )
    count = library.call("search_trees", search, bits := np.zeros(1))
    return Found(leaves[:count], float(bits[0]))


def scene_of(target: np.ndarray, pair: Pair, link: Link, inherited: np.ndarray, raster: Raster) -> Scene:
    def brightness(picture: np.ndarray) -> Brightness:
        return Brightness(raster.planes(picture)[0])

    first = brightness(pair[0].planes)
    second = first if pair[0] is pair[1] else brightness(pair[1].planes)
    return Scene(brightness(target), first, second, link.mirror, inherited)


def _track(target: Brightness, reference: Brightness) -> np.ndarray:
    """Rough vectors for blocks of 2×2 cells, found from coarse to fine so that they reach far."""
    vectors = np.zeros((1, 1, 2), np.int64)
    for depth, (one, other) in enumerate(zip(target.pyramid[::-1], reference.pyramid[::-1], strict=True)):
        coarser, vectors = vectors, np.zeros((len(one) // CELL, one.shape[1] // CELL, 2), np.int64)
        reach = 1 if depth else _FIRST_REACH
        library.call(
            "match_cells",
            one,
            other.reshape(one.shape),
            *one.shape,
            coarser,
            *coarser.shape[:2],
            reach,
            vectors,
        )
    return vectors * 8
