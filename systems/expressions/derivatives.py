"""Directional derivatives of a graph, as graphs. This is forward-mode differentiation."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.functions import HALF_PI
from systems.expressions.graph import Node, apply

# A derivative that is zero whatever the variables are is None, which keeps the graph small.
Tangent = Node | None


def directional(outputs: Sequence[Node], direction: Mapping[str, Tangent]) -> list[Tangent]:
    """The sum over the variables x of (∂output/∂x)·direction[x], for each output.

    A `where` is differentiated within each branch, so its condition must not move along the
    direction. Neither may the argument of any other operation that has a kink or a jump.
    """
    tangents: dict[Node, Tangent] = {}
    for node in graph.walk(outputs):
        if node.op == "variable":
            tangents[node] = direction.get(node.name)
        else:
            tangents[node] = tangent_of(node, [tangents[arg] for arg in node.args])
    return [tangents[node] for node in outputs]


def tangent_of(node: Node, moved: Sequence[Tangent]) -> Tangent:
    """The chain rule for one node, given the derivative of each of its arguments."""
    if not any(moved):
        return None
    first = moved[0]
    if node.op in ("add", "sub"):
        return _sum(first, moved[1], node.op)
    if node.op == "mul":
        return _sum(_times(first, node.args[1]), _times(moved[1], node.args[0]), "add")
    if node.op == "div":
        numerator = _sum(first, _times(moved[1], node), "sub")
        return numerator and numerator / node.args[1]
    if node.op == "concat":
        return graph.concat(list(map(_or_zero, moved, node.args)))
    if node.op == "where" and first is None:
        return graph.where(node.args[0], _or_zero(moved[1], node), _or_zero(moved[2], node))
    if first is not None and node.op == "neg":
        return -first
    if first is not None and node.op == "select":
        return graph.select(first, node.data[0])
    if first is not None and node.op == "affine":
        return graph.affine(first, node.data[0], np.zeros(node.width))
    if node.op not in _SLOPES:
        raise InputError(f"The operation '{node.op}' has no derivative.")
    return _times(first, _SLOPES[node.op](node, node.args[0]))


def _sum(first: Tangent, second: Tangent, op: str) -> Tangent:
    if first is None or second is None:
        return first or (-second if second and op == "sub" else second)
    return apply(op, first, second)


def _times(tangent: Tangent, factor: Tangent) -> Tangent:
    return tangent and factor and tangent * factor


def _or_zero(tangent: Tangent, like: Node) -> Node:
    return tangent or graph.constant(np.zeros(like.width))


def _power_slope(y: Node, x: Node) -> Tangent:
    exponent = float(y.args[1].data[0][0])
    if not (exponent.is_integer() and math.fabs(exponent) < 2**52):
        return exponent * y / x  # Here exponent − 1 might not be a float.
    return exponent * x ** (exponent - 1) if exponent else None


# The derivative of each smooth function y of one argument x.
_SLOPES: dict[str, Callable[[Node, Node], Tangent]] = {
    "power": _power_slope,
    "sqrt": lambda y, x: 0.5 / y,
    "exp": lambda y, x: y,
    "log": lambda y, x: 1 / x,
    "sin": lambda y, x: apply("cos", x),
    "cos": lambda y, x: -apply("sin", x),
    "tan": lambda y, x: 1 + y * y,
    "atan": lambda y, x: 1 / (1 + x * x),
    "tanh": lambda y, x: 1 - y * y,
    "sigmoid": lambda y, x: y * (1 - y),
    "softplus": lambda y, x: apply("sigmoid", x),
    "erf": lambda y, x: apply("exp", -(x * x)) * apply("sqrt", 2 / HALF_PI),
}
