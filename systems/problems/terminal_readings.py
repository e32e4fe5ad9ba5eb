"""The readings at which the true state is surely in the terminal set.

A reading y stands for the true states y − e, for every measurement error e. The filter may report
the terminal set only if all of those are in it. So its test rests on an upper bound on t(y − e).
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
    """A function of the reading that is at most 0 only if t(y − e) is, for every error e."""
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
    return _over_ranges(terminal, ranges, wrapping)


def _over_ranges(terminal: Node, ranges: dict[str, Interval], periods: Sequence[Period]) -> Node:
    """A function that is positive if t is positive anywhere in the ranges.

    A range of angles that reaches past an end of its period goes on at the other end. So it has up
    to three pieces. Each counts by the lesser of its bound on t and its length, which is negative
    if it is empty. That keeps the sign, and has no jump for the rounding allowance to cover.
    """
    if not periods:
        return extension(terminal, ranges).high
    period, *others = periods
    low, high = ranges[period.name]
    first = graph.constant(period.low)
    last = first + period.length

    def over(start: Node, end: Node) -> Node:
        piece = Interval(graph.clip(start, first, last), graph.clip(end, first, last))
        bound = _over_ranges(terminal, ranges | {period.name: piece}, others)
        # A piece of one point must count too, also as the filter rounds its ends.
        length = apply("min", end - first, last - start) + 4 * period.wrapping_error
        return apply("min", bound, length)

    moved = (over(low + shift, high + shift) for shift in (period.length, -period.length))
    return graph.reduce("max", [over(low, high), *moved])
