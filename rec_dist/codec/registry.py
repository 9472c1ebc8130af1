"""The codec as workers see it: one tile to its code and back, for every preset and kind."""

from importlib import import_module
from typing import Any

import numpy as np

from rec_dist.codec.contract import BlockSearch
from rec_dist.errors import InputError
from rec_dist.prior import Prior
from rec_dist.records import Curve, EncodedTile, Goal, Settings, Signal, TileCode


def _codec(signal: Signal, prior: Prior) -> Any:
    """The module that codes this signal."""
    if prior.preset not in ("pyramid", "paper"):
        raise InputError(f"the prior is of an unknown preset, {prior.preset!r}")
    if prior.kind != signal.kind:
        raise InputError(f"the prior is for {prior.kind}, and cannot code {signal.kind}")
    if prior.preset == "paper":
        return import_module("rec_dist.codec.paper.codec")
    return import_module(
        "rec_dist.codec.video.codec" if signal.kind == "video" else "rec_dist.codec.pyramid.codec"
    )


def tile_shape(signal: Signal, prior: Prior, tile: int | None = None) -> tuple[int, ...]:
    return tuple(_codec(signal, prior).tile_shape(signal, prior, tile))


def encode_tile(
    samples: np.ndarray,
    signal: Signal,
    prior: Prior,
    goal: Goal,
    settings: Settings,
    block_search: BlockSearch | None = None,
) -> EncodedTile:
    """``signal.shape`` is the tile's. ``block_search`` replaces the in-process A* search."""
    codec = _codec(signal, prior)
    return codec.encode_tile(samples, signal, prior, goal, settings, block_search)


def survey_tile(samples: np.ndarray, signal: Signal, prior: Prior) -> Curve:
    """A cheap estimate, from which ``rates.share`` splits a budget among tiles."""
    codec = _codec(signal, prior)
    return codec.survey_tile(samples, signal, prior)


def decode_tile(code: TileCode, signal: Signal, prior: Prior, preview: int = 0) -> np.ndarray:
    """The samples, or for an image with ``preview`` the picture halved so many times."""
    if preview and signal.kind != "image":
        raise InputError(f"only images have previews, not {signal.kind}")
    return _codec(signal, prior).decode_tile(code, signal, prior, preview)
