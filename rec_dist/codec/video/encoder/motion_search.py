"""Find the motion quadtree that costs least, counting its own bits and the residual that it leaves.

Only the encoder runs this, so it is free to be approximate.
"""

from functools import cached_property

import numpy as np

from rec_dist.codec.video.format.motion import CELL, TAPS
from rec_dist.codec.video.format.motion_tree import LEAF_SIZE, Prices
from rec_dist.native import library

_BRIGHTEST = 2047
"""The search compares brightness as integers of at most this magnitude."""
_MARGIN = 16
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
        phases, lines = np.zeros((16, *plane.shape), np.int16), np.empty_like(plane[:2])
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


def search_motion(
    target: Brightness,
    references: tuple[Brightness, Brightness],
    inherited: np.ndarray,
    mirror: int,
    prices: Prices,
    tolerance: np.ndarray,
    saturation: float,
    smallest: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """The leaves ``[count, LEAF_SIZE]`` in coding order, and their field.

    A cell with squared error ``e`` is charged ``saturation * ln(1 + e / (tolerance * saturation))`` bits:
    small errors stay as distortion, and large ones are coded at a logarithmic price.
    ``tolerance[rows, columns]`` is the squared error of brightness that is worth one bit. No leaf has a side
    below ``smallest`` cells.
    """
    hints = np.concatenate([_track(target, reference) for reference in references], axis=-1)
    precision = 1 / np.maximum(tolerance * saturation * _BRIGHTEST**2, 1)
    first, second = (reference.phases for reference in references)
    field, inherited = np.zeros(inherited.shape, np.int32), np.ascontiguousarray(inherited, np.int32)
    rows, columns = len(field), len(field[0])
    if {own.plane.shape for own in (target, *references)} != {(rows * CELL, columns * CELL)}:
        raise ValueError("a field and its pictures differ in size")
    leaves = np.zeros((rows * columns, LEAF_SIZE), np.int64)
    search = library.record(
        *(field, inherited, rows, columns, mirror),
        *(
            target.plane,
            first,
            second,
            _MARGIN,
            precision.astype(np.float64, order="C").reshape(rows, columns),
        ),
        *(*prices, hints, hints.shape[1], smallest, leaves, float(saturation)),
    )
    return leaves[: library.call("search_trees", search)], field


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
