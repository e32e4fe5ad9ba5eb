"""The default learners. Each estimates the safe set in its own way, and q is then shaped to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.diagnostics import why_no_safe_set, why_not_provable
from learners.barrier.model_based_trainer import ModelBasedTrainer
from learners.barrier.model_error import model_error
from learners.core.checkpoint import Record
from learners.core.scaled_problem import ScaledProblem, with_actions_for
from learners.core.trainer import Candidate, NoSafeSetError, Training
from learners.methods.distance_fit.penalty_method import PenaltyMethod, fit_signed_distance
from learners.nn.mlp import Mlp
from learners.viability.signed_distance import (
    DistanceLabels,
    KernelEstimate,
    signed_distance_labels,
)
from systems.arrays import Bools, Floats
from systems.box import Box

Estimator = Callable[[Training, ScaledProblem, np.random.Generator], KernelEstimate]

_MARGIN_FACTOR = 2.0
_MIN_GAIN = 0.015  # Enlarging stops when a round gains less than this share.


class DistanceFitTrainer(ModelBasedTrainer):
    """The margin of the conditions is `room`, for the proof, plus the error of g as q sees it."""

    def __init__(self, training: Training, estimator: Estimator) -> None:
        super().__init__(training)
        self.estimator = estimator
        self.failed_states = np.empty((0, len(training.problem.states)))
        self.volumes: list[float] = []  # Of the candidates that were proved.
        self.kernel_net, self.box = training.stage("outline", self._fit_kernel, self._read_kernel)
        self.net = self.kernel_net
        self.scaled = with_actions_for(self.scaled, self.net.normalisation, self._boundary_states())
        self.step_change = self._typical_step_change()
        hyperparameters = training.hyperparameters
        self.proof_margin = hyperparameters.relative_margin * self.step_change
        self.weight_decay = hyperparameters.weight_decay
        self.margin_reached = False  # Whether the last round reached its margin.
        self.label_level = 0.0  # The labels are those of {q ≤ lift}.

    def first(self) -> Candidate:
        for _ in range(3):
            candidate = self._train_round("Training")
            if self._volume(self.net) > 0.25 * self._volume(self.kernel_net):
                break
            self.history += " again"
            last = self.net
            self.net = self.kernel_net
            self.proof_margin = self.proof_margin / 5
            self.weight_decay = self.weight_decay / 5
        else:
            if not self._volume(last):
                raise NoSafeSetError(why_no_safe_set(self.scaled))
            self.net = last
            self.proof_margin = 5 * self.proof_margin
        return candidate

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self._add_counterexamples(states, inputs)
        self.failed_states = np.vstack([self.failed_states, states])
        if self.margin_reached and self.history.endswith("repair repair"):
            self.proof_margin *= 1.5
        return self._train_round("Repairing", start_level=0.9, step_share=0.25)

    def relaxed(self) -> Candidate | None:
        self.history += " relax"
        self.proof_margin = self.proof_margin * _MARGIN_FACTOR
        self.weight_decay = self.weight_decay * _MARGIN_FACTOR
        return self._train_round("Widening the margins", start_level=0.3, step_share=0.7)

    def enlarged(self, thinner: bool) -> Candidate | None:
        self.history += " thinner" if thinner else " enlarge"
        self.volumes.append(self._volume(self.net))
        if len(self.volumes) > 1 and self.volumes[-1] < (1 + _MIN_GAIN) * self.volumes[-2]:
            return None
        if thinner:
            self.proof_margin = self.proof_margin / _MARGIN_FACTOR
            self.weight_decay = self.weight_decay / _MARGIN_FACTOR
        self.label_level = 0.15
        candidate = self._train_round("Enlarging", start_level=0.55)
        return candidate if self._volume(self.net) > 1.002 * max(self.volumes) else None

    def _train_round(
        self, task: str, start_level: float = 0.0, step_share: float = 1.0
    ) -> Candidate:
        """Shape q, and go on while its margin does not cover the error of g with room to spare."""
        labels = self._labels(self.training.rng(f"{self.history} labels"))
        self.box = labels.box
        for attempt in range(3):
            name = f"{self.history}: {attempt}"
            error = self._refine_model(name)
            compute = partial(
                self._run_penalty_method,
                task,
                labels,
                self.proof_margin + 1.2 * error,
                start_level,
                step_share,
            )
            self.net = self.training.stage(f"{name} q", compute, self.net.restored)
            rng = self.training.rng(f"{name} check")
            error = model_error(self._search(rng), self.training.sampler, self.counterexamples)
            pool = self._search(rng).thorough_search(
                self.failed_states, self.training.hyperparameters
            )
            decrease, exclusion = (-part.max(initial=-1.0) for part in pool.residuals(self.net))
            self.margin_reached = decrease - error > 0.25 * self.proof_margin and exclusion > 0
            if self.margin_reached or attempt == 2:
                break
            # Some plants allow only a thin margin at a few states, such as a car beside a wall.
            self.failed_states = np.vstack(
                [self.failed_states, pool.decrease_states[:50], pool.exclusion_states[:20]]
            )
            self.proof_margin = 0.6 * self.proof_margin
            start_level = 0.9
            step_share = 0.25
        spare = float(np.clip(decrease - error, 0.1 * self.proof_margin, 2 * self.proof_margin))
        candidate = self._candidate(error + 0.55 * spare)
        if decrease - error < 0.1 * self.proof_margin:
            return replace(
                candidate, expected_failure=why_not_provable(error, decrease, self.proof_margin)
            )
        return candidate

    def _fit_kernel(self, rng: np.random.Generator) -> Record:
        training = self.training
        hyperparameters = self.training.hyperparameters
        labels = signed_distance_labels(
            self.estimator(training, self.scaled, rng),
            self.scaled,
            hyperparameters.label_count,
            rng,
        )
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(self.scaled, "this learner"))
        on_progress = partial(training.progress, "Fitting the outline")
        net = fit_signed_distance(
            labels,
            hyperparameters,
            max(training.options.scale_by_effort(2 * hyperparameters.penalty_steps // 3), 15),
            rng,
            on_progress,
        )
        return {**net.record(), "box": np.array([labels.box.low, labels.box.high])}

    def _read_kernel(self, record: Record) -> tuple[Mlp, Box]:
        states = self.training.problem.states
        low, high = record["box"].reshape(2, len(states))
        return Mlp.of_record(record, len(states)), Box(states.names, low, high)

    def _run_penalty_method(
        self,
        task: str,
        labels: DistanceLabels,
        margin: float,
        start_level: float,
        step_share: float,
        rng: np.random.Generator,
    ) -> Record:
        steps = max(
            self.training.options.scale_by_effort(
                round(step_share * self.training.hyperparameters.penalty_steps)
            ),
            8,
        )
        on_progress = partial(self.training.progress, task)
        hyperparameters = replace(self.training.hyperparameters, weight_decay=self.weight_decay)
        method = PenaltyMethod(
            self.scaled, labels, hyperparameters, self.step_change, margin, self.failed_states, rng
        )
        return method.run(self.net, steps, start_level, on_progress).record()

    def _labels(self, rng: np.random.Generator) -> DistanceLabels:
        def contains(states: Floats) -> Bools:
            return (self.kernel_net(states) <= 0) | (self.net(states) <= self.label_level)

        count = self.training.hyperparameters.label_count
        labels = signed_distance_labels(
            KernelEstimate(contains, self.box), self.scaled, count, rng, self.net.normalisation
        )
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(self.scaled, "this learner"))
        return labels

    def _typical_step_change(self) -> float:
        """How far one step typically can move q, on the boundary of S."""
        states = self._boundary_states()
        moves = self.net(self.scaled.successors(states)) - self.net(states)[:, None, None]
        return float(np.clip(np.quantile(np.abs(moves).max(axis=(1, 2)), 0.5), 1e-3, 1.0))
