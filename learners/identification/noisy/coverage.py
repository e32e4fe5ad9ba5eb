"""Where a log has data: a region of readings, and at each a range of every input.

A reading is covered if several episodes pass near it. Small networks approximate that set and the
ranges, since a proof and a filter need them as graphs. The certificate is about the networks.
"""

import numpy as np
from scipy.spatial import KDTree

from learners.identification.noisy.networks import NetworkNames, fit_network
from learners.identification.noisy.steps import LoggedSteps
from systems.arrays import Floats
from systems.box import Box

# How near counts as near, as a share of the log's extent in each state. It is multiplied by the
# number of states less one, since episodes thin out with more states, up to the second share.
_RADIUS = 0.05
_MAX_RADIUS = 0.25
# The episodes are dealt into this many sets, and this many of those must pass near a reading.
_SETS = 8
_NEEDED_SETS = 3
# The most rows that are searched, and the readings that are labelled for each state.
_ROWS = 60_000
_LABELS_PER_STATE = 3000
# Of the labelled readings this many radii from the log, the region holds at most this share.
_FAR = 1.3
_MOST_FAR_SHARE = 0.002
_REGION_HIDDEN = (16, 12)
_INPUT_HIDDEN = (8,)
# An input's range is searched in this many levels.
_LEVELS = 12
# The range of the inputs logged near a reading is widened by this share of the input's whole range.
_INPUT_PADDING = 0.1
# Where it reaches a limit, it is widened by this share, so that the fit surely includes the limit.
_LIMIT_PADDING = 0.25
# A log that comes within this share of a range's end counts as reaching it.
_REACHED = 0.01


class Coverage:
    """Writes the coverage of the steps as expressions, whose networks go into `names`."""

    def __init__(self, steps: LoggedSteps, names: NetworkNames) -> None:
        self._steps = steps
        self._names = names
        states = steps.problem.states
        self._normalisation = steps.normalisation(len(states))
        free = int(np.count_nonzero(states.width))
        # The log spans two units of the normalised coordinates.
        self._radius = 2 * min(_RADIUS * max(free - 1, 1), _MAX_RADIUS)
        self._rows = steps.balanced_rows(_ROWS)
        self._logged = self._normalisation.embedding(steps.states[self._rows])
        self._readings = self._spread_readings(_LABELS_PER_STATE * min(max(free, 1), 4))
        self._points = self._normalisation.embedding(self._readings)
        sets = steps.units[self._rows] % _SETS
        distances = [self._distances(self._logged[sets == each]) for each in range(_SETS)]
        self._radii = np.sort(distances, axis=0)[_NEEDED_SETS - 1] / self._radius

    def region(self) -> list[str]:
        """The constraints on a covered reading. They include the problem's own."""
        problem = self._steps.problem
        found = list(problem.document.constraints.safe)
        reached = reached_part(problem.states, self._steps.states)
        for index, name in enumerate(reached.names):
            if name not in problem.periodic and reached.low[index] > problem.states.low[index]:
                found.append(f"{name} >= {float(reached.low[index])!r}")
            if name not in problem.periodic and reached.high[index] < problem.states.high[index]:
                found.append(f"{name} <= {float(reached.high[index])!r}")
        is_covered = self._radii <= 1
        if is_covered.all():
            return found
        # The signed distance from the boundary gives the learner a constraint with a steady slope.
        depth = self._distances(self._points[~is_covered])
        labels = np.where(is_covered, -depth, self._distances(self._points[is_covered]))
        labels = labels.clip(-1, 1)
        weight = 1 / (1 + np.abs(labels) / self._radius)
        net = fit_network(self._normalisation, _REGION_HIDDEN, self._readings, labels, weight)
        far = net(self._readings[self._radii > _FAR])
        shift = max(-float(np.quantile(far, _MOST_FAR_SHARE)), 0.0) if len(far) else 0.0
        return [*found, f"{self._names.call('logged_states', net, shift=shift)} <= 0"]

    def input_ranges(self, limits: Box) -> dict[str, list[str | float]]:
        """The two ends for each input, unless the log tried its whole range everywhere."""
        found = {}
        is_covered = self._radii <= 1
        for index, name in enumerate(limits.names):
            width = float(limits.width[index])
            if not (width and is_covered.any()):
                continue
            ends: list[str | float] = []
            for side, sign, limit in (("least", 1, limits.low), ("greatest", -1, limits.high)):
                shares = sign * (self._steps.inputs[self._rows, index] - limit[index]) / width
                gaps = self._least_nearby(shares)[is_covered]
                labels = np.where(gaps < 1 / _LEVELS, -_LIMIT_PADDING, gaps - _INPUT_PADDING)
                if labels.max() <= 0:
                    ends.append(float(limit[index] - sign * _LIMIT_PADDING * width))
                    continue
                readings = self._readings[is_covered]
                net = fit_network(self._normalisation, _INPUT_HIDDEN, readings, labels)
                ends.append(self._names.call(f"{side}_{name}", net, sign * width, limit[index]))
            if any(isinstance(end, str) for end in ends):
                found[name] = ends
        return found

    def _least_nearby(self, shares: Floats) -> Floats:
        """About the least of `shares` among the rows near each labelled reading."""
        least = np.ones(len(self._points))
        levels = np.floor(shares * _LEVELS)
        for level in np.unique(levels)[::-1]:
            is_near = self._distances(self._logged[levels == level]) <= self._radius
            least[is_near] = np.median(shares[levels == level])
        return least

    def _distances(self, others: Floats) -> Floats:
        """From each labelled reading to the nearest of `others`, or infinity if there are none."""
        return np.asarray(KDTree(others).query(self._points)[0])

    def _spread_readings(self, count: int) -> Floats:
        """Readings to label: half of them uniform over the log's extent, and half near its rows."""
        problem = self._steps.problem
        rng = np.random.default_rng(0)
        box = reached_part(problem.states, self._steps.states)
        for period in problem.periods:
            box.low[period.index] = problem.states.low[period.index]
            box.high[period.index] = problem.states.high[period.index]
        near = self._steps.states[self._steps.balanced_rows(count // 2)]
        moves = self._normalisation.displacement(rng.normal(0, self._radius, near.shape))
        return np.vstack([box.sample(count // 2, rng), box.clip(problem.wrap(near + moves))])


def reached_part(box: Box, values: Floats) -> Box:
    """The bounding box of the values, with each end that nearly reaches that of `box` put on it."""
    low = values.min(axis=0)
    high = values.max(axis=0)
    return Box(
        box.names,
        np.where(low - box.low <= _REACHED * box.width, box.low, low),
        np.where(box.high - high <= _REACHED * box.width, box.high, high),
    )
