"""The steps of a log that a fit can use, and how much of a quantity its neighbours explain."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from learners.nn.normalisation import Normalisation
from systems.arrays import Floats, Ints
from systems.box import Box
from systems.dynamics.periodic import shortest_change
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The most rows that are predicted from their neighbours, and that serve as neighbours.
_PREDICTED_ROWS = 1500
_NEIGHBOUR_ROWS = 10_000
# A local linear fit takes this many neighbours for each of its coefficients.
_NEIGHBOURS_PER_COEFFICIENT = 5
# The cells along each state, over which a sample of rows is balanced.
_CELLS = 16


@dataclass(frozen=True, eq=False)
class LoggedSteps:
    """The rows of a log that start within the domain, the input limits and the constraints."""

    problem: Problem
    pairs: Floats  # The reading, wrapped, and then the input.
    moves: Floats  # The next reading less this one, the short way round a periodic state.
    units: Ints  # The episode, or the row if there are no episodes, numbered from 0.
    continued: Ints  # The rows whose next reading is the reading of the row after them.

    @classmethod
    def of(cls, problem: Problem, log: Transitions) -> "LoggedSteps":
        states = problem.wrap(log.states)
        allowed = Function([problem.constraint], problem.states.names)(states)[:, 0] <= 0
        rows = allowed & problem.states.contains(states) & problem.inputs.contains(log.inputs)
        kept = log.take(rows)
        labels = np.arange(len(kept)) if kept.episodes is None else kept.episodes
        return cls(
            problem=problem,
            pairs=np.hstack([states[rows], kept.inputs]),
            moves=shortest_change(problem.periods, kept.next_states - kept.states),
            units=np.unique(labels, return_inverse=True)[1],
            continued=np.flatnonzero((kept.next_states[:-1] == kept.states[1:]).all(axis=1)),
        )

    def __len__(self) -> int:
        return len(self.pairs)

    @property
    def states(self) -> Floats:
        return self.pairs[:, : len(self.problem.states)]

    @property
    def inputs(self) -> Floats:
        return self.pairs[:, len(self.problem.states) :]

    @cached_property
    def extent(self) -> Box:
        """The bounding box of the pairs."""
        names = (self.problem.states * self.problem.inputs).names
        return Box(names, self.pairs.min(axis=0), self.pairs.max(axis=0))

    def normalisation(self, columns: int) -> Normalisation:
        """Scale the first `columns` of a pair, so that the log spans about −1 to 1 in each."""
        box = self.extent
        part = Box(box.names[:columns], box.low[:columns], box.high[:columns])
        return Normalisation.of_box(part, self.problem.periods)

    def balanced_rows(self, count: int) -> Ints:
        """Up to `count` rows, in random order, of which rarely visited states keep all of theirs.

        A controller holds the plant near one state for most of a log, but the model matters most
        far from there, at the boundary of the safe set.
        """
        rng = np.random.default_rng(0)
        scaled = self.normalisation(self.states.shape[1])(self.states)
        cells = np.unique(np.floor(scaled * _CELLS / 2), axis=0, return_inverse=True)[1].ravel()
        priority = rng.random(len(self)) * np.bincount(cells)[cells]
        return rng.permutation(np.argsort(priority)[:count])

    def unexplained(self, points: Floats, values: Floats) -> tuple[Ints, Floats]:
        """Some rows, and the error at each when `values` are predicted from nearby `points`.

        The prediction is a local linear fit. Its error is small if the values are a smooth function
        of the points, and is about the size of the noise if they are noisy. The neighbours come
        from other episodes, since the rows of one episode may share an input that is being held.
        """
        rng = np.random.default_rng(0)
        is_predicted = self.units % 2 == 0
        if not 0.1 < is_predicted.mean() < 0.9:
            is_predicted = np.arange(len(self)) % 2 == 0
        rows = rng.permutation(np.flatnonzero(is_predicted))[:_PREDICTED_ROWS]
        others = rng.permutation(np.flatnonzero(~is_predicted))[:_NEIGHBOUR_ROWS]
        count = min(_NEIGHBOURS_PER_COEFFICIENT * (points.shape[1] + 1), len(others))
        near = others[KDTree(points[others]).query(points[rows], range(1, count + 1))[1]]
        offsets = points[near] - points[rows, None]
        design = np.concatenate([np.ones((*near.shape, 1)), offsets], axis=2)
        predicted = np.linalg.pinv(design, rcond=1e-7)[:, :1] @ values[near]
        return rows, values[rows] - predicted[:, 0]


def robust_deviation(values: Floats) -> Floats:
    """The standard deviation of each column if it is Gaussian about 0, unmoved by outliers."""
    return np.asarray(1.4826 * np.median(np.abs(values), axis=0))
