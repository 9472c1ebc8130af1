"""What the writers of both generations share."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane, encode_plane
from rec_dist.codec.video.format.generation import SIDE_SECTION, Pair, Predicted
from rec_dist.codec.video.format.order import Link
from rec_dist.codec.video.format.scales import Scale, Scales
from rec_dist.records import Signal, TileCode


class Wish(NamedTuple):
    """A frame that has been predicted, the picture that it should come near, and how finely."""

    predicted: Predicted
    scale: Scale
    target: np.ndarray


class Writer:
    """The encoder's side of ``generation.Reader``."""

    def __init__(self, signal: Signal, effort: Effort, side: Any) -> None:
        self.effort, self.side = effort, side
        self.sections, self.scales = SectionWriter(), Scales(*signal.shape[1:3])
        self.share = 1.0
        """Of the costs that a stack has once. Frames on trial stand for a larger stack."""

    def copy(self) -> Self:
        """One that goes on from here by itself."""
        twin = copy.copy(self)
        twin.side, twin.sections, twin.scales = (
            self.side.copy(),
            self.sections.copy(),
            copy.deepcopy(self.scales),
        )
        return twin

    def _side_section(self) -> dict[tuple[int, int], bytes]:
        return {SIDE_SECTION: data} if (data := self.side.data()) else {}

    @property
    def size(self) -> int:
        return self.sections.size + TileCode(self._side_section()).size - TileCode().size

    def code(self) -> TileCode:
        return TileCode(dict(sorted({**self.sections.code().sections, **self._side_section()}.items())))

    def announce(self, wish: Wish, coded: bool) -> None:
        """Say whether a frame has a residual."""
        link, field, *_ = wish.predicted
        self.side.symbol("coded", link.distance, coded)
        if coded:
            self.scales.write(self.side, link, field is None, wish.scale)

    def motion(
        self, link: Link, pair: Pair, target: np.ndarray, steps: np.ndarray, hints: np.ndarray
    ) -> Predicted:
        """Find and write a frame's motion. ``steps`` are each cell's, and ``hints`` its vectors in 16ths."""
        raise NotImplementedError

    def residuals(self, wishes: Sequence[Wish]) -> list[np.ndarray | None]:
        """Code those of a stack that are worth their bits, and give them as decoded."""
        raise NotImplementedError


def encode_tuned(sections: SectionWriter, plane: Plane, effort: Effort) -> np.ndarray:
    if not effort.fit_steps:
        return encode_plane(sections, plane, effort)
    from rec_dist.codec.pyramid.encoder.tuning import better_tuning  # Only fine-tuning needs JAX.

    return encode_plane(sections, plane, effort, tuning=better_tuning(plane, effort))
