"""The header of a new item: its signal, its tiles, its prior and its metadata."""

import math
from contextlib import suppress
from dataclasses import replace

from rec_dist.codec import registry
from rec_dist.errors import TargetError, naming
from rec_dist.jobs.budgets import item_budget, spare_bytes
from rec_dist.jobs.recipe import Recipe
from rec_dist.media import keeping
from rec_dist.media.base import Metadata, Source
from rec_dist.prior import Prior
from rec_dist.records import Signal
from rec_dist.storage.items import ItemHeader

_CODEC_AXES = 4
"""A codec chooses the sides along this many axes."""
_SMALL_TILE_SAMPLES, _MOST_PLANES = 1 << 16, 256


def new_header(source: Source, recipe: Recipe, label: object) -> tuple[ItemHeader, tuple[str, ...]]:
    """With the notes for the user. What is over a limit is refused before any sample is read."""
    header = replace(outline_header(source, recipe, label), metadata=source.metadata)
    header = replace(header, signal=replace(source.signal, shape=header.signal.shape, yuv=header.signal.yuv))
    with naming(label):
        spare = None if header.signal.exact else spare_bytes(recipe, header)
        metadata, notes = keeping.select(header.metadata, recipe.metadata, spare)
    if recipe.tune != "psnr" and header.signal.kind != "image":
        notes.append(f"{recipe.tune} tuning is for images, so this {header.signal.kind} is tuned for PSNR")
    if _must_be_rgb(header, recipe) and source.yuv:
        notes.append(
            "frames that are split into tiles are coded as RGB under --max-error, and not in their own planes"
        )
    header = _with_suitable_prior(replace(header, metadata=metadata), recipe, label)
    header.check(label)
    return header, (*source.notes, *notes)


def _with_suitable_prior(header: ItemHeader, recipe: Recipe, label: object) -> ItemHeader:
    """So that a size which an earlier shipped prior meets is never refused. They all have the same tiles."""
    priors = recipe.priors_for(header.signal.kind, label)
    for prior in priors if len(priors) > 1 else ():
        with suppress(TargetError), naming(label):
            item_budget(replace(recipe, max_errors=None), header, prior)
            return replace(header, prior_digest=prior.digest)
    return header


def outline_header(source: Source, recipe: Recipe, label: object) -> ItemHeader:
    """Enough to count the tiles."""
    signal = replace(source.outline, shape=tuple(map(int, source.outline.shape)))
    prior = recipe.prior_for(signal.kind, label)
    with naming(label):
        sides = _tile_shape(signal, prior, recipe.tile)
    tile_shape = tuple(int(min(side, size)) for side, size in zip(sides, signal.shape, strict=True))
    header = ItemHeader(signal, tile_shape, prior.digest, Metadata())
    if registry.codes_clips(signal, prior):
        codec = registry.clip_codec(signal, prior)
        yuv = source.yuv if codec.takes_planes(prior) and not _must_be_rgb(header, recipe) else None
        header = replace(
            header, signal=replace(signal, yuv=yuv), chaining=codec.chaining(signal, prior, tile_shape)
        )
    header.check(label)
    return header


def _must_be_rgb(header: ItemHeader, recipe: Recipe) -> bool:
    """The RGB at a tile's edge depends on its neighbour's chroma, so its own planes cannot hold a bound."""
    bounded = any(bound is not None for bound in (recipe.max_error, recipe.relative_error, recipe.max_errors))
    return bounded and header.tile_shape[1:] != header.signal.shape[1:]


def _tile_shape(signal: Signal, prior: Prior, tile: int | None) -> tuple[int, ...]:
    shape = signal.shape
    if len(shape) <= _CODEC_AXES:
        return registry.tile_shape(signal, prior, tile)
    by_length = sorted(range(len(shape)), key=lambda axis: (shape[axis], axis))
    longest = sorted(by_length[-_CODEC_AXES:])
    chosen = registry.tile_shape(replace(signal, shape=tuple(shape[axis] for axis in longest)), prior, tile)
    sides = [dict(zip(longest, chosen, strict=True)).get(axis, 1) for axis in range(len(shape))]
    for axis in reversed(by_length[:-_CODEC_AXES]):  # So that many short axes do not make many tiny tiles.
        grown = math.prod(sides) * shape[axis]
        if grown <= min(_SMALL_TILE_SAMPLES, _MOST_PLANES * math.prod(sorted(sides)[-2:])):
            sides[axis] = shape[axis]
    return tuple(sides)
