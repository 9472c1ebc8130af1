"""The networks of the second generation: 8-bit activations and 7-bit weights, beside a few float filters.

Coefficients span many orders of magnitude, so integer layers see only their logarithms (``squash``). A mean
must be linear in them, so it is a mix of float filters whose shares the integer layers choose.

There are no positional latents: training silenced them on photos, sound and proteins alike.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal, NamedTuple, Protocol

import numpy as np

from rec_dist.codec.common.layers import Array, fold, namespace, unfold
from rec_dist.codec.pyramid.format.network import Architecture, Context, Exchange, Gain, Head, Pass

ACTIVATION_UNIT = 1 / 32
"""An activation is a byte times this. Training clips and rounds so too, so nothing needs calibrating."""
MOST_WEIGHT = 63
"""With 7 bits, AVX2's sum of two products fits in 16."""
PASS_FILTERS, _MOST_MIXED = 16, 4
_PLACE_CHANNELS = 4


class IntegerWidths(NamedTuple):
    """The shape of one network. Channels of activations come in multiples of 16."""

    features: int
    bottleneck: int
    """Of the residual blocks, and of the layer that takes in a pass."""
    hidden: int
    inherited: int
    """Of the coarser level's features."""
    view: int
    """Of the encoder's own layers."""
    probes: int
    """Float filters of the coarser image."""
    side: int
    """Of the float filters."""
    blocks: tuple[int, ...]
    """Residual blocks before each head."""
    passes: tuple[Pass, ...]

    @property
    def positional(self) -> int:
        return 0


Windows = tuple[tuple[int, int, int], ...]
"""The rows and columns of each source's window, and its channels."""


class Layer(NamedTuple):
    """Its kernel is one matrix, whose rows run over sources, their rows and columns, and their channels."""

    result: Literal["activations", "outputs", "filters"]
    outputs: int
    sources: Windows

    @property
    def inputs(self) -> int:
        return sum(rows * columns * channels for rows, columns, channels in self.sources)


def squashed_channels(count: int) -> int:
    """A positive and a negative part of each, padded so that a position is whole words."""
    return 2 * (count + count % 2)


# Each band is coded on a chessboard, one pass behind the band before. No two details of a pass are then at
# one position, or neighbours in one band. The finest level holds few bits and takes fewer passes.
_STAGGERED = (Pass(0, 2, (0, 1)), Pass(0, 2, (1, 0)), Pass(2, 9))
_WAVEFRONT = (Pass(0, 1, 0), Pass(0, 2, (1, 0)), Pass(1, 3, (1, 0)), Pass(2, 9, (1, *[0] * 6)), Pass(3, 9, 1))
_FINE = IntegerWidths(32, 32, 16, 16, 16, 16, 3, (0, 0, 0, 1), _STAGGERED)
_COARSE = IntegerWidths(80, 48, 32, 48, 32, 32, 5, (1, 0, 1, 0, 0, 1), _WAVEFRONT)


