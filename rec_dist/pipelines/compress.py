"""The public functions that encode. ``compression`` does the work."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from rec_dist.jobs.recipe import PriorLike, Recipe
from rec_dist.kinds import Kind
from rec_dist.pipelines.compression import Compression, encode_one
from rec_dist.pipelines.results import WARNING, ItemResult, Report
from rec_dist.pipelines.workers import Workers
from rec_dist.storage.locations import Location


def encode(
    source: Any,
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    kbps: float | None = None,
    rmsd: float | None = None,
    max_error: float | Mapping[str, float] | None = None,
    relative_error: float | None = None,
    fill_value: float | None = None,
    effort: Literal["fast", "default", "best", "authors"] = "default",
    tune: Literal["psnr", "perceptual"] = "psnr",
    preset: Literal["pyramid", "paper"] | None = None,
    prior: PriorLike = None,
    search: Literal["chain", "astar"] | None = None,
    tile: int | None = None,
    seed: int = 0,
    block_bits: int | None = None,
    search_threads: int = 1,
    fit_steps: int | None = None,
    metadata: Literal["all", "colour", "none"] = "all",
    kind: Kind | None = None,
    frames: slice | None = None,
    sample_rate: int | None = None,
    workers: int | None = 0,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    progress: bool = False,
) -> bytes:
    """Code an array or a file, and return the bytes of a ``.rec`` file.

    Give at most one of ``quality``, ``bpp``, ``psnr``, ``kbps`` and ``rmsd``. With none of them and no bound
    on the error, the quality is 60, and labels and masks are coded exactly.

    Args:
        source: A path, a URL, or anything with a shape, a NumPy dtype and slicing.
        quality: From 1 to 100.
        bpp: At most so many bits for each pixel, atom or value, with the header and the metadata.
        psnr: At least so many decibels.
        kbps: At most so many kilobits for each second of audio or video.
        rmsd: At most so many ångström, for a protein.
        max_error: No value is off by more, in physical units if values are packed. 0 is lossless. A mapping
            gives a bound for each variable or item that it names, and under ``"*"`` one for the rest.
        relative_error: The same, as a share of the range of the valid values.
        fill_value: It stands for missing data, beside any value that the source declares.
        effort: How long to search. ``authors`` takes the published step counts of the ``paper`` preset.
        tune: ``perceptual`` spends a picture's bits where the eye misses them most.
        preset: The codec. By default the prior's, or ``pyramid``.
        prior: A file from ``rec-dist train``, in place of the shipped prior.
        search: By default ``chain`` for ``pyramid``, and ``astar`` for ``paper``.
        tile: The side of a tile, which is the unit of work and of access.
        seed: Of the randomness that the encoder and the decoder share.
        block_bits: Bits in a block of the A* search.
        search_threads: How many actors share each A* search.
        fit_steps: Fine-tuning steps, in place of the number that ``effort`` sets.
        metadata: Which of a file's tags to keep: all, only those that describe its colours, or none.
        kind: What an array holds. ``video`` also takes a folder of pictures as one clip.
        frames: Only these frames of a video.
        sample_rate: In hertz, of audio that comes as an array.
        workers: How many Ray workers. 0 runs in this process, and None chooses by the size of the job.
        address: Of a Ray cluster to join. By default ``RAY_ADDRESS``, or else a private one starts.
        gpus_per_worker: It may be a fraction.
        progress: Whether to show progress on standard error.
    """
    recipe = Recipe.among(locals())
    if workers == 0 and (address or gpus_per_worker):
        workers = None
    result, data = encode_one(source, recipe, Workers(workers, address, gpus_per_worker), progress)
    _warn([result])
    return data


def _warn(results: Sequence[ItemResult]) -> None:
    """Once for a call, since a program may never look at the notes."""
    found = [
        f"{item.name}: {note.removeprefix(WARNING)}"
        for item in results
        for note in item.notes
        if note.startswith(WARNING)
    ]
    if found:
        warnings.warn(found[0] + f" (and likewise {len(found) - 1:,} more)" * (len(found) > 1), stacklevel=3)


def compress(
    inputs: Any,
    output: str | os.PathLike[str],
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    kbps: float | None = None,
    rmsd: float | None = None,
    max_error: float | Mapping[str, float] | None = None,
    relative_error: float | None = None,
    fill_value: float | None = None,
    effort: Literal["fast", "default", "best", "authors"] = "default",
    tune: Literal["psnr", "perceptual"] = "psnr",
    preset: Literal["pyramid", "paper"] | None = None,
    prior: PriorLike = None,
    search: Literal["chain", "astar"] | None = None,
    tile: int | None = None,
    seed: int = 0,
    block_bits: int | None = None,
    search_threads: int = 1,
    fit_steps: int | None = None,
    metadata: Literal["all", "colour", "none"] = "all",
    kind: Kind | None = None,
    frames: slice | None = None,
    sample_rate: int | None = None,
    overwrite: bool = False,
    update: bool = False,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    progress: bool = False,
) -> Report:
    """Code ``inputs`` into a Zarr store, or one of them into a ``.rec`` file. The same call resumes.

    An item that fails is listed in the report, and the rest go on. ``encode`` explains the other keywords,
    whose targets hold for each item.

    Args:
        inputs: Paths, folders, globs, URLs, arrays or ``(name, input)`` pairs, alone, in a list or from an
            iterator; a mapping of names; or a Ray Dataset. NetCDF, HDF5, ``.npz``, a Zarr group and an xarray
            ``Dataset`` or ``DataTree`` give an item for each variable.
        output: A path or a URL that ends in ``.zarr`` or ``.rec``.
        overwrite: Whether to replace the file, or to empty the store first.
        update: Whether to code a stored item again if its source has changed. Otherwise that is an error.
    """
    job, started = compress_iter(**locals()), time.monotonic()
    items = list(job)
    _warn(items)
    return Report(items, time.monotonic() - started, job.passed_over, tuple(job.skipped))


def compress_iter(
    inputs: Any,
    output: str | os.PathLike[str],
    *,
    quality: float | None = None,
    bpp: float | None = None,
    psnr: float | None = None,
    kbps: float | None = None,
    rmsd: float | None = None,
    max_error: float | Mapping[str, float] | None = None,
    relative_error: float | None = None,
    fill_value: float | None = None,
    effort: Literal["fast", "default", "best", "authors"] = "default",
    tune: Literal["psnr", "perceptual"] = "psnr",
    preset: Literal["pyramid", "paper"] | None = None,
    prior: PriorLike = None,
    search: Literal["chain", "astar"] | None = None,
    tile: int | None = None,
    seed: int = 0,
    block_bits: int | None = None,
    search_threads: int = 1,
    fit_steps: int | None = None,
    metadata: Literal["all", "colour", "none"] = "all",
    kind: Kind | None = None,
    frames: slice | None = None,
    sample_rate: int | None = None,
    overwrite: bool = False,
    update: bool = False,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    progress: bool = False,
) -> Compression:
    """Like ``compress``, but an iterable of each item's result as it finishes, which keeps none of them.

    Work goes on only while it is iterated over, and inputs are taken only as workers have room for them.
    """
    recipe, placement = Recipe.among(locals()), Workers(workers, address, gpus_per_worker)
    return Compression(inputs, Location.parse(output), recipe, placement, progress, overwrite, update)
