"""The readings at which the true state is surely in the terminal set.

A reading y stands for the true states y − e, for every measurement error e. The filter may report
the terminal set only if all of those are in it. So its test is an upper bound on t(y − e) over e.
"""

from collections.abc import Sequence

from systems.box import Box
from systems.dynamics.periodic import Period
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node, apply
from systems.expressions.intervals import Interval, extension

_MOST_PERIODIC = 4  # Each periodic state with a measurement error takes three copies of t.


def surely_terminal(terminal: Node, measurement: Box, periods: Sequence[Period]) -> Node:
    """A function of the reading that is at least t(y − e) for every error e."""
    used = graph.variables([terminal])
    ranges = {
        name: Interval(graph.variable(name) - float(high), graph.variable(name) - float(low))
        for name, low, high in zip(
            measurement.names, measurement.low, measurement.high, strict=True
        )
        if name in used and (low or high)
    }
    wrapping = [period for period in periods if period.name in ranges]
    if len(wrapping) > _MOST_PERIODIC:
        raise InputError(
            f"it uses more than {_MOST_PERIODIC} periodic states with a measurement error. "
            "State it in fewer."
        )
    return _upper_bound(terminal, ranges, wrapping)


def _upper_bound(terminal: Node, ranges: dict[str, Interval], periods: Sequence[Period]) -> Node:
    """A range of angles that reaches past an end of its period goes on at the other end."""
    if not periods:
        return extension(terminal, ranges).high
    period, *others = periods
    low, high = ranges[period.name]
    first = graph.constant(period.low)
    last = first + period.length

    def over(start: Node, end: Node) -> Node:
        piece = Interval(graph.clip(start, first, last), graph.clip(end, first, last))
        return _upper_bound(terminal, ranges | {period.name: piece}, others)

    within = over(low, high)
    below = graph.where(first - low, over(low + period.length, high + period.length), within)
    above = graph.where(last - high, within, over(low - period.length, high - period.length))
    return apply("max", within, apply("max", below, above))
