"""Decodes any part of an item from either container, touching only the tiles that it needs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rec_dist.codec import registry
from rec_dist.errors import InputError, attempt, naming
from rec_dist.jobs.spines import Leaning, Spines
from rec_dist.kinds import KINDS
from rec_dist.media.base import ClipReader, Reader, region_shape
from rec_dist.prior import Prior
from rec_dist.records import LEVELS, Region, Signal, TileCode
from rec_dist.storage.items import CodedItem, ItemHeader
from rec_dist.storage.links import check_link, mark
from rec_dist.storage.priors import find_shipped
from rec_dist.yuv import Raster

Tiles = Callable[[int], np.ndarray]


@dataclass(frozen=True)
class CodedTile:
    """All that decoding a tile takes, but for the prior."""

    code: TileCode
    signal: Signal
    preview: int
    label: str
    leaning: Leaning | None = None

    def decode(self, prior: Prior, spines: Spines) -> np.ndarray:
        """Its samples, which for a signal with ``yuv`` are planes."""
        with naming(self.label):
            if self.leaning:
                place = spines.with_keys(self.leaning, self.signal, prior)
                return registry.clip_codec(self.signal, prior).decode_group(
                    self.code, self.signal, prior, place
                )
            return np.asarray(registry.decode_tile(self.code, self.signal, prior, self.preview))


class ItemDecoder:
    """An item at full size, or at 1 / 2**preview of it. Regions are in the coordinates of ``header``."""

    def __init__(self, item: CodedItem, prior: Prior | None = None, preview: int = 0) -> None:
        self.item, self.preview = item, preview
        self.prior = _find_prior(item, prior)
        self.header = _reduced(item, preview) if preview else item.header
        self._spines = Spines()

    def coded_tile(self, index: int) -> CodedTile:
        code = self.item.read_code(index, min(self.preview, LEVELS - 1))
        label = self.item.label if self.header.tile_count == 1 else f"{self.item.label}, tile {index}"
        leaning = None
        if spines := [self.item.read_code(spine) for spine in self.header.spines_of(index)]:
            check_link(code, map(mark, spines), label)
            leaning = Leaning.of(self.header, index, spines)
        return CodedTile(code, self.item.header.tile_signal(index), self.preview, label, leaning)

    def tile(self, index: int) -> np.ndarray:
        return self.coded_tile(index).decode(self.prior, self._spines)

    def _overlaps(self, region: Region) -> Iterator[tuple[int, Region, Region]]:
        """Each tile that a region touches, and where their common part is in the region and in the tile."""
        for index in self.header.tiles_in(region):
            place = self.header.region(index)
            common = [
                (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, place, strict=True)
            ]
            yield index, _within(common, region), _within(common, place)

    def read(self, region: Region, tile: Tiles | None = None) -> np.ndarray:
        """The samples of ``region``. ``tile`` may stand in for decoding here: a cache, or workers."""
        samples = np.empty(region_shape(region), self.header.signal.dtype)
        for index, there, here in self._overlaps(region):
            decoded = (tile or self.tile)(index)
            if self.header.signal.yuv is None:
                samples[there] = decoded[here]
                continue
            from rec_dist.media.video.planes import ToRgb

            to_rgb = ToRgb(self.header.tile_signal(index))
            for frame, planes in zip(samples[there], decoded[here[0]], strict=True):
                frame[...] = to_rgb(planes)[here[1:]]
        return samples

    def read_planes(self, region: Region, tile: Tiles | None = None) -> np.ndarray:
        """As ``Source.read_planes``, of a region that starts at a whole chroma sample."""
        frames, height, width, _ = region_shape(region)
        raster = Raster(height, width, self.header.signal.raster.spans)
        samples = np.empty((frames, raster.size), self.header.signal.dtype)
        for index, there, here in self._overlaps(region):
            own = self.header.tile_signal(index).raster
            found = zip(own.planes((tile or self.tile)(index)[here[0]]), own.windows(*here[1:3]), strict=True)
            wanted = zip(raster.planes(samples[there[0]]), raster.windows(*there[1:3]), strict=True)
            for (source, taken), (target, put) in zip(found, wanted, strict=True):
                target[:, *put] = source[:, *taken]
        return samples

    def reader(self, tile: Tiles | None = None) -> Reader:
        read = partial(self.read, tile=tile)
        return ClipReader(read, partial(self.read_planes, tile=tile)) if self.header.signal.yuv else read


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
        self._prior, self._spines = prior, Spines()

    def decode(self, coded: Sequence[CodedTile]) -> list[Any]:
        return [attempt(tile.label, tile.decode, self._prior, self._spines) for tile in coded]

    def close(self) -> None:
        """It holds nothing open."""
