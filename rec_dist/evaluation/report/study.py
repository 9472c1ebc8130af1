"""Measure one item for a report: code it at several qualities, by rec-dist and by the usual codecs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from rec_dist.codec.common.exact import valid
from rec_dist.codec.common.rates import DEFAULT_QUALITY
from rec_dist.errors import InputError
from rec_dist.evaluation.baselines import usual as baselines
from rec_dist.evaluation.metrics import SSIMULACRA2_LEAST_SIDE, errors, psnr, ssimulacra2
from rec_dist.jobs.decoding import ItemDecoder
from rec_dist.jobs.recipe import Recipe
from rec_dist.jobs.settling import Settled
from rec_dist.media.base import Source, first_line, full_region, unpack_blob
from rec_dist.media.image.write import cmyk_to_rgb
from rec_dist.media.sources import open_source
from rec_dist.pipelines.compress import encode
from rec_dist.records import LEVELS, PARTS, Region, Signal
from rec_dist.storage.rec import RecFile

_PICTURE_SIDE = 1024
_VIDEO_SHAPE = (17, 360, 640, 3)
_AUDIO_SECONDS = 10
_SAMPLES = 1 << 20
"""The most that is measured of each kind: enough to be typical, and coded in seconds."""
_BASELINE_POINTS = 7
_BASELINE_REACH = 1.5
"""The other codecs' errors pass ours by this factor at both ends, so that the curves overlap."""

Codec = Callable[[np.ndarray, Any], tuple[int, np.ndarray]]
Curves = dict[str, tuple[list[float], list[float]]]
"""The rates and the qualities of each codec, `OURS` first."""
OURS = "rec-dist"


@dataclass(frozen=True)
class Excerpt:
    """As much of an item as is quick to code many times, in a form that every codec can take."""

    samples: np.ndarray
    signal: Signal
    sample_rate: int | None
    notes: tuple[str, ...]

    @property
    def rate_unit(self) -> str:
        units = {"audio": "kbps", "protein": "bits an atom", "array": "bits a value"}
        return units.get(self.signal.kind, "bits a pixel")

    def rate(self, size: float) -> float:
        shape = self.signal.shape
        if self.sample_rate:
            return 8 * size / 1000 / (shape[0] / self.sample_rate)
        return 8 * size / math.prod(shape if self.signal.kind == "array" else shape[:-1])


@dataclass(frozen=True)
class Trial:
    """One ``.rec`` file, and what it decodes to."""

    quality: float | None
    size: int
    psnr: float
    decoded: np.ndarray
    tile_bytes: np.ndarray
    """``[tiles, level, part]``."""
    patch_bits: np.ndarray | None
    """``[level, rows, columns]`` of patches, for an image."""


@dataclass(frozen=True)
class Study:
    excerpt: Excerpt
    trials: list[Trial]
    curves: dict[str, Curves]
    """By metric: PSNR, and for some pictures SSIMULACRA 2."""
    notes: list[str]


def take_excerpt(source: Source, name: str) -> Excerpt:
    signal, fields = source.signal, source.metadata.fields
    sample_rate = fields.get("rate") if signal.kind == "audio" else None
    if signal.kind == "audio" and not sample_rate:
        raise InputError(f"{name}: audio that comes as an array needs its sample rate")
    region, notes = _excerpt_region(signal, sample_rate or 0), list(source.notes)
    samples = source.read(region)
    if samples.shape != signal.shape:
        spans = ", ".join(f"{part.start}:{part.stop}" for part in region)
        notes.append(f"only the part [{spans}] of {'×'.join(map(str, signal.shape))} is measured")
    if signal.kind == "array" and (marked := _marked(samples, (*source.fills, *signal.fills))).any():
        values = samples.astype(np.result_type(samples.dtype, np.float32))
        samples = np.where(marked, values.dtype.type("nan"), values)
        notes.append(f"{marked.sum():,} fill values or spikes are coded as NaN, and left out of the errors")
    if signal.kind in ("image", "video") and samples.dtype.kind == "u":
        dtype = np.dtype(np.uint8 if signal.kind == "video" or "cmyk" in fields else samples.dtype)
        if signal.peak != (peak := np.iinfo(dtype).max):
            samples = np.rint(samples * (peak / signal.peak)).astype(dtype)
            notes.append(f"values are scaled to {8 * dtype.itemsize} bits, for the other codecs' sake")
        if "cmyk" in fields:
            profile = source.metadata.blobs.get("icc")
            samples = cmyk_to_rgb(samples, profile and unpack_blob(profile))
            notes.append("CMYK is converted to RGB, for the other codecs' sake")
    return Excerpt(samples, open_source(samples, signal.kind).signal, sample_rate, tuple(notes))


