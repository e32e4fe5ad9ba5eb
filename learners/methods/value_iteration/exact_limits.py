"""Choose the constraints that q holds exactly, as q = max{network, L}.

A network can only follow a constraint at a distance, and it rounds off the corners. That keeps a
vehicle from stopping, and from holding a heading near its limit. A limit of relative degree one,
from which an input moves the state inward in a single step, needs no distance. So such limits form
the function L of `StateLimits`, and the network is trained within them, for the other constraints.
"""

from dataclasses import replace

import numpy as np

from learners.equations.model import EquationsModel
from learners.identification.model import StepModel
from learners.methods.value_iteration.targets import BellmanEquation
from learners.nn.state_limits import StateLimits
from learners.scaled_problem import ScaledProblem, bisect_boundary
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.uncertainty import Uncertainty
from systems.expressions import graph
from systems.expressions.evaluation import Function

# L is this many times as steep as the network's target would be for the same constraint.
_STEEPNESS = 2.0
# L is 0 this far inside a limit, as a share of the state's range. That covers rounding errors.
_PADDING = 1e-6
# On nine tenths of a limit, a step inward must be at least this share of a long one.
_LEAST_INWARD_STEP = 0.05
# The most sides of L. The prover takes a maximum apart only if it has few terms.
_MAX_FACES = 7
# The number of points along a state's range at which a constraint is evaluated.
_LINE_POINTS = 2001


def with_exact_limits(
    scaled: ScaledProblem, equation: BellmanEquation, rng: np.random.Generator
) -> tuple[ScaledProblem, BellmanEquation, StateLimits | None]:
    """Move the limits of relative degree one from the network's constraints to L, if there are any.

    A constraint whose slope is 0 is left out of `ScaledProblem.constraint_values`.
    """
    if not _has_exact_model(scaled):
        return scaled, equation, None
    problem = scaled.problem
    count = len(problem.states)
    states = scaled.region.sample(20_000, rng)
    states = states[scaled.constraint_value(states) <= 0][:1000]
    limits = Box(problem.states.names, np.full(count, -np.inf), np.full(count, np.inf))
    slopes = np.ones(count)
    constraint_slopes = scaled.constraint_slopes.copy()
    moved_rows = []
    for row, number in enumerate(np.flatnonzero(scaled.constraint_slopes)):
        if not len(states) or (found := _allowed_range(scaled, int(number))) is None:
            continue
        index, low, high = found
        narrower = Box(limits.names, limits.low.copy(), limits.high.copy())
        narrower.low[index] = max(low, limits.low[index])
        narrower.high[index] = min(high, limits.high[index])
        if np.isfinite([narrower.low, narrower.high]).sum() <= _MAX_FACES and all(
            _can_step_inward(scaled, states, index, limit, sign)
            for limit, sign in ((low, 1), (high, -1))
            if np.isfinite(limit)
        ):
            limits = narrower
            scale = equation.constraint_scales[row, 0] * scaled.region.width[index] / 2
            slopes[index] = _STEEPNESS / scale
            constraint_slopes[number] = 0
            moved_rows.append(row)
    if not moved_rows:
        return scaled, equation, None
    return (
        replace(scaled, constraint_slopes=constraint_slopes),
        replace(equation, constraint_scales=np.delete(equation.constraint_scales, moved_rows, 0)),
        StateLimits(limits, slopes),
    )


def _has_exact_model(scaled: ScaledProblem) -> bool:
    """Whether g is the plant's step, up to rounding. Q then needs no slack for (20b)."""
    problem = scaled.problem
    model = scaled.model
    if problem.dynamics is None or problem.jacobian is not None or len(Uncertainty(problem).box):
        return False
    if isinstance(model, EquationsModel):
        return model.nominal == tuple(problem.dynamics)
    if not isinstance(model, StepModel) or model.nets:
        return False
    return not np.isfinite([model.saturation.low, model.saturation.high]).any()


def _allowed_range(scaled: ScaledProblem, number: int) -> tuple[int, float, float] | None:
    """If a constraint keeps one state in one range, return that state's index and the padded range.

    An end is infinite if the constraint holds as far as the domain goes.
    """
    problem = scaled.problem
    constraint = problem.safe[number]
    names = tuple(graph.variables([constraint]))
    if len(names) != 1 or names[0] in problem.periodic:
        return None
    function = Function([constraint], names)

    def holds(points: Floats) -> Bools:
        return function(points)[:, 0] <= 0

    index = problem.states.names.index(names[0])
    line = np.linspace(problem.states.low[index], problem.states.high[index], _LINE_POINTS)[:, None]
    allowed = np.flatnonzero(holds(line))
    if not 1 < len(allowed) < len(line) or np.ptp(allowed) >= len(allowed):
        return None
    inside = allowed[[0, -1]]
    outside = np.clip(inside + np.array([-1, 1]), 0, len(line) - 1)
    low, high = bisect_boundary(line[inside], line[outside], holds, 40)[:, 0]
    padding = _PADDING * scaled.region.width[index]
    return (
        index,
        low + padding if outside[0] < inside[0] else -np.inf,
        high - padding if outside[1] > inside[1] else np.inf,
    )


def _can_step_inward(
    scaled: ScaledProblem, states: Floats, index: int, limit: float, sign: int
) -> bool:
    """Whether from nearly all of these states, put on a limit, some input moves the state inward.

    `sign` is 1 for a lower limit, and −1 for an upper one.
    """
    on_limit = states.copy()
    on_limit[:, index] = limit
    steps = (sign * (scaled.successors(on_limit)[:, :, 0, index] - limit)).max(axis=1)
    short, long = np.quantile(steps, [0.1, 0.9])
    return bool(short > _LEAST_INWARD_STEP * long > 0)
