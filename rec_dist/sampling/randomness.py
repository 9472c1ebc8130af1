"""The common randomness of encoder and decoder: Philox4x32-10 (Salmon et al., 2011).

Stored codes depend on every function here, so none may change. The key is the seed, low word first, and the
counter is ``(position low, position high, stream, lane)``. Any position can be read in constant time, which
is what lets a decoder rebuild one candidate without the ones before it.
"""

from typing import Any

import numpy as np

from rec_dist.errors import InputError
from rec_dist.native import library

LOW = np.uint64(0xFFFFFFFF)
HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_CACHED_POSITIONS = 8192  # NumPy makes 100 passes over the counters, so they should stay in the CPU's cache.


def philox(seed: Any, position: Any, stream: Any, lane: Any) -> tuple[Any, Any, Any, Any]:
    """Four 32-bit words, each held in a uint64, from uint64 arguments."""
    key_low, key_high = seed & LOW, seed >> HALF
    a, b, c, d = position & LOW, position >> HALF, stream & LOW, lane & LOW
    for _ in range(10):
        first, second = _MULTIPLIERS[0] * a, _MULTIPLIERS[1] * c
        a, b, c, d = (second >> HALF) ^ b ^ key_low, second & LOW, (first >> HALF) ^ d ^ key_high, first & LOW
        key_low, key_high = (key_low + _KEY_STEPS[0]) & LOW, (key_high + _KEY_STEPS[1]) & LOW
    return a, b, c, d


def check_unsigned(name: str, value: int, bits: int) -> np.uint64:
    """``value`` as a uint64, if it is a whole number that fits in ``bits`` bits."""
    if not isinstance(value, int | np.integer) or not 0 <= int(value) < 1 << bits:
        raise InputError(f"{name} must be a whole number from 0 to 2^{bits} - 1, not {value!r}")
    return np.uint64(value)


def words_at(seed: int, stream: Any, positions: Any, lane: Any = 0) -> np.ndarray:
    """uint32 ``[..., 4]``: the words at the counters to which the last three arguments broadcast."""
    key = check_unsigned("seed", seed, 64)
    counters = np.broadcast_arrays(*(np.asarray(part, np.uint64) for part in (positions, stream, lane)))
    flat = [part.reshape(-1) for part in counters]
    words = np.empty((flat[0].size, 4), np.uint32)
    for start in range(0, len(words), _CACHED_POSITIONS):
        rows = slice(start, start + _CACHED_POSITIONS)
        for column, word in enumerate(philox(key, flat[0][rows], flat[1][rows], flat[2][rows])):
            words[rows, column] = word
    return words.reshape(*counters[0].shape, 4)


def random_words(seed: int, stream: int, count: int, start: int = 0) -> np.ndarray:
    """uint32 ``[count]``: words ``start`` onward of a stream. Word ``i`` is at position ``i // 4``."""
    check_unsigned("stream", stream, 32)
    check_unsigned("count", count, 48)
    first, skip = divmod(int(check_unsigned("start", start, 64)), 4)
    words = np.empty(((skip + count + 3) // 4, 4), np.uint32)
    library.call("philox_words", check_unsigned("seed", seed, 64), stream, first, len(words), words)
    return words.reshape(-1)[skip : skip + count]


def permutation(seed: int, stream: int, count: int) -> np.ndarray:
    """int64 ``[count]``: the order that sorts a stream's words, ties kept in place."""
    # Distinct keys make every sorting algorithm agree, so NumPy may use its fastest.
    check_unsigned("count", count, 32)
    keys = random_words(seed, stream, count).astype(np.uint64) << HALF | np.arange(count, dtype=np.uint64)
    keys.sort()
    return (keys & LOW).astype(np.int64)


def words_to_signs(words: np.ndarray) -> np.ndarray:
    """int8 ``[..., 32 n]`` from words ``[..., n]``: -1 for each set bit and 1 otherwise, lowest bit first."""
    bits = np.unpackbits(np.ascontiguousarray(words, "<u4").view(np.uint8), axis=-1, bitorder="little")
    return 1 - 2 * bits.view(np.int8)


def signs(seed: int, stream: int, count: int, start: int = 0) -> np.ndarray:
    """int8 ``[count]`` of ±1, one for each bit of a stream."""
    first, skip = divmod(start, 32)
    return words_to_signs(random_words(seed, stream, (skip + count + 31) // 32, first))[skip : skip + count]


def words_to_uniforms(words: np.ndarray) -> np.ndarray:
    """float64 in (0, 1): the middle of each word's cell."""
    return (words + 0.5) * 2.0**-32


def uniforms(seed: int, stream: int, count: int, start: int = 0) -> np.ndarray:
    """float64 ``[count]`` in (0, 1), one for each word of a stream."""
    return words_to_uniforms(random_words(seed, stream, count, start))


def words_to_normals(words: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Standard normals of the shape of ``words``: the Box-Muller pair of each pair along the last axis."""
    radius = np.sqrt(-2 * np.log(words_to_uniforms(words[..., 0::2]))).astype(dtype)
    angle: np.ndarray = (2 * np.pi * words_to_uniforms(words[..., 1::2])).astype(dtype)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1).reshape(words.shape)


def normals(seed: int, stream: int, count: int, start: int = 0) -> np.ndarray:
    """float64 ``[count]`` standard normals, one for each word. Platforms agree to a few last places."""
    skip = start % 2
    words = random_words(seed, stream, (skip + count + 1) // 2 * 2, start - skip)
    return words_to_normals(words)[skip : skip + count]
