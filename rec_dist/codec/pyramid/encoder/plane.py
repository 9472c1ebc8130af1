"""The encoder's side of ``codec.pyramid.format.plane``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.common.layers import join
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.encoder import details, latents
from rec_dist.codec.pyramid.format import coarsest, plan
from rec_dist.codec.pyramid.format.latents import Blocks
from rec_dist.codec.pyramid.format.level import Head, Level, Walked
from rec_dist.codec.pyramid.format.plane import (
    decompose,
    descend,
    positional_bins,
    vector_number,
    weight_bins,
    widen,
)
from rec_dist.codec.pyramid.format.prior import WEIGHT_LEVELS, load_model
from rec_dist.errors import InputError
from rec_dist.native.threads import own_threads
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Settings
from rec_dist.sampling.blocks.astar import MAX_BLOCK_BITS
from rec_dist.sampling.randomness import check_unsigned

_EFFORTS = {"fast": (256, 0), "default": (1536, 8), "best": (12288, 48)}
"""The width of the beam, and the fine-tuning steps of each level."""
_ASTAR_BITS = 16
_FLOAT32_RANGE = 2.0**16


class Pace:
    """How many bits each vector of latents gets. Here, all that it asks for; a subclass steers to a size."""

    def allow(self, number: int, bits: float) -> float:
        return bits

    def room(self) -> float:
        """The most that the present vector may still add."""
        return np.inf


@dataclass(frozen=True)
class Effort:
    search: latents.Search
    fit_steps: int

    @classmethod
    def of(cls, settings: Settings, block_search: BlockSearch | None = None) -> "Effort":
        if settings.effort not in _EFFORTS:
            raise InputError(
                f"the pyramid preset's efforts are {', '.join(_EFFORTS)}, not {settings.effort!r}"
            )
        bits = (settings.block_bits or _ASTAR_BITS) if settings.search == "astar" else 0
        if not 0 <= bits <= MAX_BLOCK_BITS:
            raise InputError(f"a block takes 1 to {MAX_BLOCK_BITS} bits, not {bits}")
        beam, steps = _EFFORTS[settings.effort]
        blocks = Blocks(int(check_unsigned("seed", settings.seed, 64)), bits)
        search = latents.Search(blocks, beam, settings.search_threads, block_search)
        return cls(search, steps if settings.fit_steps is None else settings.fit_steps)

    def rehearsal(self) -> "Effort":
        return Effort(replace(self.search, rehearsal=True), 0)


Observer = Callable[[Level, list[Head]], None]
"""Sees the heads of each level's walk."""


def _worth_tuning(bands: np.ndarray, steps: int) -> bool:
    """Time goes by a level's positions and gain by its bits, so a low effort passes over sparse levels."""
    positions = bands[..., 0].size
    return steps > 0 and positions >= 1024 and steps * int(np.sum(np.abs(bands) > 2)) >= 0.6 * positions


