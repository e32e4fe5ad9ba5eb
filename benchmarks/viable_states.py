"""The maximal invariant set of a plant with no uncertainty, by optimising trajectories.

A grid is too coarse for a thin set in four states. So this draws states from the constraint set,
and looks for inputs that keep each within the constraints and the domain for a long horizon. It
uses sequential linear programming with multiple shooting, and shares no code with the learners.

It is an estimate, not a bound. A finite horizon errs upward. For a nonlinear plant the search is
local, which errs downward.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import qmc

from systems.arrays import Floats
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

_MOST_PROGRAMS = 12  # For one trajectory.
_TOLERANCE = 1e-5  # Of the equations along a trajectory, as a share of each state's range.


class Estimate(NamedTuple):
    """A share of the constraint set within the domain, and its standard error."""

    fraction: float
    standard_error: float


def viable_fraction(problem: Problem, horizon: int, samples: int) -> Estimate:
    """The share of random states from which some inputs keep the constraints for `horizon` steps.

    The states are a Sobol sequence, so the error is usually below the binomial one reported.
    """
    domain = problem.states
    points = domain.low + domain.width * qmc.Sobol(len(domain), seed=0).random(2**16)
    starts = points[(Function(problem.safe, domain.names)(points) <= 0).all(axis=1)][:samples]
    share = float(np.mean([is_viable(problem, start, horizon) for start in starts]))
    return Estimate(share, float(np.sqrt(share * (1 - share) / len(starts))))


def is_viable(problem: Problem, start: Floats, horizon: int) -> bool:
    """Whether a safe trajectory is found. Short horizons go first, since most states fail soon."""
    box = problem.states * problem.inputs
    # Row t holds the state after step t, and the input of that step.
    path = np.concatenate([start, problem.inputs.centre])[None]
    for steps in sorted({max(horizon // 8, 1), max(horizon // 3, 1), horizon}):
        added = np.linspace(path[-1], box.centre, steps - len(path) + 1)[1:]
        path, violation = _least_violation(problem, start, np.vstack([path, added]))
        if violation > 0:
            return False
    return True


def _least_violation(problem: Problem, start: Floats, path: Floats) -> tuple[Floats, float]:
    """Minimise the largest violation along a path, within a trust region that shrinks."""
    assert problem.dynamics is not None
    assert not problem.disturbance.width.any()
    domain = problem.states
    box = domain * problem.inputs
    count = len(domain)
    step = Function(problem.dynamics, box.names)
    faces = np.vstack([np.eye(count), -np.eye(count)]) / domain.width
    constraints = Function(_smooth_parts(problem), domain.names)
    steps, size = path.shape
    violation = np.inf
    for iteration in range(_MOST_PROGRAMS + 1):
        states = path[:, :count]
        reached, slopes = step.jacobian(
            np.hstack([np.vstack([start, states[:-1]]), path[:, count:]])
        )
        defects = reached - states
        values, gradients = constraints.jacobian(states)
        scale = np.linalg.norm(gradients * domain.width, axis=2).max(axis=0) + 1e-12
        beyond = np.hstack([states - domain.high, domain.low - states]) / np.tile(domain.width, 2)
        values = np.hstack([values / scale, beyond])
        is_consistent = np.abs(defects / domain.width).max() <= _TOLERANCE
        if is_consistent and iteration and (values.max() <= 0 or values.max() < violation + 1e-4):
            return path, float(values.max())
        gradients = np.hstack([gradients / scale[:, None], np.tile(faces, (steps, 1, 1))])

        # The unknowns are the changes of the path, and the largest violation.
        own = np.concatenate([np.tile(np.eye(count), (steps, 1, 1)), -slopes[:, :, count:]], axis=2)
        earlier = np.concatenate([-slopes[:, :, :count], 0 * slopes[:, :, count:]], axis=2)
        dynamics = _blocks(own, 0) + _blocks(earlier[1:], 1)
        limits = _blocks(np.pad(gradients, ((0, 0), (0, 0), (0, size - count))), 0)
        radius = box.width * 0.6**iteration
        low = np.hstack([np.full_like(states, -np.inf), (box.low - path)[:, count:]])
        high = np.hstack([np.full_like(states, np.inf), (box.high - path)[:, count:]])
        low[:, count:] = np.maximum(low, -radius)[:, count:]
        high[:, count:] = np.minimum(high, radius)[:, count:]
        solution = linprog(
            np.append(np.zeros(path.size), 1.0),
            A_ub=sparse.hstack([limits, np.full((limits.shape[0], 1), -1.0)]),
            b_ub=-values.ravel(),
            A_eq=sparse.hstack([dynamics, np.zeros((dynamics.shape[0], 1))]),
            b_eq=defects.ravel(),
            bounds=np.vstack([np.column_stack([low.ravel(), high.ravel()]), [-np.inf, np.inf]]),
        )
        if not solution.success or (iteration >= 2 and min(solution.fun, violation) > 0.03):
            return path, np.inf
        path = path + solution.x[:-1].reshape(steps, size)
        violation = solution.fun
    return path, violation


def _smooth_parts(problem: Problem) -> list[Node]:
    """The constraints, with |a| − b ≤ 0 as its two sides, so that a linear program sees both."""
    parts = []
    for node in problem.safe:
        if node.op == "sub" and node.args[0].op == "abs":
            inner = node.args[0].args[0]
            parts += [inner - node.args[1], -inner - node.args[1]]
        else:
            parts.append(node)
    return parts


def _blocks(blocks: Floats, below: int) -> sparse.csr_array:
    """A square arrangement of blocks, with these on the diagonal or `below` it."""
    count = len(blocks) + below
    starts = np.concatenate([np.zeros(below, int), np.arange(len(blocks) + 1)])
    shape = count * blocks.shape[1], count * blocks.shape[2]
    matrix = sparse.bsr_array((blocks, np.arange(len(blocks)), starts), shape=shape).tocsr()
    matrix.eliminate_zeros()
    return matrix
