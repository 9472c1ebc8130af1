"""Whole layers on ``[batch, height, width, channels]`` in one pass: correlations, a bias, a skip and a ReLU.

A kernel is one matrix, whose rows run over the sources, the rows and columns of their windows, and their
channels.
"""

import math
from collections.abc import Sequence

import numpy as np

from rec_dist.native import library
from rec_dist.native.threads import by_rows

Windows = Sequence[tuple[int, int, int]]
"""The rows, columns and channels of each source's window."""
_LANES = 16
MOST_CHANNELS, MOST_SIDE = 2048, 7
"""A window is copied to the stack."""
MOST_BLOCK_BYTES = 1 << 17
"""So is a block, with what its window reaches of its neighbours."""
Links = np.ndarray | None
"""int32 ``[batch, 3, 3]`` if the pictures are blocks of larger ones: those round each, or -1 for zeros."""


def padded(count: int) -> int:
    return -(-count // _LANES) * _LANES


def _widened(array: np.ndarray, dtype: type) -> np.ndarray:
    """With whole vectors of outputs, each of which starts on a cache line."""
    shape = (*array.shape[:-1], padded(array.shape[-1]))
    wide = aligned(shape, dtype)
    wide[..., : array.shape[-1]], wide[..., array.shape[-1] :] = array, 0
    return wide


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """``np.empty``, from the start of a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -library.address(memory) % 64
    return memory[start : start + size].view(dtype).reshape(shape)


class _Convolution:
    def __init__(
        self, windows: Windows, weights: np.ndarray, dtype: type, rows: int, edges: bool = False
    ) -> None:
        """``weights`` have a word for each output: a float, or four bytes."""
        self._windows, self._weights, self._dtype, self._edges = windows, weights, dtype, edges
        self._word = 4 if dtype == np.uint8 else 1
        sound = all(
            0 < channels <= MOST_CHANNELS
            and not channels % self._word
            and max(sides) <= MOST_SIDE
            and math.prod(sides) % 2
            for *sides, channels in windows
        )
        if not sound or sum(map(math.prod, windows)) != rows:
            raise ValueError(f"a kernel of {rows} rows cannot take the windows {windows}")
        self.outputs = weights.shape[1]
        self._near_bytes = sum(4 * own // self._word for *sides, own in windows if max(sides) > 1)

    def _check(self, links: np.ndarray, grid: tuple[int, ...]) -> None:
        reach = MOST_SIDE - 1
        room = (grid[1] + reach) * (grid[2] + reach) * self._near_bytes
        fits = 2 * min(grid[1:]) >= reach and room <= MOST_BLOCK_BYTES
        if not fits or (links.shape, links.dtype) != ((grid[0], 3, 3), np.int32) or links.max() >= grid[0]:
            raise ValueError(f"a layer of windows {self._windows} cannot take the blocks {grid}")

    def _run(self, kernel: str, sources: Sequence[np.ndarray], links: Links, *arguments: object) -> None:
        grid = sources[0].shape[:3]
        if (links := links if self._near_bytes else None) is not None:
            self._check(links, grid)
        fields: list[object] = []
        arrays: list[np.ndarray] = [np.ascontiguousarray(source, self._dtype) for source in sources]
        for array, (rows, columns, channels) in zip(arrays, self._windows, strict=True):
            if array.shape != (*grid, channels) or not array.size:
                raise ValueError(
                    f"a layer of windows {self._windows} cannot take an input of shape {array.shape}"
                )
            fields += array, channels // self._word, rows, columns, self._edges
        listed = library.record(*fields)

        def run(first: int, stop: int) -> None:
            job = library.record(
                listed, len(arrays), *grid[1:], first, stop, self._weights, self.outputs, links
            )
            library.call(kernel, job, *arguments)

        by_rows(run, grid[0] * grid[1], math.prod(grid) * self._weights.size * (1 if self._word > 1 else 4))


class IntegerLayer(_Convolution):
    """``sum * scale + bias`` of bytes and weights up to 64. The sum is exact, each float step rounded."""

    def __init__(self, windows: Windows, kernel: np.ndarray, scale: np.ndarray, bias: np.ndarray) -> None:
        if kernel.dtype != np.int8 or np.abs(kernel, dtype=np.int16).max() > 64 or len(kernel) % 4:
            raise ValueError("an integer layer takes weights from -64 to 64, for channels in fours")
        words = np.ascontiguousarray(kernel.reshape(-1, 4, kernel.shape[1]).swapaxes(1, 2)).view(np.int32)[
            ..., 0
        ]
        super().__init__(windows, _widened(words, np.int32), np.uint8, len(kernel))
        sums = _widened(kernel.sum(axis=0, dtype=np.int32), np.int32)
        self._terms = (
            sums,
            *(_widened(np.broadcast_to(term, kernel.shape[1:]), np.float32) for term in (scale, bias)),
        )

    def values(self, sources: Sequence[np.ndarray], links: Links = None) -> np.ndarray:
        """float32, with the outputs padded."""
        result = aligned((*sources[0].shape[:3], self.outputs), np.float32)
        self._run("integer_layer", sources, links, *self._terms, None, None, result)
        return result

    def activations(
        self, sources: Sequence[np.ndarray], skip: np.ndarray | None = None, links: Links = None
    ) -> np.ndarray:
        """Bytes: the values plus ``skip``, clipped and rounded down."""
        result = np.empty((*sources[0].shape[:3], self.outputs), np.uint8)
        if skip is not None and (skip.shape, skip.dtype) != (result.shape, result.dtype):
            raise ValueError(f"a layer cannot add an input of shape {skip.shape} to {result.shape}")
        self._run("integer_layer", sources, links, *self._terms, skip, result, None)
        return result


class ExactLayer(_Convolution):
    """float32 sums that every processor rounds alike: each product and each sum, in the kernel's order."""

    def __init__(self, windows: Windows, kernel: np.ndarray) -> None:
        super().__init__(windows, _widened(kernel, np.float32), np.float32, len(kernel))

    def __call__(self, sources: Sequence[np.ndarray], links: Links = None) -> tuple[np.ndarray, np.ndarray]:
        """The sums, with the outputs padded, and those squashed."""
        values = aligned((*sources[0].shape[:3], self.outputs), np.float32)
        squashed = np.empty((*values.shape[:3], 2 * self.outputs), np.uint8)
        self._run("exact_layer", sources, links, values, squashed)
        return values, squashed


def float_layer(
    x: np.ndarray,
    kernel: np.ndarray,
    bias: np.ndarray | None,
    edges: bool,
    plus: np.ndarray | None,
    rectify: bool,
) -> np.ndarray:
    """In the precision of its inputs, whose last places depend on the processor. ``edges`` repeats them."""
    dtype, (rows, columns, channels, outputs) = (
        np.result_type(x, kernel, np.float32).type,
        (1, 1, *kernel.shape)[-4:],
    )
    matrix = kernel.reshape(-1, outputs)
    layer = _Convolution([(rows, columns, channels)], _widened(matrix, dtype), dtype, len(matrix), edges)
    result = np.empty((*x.shape[:3], outputs), dtype)
    added = None if plus is None else np.ascontiguousarray(np.broadcast_to(plus, result.shape), dtype)
    biases = _widened(np.zeros(outputs) if bias is None else bias.reshape(outputs), dtype)
    layer._run(f"{result.dtype.name}_layer", [x], None, biases, added, outputs, rectify, result)
    return result
