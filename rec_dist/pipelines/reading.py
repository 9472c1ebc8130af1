"""Opened containers: items that decode only what is asked of them, and a store as a mapping of those."""

import operator
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.jobs.recipe import PriorLike, load_prior
from rec_dist.media import palette
from rec_dist.media.array.write import layout
from rec_dist.media.base import full_region
from rec_dist.media.dataset.model import is_description
from rec_dist.media.sinks import as_array
from rec_dist.native.compilation import enable_compilation_cache
from rec_dist.pipelines.indexing import IndexedItems
from rec_dist.prior import Prior
from rec_dist.storage.items import CodedItem
from rec_dist.storage.locations import Location
from rec_dist.storage.rec import RecFile
from rec_dist.storage.store import MissingItemError, ZarrStore, item_key

_CACHE_BYTES = 64 << 20


def open_container(source: str | os.PathLike[str]) -> RecFile | ZarrStore:
    location = Location.parse(source)
    if location.exists():
        return RecFile.open(location)
    if not (location / "zarr.json").exists() and (location.bucket or not os.path.isdir(location.path)):
        raise InputError(f"{location}: No such file or store")
    store = ZarrStore(location)
    store.root()
    return store


def find_item(store: ZarrStore, name: str) -> CodedItem:
    """The item of this name, or else the only one that has this name and a suffix."""
    try:
        return store.item(name)
    except MissingItemError:
        similar = [found for found in store.names(item_key(name) + ".") if found.rpartition(".")[0] == name]
        if len(similar) != 1:
            raise
        return store.item(similar[0])


def open(source: str | os.PathLike[str], prior: PriorLike = None) -> "Store | Item":
    """A Zarr store as a ``Store``, or a ``.rec`` file as an ``Item``. Nothing is decoded yet.

    ``prior`` is for a ``.rec`` file that was coded with a prior of your own.
    """
    container = open_container(source)
    if isinstance(container, ZarrStore):
        return Store(container)
    return Item(container, None if prior is None else load_prior(prior))


def decode(data: bytes | str | os.PathLike[str], prior: PriorLike = None, preview: int = 0) -> np.ndarray:
    """The samples of a ``.rec`` file, from its bytes or its path. ``preview`` halves an image that often."""
    if isinstance(data, bytes | bytearray | memoryview):
        container: RecFile | ZarrStore = RecFile.from_bytes(data)
    elif isinstance(data, str | os.PathLike):
        container = open_container(data)
    else:
        raise InputError(f"cannot decode a {type(data).__name__}: pass the bytes or the path of a .rec file")
    if isinstance(container, ZarrStore):
        raise InputError(f"{container.location}: is a store; use rec_dist.open or rec_dist.decompress")
    return Item(container, None if prior is None else load_prior(prior), preview).read()


