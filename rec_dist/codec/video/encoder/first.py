"""Writes the first generation of the video format, for its priors."""

from collections.abc import Sequence

import numpy as np

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import Plane
from rec_dist.codec.pyramid.format.float_network import FloatArchitecture
from rec_dist.codec.pyramid.format.plane import decompose
from rec_dist.codec.video.encoder.estimate import THRESHOLD, coefficient_bits
from rec_dist.codec.video.encoder.motion_search import THOROUGH, scene_of, search_motion
from rec_dist.codec.video.encoder.writer import Wish, Writer, encode_tuned
from rec_dist.codec.video.format.first import First
from rec_dist.codec.video.format.first_motion import GRAMMAR
from rec_dist.codec.video.format.first_side import SideWriter
from rec_dist.codec.video.format.generation import Pair, Predicted
from rec_dist.codec.video.format.motion import paint
from rec_dist.codec.video.format.order import Link
from rec_dist.codec.video.format.warp import QUARTER

_LEVEL_BITS = 35
"""About what a level's flags and counts take."""
_LEAST_GAIN_BITS = 2e-4
"""For each pixel of a level. Less than this is not worth the time that its networks take."""
_SCALE_BITS = 4
_TUNED_DISTANCE = 8


def finest_worth_coding(plane: np.ndarray) -> int | None:
    """The level down to which coding a residual gains most, or None if it would not repay its flags."""
    levels = decompose(plane.astype(np.float32), FloatArchitecture())
    bands = [*(details for _, details in levels), levels[-1][0] if levels else plane]
    profits = []
    for band in reversed(bands):
        magnitudes = np.abs(band[np.abs(band) > THRESHOLD])
        gain = (magnitudes**2 / (2 * np.log(2)) - coefficient_bits(magnitudes) + 1).sum()
        profits.append(gain - _LEVEL_BITS - _LEAST_GAIN_BITS * band.size * 4 / 9)
    coded = int(np.argmax(np.cumsum([0, *profits])))
    return len(bands) - coded if coded else None


class FirstWriter(Writer):
    def __init__(self, generation: First, effort: Effort) -> None:
        super().__init__(generation.signal, effort, SideWriter())
        self._generation = generation

    def motion(
        self, link: Link, pair: Pair, target: np.ndarray, steps: np.ndarray, hints: np.ndarray
    ) -> Predicted:
        own, prices = self._generation, self.side.prices(link.distance)
        scene = scene_of(target, pair, link, own.inherited(link, pair), own.signal.raster)
        leaves = search_motion(
            scene, GRAMMAR, prices, steps, (hints + QUARTER // 2) // QUARTER, THOROUGH
        ).leaves
        self.side.motion(leaves, steps.shape, link.distance)
        painted = GRAMMAR.fields(np.zeros_like(scene.inherited), scene.inherited, link.mirror)
        for leaf in leaves:
            paint(painted, leaf)
        return own.predict(link, pair, painted[0])

    def residuals(self, wishes: Sequence[Wish]) -> list[np.ndarray | None]:
        ((predicted, scale, target),), own = wishes, self._generation
        values, trial, decoded = own.to_plane(scale, target - predicted.mean), self.sections.copy(), None
        if (finest := 0 if predicted.field is None else finest_worth_coding(values)) is not None:
            prior, guide = own.guided(predicted, scale)
            found = self.code_plane(
                trial, Plane(values, prior, guide, None if guide is None else finest), predicted.link
            )
            gain_bits = (2 * np.vdot(values, found) - np.vdot(found, found)) / (2 * np.log(2))
            if gain_bits > trial.bits - self.sections.bits + _SCALE_BITS:
                self.sections, decoded = trial, own.from_plane(scale, found)
        self.announce(wishes[0], decoded is not None)
        return [decoded]

    def code_plane(self, sections: SectionWriter, plane: Plane, link: Link) -> np.ndarray:
        return encode_tuned(
            sections, plane, self.effort.unfitted() if link.distance < _TUNED_DISTANCE else self.effort
        )
