"""What learners and simulations may ask of a plant: the next state, for a batch."""

from collections.abc import Callable

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# (states [n, states], inputs [n, inputs]) -> next states [n, states], before any disturbance.
Step = Callable[[Floats, Floats], Floats]


def equations_step(problem: Problem) -> Step:
    """The step that the problem's [dynamics] give."""
    if problem.dynamics is None:
        raise InputError(
            f"{problem.source}: has no [dynamics]. Add them, or give a simulator or a log."
        )
    function = Function(problem.dynamics, problem.states.names + problem.inputs.names)
    return lambda states, inputs: function(np.hstack([states, inputs]))
