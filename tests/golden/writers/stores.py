"""Zarr stores, each kept as a zip file."""

import os
import signal
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from golden.inputs import STOPPED_OPTIONS, pattern, stopped_inputs
from golden.writers.pyramid import field, own_prior
from PIL import Image

import rec_dist
from rec_dist.storage import lease, store_items
from rec_dist.storage.shards import Shards

_QUICK = {"effort": "fast", "workers": 0}


def _run_until_killed(folder):
    write, written = Shards.write, []

    def write_or_die(self, index, tile):
        if "half" in self.label and len(written) == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        write(self, index, tile)
        written.extend([index] * ("half" in self.label))

    # The lease that it leaves behind names no real machine, and ran out long ago.
    Shards.write, lease._machine, lease.time = (
        write_or_die,
        lambda: ["gone", ""],
        SimpleNamespace(time=lambda: 1e9),
    )
    rec_dist.compress(stopped_inputs(folder), Path(folder) / "store.zarr", **STOPPED_OPTIONS)


def _stopped(folder):
    job = get_context("spawn").Process(target=_run_until_killed, args=(folder,))
    job.start()
    job.join()
    assert job.exitcode == -signal.SIGKILL
    return Path(folder) / "store.zarr"


def _names(folder):
    """Keys of every form, a prior of the user's own, and metadata both inline and in an array."""
    names = ["a/b c.png", ".hidden", "zarr.json", "__x___y", "~é%", "k" * 200, "l" * 201]
    items = {name: pattern(4, 5, number) for number, name in enumerate(names)}
    for name, size in (("inline", 20), ("apart", 300)):
        items[name] = Path(folder) / f"{name}.png"
        Image.fromarray(pattern(9, 12, size)).save(
            items[name], icc_profile=np.random.default_rng(8).bytes(size)
        )
    with patch.object(store_items, "_INLINE_METADATA_BYTES", 100):
        assert rec_dist.compress(
            items, Path(folder) / "store.zarr", prior=own_prior("own-image"), **_QUICK
        ).ok
    return Path(folder) / "store.zarr"


def _capacities(folder):
    """Tiles so large that a shard's rows lie in chunks of their own, or in several."""
    items = {"small": field(3, 4), "largest-shared": np.zeros((2, 1, 295_497), np.uint8)}
    items |= {"rows": np.zeros((2, 1, 295_498), np.uint8), "chunks": np.zeros((2, 1, 262_145))}
    with patch("rec_dist.codec.tiles.tile_shape", lambda signal, *_: (1, *signal.shape[1:])):
        assert rec_dist.compress(items, Path(folder) / "store.zarr", kind="array", **_QUICK).ok
    return Path(folder) / "store.zarr"


CASES = {"store-stopped": _stopped, "store-names": _names, "store-capacities": _capacities}
