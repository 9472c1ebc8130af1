"""A whole layer on the CPU in one pass: convolution, bias, a skip connection and the ReLU.

The networks are so narrow that with BLAS, copying windows and adding biases took longer than the products.
The loop is written as LLVM's portable vector code, since numba would not keep its sums in registers, and
takes longer to import than a photo takes to decode.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from rec_dist.native.compilation import native_function

_VECTOR_BYTES = 32
_SUMS = 12
"""Vectors of sums in a tile. With the weights and an input they fill AVX2's 16 registers."""
_INDEX, _FUSE = ir.IntType(64), ("contract",)


def _loop(builder: Any, count: Any, body: Callable[..., Any], carried: Sequence[Any] = ()) -> list[Any]:
    """``carried = body(number, *carried)``, at least once."""
    before, inside, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(inside)
    builder.position_at_end(inside)
    values = [builder.phi(first.type) for first in (_INDEX(0), *carried)]
    results = body(*values) or []
    following = builder.add(values[0], _INDEX(1))
    for value, first, then in zip(values, (_INDEX(0), *carried), (following, *results), strict=True):
        value.add_incoming(first, before)
        value.add_incoming(then, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, count), inside, after)
    builder.position_at_end(after)
    return results


@cache
def _kernel(itemsize: int, vectors: int) -> Callable[..., None]:
    """Works through tiles of ``vectors`` vectors of outputs, at ``_SUMS // vectors`` positions.

    Input ``k`` of position ``n`` is ``source[starts[n] + offsets[k]]``. Whole tiles are always stored.
    """
    scalar = ir.DoubleType() if itemsize == 8 else ir.FloatType()
    lanes, positions = _VECTOR_BYTES // itemsize, _SUMS // vectors
    vector, span = ir.VectorType(scalar, lanes), _INDEX(vectors * lanes)
    kinds = [scalar.as_pointer()] * 5 + [_INDEX.as_pointer()] * 2 + [_INDEX] * 6 + [scalar]
    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), kinds), "layer")
    source, weights, bias, plus, result, starts, offsets, *sizes, floor = function.args
    count, tiles, inputs, blocks, outputs, plus_stride = sizes
    builder = ir.IRBuilder(function.append_basic_block())

    def item(array: Any, index: Any) -> Any:
        return builder.load(builder.gep(array, [index]))

    def row(array: Any, number: Any, stride: Any, first: Any) -> list[Any]:
        start = builder.gep(array, [builder.add(builder.mul(number, stride), first)])
        return [builder.gep(builder.bitcast(start, vector.as_pointer()), [_INDEX(n)]) for n in range(vectors)]

    def load(*where: Any) -> list[Any]:
        return [builder.load(pointer, align=itemsize) for pointer in row(*where)]

    def repeated(value: Any) -> Any:
        first = builder.insert_element(vector(ir.Undefined), value, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))

    least, last, stride = repeated(floor), builder.sub(count, _INDEX(1)), builder.mul(blocks, span)

    def tile(number: Any) -> None:
        places = [builder.add(builder.mul(number, _INDEX(positions)), _INDEX(n)) for n in range(positions)]
        real = [builder.select(builder.icmp_signed("<", place, last), place, last) for place in places]
        windows = [builder.gep(source, [item(starts, place)]) for place in real]

        def block(number: Any) -> None:
            # The last block may spill into later positions, so it goes first and is overwritten.
            first = builder.sub(stride, builder.mul(builder.add(number, _INDEX(1)), span))

            def accumulate(k: Any, *sums: Any) -> list[Any]:
                factors, offset, totals = load(weights, k, stride, first), item(offsets, k), iter(sums)
                return [
                    builder.fadd(next(totals), builder.fmul(x, factor, flags=_FUSE), flags=_FUSE)
                    for x in (repeated(item(window, offset)) for window in windows)
                    for factor in factors
                ]

            biases = load(bias, _INDEX(0), stride, first) * positions
            totals = iter(_loop(builder, inputs, accumulate, biases))
            for place, own in zip(places, real, strict=True):
                targets = row(result, place, outputs, first)
                for target, added in zip(targets, load(plus, own, plus_stride, first), strict=True):
                    value = builder.fadd(next(totals), added)
                    value = builder.select(builder.fcmp_ordered("<", value, least), least, value)
                    builder.store(value, target, align=itemsize)

        _loop(builder, blocks, block)

    _loop(builder, tiles, tile)
    builder.ret_void()
    real_type = ctypes.c_double if itemsize == 8 else ctypes.c_float
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 7, *[ctypes.c_int64] * 6, real_type)
    return signature(native_function(str(function.module), "layer"))


