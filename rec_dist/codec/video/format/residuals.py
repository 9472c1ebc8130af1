"""The residuals of a stack of frames, as one pyramid in which only some blocks of each sheet are coded.

A block is 8×8 positions, and may be coded only where the coarser level is. The networks run on the coded
blocks alone, which see each other and take the rest for zeros. All frames share every vector of latents.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common.layers import unfold
from rec_dist.codec.pyramid.format.level import Level, Masks, Walked
from rec_dist.codec.pyramid.format.network import Gain
from rec_dist.codec.pyramid.format.prior import Model
from rec_dist.codec.video.format.guides import Guides, Spots, Steps
from rec_dist.codec.video.format.motion import SYMBOLS
from rec_dist.codec.video.format.sheets import Key, Pyramid, Sheet
from rec_dist.codec.video.format.symbols import BLOCK_CLASSES
from rec_dist.native.passes import Mask

BLOCK = 8
_HALF = BLOCK // 2
_ODDS_PER_NAT = 1.5


class End(Protocol):
    """The encoder or the decoder."""

    def coarsest(self, field: np.ndarray) -> np.ndarray:
        """The coarsest images times ``field``."""

    def blocks(self, key: Key, odds: np.ndarray) -> np.ndarray:
        """See ``SymbolReader.blocks``."""

    def level(self, key: Key, spots: Spots, field: np.ndarray, level: Level) -> Walked:
        """Code the blocks, and correct them if that helps."""


def block_class(key: Key) -> int:
    return 0 if key.plane else min(key.level + 1, BLOCK_CLASSES - 1)


def block_grid(grid: tuple[int, int]) -> tuple[int, int]:
    return -(-grid[0] // BLOCK), -(-grid[1] // BLOCK)


class _Parents(NamedTuple):
    """What a level's coded blocks leave to the four below each."""

    numbers: np.ndarray
    """Of each block of the level among the coded ones, or -1."""
    features: np.ndarray
    odds: np.ndarray
    """``[blocks, 2, 2]``."""

    def odds_below(self, grid: tuple[int, int]) -> np.ndarray:
        own = np.where(self.numbers[..., None, None] < 0, -1, self.odds[self.numbers])
        return unfold(own.reshape(*self.numbers.shape, 4), 2)[:, : grid[0], : grid[1], 0]

    def features_below(self, blocks: np.ndarray) -> np.ndarray:
        frames, rows, columns = blocks.T
        quarters = self.features.reshape(-1, 2, _HALF, 2, _HALF, self.features.shape[3])
        return quarters[self.numbers[frames, rows // 2, columns // 2], rows % 2, :, columns % 2]


def _odds(outputs: np.ndarray) -> np.ndarray:
    """The mean of each quarter of a block, summed in integers, in steps from 0 up."""
    whole = np.rint(np.nan_to_num(outputs).clip(-100, 100) * np.float32(16 * _ODDS_PER_NAT)).astype(np.int32)
    sums = whole.reshape(-1, 2, _HALF, 2, _HALF).sum(axis=(2, 4))
    return (sums // (16 * _HALF * _HALF) + SYMBOLS // 2).clip(0, SYMBOLS - 1).astype(np.int8)


def _numbered(coded: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's number, and the numbers round each coded one."""
    numbers = np.full(np.add(coded.shape, (0, 2, 2)), -1, np.int32)
    numbers[:, 1:-1, 1:-1][coded] = np.arange(len(blocks))
    frames, rows, columns = blocks.T[..., None, None]
    return numbers[:, 1:-1, 1:-1], numbers[frames, rows + np.arange(3)[:, None], columns + np.arange(3)]


def _masks(model: Model, pyramid: Pyramid, key: Key, spots: Spots) -> Masks:
    present = spots.take(pyramid.present(key)[None]) & spots.inside
    passes = (
        present[..., part.bands] & part.mask(BLOCK, BLOCK) for part in model.architecture.schedule(key.level)
    )
    return Masks(Mask(spots.inside.repeat(present.shape[3] // 3, 3)), Mask(present), list(map(Mask, passes)))


def descend(
    model: Model, end: End, pyramid: Pyramid, steps: Steps, find_guides: Callable[[], Guides]
) -> np.ndarray:
    """``[frames, size]``. The guides are not asked for unless a block is coded."""
    top, guides = len(pyramid.grids) - 1, None
    field = steps.dense(top, pyramid.grids[top])
    coarse = (end.coarsest(field) / field).astype(np.float32, order="C")
    parents: _Parents | None = None
    finest = {}
    for key in pyramid.keys:
        grid, own = pyramid.grids[key.level], coarse if key.level else coarse[..., key.plane, None].copy()
        sheet = Sheet(own, np.zeros((*own.shape[:3], 3 * own.shape[3]), np.float32))
        if key.level == top:
            coded = end.blocks(key, np.full((len(own), *block_grid(grid)), SYMBOLS // 2))
        else:
            coded = (
                end.blocks(key, parents.odds_below(block_grid(grid)))
                if parents
                else np.zeros((0, 0, 0), bool)
            )
        left = None
        if len(blocks := np.argwhere(coded)):
            guides = guides or find_guides()
            spots = Spots.of(grid, blocks * (1, BLOCK, BLOCK), (BLOCK, BLOCK))
            (field, guide), (numbers, links) = guides.take(key, spots), _numbered(coded, blocks)
            seen, network = (
                (spots.take(own, True) * field).astype(np.float64),
                model.block_network(key.level, links),
            )
            parent = parents.features_below(blocks) if parents else None
            context = network.context(seen, parent, guide, Gain(np.ones(len(blocks), np.float32), field))
            masks, field = _masks(model, pyramid, key, spots), field[:, :-1, :-1]
            level = Level(model, key.level, seen[:, :-1, :-1].copy(), masks, network, context)
            details, last, features = end.level(key, spots, field, level)
            spots.put(sheet.coarse, level.coarse / field)
            spots.put(sheet.details, details / field)
            if key.level and features is not None:
                left = _Parents(numbers, features, _odds(last.outputs[..., -1]))
        if key.level:
            coarse, parents = pyramid.finer(key.level, sheet), left
        else:
            finest[key.plane] = sheet
    return pyramid.pictures(coarse, finest)
