"""Everything that a user can choose about how items are coded, checked once before any work."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from rec_dist.codec.common.rates import DEFAULT_QUALITY
from rec_dist.codec.registry import PRESETS, is_fitted
from rec_dist.errors import InputError
from rec_dist.kinds import KINDS, Kind
from rec_dist.media import carried
from rec_dist.prior import Prior
from rec_dist.records import Settings
from rec_dist.storage.priors import read_prior, shipped_prior, shipped_priors

PriorLike = Prior | str | os.PathLike[str] | None

ANY_NAME = "*"
"""In a mapping of bounds, the key for the variables that it does not name."""

_DERIVED = ("max_errors", "default_target", "held_priors")
_TARGETS = ("quality", "bpp", "psnr", "kbps", "rmsd")
_CHOICES: dict[str, Sequence[str]] = {
    "effort": ("fast", "default", "best", "authors"),
    "tune": ("psnr", "perceptual"),
    "preset": PRESETS,
    "search": ("chain", "astar"),
    "kind": tuple(KINDS),
    "metadata": carried.CHOICES,
}
_WHOLE_RANGES = {
    "tile": (1, 2**26),
    "seed": (0, 2**32 - 1),
    "block_bits": (1, 32),
    "search_threads": (1, 1024),
    "fit_steps": (0, 10**8),
    "sample_rate": (1, 2**31 - 1),
}


@dataclass(frozen=True)
class Recipe:
    """The coding options of ``encode`` and ``compress``. ``encode`` explains each."""

    quality: float | None = None
    bpp: float | None = None
    psnr: float | None = None
    kbps: float | None = None
    rmsd: float | None = None
    max_error: float | None = None
    relative_error: float | None = None
    fill_value: float | None = None
    effort: Literal["fast", "default", "best", "authors"] = "default"
    tune: Literal["psnr", "perceptual"] = "psnr"
    preset: Literal["pyramid", "paper"] | None = None
    prior: Prior | None = None
    search: Literal["chain", "astar"] | None = None
    tile: int | None = None
    seed: int = 0
    block_bits: int | None = None
    search_threads: int = 1
    fit_steps: int | None = None
    metadata: Literal["all", "colour", "none"] = "all"
    kind: Kind | None = None
    frames: slice | None = None
    sample_rate: int | None = None
    max_errors: Mapping[str, float] | None = None
    """The bounds of named variables, from a ``max_error`` that is a mapping."""
    default_target: bool = False
    """Whether the user gave no target, so that the content may decide."""
    held_priors: tuple[Prior, ...] = ()
    """Those that a store holds already. They stand in for the shipped ones."""

    @classmethod
    def of(cls, **options: Any) -> "Recipe":
        """From a user's keywords: checked, with the prior read and the preset and the target filled in."""
        if unknown := sorted(set(options) - set(OPTIONS)):
            raise TypeError(f"unknown option {unknown[0]!r}")
        named = {}
        if isinstance(options.get("max_error"), Mapping):
            named = {str(name): _checked("max_error", bound) for name, bound in options["max_error"].items()}
            options["max_error"] = named.pop(ANY_NAME, None)
        chosen = {name: _checked(name, value) for name, value in options.items() if value is not None}
        if len(targets := [name for name in _TARGETS if name in chosen]) > 1:
            raise InputError(f"choose one of {' and '.join(targets)}, not all")
        prior = chosen.get("prior")
        preset = chosen.setdefault("preset", prior.preset if prior else "pyramid")
        if prior and prior.preset != preset:
            raise InputError(f"the prior is for the {prior.preset} preset, not for {preset}")
        if preset == "pyramid" and not (targets or named or {"max_error", "relative_error"} & set(chosen)):
            chosen.update(quality=float(DEFAULT_QUALITY), default_target=True)
        recipe = cls(**chosen, max_errors=named or None)
        if recipe.effort == "authors" and preset != "paper":
            raise InputError("the effort 'authors' is for the paper preset only")
        if recipe.tune != "psnr" and is_fitted(preset):
            raise InputError(f"the {preset} preset is tuned for PSNR only")
        if not recipe.uses_astar and (recipe.block_bits or recipe.search_threads > 1):
            raise InputError("block bits and search threads are for the A* search: add --search astar")
        return recipe

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Recipe":
        """From a function's arguments, which must include every option."""
        return cls.of(**{name: arguments[name] for name in OPTIONS})

    def naming(self, item: str) -> list[str]:
        """The keys of ``max_errors`` that end this item's name, in whole parts of its path."""
        return [key for key in self.max_errors or () if f"/{item}".endswith("/" + key.lstrip("/"))]

    def for_item(self, name: str) -> "Recipe":
        """With the bound that the user gave for this name, if any, in place of the general ones."""
        if self.max_errors is None:
            return self
        if (key := max(self.naming(name), key=len, default=None)) is None:
            return replace(self, max_errors=None)
        return replace(self, max_error=self.max_errors[key], relative_error=None, max_errors=None)

    @property
    def is_lossless(self) -> bool:
        return self.max_error == 0 and not is_fitted(self.preset) and not (self.bpp or self.max_errors)

    @property
    def has_target(self) -> bool:
        return any(getattr(self, name) is not None for name in (*_TARGETS, "max_error", "relative_error"))

    @property
    def uses_astar(self) -> bool:
        return self.search == "astar" or (self.search is None and self.preset == "paper")

    @property
    def settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def priors_for(self, kind: Kind, name: object) -> list[Prior]:
        """In order of preference. There are several only where each has one rate, which a size must suit."""
        if self.prior:
            if self.prior.kind != kind:
                raise InputError(f"{name}: is of kind {kind}, but the prior is for {self.prior.kind}")
            return [self.prior]
        held = [prior for prior in self.held_priors if (prior.kind, prior.preset) == (kind, self.preset)]
        try:
            if is_fitted(self.preset) and (self.bpp or self.kbps):
                return [*shipped_priors(kind, self.preset or "pyramid"), *held]
            return held[:1] or [shipped_prior(kind, self.preset or "pyramid")]
        except InputError as error:
            raise InputError(f"{name}: {error}") from error

    def prior_for(self, kind: Kind, name: object, digest: str = "") -> Prior:
        """The one with this digest if it is a choice, and otherwise the first."""
        priors = self.priors_for(kind, name)
        return next((prior for prior in priors if prior.digest.startswith(digest)), priors[0])

    def as_json(self) -> dict[str, Any]:
        """What a store remembers, so that a later job cannot mix other settings into it."""
        values = {name: getattr(self, name) for name in (*OPTIONS, "max_errors")}
        values["prior"] = self.prior and self.prior.digest
        for name in ("metadata", "tune"):  # Stores of version 1 do not have them.
            values[name] = None if values[name] == getattr(Recipe, name) else values[name]
        values["frames"] = self.frames and [self.frames.start, self.frames.stop]
        return {name: value for name, value in values.items() if value is not None}


