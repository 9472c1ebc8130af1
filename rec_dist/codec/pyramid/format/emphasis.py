"""Where a plane is coded finer or coarser than its step, as the eye wants it. The second generation has this.

Gains are in bins, which are eighths of a nat, so that they come from the plan's exact table.
"""

from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.codec.common.multiples import read_multiples, write_multiples
from rec_dist.codec.pyramid.format import plan
from rec_dist.errors import CorruptError

CELL_LEVEL = 4
"""A cell of the map is one position of this level: 32×32 pixels."""
TILTED_LEVELS = 3
MOST_BINS = 16


def map_shape(size: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-side // (2 << CELL_LEVEL)) for side in size)


@dataclass(frozen=True)
class Emphasis:
    channels: tuple[int, ...]
    tilts: tuple[int, ...]
    """From the finest level: how much coarser it is than the next."""
    cells: np.ndarray

    def write(self, stream: BitWriter) -> None:
        for bins in (*self.channels, *self.tilts):
            stream.write_signed(bins, 1)
        write_multiples(stream, np.diff(self.cells.reshape(-1), prepend=0).reshape(self.cells.shape))

    @classmethod
    def read(cls, stream: BitReader, shape: tuple[int, ...]) -> "Emphasis":
        channels, tilts = (
            tuple(stream.read_signed(1) for _ in range(count)) for count in (shape[2], TILTED_LEVELS)
        )
        changes = read_multiples(stream, map_shape(shape[:2]))
        cells = np.cumsum(changes).reshape(changes.shape)
        if max(*map(abs, channels), abs(sum(map(abs, tilts))), cells.max(), -int(cells.min())) > MOST_BINS:
            raise CorruptError("a tile's code gives an impossible emphasis")
        return cls(channels, tilts, cells)

    def channel_gains(self) -> np.ndarray:
        return plan.scales(np.array(self.channels))

    def tilt(self, level: int) -> float:
        """The coarser level's step over this one's."""
        return float(plan.scales(np.array(-self.tilts[level]))) if level < TILTED_LEVELS else 1.0

    def field(self, level: int, grid: tuple[int, ...]) -> np.ndarray:
        """A level's gains: ``[1, height, width, 1]``. A coarse one takes the mean of its cells."""
        bins, side = self.cells, 1 << abs(level - CELL_LEVEL)
        for axis, length in enumerate(grid):
            if level <= CELL_LEVEL:
                bins = bins.take(np.arange(length) // side, axis)
            else:
                starts = np.arange(length) * side
                counts = np.expand_dims(np.diff(starts, append=bins.shape[axis]), 1 - axis)
                bins = (np.add.reduceat(bins, starts, axis) + counts // 2) // counts
        return plan.scales(bins - sum(self.tilts[level:]))[None, ..., None]
