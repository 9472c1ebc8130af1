"""Turns a user's target for an item, such as bits per pixel of the whole file, into goals for its tiles."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rec_dist.codec import registry
from rec_dist.codec.common import rates
from rec_dist.codec.common.exact import valid
from rec_dist.codec.contract import Footage, Samples, Target
from rec_dist.errors import InputError, TargetError
from rec_dist.jobs.recipe import Recipe
from rec_dist.kinds import KINDS
from rec_dist.media import carried
from rec_dist.media.array.write import stored_packing
from rec_dist.media.base import Metadata
from rec_dist.prior import Prior
from rec_dist.records import Curve, Goal, Signal, TileCode
from rec_dist.storage import rec
from rec_dist.storage.items import ItemHeader, Tally

_MARGIN = 1 - 1e-9
"""So that rounding in a sum or a logarithm cannot turn a target that was just met into a miss."""
_DESCRIPTIONS = (
    carried.EXIF,
    carried.XMP,
    carried.CLIP_TAGS,
    carried.CHAPTERS,
    carried.SUBTITLES,
    carried.B_FACTORS,
)
_LOOSE_SIZE, _LOOSE_ERROR, _LOOSE_SLACKS = 1.3, 1.12, (60, 6)
_STRAY_DEVIATIONS = 20
"""A nearly blank picture could meet a PSNR with all its error in a few pixels. A photo stays well inside."""


@dataclass(frozen=True)
class Survey:
    curve: Curve
    finite_samples: int


@dataclass(frozen=True)
class Budget:
    """What a whole item may spend. Without a size or an error, every tile simply has the same goal."""

    step: float | None = None
    max_bytes: int | None = None
    """For the tiles' codes, once the container's own bytes are paid for."""
    max_mean_squared_error: float | None = None
    max_error: float | None = None
    stray_error: float | None = None
    signal: Signal | None = None
    """It tells which samples count."""
    unit: float = 1.0
    """What a sample of 1 is in physical units."""
    notes: Sequence[str] = ()

    def count(self, samples: Samples, signal: Signal) -> int:
        """The samples of a tile that a mean error refers to."""
        if isinstance(samples, Footage):
            return math.prod(signal.shape)
        return int(valid(samples, self.signal).sum()) if self.signal else count_finite(samples)

    @property
    def must_be_shared(self) -> bool:
        return self.max_bytes is not None or self.max_mean_squared_error is not None

    def goal(self, samples: Samples, signal: Signal) -> Goal:
        """For a tile that has nothing to share, or nobody to share it with."""
        squared_error = self._squared_error(self.count(samples, signal))
        return Goal(self.step, self.max_bytes, squared_error, self.max_error, self.stray_error)

    def share(self, surveys: Sequence[Survey], spent: Tally) -> list[Goal]:
        """For the surveyed tiles, out of what the tiles that an earlier run finished have left."""
        squared_error = self._squared_error(sum(s.finite_samples for s in surveys) + spent.finite_samples)
        goals = rates.share(
            [survey.curve for survey in surveys],
            max_bytes=None if self.max_bytes is None else self.max_bytes - spent.code_bytes,
            max_squared_error=None if squared_error is None else max(squared_error - spent.squared_error, 0),
        )
        return [replace(goal, max_error=self.max_error, stray_error=self.stray_error) for goal in goals]

    def loose(self, goal: Goal) -> Goal:
        """For a tile that others make up for. It keeps to its step, unless that is far from its share."""
        if goal.max_bytes is not None:
            return replace(goal, max_bytes=int(_LOOSE_SIZE * goal.max_bytes), slack=_LOOSE_SLACKS[0])
        return replace(
            goal, max_squared_error=_LOOSE_ERROR * (goal.max_squared_error or 0), slack=_LOOSE_SLACKS[1]
        )

    def _squared_error(self, finite_samples: int) -> float | None:
        mean = self.max_mean_squared_error
        return None if mean is None else mean * finite_samples * _MARGIN


def count_finite(samples: np.ndarray) -> int:
    return int(np.isfinite(samples).sum()) if samples.dtype.kind == "f" else samples.size


def item_budget(recipe: Recipe, header: ItemHeader, prior: Prior) -> Budget:
    """``recipe`` is the result of ``Recipe.for_item``."""
    assert recipe.max_errors is None
    if header.signal.exact:
        return Budget(max_error=0.0)
    signal, max_bytes, max_error = header.signal, _max_code_bytes(recipe, header), _max_error(recipe, header)
    if recipe.rmsd is not None and signal.kind != "protein":
        raise InputError(f"an RMSD is a target for proteins, not for {signal.kind}")
    if fitted := registry.fitted_codec(signal, prior):
        target = Target(bool(recipe.quality or recipe.psnr or recipe.rmsd), max_bytes, max_error)
        fitted.check_target(signal, prior, recipe.settings, target, recipe.tile)
        return Budget(max_error=max_error)
    if not recipe.has_target:
        return Budget(
            max_error=0.0,
            notes=["no bound names it, so it is coded exactly; give it one, or add a bound for the rest"],
        )
    mean_squared_error = stray_error = None
    if recipe.psnr is not None:
        deviation = signal.peak * 10 ** (-recipe.psnr / 20)
        mean_squared_error = deviation * deviation
        stray_error = _STRAY_DEVIATIONS * deviation if signal.kind == "image" else None
    elif recipe.rmsd is not None:
        mean_squared_error = recipe.rmsd * recipe.rmsd / 3  # An atom's distance sums three coordinates.
    step = None if recipe.quality is None else rates.quality_step(recipe.quality, signal)
    unit = abs((stored_packing(header.metadata) or (1.0,))[0])
    return Budget(step, max_bytes, mean_squared_error, max_error, stray_error, signal, unit)


def _max_error(recipe: Recipe, header: ItemHeader) -> float | None:
    """In the samples' own units."""
    signal, bound = header.signal, recipe.max_error
    if bound and (packing := stored_packing(header.metadata)):
        scale, offset = map(abs, packing)
        # Readers may unpack in float32, and their rounding must not take a value past the bound.
        largest = scale * max(map(abs, signal.bounds or (0,))) + offset
        bound = max(bound - 2 * float(np.finfo(np.float32).eps) * largest, 0) / scale
    if recipe.relative_error is None:
        return bound
    if not KINDS[signal.kind].has_census:
        raise InputError(f"a relative error is no target for {signal.kind}; give a largest error")
    low, high = signal.bounds or (0, signal.peak)
    share = recipe.relative_error * high - recipe.relative_error * low
    return share * _MARGIN if bound is None else min(share * _MARGIN, bound)


