"""A point of an obligation, in the user's own names."""

import math

import numpy as np

from certify.results.findings import Counterexample
from certify.theory.next_state import TIME
from certify.theory.obligations import Condition, barrier_of
from systems.arrays import Floats
from systems.dynamics.uncertainty import DISTURBANCE, ERROR, NEXT_ERROR
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem


def counterexample(problem: Problem, condition: Condition, point: Floats) -> Counterexample:
    """Name the coordinates of `point`. An obligation about the witness shows the witness input."""
    values = condition.box.named(point)
    states = problem.states
    if condition.name in ("feasible", "expert_in_bounds"):
        if condition.choices is not None:
            witness = condition.choices.table[condition.choices.choose(point[None])[0]]
        else:
            expert = Function(barrier_of(problem).expert or (), states.names)
            witness = expert(point[None, : len(states)])[0]
        values |= problem.inputs.named(np.asarray(witness))

    def present(names: tuple[str, ...], suffix: str = "") -> dict[str, float]:
        return {name: values[name + suffix] for name in names if name + suffix in values}

    return Counterexample(
        state={name: values[name] for name in states.names},
        input={
            name: values[name]
            for name in problem.inputs.names
            if math.isfinite(values.get(name, math.nan))
        },
        disturbance=present(states.names, DISTURBANCE),
        parameters=present(problem.parameters.names),
        measurement=present(states.names, ERROR),
        next_measurement=present(states.names, NEXT_ERROR),
        time=values.get(TIME),
    )
