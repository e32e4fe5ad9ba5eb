"""A point of an obligation, in the user's own names."""

import math

import numpy as np

from certify.results.findings import Counterexample
from certify.theory.obligations import Condition, barrier_of
from systems.arrays import Floats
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
    disturbances = {name: values.get(f"{name} disturbance") for name in states.names}
    return Counterexample(
        state={name: values[name] for name in states.names},
        input={
            name: values[name]
            for name in problem.inputs.names
            if math.isfinite(values.get(name, math.nan))
        },
        disturbance={name: value for name, value in disturbances.items() if value is not None},
    )
