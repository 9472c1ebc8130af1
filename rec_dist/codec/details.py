"""One pass's details, given their predicted means and scales, to bits and back.

The search codes nearly everything. Two direct codes cover what it cannot reach: a detail with a very large
scale first sends a coarse integer, and one that the search misses badly sends an escape.
"""

from collections.abc import Callable

import numpy as np

from rec_dist.codec import latents, plan
from rec_dist.codec.bits import BitReader, BitWriter, unzigzag, zigzag
from rec_dist.errors import CorruptError
from rec_dist.model.pyramid import detail_cost

_STAGED_BIN = 27
"""From this bin up (4.9 bits) a detail outgrows the beam."""
_STAGE_STEP, _REMAINDER_BIN = 16, 12
_ESCAPE_STEP = 3.0
_SHIFTS = np.array(
    [0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 8, -8, 12, -12, 16, -16, 24, -24, 32, 40, 48, 64, 80, 96, -48]
)
"""What may be added to every bin of a pass, for signals unlike those that the prior was trained on."""
_BINS = plan.HIGHEST_BIN - plan.LOWEST_BIN + 1


def _shifted(bins: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.clip(bins + shift.astype(np.int16), plan.LOWEST_BIN, plan.HIGHEST_BIN)


def _best_shift(bins: np.ndarray, residual: np.ndarray) -> int:
    """An index into ``_SHIFTS``, judged on a histogram of bins and residuals."""
    # A float32's top bits are its logarithm, in eighths of an octave.
    sizes = (np.maximum(np.abs(residual), 1 / 16).astype(np.float32).view(np.int32) >> 20) - (123 << 3)
    counts = np.bincount(sizes * _BINS + (bins - plan.LOWEST_BIN))
    cells = np.flatnonzero(counts)
    typical = ((cells // _BINS + (123 << 3)) << 20 | 1 << 19).astype(np.int32).view(np.float32)
    tried = _shifted(cells % _BINS + plan.LOWEST_BIN, _SHIFTS[:, None])
    costs = detail_cost(typical.astype(np.float64), tried / plan.BINS_PER_NAT) @ counts[cells]
    return int(np.argmin(costs + 2 * np.log(1 + np.arange(len(_SHIFTS)))))


def _staged(bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which details send an integer first, and its Rice order: ``lb(s / 16)``, rounded."""
    staged = np.flatnonzero(bins >= _STAGED_BIN)
    return staged, (bins[staged].astype(np.int64) - 20) * 185 >> 10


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
    bins = _shifted(bins, _SHIFTS[shift])
    decoded = np.zeros_like(residual)
    staged, orders = _staged(bins)
    if len(staged):
        integers = np.rint(residual[staged] / _STAGE_STEP).astype(np.int64)
        stream.write_rice(zigzag(integers), orders)
        decoded[staged], bins[staged] = _STAGE_STEP * integers, _REMAINDER_BIN

    scale, rest = plan.scales(bins).astype(residual.dtype), residual - decoded
    quadratic, linear = scale * scale, scale * rest
    # An outlier will be sent as an escape anyway, so it must not pull its block towards itself.
    outliers = _worth_escaping(rest * rest / (2 + 2 * quadratic))
    quadratic[outliers] = linear[outliers] = 0
    decoded += scale * latents.send(stream, search, number, bins, quadratic, linear, allow)

    error = residual - decoded
    escapes = _worth_escaping(error * error / 2)
    while True:
        integers, listed = np.rint(error[escapes] / _ESCAPE_STEP).astype(np.int64), BitWriter()
        listed.write_sparse(escapes, integers, len(bins))
        if not len(escapes) or listed.bits <= room():
            break
        escapes = np.sort(escapes[np.argsort(np.abs(error[escapes]))[1 + len(escapes) // 16 :]])
    stream.extend(listed)
    decoded[escapes] += _ESCAPE_STEP * integers
    return decoded


def receive(stream: BitReader, blocks: latents.Blocks, number: int, bins: np.ndarray) -> np.ndarray:
    shift = stream.read_count()
    if shift >= len(_SHIFTS):
        raise CorruptError("a tile's code names an unknown shift of its scales")
    bins = _shifted(bins, _SHIFTS[shift])
    decoded = np.zeros(len(bins))
    staged, orders = _staged(bins)
    if len(staged):
        decoded[staged] = _STAGE_STEP * unzigzag(stream.read_rice(len(staged), orders)).astype(np.float64)
        bins[staged] = _REMAINDER_BIN
    decoded += plan.scales(bins) * latents.receive(stream, blocks, number, bins)
    escapes, integers = stream.read_sparse(len(bins))
    decoded[escapes] += _ESCAPE_STEP * integers
    return decoded
