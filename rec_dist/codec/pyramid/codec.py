"""The ``pyramid`` preset for images, audio, proteins and arrays."""

import math

import numpy as np

from rec_dist.codec.common.grid import even_side
from rec_dist.codec.common.planes import GUIDED_ARRAYS, plane_axes
from rec_dist.codec.contract import BlockSearch
from rec_dist.codec.pyramid.format import plan
from rec_dist.codec.pyramid.format import tile as pyramid
from rec_dist.codec.pyramid.format.level import Level, Prediction
from rec_dist.errors import InputError
from rec_dist.kinds import KINDS
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Curve, EncodedTile, Goal, Settings, Signal, TileCode

_ARRAY_DEPTH = 16
_BLOCK_VALUES, _BLOCK_DEPTH = 2**21, 128
"""A tile of a guided array has at most so many values, and so many along each axis but its two longest."""
_MAP_CELL = 16


def _block_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Cut the longest side into more equal parts until the tile is small enough."""
    planar = plane_axes(shape)
    parts = [1 if axis in planar else -(-length // _BLOCK_DEPTH) for axis, length in enumerate(shape)]
    while True:
        sides = [-(-length // count) for length, count in zip(shape, parts, strict=True)]
        if math.prod(sides) <= _BLOCK_VALUES:
            return tuple(sides)
        # A slice gains more from its area than a stack from its depth.
        axis = max(range(len(sides)), key=lambda axis: sides[axis] * (1 if axis in planar else 4))
        parts[axis] += parts[axis] // 8 + 1


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    """The shape of a regular grid's tiles. ``tile`` is a picture's side, or a number of samples or atoms."""
    if pyramid.tile_layout(signal, prior) is GUIDED_ARRAYS and not tile:
        return _block_shape(signal.shape)
    shape = list(signal.shape)
    long = {"image": [0, 1], "array": plane_axes(signal.shape)}.get(signal.kind, [0])
    if signal.kind == "array":
        short = [axis for axis in range(len(shape)) if axis not in long]
        for axis in short:
            depth = _ARRAY_DEPTH if len(short) == 1 else math.isqrt(_ARRAY_DEPTH)
            shape[axis] = -(-shape[axis] // -(-shape[axis] // depth))
    most = KINDS[signal.kind].tile_side
    if signal.kind == "audio":
        most = max(2 * most // max(shape[1], 2), 4096)
    elif signal.kind == "array":
        most = max(most, most * most // min(math.prod(shape) // max(shape), most) // 2)
    for axis in long:
        shape[axis] = min(tile, shape[axis]) if tile else even_side(shape[axis], most)
    return tuple(shape)


def encode_tile(
    samples: np.ndarray,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    from rec_dist.codec.pyramid.encoder import targets  # Decoding must not wait for the encoder's imports.

    return targets.encode_tile(samples, signal, prior, goal, settings, block_search)


def survey_tile(samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
    from rec_dist.codec.pyramid.encoder import targets

    return targets.survey_tile(samples, signal, prior)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    return pyramid.decode_tile(code, signal, prior, preview)


def bit_map(code: TileCode, signal: Signal, prior: Prior) -> np.ndarray:
    """Where an image's bits went: ``[LEVELS, height / 16, width / 16]``.

    Blocks mix latents from all over the tile, so a level's bits are spread as its plan spreads them.
    """
    if signal.kind != "image" or prior.preset != "pyramid":
        raise InputError("only images of the pyramid preset have a map of their bits")
    rows, columns = (-(-side // _MAP_CELL) for side in signal.shape[:2])
    shares = np.full((LEVELS, rows, columns), 1e-12)

    def watch(level: Level, predicted: Prediction) -> None:
        information = predicted.mask.spread(np.log1p(plan.scales(predicted.bins) ** 2), np.float64)
        positions, side = information[0].sum(axis=-1), 2 << level.number
        repeat, pool = max(side // _MAP_CELL, 1), max(_MAP_CELL // side, 1)
        cells = positions.repeat(repeat, 0).repeat(repeat, 1) / repeat**2
        for axis in (0, 1):
            cells = np.add.reduceat(cells, np.arange(0, cells.shape[axis], pool), axis)
        shares[min(level.number, LEVELS - 1)] += cells[:rows, :columns]

    pyramid.decode_tile(code, signal, prior, watch=watch)
    bits = [
        sum(8 * len(data) for (own, _), data in code.sections.items() if own == level)
        for level in range(LEVELS)
    ]
    return shares * (np.array(bits) / shares.sum(axis=(1, 2)))[:, None, None]
