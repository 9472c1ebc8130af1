"""The few values left at the top of a pyramid, quantised and sent directly."""

import numpy as np

from rec_dist.codec.common.bits import BitReader, BitWriter, unzigzag, zigzag

_STEP = 3.2


def _differences(integers: np.ndarray) -> np.ndarray:
    """From the left neighbour, and in the first column from the one above."""
    differences = np.diff(integers, axis=1, prepend=0)
    differences[1:, 0] -= integers[:-1, 0]
    return differences


def send(stream: BitWriter, coarse: np.ndarray) -> np.ndarray:
    """Code each channel in the shortest of three ways, and return the band as decoded."""
    integers = np.rint(coarse / _STEP).astype(np.int64)
    for channel in integers.transpose(2, 0, 1):
        flat, differences = channel.reshape(-1), _differences(channel).reshape(-1)
        sparse, plain, predicted = BitWriter(), BitWriter(), BitWriter()
        sparse.write(0, 1)
        sparse.write_sparse(np.flatnonzero(flat), flat[flat != 0], len(flat))
        plain.write(2, 2)
        plain.write_numbers(zigzag(flat), 2)
        predicted.write(3, 2)
        predicted.write_signed(int(differences[0]), 4)
        predicted.write_numbers(zigzag(differences[1:]), 4)
        stream.extend(min(sparse, plain, predicted, key=lambda way: way.bits))
    return integers * _STEP


def receive(stream: BitReader, shape: tuple[int, ...]) -> np.ndarray:
    height, width, channels = shape
    coarse = np.zeros((channels, height, width))
    for channel in coarse:
        flat = channel.reshape(-1)
        if not stream.read(1):
            positions, values = stream.read_sparse(flat.size)
            flat[positions] = values
        elif not stream.read(1):
            flat[:] = unzigzag(stream.read_numbers(flat.size, 2))
        else:
            flat[0] = stream.read_signed(4)
            flat[1:] = unzigzag(stream.read_numbers(flat.size - 1, 4))
            channel[:, 0] = np.cumsum(channel[:, 0])
            channel[:] = np.cumsum(channel, axis=1)
    return coarse.transpose(1, 2, 0) * _STEP
