"""What coding each block of a residual would gain, in nats: half the fall in squared error, less the rate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rec_dist.codec.video.format.cells import square_sums
from rec_dist.codec.video.format.guides import Steps
from rec_dist.codec.video.format.residuals import BLOCK
from rec_dist.codec.video.format.sheets import Key, Pyramid, Sheet

_GUESSED, _KNEE, _SLOPE = 0.005, 3.0, 0.33
_BLOCK_NATS = 4.0
"""For a block of one channel, and twice for one of three: bits that go astray, and a price on its time."""
_NAMING_NATS, _LEVEL_NATS = 1.5, 20.0


def _gains(squares: np.ndarray) -> np.ndarray:
    """Of coefficients with these squares, in steps. Of even the smallest, the networks guess a part."""
    return _GUESSED * squares + _SLOPE * np.maximum(squares - _KNEE, 0)


class Worth(NamedTuple):
    blocks: dict[Key, np.ndarray]
    """``[frames, rows, columns]``, with what the finer blocks under each would gain."""
    frames: np.ndarray

    def of(self, chosen: np.ndarray) -> "Worth":
        return Worth({key: own[chosen] for key, own in self.blocks.items()}, self.frames[chosen])


def block_worth(
    pyramid: Pyramid, steps: Steps, sheets: Mapping[Key, Sheet], top: np.ndarray, share: float
) -> Worth:
    """``share`` is what these frames bear of the costs that a stack has once."""
    blocks: dict[Key, np.ndarray] = {}
    for key in reversed(pyramid.keys):
        details, field = sheets[key].details, steps.dense(key.level, pyramid.grids[key.level])
        own = square_sums(_gains(np.square(details * field)) @ np.ones(details.shape[3], np.float32), BLOCK)
        own -= _BLOCK_NATS * (1 + (key.level > 0))
        for finer in (below for below in blocks if below.parent == key):
            own += square_sums(np.maximum(blocks[finer] - _NAMING_NATS, 0), 2)
        # A level has flags of its own, however few its blocks.
        blocks[key] = own if np.maximum(own, 0).sum() > share * _LEVEL_NATS else np.zeros_like(own)
    in_top = np.maximum(np.square(top * field) / 2 - 7, 0).sum(axis=(1, 2, 3))
    coarsest = (
        np.maximum(own, 0).sum(axis=(1, 2)) for key, own in blocks.items() if key.parent not in blocks
    )
    return Worth(blocks, in_top + sum(coarsest))
