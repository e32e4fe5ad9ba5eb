"""Test whether the units of a log continue one another although they share no state.

A recording that is cut into trajectories loses the step across each cut, and thinning or added
noise hides the join in the same way. The tests here count how often one distance is the smallest
of several, and compare that count with what independent units would give.
"""

from typing import NamedTuple

import numpy as np

from systems.arrays import Floats, Ints
from systems.dynamics.transitions import Transitions

_SIGNIFICANT = 5.0  # Standard deviations. Chance exceeds this less than once in a million tests.
_FAR_LAG = 16  # Units. Short, so that joining two different campaigns is not taken for dependence.
_MOST_QUERIES = 4096
_MOST_INTERLEAVED = 64  # Recordings whose pieces alternate in the log.
_MOST_FITTED_ROWS = 2**16
# The middle one of three distances is the least in a third of the cases if they are unrelated, and
# in fewer if they follow a trend. This leaves some more for a distribution that does neither.
_CHANCE_OF_MIDDLE = 0.4
_CLEARLY_LESS = 4  # A factor between distances, for a prediction that should be nearly exact.


class Ends(NamedTuple):
    """One row for each unit, in the order of the log."""

    start: Floats
    before_end: Floats
    end: Floats
    end_input: Floats | None  # The input of the step that is lost, if the log has it.
    groups: Ints  # Units of one group are already known to depend on one another.


def seem_to_continue(ends: Ends, log: Transitions) -> bool:
    if ends.groups.max() < _SIGNIFICANT**2:  # Too few groups for any count to be significant.
        return False
    return (
        _neighbours_are_close(ends)
        or _recordings_alternate(ends)
        or _ends_lead_to_starts(ends, log)
        or _last_inputs_lead_to_starts(ends, log)
    )


def _neighbours_are_close(ends: Ends) -> bool:
    """Whether a unit starts nearer to the unit just before it than to one further back."""
    spread = ends.start.std(axis=0)
    if not spread.any():
        return False
    weights = 1 / np.where(spread > 0, spread, np.inf)
    later = np.arange(1, len(ends.groups))
    near = later - 1
    far = later - _FAR_LAG  # Negative positions count from the end of the log.
    apart = (ends.groups[later] != ends.groups[near]) & (ends.groups[later] != ends.groups[far])

    def distance(points: Floats, earlier: Ints) -> Floats:
        return np.asarray((abs(ends.start[later] - points[earlier]) @ weights)[apart])

    def is_less(these: Floats, those: Floats) -> bool:
        return _exceeds_chance(int(np.sum(these < those)), int(np.sum(these != those)), 0.5)

    from_end, from_start = distance(ends.end, near), distance(ends.start, near)
    # Sorting independent units also makes neighbours alike, but it leaves a start nearer to the
    # start before it than to that unit's end.
    steps = np.diff(ends.start[:, spread > 0], axis=0)
    is_sorted = np.any((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0))
    if is_sorted and not is_less(from_end, from_start):
        return False
    return is_less(from_end, distance(ends.end, far)) or is_less(
        from_start, distance(ends.start, far)
    )


def _recordings_alternate(ends: Ends) -> bool:
    """Whether units start at the end of the unit n places before, as n parallel plants log them.

    That end must be nearer than the same unit's start, and than the end of the unit after it.
    """
    weights = 1 / _spread(ends.start)
    distinct = _one_of_each_group(ends)  # Copies would repeat one comparison many times.
    for lag in range(2, min(_MOST_INTERLEAVED + 1, len(ends.groups))):
        later = distinct[distinct >= lag]
        later = later[ends.groups[later] != ends.groups[later - lag]]
        own, *others = (
            abs(ends.start[later] - points) @ weights
            for points in (
                ends.end[later - lag],
                ends.start[later - lag],
                ends.end[later - lag + 1],
            )
        )
        if all(
            _exceeds_chance(int(np.sum(own < other)), int(np.sum(own != other)), 0.5)
            for other in others
        ):
            return True
    return False


