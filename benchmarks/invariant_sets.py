"""The maximal invariant set of a problem, by value iteration on a grid.

It uses the true equations and shares no code with the learners. The value
V(x) = max{h(x), min over u of max over w of V(f(x, u) + w)} is interpolated multilinearly, and
the domain's faces count as constraints. The set is {V ≤ 0}: an estimate, not a bound.
Parameters are tried at their corners, and sensor error is left out.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import equations_step
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The number of grid nodes on each axis, by the number of states.
NODES = {1: 2001, 2: 401, 3: 91, 4: 29}

_CAP = 0.2  # Scaled constraint values are clipped to ±_CAP, since only the zero level of V matters.
_MOST_SWEEPS = 1000  # The most sweeps of value iteration.


def maximal_fraction(problem: Problem, nodes: int | None = None) -> float:
    """The set's volume over that of the constraint set within the domain."""
    domain = problem.states
    box = Box(domain.names, domain.low - 0.03 * domain.width, domain.high + 0.03 * domain.width)
    side = nodes or NODES[len(box)]
    axes = np.meshgrid(*map(np.linspace, box.low, box.high, [side] * len(box)), indexing="ij")
    states = np.stack(axes, axis=-1).reshape(-1, len(box))
    states = problem.wrap(states)
    constraints = Function(problem.safe, domain.names)
    samples = domain.sample(1_000_000, np.random.default_rng(0))
    scaled = constraints(domain.clip(states)) / constraints(samples).std(axis=0) / 2
    faces = np.maximum(domain.low - states, states - domain.high) / (domain.width / 2)
    faces[:, [period.index for period in problem.periods]] = -_CAP
    floor = np.clip(np.hstack([scaled, faces]).max(axis=1), -_CAP, _CAP).astype(np.float32)
    live = floor < _CAP
    if problem.terminal is not None:
        live &= Function([problem.terminal], domain.names)(states)[:, 0] > 0
    moves = _moves(problem, states[live], box, side)
    values = floor.copy()
    counts = []
    for sweep in range(_MOST_SWEEPS):
        worst = [np.max([matrix @ values for matrix in each], axis=0) for each in moves]
        values[live] = np.maximum(floor[live], np.min(worst, axis=0))
        counts.append(np.count_nonzero(values <= 0))
        if sweep >= 40 and counts[-1] >= 0.9995 * counts[-1 - sweep // 4]:
            break
    samples = samples[(constraints(samples) <= 0).all(axis=1)]
    places = (samples - box.low) / box.width * (side - 1)
    return float(np.mean(map_coordinates(values.reshape(axes[0].shape), places.T, order=1) <= 0))


def _moves(problem: Problem, states: Floats, box: Box, side: int) -> list[list[sparse.csr_array]]:
    """For each input and each corner of the uncertainty, the matrix that gives the next value."""
    step = equations_step(problem)
    limits = problem.inputs
    noise = problem.disturbance
    parameters = problem.parameters
    levels = [{1: 9, 2: 5}.get(len(limits), 3) if len(box) < 4 else 3] * len(limits)
    corners = set(itertools.product(*zip(noise.low, noise.high, strict=True)))
    moves = []
    for action in set(itertools.product(*map(np.linspace, limits.low, limits.high, levels))):
        each = []
        for vertex in itertools.product(*zip(parameters.low, parameters.high, strict=True)):
            reached = step(states, np.tile(action, (len(states), 1)), np.array(vertex))
            # Beyond the domain the equations may be undefined.
            reached = np.where(np.isfinite(reached), reached, states)
            ends = (box.clip(problem.wrap(reached + w)) for w in corners)
            each += [_interpolation(end, box, side) for end in ends]
        moves.append(each)
    return moves


def _interpolation(points: Floats, box: Box, side: int) -> sparse.csr_array:
    place = (points - box.low) / box.width * (side - 1)
    base = np.minimum(place.astype(np.int32), side - 2)
    weights = np.ones((len(points), 1), np.float32)
    columns = np.zeros((len(points), 1), np.int32)
    for low, share in zip(base.T[:, :, None], (place - base).T[:, :, None], strict=True):
        weights = np.hstack([weights * (1 - share), weights * share]).astype(np.float32)
        columns = np.hstack([columns * side + low, columns * side + low + 1])
    starts = np.arange(len(points) + 1, dtype=np.int32) * weights.shape[1]
    shape = len(points), side ** len(box)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=shape)