class Item:
    """Like a read-only array: integers, slices and ``...`` decode only the tiles that they touch.

    It can be pickled, so it can go to a data loader's processes or to Ray tasks.
    """

    def __init__(
        self, coded: CodedItem, prior: Prior | None = None, preview: int = 0, indices: bool = False
    ) -> None:
        self._coded, self._prior, self._preview, self._indices = coded, prior, preview, indices
        stored = coded.header.metadata
        self._shown = replace(stored, blobs={}) if indices else stored
        """The metadata that decides what a reader is given."""
        self._tiles: dict[int, np.ndarray] = {}
        """The tiles used last, oldest first."""
        self.name: str = coded.name
        self.kind: str = coded.header.signal.kind
        self.bytes: int = coded.size
        self.psnr: float = coded.psnr
        self.metadata: Mapping[str, Any] = coded.header.metadata.fields
        header = self._decoder.header if preview else coded.header
        shape, dtype = layout(header.signal, self._shown, full_region(header.signal.shape))
        self.shape: tuple[int, ...] = shape
        self.dtype: np.dtype = dtype
        self.chunks: tuple[int, ...] = layout(header.signal, self._shown, header.region(0))[0]
        """The shape of its tiles."""
        self.fill_values: tuple[float, ...] = coded.header.signal.fills

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def preview(self, level: int) -> "Item":
        """An image at 1 / 2**level of its size, decoded from the coarse levels alone."""
        return Item(self._coded, self._prior, level, self._indices)

    @property
    def palette(self) -> np.ndarray | None:
        """``[colours, 3 or 4]`` of uint8, if the item is an image that was coded as indices into these."""
        return palette.stored(self._coded.header.metadata)

    def indices(self) -> "Item":
        """Such an image as its indices, and not as its colours."""
        if self.palette is None:
            raise InputError(f"{self._coded.label}: has no palette")
        return Item(self._coded, self._prior, self._preview, True)

    def read(self) -> np.ndarray:
        """All of it."""
        return self._as_array(self._decoder.read(full_region(self._decoder.header.signal.shape)))

    def __getitem__(self, key: Any) -> np.ndarray:
        picks = [range(size)[part] for part, size in zip(self._parts(key), self.shape, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        # With a step, the box round the picks is decoded, and thinned afterwards.
        box = tuple(slice(min(s[0], s[-1]), max(s[0], s[-1]) + 1) if s else slice(0, 0) for s in spans)
        # A palette's channels are there only once the indices have been looked up.
        stored = 2 if "palette" in self._shown.blobs else len(box)
        samples = self._decoder.read(full_region(self._decoder.header.signal.shape, box[:stored]), self._tile)
        thinned = tuple(0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks)
        return self._as_array(samples)[(slice(None),) * stored + box[stored:]][thinned]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("an item has to be decoded, so it cannot be viewed without a copy")
        return np.asarray(self.read(), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Item, (self._coded, self._prior, self._preview, self._indices)

    def __repr__(self) -> str:
        return f"<Item {self.name!r}: {self.kind}, {self.shape}, {self.dtype}, {self.bytes:,} bytes>"

    @cached_property
    def _decoder(self) -> ItemDecoder:
        enable_compilation_cache()
        return ItemDecoder(self._coded, self._prior, self._preview)

    def _as_array(self, samples: np.ndarray) -> np.ndarray:
        return as_array(samples, self._coded.header.signal, self._shown)

    def _tile(self, index: int) -> np.ndarray:
        tile = self._tiles.pop(index, None)
        tile = self._decoder.tile(index) if tile is None else tile
        for old in list(self._tiles)[: max(len(self._tiles) - _CACHE_BYTES // tile.nbytes, 0)]:
            self._tiles.pop(old, None)
        self._tiles[index] = tile
        return tile

    def _parts(self, key: Any) -> list[int | slice]:
        """One integer or slice for each axis."""
        parts = list(key) if isinstance(key, tuple) else [key]
        dots = [place for place, part in enumerate(parts) if part is ...] or [len(parts)]
        given = parts[: dots[0]] + parts[dots[0] + 1 :]
        if len(given) > self.ndim:
            raise IndexError(f"too many indices for an item of shape {self.shape}")
        given[dots[0] : dots[0]] = [slice(None)] * (self.ndim - len(given))
        try:
            return [part if isinstance(part, slice) else operator.index(part) for part in given]
        except TypeError:
            raise IndexError(
                "an item takes integers, slices and one ...; call read() for other indexing"
            ) from None


def _whole(preview: int, coded: CodedItem) -> np.ndarray:
    return Item(coded, None, preview).read()


class Store(Mapping[str, Item]):
    """The whole items of a store, by name. Iterating lists them once; looking one up does not."""

    def __init__(self, store: ZarrStore) -> None:
        self._store = store

    def __getitem__(self, name: str) -> Item:
        if not isinstance(name, str) or not name:
            raise MissingItemError(f"{self._store.location}: has no item {name!r}")
        return Item(find_item(self._store, name))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(name) and self._store.slot(name).is_committed()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def by_index(
        self,
        names: Sequence[str] | None = None,
        *,
        transform: Callable[[np.ndarray], Any] | None = None,
        label: Callable[[str], Any] | None = None,
        preview: int = 0,
    ) -> IndexedItems:
        """The decoded items by index, as a PyTorch ``DataLoader`` expects them.

        Args:
            names: The items to take, in this order. By default all, in the order of their names.
            transform: Is given each item's samples, and its result takes their place.
            label: Is given each item's name. An index then gives the pair of the samples and its result.
            preview: How often to halve each image, which is quicker than decoding it whole.
        """
        return IndexedItems(self._store, partial(_whole, preview), names, transform, label)

    def to_ray_dataset(
        self,
        names: Sequence[str] | None = None,
        *,
        column: str = "image",
        preview: int = 0,
        address: str | None = None,
    ) -> Any:
        """A Ray Dataset with a row for each item, whose tasks decode them on the cluster.

        Args:
            names: As for ``by_index``.
            column: The column of the samples. The other one is ``name``.
            preview: As for ``by_index``.
            address: A cluster to join, unless the program runs Ray already. Without it or ``RAY_ADDRESS``, a
                private one runs until the program ends.
        """
        from rec_dist.pipelines.ray_dataset import ray_dataset

        return ray_dataset(self._store, partial(_whole, preview), names, column, address)

    def __repr__(self) -> str:
        return f"<Store {self._store.location}>"

    @cached_property
    def _names(self) -> list[str]:
        return [name for name in self._store.names() if not is_description(name)]
