"""Exact identities that turn an obligation into one with tighter bounds.

Each identity treats a node as one number, whatever it computes. So they hold for each value of an
error term or a hull, and none reaches into a hull or into a branch of a `where`.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from proofs.taylor.cancelling import cancelled
from systems.expressions import graph
from systems.expressions.graph import Node

_MOST_PARTS = 8  # Maxima are taken apart into about this many premises, or claims.
_DEEPEST = 64  # The most nodes through which a difference is carried in a network.
_DEEPEST_FEATURE = 12  # The same, ahead of the network's first layer.


def parts(nodes: Sequence[Node]) -> list[Node]:
    """max(a, b) − c <= 0 says a − c <= 0 and b − c <= 0, which are smoother to bound."""
    found: list[Node] = []
    waiting = list(nodes)
    while waiting and len(found) + len(waiting) <= max(len(nodes), _MOST_PARTS):
        node = waiting.pop()
        if node.op == "max":
            waiting += node.args
        elif node.op == "sub" and node.args[0].op == "max" and node.args[1].op == "constant":
            waiting += [part - node.args[1] for part in node.args[0].args]
        else:
            found.append(node)
    return found + waiting


def branches(claims: Sequence[Node]) -> list[Node]:
    """Like `parts`, for claims max(a, b) − c − … whose other terms are not constants.

    That suits (20a), where Q is the largest q among several next states. A claim stays whole if
    another term holds a maximum too, since the two may cancel.
    """
    found: list[Node] = []
    for claim in claims:
        first = claim
        others = []
        while first.op == "sub":
            first, other = first.args
            others.append(other)
        if first.op != "max" or any(node.op == "max" for node in graph.walk(others)):
            found.append(claim)
        else:
            found += [reduce(operator.sub, others[::-1], part) for part in _arguments_of(first)]
    return found if len(found) <= max(len(claims), _MOST_PARTS) else list(claims)


def _arguments_of(maximum: Node) -> list[Node]:
    """The arguments of nested maxima, or just the node if there are too many."""
    found: list[Node] = []
    waiting = [maximum]
    while waiting and len(found) + len(waiting) <= _MOST_PARTS:
        node = waiting.pop()
        if node.op == "max":
            waiting += node.args
        else:
            found.append(node)
    return [maximum] if waiting else found


def with_differences(claim: Node, *, features: bool = True) -> Node:
    """Where a claim subtracts a tanh network from itself at another point, carry the difference
    of the points through the layers, by tanh a − tanh b = tanh(a − b)·(1 − tanh a·tanh b).

    The bound's looseness then shrinks with that difference. This suits (20b) for Q = q∘g, where
    g is close to f. The result uses the same values, so it is undefined wherever the claim is.
    With `features`, the difference is also carried through what comes ahead of the first layer,
    and through a maximum of the network and other terms.
    """
    if claim.op == "sub":
        return _difference(claim.args[0], claim.args[1], _DEEPEST, features) or claim
    return claim


def _difference(a: Node, b: Node, depth: int, features: bool) -> Node | None:
    """a − b, or None unless both go through the same layers to a tanh."""
    if depth == 0 or a is b:
        return None
    if a.op == b.op == "tanh" and _same_weights(a.args[0], b.args[0]):
        before = _difference(a.args[0], b.args[0], depth - 1, features)
        if before is None:
            ends = a.args[0].args[0], b.args[0].args[0]
            gap = _through_features(*ends, _DEEPEST_FEATURE, {}) if features else ends[0] - ends[1]
            before = _through_layer(a.args[0], b.args[0], gap)
        return graph.apply("tanh", before) * (1 - a * b)
    if _same_weights(a, b):
        inner = _difference(a.args[0], b.args[0], depth - 1, features)
        return inner and _through_layer(a, b, inner)
    if b.op == "constant":
        inner = _difference(a.args[0], a.args[1], depth - 1, features) if a.op == "sub" else None
        return inner and inner - b
    if b.op in ("add", "sub"):
        inner = _difference(a, b.args[0], depth - 1, features)
        return inner and (inner - b.args[1] if b.op == "add" else inner + b.args[1])
    if a.op in ("add", "sub"):
        inner = _difference(a.args[0], b, depth - 1, features)
        return inner and graph.apply(a.op, inner, a.args[1])
    if a.op == b.op == "max":
        return _between_maxima(a, b, depth // 2) if features else None
    if b.op == "max":
        first = _difference(a, b.args[0], depth // 2, features)
        second = first and _difference(a, b.args[1], depth // 2, features)
        return first and second and graph.apply("min", first, second)
    return None


def _between_maxima(a: Node, b: Node, depth: int) -> Node | None:
    """a − b for two maxima of equally many terms, or None unless two terms are the same network.

    max aᵢ − max bᵢ is never above max (aᵢ − bᵢ), so it equals the lesser of the two. The second is
    small if each aᵢ is close to its bᵢ, whichever term is the largest.
    """
    left = _arguments_of(a)
    right = _arguments_of(b)
    if len(left) != len(right) or len(left) == 1:
        return None
    pairs = list(zip(left, right, strict=True))
    carried = [_difference(x, y, depth, features=True) for x, y in pairs]
    if not any(carried):
        return None
    gaps = [
        gap or _through_features(x, y, _DEEPEST_FEATURE, {})
        for gap, (x, y) in zip(carried, pairs, strict=True)
    ]
    return graph.apply("min", a - b, graph.reduce("max", gaps))


def _through_features(a: Node, b: Node, depth: int, known: dict[tuple[Node, Node], Node]) -> Node:
    """a − b, carried through the like steps by which a network makes its first layer's input."""
    if (a, b) in known:
        return known[a, b]

    def gap(index: int) -> Node:
        return _through_features(a.args[index], b.args[index], depth - 1, known)

    alike = depth > 0 and a.op == b.op and [x.width for x in a.args] == [x.width for x in b.args]
    if a is b:
        result = graph.constant(np.zeros(a.width))
    elif alike and _same_weights(a, b):
        result = _through_layer(a, b, gap(0))
    elif alike and a.op == "select" and np.array_equal(a.data[0], b.data[0]):
        result = graph.select(gap(0), a.data[0])
    elif alike and a.op == "concat":
        result = graph.concat([gap(index) for index in range(len(a.args))])
    elif alike and a.op == "mul":
        result = gap(0) * a.args[1] + b.args[0] * gap(1)
    elif alike and a.op in ("sin", "cos"):
        middle = 0.5 * (a.args[0] + b.args[0])
        slope = graph.apply("cos", middle) if a.op == "sin" else -graph.apply("sin", middle)
        result = 2 * slope * graph.apply("sin", 0.5 * gap(0))
    else:
        result = cancelled(a, b)
    return known.setdefault((a, b), result)


def _same_weights(a: Node, b: Node) -> bool:
    return a.op == b.op == "affine" and np.array_equal(a.data[0], b.data[0])


def _through_layer(a: Node, b: Node, before: Node) -> Node:
    after = graph.affine(before, a.data[0], np.zeros(a.width))
    if np.array_equal(a.data[1], b.data[1]):
        return after
    return after + (graph.constant(a.data[1]) - graph.constant(b.data[1]))
