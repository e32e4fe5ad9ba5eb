"""Instructions that Numba would not find itself: a dense layer's inner loop, and a·b + c."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from certify.runtime.kernel.tape import BLOCK, LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    values, numbers = (
        context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1)
    )
    result, source, columns, place = args[2:]
    slots = builder.bitcast(values, _VECTOR.as_pointer())
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f64"
    )

    def at(pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            index = place.type(offset) if isinstance(offset, int) else offset
            pointer = builder.gep(pointer, [index], inbounds=True)
        return pointer

    def spread(pointer: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), builder.load(pointer), ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    sums = [cgutils.alloca_once_value(builder, spread(at(numbers, place, r))) for r in range(BLOCK)]
    with cgutils.for_range(builder, columns) as loop:
        column = builder.load(at(slots, source, loop.index), align=8)
        weights = at(numbers, place, BLOCK, builder.mul(loop.index, place.type(BLOCK)))
        for row, total in enumerate(sums):
            terms = [spread(at(weights, row)), column, builder.load(total)]
            builder.store(builder.call(fused, terms), total)
    for row, total in enumerate(sums):
        builder.store(builder.load(total), at(slots, result, row), align=8)
    return context.get_dummy_value()


def _affine_block(
    typing: Any, values: Any, numbers: Any, result: Any, source: Any, columns: Any, place: Any
) -> Any:
    """For each row r of one block, and in every lane,

    slot[result + r] = numbers[place + r] + Σ_c numbers[place + BLOCK·(c + 1) + r]·slot[source + c]
    """
    return types.void(values, numbers, *[types.intp] * 4), _emit


def _multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once where the processor can, and otherwise twice."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        return builder.call(fused, args)

    return types.float64(*[types.float64] * 3), emit


affine_block = intrinsic(_affine_block)
multiply_add = intrinsic(_multiply_add)
