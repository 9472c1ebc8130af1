"""Cutting signals into patches and joining them again. Works on NumPy and JAX arrays alike."""

import math
from collections.abc import Sequence

from rec_dist.codec.common.hierarchy import Array


def join_cells(cells: Array) -> Array:
    """From ``[items, *grid, *cell, channels]`` to ``[items, *(grid * cell), channels]``."""
    items, *lengths, channels = cells.shape
    axes = len(lengths) // 2
    order = [1 + axis + half for axis in range(axes) for half in (0, axes)]
    joined = [lengths[axis] * lengths[axes + axis] for axis in range(axes)]
    return cells.transpose(0, *order, -1).reshape(items, *joined, channels)


def cut_patches(values: Array, patch: Sequence[int]) -> Array:
    """From ``[items, *(grid * patch), channels]`` to ``[items * patches, positions, channels]``."""
    items, *lengths, channels = values.shape
    split = [part for length, side in zip(lengths, patch, strict=True) for part in (length // side, side)]
    order = [*range(1, len(split), 2), *range(2, len(split) + 1, 2)]
    cells = values.reshape(items, *split, channels).transpose(0, *order, -1)
    return cells.reshape(-1, math.prod(patch), channels)


def join_patches(patches: Array, grid: Sequence[int], patch: Sequence[int]) -> Array:
    """The inverse of ``cut_patches``."""
    return join_cells(patches.reshape(-1, *grid, *patch, patches.shape[-1]))
