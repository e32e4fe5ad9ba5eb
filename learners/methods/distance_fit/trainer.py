"""The default learners. Each estimates the safe set in its own way, and q is then shaped to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.diagnostics import why_no_safe_set, why_not_provable
from learners.barrier.model_based_trainer import ModelledTrainer
from learners.barrier.model_error import model_error
from learners.core.checkpoint import Record
from learners.core.scaled_problem import Setting, with_actions_for
from learners.core.trainer import Candidate, NoSafeSetError, Training
from learners.methods.distance_fit.penalty_method import Shaping, fit
from learners.nn.mlp import Mlp
from learners.viability.signed_distance import Estimate, Labels, label
from systems.arrays import Bools, Floats
from systems.box import Box

Estimator = Callable[[Training, Setting, np.random.Generator], Estimate]

_THINNING = 2.0
_WORTHWHILE = 0.015  # Enlarging stops when a round gains less than this share.


class ShapedTrainer(ModelledTrainer):
    """The margin of the conditions is `room`, for the proof, plus the error of g as q sees it."""

    def __init__(self, training: Training, estimator: Estimator) -> None:
        super().__init__(training)
        self.estimator = estimator
        self.suspects = np.empty((0, len(training.problem.states)))
        self.volumes: list[float] = []  # Of the candidates that were proved.
        self.outline, self.box = training.stage("outline", self._outline, self._read_outline)
        self.net = self.outline
        self.setting = with_actions_for(self.setting, self.net.frame, self._edge())
        self.stride, sizes = self._stride(), training.sizes
        self.room, self.decay = sizes.room * self.stride, sizes.decay
        self.settled = False  # Whether the last round reached its margin.
        self.lift = 0.0  # The labels are those of {q ≤ lift}.

    def first(self) -> Candidate:
        for _ in range(3):
            candidate = self._round("Training")
            if self._volume(self.net) > 0.25 * self._volume(self.outline):
                break
            self.history += " again"
            last, self.net = self.net, self.outline
            self.room, self.decay = self.room / 5, self.decay / 5
        else:
            if not self._volume(last):
                raise NoSafeSetError(why_no_safe_set(self.setting))
            self.net, self.room = last, 5 * self.room
        return candidate

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self._note_failures(states, inputs)
        self.suspects = np.vstack([self.suspects, states])
        if self.settled and self.history.endswith("repair repair"):
            self.room *= 1.5
        return self._round("Repairing", start=0.9, share=0.25)

    def relaxed(self) -> Candidate | None:
        self.history += " relax"
        self.room, self.decay = self.room * _THINNING, self.decay * _THINNING
        return self._round("Widening the margins", start=0.3, share=0.7)

    def enlarged(self, thinner: bool) -> Candidate | None:
        self.history += " thinner" if thinner else " enlarge"
        self.volumes.append(self._volume(self.net))
        if len(self.volumes) > 1 and self.volumes[-1] < (1 + _WORTHWHILE) * self.volumes[-2]:
            return None
        if thinner:
            self.room, self.decay = self.room / _THINNING, self.decay / _THINNING
        self.lift = 0.15
        candidate = self._round("Enlarging", start=0.55)
        return candidate if self._volume(self.net) > 1.002 * max(self.volumes) else None

    def _round(self, task: str, start: float = 0.0, share: float = 1.0) -> Candidate:
        """Shape q, and go on while its margin does not cover the error of g with room to spare."""
        labels = self._labels(self.training.rng(f"{self.history} labels"))
        self.box = labels.box
        for attempt in range(3):
            name = f"{self.history}: {attempt}"
            error = self._mend_model(name)
            compute = partial(self._shape, task, labels, self.room + 1.2 * error, start, share)
            self.net = self.training.stage(f"{name} q", compute, self.net.restored)
            rng = self.training.rng(f"{name} check")
            error = model_error(self._search(rng), self.training.experience, self.known)
            pool = self._search(rng).thorough(self.suspects, self.training.sizes)
            decrease, exclusion = (-part.max(initial=-1.0) for part in pool.shortfalls(self.net))
            self.settled = decrease - error > 0.25 * self.room and exclusion > 0
            if self.settled or attempt == 2:
                break
            # Some plants allow only a thin margin at a few states, such as a car beside a wall.
            self.suspects = np.vstack([self.suspects, pool.moving[:50], pool.excluded[:20]])
            self.room, start, share = 0.6 * self.room, 0.9, 0.25
        spare = float(np.clip(decrease - error, 0.1 * self.room, 2 * self.room))
        candidate = self._candidate(error + 0.55 * spare)
        if decrease - error < 0.1 * self.room:
            return replace(candidate, doubt=why_not_provable(error, decrease, self.room))
        return candidate

    def _outline(self, rng: np.random.Generator) -> Record:
        training, sizes = self.training, self.training.sizes
        labels = label(self.estimator(training, self.setting, rng), self.setting, sizes.labels, rng)
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(self.setting, "this learner"))
        tick = partial(training.progress, "Fitting the outline")
        net = fit(labels, sizes, max(training.recipe.steps(2 * sizes.steps // 3), 15), rng, tick)
        return {**net.record(), "box": np.array([labels.box.low, labels.box.high])}

    def _read_outline(self, record: Record) -> tuple[Mlp, Box]:
        states = self.training.problem.states
        low, high = record["box"].reshape(2, len(states))
        return Mlp.of_record(record, len(states)), Box(states.names, low, high)

    def _shape(
        self,
        task: str,
        labels: Labels,
        margin: float,
        start: float,
        share: float,
        rng: np.random.Generator,
    ) -> Record:
        steps = max(self.training.recipe.steps(round(share * self.training.sizes.steps)), 8)
        tick = partial(self.training.progress, task)
        sizes = replace(self.training.sizes, decay=self.decay)
        shaping = Shaping(self.setting, labels, sizes, self.stride, margin, self.suspects, rng)
        return shaping.run(self.net, steps, start, tick).record()

    def _labels(self, rng: np.random.Generator) -> Labels:
        def holds(states: Floats) -> Bools:
            return (self.outline(states) <= 0) | (self.net(states) <= self.lift)

        count = self.training.sizes.labels
        labels = label(Estimate(holds, self.box), self.setting, count, rng, self.net.frame)
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(self.setting, "this learner"))
        return labels

    def _stride(self) -> float:
        """How far one step typically can move q, on the boundary of S."""
        states = self._edge()
        moves = self.net(self.setting.successors(states)) - self.net(states)[:, None, None]
        return float(np.clip(np.quantile(np.abs(moves).max(axis=(1, 2)), 0.5), 1e-3, 1.0))
