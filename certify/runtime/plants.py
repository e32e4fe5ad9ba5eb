"""The plant that a simulation, a monitor or a property test compares a certificate with."""

from typing import Any, NamedTuple

import numpy as np

from certify.results.findings import Counterexample
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.simulators import as_step
from systems.dynamics.step import EquationsStep, Step, equations_step
from systems.dynamics.uncertainty import UncertainValues
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

INSTANTS = 16  # In continuous time, the constraints are tested at least this often in a step.


def plant_step(problem: Problem, plant: Any, otherwise: str = "") -> Step:
    """Return the step of the user's simulator or environment, or else of the equations.

    `otherwise` adds a further remedy to the error that is raised if there is neither.
    """
    if isinstance(plant, EquationsStep):
        return plant
    if plant is not None:
        return as_step(plant, problem)
    if not problem.has_equations:
        raise InputError(
            f"{problem.source}: has no [dynamics], so the plant is missing. Give a simulator, as "
            f"plant=function (--simulator file.py:function on the command line){otherwise}."
        )
    return equations_step(problem)


class Motion(NamedTuple):
    """What one step did to each row. Periodic states are wrapped."""

    state: Floats  # The true state at the next sample.
    reading: Floats
    violated: Bools  # Whether the true state broke a constraint, on the way or at the next sample.
    violating_state: Floats  # The first state that did, or else `state`.
    violation_time: Floats  # When that was since the sample, or NaN unless it was on the way.


class SimulatedPlant:
    """The true plant behind the readings, in ordinary floating point.

    A user's simulator takes no parameters, and is seen at the sampling instants only.
    """

    def __init__(self, problem: Problem, plant: Any = None) -> None:
        self.problem = problem
        self._step = plant_step(problem, plant)
        self._constraint = Function([problem.constraint], problem.states.names)
        takes_parameters = isinstance(self._step, EquationsStep)
        self.parameters = problem.parameters if takes_parameters else Box.of({})

    def violates(self, states: Floats) -> Bools:
        """Which wrapped true states break a constraint, or are not finite."""
        return ~((self._constraint(states)[:, 0] <= 0) & np.isfinite(states).all(axis=1))

    def reached(self, states: Floats, inputs: Floats, parameters: Floats) -> Floats:
        """The true states at the next sample, before the disturbance, and not wrapped."""
        if isinstance(self._step, EquationsStep):
            return self._step(states, inputs, parameters)
        return self._step(states, inputs)

    def advance(self, states: Floats, inputs: Floats, values: UncertainValues) -> Motion:
        """One step from the wrapped true `states`."""
        problem = self.problem
        violating = np.full(states.shape, np.nan)
        times = np.full(len(states), np.nan)
        if problem.derivatives is not None and isinstance(self._step, EquationsStep):
            assert problem.sample_time is not None
            reached = np.empty(states.shape)
            for rows, path in self._step.checked_paths(states, inputs, values.parameters, INSTANTS):
                reached[rows] = path[:, -1]
                wrapped = problem.wrap(path)
                broken = self.violates(wrapped.reshape(-1, states.shape[1])).reshape(len(rows), -1)
                some = np.flatnonzero(broken.any(axis=1))
                first = broken[some].argmax(axis=1)
                violating[rows[some]] = wrapped[some, first]
                times[rows[some]] = problem.sample_time * (first + 1) / path.shape[1]
        else:
            reached = self.reached(states, inputs, values.parameters)
        reached = reached + values.disturbance
        after = problem.wrap(reached)
        on_the_way = ~np.isnan(times)
        violating[~on_the_way] = after[~on_the_way]
        violated = on_the_way | self.violates(after)
        return Motion(after, problem.wrap(reached + values.next_error), violated, violating, times)

    def named(
        self, reading: Floats, chosen: Floats, values: UncertainValues, time: float = np.nan
    ) -> Counterexample:
        """One step in the user's own names. `values` holds vectors, not batches."""
        problem = self.problem
        return Counterexample(
            problem.states.named(reading),
            problem.inputs.named(chosen),
            {name: w for name, w in problem.states.named(values.disturbance).items() if w},
            self.parameters.named(values.parameters),
            named_errors(problem, values.error),
            named_errors(problem, values.next_error),
            None if np.isnan(time) else float(time),
        )


def named_errors(problem: Problem, error: Floats) -> dict[str, float]:
    """A sensor error by name, for the states whose readings are not exact."""
    box = problem.measurement
    inexact = (box.low != 0) | (box.high != 0)
    return {box.names[index]: float(error[index]) for index in np.flatnonzero(inexact)}
