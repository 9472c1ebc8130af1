"""From media files to a ``pyramid`` prior, with checkpoints."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from rec_dist.actors.trainers import shard_group
from rec_dist.codec.pyramid.format.prior import load_model, to_prior
from rec_dist.codec.pyramid.training import loop as pyramid
from rec_dist.codec.pyramid.training.courses import COURSES, Course
from rec_dist.codec.pyramid.training.shard import PyramidShard
from rec_dist.codec.pyramid.training.weights import learn_weight_prior
from rec_dist.codec.video.format.prior import with_still
from rec_dist.codec.video.training import start as video
from rec_dist.codec.video.training.shard import VideoShard
from rec_dist.errors import InputError
from rec_dist.media.detect import is_media
from rec_dist.prior import Prior
from rec_dist.storage.priors import read_prior, write_prior

_SECONDS_BETWEEN_CHECKPOINTS = 60


@dataclass(frozen=True)
class Schedule:
    """All that decides the networks, beside the data and the prior to start from."""

    steps: int
    learning_rate: float
    batches: int
    seed: int


def find_files(inputs: Sequence[Path]) -> list[Path]:
    """The files named, and the media in the folders named."""
    files = []
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        if path.is_dir() and not is_media(path):
            inside = [entry for entry in sorted(path.iterdir()) if not entry.name.startswith(".")]
            files += find_files([entry for entry in inside if entry.is_dir() or is_media(entry)])
        else:
            files.append(path)
    return files


def _course(kind: str) -> Course:
    if kind == "video":
        from rec_dist.codec.video.training.first_crops import COURSE

        return COURSE
    return COURSES[kind]


def _first_run(checkpoint: Path, settings: dict[str, Any], fresh: Callable[[], pyramid.Run]) -> pyramid.Run:
    if not checkpoint.exists():
        return fresh()
    saved = read_prior(checkpoint)
    changed = [name for name in settings if saved.header.get("settings", {}).get(name) != settings[name]]
    if changed:
        raise InputError(
            f"{checkpoint}: is of a run with other {', '.join(changed)}; delete it to start anew"
        )
    return pyramid.resume(saved)


def train_pyramid(
    files: Sequence[Path],
    kind: str,
    schedule: Schedule,
    checkpoint: Path,
    initial: Prior | None = None,
    weight_tiles: int = 0,
    workers: int | None = None,
    address: str | None = None,
    gpus_per_worker: float | None = None,
    report: Callable[[int, float], None] = lambda step, cost: None,
) -> Prior:
    """Train, or go on from ``checkpoint``. ``weight_tiles`` crops then teach the weight latents' prior."""
    resolved, start = [file.resolve() for file in files], initial
    new_shard: Callable[..., Any]
    if for_residuals := kind == "video" and video.trains_second(initial):
        start = video.first_prior(initial, schedule.seed)
        architecture = load_model(start).architecture
        new_shard = partial(VideoShard, start, schedule.steps)
    else:
        architecture = pyramid.architecture_from(_course(kind).architecture, initial)
        new_shard = partial(PyramidShard, replace(_course(kind), architecture=architecture))
    listing = repr([(file.name, file.stat().st_size) for file in files]).encode()
    settings = asdict(schedule) | {"kind": kind, "data": hashlib.sha256(listing).hexdigest()[:16]}
    settings["start"] = initial and initial.digest
    run = _first_run(
        checkpoint,
        settings,
        lambda: pyramid.start(architecture, schedule.seed, start),
    )

    def factories(count: int) -> list[Callable[[], Any]]:
        count, total = min(count, schedule.batches), schedule.batches
        shares = [range(total * index // count, total * (index + 1) // count) for index in range(count)]
        return [partial(new_shard, resolved, share, total, schedule.seed) for share in shares]

    with shard_group(factories, workers, address, gpus_per_worker) as group:
        saved_at = time.monotonic()
        for cost in pyramid.advance(group.call, run, schedule.steps, schedule.learning_rate):
            if run.step == schedule.steps or time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                write_prior(checkpoint, run.checkpoint(kind, settings))
                saved_at = time.monotonic()
            report(run.step, cost)
        prior = to_prior(kind, architecture, run.weights, settings)
        if for_residuals and start:
            return video.with_chances(group.call, prior, start)
        if weight_tiles:
            arrays = run.weights | learn_weight_prior(group.call, prior, architecture, weight_tiles)
            prior = to_prior(kind, architecture, arrays, settings | {"weight_tiles": weight_tiles})
    return with_still(prior, initial)
