"""Encodes a video tile's frames one after another, each at whatever step it is given."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.video.encoder.estimate import finest_worth_coding
from rec_dist.codec.video.encoder.lookahead import Lookahead
from rec_dist.codec.video.encoder.references import SearchedPicture, find_motion
from rec_dist.codec.video.format.frames import (
    BOUND_SECTION,
    GAINS_PER_OCTAVE,
    MOST_GAIN,
    SIDE_SECTION,
    Scale,
    Scales,
    map_side,
)
from rec_dist.codec.video.format.motion import still_field
from rec_dist.codec.video.format.order import Link, References, spread, to_frame
from rec_dist.codec.video.format.side import SideWriter
from rec_dist.records import EncodedTile, Signal, TileCode

PlaneCoder = Callable[[SectionWriter, np.ndarray, np.ndarray | None, int, Link], np.ndarray]
"""``(sections, plane, guide, finest level to code, its frame)`` to the plane as decoded."""

_BYTES_TO_MAP_A_SQUARE = 2.0
"""A map costs a bit or two a square and saves a few per cent, so only large frames have one."""
_SCALE_BITS = 4


@dataclass(frozen=True)
class Footage:
    """What all attempts at a tile share. ``step`` is in peaks, and near the steps that will be tried."""

    samples: np.ndarray
    signal: Signal
    lookahead: Lookahead
    step: float
    code_plane: PlaneCoder
    max_error: float | None = None

    @cached_property
    def nudges(self) -> dict[int, np.ndarray]:
        return self.lookahead.nudges(self.step)


class FrameEncoder:
    """One attempt. ``sizes`` and ``errors`` hold each coded frame's bytes and squared error."""

    def __init__(self, footage: Footage, step: float) -> None:
        self._footage, self._order = footage, footage.lookahead.order
        self._sections, self._side = SectionWriter(), SideWriter()
        self._references, self._scales = (
            References[SearchedPicture](self._order),
            Scales(*footage.signal.shape[1:3]),
        )
        self._square = map_side(*footage.signal.shape[1:3])
        self._fineness = footage.lookahead.fineness(step)
        self._expected_sizes = footage.lookahead.forecast(step)[0]
        self.sizes: list[float] = []
        self.errors: list[float] = []
        self._max_error = 0.0

    def copy(self) -> "FrameEncoder":
        """An encoder that goes on from here by itself."""
        twin = copy.copy(self)
        for name in ("_sections", "_side", "_references", "sizes", "errors"):
            setattr(twin, name, getattr(self, name).copy())
        twin._scales = copy.deepcopy(self._scales)
        return twin

    @property
    def size(self) -> int:
        return self._sections.size + TileCode({SIDE_SECTION: self._side.data()}).size - TileCode().size

    def result(self) -> EncodedTile:
        code = TileCode(
            dict(sorted({**self._sections.code().sections, SIDE_SECTION: self._side.data()}.items()))
        )
        return EncodedTile(code, sum(self.errors), self._max_error, self._footage.samples.size)

    def encode_next(self, step: float) -> None:
        """Code the next frame in order. ``step`` is the tile's, which the frame's weight makes finer."""
        footage, link, size_before = self._footage, self._order[len(self.sizes)], self.size
        fineness, alone = self._fineness[link.frame], footage.lookahead.is_alone(link.frame)
        target = footage.lookahead.original(link.frame)
        if link.frame in footage.nudges:
            target += footage.nudges[link.frame] * np.float64(footage.step)
        field = None
        guides: tuple[np.ndarray, ...] = ()
        if link.references:
            self._side.symbol("alone", 1, alone)
        if not alone:
            cells = still_field(*target.shape[1:]).shape[:2]
            steps = step * 2 ** -spread(fineness, cells, self._square)
            leaves, field = find_motion(
                self._references, SearchedPicture(link, target), self._side.prices(link.distance), steps, 1
            )
            self._side.motion(leaves, cells, link.distance)
            guides = self._references.predict(link, field)
        planes = guides[0] if guides else np.zeros_like(target)
        planes = planes + self._residual(link, target - planes, guides, self._scale(link, alone, step))
        self._references.add(SearchedPicture(link, planes, field))

        samples, decoded = footage.samples[link.frame], to_frame(planes, footage.signal)
        if footage.max_error is not None:
            decoded = exact.write_bound(
                self._sections[BOUND_SECTION], samples, decoded, footage.signal, footage.max_error
            )
        error = exact.errors(samples, decoded)
        self.errors.append(float(np.vdot(error, error)))
        self.sizes.append(self.size - (size_before if self.sizes else 0))
        self._max_error = max(self._max_error, float(error.max()), float(-error.min()))

    def _scale(self, link: Link, alone: bool, step: float) -> Scale:
        fineness = self._fineness[link.frame]
        rung = self._scales.nearest_rung(link, alone, step * 2 ** -fineness.mean())
        gains = np.rint((fineness - fineness.mean()) * GAINS_PER_OCTAVE).clip(-MOST_GAIN, MOST_GAIN)
        affordable = self._expected_sizes[link.frame] > _BYTES_TO_MAP_A_SQUARE * gains.size
        return Scale(rung, gains.astype(np.int64) if affordable and fineness.std() > 0.25 else None)

    def _residual(
        self, link: Link, residual: np.ndarray, guides: tuple[np.ndarray, ...], scale: Scale
    ) -> np.ndarray | float:
        """Code the residual if that is worth its bits, and return it as decoded."""
        plane, trial = scale.to_plane(residual), self._sections.copy()
        finest, decoded = finest_worth_coding(plane) if guides else 0, None
        if finest is not None:
            guide = scale.to_plane(*guides) if guides else None
            decoded = self._footage.code_plane(trial, plane, guide, finest, link)
            gain_bits = (2 * np.vdot(plane, decoded) - np.vdot(decoded, decoded)) / (2 * np.log(2))
            decoded = decoded if gain_bits > trial.bits - self._sections.bits + _SCALE_BITS else None
        self._side.symbol("coded", link.distance, decoded is not None)
        if decoded is None:
            return 0.0
        self._sections = trial
        self._scales.write(self._side, link, not guides, scale)
        return scale.from_plane(decoded)
