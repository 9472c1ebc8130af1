"""Between a frame's samples and the second generation's pictures, in steps that every processor rounds alike.

A picture has luma and two colour differences, from mid-grey and in units of the peak. They are turned and
scaled to be near the opponent colours of photos, and so that squared errors are about those of RGB.
"""

import math

import numpy as np

from rec_dist.codec.common.colour import RGB_TO_OPPONENT
from rec_dist.records import Signal
from rec_dist.yuv import FULL, joined

_CHROMA_GAIN = 1.8
"""Errors in RGB ask for 1.56, and the usual PSNR of Y, U and V for about 2."""


def _axes(signal: Signal) -> tuple[np.ndarray, float, float]:
    """The matrix from a pixel's samples to a picture's, and the centres of its first and other samples."""
    if signal.yuv is None:
        return RGB_TO_OPPONENT.T / signal.peak, signal.peak / 2, signal.peak / 2
    unit = (signal.peak + 1) / 256
    luma, chroma = (signal.peak, signal.peak) if signal.yuv.range == FULL else (219 * unit, 224 * unit)
    across = _CHROMA_GAIN * math.sqrt(math.prod(signal.yuv.spans) / 2) / chroma
    matrix = np.array([[math.sqrt(3) / luma, 0, 0], [0, -across, across], [0, -across, -across]])
    return matrix, (127.5 if signal.yuv.range == FULL else 125.5) * unit, 128 * unit


def _mixed(matrix: np.ndarray, planes: list[np.ndarray]) -> list[np.ndarray]:
    rows = (
        [plane * factor for factor, plane in zip(row, planes, strict=True) if factor]
        for row in matrix.astype(np.float32)
    )
    return [sum(terms[1:], terms[0]) for terms in rows]


def to_picture(samples: np.ndarray, signal: Signal) -> np.ndarray:
    matrix, first, other = _axes(signal)
    planes = signal.raster.planes(samples) if signal.yuv else list(np.moveaxis(samples, -1, 0))
    centres = np.array([first, other, other], np.float32)
    return joined(
        _mixed(matrix, [own.astype(np.float32) - at for own, at in zip(planes, centres, strict=True)])
    )


def to_samples(picture: np.ndarray, signal: Signal) -> np.ndarray:
    """The inverse of ``to_picture``, as the nearest samples."""
    matrix, first, other = _axes(signal)
    inverse = matrix.T / [math.fsum(row * row) for row in matrix]  # Its rows are at right angles.
    dtype = np.dtype(signal.dtype)
    samples = np.empty(signal.raster.size if signal.yuv else signal.shape[1:], dtype)
    planes = signal.raster.planes(samples) if signal.yuv else np.moveaxis(samples, -1, 0)
    for plane, own, centre in zip(
        planes, _mixed(inverse, signal.raster.planes(picture)), (first, other, other), strict=True
    ):
        own += np.float32(centre)
        plane[...] = own if dtype.kind == "f" else np.rint(own, out=own).clip(0, int(signal.peak), out=own)
    return samples
