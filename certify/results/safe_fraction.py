"""How much of the constraint set the safe set fills."""

import numpy as np

from certify.theory.obligations import barrier_of
from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

POINTS = 2**17

_FEWEST_POINTS = POINTS // 32  # With fewer in the two sets, the sampled box shrinks around them.
_MOST_SHRINKS = 8


def safe_fraction(problem: Problem, level: float) -> float | None:
    """The volume of S over that of the constraint set, estimated from evenly spread points.

    It is None if none of the points meets the constraints.
    """
    states = problem.states
    function = Function([barrier_of(problem).state, problem.constraint], states.names)
    unit_points = _low_discrepancy_points(len(states))
    low, high = states.low, states.high
    for _ in range(_MOST_SHRINKS):
        points = low + (high - low) * unit_points
        q, h = function(points).T
        near = (q <= level) | (h <= 0)
        if np.count_nonzero(near) >= _FEWEST_POINTS:
            break
        near[np.argpartition(h, 256)[:256]] = True
        least, most = points[near].min(axis=0), points[near].max(axis=0)
        padding = 0.25 * (most - least)
        old_width = high - low
        low, high = states.clip(least - padding), states.clip(most + padding)
        if np.all(high - low >= 0.8 * old_width):
            break
    allowed = np.count_nonzero(h <= 0)
    return np.count_nonzero(q <= level) / allowed if allowed else None


def _low_discrepancy_points(dims: int) -> Floats:
    """Point k is (0.5 + k·(r⁻¹, …, r⁻ᵈ)) mod 1, where r^(d+1) = r + 1 (a Kronecker sequence)."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dims + 1))
    return np.asarray((0.5 + np.arange(POINTS)[:, None] * ratio ** -np.arange(1.0, dims + 1)) % 1)
