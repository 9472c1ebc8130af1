"""A first look at a tile's own frames, before any is coded: which parts matter most, and what each will cost.

Whatever a reference gets wrong is copied into the frames predicted from it, unless they code it again. So a
part of a frame has a *weight*, the number of frames that its error reaches, and is best coded at the tile's
step over the root of that weight. For the same reason it is best aimed not at itself but at the
motion-compensated mean of those frames, which also keeps bits from being spent on noise.

It predicts as the second generation does, whichever is written.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rec_dist.codec.video.encoder.estimate import Spectrum
from rec_dist.codec.video.encoder.motion_search import ROUGH, scene_of, search_motion
from rec_dist.codec.video.format import warp
from rec_dist.codec.video.format.cells import CELL, cell_means
from rec_dist.codec.video.format.generation import Pair
from rec_dist.codec.video.format.motion import BOTH, FIRST, still_field
from rec_dist.codec.video.format.order import Link, Order, Picture, References, links_of
from rec_dist.codec.video.format.scales import map_side
from rec_dist.codec.video.format.second import Second, grammar
from rec_dist.codec.video.format.symbols import SymbolWriter, first_chances

_NUDGE_SHARE, _MOST_NUDGE = 0.9, 2.0
_UNSEEN_ENERGY = 0.7
"""Of the residual of a frame that is left out, to that of the nearest one."""


@dataclass(frozen=True)
class Glimpse:
    """One frame, predicted from the original frames."""

    spectrum: Spectrum
    field: np.ndarray | None = None
    """None for a frame that is better coded alone."""
    energy: np.ndarray | None = None
    """The residual's mean square in each cell."""
    motion_bits: float = 0.0


