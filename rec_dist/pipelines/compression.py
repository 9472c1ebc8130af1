"""One job of encoding: into a Zarr store, a ``.rec`` file or bytes."""

import io
import itertools
import os
import tempfile
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Literal

from rec_dist.actors.patch_worker import PatchWorker
from rec_dist.actors.pools import Pool
from rec_dist.codec.registry import is_fitted
from rec_dist.errors import CorruptError, InputError, RecDistError, attempt
from rec_dist.jobs.headers import outline_header
from rec_dist.jobs.origins import OpenOrigin
from rec_dist.jobs.recipe import Recipe
from rec_dist.jobs.tasks import Job
from rec_dist.media.base import replacing
from rec_dist.media.dataset.in_memory import is_xarray
from rec_dist.media.dataset.model import is_description
from rec_dist.pipelines.inputs import Entry, Inputs
from rec_dist.pipelines.item_flow import ItemFlow
from rec_dist.pipelines.progress import Progress
from rec_dist.pipelines.results import ItemResult
from rec_dist.pipelines.scheduler import Scheduler
from rec_dist.pipelines.workers import Workers
from rec_dist.prior import Prior
from rec_dist.storage.locations import Location, writing
from rec_dist.storage.rec import RecWriter
from rec_dist.storage.store import ZarrStore, is_store

_EXAMPLES = 20


class Compression:
    """One job, to be iterated over once."""

    def __init__(
        self,
        inputs: Any,
        output: Location | None,
        recipe: Recipe,
        workers: Workers,
        progress: bool,
        overwrite: bool = False,
        update: bool = False,
    ) -> None:
        if output and Path(output.name).suffix.lower() not in (".zarr", ".rec", ""):
            raise InputError(f"{output}: the output must end in .zarr, for a store, or .rec, for one item")
        is_file = output is not None and output.name.lower().endswith(".rec")
        datasets: Literal["apart", "whole"] = "whole" if is_file or output is None else "apart"
        self._inputs = Inputs(
            inputs, recipe.kind == "video", output, datasets if recipe.kind in (None, "array") else None
        )
        self._output, self._recipe, self._workers = output, recipe, workers
        self._shown, self._overwrite, self._update = progress, overwrite, update
        self._results = self._into_file() if is_file else self._into_store()

    @property
    def passed_over(self) -> int:
        """Hidden files and sidecars met in input folders so far."""
        return self._inputs.passed_over

    @property
    def skipped(self) -> Sequence[str]:
        """The first thousand of them."""
        return self._inputs.skipped

    def __iter__(self) -> "Compression":
        return self

    def __next__(self) -> ItemResult:
        return next(self._results)

    def close(self) -> None:
        """Stop early: release the workers and the store. The same call resumes later."""
        self._results.close()

    def code_one(self, spool: BinaryIO) -> tuple[ItemResult, Iterable[bytes]]:
        """The result of the only input, and its ``.rec`` file in pieces."""
        entries, job = self._first_two(self._entries()), Job(self._recipe)
        if len(entries) > 1:
            raise InputError("a .rec file holds one item, but there are several; write to a .zarr store")
        if isinstance(entries[0].origin, RecDistError):
            return ItemResult(entries[0].name, entries[0].origin), ()
        writer = RecWriter(spool, self._output)
        with Progress(self._shown, "encoding", 1) as progress, self._pool(job, entries, progress) as pool:
            flow = ItemFlow(entries[0], job, progress, writer, self._announces)
            (result,) = Scheduler([flow.run()], pool)
        return result, () if result.psnr is None else writer.pieces(flow.header, result.psnr)

    def _into_file(self) -> Generator[ItemResult, None, None]:
        output = self._output
        assert output is not None
        self._refuse_existing(output)
        folder = None if output.bucket else output.parent.path
        with ExitStack() as stack:
            with writing(output):  # Beside the output: that finds an unwritable folder before any work.
                if folder:
                    os.makedirs(folder, exist_ok=True)
                spool = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            result, pieces = self.code_one(spool)
            if not result.error:
                self._refuse_existing(output)
                if output.bucket:
                    output.write(b"".join(pieces))
                else:
                    with replacing(Path(output.path)) as temporary, temporary.open("wb") as file:
                        file.writelines(pieces)
                        file.flush()
                        os.fsync(file.fileno())
        yield result

    def _refuse_existing(self, output: Location) -> None:
        if not output.bucket and os.path.isdir(output.path):
            raise InputError(f"{output}: is a folder; choose another name")
        if output.exists() and not self._overwrite:
            raise InputError(f"{output}: already exists; use --overwrite to replace it")

    def _into_store(self) -> Generator[ItemResult, None, None]:
        assert self._output is not None
        entries = self._entries()
        first = self._first_two(entries)
        # A mistyped input must not cost the store that --overwrite would have replaced.
        while all(isinstance(entry.origin, RecDistError) for entry in first):
            yield from (ItemResult(entry.name, entry.origin) for entry in first)  # type: ignore[arg-type]
            if not (first := list(itertools.islice(entries, 2))):
                return
        store, settings = ZarrStore(self._output), self._recipe.as_json()
        with ExitStack() as stack:
            lease = stack.enter_context(store.job(settings, self._overwrite))
            recipe = (
                self._recipe
                if self._overwrite or self._recipe.prior
                else replace(self._recipe, held_priors=_held_priors(store, settings))
            )
            job = Job(recipe, self._output, lease.witness, self._update)
            total = self._inputs.count() if self._shown else None
            progress = stack.enter_context(Progress(self._shown, "encoding", total))
            pool = stack.enter_context(self._pool(job, first, progress))
            store.start(settings, self._overwrite)
            flows = (
                ItemFlow(entry, job, progress, None, self._announces and number == 0).run()
                for number, entry in enumerate(itertools.chain(_draining(first), entries))
            )
            for result in Scheduler(flows, pool):
                lease.check()
                yield result
            lease.check()
            store.finish(settings)

    @property
    def _announces(self) -> bool:
        return self._shown and is_fitted(self._recipe.preset)

    def _entries(self) -> Iterator[Entry]:
        """A bound with a mistyped name is an error: before any work, unless inputs come from an iterator."""
        if not self._recipe.max_errors:
            return iter(self._inputs)
        if again := self._inputs.again():
            deque(self._checking_names(again), 0)
        return self._checking_names(self._inputs)

    def _checking_names(self, inputs: Inputs) -> Iterator[Entry]:
        unused, examples = set(self._recipe.max_errors or ()), list[str]()
        for entry in inputs:
            # An input that cannot be read may be the one that was meant, and has an error of its own.
            unused = (
                set()
                if isinstance(entry.origin, RecDistError)
                else unused - set(self._recipe.naming(entry.name))
            )
            if len(examples) <= _EXAMPLES and not is_description(entry.name):
                examples.append(entry.name if len(examples) < _EXAMPLES else "...")
            yield entry
        if unused:
            raise InputError(
                f"a bound names {min(unused)!r}, but the items to code are {', '.join(examples)}"
            )

    def _first_two(self, entries: Iterator[Entry]) -> list[Entry]:
        if not (first := list(itertools.islice(entries, 2))):
            raise InputError("there is nothing to compress")
        return first

    @contextmanager
    def _pool(self, job: Job, first: list[Entry], progress: Progress) -> Iterator[Pool]:
        workers, recipe, block_search = self._workers, self._recipe, None
        with ExitStack() as stack:
            if recipe.search_threads > 1 and workers.count is None:
                # The cores go to the search, so the tiles are fitted here, one after another.
                from rec_dist.actors.sampler_pool import SamplerPool

                samplers = SamplerPool(
                    threads=recipe.search_threads,
                    address=workers.address,
                    gpus_per_worker=workers.gpus_per_worker,
                )
                block_search, on_ray = stack.enter_context(samplers).search_blocks, False
            else:
                on_ray = workers.use_ray(lambda: len(first) == 1 and _is_one_tile(first[0], job))
            factory = partial(PatchWorker, job, block_search)
            check = job.witness.check if job.witness else None
            yield stack.enter_context(
                workers.pool(on_ray, factory, progress.note, check, self._inputs.is_dataset, recipe)
            )


