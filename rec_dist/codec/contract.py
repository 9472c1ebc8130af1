"""What a codec offers. A module with these functions is one; ``registry`` lists them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode

BlockSearch = Callable[..., np.ndarray]
"""Like ``sampling.search_blocks``."""


@dataclass(frozen=True)
class Target:
    """What a user has asked of a whole item."""

    sets_quality: bool
    max_bytes: int | None
    max_error: float | None


class Codec(Protocol):
    """Codes one tile at a time. Except in ``tile_shape``, ``signal.shape`` is the tile's."""

    def tile_shape(self, signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
        """Of a regular grid's tiles. ``tile`` is a picture's side, or a number of samples or atoms."""

    def survey_tile(self, samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
        """A cheap estimate, from which ``rates.share`` splits a budget among tiles."""

    def encode_tile(
        self,
        samples: np.ndarray,
        signal: Signal,
        prior: Prior,
        goal: Goal,
        settings: Settings,
        block_search: BlockSearch | None = None,
    ) -> EncodedTile:
        """``block_search`` replaces the in-process A* search."""

    def decode_tile(self, code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
        """The samples, or for an image with ``preview`` the picture halved so many times."""


class FittedCodec(Codec, Protocol):
    """A codec that fits a network to each tile: slowly, in batches, and at the one rate of its prior."""

    def check_target(
        self, signal: Signal, prior: Prior, settings: Settings, target: Target, tile: int | None = None
    ) -> None:
        """Raise unless the prior's rate meets the target of the item that ``signal`` describes."""

    def encode_tiles(
        self,
        samples: Sequence[np.ndarray],
        signals: Sequence[Signal],
        prior: Prior,
        goals: Sequence[Goal],
        settings: Settings,
        block_search: BlockSearch | None = None,
    ) -> list[EncodedTile]:
        """Like ``encode_tile`` for each, but sooner."""

    def expected_seconds(
        self, signal: Signal, prior: Prior, settings: Settings, tile: int | None = None
    ) -> float:
        """How long this process would take over the item that ``signal`` describes."""
