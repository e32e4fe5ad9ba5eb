"""The functions that an expression may call, each written in the operations of the graph.

A function that follows from existing operations by an exact identity needs only a row here. The
prover, the rounding bound, the filter and the exported C then handle it with no further code.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from systems.expressions import graph
from systems.expressions.graph import Node, apply

# The real number π/2. In an expression, `pi` is the nearest float, as every other number is.
HALF_PI = 2 * apply("atan", 1.0)


class NamedFunction(NamedTuple):
    """`build` takes `arity` nodes, or two or more if that is None.

    `version` is that of the problem file which introduced the function. Names of version 1 are
    reserved. A user's own name hides a later function, so that older files keep their meaning.
    """

    arity: int | None
    build: Callable[..., Node]
    version: int = 1


def _asin(x: Node) -> Node:
    """The half-angle formula, which holds on all of [−1, 1] and is undefined beyond."""
    return 2 * apply("atan", x / (1 + apply("sqrt", 1 - x * x)))


def _hypot(*parts: Node) -> Node:
    return apply("sqrt", graph.reduce("add", [part * part for part in parts]))


_OPERATIONS = ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "sigmoid", "relu")

FUNCTIONS: dict[str, NamedFunction] = {
    **{name: NamedFunction(1, partial(apply, name)) for name in _OPERATIONS},
    "min": NamedFunction(None, lambda *parts: graph.reduce("min", parts)),
    "max": NamedFunction(None, lambda *parts: graph.reduce("max", parts)),
    "clip": NamedFunction(3, graph.clip),
    "asin": NamedFunction(1, _asin, 2),
    "acos": NamedFunction(1, lambda x: HALF_PI - _asin(x), 2),
    "atan2": NamedFunction(2, partial(apply, "atan2"), 2),
    "sinh": NamedFunction(1, lambda x: 0.5 * (apply("exp", x) - apply("exp", -x)), 2),
    "cosh": NamedFunction(1, lambda x: 0.5 * (apply("exp", x) + apply("exp", -x)), 2),
    "log10": NamedFunction(1, lambda x: apply("log", x) / apply("log", 10.0), 2),
    "hypot": NamedFunction(None, _hypot, 2),
    "sign": NamedFunction(1, partial(apply, "sign"), 2),
}

RESERVED = ("pi", *(name for name, function in FUNCTIONS.items() if function.version == 1))

WRAP_HINT = (
    'To wrap an angle, declare its state as { range = ["-pi", "pi"], periodic = true }, '
    "and leave the wrapping out of its equation."
)

# How to write the functions that other languages have under these names.
EQUIVALENTS = {
    **{f"arc{name}": f"Write a{name}." for name in ("sin", "cos", "tan", "tan2")},
    **{
        f"{name}d": f"For an angle in degrees, write {name}(x*pi/180)."
        for name in ("sin", "cos", "tan")
    },
    **dict.fromkeys(("mod", "fmod", "rem", "remainder", "wrap", "wraptopi"), WRAP_HINT),
    **dict.fromkeys(("pow", "power"), "Write x**y."),
    **dict.fromkeys(("sat", "saturate", "clamp"), "Write clip(x, low, high)."),
    **dict.fromkeys(("if", "ifelse", "if_else", "piecewise"), "Write where(a > b, x, y)."),
    "heaviside": "Write where(x > 0, 1, 0).",
    "ln": "Write log, which is the natural logarithm.",
    "log2": "Write log(x)/log(2).",
    "cot": "Write cos(x)/sin(x).",
    "sec": "Write 1/cos(x).",
    "csc": "Write 1/sin(x).",
    "asinh": "Write log(x + sqrt(x**2 + 1)).",
    "acosh": "Write log(x + sqrt(x**2 - 1)).",
    "atanh": "Write log((1 + x)/(1 - x))/2.",
    "norm": "Write hypot(x, y).",
    "sqr": "Write x**2 for a square, or sqrt(x) for a square root.",
}
