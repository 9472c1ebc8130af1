"""A stand-in for the plane codec that needs no prior: wavelet coefficients, quantised with a dead zone.

It forecasts sizes for rate control, and makes realistic references for training.
"""

from dataclasses import dataclass

import numpy as np

from rec_dist.codec.common import wavelet
from rec_dist.codec.pyramid.format.float_network import FloatArchitecture
from rec_dist.codec.pyramid.format.plane import decompose
from rec_dist.codec.video.format.frames import map_coefficients
from rec_dist.records import LEVELS

_THRESHOLD = 2.6
"""In steps. A smaller coefficient is not worth its bits."""
_BIN = 3.3
_LEVEL_BITS = 35
"""About what a level's flags and counts take."""
_LEAST_GAIN_BITS = 2e-4
"""For each pixel of a level. Less than this is not worth the time that its networks take."""
_MANTISSA_SHIFT = 21
"""Leaves two bits of a float32's mantissa: four bins to the octave."""
_MAGNITUDES = ((np.arange(1020, dtype=np.int32) << _MANTISSA_SHIFT) + (1 << _MANTISSA_SHIFT - 1)).view(
    np.float32
)


def _bits(magnitudes: np.ndarray) -> np.ndarray:
    """Of coefficients above the threshold, their share of the zeros' cost included."""
    return 5.3 + np.log2(np.maximum(magnitudes / _BIN, 1))


def rehearse(plane: np.ndarray) -> tuple[float, np.ndarray]:
    """About the bits that a plane in units of the step takes, and about what it decodes to."""
    bits = []

    def quantise(coefficients: np.ndarray, _: int) -> np.ndarray:
        kept = np.abs(coefficients) > _THRESHOLD
        bits.append(_bits(np.abs(coefficients[kept])).sum())
        return np.rint(coefficients / _BIN) * kept * _BIN

    decoded = map_coefficients(plane.astype(np.float32), quantise)
    return float(sum(bits)), decoded.astype(np.float64)


def finest_worth_coding(plane: np.ndarray) -> int | None:
    """The level down to which coding a residual gains most, or None if it would not repay its flags."""
    levels = decompose(plane.astype(np.float32), FloatArchitecture())
    bands = [*(details for _, details in levels), levels[-1][0] if levels else plane]
    profits = []
    for band in reversed(bands):
        magnitudes = np.abs(band[np.abs(band) > _THRESHOLD])
        gain = (magnitudes**2 / (2 * np.log(2)) - _bits(magnitudes) + 1).sum()
        profits.append(gain - _LEVEL_BITS - _LEAST_GAIN_BITS * band.size * 4 / 9)
    coded = int(np.argmax(np.cumsum([0, *profits])))
    return len(bands) - coded if coded else None


@dataclass(frozen=True)
class Spectrum:
    """How many wavelet coefficients have each magnitude, which gives the same estimate at any step."""

    magnitudes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, planes: np.ndarray) -> "Spectrum":
        """Of ``[channels, height, width]``."""
        coarse, bands = planes.astype(np.float32)[..., None], []
        for _ in range(LEVELS):
            coarse, details = wavelet.analyse(coarse, "cdf97", 2)
            bands.append(details)
        bins = (np.abs(band).ravel().view(np.int32) >> _MANTISSA_SHIFT for band in (coarse, *bands))
        counts = np.sum([np.bincount(part, minlength=len(_MAGNITUDES)) for part in bins], axis=0)
        return cls(_MAGNITUDES[counts > 0].astype(np.float64), counts[counts > 0])

    def bits_and_error(self, step: float) -> tuple[float, float]:
        scaled = self.magnitudes / step
        kept = np.clip(0.5 + 2 * np.log2(scaled / _THRESHOLD), 0, 1)  # Soft, so that the curves are smooth.
        errors = kept * _BIN**2 / 12 + (1 - kept) * scaled**2
        return float(self.counts @ (kept * _bits(scaled))), float(self.counts @ errors) * step**2

    def cost_bits(self, step: float) -> float:
        """Rate and distortion together."""
        bits, error = self.bits_and_error(step)
        return bits + error / (2 * np.log(2) * step**2)
