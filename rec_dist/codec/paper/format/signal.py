"""Between a tile's samples and the network's units.

A tile becomes *planes* ``[count, *lengths, channels]``, each coded by a network of its own: one for each
channel of audio, and otherwise one.
"""

import numpy as np

from rec_dist.codec.common.exact import to_samples, valid
from rec_dist.codec.paper.format.config import PaperConfig
from rec_dist.errors import InputError
from rec_dist.records import Signal

PROTEIN_UNIT = 25.0
"""Ångström."""


def check_signal(signal: Signal, config: PaperConfig) -> None:
    if signal.kind != config.kind:
        raise InputError(f"this paper prior is for kind {config.kind}, not {signal.kind}")
    if signal.kind == "image" and colour_channels(signal) not in (1, 3):
        raise InputError("the paper preset codes grey and RGB pictures only; the default preset takes CMYK")


def colour_channels(signal: Signal) -> int:
    return signal.shape[-1] - signal.alpha


def count_planes(signal: Signal) -> int:
    return signal.shape[-1] if signal.kind == "audio" else 1


def centre_of(samples: np.ndarray, signal: Signal) -> np.ndarray:
    """What is taken off first: a protein's middle in whole ångström, and nothing from other kinds."""
    if signal.kind != "protein":
        return np.zeros(0, np.int64)
    present = valid(samples, signal)
    middle = np.sum(samples, 0, np.float64, where=present) / np.maximum(present.sum(0), 1)
    return np.rint(np.clip(middle, -32768, 32767)).astype(np.int64)


def to_planes(samples: np.ndarray, signal: Signal) -> np.ndarray:
    """What is not data, such as a fill value, becomes NaN."""
    values = np.where(valid(samples, signal), samples.astype(np.float32), np.float32("nan"))
    if signal.kind == "audio":
        return values.T[..., None] * np.float32(2 / signal.peak)
    if signal.kind == "protein":
        return (values - centre_of(samples, signal).astype(np.float32))[None] / np.float32(PROTEIN_UNIT)
    colours = values[..., : colour_channels(signal)] / np.float32(signal.peak) - 0.5
    return np.broadcast_to(colours, (1, *colours.shape[:-1], 3))


def from_planes(planes: np.ndarray, signal: Signal, centre: np.ndarray) -> np.ndarray:
    """The samples, with any alpha at 0."""
    if signal.kind == "audio":
        values = planes[..., 0].T * (signal.peak / 2)
    elif signal.kind == "protein":
        values = planes[0] * PROTEIN_UNIT + centre
    else:
        colours = planes[0] if colour_channels(signal) == 3 else planes[0].mean(-1, keepdims=True)
        values = np.zeros(signal.shape)
        values[..., : colour_channels(signal)] = (colours + 0.5) * signal.peak
    return to_samples(values, signal)


def pad_planes(planes: np.ndarray, extent: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Planes filled out to whole patches, and a mask of the samples that count."""
    padding = [(0, 0), *((0, full - n) for full, n in zip(extent, planes.shape[1:-1], strict=True)), (0, 0)]
    finite = np.isfinite(planes)
    return np.pad(np.where(finite, planes, 0), padding), np.pad(finite, padding).astype(np.float32)
