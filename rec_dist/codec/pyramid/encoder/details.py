"""Chooses how one pass's details are sent: the shift of their scales, the search, and the escapes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from rec_dist.codec.common.bits import BitWriter, zigzag
from rec_dist.codec.pyramid.encoder import latents
from rec_dist.codec.pyramid.encoder.effort import Effort
from rec_dist.codec.pyramid.encoder.posterior import detail_posterior
from rec_dist.codec.pyramid.format import plan
from rec_dist.codec.pyramid.format.details import (
    ESCAPE_STEP,
    REMAINDER_BIN,
    SHIFTS,
    STAGE_STEP,
    shifted,
    staged_details,
)
from rec_dist.native import library

_BINS = plan.HIGHEST_BIN - plan.LOWEST_BIN + 1
_SIZE_SHIFT, _SMALLEST_SIZE, _SIZES = 21, (127 - 8) << 2, 4 * 80
"""A float32's top bits are its logarithm, here in quarters of an octave of a squared target from 2⁻⁸ up."""
_LEAST_ESCAPE_NATS, _VALUE_NATS, _LIST_NATS = 4.0, 3.2, 3.0
"""An escape costs the logarithm of the mean gap, and about so much more for its sign, size and rounding."""
_SURE_NATS = 1e3
"""Larger gains count as this, or a sum of them would swallow the small ones."""


class Aim(NamedTuple):
    """A detail is coded for a low ``weight * (decoded - mean - target)² / 2``. Both are flat."""

    target: np.ndarray
    weight: np.ndarray


@cache
def _costs() -> np.ndarray:
    """In nats, for each size of a squared target and each bin."""
    squares = (
        (np.arange(_SIZES, dtype=np.int32) + _SMALLEST_SIZE) << _SIZE_SHIFT | 1 << _SIZE_SHIFT - 1
    ).view(np.float32)
    return -np.log(detail_posterior(np.sqrt(squares, dtype=np.float64)[:, None], plan.SCALES, 1.0).evidence)


def _best_shift(bins: np.ndarray, pull: np.ndarray, weight: np.ndarray) -> int:
    """An index into ``SHIFTS``, judged on a histogram of bins and weighted squared targets."""
    counts = np.zeros(_SIZES * _BINS, np.int32)
    flats = (
        np.ascontiguousarray(*own).reshape(len(bins)) for own in ((pull, "f"), (weight, "f"), (bins, "h"))
    )
    costs, table = np.zeros(len(SHIFTS)), (_SIZE_SHIFT, _SMALLEST_SIZE, _SIZES, _costs(), counts)
    library.call("shift_costs", *flats, len(bins), *table, SHIFTS.astype(np.int64), len(SHIFTS), costs)
    return int(np.argmin(costs + 2 * np.log(1 + np.arange(len(SHIFTS)))))


def _worth_escaping(candidates: np.ndarray, gains: np.ndarray, among: int) -> np.ndarray:
    """The candidates whose gains, in nats, pay for being named. Naming is cheaper the more there are."""
    order, counts = np.argsort(-gains, kind="stable"), np.arange(1, len(gains) + 1)
    totals = np.cumsum(np.minimum(gains[order], _SURE_NATS), dtype=np.float64)
    profits = totals - counts * (np.log(among / counts) + _VALUE_NATS) - _LIST_NATS
    return np.sort(candidates[order[: np.argmax(np.concatenate([[0], profits]))]])


def send(
    stream: BitWriter,
    effort: Effort,
    number: int,
    bins: np.ndarray,
    aim: Aim,
    allow: latents.Allowance,
    room: Callable[[], float],
) -> np.ndarray:
    """Code the details, and return their decoded distances from their means.

    ``room`` tells how many more bits may be spent at the most.
    """
    (target, weight), rest = aim, aim.target.astype(np.float32)
    pull = weight * rest * rest
    shift = _best_shift(bins, pull, weight)
    stream.write_count(shift)
    bins, decoded = shifted(bins, SHIFTS[shift]), np.zeros(len(bins))
    staged, orders = staged_details(bins)
    if len(staged):
        integers = np.rint(target[staged] / STAGE_STEP).astype(np.int64)
        stream.write_rice(zigzag(integers), orders)
        decoded[staged], bins[staged] = STAGE_STEP * integers, REMAINDER_BIN
        rest[staged] = target[staged] - decoded[staged]
        pull[staged] = weight[staged] * rest[staged] ** 2

    # An outlier will be sent as an escape anyway, so it must not pull its block towards itself.
    large = np.flatnonzero(pull > 2 * _LEAST_ESCAPE_NATS)
    surprises = pull[large] / (2 + 2 * weight[large] * plan.scales(bins[large]) ** 2)
    unlikely, heeded = surprises > _LEAST_ESCAPE_NATS, weight.copy()
    heeded[_worth_escaping(large[unlikely], surprises[unlikely], len(bins))] = 0

    def terms(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scale = plan.scales(bins[own]).astype(np.float32)
        weighted = heeded[own] * scale
        return weighted * scale, weighted * rest[own]

    coded, values = latents.send(stream, effort, number, bins, terms, allow)
    found = plan.scales(bins[coded]) * values
    decoded[coded] += found
    rest[coded] -= found

    gains = weight * rest * rest / 2
    large = np.flatnonzero(gains > _LEAST_ESCAPE_NATS)
    escapes = _worth_escaping(large, gains[large], len(bins))
    while True:
        integers = np.rint((target[escapes] - decoded[escapes]) / ESCAPE_STEP).astype(np.int64)
        escapes, integers, listed = escapes[integers != 0], integers[integers != 0], BitWriter()
        listed.write_sparse(escapes, integers, len(bins))
        if not len(escapes) or listed.bits <= room():
            break
        escapes = np.sort(escapes[np.argsort(gains[escapes])[1 + len(escapes) // 16 :]])
    stream.extend(listed)
    decoded[escapes] += ESCAPE_STEP * integers
    return decoded
