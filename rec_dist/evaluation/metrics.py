"""Measure errors, and compare rate-distortion curves."""

import io
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

SSIMULACRA2_LEAST_SIDE = 8


def errors(original: np.ndarray, decoded: np.ndarray) -> np.ndarray:
    """The differences in float64, and 0 where the original is NaN or infinite."""
    return np.subtract(
        decoded, original, out=np.zeros(original.shape), where=np.isfinite(original), dtype=float
    )


def psnr(original: np.ndarray, decoded: np.ndarray, peak: float) -> float:
    """Over all finite samples of all channels. Infinite for an exact copy."""
    squared_error = float(np.sum(np.square(errors(original, decoded) / peak)))
    return 10 * math.log10(np.isfinite(original).sum() / squared_error) if squared_error else math.inf


def rmsd(original: np.ndarray, decoded: np.ndarray) -> float:
    """Of ``[atoms, 3]``, as they stand, without superposition."""
    return math.sqrt(np.sum(np.square(errors(original, decoded))) / len(original))


def ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float:
    """Of uint8 sRGB or grey ``[height, width, channels]``; 100 is exact. Needs the ``perceptual`` extra."""
    from PIL import Image
    from ssimulacra2 import compute_ssimulacra2

    files = io.BytesIO(), io.BytesIO()
    for pixels, file in zip((original, decoded), files, strict=True):
        Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(file, "PPM")
    return float(compute_ssimulacra2(*files))


def frontier(rates: ArrayLike, qualities: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The finite points that no other beats, in order, so that rate and quality both rise strictly."""
    kept: list[tuple[float, float]] = []
    for rate, quality in sorted(
        zip(np.ravel(rates), np.ravel(qualities), strict=True), key=lambda p: (p[0], -p[1])
    ):
        if math.isfinite(quality) and (not kept or quality > kept[-1][1]):
            kept.append((rate, quality))
    points = np.array(kept, float).reshape(-1, 2)
    return points[:, 0], points[:, 1]


def quality_at(rates: ArrayLike, qualities: ArrayLike, wanted_rates: ArrayLike) -> np.ndarray:
    """A curve read at other rates, by PCHIP in log rate. NaN outside the curve: nothing is extrapolated."""
    rates, qualities = frontier(rates, qualities)
    if len(rates) < 2:
        return np.full(np.shape(wanted_rates), np.nan)
    return PchipInterpolator(np.log(rates), qualities, extrapolate=False)(np.log(wanted_rates))


def bd_rate(
    reference_rates: ArrayLike, reference_qualities: ArrayLike, rates: ArrayLike, qualities: ArrayLike
) -> float:
    """Bjøntegaard's mean change of rate at equal quality, in percent. Negative is smaller than the reference.

    Log rate is interpolated by PCHIP over the qualities that both curves reach. NaN if they share none.
    """
    curves = [frontier(reference_rates, reference_qualities), frontier(rates, qualities)]
    if min(len(curve_rates) for curve_rates, _ in curves) < 2:
        return math.nan
    low, high = max(curve[1][0] for curve in curves), min(curve[1][-1] for curve in curves)
    if low >= high:
        return math.nan
    reference, tested = (PchipInterpolator(q, np.log(r)).integrate(low, high) for r, q in curves)
    return 100 * math.expm1((tested - reference) / (high - low))
