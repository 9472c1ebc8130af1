"""A store as a Ray Dataset, whose tasks read and decode the items on the cluster."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from rec_dist.actors.cluster import check_nodes, stay_connected
from rec_dist.actors.placement import Seat
from rec_dist.errors import InputError
from rec_dist.pipelines.indexing import Decode, chosen_names
from rec_dist.storage.locations import Location
from rec_dist.storage.store import ZarrStore

_ITEMS_PER_TASK = 64
_TASKS_PER_CORE = 4
"""At least, so that a few large items keep all cores busy."""
_MOST_TASKS = 4096


def ray_dataset(
    store: ZarrStore,
    decode: Decode,
    names: Sequence[str] | None = None,
    column: str = "image",
    address: str | None = None,
) -> Any:
    """Rows of ``name`` and ``column``. Nothing is decoded until the Dataset is used."""
    if column == "name":
        raise InputError("the column of the samples cannot be called name, which the items' names are")
    names = chosen_names(store, names)
    try:
        import pyarrow
        import ray.data
    except ImportError as error:
        raise InputError("a Ray Dataset needs Ray Data: pip install 'rec-dist[ray-data]'") from error
    # Ray Data would start a cluster by itself, which listens on the network and calls metadata addresses.
    stay_connected(address)
    check_nodes(store.witness.check)
    least = _TASKS_PER_CORE * int(ray.cluster_resources().get("CPU", 1))
    tasks = max(min(max(math.ceil(len(names) / _ITEMS_PER_TASK), least), _MOST_TASKS, len(names)), 1)
    # As bytes, since a file's name need not be UTF-8, as Arrow's text must.
    keys = pyarrow.array([name.encode(errors="surrogatepass") for name in names], pyarrow.binary())
    ends = [len(names) * task // tasks for task in range(tasks + 1)]
    blocks = [pyarrow.table({"key": keys.take(np.arange(a, b))}) for a, b in itertools.pairwise(ends)]
    dtype = store.item(names[0]).header.signal.dtype if names else None
    row = partial(_row, store.location, decode, column, dtype)
    return ray.data.from_arrow(blocks).map(row, **Seat().options())


_opened = cache(ZarrStore)
"""So that a worker keeps the priors from one task to the next."""


def _row(
    location: Location, decode: Decode, column: str, dtype: str | None, row: dict[str, bytes]
) -> dict[str, Any]:
    name = row["key"].decode(errors="surrogatepass")
    item = _opened(location).item(name)
    # Ray Data would convert the rows of a block to a common type, and so 8-bit pixels to dark 16-bit ones.
    if item.header.signal.dtype != dtype:
        raise InputError(
            f"{item.label}: is of type {item.header.signal.dtype}, but the Dataset's first item of {dtype}; "
            "choose the items of one type with names="
        )
    return {"name": name.encode(errors="backslashreplace").decode(), column: decode(item)}
