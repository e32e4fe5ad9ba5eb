"""Subtract two expressions term by term, so that the terms which they share cancel exactly.

Each is multiplied out into a sum of coefficient·(a product of factors). A factor is a variable, or
any value that is not a sum or a product. A coefficient stays a graph of constants, so nothing
rounds here.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import product

import numpy as np

from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

_WIDEST = 32  # Wider vectors are not multiplied out.
_MOST_TERMS = 64  # In one polynomial.
_HIGHEST_DEGREE = 6
_DEEPEST = 32  # In nodes.
_MOST_WORK = 1000  # Terms in all, so that a network among the arguments is not multiplied out.

Polynomial = dict[tuple[Node, ...], Node]  # From factors, in a fixed order, to their coefficient.


def cancelled(a: Node, b: Node) -> Node:
    """a − b wherever both are defined. It is rewritten only if they share a nonlinear term."""
    if a.width > _WIDEST:
        return a - b
    expand = _Expander()
    sides = [(expand(a, index), expand(b, index)) for index in range(a.width)]
    shared = (factors for left, right in sides for factors in left.keys() & right)
    if expand.work > _MOST_WORK or not any(map(_is_nonlinear, shared)):
        return a - b
    return graph.concat([_node(_sum([left, _negated(right)])) for left, right in sides])


def divided(dividend: Node, divisor: Node) -> tuple[Node, Node]:
    """A quotient and a remainder with dividend = quotient·divisor + remainder, wherever both are
    defined. They come from long division of the polynomials, and the quotient may be 0.
    """
    if dividend.width > _WIDEST:
        return graph.constant(np.zeros(dividend.width)), dividend
    expand = _Expander()
    results = [
        _long_division(expand(dividend, i), expand(divisor, i)) for i in range(divisor.width)
    ]
    quotients, remainders = zip(*results, strict=True)
    return graph.concat([*map(_node, quotients)]), graph.concat([*map(_node, remainders)])


def _long_division(dividend: Polynomial, divisor: Polynomial) -> tuple[Polynomial, Polynomial]:
    """Each step keeps the identity, so it holds wherever the division stops."""
    quotient: Polynomial = {(): graph.constant(0.0)}
    remainder = _sum([quotient, dividend])
    usable = [factors for factors in divisor if factors and _is_clearly_nonzero(divisor[factors])]
    if not usable:
        return quotient, remainder
    leading = max(usable, key=_graded_order)
    others = {factors: value for factors, value in divisor.items() if factors != leading}
    for _ in range(_MOST_TERMS):
        multiples = [factors for factors in remainder if Counter(leading) <= Counter(factors)]
        if not multiples:
            break
        highest = max(multiples, key=_graded_order)
        factors = tuple((Counter(highest) - Counter(leading)).elements())
        term = {factors: remainder.pop(highest) / divisor[leading]}
        quotient = _sum([quotient, term])
        remainder = _sum([remainder, _negated(_product(term, others))])
    return quotient, remainder


def _graded_order(factors: tuple[Node, ...]) -> tuple[int, list[bytes]]:
    return len(factors), [factor.digest for factor in factors]


def _is_clearly_nonzero(coefficient: Node) -> bool:
    return bool(1e-12 < abs(Function([coefficient], ())(np.empty((1, 0))).item()) < np.inf)


class _Expander:
    def __init__(self) -> None:
        self._known: dict[tuple[Node, int], Polynomial] = {}
        self.work = 0

    def __call__(self, node: Node, index: int, depth: int = _DEEPEST) -> Polynomial:
        """The terms of one element. One that would have too many is a factor as it stands."""
        if (node, index) not in self._known:
            affordable = depth > 0 and self.work <= _MOST_WORK
            terms = self._expanded(node, index, depth - 1) if affordable else None
            if terms is None or len(terms) > _MOST_TERMS or max(map(len, terms)) > _HIGHEST_DEGREE:
                terms = {(graph.select(node, [index]),): graph.constant(1.0)}
            self._known[node, index] = terms
            self.work += len(terms)
        return self._known[node, index]

    def _expanded(self, node: Node, index: int, depth: int) -> Polynomial | None:
        if node.op == "constant":
            return {(): graph.select(node, [index])}
        if node.op == "select":
            return self(node.args[0], int(node.data[0][index]), depth)
        if node.op == "concat":
            for part in node.args:
                if index < part.width:
                    return self(part, index, depth)
                index -= part.width
        if node.op == "affine" and node.args[0].op != "tanh" and node.args[0].width <= _MOST_TERMS:
            row, bias = node.data[0][index], node.data[1][index]
            parts = [
                _product({(): graph.constant(row[i])}, self(node.args[0], int(i), depth))
                for i in np.flatnonzero(row)
            ]
            return _sum([*parts, {(): graph.constant(bias)}])
        if node.op in ("add", "sub", "neg", "mul", "div", "power"):
            return _combined(node.op, *(self(arg, index, depth) for arg in node.args))
        return None


def _combined(op: str, first: Polynomial, second: Polynomial | None = None) -> Polynomial | None:
    if second is None:
        return _negated(first)
    if op in ("add", "sub"):
        return _sum([first, second if op == "add" else _negated(second)])
    if op == "mul":
        return _product(first, second) if len(first) * len(second) <= _MOST_TERMS else None
    if set(second) != {()}:
        return None
    if op == "div":
        return {factors: coefficient / second[()] for factors, coefficient in first.items()}
    if second[()] is graph.constant(2.0):
        return _combined("mul", first, first)
    if second[()] is graph.constant(3.0) and (square := _combined("mul", first, first)):
        return _combined("mul", square, first)
    return None


def _negated(terms: Polynomial) -> Polynomial:
    return {factors: -coefficient for factors, coefficient in terms.items()}


def _sum(parts: Iterable[Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for terms in parts:
        for factors, coefficient in terms.items():
            total[factors] = total[factors] + coefficient if factors in total else coefficient
    return total


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    return _sum(
        {tuple(sorted(left + right, key=lambda node: node.digest)): first[left] * second[right]}
        for left, right in product(first, second)
    )


def _is_nonlinear(factors: tuple[Node, ...]) -> bool:
    return len(factors) > 1 or any(factor.op != "variable" for factor in factors)


def _node(terms: Polynomial) -> Node:
    parts = [graph.reduce("mul", [coefficient, *factors]) for factors, coefficient in terms.items()]
    return graph.reduce("add", parts)
