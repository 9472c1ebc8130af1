"""What the residual networks know of a stack of frames before any of it is decoded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.layers import join
from rec_dist.codec.pyramid.format.residual_network import GUIDES, HINTS
from rec_dist.codec.video.format.cells import spread
from rec_dist.codec.video.format.generation import Predicted, Scaled
from rec_dist.codec.video.format.motion import FIRST, SECOND, still_field
from rec_dist.codec.video.format.scales import GAINS_PER_OCTAVE, RUNGS_PER_OCTAVE, Scale, map_side
from rec_dist.codec.video.format.sheets import Key, Pyramid, Sheet
from rec_dist.yuv import Raster

_CELL_LEVEL = 2
"""One of its positions is a cell."""
_OCTAVE = (2 ** (np.arange(RUNGS_PER_OCTAVE) / RUNGS_PER_OCTAVE)).astype(np.float32)
"""In float32, on which all libraries agree."""
_MOST_HINT = 1 << 16


def fineness(rungs: np.ndarray) -> np.ndarray:
    """One over the step, in float32."""
    return np.ldexp(_OCTAVE[rungs % RUNGS_PER_OCTAVE], rungs // RUNGS_PER_OCTAVE)


def cell_rungs(scale: Scale, raster: Raster) -> np.ndarray:
    cells = still_field(raster.height, raster.width).shape[:2]
    if scale.gains is None:
        return np.full(cells, scale.rung, np.int32)
    rungs = scale.gains * (RUNGS_PER_OCTAVE / GAINS_PER_OCTAVE)
    return scale.rung + np.rint(spread(rungs, cells, map_side(raster.height, raster.width))).astype(np.int32)


def _cell_notes(predicted: Predicted, scale: Scale, raster: Raster) -> np.ndarray:
    """For each cell its rung, and in 16ths the first three hints."""
    rungs = cell_rungs(scale, raster)
    notes = np.zeros((*rungs.shape, HINTS), np.int32)
    notes[..., 0] = rungs
    if (field := predicted.field) is not None:
        use, first, second = field[..., :1], field[..., 1:3], field[..., 3:5]
        used = join(np.where(use == SECOND, 0, first), np.where(use == FIRST, 0, second))
        used = used.clip(-_MOST_HINT, _MOST_HINT)
        down, across = (np.abs(np.diff(used, axis=axis)) @ np.ones(4, np.int32) for axis in (0, 1))
        for part, jumps in (
            (np.s_[1:], down),
            (np.s_[:-1], down),
            (np.s_[:, 1:], across),
            (np.s_[:, :-1], across),
        ):
            notes[..., 1][part] += jumps
        notes[..., 2], notes[..., 3] = np.abs(used) @ np.ones(4, np.int32), 16 * predicted.link.distance
    return notes


def _halved(notes: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        firsts = np.arange(0, notes.shape[axis], 2)
        notes = notes.take(firsts, axis) + notes.take(firsts + 1, axis, mode="clip")
    return (notes + 2) >> 2


class Spots(NamedTuple):
    """Windows of one sheet. Their rows and columns go one past each window, and stop at the sheet's edges."""

    frames: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    inside: np.ndarray
    """``[windows, height, width, 1]``."""

    @classmethod
    def of(cls, grid: tuple[int, int], corners: np.ndarray, size: tuple[int, int]) -> "Spots":
        """``corners`` are ``[windows, 3]``: the frame, the row and the column."""
        frames, top, left = corners.T[..., None, None]
        rows, columns = top + np.arange(size[0] + 1)[:, None], left + np.arange(size[1] + 1)
        inside = (rows[:, :-1] < grid[0]) & (columns[..., :-1] < grid[1])
        return cls(frames, np.minimum(rows, grid[0] - 1), np.minimum(columns, grid[1] - 1), inside[..., None])

    def places(self, dense: np.ndarray, wide: bool = False, shift: int = 0) -> np.ndarray:
        rows, columns = (self.rows, self.columns) if wide else (self.rows[:, :-1], self.columns[..., :-1])
        return (self.frames % len(dense) * dense.shape[1] + (rows >> shift)) * dense.shape[2] + (
            columns >> shift
        )

    def take(self, dense: np.ndarray, wide: bool = False, shift: int = 0) -> np.ndarray:
        """From ``[frames or 1, height, width, channels]``, whose positions may each cover ``2**shift``."""
        return dense.reshape(-1, dense.shape[3]).take(self.places(dense, wide, shift), axis=0)

    def put(self, dense: np.ndarray, values: np.ndarray) -> None:
        """The inverse of ``take``."""
        inside, row = self.inside.reshape(-1), np.dtype((np.void, dense.shape[3] * dense.itemsize))
        rows = np.ascontiguousarray(values, dense.dtype).view(row).reshape(-1)
        dense.view(row).reshape(-1)[self.places(dense).reshape(-1)[inside]] = rows[inside]


