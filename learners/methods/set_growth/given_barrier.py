"""A first network whose safe set is that of the user's barrier, within the constraints.

Only the barrier's sign is used. A network that was trained elsewhere has values of any scale and
shape, and is often too large or too rough to prove, so a new one is fitted to its set.
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from learners.core.trainer import NoSafeSetError
from learners.methods.set_growth.network import QuadraticMlp
from learners.methods.set_growth.optimiser import whitening
from learners.scaled_problem import ScaledProblem, bisect_boundary
from systems.arrays import Bools, Floats
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The states that are drawn to find the set, and the fewest that must lie in it and outside it.
_SAMPLES = 100_000
_FEWEST_STATES = 50
# The number of states on its boundary, and of states in one step of the fit.
_BOUNDARY_STATES = 4000
_BATCH = 2000
_STEPS = 25
# The fit is damped heavily, so that it follows the set's outline and not its noise.
_DAMPING = 3e-3


def given_set(problem: Problem) -> Function:
    """Return the user's state barrier, whose set is where it is at most 0."""
    state = problem.barrier.state if problem.barrier else problem.state_barrier
    assert state is not None
    return Function([state], problem.states.names)


def fit_given_set(
    scaled: ScaledProblem, hidden: tuple[int, ...], rng: np.random.Generator
) -> tuple[QuadraticMlp, Floats]:
    """Fit a network to the signed distance from the set. Return it with states of the boundary."""
    problem = scaled.problem
    barrier = given_set(problem)

    def contains(states: Floats) -> Bools:
        within = problem.states.clip(problem.wrap(states))
        return np.asarray((barrier(within)[:, 0] <= 0) & (scaled.constraint_value(states) <= 0))

    states = np.vstack(
        [box.sample(_SAMPLES // 2, rng) for box in (scaled.region, scaled.extended_domain)]
    )
    is_inside = contains(states)
    if min(is_inside.sum(), (~is_inside).sum()) < _FEWEST_STATES:
        raise NoSafeSetError("The given barrier's set is empty or has no boundary.")
    inside, outside = (
        rng.choice(states[each], _BOUNDARY_STATES) for each in (is_inside, ~is_inside)
    )
    boundary = bisect_boundary(inside, outside, contains, 10)
    normalisation = whitening(boundary, scaled)
    moves = rng.normal(0, 0.3, (3 * _BOUNDARY_STATES, states.shape[1]))
    around = boundary.repeat(3, axis=0) + normalisation.displacement(moves)
    points = np.vstack([around, inside[::2], outside[::4]])
    distances = KDTree(normalisation.embedding(boundary)).query(normalisation.embedding(points))[0]
    targets = np.where(contains(points), -distances, distances)

    net = QuadraticMlp.unit_ball(normalisation, hidden, rng)
    for step in range(_STEPS):
        rows = rng.integers(len(points), size=_BATCH)
        features = net.features(points[rows])
        weights = 1 / (1 + 4 * np.abs(targets[rows]) ** 2) / np.sqrt(_BATCH)
        jacobian = net.jacobian(features, weights)
        gram = (jacobian @ jacobian.T).astype(np.float64)
        gram[np.diag_indices_from(gram)] += _DAMPING * (1 + 30 * 0.7**step)
        gradient = jacobian @ (weights * (net.at(features) - targets[rows]))
        net = net.moved(-linalg.solve(gram, gradient, assume_a="pos").astype(np.float32))
    return net, boundary
