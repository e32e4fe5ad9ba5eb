"""ONNX has no atan2, so the writer spells it out by cases, and the reader puts it back."""

import math

from systems.expressions import graph
from systems.expressions.graph import Node


def atan2_by_cases(y: Node, x: Node) -> Node:
    """atan(y/x), plus or minus π where x < 0, and sign(y)·π/2 where x = 0."""
    offset = graph.where(x, 0.0, graph.where(-y, -math.pi, math.pi))
    on_y_axis = graph.apply("sign", y) * (math.pi / 2)
    return graph.where(graph.apply("abs", x), graph.apply("atan", y / x) + offset, on_y_axis)


def restore_atan2(node: Node) -> Node:
    """The atan2 that a `where` spells out, or else that `where` itself."""
    condition, _, on_y_axis = node.args
    if condition.op == "abs" and on_y_axis.op == "mul" and on_y_axis.args[0].op == "sign":
        y, x = on_y_axis.args[0].args[0], condition.args[0]
        if node is atan2_by_cases(y, x):
            return graph.apply("atan2", y, x)
    return node