@dataclass(frozen=True)
class IntegerArchitecture(Architecture):
    generation: ClassVar[int] = 2
    sees_finer: ClassVar[bool] = True
    """Whether the encoder's layers see the next finer level."""
    fine: IntegerWidths = _FINE
    coarse: IntegerWidths = _COARSE

    def schedule(self, level: int) -> tuple[Pass, ...]:
        return self.widths(level).passes

    def widths(self, level: int) -> IntegerWidths:
        return self.coarse if level else self.fine

    def filters(self, level: int, part: Pass) -> int:
        return min(PASS_FILTERS // part.size, _MOST_MIXED)

    def guide_channels(self, level: int) -> int:
        return self.guides * self.bands

    def probes(self, level: int) -> dict[str, Windows]:
        """The float filters that see the coarser image."""
        side, channels = self.widths(level).side, self.channels * (self.axes if self.centred else 1)
        guide = ((1, 1, self.guide_channels(level)),) if self.guides else ()
        return {"probe": ((side if self.axes == 2 else 1, side, channels), *guide)}

    def bind(self, level: int, layers: "Layers") -> "IntegerNetwork":
        return IntegerNetwork(self, level, layers)

    def layers(self, level: int) -> dict[str, Layer]:
        return _layers(self, min(level, 1))

    def shapes(self, level: int) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        for name, layer in self.layers(level).items():
            shapes[name] = layer.inputs, layer.outputs
            if layer.result != "filters":
                shapes[f"{name}.bias"] = (layer.outputs,)
        return shapes


@lru_cache(maxsize=16)
def _layers(architecture: IntegerArchitecture, level: int) -> dict[str, Layer]:
    own, cell, bands = architecture.widths(level), 2**architecture.axes, architecture.at(level).bands
    features, bottleneck, hidden, view = own.features, own.bottleneck, own.hidden, own.view
    layers = {}

    def near(channels: int, side: int = 3) -> tuple[int, int, int]:
        return side if architecture.axes == 2 else 1, side, channels

    def add(
        name: str, outputs: int, *sources: int | tuple[int, int, int], result: str = "activations"
    ) -> None:
        windows = [(1, 1, source) if isinstance(source, int) else source for source in sources if source]
        layers[name] = Layer(result, outputs, tuple(windows))  # type: ignore[arg-type]

    def add_block(name: str) -> None:
        add(f"{name}.in", bottleneck, features)
        add(f"{name}.near", bottleneck, near(bottleneck))
        add(f"{name}.out", features, bottleneck)

    guide, probes = architecture.guide_channels(level), architecture.probes(level)
    for name, windows in probes.items():
        add(name, own.probes, *windows, result="filters")
    add("parent", cell * own.inherited, architecture.coarse.features)
    add(
        "stem",
        features,
        *[2 * own.probes] * len(probes),
        own.inherited,
        _PLACE_CHANNELS,
        squashed_channels(guide),
    )
    add_block("context")
    for index, outputs in enumerate(architecture.outputs(level)):
        known = near(max(part.stop for part in own.passes[:index]), own.side) if index else 0
        seen = near(squashed_channels(2 * own.passes[index - 1].size)) if index else 0
        add(f"filter{index}", PASS_FILTERS, *[own.probes] * len(probes), known, result="filters")
        add(f"absorb{index}.in", bottleneck, features, 2 * PASS_FILTERS, seen)
        add(f"absorb{index}.out", features, bottleneck)
        for block in range(own.blocks[index]):
            add_block(f"block{index}.{block}")
        add(f"inr{index}.hidden", hidden, features)
        add(f"inr{index}.out", outputs, hidden, result="outputs")

    finer = squashed_channels(cell * bands) if level and architecture.sees_finer else 0
    add("view.in", view, features, near(squashed_channels(bands)), finer)
    add("view.near", view, near(view))
    for index, part in enumerate(own.passes):
        add(f"aim{index}.in", view, view, hidden, squashed_channels(2 * part.size))
        add(f"aim{index}.out", 2 * part.size, view, result="outputs")
    return layers


class Layers(Protocol):
    """Runs one network's layers, in integers or in JAX. Sources that are None are left out."""

    def run(self, name: str, *sources: Array, skip: Array = None) -> Array:
        """Activations, or a head's outputs."""

    def filter(self, name: str, *sources: Array) -> tuple[Array, Array]:
        """Float filters, and the same squashed."""

    def squash(self, *values: Array) -> Array:
        """Activations of about ``lb(1 + |x|) / 2``: for all positive parts, then for all negative ones."""

    def slopes(self, image: Array, axes: int) -> Array:
        """Differences to the next column, and after them to the next row; 0 at the last."""

    def activations(self, values: Array) -> Array:
        """Of values that are already multiples of the unit."""

    def values(self, activations: Array) -> Array: ...


class IntegerNetwork:
    """See ``network.Network``."""

    def __init__(self, architecture: IntegerArchitecture, level: int, layers: Layers) -> None:
        self._architecture, self._level, self._layers = architecture, level, layers
        self._widths, self._run = architecture.widths(level), layers.run

    def _block(self, name: str, features: Array) -> Array:
        near = self._run(f"{name}.near", self._run(f"{name}.in", features))
        return self._run(f"{name}.out", near, skip=features)

    def _place(self, tilt: Array, height: int, width: int) -> Array:
        """The colour of each square, which level this is, and how much coarser its step is than the last."""
        xp, fixed = namespace(tilt), np.zeros((2, 2, _PLACE_CHANNELS), np.float32)
        fixed[..., :3] = 0, self._level == 1, self._level > 2
        fixed[0, 1, 0] = fixed[1, 0, 0] = 1
        change = xp.clip(xp.round((1 - tilt) * 4 / ACTIVATION_UNIT), 0, 255) * ACTIVATION_UNIT
        squares = self._layers.activations(fixed + change.reshape(-1, 1, 1, 1) * np.eye(_PLACE_CHANNELS)[3])
        return xp.tile(squares, (1, -(-height // 2), -(-width // 2), 1))[:, :height, :width]

    def _probe(self, coarse: Array, guide: Array, gain: Gain) -> list[tuple[Array, Array]]:
        layers, architecture = self._layers, self._architecture
        if not architecture.centred:
            image = coarse
        elif gain.field is None:
            image = layers.slopes(coarse, architecture.axes)
        else:  # The field's own edges are none of the picture's.
            image = layers.slopes(coarse / gain.field, architecture.axes) * gain.field
        return [layers.filter("probe", image, guide)]

    def context(self, coarse: Array, parent: Array, guide: Array, gain: Gain) -> Context:
        probes, squashed = zip(*self._probe(coarse, guide, gain), strict=True)
        (batch, height, width, _), axes = squashed[0].shape, self._architecture.axes
        if parent is None:
            shape = batch, height, width, self._widths.inherited
            inherited = namespace(squashed[0]).zeros(shape, squashed[0].dtype)
        else:
            inherited = unfold(self._run("parent", parent), axes)[:, :height, :width]
        seen = None if guide is None else self._layers.squash(guide)
        features = self._run("stem", *squashed, inherited, self._place(gain.tilt, height, width), seen)
        return Context(self._block("context", features), probes)

    def information(self, context: Context) -> None:
        return None

    def walk(self, context: Context, positional: Array, exchange: Exchange) -> tuple[Head, Array]:
        (features, probes), layers, passes = context, self._layers, self._widths.passes
        known = seen = None
        for index, blocks in enumerate(self._widths.blocks):
            filters, squashed = layers.filter(f"filter{index}", *probes, known)
            near = self._run(f"absorb{index}.in", features, squashed, seen)
            features = self._run(f"absorb{index}.out", near, skip=features)
            for block in range(blocks):
                features = self._block(f"block{index}.{block}", features)
            hidden = self._run(f"inr{index}.hidden", features)
            head = Head(hidden, self._run(f"inr{index}.out", hidden))
            if index < len(passes):
                part = passes[index]
                mixed = filters[..., : self._architecture.filters(self._level, part) * part.size]
                decoded, surprise = exchange(index, head._replace(filters=mixed))
                known = decoded[..., : max(earlier.stop for earlier in passes[: index + 1])]
                seen = layers.squash(decoded[..., part.bands], surprise[..., part.bands])
        return head, features

    def values(self, hidden: Array) -> Array:
        return self._layers.values(hidden)

    def propose(self, context: Context, details: Array, finer: Array) -> tuple[Array, Array]:
        axes, squash = self._architecture.axes, self._layers.squash
        below = squash(fold(finer, axes)) if self._level and self._architecture.sees_finer else None
        view = self._run("view.in", context.features, squash(details), below)
        return None, self._run("view.near", view, skip=view)

    def sighting(self, residual: Array, scale: Array) -> Array:
        return self._layers.squash(residual, residual / (0.5 + 0.5 * scale))

    def aim(self, index: int, view: Array, head: Head, seen: Array) -> Array:
        return self._run(f"aim{index}.out", self._run(f"aim{index}.in", view, head.hidden, seen))
