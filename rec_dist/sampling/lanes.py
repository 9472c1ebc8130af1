"""Where each sampler reads the common randomness. Stored codes depend on these numbers."""

from enum import IntEnum
from typing import Any

import numpy as np

from rec_dist.sampling.randomness import words_at


class Purpose(IntEnum):
    """The top byte of a lane. The other three hold the thread or the depth."""

    LOCATION_HIGH = 1
    LOCATION_LOW = 2
    DURATION = 3
    WAIT = 4
    ACCEPTANCE = 5
    NODE = 6
    CLIMB = 7
    DITHER = 8


def lane(purpose: Purpose, within: Any = 0) -> Any:
    return np.asarray(within, np.uint64) | np.uint64(purpose << 24)


def fine_uniforms(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """float64 in (0, 1) with 52 bits, from two words. One minus each of them is exact."""
    return (high * 2.0**20 + (low >> 12) + 0.5) * 2.0**-52


def uniform_pairs(seed: int, stream: Any, positions: Any, lanes: Any) -> np.ndarray:
    """``[..., 2]``: the two fine uniforms at each counter."""
    words = words_at(seed, stream, positions, lanes)
    return fine_uniforms(words[..., 0::2], words[..., 1::2])
