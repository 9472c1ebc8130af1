"""Turns a user's target for an item, such as bits per pixel of the whole file, into goals for its tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rec_dist.codec import registry
from rec_dist.codec.common import rates
from rec_dist.codec.contract import Target
from rec_dist.errors import InputError, TargetError
from rec_dist.jobs.recipe import Recipe
from rec_dist.prior import Prior
from rec_dist.records import Curve, Goal, TileCode
from rec_dist.storage import rec
from rec_dist.storage.items import ItemHeader, Tally

_MARGIN = 1 - 1e-9
"""So that rounding in a sum or a logarithm cannot turn a target that was just met into a miss."""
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

    @property
    def must_be_shared(self) -> bool:
        return self.max_bytes is not None or self.max_mean_squared_error is not None

    def goal(self, samples: np.ndarray) -> Goal:
        """For a tile that has nothing to share, or nobody to share it with."""
        squared_error = self._squared_error(count_finite(samples))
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

    def _squared_error(self, finite_samples: int) -> float | None:
        mean = self.max_mean_squared_error
        return None if mean is None else mean * finite_samples * _MARGIN


def count_finite(samples: np.ndarray) -> int:
    return int(np.isfinite(samples).sum()) if samples.dtype.kind == "f" else samples.size


def item_budget(recipe: Recipe, header: ItemHeader, prior: Prior) -> Budget:
    signal, max_bytes = header.signal, _max_code_bytes(recipe, header)
    if recipe.rmsd is not None and signal.kind != "protein":
        raise InputError(f"an RMSD is a target for proteins, not for {signal.kind}")
    if fitted := registry.fitted_codec(signal, prior):
        target = Target(bool(recipe.quality or recipe.psnr or recipe.rmsd), max_bytes, recipe.max_error)
        fitted.check_target(signal, prior, recipe.settings, target, recipe.tile)
        return Budget(max_error=recipe.max_error)
    mean_squared_error = stray_error = None
    if recipe.psnr is not None:
        deviation = signal.peak * 10 ** (-recipe.psnr / 20)
        mean_squared_error = deviation * deviation
        stray_error = _STRAY_DEVIATIONS * deviation if signal.kind == "image" else None
    elif recipe.rmsd is not None:
        mean_squared_error = recipe.rmsd * recipe.rmsd / 3  # An atom's distance sums three coordinates.
    step = None if recipe.quality is None else rates.quality_step(recipe.quality, signal)
    return Budget(step, max_bytes, mean_squared_error, recipe.max_error, stray_error)


def _max_code_bytes(recipe: Recipe, header: ItemHeader) -> int | None:
    if recipe.bpp is not None:
        rate, unit, bits_per_unit = recipe.bpp, "bpp", float(header.points)
    elif recipe.kbps is not None:
        if not (seconds := duration_seconds(header)):
            raise InputError("kbps is a target for audio and video of a known sample or frame rate")
        rate, unit, bits_per_unit = recipe.kbps, "kbps", 1000 * seconds
    else:
        return None
    room = header.tile_count * header.max_code_bytes
    allowed, overhead = math.floor(min(rate * bits_per_unit / 8, 2.0**62)), rec.overhead(header)
    least = overhead + header.tile_count * TileCode().size
    if allowed <= least:
        raise TargetError(
            f"{rate:g} {unit} allows {allowed:,} bytes, but the header and metadata alone take {least:,}: "
            f"ask for more than {8 * least / bits_per_unit:.4g} {unit}"
        )
    return min(allowed - overhead, room)


def duration_seconds(header: ItemHeader) -> float | None:
    """Of audio or video whose rate is known."""
    if header.signal.kind == "video":
        from rec_dist.media.video.timing import duration_seconds as video_seconds

        return video_seconds(header.signal, header.metadata)
    rate = header.metadata.fields.get("rate")
    known = header.signal.kind == "audio" and isinstance(rate, int) and rate > 0
    return header.signal.shape[0] / rate if known else None  # type: ignore[operator]
