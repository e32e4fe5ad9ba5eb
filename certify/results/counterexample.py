"""A point of an obligation, in the user's own names."""

import math

import numpy as np

from certify.results.findings import Counterexample
from certify.theory.obligations import Condition, barrier_of
from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem


def counterexample(problem: Problem, condition: Condition, point: Floats) -> Counterexample:
    """Where the obligation is about the witness, the input shown is the witness's."""
    values, barrier, states = condition.box.named(point), barrier_of(problem), problem.states
    if condition.name in ("feasible", "expert_in_bounds"):
        if condition.choices is not None:
            witness = condition.choices.table[condition.choices.choose(point[None])[0]]
        else:
            witness = Function(barrier.expert or (), states.names)(point[None, : len(states)])[0]
        values |= problem.inputs.named(np.asarray(witness))
    pushes = {name: values.get(f"{name} disturbance") for name in states.names}
    return Counterexample(
        state={name: values[name] for name in states.names},
        input={
            name: values[name]
            for name in problem.inputs.names
            if math.isfinite(values.get(name, math.nan))
        },
        disturbance={name: push for name, push in pushes.items() if push is not None},
    )
