"""The learner `fqi` for four states or more, where a grid is too coarse.

Training has three phases. Value iteration estimates the viability kernel. It then continues with a
penalty on the barrier conditions. Last, a projection removes the violations that remain. The
checkpoint names these stages "outline", "shape" and "polish".
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.diagnostics import why_no_safe_set, why_not_provable
from learners.barrier.model_based_trainer import ModelBasedTrainer
from learners.core.checkpoint import ArrayRecord
from learners.core.history import TrainingEvent, TrainingHistory
from learners.core.trainer import Candidate, NoSafeSetError, Training
from learners.methods.value_iteration.exact_limits import with_exact_limits
from learners.methods.value_iteration.fitting import FittedValueIteration, TrainingSchedule
from learners.methods.value_iteration.hard_examples import HardExamples
from learners.methods.value_iteration.projection import project_onto_conditions
from learners.methods.value_iteration.targets import BellmanEquation
from learners.nn.input_features import FeatureMap
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats

# The widths of the hidden layers of q.
_HIDDEN = (48, 48, 32)
# The schedules of the first two phases, at an effort of 1.
_KERNEL_SCHEDULE = TrainingSchedule(steps=5000, rate=6e-3)
_PENALTY_SCHEDULE = TrainingSchedule(steps=5000, rate=2e-3, penalty_weights=(0.05, 1.0))
# The rounds of one projection at an effort of 1, and the most projections for one candidate.
_PROJECTION_ROUNDS = 100
_MAX_PROJECTIONS = 3
# Projection stops when the conditions hold by this share of the margin.
_SUFFICIENT_MARGIN = 0.3
# Relaxing multiplies the strict decrease by this factor, and enlarging divides by it.
_MARGIN_FACTOR = 1.6
# Training restarts if the penalty phase keeps less than this share of the kernel estimate's volume.
_MIN_KEPT_VOLUME = 0.7

_Phase = Callable[[FittedValueIteration, HardExamples], tuple[Mlp, HardExamples]]


class ValueIterationTrainer(ModelBasedTrainer):
    """Trains q on the safety Bellman equation with a strict decrease."""

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        # "gauge" names a random stream. Renaming it would change what each seed gives.
        self.equation = BellmanEquation.of(self.scaled, training.rng("gauge"))
        self.proof_margin = self.equation.margin
        self.box = self.scaled.region
        # A checkpoint whose network was trained for all the constraints is continued that way.
        is_begun = f"{self.history.key}: outline" in training.checkpoint.stages
        # With the model "none", Q is a plain network, which cannot follow a limit exactly.
        if not is_begun and training.options.model != "none":
            self.scaled, self.equation, self.limits = with_exact_limits(
                self.scaled, self.equation, training.rng("limits")
            )
        if self.limits:
            self.box = self.limits.cut(self.box)
            self.history = TrainingHistory("within limits")
        self.enlargements = 0
        self.hard_states = np.empty((0, len(self.box)))
        # The margins of decrease and of exclusion that the last search found.
        self.margins = 0.0, 0.0

    def first(self) -> Candidate:
        """Train from scratch, in up to three attempts.

        If the plant cannot achieve the strict decrease, the safe set shrinks or vanishes. Each
        further attempt therefore asks for a third of the decrease.
        """
        normalisation = Normalisation.of_box(self.box, self.training.problem.periods)
        feature_map = FeatureMap(self.scaled.model.angles)
        for is_last_attempt in (False, False, True):
            self.net = Mlp.random(
                normalisation, _HIDDEN, self.training.rng(self.history.key), feature_map
            )
            self.hard_states = self.hard_states[:0]
            self._iterate("outline", "Estimating the safe set", _KERNEL_SCHEDULE, 0.0)
            if kernel_volume := self._volume(self.net):
                self._train_with_penalty("Training")
                required_volume = 0.0 if is_last_attempt else _MIN_KEPT_VOLUME * kernel_volume
                if self._volume(self.net) > required_volume:
                    return self._projected_candidate()
            self.history = self.history.after(TrainingEvent.RESTART)
            self._scale_decrease(1 / 3)
        raise NoSafeSetError(
            why_no_safe_set(self.scaled, None if kernel_volume else "this learner")
        )

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self._add_counterexamples(states, inputs)
        self.hard_states = np.vstack([states, self.hard_states])
        self.margins = (0.0, 0.0)
        return self._projected_candidate()

    def relaxed(self) -> Candidate | None:
        self.history = self.history.after(TrainingEvent.RELAX)
        self._scale_decrease(_MARGIN_FACTOR)
        self._train_with_penalty("Widening the margins")
        return self._projected_candidate()

    def enlarged(self, thinner: bool) -> Candidate | None:
        """Train on with a smaller strict decrease.

        Each round costs more than all before it, so each unit of effort allows only one.
        """
        if not thinner or self.enlargements >= self.training.options.scale_by_effort(1):
            return None
        self.history = self.history.after(TrainingEvent.THIN_MARGIN)
        self.enlargements += 1
        self._scale_decrease(1 / _MARGIN_FACTOR)
        before = self._volume(self.net)
        self._train_with_penalty("Enlarging")
        candidate = self._projected_candidate()
        has_grown = self._volume(self.net) > 1.01 * before
        return candidate if has_grown and not candidate.expected_failure else None

    def _scale_decrease(self, factor: float) -> None:
        self.equation = replace(
            self.equation, strict_decrease=factor * self.equation.strict_decrease
        )
        self.proof_margin = self.equation.margin

    def _train_with_penalty(self, task: str) -> None:
        self._iterate(
            "shape", task, _PENALTY_SCHEDULE, self._refine_model(f"{self.history.key}: shape")
        )

    def _projected_candidate(self) -> Candidate:
        """Project q until a search finds enough of the margin everywhere, and export it."""
        error = self._refine_model(f"{self.history.key}: polish")
        for attempt in range(_MAX_PROJECTIONS):
            decrease, exclusion = self.margins
            if min(decrease - error, exclusion) > _SUFFICIENT_MARGIN * self.proof_margin:
                break
            self._train(f"polish {attempt}", self._project, error)
        # ε must cover the model's error in (20b). It is kept small, because it is taken from the
        # margin that is left for the proof of (20a).
        spare = min(self.margins[0] - error, self.proof_margin) if self._is_20b_costly else 0.0
        epsilon = 1.3 * error + max(0.01 * self.proof_margin, 0.4 * spare)
        candidate = self._candidate(epsilon)
        if min(self.margins[0] - epsilon, self.margins[1]) < 0.05 * self.proof_margin:
            return replace(
                candidate,
                expected_failure=why_not_provable(
                    self.scaled, error, self.margins[0], self.proof_margin
                ),
            )
        return candidate

    def _project(
        self, iteration: FittedValueIteration, hard_examples: HardExamples
    ) -> tuple[Mlp, HardExamples]:
        on_progress = partial(self.training.progress, "Removing the last violations")
        return project_onto_conditions(
            iteration,
            max(self.training.options.scale_by_effort(_PROJECTION_ROUNDS), 20),
            hard_examples,
            on_progress,
        )

    def _iterate(self, name: str, task: str, schedule: TrainingSchedule, error: float) -> None:
        """Run one phase of value iteration, after which the margins are unknown."""
        scaled_schedule = schedule._replace(
            steps=self.training.options.scale_by_effort(schedule.steps)
        )
        on_progress = partial(self.training.progress, task)
        self._train(
            name,
            lambda iteration, hard_examples: iteration.run(
                scaled_schedule, hard_examples, on_progress
            ),
            error,
        )
        self.margins = 0.0, 0.0

    def _train(self, name: str, phase: _Phase, error: float) -> None:
        """Run a phase as a checkpointed stage, with a margin that covers the model's `error`."""
        count = len(self.box)

        def compute(rng: np.random.Generator) -> ArrayRecord:
            iteration = FittedValueIteration(
                self._search(rng), self.equation, self.proof_margin + 1.3 * error
            )
            net, hard_examples = phase(iteration, HardExamples.of(self.hard_states))
            return {
                **net.record(),
                **hard_examples.record(),
                "margins": np.array(hard_examples.margins(net)),
            }

        def read(record: ArrayRecord) -> tuple[Mlp, Floats, tuple[float, float]]:
            decrease, exclusion = record["margins"].reshape(2).tolist()
            hard_states = record["watched"].reshape(-1, count)
            return Mlp.of_record(record, count), hard_states, (decrease, exclusion)

        stage = f"{self.history.key}: {name}"
        self.net, self.hard_states, self.margins = self.training.stage(stage, compute, read)
