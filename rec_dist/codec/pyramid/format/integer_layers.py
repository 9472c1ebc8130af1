"""The second generation's layers on the CPU's kernels, and their weights as a prior stores them.

Every step is integer arithmetic or one IEEE operation, so all processors get the same bits.
"""

import copy
from collections.abc import Mapping
from functools import cache

import numpy as np

from rec_dist.codec.pyramid.format.integer_network import (
    ACTIVATION_UNIT,
    MOST_WEIGHT,
    IntegerArchitecture,
    Layer,
)
from rec_dist.codec.pyramid.format.network import Architecture
from rec_dist.native import passes
from rec_dist.native.layers import ExactLayer, IntegerLayer, Links

Arrays = Mapping[str, np.ndarray]
SCALE = ".scale"
"""Ends the name of the array that tells what one unit of a kernel is worth, for each output."""
_UNIT = np.float32(ACTIVATION_UNIT)


def to_integers(architecture: IntegerArchitecture, weights: Arrays) -> dict[str, np.ndarray]:
    """Trained floats as they are stored: int8 kernels with their scales, and all else in float32."""
    stored = {name: np.asarray(array, np.float32) for name, array in weights.items()}
    for level in (0, 1):
        for name, layer in architecture.layers(level).items():
            if layer.result != "filters":
                key = f"{architecture.network(level)}/{name}"
                stored[key + SCALE] = np.maximum(np.abs(stored[key]).max(axis=0), 1e-12) / MOST_WEIGHT
                stored[key] = np.rint(stored[key] / stored[key + SCALE]).astype(np.int8)
    return stored


def to_floats(stored: Arrays) -> dict[str, np.ndarray]:
    """A prior's arrays, of either generation, as training and fine-tuning take them."""
    return {
        name: array.astype(np.float32) * stored.get(name + SCALE, 1)
        for name, array in stored.items()
        if not name.endswith(SCALE)
    }


def rounded(architecture: Architecture, weights: Arrays) -> Arrays:
    """The floats that the weights will be once stored."""
    return (
        to_floats(to_integers(architecture, weights))
        if isinstance(architecture, IntegerArchitecture)
        else weights
    )


class IntegerLayers:
    """See ``integer_network.Layers``. Each is packed at its first use, so a decoder skips the encoder's."""

    def __init__(self, layers: Mapping[str, Layer], arrays: Arrays) -> None:
        self._layers, self._arrays = layers, arrays
        self._integer, self._exact = cache(self._pack_integer), cache(self._pack_exact)
        self._links: Links = None

    def linked(self, links: np.ndarray) -> "IntegerLayers":
        """The same layers, for a batch of blocks."""
        twin = copy.copy(self)
        twin._links = links
        return twin

    def _pack_integer(self, name: str) -> IntegerLayer:
        layer, scale, bias = self._layers[name], self._arrays[name + SCALE], self._arrays[f"{name}.bias"]
        # An activation is in units already, and is rounded down.
        terms = (
            (scale, bias / _UNIT + np.float32(0.5))
            if layer.result == "activations"
            else (scale * _UNIT, bias)
        )
        return IntegerLayer(layer.sources, self._arrays[name], *terms)

    def _pack_exact(self, name: str) -> ExactLayer:
        return ExactLayer(self._layers[name].sources, self._arrays[name])

    def run(self, name: str, *sources: np.ndarray | None, skip: np.ndarray | None = None) -> np.ndarray:
        layer, present = self._layers[name], [source for source in sources if source is not None]
        if layer.result == "activations":
            return self._integer(name).activations(present, skip, self._links)
        return self._integer(name).values(present, self._links)[..., : layer.outputs]

    def filter(self, name: str, *sources: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        return self._exact(name)([source for source in sources if source is not None], self._links)

    def squash(self, *values: np.ndarray) -> np.ndarray:
        return passes.squash(values)

    def slopes(self, image: np.ndarray, axes: int) -> np.ndarray:
        return passes.slopes(image, axes)

    def activations(self, values: np.ndarray) -> np.ndarray:
        return (values / _UNIT).astype(np.uint8)

    def values(self, activations: np.ndarray) -> np.ndarray:
        return activations * _UNIT
