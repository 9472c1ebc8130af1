"""From media files to a ``paper`` prior, with checkpoints."""

import hashlib
import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rec_dist.actors.trainers import shard_group
from rec_dist.codec.paper.format.config import PaperConfig
from rec_dist.codec.paper.format.patches import cut_patches
from rec_dist.codec.paper.format.prior import to_prior
from rec_dist.codec.paper.format.signal import check_signal, to_planes
from rec_dist.codec.paper.training.loop import Round, Training, share_items
from rec_dist.codec.paper.training.shard import PaperShard
from rec_dist.errors import InputError
from rec_dist.media.sources import Source, open_source
from rec_dist.prior import Prior
from rec_dist.sampling.randomness import check_unsigned, permutation, uniforms
from rec_dist.storage.priors import prior_from_bytes, write_prior

_SECONDS_BETWEEN_CHECKPOINTS = 60
_CHECKPOINTS_SHARE_OF_TIME = 0.02
"""With many items one is a gigabyte, and they are then written less often."""


def read_items(files: Sequence[Path], config: PaperConfig, seed: int = 0) -> np.ndarray:
    """``[items, *extent, channels]``: random crops in the network's units, from each file in turn."""
    if not files:
        raise InputError(f"there is no file of kind {config.kind} to train on")
    items = np.empty((config.items, *config.extent(config.whole), config.channels), np.float32)
    for first, file in enumerate(permutation(seed, 0, len(files))[: config.items]):
        with open_source(files[file]) as source:
            try:
                check_signal(source.signal, config)
            except InputError as error:
                raise InputError(f"{files[file]}: {error}") from error
            for number in range(first, config.items, len(files)):
                items[number] = _crop(source, config, uniforms(seed, 1 + number, items.ndim - 1))
    return items


def _crop(source: Source, config: PaperConfig, draws: np.ndarray) -> np.ndarray:
    """A file that is too small is shrunk less, and then mirrored at its far edges."""
    signal, extent = source.signal, np.array(config.extent(config.whole))
    lengths = np.array(signal.shape[:-1])
    shrink = np.ones_like(extent)
    if signal.kind in ("image", "video"):
        shrink[-2:] = np.clip((lengths // extent)[-2:].min(), 1, config.shrink)
    sizes = np.minimum(extent * shrink, lengths)
    starts = (draws[:-1] * (lengths - sizes + 1)).astype(int)
    region = tuple(slice(int(start), int(start + size)) for start, size in zip(starts, sizes, strict=True))
    samples = source.read((*region, slice(0, signal.shape[-1])))
    planes = to_planes(samples, replace(signal, shape=samples.shape))
    plane = np.nan_to_num(planes[int(draws[-1] * len(planes))], posinf=0, neginf=0)
    small = cut_patches(plane[None], tuple(shrink)).mean(1).reshape(*(sizes // shrink), -1)
    return np.pad(small, [*((0, missing) for missing in extent - sizes // shrink), (0, 0)], mode="symmetric")


def shard_factories(items: np.ndarray, config: PaperConfig, seed: int, count: int) -> list[Callable[[], Any]]:
    return [
        partial(PaperShard, config, items[np.concatenate(batches)], batches, seed)
        for batches in share_items(config, count)
    ]


class Checkpoint:
    """A file with a run's state. It is refused by a run with other items or settings."""

    def __init__(self, path: Path, items: np.ndarray, config: PaperConfig, **settings: Any) -> None:
        data = hashlib.sha256(np.ascontiguousarray(items).data).hexdigest()
        self._path, self._kind = path, config.kind
        self._settings = json.loads(json.dumps({**asdict(config), **settings, "data": data}))
        self._due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def restore(self, training: Training) -> Mapping[str, Any]:
        """If the file is there, go on from it, and return the notes that were saved with it."""
        try:  # It holds every item's posterior, so it may be larger than a prior may be.
            saved = prior_from_bytes(self._path.read_bytes(), self._path)
        except FileNotFoundError:
            return {}
        theirs = saved.header.get("settings", {})
        if changed := [name for name, value in self._settings.items() if theirs.get(name) != value]:
            raise InputError(
                f"{self._path}: is of a run with other {', '.join(changed)}; delete it to start anew"
            )
        training.restore(saved.arrays)
        return dict(saved.header["notes"])

    def save(self, training: Training, now: bool = False, **notes: Any) -> None:
        """If it is time to, or ``now``."""
        if now or time.monotonic() >= self._due:
            started = time.monotonic()
            header = {"preset": "paper checkpoint", "kind": self._kind, "settings": self._settings}
            write_prior(self._path, Prior({**header, "notes": notes}, training.save()))
            pause = (time.monotonic() - started) / _CHECKPOINTS_SHARE_OF_TIME
            self._due = time.monotonic() + max(pause, _SECONDS_BETWEEN_CHECKPOINTS)


def train_paper(
    items: np.ndarray,
    config: PaperConfig,
    bits_per_position: float,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    report: Callable[[Round], None] = lambda _: None,
    checkpoint: Path | None = None,
) -> Prior:
    """Train on ``read_items``' result, to a budget in bits for each pixel, audio sample or atom.

    The run is saved to ``checkpoint`` now and then, and goes on from it with any number of workers.
    """
    if not 0 < bits_per_position < math.inf:
        raise InputError(f"the rate to train for must be above 0, not {bits_per_position}")
    check_unsigned("seed", seed, 31)
    settings = {"bits_per_position": bits_per_position, "seed": seed}
    file = checkpoint and Checkpoint(checkpoint, items, config, **settings)
    with shard_group(
        partial(shard_factories, items, config, seed), workers, address, gpus_per_worker
    ) as group:
        training = Training(group.call, config, bits_per_position)
        if file:
            file.restore(training)
        while training.rounds < config.rounds:
            done = training.advance((training.rounds + 1) / config.rounds)
            if file:
                file.save(training)
            report(done)
        return to_prior(training.model(), settings)
