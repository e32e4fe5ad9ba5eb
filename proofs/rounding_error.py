"""A graph that bounds how far a floating-point evaluation of another graph can be off.

The evaluator must go node by node in float64, with IEEE + − × ÷ √, sums of an affine node in
any order, and library functions within LIBRARY (docs/soundness.md). Each rule bounds the error
of a node by its arguments' errors and its own rounding. Where the computed value might be
undefined, so is the bound. Where a computed argument may lie on the other side of a jump, the
whole jump counts.
"""

from collections.abc import Callable, Mapping
from enum import IntEnum

import numpy as np

from proofs.taylor.cancelling import divided
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node, apply

UNIT = 2.0**-53
LIBRARY = 2.0**-47  # Relative. For tanh, sigmoid and softplus, also absolute.
UNDERFLOW = 2.0**-1000

_FULL_CIRCLE = 6.3  # More than two angles from −π to π can differ by.
_NEAR_ORIGIN = 2.0**-100  # Keeps the divisor in the bound for atan2 from 0.


def error_bound(output: Node, variable_errors: Mapping[str, float] | None = None) -> Node:
    """A node that is at least |computed − exact| of `output`.

    The computation starts from floats. Each is its variable's exact value, or is within
    `variable_errors[name]` of it. The bound is a function of the exact values.
    """
    given = variable_errors or {}
    if not all(error >= 0 for error in given.values()):
        raise ValueError("The error of a variable cannot be negative.")
    errors: dict[Node, Node] = {}
    accuracy: dict[Node, _Accuracy] = {}
    signed: set[Node] = set()  # The nodes whose computed value might be negative.
    for node in graph.walk([output]):
        carried = [errors[arg] for arg in node.args]
        known = [accuracy[arg] for arg in node.args]
        accuracy[node] = _accuracy(node, known)
        if node.op == "variable" and given.get(node.name):
            errors[node] = graph.constant(given[node.name])
            accuracy[node] = _Accuracy.INEXACT
        elif node.op in _JUMP_RULES:
            errors[node] = _JUMP_RULES[node.op](node, known, *carried)
        elif node.op in _RULES:
            errors[node] = _RULES[node.op](node, *carried)
        else:
            raise InputError(f"The rounding of the operation '{node.op}' cannot be bounded.")
        if _needs_no_sign(node) and node.args[0] in signed:
            errors[node] += 0 * apply("sqrt", node.args[0] - errors[node.args[0]])
        if _may_be_negative(node, [arg in signed for arg in node.args]):
            signed.add(node)
    return errors[output]


class _Accuracy(IntEnum):
    """What is known of a computed value from the form of its graph alone."""

    EXACT = 0
    ROUNDED_ONCE = 1  # Its relative error is at most UNIT, so its sign is exact, also at 0.
    INEXACT = 2


_NEVER_ROUND = ("variable", "constant", "select", "concat", "neg", "abs", "relu", "min", "max")


def _accuracy(node: Node, args: list[_Accuracy]) -> _Accuracy:
    worst = max(args, default=_Accuracy.EXACT)
    if node.op in _NEVER_ROUND:
        return worst
    if node.op in ("add", "sub") and worst == _Accuracy.EXACT:
        return _Accuracy.ROUNDED_ONCE  # A sum of two floats loses nothing to underflow.
    if node.op == "floor" and worst == _Accuracy.EXACT:
        return _Accuracy.EXACT
    if node.op in ("sign", "where") and args[0] != _Accuracy.INEXACT:
        return max(args[1:], default=_Accuracy.EXACT)
    return _Accuracy.INEXACT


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
    if node.op == "where":
        return any(args[1:])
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
    exponent = _exponent(node)
    base = _size(node.args[0])
    if 0 < exponent < 1:  # Such a power is subadditive, which serves down to a base of 0.
        carried = _size(error) ** exponent
    else:  # The mean value theorem, doubled to cover the rounding of exponent − 1.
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


def _sign(node: Node, known: list[_Accuracy], error: Node) -> Node:
    if known[0] != _Accuracy.INEXACT:
        return 0 * error  # The product stays undefined wherever the argument's error is.
    return graph.where(_size(node.args[0]) - error, 0.0, 2.0)


def _floor(node: Node, known: list[_Accuracy], error: Node) -> Node:
    """One rounding is enough to move the argument across a jump, as in 3 − 1e-20."""
    if known[0] == _Accuracy.EXACT:
        return 0 * error
    return apply("floor", node.args[0] + error) - apply("floor", node.args[0] - error)


def _where(node: Node, known: list[_Accuracy], error: Node, error_a: Node, error_b: Node) -> Node:
    """The computed condition can take the other branch only where |condition| <= error.

    There a − b = quotient·condition + remainder is at most |quotient|·error + |remainder|. For
    polynomial branches that meet at the switch, the remainder is 0, so the bound is small on
    boxes of any size.
    """
    condition, a, b = node.args
    if known[0] != _Accuracy.INEXACT:
        return graph.where(condition, error_a, error_b) + 0 * error
    quotient, remainder = divided(a - b, condition)
    either = _size(quotient) * error + _size(remainder) + apply("max", error_a, error_b)
    return graph.where(condition - error, error_a, graph.where(condition + error, either, error_b))


def _atan2(node: Node, known: list[_Accuracy], error_y: Node, error_x: Node) -> Node:
    """Let d be the sum of the arguments' errors, and m = max(|y|, |x|).

    The gradient has the length 1/radius. So away from the cut the angle moves by at most
    d/(m − d), which is at most 2d/m if m >= 2d. If m < 2d, then 13d/m exceeds a full circle.
    """
    y, x = node.args
    moved = error_y + error_x
    if _Accuracy.INEXACT not in known:  # Relative errors of UNIT move any angle by about UNIT.
        return _rounded(node, 2 * UNIT + 0 * moved, LIBRARY)
    distance = apply("max", _size(y), _size(x))
    carried = apply("min", 13 * (moved + _NEAR_ORIGIN) / (distance + _NEAR_ORIGIN), _FULL_CIRCLE)
    if known[0] == _Accuracy.INEXACT:
        clear_of_cut = apply("max", _size(y) - error_y, x - error_x)
        carried = graph.where(clear_of_cut, carried, _FULL_CIRCLE)
    return _rounded(node, carried, LIBRARY)


_Rule = Callable[..., Node]
_JUMP_RULES: dict[str, _Rule] = {"sign": _sign, "floor": _floor, "where": _where, "atan2": _atan2}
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
