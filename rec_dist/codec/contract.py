"""What a codec offers. A module with these functions is one; ``registry`` lists them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from rec_dist.chains import Chaining, Chains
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


KeyFrames = Mapping[int, Any]
"""Decoded, by their numbers, in a codec's own form."""


@dataclass(frozen=True)
class Place:
    """Of a tile of a clip in chains."""

    chains: Chains
    number: int
    """Of its group, or of a spine's chain."""
    is_spine: bool
    keys: KeyFrames = field(default_factory=dict)
    """Those of the spines that a group needs."""


@dataclass(frozen=True)
class Footage:
    """The frames of a clip that coding a tile takes. Without a ``place`` they count from the tile's first."""

    numbers: Sequence[int]
    samples: Sequence[np.ndarray] | np.ndarray
    """RGB, or the planes of a signal with ``yuv``."""
    to_rgb: Callable[[np.ndarray], np.ndarray] | None = None
    """From one frame's planes."""
    rgb: Sequence[np.ndarray] | None = None
    """The frames as RGB, if they are parts of larger ones, so that their planes alone do not tell."""
    place: Place | None = None

    def __getitem__(self, number: int) -> np.ndarray:
        return self.samples[self.numbers.index(number)]

    @property
    def nbytes(self) -> int:
        return sum(len(own) * own[0].nbytes for own in (self.samples, self.rgb) if own is not None)


Samples = Any
"""An array. A ``ClipCodec`` also takes ``Footage``."""


class Codec(Protocol):
    """Codes one tile at a time. Except in ``tile_shape``, ``signal.shape`` is the tile's."""

    def tile_shape(self, signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
        """Of a regular grid's tiles. ``tile`` is a picture's side, or a number of samples or atoms."""

    def survey_tile(self, samples: Samples, signal: Signal, prior: Prior) -> Curve:
        """A cheap estimate, from which ``rates.share`` splits a budget among tiles."""

    def encode_tile(
        self,
        samples: Samples,
        signal: Signal,
        prior: Prior,
        goal: Goal,
        settings: Settings,
        block_search: BlockSearch | None = None,
    ) -> EncodedTile:
        """``block_search`` replaces the in-process A* search."""

    def decode_tile(self, code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
        """The samples, or for an image with ``preview`` the picture halved so many times."""


class ClipCodec(Codec, Protocol):
    """The codec of video, whose tiles may lean on each other. A spine's goal and survey are its chain's."""

    def takes_planes(self, prior: Prior) -> bool:
        """Whether it codes signals with ``yuv``."""

    def chaining(self, signal: Signal, prior: Prior, tile_shape: tuple[int, ...]) -> Chaining | None:
        """For the item that ``signal`` describes."""

    def frames_needed(self, place: Place) -> Sequence[int]:
        """In order, for the tile's ``Footage``."""

    def decode_spine(self, code: TileCode, signal: Signal, prior: Prior, place: Place) -> KeyFrames: ...

    def decode_group(self, code: TileCode, signal: Signal, prior: Prior, place: Place) -> np.ndarray: ...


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
