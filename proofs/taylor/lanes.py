"""Eight numbers at once, one for each of eight boxes, held in vector registers.

Kernels write plain arithmetic on `Lanes`, and each operation becomes one IEEE vector instruction,
whatever the compiler's own vectoriser makes of the loop. The Python bodies below say what each
function means, and are what runs under NUMBA_DISABLE_JIT=1.
"""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, lower_cast, models, register_model

from systems.arrays import Floats

LANES = 8
SHIFTER = 1.5 * 2.0**52  # Adding this to a small number leaves it, rounded, in the lowest bits.

Lanes = Any  # Eight floats. Where one float is given, it is repeated.
Mask = Any  # Eight truth values.


class Slots:
    """A pointer into memory, counted in Lanes: `slots[i]` is one, and `slots + i` points at it."""

    def __init__(self, array: Floats) -> None:
        self._rows = array.reshape(-1, LANES)

    def __getitem__(self, index: int) -> Lanes:
        return self._rows[index].copy()

    def __setitem__(self, index: int, value: Lanes) -> None:
        self._rows[index] = value

    def __add__(self, offset: int) -> "Slots":
        return Slots(self._rows[offset:])


def slots(array: Floats) -> Slots:
    return Slots(array)


def splat(x: Lanes) -> Lanes:
    return np.full(LANES, x, dtype=np.float64)


def where(mask: Mask, a: Lanes, b: Lanes) -> Lanes:
    chosen: Any = np.where(mask, a, b)
    return chosen[()]


def anywhere(mask: Mask) -> bool:
    return bool(np.any(mask))


def root(x: Lanes) -> Lanes:
    return np.sqrt(x)


def integer_below(x: Lanes) -> Lanes:
    """The greatest integer that is not above x."""
    return np.floor(x)


def fused(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a·b + c with a single rounding."""

    def exact(x: float, y: float, z: float) -> float:
        plain = x * y + z
        return float(Fraction(x) * Fraction(y) + Fraction(z)) if math.isfinite(plain) else plain

    return np.vectorize(exact, otypes=[np.float64])(a, b, c)[()]


def multiply_add(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a·b + c with one rounding or two, whichever is faster."""
    return a * b + c


def power_of_two(shifted: Lanes) -> Lanes:
    """2**k, given SHIFTER + k for an integer k from −1022 to 1023."""
    return 2.0 ** (shifted - SHIFTER)


def binary_exponent(x: Lanes) -> Lanes:
    """The k with 2**k <= x < 2**(k + 1), for a positive normal x."""
    return np.frexp(x)[1] - 1.0


_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


def _type(name: str, stored: Any) -> Any:
    kind = type(name, (types.Type,), {})
    register_model(kind)(lambda manager, front: models.PrimitiveModel(manager, front, stored))
    globals()[name] = kind  # Numba's cache pickles types, which needs their names.
    return kind(name)


_lanes = _type("LanesType", _DOUBLES)
_mask = _type("MaskType", ir.VectorType(ir.IntType(1), LANES))
_slots = _type("SlotsType", _DOUBLES.as_pointer())
_array = types.float64[::1]
_float = types.float64
_integer = types.int64
_truth = types.boolean


def _repeat(builder: Any, value: Any) -> Any:
    vector = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


@lower_cast(types.Number, type(_lanes))  # type: ignore[untyped-decorator]
def _number_as_lanes(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return _repeat(builder, context.cast(builder, value, given, _float))


@lower_cast(types.Boolean, type(_mask))  # type: ignore[untyped-decorator]
def _truth_as_mask(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return _repeat(builder, value)


def _define(function: Any, result: Any, arguments: list[Any], emit: Callable[..., Any]) -> None:
    """Compile `function` on these arguments by `emit(builder, *values)`."""
    stand_ins = {_lanes: types.Number, _float: types.Number, _integer: types.Integer}
    stand_ins |= {_mask: types.Boolean, _truth: types.Boolean}

    def generic(self: Any, given: Any, keywords: Any) -> Any:
        pairs = list(zip(given, arguments, strict=False))
        fits = all(a == b or isinstance(a, stand_ins.get(b, ())) for a, b in pairs)
        # Operators on plain numbers are numba's own business.
        ours = (
            function in (splat, slots) or _float in arguments or {_lanes, _mask, _slots} & {*given}
        )
        return (
            signature(result, *arguments)
            if fits and ours and len(given) == len(arguments)
            else None
        )

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        if arguments == [_array]:
            values = [context.make_array(_array)(context, builder, values[0]).data]
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else emitted

    infer_global(function)(type("Template", (AbstractTemplate,), {"generic": generic}))
    lower_builtin(function, *arguments)(lower)


def _intrinsic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        full = f"llvm.{name}.{f'v{LANES}' * (kind == _DOUBLES)}f64"
        shape = ir.FunctionType(kind, [kind] * len(values))
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, full), values)

    return emit


def _emit_power(builder: Any, shifted: Any) -> Any:
    exponent = builder.add(builder.bitcast(shifted, _WORDS), _WORDS([1023] * LANES))
    return builder.bitcast(builder.shl(exponent, _WORDS([52] * LANES)), _DOUBLES)


def _emit_exponent(builder: Any, x: Any) -> Any:
    """Put the exponent's bits into the lowest of 2**52, and subtract that and the bias."""
    bits = builder.lshr(builder.bitcast(x, _WORDS), _WORDS([52] * LANES))
    placed = builder.bitcast(builder.or_(bits, _WORDS([0x433 << 52] * LANES)), _DOUBLES)
    return builder.fsub(placed, _DOUBLES([2.0**52 + 1023] * LANES))


def _emit_anywhere(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0)
    )