def encode_one(
    source: Any, recipe: Recipe, workers: Workers, progress: bool = False
) -> tuple[ItemResult, bytes]:
    """With the bytes of its ``.rec`` file. A failure is raised."""
    item = source if isinstance(source, str | os.PathLike) or is_xarray(source) else {"the array": source}
    result, pieces = Compression(item, None, recipe, workers, progress).code_one(io.BytesIO())
    if result.error:
        raise result.error
    return result, b"".join(pieces)


def _held_priors(store: ZarrStore, settings: Mapping[str, Any]) -> tuple[Prior, ...]:
    """A store goes on with the priors that it began with, whichever an upgrade has made the default since."""
    if not is_store(store.location) or store.root()["settings"] != settings:
        return ()
    priors = []
    for digest in (store.location / "priors").children():
        if not digest.startswith(("zarr.json", ".")):
            with suppress(CorruptError):  # A damaged copy is replaced.
                priors.append(store.prior(digest))
    return tuple(priors)


def _draining(entries: list[Entry]) -> Iterator[Entry]:
    """So that the list does not keep the first arrays alive for the whole job."""
    while entries:
        yield entries.pop(0)


def _is_one_tile(entry: Entry, job: Job) -> bool:
    """An input that cannot be opened counts as one too: its error need not wait for Ray."""

    def count(origin: Any) -> int:
        with closing(OpenOrigin(origin, job.recipe)) as opened:
            return outline_header(opened.source, job.recipe, origin).tile_count

    tiles = attempt(entry.name, count, entry.origin)
    return isinstance(tiles, RecDistError) or tiles == 1