def _rate(recipe: Recipe, header: ItemHeader) -> tuple[float, str, float] | None:
    """A size as the user gave it, its unit, and the bits that one such unit gives this item."""
    if recipe.bpp is not None:
        return recipe.bpp, "bpp", float(header.points)
    if recipe.kbps is None:
        return None
    if not (seconds := duration_seconds(header)):
        raise InputError("kbps is a target for audio and video of a known sample or frame rate")
    return recipe.kbps, "kbps", 1000 * seconds


def _least_bytes(header: ItemHeader) -> int:
    return rec.overhead(header) + header.tile_count * TileCode().size


def _allowed_bytes(rate: float, bits_per_unit: float) -> int:
    return math.floor(min(rate * bits_per_unit / 8, 2.0**62))


def spare_bytes(recipe: Recipe, header: ItemHeader) -> Callable[[Metadata], int] | None:
    """Under a size: what is left for the samples if the header carries some metadata."""
    if (size := _rate(recipe, header)) is None:
        return None
    allowed = _allowed_bytes(size[0], size[2])
    # Then the samples need a size that only coding them tells, so descriptions are given none of it.
    has_floor = recipe.max_error is not None or registry.is_fitted(recipe.preset)

    def spare(metadata: Metadata) -> int:
        if has_floor and any(part.is_in(metadata) for part in _DESCRIPTIONS):
            return 0
        return allowed - _least_bytes(replace(header, metadata=metadata))

    return spare


def _max_code_bytes(recipe: Recipe, header: ItemHeader) -> int | None:
    if (size := _rate(recipe, header)) is None:
        return None
    rate, unit, bits_per_unit = size
    allowed, least = _allowed_bytes(rate, bits_per_unit), _least_bytes(header)
    if allowed <= least:
        raise TargetError(
            f"{rate:g} {unit} allows {allowed:,} bytes, but the header and metadata alone take {least:,}: "
            f"ask for more than {8 * least / bits_per_unit:.4g} {unit}"
        )
    return min(allowed - rec.overhead(header), header.tile_count * header.max_code_bytes)


def duration_seconds(header: ItemHeader) -> float | None:
    """Of audio or video whose rate is known."""
    if header.signal.kind == "video":
        from rec_dist.media.video.timing import duration_seconds as video_seconds

        return video_seconds(header.signal, header.metadata)
    rate = header.metadata.fields.get("rate")
    known = header.signal.kind == "audio" and isinstance(rate, int) and rate > 0
    return header.signal.shape[0] / rate if known else None  # type: ignore[operator]
