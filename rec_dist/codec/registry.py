"""Finds the codec of a prior, and imports it only then. ``contract`` describes the functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import cast

import numpy as np

from rec_dist.codec.contract import BlockSearch, ClipCodec, Codec, FittedCodec, Samples
from rec_dist.errors import CorruptError, InputError
from rec_dist.kinds import KINDS, Kind
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode


@dataclass(frozen=True)
class Row:
    preset: str
    kinds: tuple[Kind, ...]
    module: str
    fitted: bool = False
    """Whether it is a ``FittedCodec``."""
    clips: bool = False
    """Whether it is a ``ClipCodec``."""


CODECS = (
    Row("pyramid", ("image", "audio", "protein", "array"), "rec_dist.codec.pyramid.codec"),
    Row("pyramid", ("video",), "rec_dist.codec.video.codec", clips=True),
    Row("paper", ("image", "video", "audio", "protein"), "rec_dist.codec.paper.codec", fitted=True),
)
PRESETS = tuple(dict.fromkeys(row.preset for row in CODECS))


def _row(signal: Signal, prior: Prior) -> Row:
    if prior.preset not in PRESETS:
        raise InputError(f"the prior is of an unknown preset, {prior.preset!r}")
    if prior.kind != signal.kind:
        raise InputError(f"the prior is for {prior.kind}, and cannot code {signal.kind}")
    for row in CODECS:
        if row.preset == prior.preset and signal.kind in row.kinds:
            return row
    raise InputError(f"the {prior.preset} preset cannot code {signal.kind}")


def _codec(signal: Signal, prior: Prior) -> Codec:
    return cast(Codec, import_module(_row(signal, prior).module))


def is_fitted(preset: str | None) -> bool:
    return any(row.fitted for row in CODECS if row.preset == preset)


def fitted_codec(signal: Signal, prior: Prior) -> FittedCodec | None:
    return cast(FittedCodec, _codec(signal, prior)) if _row(signal, prior).fitted else None


def codes_clips(signal: Signal, prior: Prior) -> bool:
    return _row(signal, prior).clips


def clip_codec(signal: Signal, prior: Prior) -> ClipCodec:
    if not codes_clips(signal, prior):
        raise CorruptError(f"the {prior.preset} preset has neither chains nor planes")
    return cast(ClipCodec, _codec(signal, prior))


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    return tuple(_codec(signal, prior).tile_shape(signal, prior, tile))


def encode_tiles(
    samples: Sequence[Samples],
    signals: Sequence[Signal],
    prior: Prior,
    goals: Sequence[Goal],
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> list[EncodedTile]:
    """Tiles of one kind: as one batch if the codec gains by that, and else one by one."""
    if len(samples) > 1 and (fitted := fitted_codec(signals[0], prior)):
        return fitted.encode_tiles(samples, signals, prior, goals, settings, block_search)
    tiles = zip(samples, signals, goals, strict=True)
    return [encode_tile(tile, signal, prior, goal, settings, block_search) for tile, signal, goal in tiles]


def encode_tile(
    samples: Samples,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    return _codec(signal, prior).encode_tile(samples, signal, prior, goal, settings, block_search)


def survey_tile(samples: Samples, signal: Signal, prior: Prior) -> Curve:
    return _codec(signal, prior).survey_tile(samples, signal, prior)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    if preview and not KINDS[signal.kind].has_previews:
        raise InputError(f"only images have previews, not {signal.kind}")
    return (clip_codec if signal.yuv else _codec)(signal, prior).decode_tile(code, signal, prior, preview)
