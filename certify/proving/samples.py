"""The samples that a proof from a Jacobian bound chooses among, and the test of that bound."""

import threading

import numpy as np
from scipy.spatial import KDTree

from certify.theory.next_state import sample_error, sample_names
from systems.arrays import Floats, Ints
from systems.box import in_words
from systems.dynamics.step import Step
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from systems.problems.problem import Problem

_PROBES = 512
_CHUNK = 2**16


class SimulatedSamples:
    """Each box gets a sample at its own centre, so samples fall where the proof needs them."""

    def __init__(self, problem: Problem, simulator: Step, rng: np.random.Generator) -> None:
        self.names = sample_names(problem)
        self._problem, self._simulator = problem, simulator
        self._box = box = problem.states * problem.inputs
        self._rows = np.empty((_CHUNK, len(self.names)))
        self._count = 0
        self._lock = threading.Lock()  # A user's simulator need not be safe for threads.
        # Short steps along one axis show each partial derivative on its own.
        points = np.repeat(box.sample(_PROBES, rng), len(box), axis=0)
        steps = np.tile(np.diag(box.width), (_PROBES, 1)) * rng.choice(
            [-1e-3, 1e-3], (len(points), 1)
        )
        self.choose(np.stack([points, box.clip(points + steps)], axis=1).reshape(-1, len(box)))

    @property
    def table(self) -> Floats:
        return self._rows[: self._count]

    def choose(self, points: Floats) -> Ints:
        pairs, states = points[:, : len(self._box)], len(self._problem.states)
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
        require_consistent(self._problem, rows[:-1], rows[1:], logged=False)
        return np.arange(start, end)

    def alternatives(self, points: Floats) -> Floats:
        rows = self.choose(points)
        return self.table[rows, None]


class LoggedSamples:
    """Each box gets the row that leaves the next state at its centre least uncertain."""

    def __init__(self, problem: Problem, log: Transitions, rng: np.random.Generator) -> None:
        assert problem.jacobian is not None
        self.names = sample_names(problem)
        inside = problem.states.contains(log.states) & problem.inputs.contains(log.inputs)
        if not inside.any():
            raise InputError(
                f"{problem.source}: no row of the log is within [states] and [inputs]."
            )
        self.table = np.hstack([log.states, log.inputs, log.next_states])[inside]
        low, high = problem.jacobian
        width = np.where(problem.states.width > 0, problem.states.width, 1.0)[:, None]
        self._weights = ((high - low + 1e-3 * (abs(low) + abs(high))) / width).sum(axis=0)
        self._index = KDTree(self._scaled(self.table), balanced_tree=False)
        for start in range(0, len(self.table), _CHUNK):
            rows = self.table[start : start + _CHUNK]
            near = self._index.query(self._scaled(rows), k=[2, 3])[1] % len(self.table)
            for others in (*near.T, rng.integers(len(self.table), size=len(rows))):
                require_consistent(problem, rows, self.table[others], logged=True)

    def _scaled(self, points: Floats) -> Floats:
        return np.asarray(points[:, : len(self._weights)] * self._weights)

    def choose(self, points: Floats) -> Ints:
        return np.asarray(self._index.query(self._scaled(points), p=1)[1], dtype=np.int64)

    def alternatives(self, points: Floats) -> Floats:
        return self.table[self.choose(points), None]


def require_consistent(problem: Problem, first: Floats, second: Floats, *, logged: bool) -> None:
    """Refuse the stated Jacobian if any pair of rows contradicts it."""
    assert problem.jacobian is not None
    (low, high), box = problem.jacobian, problem.states * problem.inputs
    shift, change = np.split(second - first, [len(box)], axis=1)
    expected, spread = shift @ (low + high).T / 2, abs(shift) @ (high - low).T / 2
    least, most = sample_error(problem, logged=logged)
    spread += most - least + 1e-12 * abs(shift) @ (abs(low) + abs(high)).T
    if len(wrong := np.argwhere(~(abs(change - expected) <= spread))):
        row, state = wrong[0]
        ends = (in_words(box.named(end[row, : len(box)])) for end in (first, second))
        middle, room = expected[row, state], spread[row, state]
        raise InputError(
            f"{problem.source}: the data contradict [assumptions]. From ({') to ('.join(ends)}), "
            f"the next {problem.states.names[state]} changes by {change[row, state]:.9g}, but the "
            f"bound allows {middle - room:.9g} to {middle + room:.9g}. Widen the bound"
            + (", or state the log's process noise as a [disturbance]." if logged else ".")
        )
