"""A user's state barrier as a continuous function of a next state that is not wrapped."""

from collections.abc import Callable

import numpy as np

from learners.equations.jumps import ramp
from learners.equations.step import has_seam
from systems.dynamics.periodic import Period
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# Within this share of a period from a seam, the larger of the values on its two sides is taken.
_SEAM_BAND = 1e-3


def of_next_state(problem: Problem, barrier: Node) -> Callable[[Node], Node]:
    """Return a function that builds the barrier at a vector, up to one period out of range."""
    names = problem.states.names
    points = problem.states.sample(2000, np.random.default_rng(0))
    function = Function([barrier], names)
    for period in problem.periods:
        if has_seam(function, points, period):
            barrier = _larger_side(barrier, period)

    def build(vector: Node) -> Node:
        is_joined = vector.op == "concat" and len(vector.args) == vector.width
        parts = [
            vector.args[index] if is_joined else graph.select(vector, [index])
            for index in range(len(names))
        ]
        return graph.substitute(barrier, dict(zip(names, parts, strict=True)))

    return build


def _larger_side(barrier: Node, period: Period) -> Node:
    """The barrier at the wrapped state, with a ramp at each seam that errs on the high side."""
    state = graph.variable(period.name)

    def at(value: Node) -> Node:
        return graph.substitute(barrier, {period.name: graph.clip(value, period.low, period.high)})

    result = at(state)
    beyond = (state - period.high, -period.length), (period.low - state, period.length)
    for excess, shift in beyond:
        other = at(state + shift)
        weights = [ramp(excess, side, _SEAM_BAND * period.length) for side in (-1.0, 1.0)]
        result = graph.apply("max", *(w * other + (1 - w) * result for w in weights))
    return result
