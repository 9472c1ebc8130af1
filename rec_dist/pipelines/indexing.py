"""A store's items by index, as a PyTorch ``DataLoader`` or any other sampler of indices expects them."""

import logging
import multiprocessing
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.media.dataset.model import is_description
from rec_dist.pipelines.forked import Deputy, is_unsafe_fork
from rec_dist.storage.items import CodedItem
from rec_dist.storage.store import ZarrStore

Decode = Callable[[CodedItem], np.ndarray]


class ItemReader:
    """Decodes whole items by name. A copy in another process starts with nothing loaded."""

    def __init__(self, store: ZarrStore, decode: Decode) -> None:
        self.store, self._decode = store, decode

    def __call__(self, name: str) -> np.ndarray:
        return self._decode(self.store.item(name))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ItemReader, (ZarrStore(self.store.location), self._decode)


def chosen_names(store: ZarrStore, names: Sequence[str] | None) -> list[str]:
    """``names``, or else all whole items, with a warning if that is not all that the store should have."""
    if names is not None:
        if isinstance(names, str) or not all(isinstance(name, str) and name for name in names):
            raise InputError("names must be a list of the items' names")
        return list(names)
    found, recorded = store.names(), store.root()["items"]
    if recorded != len(found):
        state = "its job has not finished" if recorded is None else f"its job left {recorded:,}"
        logging.getLogger("rec_dist").warning(
            "%s: has %s whole items, but %s", store.location, f"{len(found):,}", state
        )
    return [name for name in found if not is_description(name)]


class IndexedItems:
    """``items[i]`` is the decoded item ``names[i]``, or with a ``label`` the pair of it and its label.

    It works in a data loader's processes, whether they are forked or spawned.
    """

    def __init__(
        self,
        store: ZarrStore,
        decode: Decode,
        names: Sequence[str] | None = None,
        transform: Callable[[np.ndarray], Any] | None = None,
        label: Callable[[str], Any] | None = None,
    ) -> None:
        self.names: Sequence[str] = chosen_names(store, names)
        self._reader, self._transform, self._label = ItemReader(store, decode), transform, label
        self._local: tuple[int, Callable[[str], np.ndarray]] | None = None
        """A process, and how it reads."""

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Any:
        name = self.names[operator.index(index)]
        samples = self._read(name)
        value = self._transform(samples) if self._transform else samples
        return (value, self._label(name)) if self._label else value

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_local": None}

    def __repr__(self) -> str:
        return f"<IndexedItems: {len(self):,} of {self._reader.store.location}>"

    def _read(self, name: str) -> np.ndarray:
        if self._local is None or self._local[0] != os.getpid():
            if multiprocessing.parent_process():  # A loader has a process for each core that it wants.
                os.environ.setdefault("OMP_NUM_THREADS", "1")
            self._local = os.getpid(), Deputy(self._reader) if is_unsafe_fork() else self._reader
        return self._local[1](name)
