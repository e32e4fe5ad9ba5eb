"""The samples that a proof from a Jacobian bound chooses among."""

import threading

import numpy as np
from scipy.spatial import KDTree

from certify.results.jacobian_consistency import (
    distance_weights,
    require_consistent_pairs,
    require_consistent_table,
)
from certify.theory.next_state import sample_names
from systems.arrays import Floats, Ints
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.io.files import located
from systems.problems.problem import Problem

_PROBES = 512  # Points at which each partial derivative is compared with its stated range.
_SEAM_PROBES = 64  # Points at which the two ends of a periodic state's range are compared.
_FIRST_CAPACITY = 2**16  # Rows.


class SimulatedSamples:
    """Each box gets a sample at its own centre, so samples fall where the proof needs them."""

    def __init__(self, problem: Problem, simulator: Step, rng: np.random.Generator) -> None:
        self.names = sample_names(problem)
        self._problem = problem
        self._simulator = simulator
        self._box = box = problem.states * problem.inputs
        self._rows = np.empty((_FIRST_CAPACITY, len(self.names)))
        self._count = 0
        self._lock = threading.Lock()  # A user's simulator need not be safe for threads.
        # Short steps along one axis show each partial derivative on its own.
        points = np.repeat(box.sample(_PROBES, rng), len(box), axis=0)
        steps = np.tile(np.diag(box.width), (_PROBES, 1)) * rng.choice(
            [-1e-3, 1e-3], (len(points), 1)
        )
        self.choose(np.stack([points, box.clip(points + steps)], axis=1).reshape(-1, len(box)))
        # Pairs on the two sides of a seam show whether the plant jumps there.
        for period in problem.periods:
            pairs = np.repeat(box.sample(_SEAM_PROBES, rng), 2, axis=0)
            pairs[0::2, period.index] = period.low + 1e-6 * period.length
            pairs[1::2, period.index] = period.high - 1e-6 * period.length
            self.choose(pairs)

    @property
    def table(self) -> Floats:
        return self._rows[: self._count]

    def choose(self, points: Floats) -> Ints:
        pairs = points[:, : len(self._box)]
        states = len(self._problem.states)
        if not len(pairs):
            return np.zeros(0, dtype=np.int64)
        with self._lock:
            reached = self._simulator(pairs[:, :states].copy(), pairs[:, states:].copy())
            start, end = self._count, self._count + len(pairs)
            if end > len(self._rows):
                self._rows = np.vstack([self._rows, np.empty((end, len(self.names)))])
            self._rows[start:end] = np.hstack([pairs, reached])
            self._count = end
            rows = self._rows[max(start - 1, 0) : end]
        with located(self._problem.source):
            require_consistent_pairs(self._problem, rows[:-1], rows[1:], logged=False)
        return np.arange(start, end)

    def alternatives(self, points: Floats) -> Floats:
        rows = self.choose(points)
        return self.table[rows, None]


class LoggedSamples:
    """Each box gets the row that leaves the next state at its centre least uncertain."""

    def __init__(self, problem: Problem, log: Transitions, rng: np.random.Generator) -> None:
        self.names = sample_names(problem)
        inside = problem.states.contains(log.states) & problem.inputs.contains(log.inputs)
        if not inside.any():
            raise InputError(
                f"{problem.source}: no row of the log is within [states] and [inputs]."
            )
        self.table = np.hstack([log.states, log.inputs, log.next_states])[inside]
        with located(problem.source):
            require_consistent_table(problem, self.table, rng, logged=True)
        self._weights = distance_weights(problem)
        self._index = KDTree(self._scaled(self.table), balanced_tree=False)

    def _scaled(self, points: Floats) -> Floats:
        return np.asarray(points[:, : len(self._weights)] * self._weights)

    def choose(self, points: Floats) -> Ints:
        return np.asarray(self._index.query(self._scaled(points), p=1)[1], dtype=np.int64)

    def alternatives(self, points: Floats) -> Floats:
        return self.table[self.choose(points), None]
