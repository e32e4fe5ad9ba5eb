"""A graph that bounds how far a floating-point evaluation of another graph can be off.

The evaluator must go node by node in float64, with IEEE + − × ÷ √, sums of an affine node in
any order, and library functions within LIBRARY (docs/soundness.md). Each rule bounds the error
of a node by its arguments' errors and its own rounding. Where the computed value might be
undefined, so is the bound.
"""

from collections.abc import Callable

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node, apply

UNIT = 2.0**-53
LIBRARY = 2.0**-47  # Relative. For tanh, sigmoid and softplus, also absolute.
UNDERFLOW = 2.0**-1000


def error_bound(output: Node) -> Node:
    """A node that is at least |computed − exact| of `output`, at variables that are floats."""
    errors: dict[Node, Node] = {}
    signed: set[Node] = set()  # The nodes whose computed value might be negative.
    for node in graph.walk([output]):
        if node.op not in _RULES:
            raise InputError(f"The rounding of the operation '{node.op}' cannot be bounded.")
        errors[node] = _RULES[node.op](node, *(errors[arg] for arg in node.args))
        if _needs_no_sign(node) and node.args[0] in signed:
            errors[node] += 0 * apply("sqrt", node.args[0] - errors[node.args[0]])
        if _may_be_negative(node, [arg in signed for arg in node.args]):
            signed.add(node)
    return errors[output]


def _exponent(node: Node) -> float:
    return 0.5 if node.op == "sqrt" else float(node.args[1].data[0][0])


def _needs_no_sign(node: Node) -> bool:
    return node.op in ("sqrt", "power") and not _exponent(node).is_integer()


def _may_be_negative(node: Node, args: list[bool]) -> bool:
    if node.op == "constant":
        return bool(node.data[0].min() < 0)
    if node.op in ("abs", "relu", "sqrt", "exp") or (node.op == "mul" and len(set(node.args)) == 1):
        return False
    if node.op == "power":
        return args[0] and _exponent(node) % 2 == 1
    if node.op == "max":
        return all(args)
    return any(args) or node.op not in ("add", "mul", "div", "min", "select", "concat")


def _size(node: Node) -> Node:
    return apply("abs", node)


def _rounded(node: Node, carried: Node, relative: float, absolute: float = UNDERFLOW) -> Node:
    """Add the node's own rounding to the error that its arguments carry into it."""
    return carried + relative * (_size(node) + carried) + absolute


def _gap(value: Node, error: Node) -> Node:
    """How far the computed value stays from 0. Dividing by this is undefined if it may not."""
    return apply("relu", value - error)


def _affine(node: Node, error: Node) -> Node:
    weight, bias = np.abs(node.data[0]), np.abs(node.data[1])
    gamma = 2 * (node.args[0].width + 2) * UNIT
    sizes = graph.affine(_size(node.args[0]) + error, weight, bias)
    return graph.affine(error, weight, np.full(node.width, UNDERFLOW)) + gamma * sizes


def _product(node: Node, first: Node, second: Node) -> Node:
    a, b = map(_size, node.args)
    return _rounded(node, a * second + (b + second) * first, UNIT)


def _quotient(node: Node, first: Node, second: Node) -> Node:
    carried = (first + _size(node) * second) / _gap(_size(node.args[1]), second)
    return _rounded(node, carried, UNIT)


def _power(node: Node, error: Node, *_: Node) -> Node:
    exponent, base = _exponent(node), _size(node.args[0])
    if 0 < exponent < 1:  # Such a power is subadditive, which serves down to a base of 0.
        carried = _size(error) ** exponent
    else:  # The mean value theorem, with room for the rounding of exponent − 1.
        steepest = base + _size(error) if exponent >= 1 else _gap(base, error)
        slope = steepest ** (exponent - 1) if exponent else graph.constant(0.0)
        carried = 2 * abs(exponent) * slope * error
    return _rounded(node, carried, LIBRARY)


def _library(slope: Callable[[Node, Node], Node | float], absolute: float = UNDERFLOW) -> "_Rule":
    """`slope(x, error)` bounds the derivative between the exact and the computed argument."""
    return lambda node, error: _rounded(node, slope(node.args[0], error) * error, LIBRARY, absolute)


def _exact(node: Node) -> Node:
    return graph.constant(np.zeros(node.width))


def _sum(node: Node, first: Node, second: Node) -> Node:
    return _rounded(node, first + second, UNIT, 0.0)


_Rule = Callable[..., Node]
_RULES: dict[str, _Rule] = {
    "variable": _exact,
    "constant": _exact,
    "select": lambda node, error: graph.select(error, node.data[0]),
    "concat": lambda node, *errors: graph.concat(errors),
    "affine": _affine,
    "add": _sum,
    "sub": _sum,
    "mul": _product,
    "div": _quotient,
    "min": lambda node, *errors: apply("max", *errors),
    "max": lambda node, *errors: apply("max", *errors),
    "neg": lambda node, error: error,
    "abs": lambda node, error: error,
    "relu": lambda node, error: error,
    "power": _power,
    "sqrt": _power,
    "exp": _library(lambda x, error: apply("exp", x + error)),
    "log": _library(lambda x, error: 1 / _gap(x, error)),
    "sin": _library(lambda x, error: 1.0),
    "cos": _library(lambda x, error: 1.0),
    "tan": _library(lambda x, error: _gap(_size(apply("cos", x)), error) ** -2),
    "atan": _library(lambda x, error: 1.0),
    "tanh": _library(lambda x, error: 1.0, LIBRARY),
    "sigmoid": _library(lambda x, error: 0.25, LIBRARY),
    "softplus": _library(lambda x, error: 1.0, LIBRARY),
    "erf": _library(lambda x, error: 1.13),
}
