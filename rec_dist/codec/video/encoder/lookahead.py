"""A first look at a tile's own frames, before any is coded: which parts matter most, and what each will cost.

Whatever a reference gets wrong is copied into the frames predicted from it, unless they code it again. So a
part of a frame has a *weight*, the number of frames that its error reaches, and is best coded at the tile's
step over the root of that weight. For the same reason it is best aimed not at itself but at the
motion-compensated mean of those frames, which also keeps bits from being spent on noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rec_dist.codec.video.encoder.estimate import Spectrum
from rec_dist.codec.video.encoder.references import SearchedPicture, find_motion
from rec_dist.codec.video.format.frames import map_side
from rec_dist.codec.video.format.motion import BOTH, CELL, FIRST, predict, still_field
from rec_dist.codec.video.format.order import (
    Link,
    References,
    cell_means,
    coding_order,
    spread,
    to_picture,
)
from rec_dist.codec.video.format.side import SideWriter

_MOST_NUDGE = 2.0
_SIZE_RATIO = 0.68
"""Of the real codec to its stand-in, on the training clips."""
_HEADER_BYTES = 40
_CARRIED_ERROR = 0.7
"""The share of its references' error that a frame inherits."""


@dataclass(frozen=True)
class _Glimpse:
    """One frame, predicted from the original frames."""

    spectrum: Spectrum
    field: np.ndarray | None = None
    """None for a frame that is better coded alone."""
    energy: np.ndarray | None = None
    """The residual's mean square in each cell."""
    motion_bits: float = 0.0


