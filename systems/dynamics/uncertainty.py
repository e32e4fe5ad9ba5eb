"""All that is unknown about one step, as one box of variables.

Disturbances, parameters and measurement errors are the same thing to a proof, a learner or a
simulation: y⁺ = F(y, u, p), for some p in a box. With the true state x = y − e, that is

    y⁺ = f(y − e, u, parameters) + w + e⁺.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# What follows a state's name in the name of each variable. No user's name holds a space.
DISTURBANCE = " disturbance"
ERROR = " error"
NEXT_ERROR = " next error"


class UncertainValues(NamedTuple):
    """Values for a batch of steps. All but `parameters` have one column for each state."""

    disturbance: Floats
    parameters: Floats
    error: Floats
    next_error: Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The variables of a problem's uncertainty. A range of [0, 0] needs no variable."""

    problem: Problem

    @property
    def disturbances(self) -> Box:
        return _variables(self.problem.disturbance, DISTURBANCE)

    @property
    def errors(self) -> Box:
        return _variables(self.problem.measurement, ERROR)

    @property
    def next_errors(self) -> Box:
        return _variables(self.problem.measurement, NEXT_ERROR)

    @property
    def box(self) -> Box:
        """All the variables. Certificates store their trees in this order."""
        return self.disturbances * self.problem.parameters * self.errors * self.next_errors

    def split(self, points: Floats, names: tuple[str, ...] | None = None) -> UncertainValues:
        """Take apart points of `box`, or points whose columns are `names`.

        A variable that the points do not have takes the middle of its range.
        """
        problem = self.problem
        columns = dict(zip(self.box.names if names is None else names, points.T, strict=True))

        def gathered(box: Box, suffix: str) -> Floats:
            values = np.tile(box.centre, (len(points), 1))
            for index, name in enumerate(box.names):
                values[:, index] = columns.get(name + suffix, values[:, index])
            return values

        return UncertainValues(
            disturbance=gathered(problem.disturbance, DISTURBANCE),
            parameters=gathered(problem.parameters, ""),
            error=gathered(problem.measurement, ERROR),
            next_error=gathered(problem.measurement, NEXT_ERROR),
        )

    def true_state(self) -> tuple[Node, ...]:
        """y − e, which is not wrapped, as graphs of the reading."""
        present = self.errors.names
        return tuple(
            graph.variable(name) - graph.variable(name + ERROR)
            if name + ERROR in present
            else graph.variable(name)
            for name in self.problem.states.names
        )

    def next_reading(self, reached: tuple[Node, ...]) -> tuple[Node, ...]:
        """The state that the plant reached, plus w and e⁺. It is not wrapped."""
        present = self.box.names
        readings = list(reached)
        for index, name in enumerate(self.problem.states.names):
            for variable in (name + DISTURBANCE, name + NEXT_ERROR):
                if variable in present:
                    readings[index] += graph.variable(variable)
        return tuple(readings)


def _variables(box: Box, suffix: str) -> Box:
    ranges = zip(box.names, box.low, box.high, strict=True)
    return Box.of({name + suffix: (low, high) for name, low, high in ranges if low or high})
