"""Arrays of mostly small integers: as a sparse list or, if that is longer, in an adaptive range code."""

import math
from collections.abc import Sequence

import numpy as np

from rec_dist.codec.common.bits import BitReader, BitWriter
from rec_dist.native import library

_FEW, _RARE = 24, 1 / 300
"""With so few values that are not 0, the range code would not learn in time, or would waste time."""


def _run(kernel: str, values: np.ndarray, data: np.ndarray) -> int:
    """The last two axes longer than 1 are a slice, and all others its depth."""
    *slices, height, width = (1, 1, *(length for length in values.shape if length > 1))
    memory = np.zeros((height + 1) * width, np.int32)
    return library.call(kernel, values, math.prod(slices), height, width, memory, data, len(data))


def write_multiples(stream: BitWriter, values: np.ndarray) -> None:
    """Of magnitudes below 2⁶¹."""
    values, ways = np.ascontiguousarray(values, np.int64), []
    count = np.count_nonzero(values)
    if count < max(_FEW * 40, _RARE * values.size):
        ways.append(listed := BitWriter())
        listed.write(0, 1)
        listed.write_sparse(np.flatnonzero(values), values[values != 0], values.size)
    if count >= _FEW:
        data = np.empty(values.size // 2, np.uint8)
        while (size := _run("encode_multiples", values, data)) > len(data):
            data = np.empty(size, np.uint8)
        ways.append(ranged := BitWriter())
        ranged.write(1, 1)
        ranged.write_count(size, 6)
        ranged.write_array(data[:size], 8)
    stream.extend(min(ways, key=lambda way: way.bits))


def read_multiples(stream: BitReader, shape: Sequence[int]) -> np.ndarray:
    values = np.zeros(shape, np.int64)
    if stream.read(1):
        _run("decode_multiples", values, stream.read_array(stream.read_count(6), 8).astype(np.uint8))
    else:
        positions, found = stream.read_sparse(values.size)
        values.reshape(-1)[positions] = found
    return values
