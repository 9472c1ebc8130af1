"""Describes and checks containers, without decoding them."""

import os
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rec_dist.errors import CorruptError
from rec_dist.jobs.budgets import duration_seconds
from rec_dist.jobs.datasets import in_store
from rec_dist.media.dataset.model import is_description
from rec_dist.pipelines.progress import Progress
from rec_dist.pipelines.reading import find_item, open_container
from rec_dist.records import LEVELS, PARTS
from rec_dist.storage.items import CodedItem
from rec_dist.storage.links import check_link, mark
from rec_dist.storage.nodes import read_group
from rec_dist.storage.store import GROUPS, MissingItemError, ZarrStore


@dataclass(frozen=True)
class Verdict:
    """True only if the container is whole."""

    items: int
    tiles: int
    problems: list[str]

    def __bool__(self) -> bool:
        return not self.problems


def verify(source: str | os.PathLike[str], progress: bool = False) -> Verdict:
    """Check every checksum, and that no tile, item, variable or embedded prior is missing."""
    try:
        container = open_container(source)
    except CorruptError as error:
        return Verdict(0, 0, [str(error)])
    if not isinstance(container, ZarrStore):
        return Verdict(1, container.header.tile_count, list(_tile_problems(container)))
    keys, tiles = container.keys(), 0
    problems = dict.fromkeys(_store_problems(container, len(keys)))  # Many items may share a damaged prior.
    with Progress(progress, "verifying", len(keys)) as bar:
        for key in keys:
            try:
                item = container.item(container.name_of(key))
                tiles += item.header.tile_count
                problems.update(dict.fromkeys(_tile_problems(item)))
                item.embedded_prior()
                if is_description(item.name):
                    problems.update(dict.fromkeys(_dataset_problems(container, item.name)))
            except MissingItemError:
                problems[f"{container.location / 'items' / key}: is empty, or is no item"] = None
            except CorruptError as error:
                problems[str(error)] = None
            bar.advance(1)
    return Verdict(len(keys), tiles, list(problems))


def _store_problems(store: ZarrStore, found: int) -> Iterator[str]:
    recorded = store.root()["items"]
    if recorded is None:
        yield f"{store.location}: its job has not finished; if that was stopped, run the same command again"
    elif recorded != found:
        yield f"{store.location}: has {found:,} items, but its job left {recorded:,}"
    for group in GROUPS:
        try:
            if read_group(store.location / group) is None:
                yield f"{store.location / group / 'zarr.json'}: is missing"
        except CorruptError as error:
            yield str(error)


def _dataset_problems(store: ZarrStore, description: str) -> Iterator[str]:
    dataset = in_store(store, posixpath.dirname(description))
    for variable in dataset.description.variables:
        try:
            if variable.values is None:
                dataset.item(variable)
        except CorruptError as error:
            yield str(error)


def _tile_problems(item: CodedItem) -> Iterator[str]:
    header, marks = item.header, {}
    for index in sorted(range(header.tile_count), key=header.is_spine, reverse=True):
        try:
            code = item.read_code(index)
            if header.is_spine(index):
                marks[index] = mark(code)
            elif (spines := header.spines_of(index)) and all(spine in marks for spine in spines):
                check_link(code, map(marks.__getitem__, spines), f"{item.label}, tile {index}")
        except CorruptError as error:
            yield str(error)


def info(source: str | os.PathLike[str], item: str | None = None) -> dict[str, Any]:
    """Sizes, quality and the bits in each level of the hierarchy, for every item or for one."""
    container = open_container(source)
    if not isinstance(container, ZarrStore):
        return {"container": "rec", "stored_bytes": container.size, "items": [_describe(container)]}
    root = container.root()
    summary = {"container": "zarr", "settings": root["settings"], "finished": root["items"] is not None}
    if item is not None:
        return {**summary, "items": [_describe(find_item(container, item))]}
    items = []
    for name in map(container.name_of, container.keys()):
        try:
            items.append(_describe(container.item(name)))
        except (CorruptError, MissingItemError) as error:
            items.append({"name": name, "error": str(error)})
    return {**summary, "stored_bytes": container.location.disk_bytes(), "items": items}


def _describe(item: CodedItem) -> dict[str, Any]:
    header, signal, seconds = item.header, item.header.signal, duration_seconds(item.header)
    bits = 8 * np.reshape(item.section_bytes(), (LEVELS, len(PARTS)))
    return {
        "name": item.name,
        "kind": signal.kind,
        "shape": list(signal.shape),
        "dtype": signal.dtype,
        "tile_shape": list(header.tile_shape),
        "tiles": header.tile_count,
        "chains": header.chains and header.chains.count,
        "planes": signal.yuv and signal.yuv.name,
        "prior": header.prior_digest,
        "bytes": item.size,
        "bpp": 8 * item.size / header.points,
        "kbps": 8 * item.size / seconds / 1000 if seconds else None,
        "psnr": item.psnr,
        "metadata": sorted({*header.metadata.fields, *header.metadata.blobs}),
        "metadata_bytes": {name: len(blob) for name, blob in sorted(header.metadata.blobs.items())},
        "bounds": signal.bounds and list(signal.bounds),
        "fill_values": list(signal.fills),
        "bits": [dict(zip(PARTS, map(int, level), strict=True)) for level in bits],
        "container_bits": 8 * item.size - int(bits.sum()),
    }
