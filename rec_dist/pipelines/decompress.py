"""Decodes a container to files: a store's items on the workers, or one item's tiles."""

import os
import posixpath
import time
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from rec_dist.actors.pools import WorkerLostError
from rec_dist.errors import InputError, RecDistError, attempt
from rec_dist.jobs.datasets import StoredDataset, holding, in_item, in_store, of_items
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.jobs.exporting import (
    Destination,
    Exported,
    ExportJob,
    ExportWorker,
    Selection,
)
from rec_dist.jobs.recipe import PriorLike, checked_span, load_prior
from rec_dist.media.dataset.model import is_description
from rec_dist.media.detect import has_media_suffix, is_zarr_array
from rec_dist.media.formats import BY_NAME, by_file_name
from rec_dist.pipelines.progress import Progress
from rec_dist.pipelines.reading import find_item, open_container
from rec_dist.pipelines.restoring import FEW_TILES, tile_work, write_dataset, write_item
from rec_dist.pipelines.results import ItemResult, Report
from rec_dist.pipelines.scheduler import Flow, Scheduler, ask
from rec_dist.pipelines.workers import Workers
from rec_dist.prior import Prior
from rec_dist.storage.delivery import is_taken, refuse_existing, witnessed
from rec_dist.storage.items import CodedItem
from rec_dist.storage.locations import Location
from rec_dist.storage.store import ZarrStore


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
    """Decode a store into a folder, or one item or dataset into a file whose suffix chooses the format.

    When several items are decoded, one that fails is listed in the report and the rest go on. ``encode``
    explains ``progress``, ``workers``, ``address`` and ``gpus_per_worker``.

    Args:
        source: A store or a ``.rec`` file.
        output: A file or a folder, on a disk or in a bucket.
        item: Only this item, variable or dataset of a store.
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
    output: str | os.PathLike[str] | BinaryIO,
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
    container, given = open_container(source), None if prior is None else load_prior(prior)
    if not isinstance(container, ZarrStore) and item not in (None, container.name):
        raise InputError(f"{container.label}: holds one item, so there is none to choose")
    if not isinstance(output, str | os.PathLike):
        coded = _only_item(container, item) if isinstance(container, ZarrStore) else container
        yield _result(
            coded.name, write_item(ItemDecoder(coded, given, preview), selection, output, placement, progress)
        )
        return
    job = _Decompression(output, selection, given, placement, overwrite, progress)
    if isinstance(container, ZarrStore):
        yield from job.store(container) if item is None else [job.part_of(container, item)]
    else:
        yield job.item(container, in_item(container))


def _only_item(store: ZarrStore, name: str | None) -> CodedItem:
    if name is None and len(keys := store.keys()) != 1:
        raise InputError(
            f"{store.location}: has {len(keys):,} items, and a stream takes one; choose an --item"
        )
    return find_item(store, store.name_of(keys[0]) if name is None else name)


class _Decompression:
    """Decides what goes to which file."""

    def __init__(
        self,
        output: str | os.PathLike[str],
        selection: Selection,
        prior: Prior | None,
        workers: Workers,
        overwrite: bool,
        shown: bool,
    ) -> None:
        self._selection, self._prior, self._workers = selection, prior, workers
        self._overwrite, self._shown = overwrite, shown
        self._path = path = Location.parse(output)
        slash, self._suffix = (
            os.fspath(output).endswith(("/", os.sep)),
            PurePosixPath(path.name).suffix.lower(),
        )
        if path.bucket:  # It has no folders, so the name alone decides.
            self._is_file = not slash and (has_media_suffix(path.name) or self._suffix == ".zarr")
        else:
            self._is_file = (
                bool(self._suffix) and not slash and (not path.is_folder() or is_zarr_array(Path(path.path)))
            )
        row = None if slash else by_file_name(path.name)
        self._for_dataset = bool(row and row.dataset)
        """Whether the output's format can hold a dataset. Zarr can also be one array, or a folder of them."""

    def store(self, store: ZarrStore) -> Iterator[ItemResult]:
        names = [store.name_of(key) for key in store.keys()]  # noqa: SIM118
        if not names:
            raise InputError(f"{store.location}: has no items")
        datasets, failures = [], dict[str, RecDistError]()
        for name in filter(is_description, names):
            found = attempt(name, in_store, store, posixpath.dirname(name))
            if isinstance(found, RecDistError):
                failures[name] = found
            else:
                datasets.append(found)
        members = {
            dataset.item_name(variable) for dataset in datasets for variable in dataset.description.variables
        }
        others = [name for name in names if name not in members and not is_description(name)]
        if failures and self._for_dataset:
            raise next(iter(failures.values()))
        if self._for_dataset and len(datasets) == 1 and not others:
            yield self._dataset(datasets[0], self._path)
        elif len(others) == len(names) == 1:
            yield self.item(store.item(names[0]), None, chosen=False)
        elif self._for_dataset and self._suffix != ".zarr" and not datasets:
            yield self._dataset(of_items([store.item(name) for name in names]), self._path)
        elif self._is_file and has_media_suffix(self._path.name):
            count = (
                f"{len(others) + len(datasets):,} items or datasets" if datasets else f"{len(names):,} items"
            )
            if len(datasets) == 1 and not others:
                raise InputError(
                    f"{store.location}: is a dataset; write .nc, .zarr, .h5 or .npz, or choose an --item"
                )
            raise InputError(f"{store.location}: has {count}; give a folder, or --item")
        else:
            yield from (ItemResult(name, error) for name, error in failures.items())
            places = list(destinations([*map(_file_name, datasets), *others]))
            for dataset, place in zip(datasets, places, strict=False):
                result = attempt(place.name, self._dataset_into_folder, dataset, place)
                yield ItemResult(place.name, result) if isinstance(result, RecDistError) else result
            if others:
                yield from _many(
                    store,
                    places[len(datasets) :],
                    self._path,
                    self._selection,
                    self._workers,
                    self._overwrite,
                    self._shown,
                )

    def part_of(self, store: ZarrStore, name: str) -> ItemResult:
        """An item, a dataset, or a dataset's variable."""
        name = posixpath.dirname(name) if is_description(name) else name
        dataset = holding(store, name)
        if dataset and dataset.name == name.strip("/"):
            if self._for_dataset:
                return self._dataset(dataset, self._path)
            if self._is_file:
                raise InputError(
                    f"{name}: is a dataset; write .nc, .zarr, .h5 or .npz, or choose one of its variables"
                )
            return self._dataset_into_folder(dataset, next(destinations([_file_name(dataset)])))
        if dataset and self._for_dataset and self._suffix != ".zarr":
            for variable in dataset.description.variables:
                if dataset.item_name(variable) == name:
                    return self._dataset(dataset.with_only(variable.path), self._path, name)
        return self.item(find_item(store, name), None)

    def item(self, coded: CodedItem, dataset: StoredDataset | None, chosen: bool = True) -> ItemResult:
        """``dataset`` is one that the item carries along."""
        path, whole = self._path, self._selection == Selection()
        if self._for_dataset and (self._suffix != ".zarr" or (dataset and whole)):
            return self._dataset(dataset or of_items([coded]), path, coded.name)
        if dataset and whole and not self._is_file:
            return self._dataset_into_folder(dataset, next(destinations([_file_name(dataset)])))
        decoder = ItemDecoder(coded, self._prior, self._selection.preview)
        # A video that is asked for by itself fills a new folder with its frames.
        as_frames = (
            coded.header.signal.kind == "video" and chosen and not (path.is_folder() and is_taken(path))
        )
        if not self._is_file and not (as_frames and not self._suffix):
            path = next(destinations([coded.name])).path(path, coded.header)
        refuse_existing(path, self._overwrite)
        return _result(coded.name, write_item(decoder, self._selection, path, self._workers, self._shown))

    def _dataset_into_folder(self, dataset: StoredDataset, place: Destination) -> ItemResult:
        """In the format that it came in."""
        row = BY_NAME.get(dataset.description.format, BY_NAME["zarr"])
        suffixes = [f".{suffix}" for suffix in (row if row.dataset else BY_NAME["zarr"]).suffixes.split()]
        return self._dataset(dataset, place.with_suffix(self._path, suffixes[0], suffixes), place.name)

    def _dataset(self, dataset: StoredDataset, path: Location, name: str = "") -> ItemResult:
        if self._selection != Selection():
            raise InputError(
                f"{path}: a dataset is written whole; for a part, choose an --item and write .npy or .zarr"
            )
        refuse_existing(path, self._overwrite)
        return _result(
            name or _file_name(dataset), write_dataset(dataset, path, self._prior, self._workers, self._shown)
        )


def _file_name(dataset: StoredDataset) -> str:
    return dataset.name or dataset.description.name or "dataset"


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
    places: Sequence[Destination],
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
            headers = (store.item(place.name).header for place in places)
            work = (header.tile_count * max(tile_work(header), 1) for header in headers)
            return len(places) <= FEW_TILES and sum(work) <= FEW_TILES
        except RecDistError:
            return True

    with witnessed(folder) as witness, Progress(shown, "decoding", len(places)) as progress:
        job = ExportJob(store.location, folder, selection, overwrite, witness)
        with workers.pool(
            workers.use_ray(is_small), partial(ExportWorker, job), progress.note, job.check
        ) as pool:
            for result in Scheduler(map(flow, places), pool):
                progress.advance(1)
                yield result
