"""What differs between the generations of the video format, which ``first`` and ``second`` fill in."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from rec_dist.codec.video.format.order import Link, Order, Picture
from rec_dist.codec.video.format.scales import Scale, SideReader
from rec_dist.records import LEVELS, PARTS, TileCode

SIDE_SECTION = (LEVELS - 2, PARTS.index("side"))
BOUND_SECTION = (0, "side")

Pair = tuple[Picture, Picture]


class Predicted(NamedTuple):
    """A frame before its residual. One that stands alone has no field, and is predicted as zeros."""

    link: Link
    field: np.ndarray | None
    mean: np.ndarray
    """Of the two motion-compensated references."""
    difference: np.ndarray
    """Half of theirs."""

    @classmethod
    def alone(cls, link: Link, size: int) -> "Predicted":
        return cls(link, None, *[np.zeros(size, np.float32)] * 2)


Scaled = tuple[Predicted, Scale]
"""A frame that has a residual."""


class Reader(Protocol):
    """Goes through one tile's code."""

    @property
    def side(self) -> SideReader: ...

    def motion(self, link: Link, pair: Pair) -> np.ndarray:
        """The next frame's field."""

    def residuals(self, frames: Sequence[Scaled]) -> list[np.ndarray]:
        """Those of the next stack."""

    def corrected(self, samples: np.ndarray) -> np.ndarray:
        """The next frame that is shown, within the bound on its errors if it has one."""

    def finish(self) -> None:
        """Check that the decoder's block plans were the encoder's."""


class Generation(Protocol):
    """For one tile's signal and prior. Pictures are flat, and in units of the peak."""

    def whole_order(self) -> Order:
        """Of a tile that needs no other."""

    def to_picture(self, samples: np.ndarray) -> np.ndarray: ...

    def to_samples(self, picture: np.ndarray) -> np.ndarray: ...

    def inherited(self, link: Link, pair: Pair) -> np.ndarray: ...

    def predict(self, link: Link, pair: Pair, field: np.ndarray) -> Predicted: ...

    def reader(self, code: TileCode) -> Reader: ...
