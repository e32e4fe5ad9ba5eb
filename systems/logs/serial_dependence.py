"""Test whether the units of a log continue one another although they share no state.

A recording that is cut into trajectories loses the step across each cut, and thinning or added
noise hides the join in the same way. Both tests here count how often one distance is the smallest
of several, and compare that count with what independent units would give.
"""

from typing import NamedTuple

import numpy as np

from systems.arrays import Floats, Ints
from systems.dynamics.transitions import Transitions

_SIGNIFICANT = 5.0  # Standard deviations. Chance exceeds this less than once in a million tests.
_FAR_LAG = 16  # Units. Short, so that joining two different campaigns is not taken for dependence.
_MOST_QUERIES = 4096
_MOST_FITTED_ROWS = 2**16
# The middle one of three distances is the least in a third of the cases if they are unrelated, and
# in fewer if they follow a trend. This leaves some more for a distribution that does neither.
_CHANCE_OF_MIDDLE = 0.4


class Ends(NamedTuple):
    """One row for each unit, in the order of the log."""

    start: Floats
    before_end: Floats
    end: Floats
    groups: Ints  # Units of one group are already known to depend on one another.


def seem_to_continue(ends: Ends, log: Transitions) -> bool:
    if ends.groups.max() < _SIGNIFICANT**2:  # Too few groups for any count to be significant.
        return False
    return _neighbours_are_close(ends) or _ends_lead_to_starts(ends, log)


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


def _ends_lead_to_starts(ends: Ends, log: Transitions) -> bool:
    """Whether starts lie at the ends of other units, or one step on, in whatever order.

    A linear fit of the next state to the state continues each unit. If the units are independent,
    the distance to the nearest start has no reason to dip at exactly one of the steps.
    """
    from scipy.spatial import KDTree

    rows = slice(None, None, 1 + len(log) // _MOST_FITTED_ROWS)
    centre = log.states[rows].mean(axis=0)
    spread = log.states[rows].std(axis=0)
    spread = np.where(spread > 0, spread, 1.0)

    def scaled(states: Floats) -> Floats:
        return np.asarray((states - centre) / spread)

    now, then = scaled(log.states[rows]), scaled(log.next_states[rows])
    drift = then.mean(axis=0)
    slopes = np.linalg.lstsq(now, then - drift)[0]
    errors = then - drift - now @ slopes
    # Measure distance in units of the fit's error, so that well-predicted directions count most.
    variances, directions = np.linalg.eigh(errors.T @ errors / len(errors))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-12))

    chosen = np.unique(ends.groups, return_index=True)[1]
    chosen = chosen[:: 1 + len(chosen) // _MOST_QUERIES]
    path = [scaled(ends.before_end[chosen]), scaled(ends.end[chosen])]
    for _ in range(2):
        path.append(path[-1] @ slopes + drift)
    starts = KDTree(scaled(ends.start) @ whitening, balanced_tree=False)
    distances, nearest = starts.query(np.array(path) @ whitening, k=3)
    distances = np.where(ends.groups[nearest] == ends.groups[chosen, None], np.inf, distances)
    least = distances.min(axis=2)
    dips = (least[1:-1] < least[:-2]) & (least[1:-1] < least[2:])
    # Many predictions may fall on one spot, so a start counts once however many lead to it.
    closest = np.take_along_axis(nearest, distances.argmin(axis=2)[..., None], axis=2)[1:-1, :, 0]
    reached = max(len(np.unique(start[dip])) for start, dip in zip(closest, dips, strict=True))
    return _exceeds_chance(reached, len(chosen), _CHANCE_OF_MIDDLE)


def _exceeds_chance(successes: int, trials: int, chance: float) -> bool:
    deviation = np.sqrt(trials * chance * (1 - chance))
    return bool(successes - trials * chance > _SIGNIFICANT * deviation)
