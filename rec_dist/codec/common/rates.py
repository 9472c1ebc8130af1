"""Rate control over an item: what a quality means, and how tiles share a budget."""

from collections.abc import Sequence

import numpy as np

from rec_dist.errors import InputError, TargetError
from rec_dist.kinds import KINDS
from rec_dist.records import Curve, Goal, Signal

DEFAULT_QUALITY = 60
LEAST_TILE_BYTES = 12

_COARSEST_STEP, _FINEST_STEP = 70 / 255, 0.5 / 255


def quality_step(quality: float, signal: Signal) -> float:
    """Quality 1, 60 and 100 give a photo about 24, 35 and 54 dB."""
    if not 1 <= quality <= 100:
        raise InputError(f"quality runs from 1 to 100, not {quality}")
    share = _COARSEST_STEP * (_FINEST_STEP / _COARSEST_STEP) ** (((quality - 1) / 99) ** 1.5)
    # One band of floats that are not on a picture's scale, such as heights, is a measurement as an array is.
    floats = signal.kind == "image" and signal.shape[-1] == 1 and signal.dtype.startswith("float")
    measured = floats and not signal.is_plain and (signal.peak != 1 or bool(signal.fills))
    return float(signal.used_range * share / KINDS["array" if measured else signal.kind].fineness)


def share(
    curves: Sequence[Curve], max_bytes: int | None = None, max_squared_error: float | None = None
) -> list[Goal]:
    """Split a budget as one common step would, which is where quality is best for the size and even."""
    logs = np.log(curves[0].steps)
    budget = max_squared_error if max_bytes is None else max_bytes
    assert budget is not None
    values = np.stack(
        [np.interp(logs, np.log(c.steps), c.squared_errors if max_bytes is None else c.sizes) for c in curves]
    )
    order = slice(None, None, 1 if max_bytes is None else -1)
    totals = np.log(values.sum(axis=0)[order] + 1e-300) + 1e-9 * np.arange(len(logs))
    log_step = np.interp(np.log(budget + 1e-300), totals, logs[order])
    step, parts = (
        float(np.exp(log_step)),
        np.array([np.interp(log_step, logs, row) for row in values]) + 1e-300,
    )
    if max_bytes is None:
        floors = np.array([curve.least_squared_error for curve in curves])
        parts, spare = np.maximum(parts - floors, 1e-300), max(budget - floors.sum(), 0)
        return [Goal(step, max_squared_error=float(own)) for own in floors + parts / parts.sum() * spare]

    spare = max_bytes - LEAST_TILE_BYTES * len(curves)
    if spare < 0:
        least = LEAST_TILE_BYTES * len(curves)
        raise TargetError(
            f"{len(curves):,} tiles need at least {least:,} bytes, and the target leaves {max_bytes:,}"
        )
    parts = np.maximum(parts - LEAST_TILE_BYTES, 1)
    ends = np.floor(np.cumsum(parts) / parts.sum() * spare + 1e-6).astype(int)
    return [Goal(step, LEAST_TILE_BYTES + int(size)) for size in np.diff(ends, prepend=0)]
