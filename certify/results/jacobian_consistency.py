"""Test samples of a plant against the Jacobian bound that the problem states.

By the mean value theorem, two samples (z, y) and (z', y') of a plant whose Jacobian lies in
J ± R satisfy |y' − y − J·(z' − z)| <= R·|z' − z| + e, where e is the range of a sample's own error.
A pair that breaks this refutes the bound. No number of pairs can confirm it.
"""

import numpy as np

from certify.results.formatting import exact_point
from certify.theory.next_state import sample_error
from systems.arrays import Floats
from systems.dynamics.periodic import shortest_change
from systems.errors import InputError
from systems.problems.problem import Problem

_ROWS_AT_ONCE = 2**16
_ALL_PAIRS_UP_TO = 1024  # Rows. In a longer table, each row is compared with a few others.
_THINNING = 4  # Each pass over a long table keeps one row in this many for the next.
_FOR_NOISE = ", or state process noise under [disturbance] and sensor noise under [measurement]."


def distance_weights(problem: Problem) -> Floats:
    """For each state and input, the uncertainty in the next state that a unit step in it adds."""
    assert problem.jacobian is not None
    low, high = problem.jacobian
    width = np.where(problem.states.width > 0, problem.states.width, 1.0)[:, None]
    return np.asarray(((high - low + 1e-3 * (abs(low) + abs(high))) / width).sum(axis=0))


def require_consistent_table(
    problem: Problem, table: Floats, rng: np.random.Generator, *, logged: bool
) -> None:
    """Compare all pairs of a short table, and nearby and random pairs of a long one.

    A row of `table` is a state, an input and a next state. A row's nearest neighbours may share its
    error, as its copies and the steps of one slow run do. So a long table is thinned at random and
    compared again, until it is short.
    """
    table = table[np.sort(np.unique(table, axis=0, return_index=True)[1])]
    while len(table) > _ALL_PAIRS_UP_TO:
        _require_consistent_neighbours(problem, table, rng, logged=logged)
        table = rng.choice(table, len(table) // _THINNING, replace=False)
    for row in range(1, len(table)):
        repeated = np.broadcast_to(table[row], table[:row].shape)
        require_consistent_pairs(problem, table[:row], repeated, logged=logged)


def _require_consistent_neighbours(
    problem: Problem, table: Floats, rng: np.random.Generator, *, logged: bool
) -> None:
    """Compare each row with its two nearest and a random one."""
    from scipy.spatial import KDTree

    weights = distance_weights(problem)
    scaled = table[:, : len(weights)] * weights
    index = KDTree(scaled, balanced_tree=False)
    for start in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        # The nearest of all is the row itself, unless another row has the same state and input.
        nearest = index.query(scaled[rows], k=3)[1] % len(table)
        for others in (*nearest.T, rng.integers(len(table), size=len(nearest))):
            require_consistent_pairs(problem, table[rows], table[others], logged=logged)


def require_consistent_pairs(
    problem: Problem, first: Floats, second: Floats, *, logged: bool
) -> None:
    """Raise an InputError if row i of `first` and row i of `second` contradict the bound."""
    _require_within_bound(problem, first, second, second - first, logged=logged)
    # A sensor error can put the true state beyond the seam of a periodic state. The proof then
    # relies on the bound across that seam, so the rows are also compared the short way round.
    errors = problem.measurement
    if noisy := [p for p in problem.periods if errors.low[p.index] or errors.high[p.index]]:
        shortest = shortest_change(noisy, second - first)
        _require_within_bound(problem, first, second, shortest, logged=logged)


def _require_within_bound(
    problem: Problem, first: Floats, second: Floats, difference: Floats, *, logged: bool
) -> None:
    assert problem.jacobian is not None
    low, high = problem.jacobian
    box = problem.states * problem.inputs
    shift, change = np.split(difference, [len(box)], axis=1)
    expected = shift @ (low + high).T / 2
    least_error, most_error = sample_error(problem, logged=logged)
    rounding = 1e-12 * abs(shift) @ (abs(low) + abs(high)).T
    allowed = abs(shift) @ (high - low).T / 2 + (most_error - least_error + rounding)
    if logged:  # The true states of two rows differ from their readings by two sensor errors.
        allowed += np.maximum(abs(low), abs(high))[:, : change.shape[1]] @ problem.measurement.width
    mismatch = shortest_change(problem.periods, change - expected)
    if len(wrong := np.argwhere(~(abs(mismatch) <= allowed))):
        row, state = wrong[0]
        ends = (exact_point(box.named(end[row, : len(box)])) for end in (first, second))
        least = expected[row, state] - allowed[row, state]
        most = expected[row, state] + allowed[row, state]
        seen = expected[row, state] + mismatch[row, state]
        raise InputError(
            f"the data contradict [assumptions]. From ({') to ('.join(ends)}), "
            f"the next {problem.states.names[state]} changes by {seen:.9g}, but the "
            f"bound allows {least:.9g} to {most:.9g}. Widen the bound"
            + (_FOR_NOISE if logged else ".")
        )
