"""Remove the nodes that importing leaves behind. Every rewrite is exact."""

import numpy as np

from systems.arrays import Ints
from systems.expressions import graph
from systems.expressions.graph import Node


def tidy(output: Node) -> Node:
    """The same function, with fewer selections and joins, and each bias inside its layer."""
    new: dict[Node, Node] = {}
    for node in graph.walk([output]):
        new[node] = _tidied(node, [new[arg] for arg in node.args]) if node.args else node
    return new[output]


def pick(x: Node, indices: Ints) -> Node:
    """`graph.select`, but looking through earlier selections and joins."""
    if x.op == "select":
        indices = x.data[0][indices]
        x = x.args[0]
    if x.op == "concat":
        starts = np.cumsum([0, *(part.width for part in x.args)])
        owners = np.searchsorted(starts, indices, side="right") - 1
        if (owners == owners[0]).all():
            return graph.select(x.args[owners[0]], indices - starts[owners[0]])
        if len(x.args) == x.width:
            return graph.concat([x.args[owner] for owner in owners])
    return graph.select(x, indices)


def _tidied(node: Node, args: list[Node]) -> Node:
    """The simplest form of one node, given its arguments in their simplest forms."""
    first = args[0]
    last = args[-1]
    if node.op == "select":
        return pick(first, node.data[0])
    if node.op == "concat":
        return _join([part for arg in args for part in (arg.args if arg.op == "concat" else [arg])])
    if node.op == "affine" and _is_permutation(first):
        return graph.affine(first.args[0], node.data[0][:, first.data[0].argsort()], node.data[1])
    if node.op in ("add", "mul") and first.op == "constant":
        first, last = last, first
    if last.op == "constant" and node.op in ("add", "sub", "mul", "div"):
        values = last.data[0]
        neutral = 1 if node.op in ("mul", "div") else 0
        if (values == neutral).all():
            return first
        if node.op in ("add", "sub") and first.op == "affine" and not first.data[1].any():
            bias = values if node.op == "add" else -values
            return graph.affine(first.args[0], first.data[0], bias)
    if node.op == "max" and last.op == "constant" and not last.data[0].any():
        return graph.apply("relu", first)
    return node if tuple(args) == node.args else graph.rebuild(node.op, args, node.data)


def _is_permutation(node: Node) -> bool:
    return node.op == "select" and np.array_equal(
        np.sort(node.data[0]), np.arange(node.args[0].width)
    )


def _join(parts: list[Node]) -> Node:
    """`graph.concat`, but as one selection if all parts are selected from one node."""
    if all(part.op == "select" and part.args == parts[0].args for part in parts):
        return pick(parts[0].args[0], np.concatenate([part.data[0] for part in parts]))
    return graph.concat(parts)
