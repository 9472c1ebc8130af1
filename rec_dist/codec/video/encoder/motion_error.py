"""The squared error of one cell's prediction: the motion search's inner loop, as vector instructions.

Numba unrolls a loop of eight into scalar code, which is several times slower.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rec_dist.codec.video.format.motion import CELL

_SAMPLES = ir.VectorType(ir.IntType(16), CELL)
_FLOATS = ir.VectorType(ir.FloatType(), CELL)


def _cell_error(_: Any, target: Any, one: Any, other: Any) -> tuple[Any, Callable[..., Any]]:
    """The sum over a cell of ``(target - (one + other) / 2)²``, for samples of up to 13 bits.

    Each argument is ``(contiguous int16 array, flat index of the corner, distance between rows)``.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def load(argument: int, row: int) -> Any:
            array, corner, stride = (builder.extract_value(arguments[argument], part) for part in range(3))
            data = context.make_array(signature.args[argument][0])(context, builder, array).data
            address = builder.gep(data, [builder.add(corner, builder.mul(stride, stride.type(row)))])
            return builder.load(builder.bitcast(address, _SAMPLES.as_pointer()), align=2)

        sums = ir.Constant(_FLOATS, None)
        for row in range(CELL):
            wanted = load(0, row)
            twice = builder.sub(builder.add(wanted, wanted), builder.add(load(1, row), load(2, row)))
            miss = builder.sitofp(twice, _FLOATS)
            sums = builder.fadd(sums, builder.fmul(miss, miss), flags=("fast",))
        lanes = [builder.extract_element(sums, ir.IntType(32)(lane)) for lane in range(CELL)]
        while len(lanes) > 1:
            lanes = [builder.fadd(*pair) for pair in zip(lanes[::2], lanes[1::2], strict=True)]
        return builder.fmul(lanes[0], ir.FloatType()(0.25))

    return types.float32(target, one, other), generate


cell_error: Callable[..., float] = cast(Any, intrinsic(_cell_error))
