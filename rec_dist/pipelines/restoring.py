"""Writes one file from many tiles: an item, or a whole dataset. Workers decode, and the driver writes."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rec_dist.actors.batching import TILE_BYTES
from rec_dist.errors import InputError, RecDistError
from rec_dist.jobs.datasets import StoredDataset
from rec_dist.jobs.decoding import ItemDecoder, TileWorker
from rec_dist.jobs.exporting import Exported, Selection, export
from rec_dist.media import streams
from rec_dist.media.array.write import parts
from rec_dist.media.base import first_line, full_region
from rec_dist.media.dataset.model import Variable, Writer
from rec_dist.media.formats import by_file_name, dataset_module
from rec_dist.pipelines.progress import Progress
from rec_dist.pipelines.scheduler import Flow, Scheduler, ask
from rec_dist.pipelines.workers import Workers
from rec_dist.prior import Prior
from rec_dist.records import Region
from rec_dist.storage.delivery import as_reported, deliver
from rec_dist.storage.items import ItemHeader
from rec_dist.storage.locations import Location
from rec_dist.storage.store import is_store

FEW_TILES = 32
"""About as many as one process decodes while Ray starts."""
_CLIP_SAMPLES = 2**23

Tiles = Callable[[ItemDecoder, int], np.ndarray]


def tile_work(header: ItemHeader) -> float:
    """The time that one of its tiles takes to decode, where one of a photo takes 1."""
    if header.signal.kind == "video":
        return max(math.prod(header.tile_shape) / _CLIP_SAMPLES, 1.0)
    return float(not header.signal.exact)


@contextmanager
def _decoding(wanted: Sequence[tuple[ItemDecoder, Region]], workers: Workers, shown: bool) -> Iterator[Tiles]:
    """The samples come to the driver in this order, a few tiles ahead of the writer."""
    prior = wanted[0][0].prior if wanted else None
    order = dict.fromkeys(
        (decoder, index)
        for decoder, region in wanted
        if prior and decoder.prior.digest == prior.digest
        for index in decoder.header.tiles_in(region)
    )
    if prior is None:
        yield ItemDecoder.tile
        return

    def flow(key: tuple[ItemDecoder, int]) -> Flow[tuple[tuple[ItemDecoder, int], np.ndarray]]:
        size = math.prod(key[0].header.tile_shape) * np.dtype(key[0].header.signal.dtype).itemsize
        return key, (yield from ask("decode", key[0].coded_tile(key[1]), held_bytes=max(size, TILE_BYTES)))

    on_ray = workers.use_ray(lambda: sum(tile_work(decoder.header) for decoder, _ in order) <= FEW_TILES)
    with (
        Progress(shown, "decoding", len(order), "tiles") as progress,
        workers.pool(on_ray, partial(TileWorker, prior), progress.note) as pool,
    ):
        arriving = iter(Scheduler(map(flow, list(order)), pool))
        arrived: dict[tuple[ItemDecoder, int], np.ndarray] = {}

        def tile(decoder: ItemDecoder, index: int) -> np.ndarray:
            if (key := (decoder, index)) not in order:  # The writer has come back for it.
                return decoder.tile(index)
            while key not in arrived:
                arrived.update([next(arriving)])
            del order[key]
            progress.advance(1)
            return arrived.pop(key)

        yield tile


def write_item(
    decoder: ItemDecoder, selection: Selection, target: Location | BinaryIO, workers: Workers, shown: bool
) -> Exported:
    region = selection.within(decoder)
    with _decoding([(decoder, region)], workers, shown) as tile:
        if isinstance(target, Location):
            return export(decoder, region, target, partial(tile, decoder))
        header, read = decoder.header, decoder.reader(partial(tile, decoder))
        notes = streams.write(target, header.signal, header.metadata, read, header.tile_shape, region)
        return Exported("standard output", notes)


def write_dataset(
    dataset: StoredDataset, target: Location, prior: Prior | None, workers: Workers, shown: bool
) -> Exported:
    """``target``'s suffix is that of a format for datasets."""
    row, description = by_file_name(target.name), dataset.description
    assert row is not None
    if row.name == "zarr" and is_store(target):
        raise InputError(f"{target}: is a rec-dist store, so it is left alone; choose another name")
    coded = [variable for variable in description.variables if variable.values is None]
    decoders = {variable.path: ItemDecoder(dataset.item(variable), prior) for variable in coded}
    notes = [
        f"{variable.path} is not exact, since an earlier rec-dist coded it; encode it again with --overwrite"
        for variable in coded
        if variable.exact and decoders[variable.path].item.psnr != math.inf
    ]
    wanted = [(decoder, full_region(decoder.header.signal.shape)) for decoder in decoders.values()]
    with _decoding(wanted, workers, shown) as tile:

        def pieces(variable: Variable) -> Iterator[tuple[Region, np.ndarray]]:
            if variable.values is not None:
                return iter([(full_region(variable.shape), variable.values)] * bool(variable.values.size))
            decoder = decoders[variable.path]
            header, read = decoder.header, decoder.reader(partial(tile, decoder))
            return parts(
                header.signal, header.metadata, read, header.tile_shape, full_region(header.signal.shape)
            )

        def write(path: Path) -> list[str]:
            writer: Writer = dataset_module(row.name).write_dataset
            try:
                return writer(path, description, pieces)
            except RecDistError:
                raise
            except (ValueError, TypeError, LookupError, RuntimeError, OverflowError) as error:
                raise InputError(
                    f"{target}: the dataset cannot be written so: {first_line(error)}"
                ) from error

        notes += deliver(target, write)
    return Exported(as_reported(target), tuple(notes))