def _comparison(sign: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if sign == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, sign, a, b)


def _define_all() -> None:
    build = ir.IRBuilder
    arithmetic = {"add": build.fadd, "sub": build.fsub, "mul": build.fmul, "truediv": build.fdiv}
    for name, emit in arithmetic.items():
        _define(getattr(operator, name), _lanes, [_lanes] * 2, emit)
        _define(getattr(operator, f"i{name}"), _lanes, [_lanes] * 2, emit)
    for name, sign in {
        "lt": "<",
        "le": "<=",
        "gt": ">",
        "ge": ">=",
        "eq": "==",
        "ne": "!=",
    }.items():
        _define(getattr(operator, name), _mask, [_lanes] * 2, _comparison(sign))
    _define(operator.and_, _mask, [_mask] * 2, build.and_)
    _define(operator.or_, _mask, [_mask] * 2, build.or_)
    _define(operator.invert, _mask, [_mask], build.not_)
    _define(operator.neg, _lanes, [_lanes], build.fneg)
    _define(abs, _lanes, [_lanes], _intrinsic("fabs"))
    _define(splat, _lanes, [_lanes], lambda builder, x: x)
    _define(root, _lanes, [_lanes], _intrinsic("sqrt"))
    _define(integer_below, _lanes, [_lanes], _intrinsic("floor"))
    _define(anywhere, _truth, [_mask], _emit_anywhere)
    _define(multiply_add, _lanes, [_lanes] * 3, _intrinsic("fmuladd"))
    _define(power_of_two, _lanes, [_lanes], _emit_power)
    _define(binary_exponent, _lanes, [_lanes], _emit_exponent)
    for number, truth in ((_lanes, _mask), (_float, _truth)):
        _define(where, number, [truth, number, number], build.select)
        _define(fused, number, [number] * 3, _intrinsic("fma"))
    _define(slots, _slots, [_array], lambda b, data: b.bitcast(data, _DOUBLES.as_pointer()))

    def at(builder: Any, pointer: Any, index: Any) -> Any:
        return builder.gep(pointer, [index])

    def load(builder: Any, pointer: Any, index: Any) -> Any:
        return builder.load(at(builder, pointer, index), align=8)

    def store(builder: Any, pointer: Any, index: Any, value: Any) -> None:
        builder.store(value, at(builder, pointer, index), align=8)

    _define(operator.add, _slots, [_slots, _integer], at)
    _define(operator.getitem, _lanes, [_slots, _integer], load)
    _define(operator.setitem, types.none, [_slots, _integer, _lanes], store)


_define_all()
