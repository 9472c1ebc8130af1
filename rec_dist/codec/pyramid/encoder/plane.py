"""The encoder's side of ``codec.pyramid.format.plane``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.bits import BitWriter, SectionWriter
from rec_dist.codec.common.layers import Array
from rec_dist.codec.pyramid.encoder import details, latents, weights
from rec_dist.codec.pyramid.encoder.details import Aim
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.posterior import Gaussian
from rec_dist.codec.pyramid.encoder.sensitivity import Trace
from rec_dist.codec.pyramid.format import coarsest, network, plan
from rec_dist.codec.pyramid.format.emphasis import Emphasis
from rec_dist.codec.pyramid.format.level import Level, Prediction, Walked
from rec_dist.codec.pyramid.format.plane import (
    Outline,
    coded_positional,
    decompose,
    descend,
    takes_emphasis,
    vector_number,
    widen,
)
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS, load_model
from rec_dist.errors import InputError
from rec_dist.native import library
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import LEVELS

_FLOAT32_RANGE = 2.0**16
"""In steps. Within it, float32 is fine enough for a rehearsal."""
_LARGE_RESIDUAL = 3
"""In steps. A smaller one is never worth an escape."""
_FLAT_ENERGY = 40
"""A level with a smaller sum of squared details would not repay its flags."""


class Pace:
    """How many bits each vector of latents gets. Here, all that it asks for; a subclass steers to a size."""

    def allow(self, number: int, bits: float) -> float:
        return bits

    def room(self) -> float:
        """The most that the present vector may still add."""
        return np.inf


class Tuned(NamedTuple):
    """What fine-tuning found for one level. See ``smooth_level.Adjustment``."""

    positional: np.ndarray | float
    details: np.ndarray | None
    weights: weights.Posteriors


Tuning = Mapping[int, Tuned]
"""By level."""
Observer = Callable[[Level, Trace], None]


@dataclass(frozen=True)
class LevelEncoder:
    levels: Mapping[int, tuple[np.ndarray, np.ndarray]]
    """The true coarser images and details."""
    effort: Effort
    sections: SectionWriter = field(default_factory=SectionWriter)
    pace: Pace = field(default_factory=Pace)
    tuning: Tuning | None = None
    observe: Observer | None = None

    def _bins(self, level: int, log_scale: np.ndarray) -> np.ndarray:
        offset = 0 if self.effort.rehearses else plan.safe_offset(log_scale)
        self.sections[level, "detail"].write_count(offset)
        return plan.to_bins(log_scale, offset)

    def _aim(self, level: Level, view: np.ndarray, predicted: Prediction) -> Aim:
        mask, part = predicted.mask, level.model.architecture.schedule(level.number)[predicted.number]
        truth = self.levels[level.number][1][..., part.bands]
        targets, seen = mask.residuals(truth, predicted.mean, predicted.bins, plan.SCALES, view is not None)
        changes = []
        if view is not None:
            changes.append(
                mask.aims(level.network.aim(predicted.number, view, predicted.head, seen), network.AIM_BOUNDS)
            )
        if self.tuning and (tuned := self.tuning[level.number].details) is not None:
            changes.append(np.stack([mask.take(half[..., part.bands]) for half in np.split(tuned, 2, -1)]))
        if not changes:
            return Aim(targets, np.ones(mask.count, np.float32))
        offsets, weights = np.ascontiguousarray(sum(changes[1:], changes[0]), np.float32)
        heeded = predicted.bins.astype(np.int16, copy=False), plan.LOWEST_CODED_BIN, _LARGE_RESIDUAL
        library.call("heed_aims", mask.count, *heeded, offsets, targets, weights)
        return Aim(targets, weights)

    def _walk(
        self,
        level: Level,
        view: np.ndarray,
        positional: Gaussian | None,
        weight_latents: list[np.ndarray] | None,
        trace: bool,
    ) -> Trace:
        number, passes, drawn = level.number, [], None
        if positional:
            bins, vector = level.positional_bins(self._bins), vector_number(level.number, "positional")
            self.sections.note_plan(number, bins)
            stream, allow = self.sections[number, "positional"], partial(self.pace.allow, vector)
            drawn = latents.send_gaussian(
                stream, self.effort, vector, coded_positional(bins), positional, allow
            )

        def send(predicted: Prediction) -> np.ndarray:
            self.sections.note_plan(number, predicted.bins)
            aim, vector = self._aim(level, view, predicted), vector_number(number, "detail", predicted.number)
            passes.extend([(predicted, aim)] * trace)
            stream, allow = self.sections[number, "detail"], partial(self.pace.allow, vector)
            return details.send(stream, self.effort, vector, predicted.bins, aim, allow, self.pace.room)

        return Trace(passes, level.walk(drawn, weight_latents, self._bins, send), self.levels[number])

    def _weights(self, level: Level) -> list[np.ndarray] | None:
        number = level.number
        posteriors = self.tuning[number].weights if self.tuning else weights.NONE
        streams, sent = (
            {},
            [np.zeros((rows, level.model.weight_latents(number))) for rows in level.patches.counts],
        )
        for rank, (part, posterior) in enumerate(zip(WEIGHT_LEVELS, posteriors, strict=True)):
            if posterior is not None:
                streams[part], vector, bins = (
                    BitWriter(),
                    vector_number(number, part),
                    level.weight_bins(rank),
                )
                sent[rank] = latents.send_gaussian(streams[part], self.effort, vector, bins, posterior, float)
        used = 0 < sum(stream.bits + weights.SECTION_BITS for stream in streams.values()) <= self.pace.room()
        self.sections[number, "detail"].write(used, 1)
        for part in WEIGHT_LEVELS if used else ():
            self.sections[number, "detail"].write(part in streams, 1)
            self.sections[number, part].extend(streams.get(part, BitWriter()))
        return sent if used else None

    def level(self, level: Level) -> Walked:
        number, dtype = level.number, level.model.dtype
        seen = level.model.exact and number - 1 in self.levels
        finer: Array = self.levels[number - 1][1].astype(dtype) if seen else None
        proposal, view = level.network.propose(level.context, self.levels[number][1].astype(dtype), finer)
        positional = None
        if proposal is not None:
            change = self.tuning[number].positional if self.tuning else 0
            positional = Gaussian(*network.positional_posterior(proposal + change))
        weight_latents = self._weights(level) if level.model.weight_latents(number) else None
        trace = self._walk(level, view, positional, weight_latents, self.observe is not None)
        if self.observe:
            self.observe(level, trace)
        helps = level.correct(trace.walked, trace.truth) > 0
        self.sections[number, "detail"].write(helps, 1)
        if helps:
            level.correct(trace.walked)
        return trace.walked


def _finest_worth_coding(levels: Sequence[tuple[np.ndarray, np.ndarray]]) -> int:
    """The networks guess details that cost no bits, so a level is left out only if it is all but flat."""
    busy = (number for number, (_, bands) in enumerate(levels) if np.vdot(bands, bands) > _FLAT_ENERGY)
    return next(busy, len(levels))


@dataclass(frozen=True)
class Plane:
    """``values`` are ``[height, width, channels]``, in units of the step."""

    values: np.ndarray
    prior: Prior
    guide: np.ndarray | None = None
    """Side information that the decoder has too."""
    finest: int | None = None
    """Levels below this one are left out."""
    abuts: bool = False
    emphasis: Emphasis | None = None
    spans: tuple[int, int] | None = None
    """Of a video frame, whose decoder is given a ``Setting``."""

    def energy(self) -> float:
        """The sum of its squares, as its emphasis weighs them."""
        parts = [self.values]
        if self.emphasis:
            _, levels, top = self.analyse()
            parts = [top, *(bands for _, bands in levels)]
        return sum(float(np.vdot(part, part)) for part in parts)

    def analyse(self) -> tuple[Outline, list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
        """Each level's coarser image and details as the networks are to see them, and the coarsest image."""
        architecture, shape = load_model(self.prior).architecture, self.values.shape
        if shape[-1] > architecture.channels:
            raise InputError(f"the prior has {architecture.channels} channels, too few for this item")
        values = self.values * self.emphasis.channel_gains() if self.emphasis else self.values
        levels = decompose(values.astype(np.float64, copy=False), architecture, self.abuts)
        top = levels[-1][0] if levels else values
        outline = Outline(architecture, shape, 0, self.guide, self.abuts, self.emphasis, self.spans or (1, 1))
        for number, (coarse, bands) in enumerate(levels):
            if (gains := outline.gain(number).field) is not None:
                coarse, bands = coarse * gains, bands * gains
            levels[number] = widen(coarse, architecture.channels), widen(bands, architecture.bands)
        finest = _finest_worth_coding(levels) if self.finest is None else min(self.finest, len(levels))
        return replace(outline, finest=finest), levels, top.reshape(-1, *top.shape[-2:])


