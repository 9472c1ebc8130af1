"""The second generation of the video format: a clip's own planes, in arithmetic that is exact everywhere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rec_dist.chains import Chains
from rec_dist.codec.common import exact, wavelet
from rec_dist.codec.common.bits import SectionReader
from rec_dist.codec.common.multiples import read_multiples
from rec_dist.codec.pyramid.format import coarsest
from rec_dist.codec.pyramid.format.emphasis import CELL_LEVEL, Emphasis
from rec_dist.codec.pyramid.format.latents import Blocks
from rec_dist.codec.pyramid.format.level import Level, Walked
from rec_dist.codec.pyramid.format.plan import BINS_PER_NAT
from rec_dist.codec.pyramid.format.plane import LevelDecoder, Setting, decode_plane
from rec_dist.codec.pyramid.format.prior import load_model
from rec_dist.codec.video.format import pictures, warp
from rec_dist.codec.video.format.cells import CELL
from rec_dist.codec.video.format.generation import BOUND_SECTION, SIDE_SECTION, Pair, Predicted, Scaled
from rec_dist.codec.video.format.guides import Guides, Spots, Steps, cell_rungs, fineness
from rec_dist.codec.video.format.motion import Grammar, still_field, suggested_field
from rec_dist.codec.video.format.order import Link, Order, halvings, keys_round, outwards
from rec_dist.codec.video.format.prior import still_prior
from rec_dist.codec.video.format.residuals import block_class, descend
from rec_dist.codec.video.format.scales import RUNGS_PER_OCTAVE, Scale
from rec_dist.codec.video.format.sheets import Key, Pyramid, Sheet, merge_plane, split_plane
from rec_dist.codec.video.format.symbols import UNITS, SymbolReader, first_chances
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Signal, TileCode
from rec_dist.yuv import joined

KEY_DISTANCE = 32
HEADER_SECTION = (LEVELS - 1, "side")
_ROOT_CELLS = 16
_STACK_PIXELS, _MOST_STACKED = 1 << 22, 32
_BINS_PER_RUNG = BINS_PER_NAT * 0.693 / RUNGS_PER_OCTAVE


def grammar(unit: int) -> Grammar:
    return Grammar(2, _ROOT_CELLS, warp.QUARTER, unit)


@dataclass(frozen=True)
class Second:
    """See ``generation.Generation``."""

    signal: Signal
    prior: Prior

    @cached_property
    def pyramid(self) -> Pyramid:
        return Pyramid(self.signal.raster)

    @property
    def stack(self) -> int:
        """The most frames in one: a power of two, so that the gaps of a group fill them evenly."""
        fitting = _STACK_PIXELS // math.prod(self.signal.shape[1:3])
        return min(1 << max(fitting.bit_length() - 1, 0), _MOST_STACKED)

    def whole_order(self) -> Order:
        middle = self.signal.shape[0] // 2
        keys = keys_round(middle, self.signal.shape[0], KEY_DISTANCE)
        return outwards(keys, middle, self.stack) + halvings(keys, self.stack)

    def spine_order(self, chains: Chains, number: int) -> Order:
        keys = chains.keys(chains.chain(number))
        return outwards(keys, keys[(len(keys) - 1) // 2], self.stack)

    def to_picture(self, samples: np.ndarray) -> np.ndarray:
        return pictures.to_picture(samples, self.signal)

    def to_samples(self, picture: np.ndarray) -> np.ndarray:
        return pictures.to_samples(picture, self.signal)

    def inherited(self, link: Link, pair: Pair) -> np.ndarray:
        field = suggested_field(link, pair, warp.QUARTER)
        field = still_field(*self.signal.shape[1:3]) if field is None else field
        return (
            field
            if link.mirror > 0
            else warp.refined(self.signal.raster, pair[0].planes, pair[1].planes, field)
        )

    def predict(self, link: Link, pair: Pair, field: np.ndarray) -> Predicted:
        return Predicted(
            link, field, *warp.predict(self.signal.raster, pair[0].planes, pair[1].planes, field)
        )

    def is_still(self, predicted: Predicted) -> bool:
        """Whether the image prior codes it. A prior that holds none takes it for a residual."""
        return predicted.field is None and still_prior(self.prior) is not self.prior

    def setting(self, scale: Scale) -> Setting:
        """Of a frame that the image prior codes."""
        if scale.gains is None:
            return Setting(self.signal.raster.spans, None)
        side, rungs = (2 << CELL_LEVEL) // CELL, cell_rungs(scale, self.signal.raster) - scale.rung
        for axis in (0, 1):
            rungs = rungs.take(np.arange(0, rungs.shape[axis], side) + side // 2, axis, mode="clip")
        cells = np.rint(rungs * _BINS_PER_RUNG).astype(np.int64)
        return Setting(self.signal.raster.spans, Emphasis((0, 0, 0), (0, 0, 0), cells))

    def to_plane(self, scale: Scale, picture: np.ndarray) -> np.ndarray:
        """``[height, width, 3]`` in units of the step. Its chroma has no more details than the picture."""
        raster, scaled = self.signal.raster, picture * np.float64(fineness(np.array(scale.rung)))
        luma, *chroma = raster.planes(scaled[None])
        wide = (
            wavelet.synthesise(*split_plane(own, raster.spans), raster.shapes[0], "cdf97", 2)
            for own in chroma
        )
        return np.concatenate([luma[..., None], *wide], axis=-1)[0]

    def from_plane(self, scale: Scale, plane: np.ndarray) -> np.ndarray:
        raster, (luma, *chroma) = self.signal.raster, np.moveaxis(plane[None], -1, 0)
        narrow = (
            merge_plane(Sheet(*split_plane(own, (1, 1))), raster.shapes[1], raster.spans) for own in chroma
        )
        return (joined([luma, *narrow])[0] / fineness(np.array(scale.rung))).astype(np.float32)

    def reader(self, code: TileCode) -> "_Reader":
        return _Reader(self, code)


class _Reader:
    def __init__(self, generation: Second, code: TileCode) -> None:
        self._generation, self._sections = generation, SectionReader(code)
        self.side = SymbolReader(first_chances(generation.prior), code.sections.get(SIDE_SECTION, b""))
        self.finish = self._sections.finish
        self._distance = 0

    @cached_property
    def _levels(self) -> LevelDecoder:
        """The search is named before the first block."""
        return LevelDecoder(self._sections, Blocks.read(self._sections[HEADER_SECTION]))

    def motion(self, link: Link, pair: Pair) -> np.ndarray:
        own, unit = self._generation, UNITS[self.side.symbol("unit", link.distance)]
        return self.side.motion(link, grammar(unit), own.inherited(link, pair))

    def residuals(self, frames: Sequence[Scaled]) -> list[np.ndarray]:
        own, found = self._generation, {}
        for predicted, scale in frames:
            if own.is_still(predicted):
                shape, prior = own.signal.shape[1:], still_prior(own.prior)
                plane = decode_plane(self._sections, shape, prior, setting=own.setting(scale))
                found[predicted.link] = own.from_plane(scale, plane)
        if stacked := [frame for frame in frames if frame[0].link not in found]:
            steps, self._distance = Steps.of(own.pyramid, stacked), stacked[0][0].link.distance
            guides = partial(Guides.of, own.pyramid, steps, stacked)
            decoded = descend(load_model(own.prior), self, own.pyramid, steps, guides)
            found |= {
                predicted.link: residual for (predicted, _), residual in zip(stacked, decoded, strict=True)
            }
        return [found[predicted.link] for predicted, _ in frames]

    def coarsest(self, field: np.ndarray) -> np.ndarray:
        frames, height, width, _ = field.shape
        found = coarsest.receive(self._sections[HEADER_SECTION], (frames * height, width, 3))
        return found.reshape(frames, height, width, 3)

    def blocks(self, key: Key, odds: np.ndarray) -> np.ndarray:
        return self.side.blocks(self._distance, block_class(key), odds)

    def level(self, key: Key, spots: Spots, field: np.ndarray, level: Level) -> Walked:
        return self._levels.level(level)

    def corrected(self, samples: np.ndarray) -> np.ndarray:
        stream, signal = self._sections[BOUND_SECTION], self._generation.signal
        if signal.yuv is None:
            return exact.read_bound(stream, samples, signal, ranged=True)
        if not stream.remaining or not stream.read(1):
            return samples
        changes = joined([read_multiples(stream, shape) for shape in signal.raster.shapes])
        return (samples + changes).clip(0, int(signal.peak)).astype(samples.dtype)
