"""The ``paper`` preset's side of ``codec.registry``: COMBINER and RECOMBINER, at the one rate of a prior."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import cast

import jax
import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import SectionWriter
from rec_dist.codec.contract import BlockSearch, Target
from rec_dist.codec.paper.encoder.fitting import AStarChooser, Fitter, schedule_of
from rec_dist.codec.paper.format.blocks import BLOCK_BITS, count_blocks
from rec_dist.codec.paper.format.network import Network
from rec_dist.codec.paper.format.prior import PaperModel, from_prior
from rec_dist.codec.paper.format.signal import centre_of, count_planes, pad_planes, to_planes
from rec_dist.codec.paper.format.tile import (
    BLOCK_BITS_RANGE,
    LEVEL,
    Header,
    Indices,
    index_bytes,
    network_for,
    read_tile,
    write_tile,
)
from rec_dist.errors import InputError, TargetError
from rec_dist.kinds import KINDS, Kind
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode
from rec_dist.sampling.blocks.astar import search_blocks
from rec_dist.sampling.randomness import check_unsigned

_POSITIONS_IN_A_BATCH = 1 << 20
"""Fitting keeps every layer's activations, about 1 kB for each position."""
_LEAST_USE_OF_A_SIZE = 0.75
"""A prior that leaves more of a size unused is the wrong one for it."""
_ADVICE = "leave out the target, or train a prior for it with `rec-dist train --preset paper --bpp B`"


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    """Whole patches. An item with no more patches than a tile is one tile, whichever way up it is."""
    config = from_prior(prior).config
    lengths, sides = signal.shape[:-1], config.extent(config.tile_patches)
    if tile:
        sides = config.extent(config.grid((tile,) * len(sides)))
        if signal.kind == "video":
            sides = (config.extent(config.tile_patches)[0], *sides[1:])
    elif math.prod(config.grid(lengths)) <= math.prod(config.tile_patches):
        sides = lengths
    return (*map(min, sides, lengths), signal.shape[-1])


def other_rate(prior: Prior) -> TargetError:
    """The error for a target that only another prior could meet."""
    model = from_prior(prior)
    config = model.config
    blocks = count_blocks(Network(config, config.whole), model.levels, BLOCK_BITS)
    rate = BLOCK_BITS * sum(map(math.prod, blocks.values())) / math.prod(config.extent(config.whole))
    unit = KINDS[cast(Kind, prior.kind)].rate_unit
    return TargetError(f"a paper prior has one rate, and this one's is about {rate:.2g} {unit}: {_ADVICE}")


def _block_bits(settings: Settings) -> int:
    if settings.search == "chain":
        raise InputError("the paper preset searches by A* only")
    check_unsigned("seed", settings.seed, 64)
    bits = BLOCK_BITS if settings.block_bits is None else settings.block_bits
    if bits not in BLOCK_BITS_RANGE:
        raise InputError(
            f"a paper block has {BLOCK_BITS_RANGE[0]} to {BLOCK_BITS_RANGE[-1]} bits, not {bits}"
        )
    return bits


