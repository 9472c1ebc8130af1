"""Learns the chances that a tile's side information starts from."""

from collections.abc import Sequence

import numpy as np

_HALF_HEEDED = 20
"""A piece with so many decisions of a kind counts half. More count for little more."""
_LEAST_TRUST, _MOST_TRUST = 3, 60


def learn_chances(first: np.ndarray, tables: Sequence[np.ndarray]) -> np.ndarray:
    """From the tables that some pieces ended with. A chance is trusted as far as they agree on it."""
    chances, seen = np.moveaxis(np.stack([first, *tables]).astype(np.float64), -1, 0)
    ones, counts = (own[1:] - own[0] for own in (chances / 2**32 * (seen + 2), seen))
    shares, heed = (ones / np.maximum(counts, 1)).clip(0, 1), counts / (counts + _HALF_HEEDED)
    heeded = heed.sum(axis=0)
    mean = ((heed * shares).sum(axis=0) + 0.05) / (heeded + 0.1)
    by_chance = mean * (1 - mean)
    spread = (heed * ((shares - mean) ** 2 - by_chance / np.maximum(counts, 1))).sum(axis=0) / (heeded + 1e-9)
    trust = np.clip(by_chance / np.maximum(spread, 1e-9) - 1, _LEAST_TRUST, _MOST_TRUST)
    return np.stack([mean * 2**32, np.minimum(trust, counts.sum(axis=0) / 4)], axis=-1).astype(np.uint32)
