"""One step of a plant's equations as graphs, from a true state that need not be wrapped."""

from collections.abc import Sequence

from systems.dynamics.flow import Scheme, VectorField
from systems.dynamics.periodic import at_wrapped, of_unwrapped
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem


def vector_field(problem: Problem) -> VectorField:
    """The problem's [derivatives], which see periodic states wrapped all through a step."""
    assert problem.derivatives is not None
    rates = [of_unwrapped(rate, problem.periods) for rate in problem.derivatives]
    return VectorField(problem.states.names, rates)


def state_reached(
    problem: Problem, start: Sequence[Node], scheme: Scheme | None, duration: Node | None = None
) -> tuple[Node, ...]:
    """The true state one step after `start`, before the disturbance, and not wrapped.

    In continuous time it needs a `scheme`, holds error terms, and may stop after a shorter
    `duration` than the sample time.
    """
    if problem.dynamics is None:
        assert scheme is not None
        assert problem.sample_time is not None
        time = duration or graph.constant(problem.sample_time)
        return tuple(vector_field(problem).flow(start, time, scheme))
    values = dict(zip(problem.states.names, start, strict=True))
    lengths = {period.index: period.length for period in problem.periods}
    return tuple(
        at_wrapped(node, values, problem.periods, modulo=lengths.get(index, 0.0))
        for index, node in enumerate(problem.dynamics)
    )
