"""How much of the constraint set the safe set fills."""

import numpy as np

from certify.conditions import barrier_of
from systems.evaluation import Function
from systems.problem import Problem

POINTS = 2**17


def safe_fraction(problem: Problem, level: float) -> float | None:
    """An estimate, from evenly spread points. None if none of them meets the constraints."""
    states = problem.states
    # The additive recurrence of the generalised golden ratio, which solves r^(d+1) = r + 1.
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (len(states) + 1))
    shares = (0.5 + np.arange(POINTS)[:, None] * ratio ** -np.arange(1.0, len(states) + 1)) % 1
    function = Function([barrier_of(problem).state, problem.constraint], states.names)
    q, h = function(states.low + states.width * shares).T
    allowed = np.count_nonzero(h <= 0)
    return np.count_nonzero(q <= level) / allowed if allowed else None
