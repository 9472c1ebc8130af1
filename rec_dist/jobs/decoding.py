"""Decodes any part of an item from either container, touching only the tiles that it needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rec_dist.codec import registry
from rec_dist.errors import InputError, attempt, naming
from rec_dist.kinds import KINDS
from rec_dist.media.base import region_shape
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Region, Signal, TileCode
from rec_dist.storage.items import CodedItem, ItemHeader
from rec_dist.storage.priors import find_shipped


@dataclass(frozen=True)
class CodedTile:
    """All that decoding a tile takes, but for the prior."""

    code: TileCode
    signal: Signal
    preview: int
    label: str

    def decode(self, prior: Prior) -> np.ndarray:
        with naming(self.label):
            return np.asarray(registry.decode_tile(self.code, self.signal, prior, self.preview))


class ItemDecoder:
    """An item at full size, or at 1 / 2**preview of it. Regions are in the coordinates of ``header``."""

    def __init__(self, item: CodedItem, prior: Prior | None = None, preview: int = 0) -> None:
        self.item, self.preview = item, preview
        self.prior = _find_prior(item, prior)
        self.header = _reduced(item, preview) if preview else item.header

    def coded_tile(self, index: int) -> CodedTile:
        code = self.item.read_code(index, min(self.preview, LEVELS - 1))
        label = self.item.label if self.header.tile_count == 1 else f"{self.item.label}, tile {index}"
        return CodedTile(code, self.item.header.tile_signal(index), self.preview, label)

    def tile(self, index: int) -> np.ndarray:
        return self.coded_tile(index).decode(self.prior)

    def read(self, region: Region, tile: Callable[[int], np.ndarray] | None = None) -> np.ndarray:
        """The samples of ``region``. ``tile`` may stand in for decoding here: a cache, or workers."""
        samples = np.empty(region_shape(region), self.header.signal.dtype)
        for index in self.header.tiles_in(region):
            place = self.header.region(index)
            common = [
                (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, place, strict=True)
            ]
            samples[_within(common, region)] = (tile or self.tile)(index)[_within(common, place)]
        return samples


def _within(spans: Sequence[tuple[int, int]], frame: Region) -> Region:
    return tuple(slice(a - part.start, b - part.start) for (a, b), part in zip(spans, frame, strict=True))


def _find_prior(item: CodedItem, given: Prior | None) -> Prior:
    digest = item.header.prior_digest
    if given and given.digest.startswith(digest):
        return given
    prior = item.embedded_prior() or find_shipped(digest)
    if prior is None:
        found = f"the one given is {given.digest[: len(digest)]}" if given else "pass it with --prior"
        raise InputError(
            f"{item.label}: needs the prior {digest}, which this rec-dist does not ship; {found}"
        )
    return prior


def _reduced(item: CodedItem, preview: int) -> ItemHeader:
    header = item.header
    if not isinstance(preview, int) or not 0 <= preview <= LEVELS:
        raise InputError(f"the preview level must be from 0 to {LEVELS}, not {preview!r}")
    if not KINDS[header.signal.kind].has_previews:
        raise InputError(f"{item.label}: only an image has previews, and this is {header.signal.kind}")
    factor = 2**preview
    if any(count > 1 and side % factor for count, side in zip(header.grid, header.tile_shape, strict=True)):
        raise InputError(f"{item.label}: its tiles are no multiple of {factor}, so it has no such preview")

    def shrunk(shape: tuple[int, ...]) -> tuple[int, ...]:
        return (math.ceil(shape[0] / factor), math.ceil(shape[1] / factor), shape[2])

    signal = replace(header.signal, shape=shrunk(header.signal.shape))
    # So that a writer can scale the resolution and the georeferencing.
    metadata = replace(header.metadata, fields={**header.metadata.fields, "reduced": factor})
    return replace(header, signal=signal, tile_shape=shrunk(header.tile_shape), metadata=metadata)


class TileWorker:
    """Decodes the tiles of one large item for a driver that writes them to a single file."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior

    def decode(self, coded: Sequence[CodedTile]) -> list[Any]:
        return [attempt(tile.label, tile.decode, self._prior) for tile in coded]

    def close(self) -> None:
        """It holds nothing open."""
