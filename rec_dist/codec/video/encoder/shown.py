"""A frame as its decoder will show it: its errors in RGB, and the corrections that hold them to a bound."""

from collections.abc import Callable

import numpy as np

from rec_dist.codec.common import exact
from rec_dist.codec.common.bits import BitWriter
from rec_dist.codec.common.multiples import write_multiples
from rec_dist.codec.contract import Footage
from rec_dist.records import Signal
from rec_dist.yuv import Raster

_CHROMA_REACHES = (0, 0, 1, 2, 4)
"""In each round after the first, how far from a wrong pixel chroma is moved. After the last, all is exact."""


def _held(
    source: np.ndarray, decoded: np.ndarray, raster: Raster, find_wrong: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Planes whose RGB is nowhere wrong. Luma, and then ever more chroma, is moved towards the source's."""
    from scipy.ndimage import maximum_filter

    held = decoded.copy()
    (luma, *chroma), (true_luma, *true_chroma) = raster.planes(held), raster.planes(source)
    for number, reach in enumerate((None, *_CHROMA_REACHES)):
        if not (wrong := find_wrong(held)).any():
            return held
        luma[wrong] = true_luma[wrong]
        if reach is not None:
            near = np.zeros(raster.shapes[1], bool)
            near[
                tuple(places // span for places, span in zip(np.nonzero(wrong), raster.spans, strict=True))
            ] = True
            near = maximum_filter(near, 2 * reach + 1)
            for own, true in zip(chroma, true_chroma, strict=True):
                own[near] = (
                    true[near]
                    if number > 1
                    else true[near] + np.fix((own[near] - true[near].astype(int)) / 2)
                )
    return source if find_wrong(held).any() else held


def show(
    stream: BitWriter,
    footage: Footage,
    signal: Signal,
    frame: int,
    decoded: np.ndarray,
    bound: float | None,
    ranged: bool,
) -> tuple[float, float]:
    """The squared error and the largest one. See ``exact.write_bound`` for ``ranged``."""
    source, to_rgb = footage[frame], footage.to_rgb
    if to_rgb is None:
        rgb = source
        shown = (
            decoded if bound is None else exact.write_bound(stream, source, decoded, signal, bound, ranged)
        )
    else:
        rgb = to_rgb(source) if footage.rgb is None else footage.rgb[footage.numbers.index(frame)]
        held = decoded
        if bound is not None:
            if footage.rgb is not None:
                raise ValueError("the planes of a part of a frame cannot hold a bound in RGB")
            # Planes that merely come to the same RGB are not what a user means by lossless.
            held = (
                source
                if bound < 1
                else _held(
                    source,
                    decoded,
                    signal.raster,
                    lambda own: (np.abs(to_rgb(own) - rgb.astype(np.int32)) > bound).any(axis=2),
                )
            )
            stream.write((changes := held.astype(np.int64) - decoded).any(), 1)
            for plane in signal.raster.planes(changes) if changes.any() else ():
                write_multiples(stream, plane)
        shown = to_rgb(held)
    return exact.error_sums(rgb, shown)
