"""Decodes a container to files: a store's items on the workers, or one item's tiles."""

import os
import time
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from rec_dist.actors.pools import WorkerLostError
from rec_dist.errors import InputError, RecDistError
from rec_dist.jobs.decoding import ItemDecoder, TileWorker
from rec_dist.jobs.exporting import (
    Destination,
    Exported,
    ExportJob,
    ExportWorker,
    Selection,
    export,
)
from rec_dist.jobs.recipe import PriorLike, checked_span, load_prior
from rec_dist.media.detect import has_media_suffix, is_zarr_array
from rec_dist.pipelines.progress import Progress
from rec_dist.pipelines.reading import find_item, open_container
from rec_dist.pipelines.results import ItemResult, Report
from rec_dist.pipelines.scheduler import Flow, Scheduler, ask
from rec_dist.pipelines.workers import Workers
from rec_dist.storage.delivery import is_taken, refuse_existing, witnessed
from rec_dist.storage.items import CodedItem
from rec_dist.storage.locations import Location
from rec_dist.storage.store import ZarrStore

_FEW_TILES = 32
"""About as many as one process decodes while Ray starts."""


def decompress(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    item: str | None = None,
    region: Sequence[slice] | slice | None = None,
    frames: slice | None = None,
    preview: int = 0,
    prior: PriorLike = None,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
) -> Report:
    """Decode a store into a folder, or one item into a file whose suffix chooses the format.

    When several items are decoded, one that fails is listed in the report and the rest go on. ``encode``
    explains ``progress``, ``workers``, ``address`` and ``gpus_per_worker``.

    Args:
        source: A store or a ``.rec`` file.
        output: A file or a folder, on a disk or in a bucket.
        item: Only this item of a store.
        region: Only this part: a slice for each axis, but for a video's frames and for channels.
        frames: Only these frames of a video.
        preview: How often to halve an image.
        prior: For a ``.rec`` file that was coded with a prior of your own.
        overwrite: Whether to replace files that exist.
    """
    results, started = decompress_iter(**locals()), time.monotonic()
    items = list(results)
    return Report(items, time.monotonic() - started)


def decompress_iter(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    item: str | None = None,
    region: Sequence[slice] | slice | None = None,
    frames: slice | None = None,
    preview: int = 0,
    prior: PriorLike = None,
    overwrite: bool = False,
    progress: bool = False,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
) -> Generator[ItemResult, None, None]:
    placement = Workers(workers, address, gpus_per_worker)
    spans = [region] if isinstance(region, slice) else region or ()
    selection = Selection(
        tuple(checked_span(span, "a region") for span in spans),
        None if frames is None else checked_span(frames, "frames"),
        preview,
    )
    path, container = Location.parse(output), open_container(source)
    slash, suffix = os.fspath(output).endswith(("/", os.sep)), PurePosixPath(path.name).suffix
    if path.bucket:  # It has no folders, so the name alone decides.
        is_file = not slash and (has_media_suffix(path.name) or suffix.lower() == ".zarr")
    else:
        is_file = bool(suffix) and not slash and (not path.is_folder() or is_zarr_array(Path(path.path)))
    if not isinstance(container, ZarrStore):
        coded: CodedItem = container
        if item not in (None, coded.name):
            raise InputError(f"{coded.label}: holds one item, so there is none to choose")
    elif item is not None:
        coded = find_item(container, item)
    else:
        names = [container.name_of(key) for key in container.keys()]  # noqa: SIM118
        if not names:
            raise InputError(f"{container.location}: has no items")
        if len(names) > 1:
            if is_file and has_media_suffix(path.name):
                raise InputError(f"{container.location}: has {len(names):,} items; give a folder, or --item")
            yield from _many(container, names, path, selection, placement, overwrite, progress)
            return
        coded = container.item(names[0])
    decoder = ItemDecoder(coded, None if prior is None else load_prior(prior), preview)
    # A video that is asked for by itself fills a new folder with its frames.
    chosen = item is not None or coded is container
    as_frames = coded.header.signal.kind == "video" and chosen and not (path.is_folder() and is_taken(path))
    if not is_file and not (as_frames and not suffix):
        path = next(destinations([coded.name])).path(path, coded.header)
    refuse_existing(path, overwrite)
    yield _result(coded.name, _one(decoder, selection, path, placement, progress))