OPTIONS = tuple(field.name for field in fields(Recipe) if field.name not in _DERIVED)


def _checked(name: str, value: Any) -> Any:
    words = name.replace("_", " ")
    if name == "prior":
        return load_prior(value)
    if name == "frames":
        return checked_span(value, words)
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise InputError(f"{words} must be one of {', '.join(_CHOICES[name])}, not {value!r}")
        return value
    if name in _WHOLE_RANGES:
        return checked_whole(value, words, *_WHOLE_RANGES[name])
    if name == "fill_value":
        if not isinstance(value, numbers.Real):
            raise InputError(f"the fill value must be a number, not {value!r}")
        # NaN and the infinities are kept in any case.
        return (
            int(value)
            if isinstance(value, numbers.Integral)
            else float(value)
            if math.isfinite(value)
            else None
        )
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if name == "quality" and not 1 <= number <= 100:
        raise InputError(f"quality must be from 1 to 100, not {value!r}")
    if name == "relative_error" and not 0 < number < 1:
        raise InputError(f"the relative error is a share of the range, above 0 and below 1, not {value!r}")
    if name == "psnr" and not 0 < number <= 400:
        raise InputError(f"psnr must be above 0 and at most 400 dB, not {value!r}")
    if not (0 < number < math.inf or (name == "max_error" and number == 0)):
        raise InputError(f"{words} must be a positive number, not {value!r}")
    return number


def checked_whole(value: Any, words: str, low: int, high: int) -> int:
    if not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise InputError(f"{words} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def checked_span(value: Any, words: str) -> slice:
    """A slice without a step, from one or from a ``(start, stop)`` pair."""
    span = slice(*value) if isinstance(value, tuple | list) and len(value) == 2 else value
    if not isinstance(span, slice) or span.step not in (None, 1):
        raise InputError(f"{words} must be a slice without a step, not {value!r}")
    ends = (
        end if end is None else checked_whole(end, words, -(2**62), 2**62) for end in (span.start, span.stop)
    )
    return slice(*ends)


def load_prior(prior: Prior | str | os.PathLike[str]) -> Prior:
    return prior if isinstance(prior, Prior) else read_prior(prior)
