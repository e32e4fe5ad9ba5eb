"""How much of the constraint set the safe set fills."""

import numpy as np

from certify.theory.obligations import barrier_of
from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

POINTS = 2**17

_FEW = POINTS // 32  # With fewer points than this in the two sets, close in on them.
_ZOOMS = 8


def safe_fraction(problem: Problem, level: float) -> float | None:
    """An estimate, from evenly spread points. None if none of them meets the constraints."""
    states = problem.states
    function = Function([barrier_of(problem).state, problem.constraint], states.names)
    shares, low, high = _spread(len(states)), states.low, states.high
    for _ in range(_ZOOMS):
        points = low + (high - low) * shares
        q, h = function(points).T
        near = (q <= level) | (h <= 0)
        if np.count_nonzero(near) >= _FEW:
            break
        near[np.argpartition(h, 256)[:256]] = True
        least, most = points[near].min(axis=0), points[near].max(axis=0)
        room = 0.25 * (most - least)
        before, low, high = high - low, states.clip(least - room), states.clip(most + room)
        if np.all(high - low >= 0.8 * before):
            break
    allowed = np.count_nonzero(h <= 0)
    return np.count_nonzero(q <= level) / allowed if allowed else None


def _spread(dims: int) -> Floats:
    """The additive recurrence of the generalised golden ratio, which solves r^(d+1) = r + 1."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dims + 1))
    return np.asarray((0.5 + np.arange(POINTS)[:, None] * ratio ** -np.arange(1.0, dims + 1)) % 1)