class _Encoder:
    def __init__(
        self,
        sections: SectionWriter,
        levels: Sequence[tuple[np.ndarray, np.ndarray]],
        effort: Effort,
        pace: Pace,
        observe: Observer | None = None,
    ) -> None:
        self._sections, self._levels, self._effort, self._pace = sections, levels, effort, pace
        self._observe = observe

    def _bins(self, level: int, log_scale: np.ndarray) -> np.ndarray:
        offset = 0 if self._effort.search.rehearsal else plan.safe_offset(log_scale)
        self._sections[level, "detail"].write_count(offset)
        bins = plan.to_bins(log_scale, offset)
        self._sections.note_plan(level, bins)
        return bins

    def _latents(
        self, level: int, part: str, bins: np.ndarray, mean: np.ndarray, log_std: np.ndarray
    ) -> np.ndarray:
        precision = np.exp(-2 * np.minimum(log_std, 0), dtype=np.float64).reshape(-1)
        number = vector_number(level, part)
        terms = precision - 1, mean.reshape(-1) * precision
        stream, allow = self._sections[level, part], partial(self._pace.allow, number)
        return latents.send(stream, self._effort.search, number, bins, *terms, allow).reshape(mean.shape)

    def _walk(
        self,
        level: Level,
        truth: np.ndarray,
        positional: np.ndarray,
        weights: list[np.ndarray] | None,
        trace: bool,
    ) -> Walked:
        architecture, stream = level.model.architecture, self._sections[level.number, "detail"]

        def exchange(index: int, mask: np.ndarray, mean: np.ndarray, log_scale: np.ndarray) -> np.ndarray:
            start, stop, _ = architecture.passes[index]
            residual = truth[..., architecture.channels :][..., start:stop][mask] - mean
            bins, number = self._bins(level.number, log_scale), vector_number(level.number, "detail", index)
            allow = partial(self._pace.allow, number)
            return details.send(stream, self._effort.search, number, bins, residual, allow, self._pace.room)

        return level.walk(positional, weights, exchange, truth if trace else None)

    def _tune(
        self, level: Level, truth: np.ndarray, mean: np.ndarray, log_std: np.ndarray
    ) -> tuple[list[np.ndarray] | None, np.ndarray, np.ndarray]:
        """Code the weight latents, and return them with the positional latents' refined posterior."""
        from rec_dist.codec.pyramid.encoder.refine import Refiner  # Only fine-tuning needs JAX.

        rehearser = _Encoder(SectionWriter(), self._levels, self._effort.rehearsal(), Pace())
        drawn = mean + np.exp(log_std) * np.random.default_rng(level.number).standard_normal(mean.shape)
        refiner = Refiner(
            level,
            rehearser._walk(level.in_float32(), truth.astype(np.float32), drawn, None, True).heads,
            mean,
            log_std,
        )
        steps, flags = self._effort.fit_steps, self._sections[level.number, "detail"]
        between = steps // 8
        refiner.fit(steps - between * len(refiner.worthwhile), final=not refiner.worthwhile)
        if level.model.weight_latents(level.number):
            flags.write(bool(refiner.worthwhile), 1)
        if not refiner.worthwhile:
            return None, *refiner.posterior("positional")
        weights = []
        for rank, part in enumerate(WEIGHT_LEVELS):
            flags.write(part in refiner.worthwhile, 1)
            weights.append(np.zeros(refiner.posterior(part)[0].shape))
            if part in refiner.worthwhile:
                weights[rank] = self._latents(
                    level.number, part, weight_bins(level, rank), *refiner.posterior(part)
                )
                refiner.hold(part, weights[rank])
                refiner.fit(between, final=part == refiner.worthwhile[-1])
        return weights, *refiner.posterior("positional")

    def level(self, level: Level) -> tuple[np.ndarray, np.ndarray | None]:
        number, architecture, flags = (
            level.number,
            level.model.architecture,
            self._sections[level.number, "detail"],
        )
        coarse, bands = self._levels[number]
        truth = join(widen(coarse, architecture.channels), widen(bands, architecture.bands)).astype(
            level.model.dtype
        )
        mean, log_std = level.propose(truth[..., architecture.channels :])
        weights = None
        if _worth_tuning(bands, self._effort.fit_steps):
            weights, mean, log_std = self._tune(level, truth, mean, log_std)
        elif level.model.weight_latents(number):
            flags.write(0, 1)
        bins = positional_bins(self._bins(number, level.information().reshape(-1)))
        positional = self._latents(number, "positional", bins, mean, log_std)

        walked = self._walk(level, truth, positional, weights, self._observe is not None)
        if self._observe:
            self._observe(level, walked.heads)
        helps = np.vdot(walked.correction, 2 * (truth - walked.coefficients) - walked.correction) > 0
        flags.write(helps, 1)
        return walked.coefficients + helps * walked.correction, walked.carried


def _finest_worth_coding(levels: Sequence[tuple[np.ndarray, np.ndarray]], predicted: bool) -> int:
    """Levels that would not repay their own flags are left out, and their networks are never run.

    The networks do guess details that cost no bits, so a picture's level is left out only if it is all but
    flat. What is left of a frame after its prediction offers little to guess.
    """
    for number, (_, bands) in enumerate(levels):
        energy = np.square(bands[0])
        if not predicted and energy.sum() > 40:
            return number
        if predicted:
            height, width, count = energy.shape
            padded = np.pad(energy, ((0, height % 2), (0, width % 2), (0, 0)))
            local = padded.reshape(len(padded) // 2, 2, -1, 2, count).mean(axis=(1, 3))
            local = local[local > 1]
            # The gain of coding each cell at its own variance, less the price of telling where it is.
            if np.maximum(2 * (local - 1 - np.log(local)) - 4, 0).sum() > 12:
                return number
    return len(levels)


def encode_plane(
    sections: SectionWriter,
    plane: np.ndarray,
    prior: Prior,
    settings: Settings | Effort,
    guide: np.ndarray | None = None,
    pace: Pace | None = None,
    finest: int | None = None,
    observe: Observer | None = None,
    abuts: bool = False,
) -> np.ndarray:
    """Append a plane to ``sections``, and return what ``decode_plane`` will give.

    ``guide`` is side information that the decoder has too. Levels below ``finest`` are left out.
    """
    effort = settings if isinstance(settings, Effort) else Effort.of(settings)
    single = effort.search.rehearsal and np.abs(plane).max() < _FLOAT32_RANGE
    model = load_model(prior).in_float32 if single else load_model(prior)
    if plane.shape[2] > model.architecture.channels:
        raise InputError(f"the prior has {model.architecture.channels} channels, too few for this item")
    levels = decompose(plane.astype(model.dtype), model.architecture, abuts)
    finest = _finest_worth_coding(levels, guide is not None) if finest is None else min(finest, len(levels))
    header = sections[LEVELS - 1, "side"]
    header.write_count(finest)
    if finest < len(levels):
        effort.search.blocks.write(header)
    coarse = coarsest.send(header, levels[-1][0][0] if levels else plane)
    with own_threads():
        return descend(
            model,
            _Encoder(sections, levels, effort, pace or Pace(), observe),
            plane.shape,
            coarse,
            finest,
            guide,
            abuts,
        )
