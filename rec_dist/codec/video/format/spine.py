"""What a spine leaves to its groups: its key frames, and under a target the step that it found for them."""

import math
from dataclasses import replace
from typing import NamedTuple

from rec_dist.codec.video.format.order import Picture
from rec_dist.codec.video.format.scales import RUNGS, RUNGS_PER_OCTAVE
from rec_dist.records import LEVELS, PARTS, EncodedTile, TileCode

_STEP_SECTION = (LEVELS - 1, PARTS.index("group"))
"""No prior has weight latents at this level. Only the groups' encoders read it."""


class KeyFrame(NamedTuple):
    picture: Picture
    step: float | None


def with_step(spine: EncodedTile, step: float) -> EncodedTile:
    rung = round(-math.log2(step) * RUNGS_PER_OCTAVE) - RUNGS.start
    sections = {**spine.code.sections, _STEP_SECTION: rung.to_bytes(2, "little")}
    return replace(spine, code=TileCode(dict(sorted(sections.items()))))


def stored_step(spine: TileCode) -> float | None:
    data = spine.sections.get(_STEP_SECTION)
    return 2.0 ** (-(int.from_bytes(data[:2], "little") + RUNGS.start) / RUNGS_PER_OCTAVE) if data else None
