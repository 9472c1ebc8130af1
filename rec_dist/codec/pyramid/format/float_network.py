"""The networks of the first generation, in floats. Released priors hold them, so nothing here may change."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from rec_dist.codec.common.layers import (
    Array,
    Weights,
    fold,
    join,
    layer,
    magnitude,
    namespace,
    squash,
    unfold,
)
from rec_dist.codec.pyramid.format.network import Architecture, Context, Exchange, Gain, Head, Pass


class FloatWidths(NamedTuple):
    """Channel counts of one network."""

    features: int
    bottleneck: int
    hidden: int
    positional: int
    filters: int


@dataclass(frozen=True)
class FloatArchitecture(Architecture):
    generation: ClassVar[int] = 1
    passes: tuple[Pass, ...] = (Pass(0, 2, 0), Pass(0, 2, 1), Pass(2, 9))
    fine: FloatWidths = FloatWidths(24, 8, 16, 2, 1)  # noqa: RUF009
    coarse: FloatWidths = FloatWidths(48, 16, 32, 4, 3)  # noqa: RUF009

    def schedule(self, level: int) -> tuple[Pass, ...]:
        return self.passes

    def widths(self, level: int) -> FloatWidths:
        return self.coarse if level else self.fine

    def filters(self, level: int, part: Pass) -> int:
        return self.widths(level).filters

    def shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        """The shape of every array of the network for ``level``."""
        features, bottleneck, hidden, positional, filters = self.widths(level)
        cell = 2**self.axes
        near, far = ((size if self.axes == 2 else 1, size) for size in (3, 5))
        probes = features // 2
        linear = filters * sum(stop - start for start, stop, _ in self.passes)
        unbiased: dict[str, tuple[int, ...]] = {
            "probe": (*far, self.channels, probes + linear),
            "parent": (self.coarse.features, cell * features),
            "propose.details": (2 * self.bands, features),
        }
        biased: dict[str, tuple[int, ...]] = {
            "stem": (2 * probes, features),
            "propose.features": (features, features),
            "propose.fold": (cell * features, hidden),
            "propose.near": (*near, hidden, hidden),
            "propose.out": (hidden, 2 * positional),
            "information.fold": (cell * features, hidden),
            "information.out": (hidden, positional),
            "upsample.near": (*near, positional, 2 * hidden),
            "upsample.out": (2 * hidden, cell * hidden),
        }
        for block in ("first", "last"):
            biased[f"{block}.in"] = (features, bottleneck)
            biased[f"{block}.near"] = (*near, bottleneck, features)
            unbiased[f"{block}.out"] = (features, features)
        for index, (start, stop, _) in enumerate(self.passes):
            biased[f"absorb{index}.near"] = (*near, 2 * (stop - start), features)
            unbiased[f"absorb{index}.features"] = unbiased[f"absorb{index}.out"] = (features, features)
            if index:
                unbiased[f"filter{index}"] = (*near, self.passes[index - 1].stop, filters * (stop - start))
        for index, outputs in enumerate(self.outputs(level)):
            biased[f"inr{index}.features"] = (features, hidden)
            unbiased[f"inr{index}.positional"] = (hidden, hidden)
            biased[f"inr{index}.out"] = (hidden, outputs)
        if level:
            unbiased |= {"level": (3, features), "carry": (hidden, features)}
        if self.guides:
            guide = self.guides * self.bands
            unbiased |= {"guide.features": (2 * guide, features), "guide.filter": (guide, linear)}
        return unbiased | biased | {f"{name}.bias": shape[-1:] for name, shape in biased.items()}


def _signed_and_not(x: Array) -> Array:
    sizes = magnitude(x)
    return join(namespace(x).copysign(sizes, x), sizes)


class FloatNetwork:
    """See ``network.Network``. Positional encodings enter only the INR and the next level."""

    def __init__(self, architecture: FloatArchitecture, level: int, weights: Weights) -> None:
        self._architecture, self._level, self._weights = architecture, level, dict(weights)
        if architecture.centred:
            self._weights["probe"] = weights["probe"] - weights["probe"].mean(axis=(0, 1))

    def _layer(self, name: str, x: Array, plus: Array = None, rectify: bool = False) -> Array:
        return layer(self._weights, name, x, plus=plus, rectify=rectify)

    def _block(self, name: str, features: Array) -> Array:
        near = self._layer(f"{name}.near", self._layer(f"{name}.in", features), rectify=True)
        return self._layer(f"{name}.out", near, plus=features)

    def context(self, coarse: Array, parent: Array, guide: Array, gain: Gain) -> Context:
        height, width = coarse.shape[1:3]
        probes = self._architecture.widths(self._level).features // 2
        filtered = layer(self._weights, "probe", coarse, padding="edge")
        linear = filtered[..., probes:]
        known = self._weights["level"][min(self._level - 1, 2)] if self._level else None
        if parent is not None:
            inherited = unfold(self._layer("parent", parent), self._architecture.axes)[:, :height, :width]
            known = inherited if known is None else inherited + known
        if guide is not None:
            known = self._layer("guide.features", _signed_and_not(guide), plus=known)
            linear = self._layer("guide.filter", guide, plus=linear)
        features = self._layer("stem", _signed_and_not(filtered[..., :probes]), plus=known, rectify=True)
        return Context(self._block("first", features), linear)

    def information(self, context: Context) -> Array:
        folded = self._layer(
            "information.fold", fold(context.features, self._architecture.axes), rectify=True
        )
        return self._layer("information.out", folded) - 1

    def walk(self, context: Context, positional: Array, exchange: Exchange) -> tuple[Head, Array]:
        (features, linear), passes = context, self._architecture.passes
        near = self._layer("upsample.near", positional, rectify=True)
        encodings = unfold(self._layer("upsample.out", near), self._architecture.axes)
        encodings = encodings[:, : features.shape[1], : features.shape[2]]

        def head(index: int, filters: Array) -> Head:
            embedded = self._layer(f"inr{index}.features", features)
            hidden = self._layer(f"inr{index}.positional", encodings, plus=embedded, rectify=True)
            return Head(hidden, self._layer(f"inr{index}.out", hidden), filters)

        decoded: Array = None
        for index, part in enumerate(passes):
            count = self._architecture.filters(self._level, part) * part.size
            filters, linear = linear[..., :count], linear[..., count:]
            if index:
                filters = self._layer(f"filter{index}", decoded[..., : passes[index - 1].stop], plus=filters)
            decoded, surprise = exchange(index, head(index, filters))
            seen = join(squash(decoded[..., part.bands]), magnitude(surprise[..., part.bands]))
            near = self._layer(f"absorb{index}.near", seen)
            near = self._layer(f"absorb{index}.features", features, plus=near, rectify=True)
            features = self._layer(f"absorb{index}.out", near, plus=features)
        features = self._block("last", features)
        carried = self._layer("carry", encodings, plus=features) if self._level else None
        return head(len(passes), None), carried

    def values(self, hidden: Array) -> Array:
        return hidden

    def propose(self, context: Context, details: Array, finer: Array) -> tuple[Array, Array]:
        seen = self._layer("propose.details", _signed_and_not(details))
        seen = self._layer("propose.features", context.features, plus=seen, rectify=True)
        seen = self._layer("propose.fold", fold(seen, self._architecture.axes), rectify=True)
        return self._layer("propose.out", seen + self._layer("propose.near", seen, rectify=True)), None

    def sighting(self, residual: Array, scale: Array) -> None:
        return None

    def aim(self, index: int, view: Array, head: Head, seen: Array) -> None:
        return None
