"""Three machine instructions that numba does not offer.

Each has a plain Python body too, so that the kernels also run with NUMBA_DISABLE_JIT=1.
"""

import math
from fractions import Fraction
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

# Adding this to a small number rounds it to an integer, which lands in the lowest bits.
SHIFTER = 1.5 * 2.0**52


def fused(a: float, b: float, c: float) -> float:
    """a·b + c with a single rounding."""
    if not math.isfinite(a * b + c):
        return a * b + c
    return float(Fraction(a) * Fraction(b) + Fraction(c))


def multiply_add(a: float, b: float, c: float) -> float:
    """a·b + c with one rounding or two, whichever is faster."""
    return a * b + c


def power_of_two(shifted: float) -> float:
    """2**k, given SHIFTER + k for an integer k from −1022 to 1023."""
    return 2.0 ** (shifted - SHIFTER)


def _ternary(function: Any, name: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    call = intrinsic(lambda context, a, b, c: (types.float64(*[types.float64] * 3), generate))
    overload(function, strict=False)(lambda a, b, c: lambda a, b, c: call(a, b, c))


def _generate_power(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    word = ir.IntType(64)
    exponent = builder.add(builder.bitcast(args[0], word), word(1023))
    return builder.bitcast(builder.shl(exponent, word(52)), ir.DoubleType())


_ternary(fused, "llvm.fma.f64")
_ternary(multiply_add, "llvm.fmuladd.f64")
_power = intrinsic(lambda context, shifted: (types.float64(types.float64), _generate_power))
overload(power_of_two, strict=False)(lambda shifted: lambda shifted: _power(shifted))
