"""Each operation of the tape in C. Each treats a NaN as the Python filter does."""

import math
from collections.abc import Iterable

from proofs.taylor.opcodes import LIBRARY_FUNCTIONS
from systems.errors import InputError
from systems.expressions.operations import OPERATIONS

# The value of one element, from its arguments a, b and c. A library function has its name in C,
# unless a formula follows for it.
_FORMULAS = {
    **{name: f"{name}(a)" for name in (*LIBRARY_FUNCTIONS, "sqrt", "floor")},
    "copy": "a",
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "min": "a <= b || a != a ? a : b",
    "max": "a >= b || a != a ? a : b",
    "power": "b == 2.0 ? a * a : pow(a, b)",
    "neg": "-a",
    "abs": "fabs(a)",
    "relu": "a < 0.0 ? 0.0 : a",
    "sigmoid": "0.5 + 0.5 * from_quarter(quarter(0.5 * a))",
    "softplus": "(a > 0.0 ? a : 0.0) + log1p(exp(-fabs(a)))",
    "sign": "a > 0.0 ? 1.0 : a < 0.0 ? -1.0 : a",
    # On the x axis, the library's atan2 would depend on the sign of a zero.
    "atan2": f"a != 0.0 || b != b ? atan2(a, b) : b < 0.0 ? {math.pi.hex()} : 0.0",
    "where": "!isfinite(a) ? NO_NUMBER : a > 0.0 ? b : c",
}
_ARGUMENTS = (
    "a = values[now->first + i]",
    "b = values[now->second + i]",
    "c = values[now->place + i]",
)
_EACH = "for (long i = 0; i < now->width; i++)"


def cases(names: Iterable[str]) -> str:
    """The cases of the interpreter's switch."""
    lines = []
    for name in names:
        lines += [f"case OP_{name.upper()}:", *(f"    {line}" for line in [*_body(name), "break;"])]
    return "\n".join(" " * 4 + line for line in lines)


def _body(name: str) -> list[str]:
    if name == "constant":
        return [f"{_EACH} values[now->result + i] = NUMBERS[now->place + i];"]
    if name == "tanh":
        return ["tanh_layer(values + now->result, values + now->first, now->width);"]
    if name == "affine":
        return [
            "affine(values + now->result, values + now->first, NUMBERS + now->place, now->width,",
            "       now->second);",
        ]
    if name not in _FORMULAS:
        raise InputError(f"The exported C cannot compute '{name}'. Write the barrier without it.")
    arity = 1 if name == "copy" else OPERATIONS[name].arity
    return [
        f"{_EACH} {{",
        f"    const double {', '.join(_ARGUMENTS[:arity])};",
        f"    values[now->result + i] = {_FORMULAS[name]};",
        "}",
    ]
