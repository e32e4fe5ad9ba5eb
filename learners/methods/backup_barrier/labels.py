"""Label states by the backup policy's rollouts in the model."""

from typing import NamedTuple

import numpy as np

from learners.methods.backup_barrier.backup import BATCH, Backup
from learners.methods.backup_barrier.model import IdentifiedPlant
from learners.methods.backup_policy.plant import BatchPlant, Singles
from systems.arrays import Bools, Floats
from systems.expressions.evaluation import Function

# A rollout is cut off when a label passes this, since the model is not to be trusted much further.
CUT_OFF = 0.3


class Examples(NamedTuple):
    """Each field has one row for each state. Constraints are scaled, and in columns."""

    states: Singles
    constraints: Singles
    labels: Singles  # For each constraint, the largest h(x_t) + w_t over t ≥ 1.
    # The largest h(x_t) of any constraint, with the tube as its only margin. The backup policy is
    # safe from the state if this is not positive.
    worst: Singles
    next_states: Singles  # Under the backup policy.
    next_constraints: Singles

    def take(self, rows: "np.typing.ArrayLike") -> "Examples":
        return Examples(*(field[np.asarray(rows)] for field in self))


def join(*parts: Examples) -> Examples:
    return Examples(*map(np.concatenate, zip(*parts, strict=True)))


class Labeller:
    """Its `step` and `backup_inputs` take BATCH states, one in each column.

    `fit_margin` is added to every label, in units of `Backup.depth`, for the network's error.
    """

    def __init__(self, plant: IdentifiedPlant, backup: Backup, fit_margin: float = 0.0) -> None:
        self._margins = (backup.margins + fit_margin * backup.depth)[..., None].astype(np.float32)
        self.plant = plant
        self.backup = backup
        self.problem = problem = plant.nominal.problem
        self.constraints = Function(plant.constraints, problem.states.names)
        self._terminal = problem.terminal and Function([problem.terminal], problem.states.names)
        self._batch = BatchPlant(plant.nominal, None, BATCH, 1)
        self._low = problem.inputs.low[:, None].astype(np.float32)
        self._high = problem.inputs.high[:, None].astype(np.float32)

    def backup_inputs(self, states: Singles) -> Singles:
        return np.asarray(np.minimum(np.maximum(self.backup.act(states), self._low), self._high))

    def step(self, states: Singles, inputs: Singles) -> tuple[Singles, Singles]:
        """The next states, and their constraints."""
        reached = self._batch.step(0, states, inputs)
        return reached[: len(states)], reached[len(states) :]

    def is_terminal(self, states: Floats | Singles) -> Bools:
        """For states in rows."""
        if not self._terminal:
            return np.zeros(len(states), dtype=np.bool_)
        return np.asarray(self._terminal(states.astype(np.float64))[:, 0] <= 0)

    def __call__(self, states: Floats | Singles) -> Examples:
        """Label any number of states in rows, of which there must be at least one."""
        padded = np.resize(states, (-(-len(states) // BATCH), BATCH, states.shape[1]))
        return join(*map(self._label_batch, padded.astype(np.float32))).take(np.arange(len(states)))

    @np.errstate(all="ignore")
    def _label_batch(self, starts: Singles) -> Examples:
        tubes = self.backup.tube[..., None].astype(np.float32)
        now = self.constraints(starts.astype(np.float64)).astype(np.float32)
        labels = np.full(now.T.shape, -1, np.float32)
        worst = np.full(BATCH, -1, np.float32)
        states = np.ascontiguousarray(starts.T)
        ended = self.is_terminal(starts)
        first_step: tuple[Singles, Singles] | None = None
        for margin, tube in zip(self._margins, tubes, strict=True):
            reached, values = self.step(states, self.backup_inputs(states))
            is_defined = np.isfinite(reached).all(axis=0) & np.isfinite(values).all(axis=0)
            values[:, ~is_defined] = 1
            values[:, ended] = -np.inf
            np.maximum(labels, values + margin, out=labels)
            np.maximum(worst, (values + tube).max(axis=0), out=worst)
            ended |= (labels.max(axis=0) > CUT_OFF) | self.is_terminal(reached.T)
            states = np.where(is_defined & ~ended, reached, states)
            if first_step is None:
                first_step = np.where(is_defined, reached, states).T, np.maximum(values, -1e3).T
        assert first_step is not None
        return Examples(starts, now, labels.T, worst, *first_step)