@dataclass(frozen=True)
class Steps:
    """A stack's steps and hints, for each cell, and then for each position of the coarser levels."""

    notes: list[np.ndarray]

    @classmethod
    def of(cls, pyramid: Pyramid, frames: Sequence[Scaled]) -> "Steps":
        notes = [np.stack([_cell_notes(*frame, pyramid.raster) for frame in frames])]
        for _ in pyramid.grids[_CELL_LEVEL + 1 :]:
            notes.append(_halved(notes[-1]))
        return cls(notes)

    def at(self, level: int) -> tuple[np.ndarray, int]:
        """The notes of a level, and how often its positions are halved to find theirs."""
        return self.notes[max(level - _CELL_LEVEL, 0)], max(_CELL_LEVEL - level, 0)

    def dense(self, level: int, grid: tuple[int, int]) -> np.ndarray:
        """One over the step: ``[frames, height, width, 1]``."""
        notes, shift = self.at(level)
        field = fineness(notes[..., :1])
        return field.repeat(1 << shift, 2)[:, :, : grid[1]].repeat(1 << shift, 1)[:, : grid[0]]


@dataclass(frozen=True)
class Guides:
    steps: Steps
    means: dict[Key, Sheet]
    differences: dict[Key, Sheet]

    @classmethod
    def of(cls, pyramid: Pyramid, steps: Steps, frames: Sequence[Scaled]) -> "Guides":
        pictures = zip(*((predicted.mean, predicted.difference) for predicted, _ in frames), strict=True)
        return cls(steps, *(pyramid.analyse(np.stack(own))[0] for own in pictures))

    def take(self, key: Key, spots: Spots) -> tuple[np.ndarray, np.ndarray]:
        """One over the step, with a row and a column to spare, and the networks' guide in those units."""
        notes, shift = self.steps.at(key.level)
        field = spots.take(fineness(notes[..., :1]), True, shift)
        coarse = spots.take(self.means[key].coarse, True).astype(np.float32, copy=False)
        *size, channels = (corner := coarse[:, :-1, :-1]).shape
        guide = np.empty((*size, GUIDES * channels + HINTS), np.float32)
        own = guide[..., :-HINTS].reshape(*size, channels, GUIDES)
        own[..., 0], own[..., 1] = coarse[:, :-1, 1:] - corner, coarse[:, 1:, :-1] - corner
        own[..., 2:5] = spots.take(self.means[key].details).reshape(*size, channels, 3)
        own[..., 5] = spots.take(self.differences[key].coarse)
        own[..., 6:] = spots.take(self.differences[key].details).reshape(*size, channels, 3)
        guide[..., -HINTS:] = 0
        guide *= field[:, :-1, :-1] * spots.inside
        guide[..., -HINTS:-1] = spots.take(notes[..., 1:] / np.float32(16), False, shift)
        guide[..., -1] = key.plane > 0
        return field, guide