def _padded(x: np.ndarray, rows: int, columns: int, mode: str) -> np.ndarray:
    """``np.pad``, which takes longer to start than a small level takes to run."""
    batch, height, width, channels = x.shape
    padded = np.empty((batch, height + 2 * rows, width + 2 * columns, channels), x.dtype)
    inner, edge = padded[:, rows : rows + height], mode == "edge"
    inner[:, :, columns : columns + width] = x
    inner[:, :, :columns], inner[:, :, columns + width :] = (x[:, :, :1], x[:, :, -1:]) if edge else (0, 0)
    padded[:, :rows], padded[:, rows + height :] = (inner[:, :1], inner[:, -1:]) if edge else (0, 0)
    return padded


def _widened(array: np.ndarray | None, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if array is not None and array.shape == shape:
        return np.ascontiguousarray(array, dtype)
    wide = np.zeros(shape, dtype)
    if array is not None:
        wide[..., : array.shape[-1]] = array
    return wide


def apply_layer(
    x: np.ndarray,
    kernel: np.ndarray,
    bias: np.ndarray | None,
    padding: str,
    plus: np.ndarray | None,
    rectify: bool,
) -> np.ndarray:
    """See ``layers.layer``."""
    dtype, (channels, outputs) = np.result_type(x, kernel, np.float32), kernel.shape[-2:]
    starts: np.ndarray
    if kernel.ndim == 2:
        shape, starts = (*x.shape[:-1], outputs), np.arange(0, x.size, channels, dtype=np.int64)
        offsets = np.arange(channels, dtype=np.int64)
    else:
        rows, columns = kernel.shape[:2]
        x = x if padding == "none" else _padded(x, rows // 2, columns // 2, padding)
        starts = np.arange(0, x.size, x.shape[3], dtype=np.int64).reshape(x.shape[:3])
        starts = starts[:, : max(x.shape[1] - rows + 1, 0), : max(x.shape[2] - columns + 1, 0)]
        shape, starts = (*starts.shape, outputs), starts.ravel()
        lines = np.arange(rows, dtype=np.int64)[:, None] * (x.shape[2] * channels)
        offsets = (lines + np.arange(columns * channels)).ravel()
    # The compiled code checks no index.
    if x.shape[-1] != channels or not len(starts) or not kernel.size or dtype.char not in "fd":
        raise ValueError(f"a layer of shape {kernel.shape} cannot take an input of shape {x.shape}")

    lanes = _VECTOR_BYTES // dtype.itemsize
    vectors = 2 if -outputs % (2 * lanes) < -outputs % (3 * lanes) else 3
    blocks, tiles = -(-outputs // (vectors * lanes)), -(-len(starts) // (_SUMS // vectors))
    stride = blocks * vectors * lanes
    fused = plus is not None and plus.shape == shape and stride == outputs
    result = np.empty(tiles * (_SUMS // vectors) * outputs + stride, dtype)
    arrays = (
        np.ascontiguousarray(x, dtype),
        _widened(kernel, (*kernel.shape[:-1], stride), dtype),
        _widened(bias, (stride,), dtype),
        _widened(plus, shape, dtype) if fused else np.zeros(stride, dtype),
        result,
        starts,
        offsets,
    )
    sizes = len(starts), tiles, len(offsets), blocks, outputs, outputs * fused
    floor = 0 if rectify and (fused or plus is None) else -math.inf
    _kernel(dtype.itemsize, vectors)(*(array.ctypes.data for array in arrays), *sizes, floor)
    result = result[: math.prod(shape)].reshape(shape)
    if plus is not None and not fused:
        result += plus
        if rectify:
            np.maximum(result, 0, out=result)
    return result
