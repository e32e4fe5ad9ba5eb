"""Identify the plant, get a backup policy, and fit the barrier to that policy's rollouts."""

from collections.abc import Callable

import numpy as np

from learners.core.checkpoint import ArrayRecord
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.backup_barrier.backup import BATCH, learned_backups, users_backup
from learners.methods.backup_barrier.export import with_barrier_of
from learners.methods.backup_barrier.fitting import Fitter
from learners.methods.backup_barrier.labels import Labeller, join
from learners.methods.backup_barrier.model import identify
from learners.methods.backup_barrier.network import BarrierNetwork
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats

_HIDDEN = (96, 96, 64)
_HIDDEN_FOR_FEW_STATES = (64, 64, 48)
_FEW_STATES = 8  # Up to this many, the smaller network is used.
_ROUNDS_PER_STATE = 1.2  # Of the first fit.
_FEWEST_ROUNDS = 8
_REPAIR_ROUNDS = 4
_REPAIR_RATE = 0.3  # The learning rate of a repair, over that of the first fit.
_REPAIR_EXAMPLES = 4096  # About the states where a candidate failed.
_FEWEST_SAFE_STATES = 32  # Among the first examples.

# These are in units of the states' scales, times `Backup.depth`.
_PAD = 0.01  # By how much the safe set stays within each constraint.
_MARGIN_PER_STATE = 0.003  # Added to the labels, since the worst error of the fit grows with them.
_REPAIR_MARGIN = 0.005  # Added to the labels by each repair.
_LEAST_OFFSET = 3e-4  # By how much an admitted input must lead into the safe set.


class BackupBarrierTrainer(Trainer):
    """With `uses_expert`, the problem's expert is the backup policy. Otherwise one is learned."""

    def __init__(self, training: Training, *, uses_expert: bool) -> None:
        self.training = training
        self.name = "backup: expert's barrier" if uses_expert else "backup: barrier"
        plant = identify(training)
        backups = (
            [users_backup(training, plant)] if uses_expert else learned_backups(training, plant)
        )
        self.fit_margin = _MARGIN_PER_STATE * len(training.problem.states)
        states = plant.nominal.safe_samples[:BATCH]
        self.labeller = max(
            (Labeller(plant, backup, self.fit_margin) for backup in backups),
            key=lambda labeller: np.count_nonzero(labeller(states).labels.max(axis=1) <= 0),
        )
        self.repairs = 0

    def first(self) -> Candidate:
        problem = self.training.problem
        plant = self.labeller.plant
        rng = self.training.rng(f"{self.name} examples")
        examples = Fitter(self.training, self.labeller, rng).first_examples()
        safe = examples.states[examples.labels.max(axis=1) <= 0].astype(np.float64)
        if len(safe) < _FEWEST_SAFE_STATES:
            raise NoSafeSetError(
                f"The backup policy keeps only {len(safe)} of {len(examples.states):,} states "
                "safe with a margin, in the model that was fitted to the simulator. Give a better "
                "one as [learning] expert, or narrow [states] and any uncertainty."
            )
        sensor_error = (np.abs(plant.normals) @ problem.measurement.width / 2).max(axis=0)
        self.network = BarrierNetwork(
            Normalisation.whitening(safe, problem.periods),
            _HIDDEN if len(problem.states) > _FEW_STATES else _HIDDEN_FOR_FEW_STATES,
            _PAD * self.labeller.backup.depth + sensor_error,
            rng,
        )
        rounds = max(round(_ROUNDS_PER_STATE * len(problem.states)), _FEWEST_ROUNDS)
        return self._candidate(lambda fitter: fitter.fit(self.network, examples, rounds))

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """Train on, with more weight on the decrease, and with a wider margin."""
        self.repairs += 1
        self.fit_margin += _REPAIR_MARGIN
        self.labeller = Labeller(self.labeller.plant, self.labeller.backup, self.fit_margin)

        def train(fitter: Fitter) -> None:
            examples = fitter.first_examples()
            if len(states):
                near = fitter.neighbours(states.astype(np.float32), _REPAIR_EXAMPLES)
                examples = join(examples, self.labeller(near))
            fitter.fit(self.network, examples, _REPAIR_ROUNDS, _REPAIR_RATE)

        return self._candidate(train)

    def _candidate(self, train: Callable[[Fitter], None]) -> Candidate:
        depth = self.labeller.backup.depth

        def compute(rng: np.random.Generator) -> ArrayRecord:
            fitter = Fitter(self.training, self.labeller, rng, self.repairs)
            train(fitter)
            fitter.calibrate(self.network)
            offsets = _LEAST_OFFSET * depth + fitter.effect_of_uncertainty(self.network)
            return {**self.network.record(), "offsets": offsets}

        def read(record: ArrayRecord) -> Floats:
            self.network.restore(record)
            return record["offsets"].reshape(depth.shape)

        offsets = self.training.stage(f"{self.name} {self.repairs}", compute, read)
        problem = with_barrier_of(self.training.problem, self.labeller, self.network, offsets)
        return Candidate(problem, is_for_sampling=True)
