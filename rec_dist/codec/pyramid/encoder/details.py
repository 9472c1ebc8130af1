"""Chooses how one pass's details are sent: the shift of their scales, and which of them escape."""

from collections.abc import Callable

import numpy as np

from rec_dist.codec.common.bits import BitWriter, zigzag
from rec_dist.codec.pyramid.encoder import latents
from rec_dist.codec.pyramid.format import plan
from rec_dist.codec.pyramid.format.details import (
    ESCAPE_STEP,
    REMAINDER_BIN,
    SHIFTS,
    STAGE_STEP,
    shifted,
    staged_details,
)
from rec_dist.codec.pyramid.format.network import detail_cost

_BINS = plan.HIGHEST_BIN - plan.LOWEST_BIN + 1


def _best_shift(bins: np.ndarray, residual: np.ndarray) -> int:
    """An index into ``SHIFTS``, judged on a histogram of bins and residuals."""
    # A float32's top bits are its logarithm, in eighths of an octave.
    sizes = (np.maximum(np.abs(residual), 1 / 16).astype(np.float32).view(np.int32) >> 20) - (123 << 3)
    counts = np.bincount(sizes * _BINS + (bins - plan.LOWEST_BIN))
    cells = np.flatnonzero(counts)
    typical = ((cells // _BINS + (123 << 3)) << 20 | 1 << 19).astype(np.int32).view(np.float32)
    tried = shifted(cells % _BINS + plan.LOWEST_BIN, SHIFTS[:, None])
    costs = detail_cost(typical.astype(np.float64), tried / plan.BINS_PER_NAT) @ counts[cells]
    return int(np.argmin(costs + 2 * np.log(1 + np.arange(len(SHIFTS)))))


def _worth_escaping(gains: np.ndarray) -> np.ndarray:
    """The positions whose gains, in nats, pay for being named. Naming is cheaper the more there are."""
    candidates = np.flatnonzero(gains > 4)
    candidates = candidates[np.argsort(-gains[candidates], kind="stable")]
    counts = np.arange(1, len(candidates) + 1)
    profits = np.cumsum(gains[candidates]) - counts * (np.log(len(gains) / counts) + 3.2) - 3
    return np.sort(candidates[: np.argmax(np.concatenate([[0], profits]))])


def send(
    stream: BitWriter,
    search: latents.Search,
    number: int,
    bins: np.ndarray,
    residual: np.ndarray,
    allow: Callable[[float], float],
    room: Callable[[], float],
) -> np.ndarray:
    """Code ``residual``, the details less their means, and return it as decoded.

    ``room`` tells how many more bits may be spent at the most.
    """
    shift = _best_shift(bins, residual)
    stream.write_count(shift)
    bins = shifted(bins, SHIFTS[shift])
    decoded = np.zeros_like(residual)
    staged, orders = staged_details(bins)
    if len(staged):
        integers = np.rint(residual[staged] / STAGE_STEP).astype(np.int64)
        stream.write_rice(zigzag(integers), orders)
        decoded[staged], bins[staged] = STAGE_STEP * integers, REMAINDER_BIN

    scale, rest = plan.scales(bins).astype(residual.dtype), residual - decoded
    quadratic, linear = scale * scale, scale * rest
    # An outlier will be sent as an escape anyway, so it must not pull its block towards itself.
    outliers = _worth_escaping(rest * rest / (2 + 2 * quadratic))
    quadratic[outliers] = linear[outliers] = 0
    decoded += scale * latents.send(stream, search, number, bins, quadratic, linear, allow)

    error = residual - decoded
    escapes = _worth_escaping(error * error / 2)
    while True:
        integers, listed = np.rint(error[escapes] / ESCAPE_STEP).astype(np.int64), BitWriter()
        listed.write_sparse(escapes, integers, len(bins))
        if not len(escapes) or listed.bits <= room():
            break
        escapes = np.sort(escapes[np.argsort(np.abs(error[escapes]))[1 + len(escapes) // 16 :]])
    stream.extend(listed)
    decoded[escapes] += ESCAPE_STEP * integers
    return decoded