def destinations(names: Sequence[str]) -> Iterator[Destination]:
    """A different path inside the output folder for each name, as near to the name as is safe."""
    stems = Counter(_split(name)[0] for name in names)
    taken: set[str] = set()
    for name in names:
        stem, suffix = _split(name)
        shared = stems[stem] > 1
        # With its default suffix added, "a" could become the item "a.png", and "a.jpg" the item "a.jpg.png".
        if shared and (stem + suffix in taken or stem + suffix in stems):
            while stem in stems or stem + suffix in stems or stem + suffix in taken:
                stem += "_"
            stems[stem] = 0
        if shared:
            taken.add(stem + suffix)
        yield Destination(name, stem, suffix, shared)


def _split(name: str) -> tuple[str, str]:
    """A relative path that cannot lead upwards, and the name's suffix if it names a format."""
    parts = name.replace("\0", "_").replace(os.sep, "/").split("/")
    safe = "/".join("_" * max(len(part), 1) if part in ("", ".", "..") else part for part in parts)
    if os.path.splitdrive(safe)[0]:
        safe = safe.replace(":", "_")
    suffixes = PurePosixPath(safe).suffixes if has_media_suffix(safe) or safe.endswith(".zarr") else []
    suffix = "".join(suffixes[-2:] if suffixes and suffixes[-1].lower() == ".gz" else suffixes[-1:])
    return safe[: len(safe) - len(suffix)], suffix


def _result(name: str, exported: Exported) -> ItemResult:
    return ItemResult(name, path=exported.path, notes=exported.notes)


def _many(
    store: ZarrStore,
    names: Sequence[str],
    folder: Location,
    selection: Selection,
    workers: Workers,
    overwrite: bool,
    shown: bool,
) -> Iterator[ItemResult]:
    def flow(destination: Destination) -> Flow[ItemResult]:
        try:
            return _result(destination.name, (yield from ask("export", destination, held_bytes=0)))
        except WorkerLostError as error:
            return ItemResult(destination.name, RecDistError(f"{destination.name}: {error}"))
        except RecDistError as error:
            return ItemResult(destination.name, error)

    def is_small() -> bool:
        try:
            return (
                len(names) <= _FEW_TILES and sum(store.item(n).header.tile_count for n in names) <= _FEW_TILES
            )
        except RecDistError:
            return True

    with witnessed(folder) as witness, Progress(shown, "decoding", len(names)) as progress:
        job = ExportJob(store.location, folder, selection, overwrite, witness)
        with workers.pool(
            workers.use_ray(is_small), partial(ExportWorker, job), progress.note, job.check
        ) as pool:
            for result in Scheduler(map(flow, destinations(names)), pool):
                progress.advance(1)
                yield result


def _one(
    decoder: ItemDecoder, selection: Selection, path: Location, workers: Workers, shown: bool
) -> Exported:
    """One file has one writer, so the samples come to the driver, a few tiles ahead of it."""
    region = selection.within(decoder)
    order = dict.fromkeys(decoder.header.tiles_in(region))

    def flow(index: int) -> Flow[tuple[int, np.ndarray]]:
        return index, (yield from ask("decode", decoder.coded_tile(index)))

    on_ray = workers.use_ray(lambda: len(order) <= _FEW_TILES)
    with (
        Progress(shown, "decoding", len(order), "tiles") as progress,
        workers.pool(on_ray, partial(TileWorker, decoder.prior), progress.note) as pool,
    ):
        arriving = iter(Scheduler(map(flow, list(order)), pool))
        arrived: dict[int, np.ndarray] = {}

        def tile(index: int) -> np.ndarray:
            if index not in order:  # The writer has come back for it.
                return decoder.tile(index)
            while index not in arrived:
                arrived.update([next(arriving)])
            del order[index]
            progress.advance(1)
            return arrived.pop(index)

        return export(decoder, region, path, tile)
