"""One pass's details, given their predicted means and scales, to bits and back.

The search codes nearly everything. Two direct codes cover what it cannot reach: a detail with a very large
scale first sends a coarse integer, and one that the search misses badly sends an escape.
"""

import numpy as np

from rec_dist.codec.common.bits import BitReader, unzigzag
from rec_dist.codec.pyramid.format import latents, plan
from rec_dist.errors import CorruptError

_STAGED_BIN = 27
"""From this bin up (4.9 bits) a detail outgrows the beam."""
STAGE_STEP, REMAINDER_BIN = 16, 12
ESCAPE_STEP = 3.0
SHIFTS = np.array(
    [0, 1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 8, -8, 12, -12, 16, -16, 24, -24, 32, 40, 48, 64, 80, 96, -48]
)
"""What may be added to every bin of a pass, for signals unlike those that the prior was trained on."""


def shifted(bins: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return (bins + shift.astype(np.int16)).clip(np.int16(plan.LOWEST_BIN), np.int16(plan.HIGHEST_BIN))


def staged_details(bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which details send an integer first, and its Rice order: ``lb(s / 16)``, rounded."""
    staged = np.flatnonzero(bins >= _STAGED_BIN)
    return staged, (bins[staged].astype(np.int64) - 20) * 185 >> 10


def receive(stream: BitReader, blocks: latents.Blocks, number: int, bins: np.ndarray) -> np.ndarray:
    shift = stream.read_count()
    if shift >= len(SHIFTS):
        raise CorruptError("a tile's code names an unknown shift of its scales")
    bins = shifted(bins, SHIFTS[shift])
    decoded = np.zeros(len(bins))
    staged, orders = staged_details(bins)
    if len(staged):
        decoded[staged] = STAGE_STEP * unzigzag(stream.read_rice(len(staged), orders)).astype(np.float64)
        bins[staged] = REMAINDER_BIN
    coded, values = latents.receive_coded(stream, blocks, number, bins)
    decoded[coded] += plan.scales(bins[coded]) * values
    escapes, integers = stream.read_sparse(len(bins))
    decoded[escapes] += ESCAPE_STEP * integers
    return decoded
