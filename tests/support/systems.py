"""Inputs and tools that the tests of containers, pipelines and commands share."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

import rec_dist
from rec_dist.media.base import Metadata
from rec_dist.prior import Prior
from rec_dist.records import EncodedTile, Signal, TileCode
from rec_dist.storage.items import ItemHeader, Tally
from rec_dist.storage.locations import Location
from rec_dist.storage.store import ZarrStore
from rec_dist.storage.store_items import Fingerprint

QUICK = {"effort": "fast", "workers": 0}
TINY_PRIOR = Prior({"preset": "pyramid", "kind": "image"}, {"weights": np.arange(3, dtype=np.float32)})


@cache
def _astronaut() -> np.ndarray:
    from skimage.data import astronaut

    return astronaut()


def photo(height: int = 64, width: int = 64, number: int = 0) -> np.ndarray:
    """A crop of a real photo; another one for each ``number``."""
    top, left = 30 + 7 * number % 200, 120 + 13 * number % 100
    return np.pad(_astronaut(), ((0, 512), (0, 512), (0, 0)), "reflect")[
        top : top + height, left : left + width
    ]


def save(path: Path, pixels: np.ndarray) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, "JPEG" if path.suffix == ".jpg" else "PNG")
    return path


def load(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image)


def psnr(original: np.ndarray, decoded: np.ndarray, peak: float = 255) -> float:
    assert original.shape == decoded.shape
    return float(10 * np.log10(peak**2 / np.mean((original.astype(float) - decoded) ** 2)))


def assert_whole(store: object, originals: dict[str, np.ndarray], at_least: float = 28) -> None:
    """The store verifies, and holds exactly these pictures."""
    assert rec_dist.verify(store).problems == []
    items = rec_dist.open(store)
    assert sorted(items) == sorted(originals)
    for name, original in originals.items():
        measured = psnr(original, items[name].read())
        assert measured >= at_least
        assert abs(measured - items[name].psnr) < 1e-6


def shard_states(store: Path) -> dict[Path, tuple[int, int]]:
    """Changes if a shard is written again, even with the same bytes."""
    shards = (path for path in store.glob("items/*/codes/c.*") if not path.name.endswith(".__lock"))
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in shards}


def command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "rec_dist", *map(str, arguments)]


def run_command(*arguments: object, **options: object) -> subprocess.CompletedProcess:
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=600, **options)


def wait_for(condition: Callable[[], object], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def made_up_tile(index: int) -> EncodedTile:
    """The containers do not look inside a code. These end in zeros, which must not be taken for padding."""
    sections = {(4, 0): bytes([index + 1, 2, 0]), (2, 3): b"\0\0", (0, 5): bytes(range(index, index + 20))}
    return EncodedTile(TileCode(sections), 100.0 + index, 9.0, 3072)


def made_up_store(path: Path, tiles: int = 2, metadata: Metadata | None = None) -> ZarrStore:
    """A whole store with the item "x", written without the codec."""
    store, settings = ZarrStore(Location.parse(os.fspath(path))), {"quality": 50.0}
    signal = Signal("image", (32, 32 * tiles, 3), "uint8", 255.0)
    header = ItemHeader(signal, (32, 32, 3), TINY_PRIOR.digest, metadata or Metadata())
    with store.job(settings, overwrite=False):
        store.start(settings, overwrite=False)
        store.embed(TINY_PRIOR)
        slot = store.slot("x")
        shards = slot.begin("x", header, Fingerprint("stamp", "content"), settings, header.max_code_bytes)
        for index in range(tiles):
            shards.write(index, made_up_tile(index))
        slot.commit(shards, sum((Tally.of(made_up_tile(index)) for index in range(tiles)), Tally()))
        store.finish(settings)
    return store
