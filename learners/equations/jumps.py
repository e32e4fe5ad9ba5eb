"""Replace the jumps of a plant's equations by ramps, so that Q is continuous.

The bound on the filter's rounding error counts the whole of any jump in Q. So each choice
where(c, a, b) becomes w·a + (1 − w)·b, with a weight w that rises from 0 to 1 as c passes 0. Near
c = 0 the plant may take either branch, so Q tries a ramp on each side of the switch.
"""

from collections.abc import Sequence
from typing import NamedTuple

from systems.dynamics.periodic import Period
from systems.expressions import graph
from systems.expressions.functions import HALF_PI
from systems.expressions.graph import Node, apply


class Switch(NamedTuple):
    """One scalar condition on which the equations branch."""

    name: str  # The variable that stands for its weight w.
    condition: Node  # c, with the earlier switches replaced by their weights.
    exact_condition: Node  # c as the plant has it.


def ramp(condition: Node, side: Node | float, band: float) -> Node:
    """The weight w of the first branch, for a plant that may take either where |c| ≤ `band`.

    On all of that band it is 1 if `side` is 1, and 0 if `side` is −1. The ramp is one band wide.
    """
    return graph.clip(0.5 + condition / band + 1.5 * side, 0.0, 1.0)


def with_weights(outputs: Sequence[Node], varying: set[str]) -> tuple[list[Node], list[Switch]]:
    """Return the outputs with a weight in place of each jump, and the switches in their order.

    A jump is left as it is unless it depends on one of the variables `varying`.
    """
    switches: list[Switch] = []
    weights: dict[Node, Node] = {}
    rebuilt: dict[Node, Node] = {}

    def weight(exact: Node, condition: Node) -> Node:
        if exact not in weights:
            names = [f"switch {len(switches) + index}" for index in range(exact.width)]
            for index, name in enumerate(names):
                parts = graph.select(condition, [index]), graph.select(exact, [index])
                switches.append(Switch(name, *parts))
            weights[exact] = graph.concat([graph.variable(name) for name in names])
        return weights[exact]

    for node in graph.walk(outputs):
        args = [rebuilt[arg] for arg in node.args]
        deciding = node.args if node.op == "atan2" else node.args[:1]
        is_jump = node.op in ("sign", "where", "atan2", "floor")
        if not is_jump or varying.isdisjoint(graph.variables(deciding)):
            rebuilt[node] = graph.with_arguments(node, args)
        elif node.op == "floor":  # A condition of 0 is always within the band: x − 1 to x.
            rebuilt[node] = args[0] - weight(0 * node.args[0], 0 * args[0])
        elif node.op == "where":
            share = weight(node.args[0], args[0])
            rebuilt[node] = share * args[1] + (1 - share) * args[2]
        else:
            sign = 2 * weight(node.args[0], args[0]) - 1
            rebuilt[node] = sign if node.op == "sign" else sign * _unsigned_angle(*args)
    return [rebuilt[output] for output in outputs], switches


def _unsigned_angle(y: Node, x: Node) -> Node:
    """|atan2(y, x)| by the half-angle formula, which is continuous except at the origin."""
    return HALF_PI - 2 * apply("atan", x / (apply("sqrt", x * x + y * y) + apply("abs", y)))


def across_seam(output: Node, period: Period) -> Node:
    """The output at the wrapped state, for a state that is at most one period out of range."""
    state = graph.variable(period.name)
    above = graph.substitute(output, {period.name: state - period.length})
    below = graph.substitute(output, {period.name: state + period.length})
    return graph.where(state - period.high, above, graph.where(period.low - state, below, output))
