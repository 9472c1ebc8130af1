"""``xarray.open_dataset(store, engine="rec_dist")``.

xarray imports every backend whenever it opens a file, so the rest of the package is imported only on use.
"""

import itertools
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray.backends import AbstractDataStore, BackendArray, BackendEntrypoint, StoreBackendEntrypoint
from xarray.core import indexing

from rec_dist.errors import InputError

if TYPE_CHECKING:
    from rec_dist.jobs.datasets import StoredDataset
    from rec_dist.pipelines.reading import Item


class RecDistBackend(BackendEntrypoint):
    """Opens a store or a ``.rec`` file lazily. ``group`` names one of several datasets, or a group in one."""

    description = "Open rec-dist stores and .rec files, decoding only the tiles that are needed"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        return isinstance(filename_or_obj, str | os.PathLike) and os.fspath(filename_or_obj).endswith(".rec")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        concat_characters: Any = True,
        decode_coords: Any = True,
        use_cftime: Any = None,
        decode_timedelta: Any = None,
        group: str | None = None,
        prior: Any = None,
    ) -> xarray.Dataset:
        dataset, path = _find(filename_or_obj, (group or "").strip("/"))
        return StoreBackendEntrypoint().open_dataset(
            _Group(
                dataset,
                path,
                prior,
                [drop_variables] if isinstance(drop_variables, str) else list(drop_variables or ()),
            ),
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            concat_characters=concat_characters,
            decode_coords=decode_coords,
            use_cftime=use_cftime,
            decode_timedelta=decode_timedelta,
        )

    def open_groups_as_dict(
        self, filename_or_obj: Any, *, group: str | None = None, **options: Any
    ) -> dict[str, xarray.Dataset]:
        dataset, top = _find(filename_or_obj, (group or "").strip("/"))
        paths = [
            own.path
            for own in dataset.description.groups
            if f"{own.path}/".startswith(f"{top}/" if top else "")
        ]
        return {
            "/" + path[len(top) :].strip("/"): self.open_dataset(
                filename_or_obj, group=f"{dataset.name}/{path}", **options
            )
            for path in paths
        }

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xarray.DataTree:
        return xarray.DataTree.from_dict(self.open_groups_as_dict(filename_or_obj, **options))


def _find(source: Any, group: str) -> "tuple[StoredDataset, str]":
    """A dataset, and the path of the group in it."""
    from rec_dist.jobs import datasets
    from rec_dist.media.dataset.model import is_description
    from rec_dist.pipelines.reading import open_container
    from rec_dist.storage.store import ZarrStore

    container = open_container(source)
    if not isinstance(container, ZarrStore):
        dataset, label = datasets.in_item(container) or datasets.of_items([container]), container.label
    elif held := datasets.holding(container, group):
        dataset, label, group = held, str(container.location), group[len(held.name) :].strip("/")
    else:
        names, label = [container.name_of(key) for key in container.keys()], str(container.location)  # noqa: SIM118
        tops = [name.rpartition("/")[0] for name in names if is_description(name)]
        if len(tops) > 1:
            raise InputError(f"{label}: has {len(tops):,} datasets; choose one, as with group={tops[0]!r}")
        dataset = (
            datasets.in_store(container, tops[0])
            if tops
            else datasets.of_items([*map(container.item, names)])
        )
    if group not in (own.path for own in dataset.description.groups):
        raise InputError(f"{label}: has no group {group!r}")
    return dataset, group


class _Group(AbstractDataStore):
    """The variables as they are stored, for xarray to decode by the CF conventions."""

    def __init__(self, dataset: "StoredDataset", path: str, prior: Any, dropped: list[str]) -> None:
        self._dataset, self._prior, self._dropped = dataset, prior, dropped
        (self._group,) = (group for group in dataset.description.groups if group.path == path)

    def get_attrs(self) -> dict[str, Any]:
        return self._attributes(self._group.attributes)

    def get_encoding(self) -> dict[str, Any]:
        return {"unlimited_dims": set(self._group.unlimited)}

    def get_variables(self) -> dict[str, xarray.Variable]:
        from rec_dist.jobs.recipe import load_prior
        from rec_dist.pipelines.reading import Item

        variables, names = {}, self._dataset.description.named_dimensions()
        prior = None if self._prior is None else load_prior(self._prior)
        for variable in self._dataset.description.variables:
            if variable.group != self._group.path or variable.name in self._dropped:
                continue
            dimensions, encoding = names[variable.path], {}
            data: Any = variable.values
            if data is None:
                item = Item(self._dataset.item(variable), prior)
                data = indexing.LazilyIndexedArray(_Tiles(item))
                encoding["preferred_chunks"] = dict(zip(dimensions, item.chunks, strict=True))
            variables[variable.name] = xarray.Variable(
                dimensions, data, self._attributes(variable.attributes), encoding
            )
        return variables

    @staticmethod
    def _attributes(stored: Any) -> dict[str, Any]:
        from rec_dist.media.dataset.model import as_text

        return {
            name: as_text(value) if isinstance(value, bytes) and name != "_FillValue" else value
            for name, value in stored.items()
        }


class _Tiles(BackendArray):
    def __init__(self, item: "Item") -> None:
        self._item, self.shape, self.dtype = item, item.shape, item.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return np.asarray(
            indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._pick)
        )

    def _pick(self, key: tuple[Any, ...]) -> np.ndarray:
        """Tile by tile, so that those between the picks are not decoded."""
        picks = [np.atleast_1d(_positions(part, size)) for part, size in zip(key, self.shape, strict=True)]
        result = np.empty([len(pick) for pick in picks], self.dtype)
        by_tile = [
            [np.flatnonzero(pick // side == tile) for tile in np.unique(pick // side)]
            for pick, side in zip(picks, self._item.chunks, strict=True)
        ]
        for places in itertools.product(*by_tile):
            own = [pick[place] for pick, place in zip(picks, places, strict=True)]
            box = self._item[tuple(slice(at.min(), at.max() + 1) for at in own)]
            result[np.ix_(*places)] = np.asarray(box)[np.ix_(*(at - at.min() for at in own))]
        return result[tuple(0 if isinstance(part, int | np.integer) else slice(None) for part in key)]


def _positions(part: Any, size: int) -> np.ndarray:
    return np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part) % size