def _tiles(signal: Signal, prior: Prior, tile: int | None) -> Iterator[tuple[Signal, int]]:
    """Each size of tile in an item, the largest first, and how many there are of it."""
    sides = tile_shape(signal, prior, tile)
    parts = [[(side, n // side), (n % side, 1)] for n, side in zip(signal.shape, sides, strict=True)]
    for choice in product(*parts):
        shape, counts = zip(*choice, strict=True)
        if all(shape):
            yield replace(signal, shape=shape), math.prod(counts)


def _code_size(signal: Signal, model: PaperModel, settings: Settings) -> int:
    """Of a tile with nothing kept exactly and no bound on its errors."""
    bits, sections = _block_bits(settings), SectionWriter()
    samples = np.zeros((1, signal.shape[-1]))
    Header(bits, settings.seed, centre_of(samples, signal), exact.Kept(None, samples[:0])).write(
        sections[LEVEL, "side"], signal
    )
    for name, length in index_bytes(signal, model, bits).items():
        sections[LEVEL, name].write_array(np.zeros(length), 8)
    return sections.size


def check_target(
    signal: Signal, prior: Prior, settings: Settings, target: Target, tile: int | None = None
) -> None:
    """The prior has one rate, which a target can only confirm."""
    if target.sets_quality:
        raise other_rate(prior)
    if target.max_bytes is not None and target.max_error is not None:
        raise TargetError("the paper preset cannot keep both a size and a largest error; drop one")
    if target.max_bytes is not None:
        check_rate(signal, prior, settings, target.max_bytes, tile)


def check_rate(
    signal: Signal, prior: Prior, settings: Settings, max_bytes: int, tile: int | None = None
) -> None:
    """Raise unless the codes of a whole item fit in ``max_bytes`` and use most of them."""
    if signal.alpha:
        raise TargetError(
            "the paper preset sends alpha exactly, so it cannot promise a size: leave out the target"
        )
    size = sum(
        count * _code_size(part, from_prior(prior), settings) for part, count in _tiles(signal, prior, tile)
    )
    if not _LEAST_USE_OF_A_SIZE * max_bytes <= size <= max_bytes:
        unit = KINDS[signal.kind].rate_unit
        rate = 8 * size / count_planes(signal) / math.prod(signal.shape[:-1])
        raise TargetError(
            f"a paper prior has one rate: this one needs {size:,} bytes ({rate:.3g} {unit}) "
            f"where the target leaves {max_bytes:,}; {_ADVICE}"
        )


def expected_seconds(signal: Signal, prior: Prior, settings: Settings, tile: int | None = None) -> float:
    """How long this process would take over a whole item, from timing two steps and a short search."""
    model, bits, schedule = from_prior(prior), _block_bits(settings), schedule_of(settings)
    tiles = [
        (network_for(part, model), count * count_planes(signal))
        for part, count in _tiles(signal, prior, tile)
    ]
    largest = tiles[0][0]
    blank = np.zeros((1, *model.config.extent(largest.grid), model.config.channels), np.float32)
    fitter = Fitter(model, largest, blank, blank + 1, schedule, bits, settings.seed)
    trial_bits, trial = min(bits, BLOCK_BITS), np.ones((64, 32))
    step_seconds = block_seconds = seconds = 0.0
    for steps in (0, 2):  # The first pass compiles.
        started = time.perf_counter()
        fitter.advance(steps, (1.0, 1.0))
        jax.block_until_ready(fitter.state)
        fitted = time.perf_counter()
        search_blocks(trial, trial, trial_bits, settings.seed, 0)
        step_seconds, block_seconds = (fitted - started) / 2, (time.perf_counter() - fitted) / len(trial)
    for network, count in tiles:
        blocks = count_blocks(network, model.levels, bits).values()
        steps = schedule.steps + schedule.steps_between_blocks * sum(in_row for _, in_row in blocks)
        seconds += count * steps * step_seconds * math.prod(network.grid) / math.prod(largest.grid)
        seconds += count * sum(map(math.prod, blocks)) * block_seconds * 2 ** (bits - trial_bits)
    return seconds


def _code_planes(
    planes: Sequence[tuple[np.ndarray, np.ndarray]],
    network: Network,
    model: PaperModel,
    settings: Settings,
    search: BlockSearch,
) -> Iterator[Indices]:
    """Fit planes of one size, with their masks, in as few batches as memory allows."""
    bits, most = _block_bits(settings), max(_POSITIONS_IN_A_BATCH // planes[0][0][..., 0].size, 1)
    for start in range(0, len(planes), most):
        items, mask = map(np.stack, zip(*planes[start : start + most], strict=True))
        fitter = Fitter(model, network, items, mask, schedule_of(settings), bits, settings.seed)
        chooser = AStarChooser(search, bits, settings.seed, settings.search_threads)
        fitter.fit()
        fitter.code(chooser)
        yield from zip(*chooser.indices, strict=True)


def encode_tiles(
    samples: Sequence[np.ndarray],
    signals: Sequence[Signal],
    prior: Prior,
    goals: Sequence[Goal],
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> list[EncodedTile]:
    """Encode tiles, fitting those with the same grid of patches as one batch."""
    model, bits = from_prior(prior), _block_bits(settings)
    networks = [network_for(signal, model) for signal in signals]
    batches: dict[Network, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for values, signal, network, goal in zip(samples, signals, networks, goals, strict=True):
        if goal.max_bytes is not None and _code_size(signal, model, settings) > goal.max_bytes:
            raise other_rate(prior)
        padded = pad_planes(to_planes(values, signal), model.config.extent(network.grid))
        batches[network] += zip(padded[0], padded[1], strict=True)
    coded = {
        network: _code_planes(planes, network, model, settings, block_search or search_blocks)
        for network, planes in batches.items()
    }
    results = []
    for values, signal, network, goal in zip(samples, signals, networks, goals, strict=True):
        header = Header(bits, settings.seed, centre_of(values, signal), exact.Kept.find(values, signal))
        planes = [next(coded[network]) for _ in range(count_planes(signal))]
        code, decoded = write_tile(values, signal, model, header, planes, goal.max_error)
        errors = exact.errors(values, decoded)
        squared_error = float(np.sum(errors**2))
        too_large = goal.max_bytes is not None and code.size > goal.max_bytes
        if too_large or (goal.max_squared_error is not None and squared_error > goal.max_squared_error):
            raise other_rate(prior)
        results.append(
            EncodedTile(
                code, squared_error, float(np.abs(errors).max()), int(exact.valid(values, signal).sum())
            )
        )
    return results


def encode_tile(
    samples: np.ndarray,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    """The prior sets the rate: a goal's step is ignored, and its size and squared error are only checked."""
    return encode_tiles([samples], [signal], prior, [goal], settings, block_search)[0]


def survey_tile(samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
    """There is no curve to share a budget on."""
    raise other_rate(prior)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    """A preview is the whole picture averaged down, since an INR's code has no coarse part."""
    samples = read_tile(code, signal, from_prior(prior))
    if not preview:
        return samples
    sums, counts = samples.astype(np.float64), np.ones((*samples.shape[:2], 1))
    for axis in (0, 1):
        starts = np.arange(0, samples.shape[axis], min(1 << preview, samples.shape[axis]))
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    return exact.to_samples(sums / counts, signal)
