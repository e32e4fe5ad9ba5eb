"""The trainer of `td` and `expert`, and of `fqi` with up to three states or with a discount.

An estimator gives a rough viability kernel. A small network q is fitted to the signed distance from
its boundary. A penalty method then adjusts q until it meets the barrier conditions.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from learners.barrier.diagnostics import why_no_safe_set, why_not_provable
from learners.barrier.model_based_trainer import ModelBasedTrainer
from learners.barrier.model_error import model_error
from learners.core.checkpoint import ArrayRecord
from learners.core.history import TrainingEvent
from learners.core.trainer import Candidate, NoSafeSetError, Training
from learners.methods.distance_fit.estimators import KernelEstimator, has_heading
from learners.methods.distance_fit.interior import interior_slope
from learners.methods.distance_fit.penalty_method import (
    PenaltyMethod,
    StalledError,
    fit_signed_distance,
)
from learners.nn.mlp import Mlp
from learners.scaled_problem import with_actions_for
from learners.viability.signed_distance import (
    DistanceLabels,
    KernelEstimate,
    signed_distance_labels,
)
from systems.arrays import Bools, Floats
from systems.box import Box

# The checkpoint's name for the stage that fits q to the kernel estimate.
KERNEL_STAGE = "outline"

# Relaxing multiplies the margin and the weight decay by this factor, and thinning divides by it.
_MARGIN_FACTOR = 2.0
# Enlarging stops when a round adds less than this share to the safe set's volume.
_MIN_GAIN = 0.015
# The states that are drawn to find the thin part of the terminal set outside the kernel estimate.
_TERMINAL_SAMPLES = 2_000_000


class DistanceFitTrainer(ModelBasedTrainer):
    """Fits q to a kernel estimate, and imposes the barrier conditions by a penalty.

    The margin of the conditions is `proof_margin` plus the error of g, measured in units of q.
    """

    def __init__(
        self, training: Training, estimator: KernelEstimator, *, may_give_up: bool = False
    ) -> None:
        """With `may_give_up`, `first` raises a StalledError if the penalty method stalls."""
        super().__init__(training)
        self.may_give_up = may_give_up
        self.estimator = estimator
        self.failed_states = np.empty((0, len(training.problem.states)))
        # The volume of the safe set of each candidate that was proved.
        self.volumes: list[float] = []
        self.kernel_net, self.box = training.stage(
            KERNEL_STAGE, self._fit_kernel, self._read_kernel
        )
        self.net = self.kernel_net
        self.scaled = with_actions_for(self.scaled, self.net.normalisation, self._boundary_states())
        self.step_change = self._typical_step_change()
        hyperparameters = training.hyperparameters
        self.proof_margin = hyperparameters.relative_margin * self.step_change
        self.weight_decay = hyperparameters.weight_decay
        # Whether the last round met the conditions with enough of its margin.
        self.margin_reached = False
        # The labels describe the union of the kernel estimate and {q ≤ label_level}.
        self.label_level = 0.0

    def first(self) -> Candidate:
        """Train from the kernel estimate, in up to three attempts.

        If the safe set shrinks to a quarter of the estimate, the plant cannot achieve the margin.
        The next attempt then asks for a fifth of it.
        """
        for _ in range(3):
            candidate = self._train_round("Training")
            if self._volume(self.net) > 0.25 * self._volume(self.kernel_net):
                break
            self.history = self.history.after(TrainingEvent.RESTART)
            last = self.net
            self.net = self.kernel_net
            self.proof_margin /= 5
            self.weight_decay /= 5
        else:
            if not self._volume(last):
                raise NoSafeSetError(why_no_safe_set(self.scaled))
            self.net = last
            self.proof_margin = 5 * self.proof_margin
        self.may_give_up = False
        return candidate

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """Train briefly on the counterexamples, with the penalty already high."""
        self._add_counterexamples(states, inputs)
        self.failed_states = np.vstack([self.failed_states, states])
        # If the verifier keeps finding what the trainer's own search misses, widen the margin.
        if self.margin_reached and self.history.is_repeated_repair:
            self.proof_margin *= 1.5
        return self._train_round("Repairing", start_level=0.9, step_share=0.25)

    def relaxed(self) -> Candidate | None:
        self.history = self.history.after(TrainingEvent.RELAX)
        self.proof_margin *= _MARGIN_FACTOR
        self.weight_decay *= _MARGIN_FACTOR
        return self._train_round("Widening the margins", start_level=0.3, step_share=0.7)

    def enlarged(self, thinner: bool) -> Candidate | None:
        """Train towards a set slightly larger than the last, unless that has stopped paying."""
        event = TrainingEvent.THIN_MARGIN if thinner else TrainingEvent.ENLARGE
        self.history = self.history.after(event)
        self.volumes.append(self._volume(self.net))
        if len(self.volumes) > 1 and self.volumes[-1] < (1 + _MIN_GAIN) * self.volumes[-2]:
            return None
        if thinner:
            # With a heading, creases limit the set, and a thinner margin gains little.
            self.proof_margin /= 1 if has_heading(self.scaled) else _MARGIN_FACTOR
            self.weight_decay /= _MARGIN_FACTOR
        self.label_level = 0.15
        candidate = self._train_round("Enlarging", start_level=0.55)
        return candidate if self._volume(self.net) > 1.001 * max(self.volumes) else None

    def _train_round(
        self, task: str, start_level: float = 0.0, step_share: float = 1.0
    ) -> Candidate:
        """Run the penalty method up to three times, until the margin exceeds the error of g.

        `task` is the progress label, `start_level` is the least penalty level, from 0 to 1, and
        `step_share` is the share of the usual number of steps to take.
        """
        labels = self._labels(self.training.rng(f"{self.history.key} labels"))
        self.box = labels.box
        for attempt in range(3):
            name = f"{self.history.key}: {attempt}"
            error = self._refine_model(name)
            compute = partial(
                self._run_penalty_method,
                task,
                labels,
                self.proof_margin + 1.2 * error,
                start_level,
                step_share,
            )
            self.net = self.training.stage(f"{name} q", compute, self._read_network)
            rng = self.training.rng(f"{name} check")
            error = model_error(self._search(rng), self.training.sampler, self.counterexamples)
            pool = self._search(rng).thorough_search(
                self.failed_states, self.training.hyperparameters
            )
            decrease, exclusion = (-part.max(initial=-1.0) for part in pool.residuals(self.net))
            self.margin_reached = decrease - error > 0.25 * self.proof_margin and exclusion > 0
            if self.margin_reached or attempt == 2:
                break
            # Some plants allow only a thin margin at a few states, such as a car beside an
            # obstacle. So the next attempt concentrates on the worst states, and asks for less.
            self.failed_states = np.vstack(
                [self.failed_states, pool.decrease_states[:50], pool.exclusion_states[:20]]
            )
            self.proof_margin = 0.6 * self.proof_margin
            start_level = 0.9
            step_share = 0.25
        # ε covers the error of g in (20b), and half or more of the margin that is left over.
        spare = float(np.clip(decrease - error, 0.1 * self.proof_margin, 2 * self.proof_margin))
        candidate = self._candidate(error + (0.8 if self._is_20b_costly else 0.55) * spare)
        if decrease - error < 0.1 * self.proof_margin:
            return replace(
                candidate,
                expected_failure=why_not_provable(self.scaled, error, decrease, self.proof_margin),
            )
        return candidate

    def _fit_kernel(self, rng: np.random.Generator) -> ArrayRecord:
        """Estimate the viability kernel, and fit a new network to its signed distance."""
        training = self.training
        hyperparameters = training.hyperparameters
        training.progress("Estimating the safe set", 0.0)
        labels = signed_distance_labels(
            self.estimator(training, self.scaled, rng),
            self.scaled,
            hyperparameters.label_count,
            rng,
        )
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(self.scaled, "this learner"))
        on_progress = partial(training.progress, "Fitting q to the estimated safe set")
        net = fit_signed_distance(
            labels,
            hyperparameters,
            max(training.options.scale_by_effort(2 * hyperparameters.penalty_steps // 3), 15),
            rng,
            on_progress,
        )
        return {**net.record(), "box": np.array([labels.box.low, labels.box.high])}

    def _read_kernel(self, record: ArrayRecord) -> tuple[Mlp, Box]:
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
    ) -> ArrayRecord:
        usual_steps = round(step_share * self.training.hyperparameters.penalty_steps)
        steps = max(self.training.options.scale_by_effort(usual_steps), 8)
        on_progress = partial(self.training.progress, task)
        hyperparameters = replace(self.training.hyperparameters, weight_decay=self.weight_decay)
        method = PenaltyMethod(
            self.scaled,
            labels,
            hyperparameters,
            self.step_change,
            margin,
            self.failed_states,
            rng,
            self._excluded_terminal_states,
            self.may_give_up,
            interior_slope(self.scaled, self.training.options.effort),
        )
        try:
            return method.run(self.net, steps, start_level, on_progress).record()
        except StalledError:  # This is stored too, so that a resumed run takes the same way.
            return {"stalled": np.ones(1)}

    @cached_property
    def _excluded_terminal_states(self) -> Floats:
        """The terminal states that lie outside the kernel estimate, although they are safe.

        Where a state can stand still on the boundary of S, no decrease is possible, so that part of
        the boundary must lie inside the terminal set. The penalty alone would pull it out.
        """
        scaled = self.scaled
        if scaled.problem.terminal is None or not has_heading(scaled):
            return np.empty((0, len(self.box)))
        states = scaled.region.sample(_TERMINAL_SAMPLES, self.training.rng("terminal"))
        states = states[scaled.is_terminal(states)]
        return states[(self.kernel_net(states) > 0.04) & (scaled.constraint_value(states) <= 0)]

    def _read_network(self, record: ArrayRecord) -> Mlp:
        if self.may_give_up and "stalled" in record:
            raise StalledError
        return self.net.restored(record)

    def _labels(self, rng: np.random.Generator) -> DistanceLabels:
        """Label states with their signed distance from the set that q should describe next."""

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
        """Return the median, over the boundary of S, of the most that one time step changes q."""
        states = self._boundary_states()
        moves = self.net(self.scaled.successors(states)) - self.net(states)[:, None, None]
        return float(np.clip(np.quantile(np.abs(moves).max(axis=(1, 2)), 0.5), 1e-3, 1.0))