class Lookahead:
    """Steps are in peaks. ``step`` need only be near the one that the tile will be coded at.

    The order may leave out the frames between the nearest ones, and may refer to frames that it lacks.
    """

    def __init__(
        self, tools: Second, samples: Callable[[int], np.ndarray], order: Order, step: float
    ) -> None:
        self._tools, self._samples, self.step, self.links = tools, samples, step, links_of(order)
        self._raster = tools.signal.raster
        self.cells = still_field(self._raster.height, self._raster.width).shape[:2]
        self.glimpses: dict[int, Glimpse] = {}
        own = {link.frame for link in self.links}
        self.given = sorted({frame for link in self.links for frame in link.references} - own)
        known = np.array(sorted(own | set(self.given)))
        self.left_out = dict(zip(known[1:-1].tolist(), (known[2:] - known[:-2] - 2).tolist(), strict=True))
        """How many frames next to each were not looked at."""
        for frame in {frame for link in self.links for frame in link.references}:
            self.left_out.pop(frame, None)
        references = References(order, [Picture(Link(frame), self.original(frame)) for frame in self.given])
        side = SymbolWriter(first_chances(tools.prior))
        for link in self.links:
            planes = self.original(link.frame)
            glimpse = self.glimpses[link.frame] = (
                self._glimpse(link, planes, references.pair(link), side)
                if link.references
                else Glimpse(Spectrum.of(tools.pyramid, planes))
            )
            references.add(Picture(link, planes, glimpse.field))

    def original(self, frame: int) -> np.ndarray:
        return self._tools.to_picture(self._samples(frame))

    def _glimpse(self, link: Link, planes: np.ndarray, pair: Pair, side: SymbolWriter) -> Glimpse:
        tools, before, step = self._tools, side.bits, self.step * link.distance**-0.3
        scene, own = (
            scene_of(planes, pair, link, tools.inherited(link, pair), self._raster),
            grammar(warp.QUARTER),
        )
        prices, steps = side.prices(link.distance), np.full(self.cells, step)
        leaves = search_motion(scene, own, prices, steps, scene.tracked(own.quarter), ROUGH).leaves
        field = side.motion(link, own, scene.inherited, leaves)
        residual = planes - warp.predict_mean(self._raster, pair[0].planes, pair[1].planes, field)
        glimpse = Glimpse(
            Spectrum.of(tools.pyramid, residual), field, self._energy(residual), side.bits - before
        )
        if np.vdot(residual, residual) > 0.02 * planes.size * planes.var():  # Perhaps a cut between scenes.
            alone = Spectrum.of(tools.pyramid, planes)
            if alone.cost_bits(step) < glimpse.spectrum.cost_bits(step) + glimpse.motion_bits:
                return Glimpse(alone)
        return glimpse

    def _energy(self, residual: np.ndarray) -> np.ndarray:
        luma, *chroma = self._raster.planes(residual * residual)
        sides = tuple(CELL // span for span in self._raster.spans)
        return (
            cell_means(luma) + cell_means(chroma[0] + chroma[1], sides) * (np.prod(sides) / CELL**2)
        ).astype(np.float32)

    def _passed_on(
        self, link: Link, weight: np.ndarray, step: float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """For each reference: its frame, the vectors into it, the cells they end in, the weight gained."""
        glimpse = self.glimpses[link.frame]
        if glimpse.field is None or glimpse.energy is None:
            return
        # The further a residual is above the frame's own step, the more of the inherited error is coded away.
        copied = weight / (1 + glimpse.energy * weight / step**2) + self._unseen(link.frame, step)
        for slot, reference in enumerate(link.pair):
            use, vectors = glimpse.field[..., 0], glimpse.field[..., 1 + 2 * slot : 3 + 2 * slot]
            cell = 4 * warp.QUARTER * CELL
            moved = np.indices(self.cells) + np.moveaxis(vectors + cell // 2, -1, 0) // cell
            ends = np.ravel_multi_index(tuple(moved), self.cells, mode="clip").ravel()
            shares = np.where(use == BOTH, 0.5, use == FIRST + slot) * copied
            # Many cells may end in one, as at a frame's edge, but they do not copy the same pixels.
            gained = np.minimum(np.bincount(ends, shares.ravel(), ends.size), copied.max())
            yield reference, vectors, ends, gained.reshape(self.cells)

    def _unseen(self, frame: int, step: float) -> np.ndarray | float:
        """The weight that a frame gains from those left out beside it. Its references gain as much."""
        energy = self.glimpses[frame].energy
        share = 1.0 if energy is None else 1 / (1 + _UNSEEN_ENERGY * energy / step**2)
        return self.left_out.get(frame, 0) / 2 * share

    def weights(self, step: float) -> dict[int, np.ndarray]:
        """Of each cell of each frame."""
        weights = {frame: np.ones(self.cells) for frame in self.given}
        weights |= {frame: np.ones(self.cells) + self._unseen(frame, step) for frame in self.glimpses}
        for link in reversed(self.links):
            for reference, _, _, gained in self._passed_on(link, weights[link.frame], step):
                weights[reference] += gained
        return weights

    def fineness(self, step: float) -> dict[int, np.ndarray]:
        """By how many octaves each square of each frame's map is to be coded finer than ``step``."""
        side = map_side(self._raster.height, self._raster.width)
        return {frame: np.log2(cell_means(own, side)) / 2 for frame, own in self.weights(step).items()}

    def nudges(self, step: float, wanted: Container[int]) -> dict[int, np.ndarray]:
        """What moves each reference to the weighted mean of the frames that copy it, in steps."""
        weights, original = self.weights(step), lru_cache(4)(self.original)
        sums: dict[int, np.ndarray] = {}
        nudges = {}
        for link in reversed(self.links):
            frame, field = link.frame, self.glimpses[link.frame].field
            nudge = sums.pop(frame)[: self._raster.size] if frame in sums else 0
            if frame in wanted and np.ndim(nudge):
                nudges[frame] = (
                    (nudge * np.float32(_NUDGE_SHARE / step))
                    .clip(-_MOST_NUDGE, _MOST_NUDGE)
                    .astype(np.float16)
                )
            if field is None or not (inner := set(link.references) - set(self.given)):
                continue
            first, second = map(original, link.pair)
            miss = original(frame) - warp.predict_mean(self._raster, first, second, field)
            miss += nudge
            for reference, vectors, ends, gained in self._passed_on(link, weights[frame], step):
                if reference in inner:
                    back = np.full_like(field, FIRST)
                    back[..., 1:3] = -vectors
                    back.reshape(-1, 5)[ends, 1:3] = -vectors.reshape(-1, 2)
                    if reference not in sums:
                        sums[reference] = warp.blank(self._raster)
                    warp.add_moved(self._raster, sums[reference], miss, back, gained / weights[reference])
        return nudges