def _ends_lead_to_starts(ends: Ends, log: Transitions) -> bool:
    """Whether starts lie at the ends of other units, or one step on, in whatever order.

    A linear fit of the next state to the state continues each unit. If the units are independent,
    the distance to the nearest start has no reason to dip at exactly one of the steps.
    """
    rows = slice(None, None, 1 + len(log) // _MOST_FITTED_ROWS)
    centre = log.states[rows].mean(axis=0)
    spread = _spread(log.states[rows])

    def scaled(states: Floats) -> Floats:
        return np.asarray((states - centre) / spread)

    now, then = scaled(log.states[rows]), scaled(log.next_states[rows])
    drift = then.mean(axis=0)
    slopes = np.linalg.lstsq(now, then - drift)[0]
    errors = then - drift - now @ slopes
    # Measure distance in units of the fit's error, so that well-predicted directions count most.
    variances, directions = np.linalg.eigh(errors.T @ errors / len(errors))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-12))

    chosen = _one_of_each_group(ends)
    path = [scaled(ends.before_end[chosen]), scaled(ends.end[chosen])]
    for _ in range(2):
        path.append(path[-1] @ slopes + drift)
    starts = scaled(ends.start) @ whitening
    return _passes_through_starts(np.array(path) @ whitening, starts, ends.groups, chosen, 1)


def _last_inputs_lead_to_starts(ends: Ends, log: Transitions) -> bool:
    """Whether the input on a trajectory's last row takes the plant to the start of another.

    The step is predicted by a linear fit to the rows of the log with the nearest state and input.
    """
    from scipy.spatial import KDTree

    if ends.end_input is None:
        return False
    chosen = _one_of_each_group(ends)
    chosen = chosen[np.isfinite(ends.end_input[chosen]).all(axis=1)]
    rows = slice(None, None, 1 + len(log) // _MOST_FITTED_ROWS)
    pairs = np.hstack([log.states[rows], log.inputs[rows]])
    neighbours = 2 * (pairs.shape[1] + 1)
    if not len(chosen) or len(pairs) < neighbours:
        return False
    spread = _spread(pairs)
    pairs /= spread
    queries = np.hstack([ends.end[chosen], ends.end_input[chosen]]) / spread
    queries = queries.clip(-1e100, 1e100)  # A placeholder input may be as large as a float can be.
    nearest = KDTree(pairs, balanced_tree=False).query(queries, k=neighbours)[1]
    offsets = pairs[nearest] - queries[:, None]
    design = np.concatenate([np.ones((*nearest.shape, 1)), offsets], axis=2)
    predicted = (np.linalg.pinv(design) @ log.next_states[rows][nearest])[:, 0]
    end = ends.end[chosen]
    scale = spread[: end.shape[1]]
    path = np.array([end, predicted, 2 * predicted - end]) / scale
    return _passes_through_starts(path, ends.start / scale, ends.groups, chosen, _CLEARLY_LESS)


def _passes_through_starts(
    path: Floats, starts: Floats, groups: Ints, chosen: Ints, factor: float
) -> bool:
    """Whether, at one step of the paths, the distance to another group's start dips too often.

    `path` is [steps, chosen units, states]. A dip is less than the distances at both neighbouring
    steps, by `factor`.
    """
    from scipy.spatial import KDTree

    distances, nearest = KDTree(starts, balanced_tree=False).query(path, k=3)
    distances = np.where(groups[nearest] == groups[chosen, None], np.inf, distances)
    least = distances.min(axis=2)
    dips = factor * least[1:-1] < np.minimum(least[:-2], least[2:])
    # Many predictions may fall on one spot, so a start counts once however many lead to it.
    closest = np.take_along_axis(nearest, distances.argmin(axis=2)[..., None], axis=2)[1:-1, :, 0]
    reached = max(len(np.unique(start[dip])) for start, dip in zip(closest, dips, strict=True))
    return _exceeds_chance(reached, len(chosen), _CHANCE_OF_MIDDLE)


def _one_of_each_group(ends: Ends) -> Ints:
    units = np.unique(ends.groups, return_index=True)[1]
    return units[:: 1 + len(units) // _MOST_QUERIES]


def _spread(values: Floats) -> Floats:
    """The standard deviation of each column, or 1 if it is constant."""
    deviations = values.std(axis=0)
    return np.where(deviations > 0, deviations, 1.0)


def _exceeds_chance(successes: int, trials: int, chance: float) -> bool:
    deviation = np.sqrt(trials * chance * (1 - chance))
    return bool(successes - trials * chance > _SIGNIFICANT * deviation)