def cost_nats(
    plane: Plane, effort: Effort, tuning: Tuning | None = None, observe: Observer | None = None
) -> float:
    """Of coding the plane by itself: its rate, and half its squared error as its emphasis weighs it."""
    sections = SectionWriter()
    error = plane.values - encode_plane(sections, plane, effort, None, tuning, observe)
    return sections.bits * np.log(2) + replace(plane, values=error).energy() / 2


def _fit_weights(plane: Plane, rehearsal: Effort) -> Tuning | None:
    """A fit takes each pass's context as given, so it is kept only if a rehearsal with it costs less."""
    found = {}

    def fit(level: Level, trace: Trace) -> None:
        worth = level.model.weight_latents(level.number) and weights.worth_fitting(trace.truth[1])
        found[level.number] = Tuned(0.0, None, weights.fit(level, trace) if worth else weights.NONE)

    plain = cost_nats(plane, rehearsal, observe=fit)
    fitted = any(any(level.weights) for level in found.values())
    return found if fitted and cost_nats(plane, rehearsal, found) < plain else None


def encode_plane(
    sections: SectionWriter,
    plane: Plane,
    effort: Effort,
    pace: Pace | None = None,
    tuning: Tuning | None = None,
    observe: Observer | None = None,
) -> np.ndarray:
    """Append a plane to ``sections``, and return what ``decode_plane`` will give."""
    model = load_model(plane.prior)
    if effort.fits_weights and not tuning and model.weight_latents(0):
        tuning = _fit_weights(plane, effort.rehearsal())
    if effort.rehearses and not model.exact and np.abs(plane.values).max() < _FLOAT32_RANGE:
        model = model.rough
    outline, levels, top = (replace(plane, finest=min(tuning)) if tuning else plane).analyse()
    header = sections[LEVELS - 1, "side"]
    header.write_count(outline.finest)
    if outline.finest < len(levels):
        effort.blocks.write(header)
    if not takes_emphasis(model.architecture, outline.shape):
        if plane.emphasis:
            raise ValueError("this prior's planes have no emphasis")
    elif plane.spans is None:
        header.write(plane.emphasis is not None, 1)
        if plane.emphasis:
            plane.emphasis.write(header)
    with own_threads():
        encoder = LevelEncoder(dict(enumerate(levels)), effort, sections, pace or Pace(), tuning, observe)
        return descend(model, encoder, outline, coarsest.send(header, top)).reshape(outline.shape)
