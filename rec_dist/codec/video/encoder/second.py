"""Writes the second generation of the video format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.plane import LevelEncoder, Plane
from rec_dist.codec.pyramid.format import coarsest
from rec_dist.codec.pyramid.format.level import Level, Walked
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.video.encoder.motion_search import FADING, THOROUGH, scene_of, search_motion
from rec_dist.codec.video.encoder.worth import Worth, block_worth
from rec_dist.codec.video.encoder.writer import Wish, Writer, encode_tuned
from rec_dist.codec.video.format.generation import Pair, Predicted
from rec_dist.codec.video.format.guides import Guides, Spots, Steps
from rec_dist.codec.video.format.order import Link
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.codec.video.format.residuals import block_class, descend
from rec_dist.codec.video.format.second import HEADER_SECTION, Second, grammar
from rec_dist.codec.video.format.sheets import Key, Sheet
from rec_dist.codec.video.format.symbols import UNITS, SymbolWriter, first_chances
from rec_dist.codec.video.format.warp import QUARTER

_FRAME_NATS, _STACK_NATS = 8.0, 30.0
"""About what a residual costs before its first block, and what a stack of them does."""
_BLANK_ENERGY = 30.0
"""In steps. A frame alone with less is left grey."""


@dataclass
class Residuals:
    """Those of a stack, as they are to be coded."""

    distance: int
    steps: Steps
    sheets: dict[Key, Sheet]
    top: np.ndarray
    worth: Worth
    find_guides: Callable[[], Guides]


class SecondWriter(Writer):
    def __init__(self, generation: Second, effort: Effort, between_chains: bool = False) -> None:
        super().__init__(generation.signal, effort, SymbolWriter(first_chances(generation.prior)))
        self.generation, self.has_blocks = generation, False
        self._thoroughness = FADING if between_chains else THOROUGH
        self._tries_units = effort.fit_steps > 0

    def motion(
        self, link: Link, pair: Pair, target: np.ndarray, steps: np.ndarray, hints: np.ndarray
    ) -> Predicted:
        own, prices = self.generation, self.side.prices(link.distance)
        scene = scene_of(target, pair, link, own.inherited(link, pair), own.signal.raster)
        units = UNITS[:3] if self._tries_units else [QUARTER]
        found = {
            unit: search_motion(scene, grammar(unit), prices, steps, hints, self._thoroughness)
            for unit in units
        }
        unit = min(found, key=lambda unit: found[unit].bits)
        self.side.symbol("unit", link.distance, UNITS.index(unit))
        return own.predict(
            link, pair, self.side.motion(link, grammar(unit), scene.inherited, found[unit].leaves)
        )

    def residuals(self, wishes: Sequence[Wish]) -> list[np.ndarray | None]:
        own = self.generation
        stills = [wish for wish in wishes if own.is_still(wish.predicted)]
        stacked, stack = self._worth_coding([wish for wish in wishes if not own.is_still(wish.predicted)])
        found: dict[Link, np.ndarray] = {}
        coded = {wish.predicted.link for wish in stacked}
        coded |= {
            wish.predicted.link
            for wish in stills
            if _squared(wish.target) > _BLANK_ENERGY * wish.scale.step**2
        }
        for wish in wishes:
            self.announce(wish, wish.predicted.link in coded)
        for predicted, scale, target in (wish for wish in stills if wish.predicted.link in coded):
            spans, emphasis = own.setting(scale)
            plane = Plane(own.to_plane(scale, target), still_prior(own.prior), emphasis=emphasis, spans=spans)
            found[predicted.link] = own.from_plane(scale, encode_tuned(self.sections, plane, self.effort))
        if stack:
            found |= {
                wish.predicted.link: one for wish, one in zip(stacked, self.code_stack(stack), strict=True)
            }
        return [found.get(wish.predicted.link) for wish in wishes]

    def _worth_coding(self, wishes: Sequence[Wish]) -> tuple[list[Wish], Residuals | None]:
        if not wishes:
            return [], None
        pyramid = self.generation.pyramid
        steps = Steps.of(pyramid, [wish[:2] for wish in wishes])
        sheets, top = pyramid.analyse(np.stack([wish.target - wish.predicted.mean for wish in wishes]))
        worth = block_worth(pyramid, steps, sheets, top, self.share)
        chosen = np.flatnonzero(worth.frames > _FRAME_NATS)
        if worth.frames[chosen].sum() <= self.share * _STACK_NATS:
            return [], None
        if len(chosen) < len(wishes):
            wishes, steps = (
                [wishes[place] for place in chosen.tolist()],
                Steps([notes[chosen] for notes in steps.notes]),
            )
            sheets = {
                key: Sheet(sheet.coarse[chosen], sheet.details[chosen]) for key, sheet in sheets.items()
            }
        guides = partial(Guides.of, pyramid, steps, [wish[:2] for wish in wishes])
        distance = wishes[0].predicted.link.distance
        return list(wishes), Residuals(distance, steps, sheets, top[chosen], worth.of(chosen), guides)

    def code_stack(self, stack: Residuals) -> np.ndarray:
        own = self.generation
        return descend(
            load_model(own.prior), StackEncoder(self, stack), own.pyramid, stack.steps, stack.find_guides
        )


@dataclass
class StackEncoder:
    """See ``residuals.End``."""

    writer: SecondWriter
    stack: Residuals

    def coarsest(self, field: np.ndarray) -> np.ndarray:
        scaled = (self.stack.top * field).astype(np.float64)
        sent = coarsest.send(self.writer.sections[HEADER_SECTION], scaled.reshape(-1, *scaled.shape[2:]))
        return sent.reshape(scaled.shape)

    def blocks(self, key: Key, odds: np.ndarray) -> np.ndarray:
        return self.writer.side.blocks(
            self.stack.distance, block_class(key), odds, self.stack.worth.blocks[key]
        )

    def level(self, key: Key, spots: Spots, field: np.ndarray, level: Level) -> Walked:
        writer = self.writer
        if not writer.has_blocks:
            writer.effort.blocks.write(writer.sections[HEADER_SECTION])
            writer.has_blocks = True
        coarse, details = ((spots.take(own) * field).astype(np.float64) for own in self.stack.sheets[key])
        truth = {key.level: (coarse, details * spots.inside)}
        return LevelEncoder(truth, writer.effort, writer.sections).level(level)


def _squared(values: np.ndarray) -> float:
    return float(np.vdot(values, values))