def _marked(samples: np.ndarray, fills: Sequence[float]) -> np.ndarray:
    """The finite values that a quality keeps exactly. They would stretch the range, and ruin other codecs."""
    part = open_source(samples, "array")
    part.fills = fills
    return np.isfinite(samples) & ~valid(samples, Settled(part, Recipe.of(quality=DEFAULT_QUALITY)).signal)


def _excerpt_region(signal: Signal, sample_rate: int) -> Region:
    """From the middle, but a video's first frames, which need no seeking."""
    sides = list(signal.shape)
    if signal.kind == "array":
        while math.prod(sides) > _SAMPLES:
            sides[np.argmax(sides)] = (max(sides) + 1) // 2
    else:
        largest = {
            "image": (_PICTURE_SIDE, _PICTURE_SIDE, 4),
            "video": _VIDEO_SHAPE,
            "audio": (min(_AUDIO_SECONDS * sample_rate, _SAMPLES // sides[1]), sides[1]),
            "protein": (_SAMPLES // 16, 3),
        }[signal.kind]
        sides = list(map(min, sides, largest))
    starts = [(size - side) // 2 for size, side in zip(signal.shape, sides, strict=True)]
    starts[0] *= signal.kind != "video"
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


def study(excerpt: Excerpt, qualities: Sequence[float | None], options: dict[str, Any]) -> Study:
    """``options`` are those of ``encode``."""
    trials = [_trial(excerpt, quality, options) for quality in qualities]
    samples, notes = excerpt.samples, list(excerpt.notes)
    metrics, curves = _metrics(excerpt, notes), defaultdict[str, Curves](dict)

    def measure(name: str, coded: list[tuple[int, np.ndarray]]) -> None:
        for metric, score in metrics.items():
            scores = [score(excerpt.samples, decoded) for _, decoded in coded]
            curves[metric][name] = [excerpt.rate(size) for size, _ in coded], scores

    measure(OURS, [(trial.size, trial.decoded) for trial in trials])
    finite = np.isfinite(samples)
    if not finite.all():
        samples = np.where(finite, samples, samples[finite].mean() if finite.any() else 0).astype(
            samples.dtype
        )
        notes.append("the other codecs get the mean in place of NaN and infinities, and do not restore them")
    codecs = _usual_codecs(excerpt, trials)
    if len(metrics) > 1:  # AVIF that is tuned for PSNR would be too easy to beat in another metric.
        codecs["AVIF, default tuning"] = baselines.usual_avif, baselines.AVIF_QUALITIES
    for name, (codec, settings) in codecs.items():
        try:
            coded = [codec(samples, setting) for setting in settings]
        except Exception as error:  # Each has its own limits on size and layout, and its own way to say so.
            notes.append(f"{name} cannot code this: {first_line(error)}")
            continue
        measure(name, coded)
    if "JPEG XL" in codecs:
        notes.append("JPEG XL aims at how it looks, not at PSNR, so that comparison flatters rec-dist")
    if excerpt.signal.kind == "audio":
        notes.append("MP3 and Opus aim at how it sounds, not at PSNR, so this comparison flatters rec-dist")
    return Study(excerpt, trials, dict(curves), notes)


def _metrics(excerpt: Excerpt, notes: list[str]) -> dict[str, Callable[[np.ndarray, np.ndarray], float]]:
    """Those that apply. ``notes`` gets the reason if a picture has only PSNR."""
    signal = excerpt.signal
    metrics: dict[str, Callable[..., float]] = {"PSNR": partial(psnr, peak=signal.peak)}
    if signal.kind != "image":
        return metrics
    if signal.dtype != "uint8" or signal.alpha or min(signal.shape[:2]) < SSIMULACRA2_LEAST_SIDE:
        notes.append(f"SSIMULACRA 2 needs 8 bits, no alpha and sides of {SSIMULACRA2_LEAST_SIDE} or more")
    elif find_spec("ssimulacra2"):
        metrics["SSIMULACRA 2"] = ssimulacra2
    else:
        notes.append("install rec-dist[perceptual] to compare in SSIMULACRA 2 as well")
    return metrics


def _trial(excerpt: Excerpt, quality: float | None, options: dict[str, Any]) -> Trial:
    signal = excerpt.signal
    # A lone channel goes without its axis, as it would from a file, or the header would have to note it.
    lone = signal.kind in ("image", "audio") and signal.shape[-1] == 1
    samples = excerpt.samples[..., 0] if lone else excerpt.samples
    data = encode(samples, quality=quality, kind=signal.kind, sample_rate=excerpt.sample_rate, **options)
    file = RecFile.from_bytes(data)
    decoder = ItemDecoder(file, options.get("prior"))
    decoded = decoder.read(full_region(signal.shape))
    tile_bytes = np.zeros((file.header.tile_count, LEVELS, len(PARTS)), int)
    for index, sizes in enumerate(tile_bytes):
        for section, content in file.read_code(index).sections.items():
            sizes[section] = len(content)
    patch_bits = (
        _patch_bits(decoder) if signal.kind == "image" and decoder.prior.preset == "pyramid" else None
    )
    return Trial(
        quality, len(data), psnr(excerpt.samples, decoded, signal.peak), decoded, tile_bytes, patch_bits
    )


def _patch_bits(decoder: ItemDecoder) -> np.ndarray:
    from rec_dist.codec.pyramid.codec import bit_map

    header = decoder.header
    maps = [
        bit_map(decoder.item.read_code(index), header.tile_signal(index), decoder.prior)
        for index in range(header.tile_count)
    ]
    columns = header.grid[1]
    return np.block([maps[start : start + columns] for start in range(0, len(maps), columns)])


def _usual_codecs(excerpt: Excerpt, trials: list[Trial]) -> dict[str, tuple[Codec, Iterable[Any]]]:
    """Each codec, with settings that span the errors of our own trials."""
    signal, samples = excerpt.signal, excerpt.samples
    floor = signal.peak * 1e-7 if samples.dtype.kind == "f" else 0.3
    rms = [max(np.sqrt(np.mean(np.square(errors(samples, trial.decoded)))), floor) for trial in trials]
    around = np.geomspace(min(rms) / _BASELINE_REACH, max(rms) * _BASELINE_REACH, _BASELINE_POINTS)
    if signal.kind == "video":
        from rec_dist.evaluation.baselines.video import CRFS, video_baseline

        return {name: (partial(video_baseline, name), crfs) for name, crfs in CRFS.items()}
    if excerpt.sample_rate:
        mp3, opus = (partial(codec, rate=excerpt.sample_rate) for codec in (baselines.mp3, baselines.opus))
        channels = signal.shape[1]
        return {
            "MP3": (mp3, [channels * kbps for kbps in baselines.MP3_KBPS]),
            "Opus": (opus, [channels * kbps for kbps in baselines.OPUS_KBPS]),
        }
    if signal.kind == "protein":
        return {"Delta quantisation": (baselines.delta_quantisation, around * math.sqrt(3))}
    if signal.kind == "image" and signal.dtype == "uint8":
        return {
            "AVIF": (baselines.avif, baselines.AVIF_QUALITIES),
            "JPEG 2000": (baselines.jpeg2000, baselines.JPEG2000_BPP),
            "JPEG XL": (baselines.jpeg_xl, baselines.JPEG_XL_DISTANCES),
            "WebP": (baselines.webp, baselines.WEBP_QUALITIES),
        }
    # Both stay inside their bounds by a margin, ZFP by a wide one that grows with the number of axes.
    wide = np.geomspace(around[0], around[-1] * 8, _BASELINE_POINTS + 2)
    codecs: dict[str, tuple[Codec, Iterable[Any]]] = {
        "SZ3": (baselines.sz3, wide),
        "ZFP": (baselines.zfp, wide * 2**samples.ndim),
    }
    if signal.kind == "image" and signal.dtype == "uint16":
        codecs["JPEG 2000"] = baselines.deep_jpeg2000, 20 * np.log10(signal.peak / around)
        codecs["JPEG XL"] = baselines.jpeg_xl, baselines.JPEG_XL_DISTANCES
    return codecs
