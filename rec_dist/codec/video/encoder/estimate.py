"""A stand-in for the plane codec that needs no prior: wavelet coefficients, quantised with a dead zone.

It forecasts sizes and errors for rate control.
"""

from dataclasses import dataclass

import numpy as np

from rec_dist.codec.video.format.sheets import Pyramid

THRESHOLD = 2.6
"""In steps. A smaller coefficient is not worth its bits."""
BIN = 3.3
_MANTISSA_SHIFT = 21
"""Leaves two bits of a float32's mantissa: four bins to the octave."""
_MAGNITUDES = ((np.arange(1020, dtype=np.int32) << _MANTISSA_SHIFT) + (1 << _MANTISSA_SHIFT - 1)).view(
    np.float32
)


def coefficient_bits(magnitudes: np.ndarray) -> np.ndarray:
    """Of coefficients above the threshold, their share of the zeros' cost included."""
    return 5.3 + np.log2(np.maximum(magnitudes / BIN, 1))


@dataclass(frozen=True)
class Spectrum:
    """How many wavelet coefficients have each magnitude, which gives the same estimate at any step."""

    magnitudes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, pyramid: Pyramid, picture: np.ndarray) -> "Spectrum":
        sheets, coarse = pyramid.analyse(picture[None])
        bands = [sheet.details for sheet in sheets.values()]
        bins = (np.abs(band).ravel().view(np.int32) >> _MANTISSA_SHIFT for band in (coarse, *bands))
        counts = np.sum([np.bincount(part, minlength=len(_MAGNITUDES)) for part in bins], axis=0)
        return cls(_MAGNITUDES[counts > 0].astype(np.float64), counts[counts > 0])

    def bits_and_error(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = self.magnitudes / steps[:, None]
        kept = np.clip(0.5 + 2 * np.log2(scaled / THRESHOLD), 0, 1)  # Soft, so that the curves are smooth.
        errors = kept * BIN**2 / 12 + (1 - kept) * scaled**2
        return (kept * coefficient_bits(scaled)) @ self.counts, errors @ self.counts * steps**2

    def cost_bits(self, step: float) -> float:
        """Rate and distortion together."""
        bits, error = self.bits_and_error(np.array([step]))
        return float(bits[0] + error[0] / (2 * np.log(2) * step**2))
