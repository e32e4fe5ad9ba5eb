"""The natural interval extension of a graph, as graphs (Moore, "Interval Analysis", 1966).

Given a lower and an upper graph for some variables, it gives a lower and an upper graph for an
output. They are exact where each of those variables appears once, but for the trigonometric
functions. Otherwise they err on the wide side. Nothing rounds, since the results are graphs.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node, apply

# These never fall when an argument rises.
_INCREASING = (
    *("add", "min", "max", "select", "concat", "relu", "sign", "floor"),
    *("sqrt", "exp", "log", "atan", "tanh", "sigmoid", "softplus", "erf"),
)


class Interval(NamedTuple):
    low: Node
    high: Node


def extension(output: Node, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds on the output while each named variable moves within its range."""
    found: dict[Node, Interval] = {}
    for node in graph.walk([output]):
        args = [found[arg] for arg in node.args]
        if node.op == "variable" and node.name in ranges:
            found[node] = ranges[node.name]
        elif all(each == (arg, arg) for each, arg in zip(args, node.args, strict=True)):
            found[node] = Interval(node, node)
        else:
            found[node] = _extended(node, *args)
    return found[output]


def _extended(node: Node, *args: Interval) -> Interval:
    x = args[0]
    if node.op in _INCREASING:
        lows, highs = zip(*args, strict=True)
        return Interval(*(graph.rebuild(node.op, ends, node.data) for ends in (lows, highs)))
    if node.op == "neg":
        return Interval(-x.high, -x.low)
    if node.op == "sub":
        return Interval(x.low - args[1].high, x.high - args[1].low)
    if node.op == "abs":
        return _magnitude(x)
    if node.op == "affine":
        return _affine(x, *node.data)
    if node.op == "mul" and node.args[0] is node.args[1]:
        return _power(x, 2.0)
    if node.op == "mul":
        return _span([a * b for a, b in product(*args)])
    if node.op == "div":
        return _quotient(x, args[1])
    if node.op == "power":
        return _power(x, float(node.args[1].data[0][0]))
    if node.op in ("sin", "cos"):
        return _wave(node.op, x)
    if node.op == "tan":
        return _quotient(_wave("sin", x), _wave("cos", x))
    if node.op == "where":
        return _branches(*args)
    raise InputError(f"The range of '{node.op}' cannot be bounded. Write it in other functions.")


def _span(values: list[Node]) -> Interval:
    distinct = list(dict.fromkeys(values))
    return Interval(graph.reduce("min", distinct), graph.reduce("max", distinct))


def _magnitude(x: Interval) -> Interval:
    least = apply("relu", apply("max", x.low, -x.high))
    return Interval(least, apply("abs", apply("max", -x.low, x.high)))


def _affine(x: Interval, weight: np.ndarray, bias: np.ndarray) -> Interval:
    signed = np.hstack([np.maximum(weight, 0), np.minimum(weight, 0)])
    return Interval(*(graph.affine(graph.concat(ends), signed, bias) for ends in (x, x[::-1])))


def _quotient(top: Interval, bottom: Interval) -> Interval:
    ends = _span([a / b for a, b in product(top, bottom)])
    if bottom.low is bottom.high:
        return ends
    undefined_across_zero = 0 * apply("log", bottom.low * bottom.high)
    return Interval(*(end + undefined_across_zero for end in ends))


def _power(x: Interval, exponent: float) -> Interval:
    if exponent < 0:
        one = graph.constant(1.0)
        return _quotient(Interval(one, one), _power(x, -exponent))
    base = _magnitude(x) if exponent % 2 == 0 else x
    return Interval(base.low**exponent, base.high**exponent)


def _wave(op: str, x: Interval) -> Interval:
    """Taylor's theorem about the middle, with a second derivative of at most 1."""
    middle = 0.5 * (x.low + x.high)
    radius = 0.5 * (x.high - x.low)
    slope = apply("abs", apply("cos" if op == "sin" else "sin", middle))
    reach = radius * (slope + 0.5 * radius)
    value = apply(op, middle)
    return Interval(apply("max", value - reach, -1.0), apply("min", value + reach, 1.0))


def _branches(condition: Interval, first: Interval, second: Interval) -> Interval:
    ends = (
        graph.where(condition.low, a, graph.where(condition.high, apply(extreme, a, b), b))
        for extreme, a, b in zip(("min", "max"), first, second, strict=True)
    )
    return Interval(*ends)