class Lookahead:
    """Steps are in peaks. ``step`` need only be near the one that the tile will be coded at."""

    def __init__(self, samples: np.ndarray, peak: float, step: float) -> None:
        self._samples, self._peak, self._step = samples, peak, step
        self._cells = still_field(*samples.shape[1:3]).shape[:2]
        self.order = coding_order(len(samples))
        self._glimpses: dict[int, _Glimpse] = {}
        references, side = References[SearchedPicture](self.order), SideWriter()
        for link in self.order:
            picture = SearchedPicture(link, self.original(link.frame))
            glimpse = (
                self._glimpse(picture, references, side)
                if link.references
                else _Glimpse(Spectrum.of(picture.planes))
            )
            self._glimpses[link.frame], picture.field = glimpse, glimpse.field
            references.add(picture)

    def original(self, frame: int) -> np.ndarray:
        return to_picture(self._samples[frame], self._peak)

    def is_alone(self, frame: int) -> bool:
        return self._glimpses[frame].field is None

    def _glimpse(
        self, picture: SearchedPicture, references: References[SearchedPicture], side: SideWriter
    ) -> _Glimpse:
        link, before = picture.link, side.bits
        step = self._step * link.distance**-0.3
        leaves, field = find_motion(
            references, picture, side.prices(link.distance), np.full(self._cells, step), 2
        )
        side.motion(leaves, self._cells, link.distance)
        residual = picture.planes - references.predict(link, field)[0]
        energy = cell_means(np.einsum("chw,chw->hw", residual, residual))
        glimpse = _Glimpse(Spectrum.of(residual), field, energy, side.bits - before)
        if energy.mean() > 0.02 * picture.planes[0].var():  # Perhaps a cut between scenes.
            alone = Spectrum.of(picture.planes)
            if alone.cost_bits(step) < glimpse.spectrum.cost_bits(step) + glimpse.motion_bits:
                return _Glimpse(alone)
        return glimpse

    def _passed_on(
        self, link: Link, weight: np.ndarray, step: float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each reference: its frame, the vectors into it, the cells they end in, the weight gained."""
        glimpse = self._glimpses[link.frame]
        if glimpse.field is None or glimpse.energy is None:
            return
        # The further a residual is above the frame's own step, the more of the inherited error is coded away.
        copied = weight / (1 + glimpse.energy * weight / step**2)
        for slot, reference in enumerate(link.pair):
            use, vectors = glimpse.field[..., 0], glimpse.field[..., 1 + 2 * slot : 3 + 2 * slot]
            moved = np.indices(self._cells) + np.moveaxis(vectors + 2 * CELL, -1, 0) // (4 * CELL)
            ends = np.ravel_multi_index(tuple(moved), self._cells, mode="clip").ravel()
            shares = np.where(use == BOTH, 0.5, use == FIRST + slot) * copied
            # Many cells may end in one, as at a frame's edge, but they do not copy the same pixels.
            gained = np.minimum(np.bincount(ends, shares.ravel(), ends.size), copied.max())
            yield reference, vectors, ends, gained.reshape(self._cells)

    def weights(self, step: float) -> np.ndarray:
        """``[frames, rows, columns]``, for each cell."""
        weights = np.ones((len(self.order), *self._cells))
        for link in reversed(self.order):
            for reference, _, _, gained in self._passed_on(link, weights[link.frame], step):
                weights[reference] += gained
        return weights

    def fineness(self, step: float) -> np.ndarray:
        """By how many octaves each square of each frame's map is to be coded finer than ``step``."""
        side = map_side(*self._samples.shape[1:3])
        return np.stack([np.log2(cell_means(weight, side)) / 2 for weight in self.weights(step)])

    def nudges(self, step: float) -> dict[int, np.ndarray]:
        """What moves each reference to the weighted mean of the frames that copy it, in steps."""
        weights, size = self.weights(step), self._samples.shape[1:3]
        sums: dict[int, np.ndarray] = {}
        nudges = {}
        for link in reversed(self.order):
            frame, field = link.frame, self._glimpses[link.frame].field
            miss = self.original(frame)
            if frame in sums:
                nudge = sums.pop(frame) / spread(weights[frame], size, CELL)
                miss += nudge
                nudges[frame] = (nudge / step).clip(-_MOST_NUDGE, _MOST_NUDGE).astype(np.float16)
            if field is None:
                continue
            first, second = map(self.original, link.pair)
            miss -= predict(first, second, field)[0]
            for reference, vectors, ends, gained in self._passed_on(link, weights[frame], step):
                back = np.full_like(field, FIRST)
                back[..., 1:3] = -vectors
                back.reshape(-1, 5)[ends, 1:3] = -vectors.reshape(-1, 2)
                pull = predict(miss, miss, back)[0]
                pull *= spread(gained, size, CELL)
                sums[reference] = sums.get(reference, 0) + pull
        return nudges

    def forecast(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's bytes and squared error (in peaks), roughly."""
        steps = step * 2 ** -self.fineness(step).mean(axis=(1, 2))
        sizes, errors = np.zeros((2, len(steps)))
        least = 0.5 + _HEADER_BYTES / len(steps) + np.prod(self._cells) / 4096
        for link in self.order:
            frame, glimpse = link.frame, self._glimpses[link.frame]
            bits, errors[frame] = glimpse.spectrum.bits_and_error(steps[frame])
            motion_bits = glimpse.motion_bits * min(self._step / step, 4) ** 0.7
            sizes[frame] = least + (_SIZE_RATIO * bits + motion_bits) / 8
            if glimpse.field is not None:
                # At fine steps all is coded again, and nothing inherited.
                room = max(0.0, 1 - errors[frame] / (self._samples[0].size * steps[frame] ** 2))
                errors[frame] += _CARRIED_ERROR * room * errors[list(link.references)].mean()
        return sizes, errors

    def curves(self, finest: float, coarsest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps about an octave apart, and the forecast at each: ``[steps, frames in coding order]``."""
        steps = np.geomspace(finest, coarsest, 2 + int(np.log2(coarsest / finest)))
        sizes, errors = np.array([self.forecast(step) for step in steps]).swapaxes(0, 1)
        frames = [link.frame for link in self.order]
        return steps, sizes[:, frames], errors[:, frames]
