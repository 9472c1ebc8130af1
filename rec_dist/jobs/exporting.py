"""Writes decoded items to files. As a worker, it does so for whole items of a store, without the driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.errors import InputError, attempt
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.kinds import KINDS
from rec_dist.media import sinks
from rec_dist.media.base import full_region, region_shape
from rec_dist.records import Region
from rec_dist.storage.delivery import as_reported, deliver, deliver_again, refuse_existing
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.lease import Witness
from rec_dist.storage.locations import Location
from rec_dist.storage.store import ZarrStore


@dataclass(frozen=True)
class Selection:
    """The part of an item to decode, at full scale. For a video, ``region`` is within the frames."""

    region: Region = ()
    frames: slice | None = None
    preview: int = 0

    def within(self, decoder: ItemDecoder) -> Region:
        signal, label, spans = decoder.item.header.signal, decoder.item.label, self.region
        if signal.kind == "video":
            spans = (self.frames or slice(None), *spans)
        elif self.frames is not None:
            raise InputError(f"{label}: frames can be selected only from a video, and this is {signal.kind}")
        axes = len(signal.shape) - bool(KINDS[signal.kind].channels)  # Channels cannot be selected.
        if len(spans) > axes:
            raise InputError(f"{label}: the region has more ranges than a region of {signal.kind} can have")
        region = full_region(signal.shape, spans)
        if 0 in region_shape(region):
            raise InputError(
                f"{label}: the selection is empty; its shape is {'×'.join(map(str, signal.shape))}"
            )
        if not self.preview:
            return region
        scaled = (slice(part.start >> self.preview, -(-part.stop >> self.preview)) for part in region[:2])
        return (*scaled, region[2])


@dataclass(frozen=True)
class Destination:
    """Where an item goes in a folder, before its kind, and so its suffix, is known."""

    name: str
    stem: str
    """A safe relative path."""
    own_suffix: str
    shares_stem: bool = False
    """Whether another item differs from it only in the suffix, which must then stay in the name."""

    def path(self, folder: Location, header: ItemHeader) -> Location:
        usual = sinks.default_suffix(header.signal, header.metadata)
        return self.with_suffix(folder, usual, KINDS[header.signal.kind].lossless_suffixes)

    def with_suffix(self, folder: Location, suffix: str, as_good: Sequence[str]) -> Location:
        if self.own_suffix.lower() in (suffix, *as_good):
            suffix = self.own_suffix
        elif self.shares_stem:
            suffix = self.own_suffix + suffix
        path = folder / (self.stem + suffix)
        if not folder.holds(path):
            raise InputError(f"{path}: a link would lead it out of {folder}")
        return path


@dataclass(frozen=True)
class Exported:
    path: Path | str
    notes: Sequence[str]


def export(
    decoder: ItemDecoder,
    region: Region,
    target: Location,
    tile: Callable[[int], np.ndarray] | None = None,
    again: bool = False,
) -> Exported:
    header, read = decoder.header, decoder.reader(tile)
    notes = (deliver_again if again else deliver)(
        target,
        lambda path: sinks.write(path, header.signal, header.metadata, read, header.tile_shape, region),
    )
    return Exported(as_reported(target), tuple(notes))


@dataclass(frozen=True)
class ExportJob:
    store: Location
    folder: Location
    selection: Selection
    overwrite: bool
    witness: Witness

    def check(self) -> None:
        """Raise unless this node reaches both the store and the folder."""
        ZarrStore(self.store).witness.check()
        self.witness.check()


class ExportWorker:
    def __init__(self, job: ExportJob) -> None:
        job.check()
        self._job, self._store = job, ZarrStore(job.store)

    def export(self, destinations: Sequence[Destination]) -> list[Any]:
        return [attempt(destination.name, self._export, destination) for destination in destinations]

    def export_again(self, destinations: Sequence[Destination]) -> list[Any]:
        """After a worker was lost, whose files must not be taken for somebody else's."""
        again = not self._job.overwrite
        return [attempt(destination.name, self._export, destination, again) for destination in destinations]

    def close(self) -> None:
        """It holds nothing open."""

    def _export(self, destination: Destination, again: bool = False) -> Exported:
        job, item = self._job, self._store.item(destination.name)
        path = destination.path(job.folder, item.header)
        refuse_existing(path, job.overwrite or again)
        decoder = ItemDecoder(item, preview=job.selection.preview)
        return export(decoder, job.selection.within(decoder), path, again=again)
