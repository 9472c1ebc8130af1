"""Settles how a source's values are to be treated, from what it declares, what it holds and the recipe."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from rec_dist.codec.registry import is_fitted
from rec_dist.jobs.recipe import Recipe
from rec_dist.kinds import KINDS
from rec_dist.media import palette
from rec_dist.media.base import Metadata, Source
from rec_dist.media.census import SPIKE_REACH, Census, Findings, as_samples, with_peak
from rec_dist.records import Region, Signal
from rec_dist.yuv import Yuv

_FINEST_SHARE = 2.0**-32
_NUMERICAL_REACH = 2.0**20
"""A spike does not set the step of a size or a bound, but from here on it uses up the codec's precision."""


class Settled(Source):
    """A source whose ``signal`` has its bounds and fill values. Reading samples takes no census."""

    def __init__(self, source: Source, recipe: Recipe) -> None:
        self._colours, self._recipe = source, recipe
        self._source = palette.as_indices(source) if recipe.default_target or recipe.is_lossless else source

    def read(self, region: Region) -> np.ndarray:
        # A palette image that an earlier version began to code as colours goes on so.
        as_colours = self._source is not self._colours and region[-1].stop != 1
        return (self._colours if as_colours else self._source).read(region)

    def read_planes(self, region: Region) -> np.ndarray:
        return self._source.read_planes(region)

    @property
    def yuv(self) -> Yuv | None:  # type: ignore[override]
        return self._source.yuv

    @property
    def outline(self) -> Signal:
        return self._source.outline

    @property
    def metadata(self) -> Metadata:  # type: ignore[override]
        return self._source.metadata

    @property
    def signal(self) -> Signal:  # type: ignore[override]
        return self._settled[0]

    @property
    def notes(self) -> Sequence[str]:  # type: ignore[override]
        own = self._settled[1]  # First, since reading may add to the source's.
        return [*self._source.notes, *own]

    @cached_property
    def _settled(self) -> tuple[Signal, list[str]]:
        source, recipe, outline = self._source, self._recipe, self._source.outline
        given = () if recipe.fill_value is None else (recipe.fill_value,)
        if not KINDS[outline.kind].has_census:
            return source.signal, [f"{outline.kind} has no fill value, so none is used"] * bool(given)
        census = Census(source, given)
        guessed = recipe.default_target and (source.labels or census.looks_like_labels)
        exact = source.exact or guessed
        found = census.findings(math.inf if exact else self._spike_reach(outline))
        signal = replace(with_peak(outline, found.bounds), spread=found.spread)
        if exact:
            note = "looks like labels or a mask, so it is coded exactly; give a target to approximate it"
            if indexed := source is not self._colours:
                note = "has a palette, so its indices are coded exactly; give a target to approximate it"
            said = recipe.default_target and (indexed or not source.exact)
            return replace(signal, exact=True, fills=found.fills), [note] * said
        if recipe.quality is not None and _needs_all_digits(found):
            note = "its integers differ only in digits that a float does not have, so it is coded exactly"
            return replace(signal, exact=True, fills=found.fills), [note]
        notes = _remarks(found)
        if given and not as_samples(given, outline.dtype):
            notes.append(f"{outline.dtype} cannot hold the fill value {given[0]}, so it is not used")
        if is_fitted(recipe.preset) and (outline.alpha or not (found.fills or recipe.relative_error)):
            return signal, notes  # The published method knows no bounds.
        # With no valid sample, bounds round a single value leave all to be kept exactly.
        bounds = found.bounds or as_samples([0], outline.dtype) * 2
        return replace(signal, bounds=(bounds[0], bounds[1]), fills=found.fills), notes

    def _spike_reach(self, outline: Signal) -> float:
        recipe = self._recipe
        if is_fitted(recipe.preset) or recipe.psnr is not None:  # A PSNR refers to the whole range.
            return math.inf
        if recipe.quality is not None or recipe.relative_error is not None:
            return SPIKE_REACH
        return math.inf if outline.kind == "audio" else _NUMERICAL_REACH


def _needs_all_digits(found: Findings) -> bool:
    """As times in nanoseconds may. The codec works in float64, and only a bound would mend its rounding."""
    low, high = found.bounds or (0.0, 0.0)
    largest = max(abs(low), abs(high))
    return isinstance(low, int) and largest > 2**53 and high - low < largest * _FINEST_SHARE


def _remarks(found: Findings) -> list[str]:
    notes = [
        f"the value {fill:g} ({count:,} of them) lies far outside the rest, "
        "so it is taken for missing data and kept exactly"
        for fill, count in found.hidden.items()
    ]
    if found.spikes and found.bounds:
        low, high = found.bounds
        notes.append(
            f"spikes ({found.spikes:,}) are kept exactly, and left out of the range of {low:g} to {high:g}"
        )
    return notes
