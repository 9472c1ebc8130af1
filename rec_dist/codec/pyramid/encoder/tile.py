"""Encodes a ``pyramid`` tile at a given step: as a rehearsal or for real, and then its last corrections."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import BitWriter, SectionWriter
from rec_dist.codec.pyramid.encoder import perceptual
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.estimates import Estimate, estimate
from rec_dist.codec.pyramid.encoder.pacer import Cost, Pacer, Stage
from rec_dist.codec.pyramid.encoder.plane import Plane, Tuning, encode_plane
from rec_dist.codec.pyramid.encoder.structure import SHARE, Look
from rec_dist.codec.pyramid.format import tile as pyramid
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, EncodedTile, Signal

_MOST_STEPS = {1: 2.0**20, 2: 2.0**30}
"""In a sample, by generation. The first's networks magnify a processor's rounding about as much as this."""


@dataclass(frozen=True)
class Attempt:
    """A coded tile. ``planes`` are as decoded, in units of the step."""

    tile: "Tile"
    header: pyramid.Header
    sections: SectionWriter
    planes: list[np.ndarray]
    costs: dict[Stage, Cost]
    touch_ups: BitWriter | None = None

    @cached_property
    def _finished(self) -> tuple[SectionWriter, np.ndarray]:
        sections, decoded, tile = self.sections.copy(), self.header.samples(self.planes), self.tile
        error = exact.errors(tile.samples, decoded)
        bounds = [bound for bound in (tile.max_error, tile.stray_error) if bound is not None]
        strays = bool(bounds) and np.abs(error).max() > min(bounds)
        if self.touch_ups or strays:
            last = sections[0, "side"]
            last.write(self.touch_ups is not None, 1)
            last.extend(self.touch_ups or BitWriter())
            if strays:
                decoded = exact.write_bound(
                    last, tile.samples, decoded, tile.signal, min(bounds), tile.model.exact
                )
                error = exact.errors(tile.samples, decoded)
        return sections, error

    @property
    def size(self) -> int:
        is_plain = self.touch_ups is None and self.tile.max_error is None and self.tile.stray_error is None
        return (self.sections if is_plain else self._finished[0]).size

    @cached_property
    def squared_error(self) -> float:
        return float(np.vdot(self._finished[1], self._finished[1]))

    def distortion(self, usual: "Attempt") -> float:
        """The squared error; or for the eye what fine-tuning minimises, on the scale of ``usual``."""
        if not (emphasis := self.tile.emphasis):
            return self.squared_error

        def errors(attempt: Attempt) -> list[np.ndarray]:
            pairs = zip(self.tile.planes, attempt.planes, strict=True)
            return [plane * attempt.header.step - true for true, plane in pairs]

        def energy(error: np.ndarray) -> float:
            return Plane(error, self.tile.prior, emphasis=emphasis).energy()

        (own, *others), known, gains = errors(self), errors(usual)[0], emphasis.channel_gains()
        look = Look(self.tile.planes[0] * gains, self.tile.signal.used_range).matched(
            known * gains, energy(known)
        )
        first = (1 - SHARE) * energy(own) + SHARE * float(look.loss(own * gains))
        return first + sum(float(np.vdot(error, error)) for error in others)

    def result(self) -> EncodedTile:
        sections, error = self._finished
        return EncodedTile(sections.code(), self.squared_error, float(np.abs(error).max()), self.tile.counted)

    @cached_property
    def worst(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions in the planes of the largest errors, from the largest down, and those errors."""
        pairs = zip(self.tile.planes, self.planes, strict=True)
        error = np.concatenate([(true / self.header.step - plane).reshape(-1) for true, plane in pairs])
        most = min(error.size, max(error.size // 50, 4096))
        sizes = np.abs(error)
        # Every so many tell about where the largest begin, which spares sorting the rest.
        thinned = sizes[:: max(most // 256, 1) | 1]
        place = max(len(thinned) - 2 * most * len(thinned) // error.size - 1, 0)
        positions = np.flatnonzero(sizes >= np.partition(thinned, place)[place])
        positions = positions[np.argpartition(-sizes[positions], min(most, len(positions)) - 1)[:most]]
        positions = positions[np.argsort(-np.abs(error[positions]), kind="stable")]
        return positions, error[positions]

    def _mends(self, count: int) -> tuple[BitWriter, np.ndarray, np.ndarray]:
        positions, error = (part[:count] for part in self.worst)
        index = int(np.abs(pyramid.TOUCH_UP_QUANTA - np.median(np.abs(error))).argmin())
        multiples = np.rint(error / pyramid.TOUCH_UP_QUANTA[index]).astype(np.int64)
        order = np.argsort(positions)
        order = order[multiples[order] != 0]
        stream = BitWriter()
        stream.write(index, 4)
        stream.write_sparse(positions[order], multiples[order], sum(plane.size for plane in self.planes))
        return stream, positions[order], multiples[order] * pyramid.TOUCH_UP_QUANTA[index]

    def touch_up_bytes(self, count: int) -> int:
        length = (self._mends(count)[0].bits + 8) // 8
        return length + (length.bit_length() + 6) // 7

    def touched_up(self, count: int) -> "Attempt":
        """With the ``count`` largest errors mended directly: a cheap way to close in on a target."""
        stream, positions, changes = self._mends(count)
        return replace(self, planes=pyramid.touch_up(self.planes, positions, changes), touch_ups=stream)


class Tile:
    """A tile's samples as planes, ready to be coded at any step."""

    def __init__(
        self,
        samples: np.ndarray,
        signal: Signal,
        prior: Prior,
        max_error: float | None = None,
        stray_error: float | None = None,
        abuts: bool = False,
        for_the_eye: bool = False,
    ) -> None:
        self.samples = np.ascontiguousarray(samples, signal.dtype)
        self.signal, self.prior, self.max_error, self.stray_error = signal, prior, max_error, stray_error
        self.variant, self.abuts = 0, abuts
        self.layout, self.model = pyramid.tile_layout(signal, prior), load_model(prior)
        self.counted = int(exact.valid(self.samples, signal).sum())
        self._kept = exact.Kept.find(self.samples, signal)
        filled = self._kept.fill(self.samples, signal)
        middle = filled.min() / 2 + filled.max() / 2
        self._centre = float(middle) if pyramid.sends_centre(signal) else exact.usual_centre(signal)
        self._values = filled - self._centre
        self._planes: dict[int, list[np.ndarray]] = {}
        self._estimates: dict[int, Estimate] = {}
        self._tunings: list[Tuning] = []
        self.emphasis = perceptual.emphasis_for(self.planes[0], signal.used_range) if for_the_eye else None
        self.integers = self.samples.dtype.kind != "f"
        # Below a tenth of an integer all is exact.
        reach = max(float(np.abs(self._values).max()), signal.peak / 2)
        self.finest_step = max(0.1 * self.integers, reach / _MOST_STEPS[self.model.architecture.generation])
        self.coarsest_step = max(signal.peak * 512, self.finest_step)

    @property
    def planes(self) -> list[np.ndarray]:
        if self.variant not in self._planes:
            self._planes = {self.variant: self.layout.to_planes(self._values, self.variant)}
        return self._planes[self.variant]

    @property
    def estimate(self) -> Estimate:
        if self.variant not in self._estimates:
            self._estimates[self.variant] = estimate(
                self.planes, self.model.architecture, self.signal.peak, self.integers
            )
        return self._estimates[self.variant]

    @cached_property
    def _kept_bytes(self) -> int:
        stream = BitWriter()
        self._kept.write(stream, self.signal)
        return stream.bits // 8

    @property
    def sizes(self) -> np.ndarray:
        """The estimate's, with what the samples that are kept exactly cost."""
        return self.estimate.sizes + self._kept_bytes

    def choose_variant(self, step: float) -> None:
        """Take the layout of least estimated rate plus distortion near ``step``."""
        costs, variants = [], self.layout.variants(self.signal.shape)
        if variants == 1 or self._tunings:
            return
        for variant in range(variants):
            self.variant = variant
            own = self.estimate
            costs.append(
                own.at(own.sizes, step) * 8 * np.log(2) + own.at(own.squared_errors, step) / step / step / 2
            )
        self.variant = int(np.argmin(costs))

    def _plane(self, header: pyramid.Header, decoded: list[np.ndarray]) -> Plane:
        """The one that follows those decoded."""
        guide = self.layout.guide(decoded, self.signal.shape, self.variant)
        values, emphasis = self.planes[len(decoded)] / header.step, None if decoded else self.emphasis
        return Plane(values, self.prior, guide, abuts=self.abuts, emphasis=emphasis)

    def tune(self, near: Attempt, effort: Effort) -> None:
        """Fine-tune all later attempts. They keep this one's variant, and should be near its step."""
        from rec_dist.codec.pyramid.encoder.tuning import tune_plane  # Only fine-tuning needs JAX.

        self.variant = near.header.variant
        self._tunings = [
            tune_plane(
                self._plane(near.header, near.planes[:index]),
                effort,
                self.signal.used_range / near.header.step,
            )
            for index in range(len(near.planes))
        ]

    def attempt(self, step: float, effort: Effort, pacer: Pacer | None = None) -> Attempt:
        rung = pyramid.step_rung(np.clip(step, self.finest_step, self.coarsest_step), self.signal)
        header = pyramid.Header(
            self.signal, self.layout, rung, self.variant, self.abuts, self._centre, self._kept
        )
        sections, pacer = SectionWriter(), pacer or Pacer()
        header.write(sections[LEVELS - 1, "side"])
        planes: list[np.ndarray] = []
        for tuning in self._tunings or [{}] * len(self.planes):
            planes.append(
                encode_plane(
                    sections, self._plane(header, planes), effort, pacer.next_plane(sections), tuning
                )
            )
        return Attempt(self, header, sections, planes, pacer.costs())
