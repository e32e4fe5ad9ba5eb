"""The learner `fqi` for four states or more, where a grid is too coarse to outline the safe set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.diagnostics import why_no_safe_set, why_not_provable
from learners.barrier.model_based_trainer import ModelledTrainer
from learners.core.checkpoint import Record
from learners.core.trainer import Candidate, NoSafeSetError, Training
from learners.methods.value_iteration.fitting import Iteration, Schedule
from learners.methods.value_iteration.hard_examples import Watchlist
from learners.methods.value_iteration.projection import settle
from learners.methods.value_iteration.targets import Gauge
from learners.nn.input_features import Lift
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Frame
from systems.arrays import Floats

_HIDDEN = (48, 48, 32)
_OUTLINE = Schedule(5000, 6e-3)
_SHAPE = Schedule(5000, 2e-3, (0.05, 1.0))
_POLISH, _MOST_POLISHES = 100, 3  # The rounds of one, and how many.
_ENOUGH = 0.3  # The share of the margin that must be found to hold.
_THINNING = 1.6
_COLLAPSE = 0.7  # The share of the outline's volume that shaping should keep.

_Method = Callable[[Iteration, Watchlist], tuple[Mlp, Watchlist]]


class IteratedTrainer(ModelledTrainer):
    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.gauge = Gauge.of(self.setting, training.rng("gauge"))
        self.room = self.gauge.margin
        self.box, self.enlargements = self.setting.region, 0
        self.watched = np.empty((0, len(self.box)))
        self.margins = 0.0, 0.0  # Of decrease and of exclusion, as last surveyed.

    def first(self) -> Candidate:
        """A toll that the plant cannot pay wears the set away, so it is lowered until that ends."""
        frame, lift = Frame.of_box(self.box), Lift(self.setting.model.angles)
        for last in (False, False, True):
            self.net = Mlp.random(frame, _HIDDEN, self.training.rng(self.history), lift)
            self.watched = self.watched[:0]
            self._iterate("outline", "Estimating the safe set", _OUTLINE, 0.0)
            if outline := self._volume(self.net):
                self._shape("Training")
                if self._volume(self.net) > (0.0 if last else _COLLAPSE * outline):
                    return self._polished()
            self.history += " again"
            self._scale_toll(1 / 3)
        raise NoSafeSetError(why_no_safe_set(self.setting, None if outline else "this learner"))

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        self._note_failures(states, inputs)
        self.watched, self.margins = np.vstack([states, self.watched]), (0.0, 0.0)
        return self._polished()

    def relaxed(self) -> Candidate | None:
        self.history += " relax"
        self._scale_toll(_THINNING)
        self._shape("Widening the margins")
        return self._polished()

    def enlarged(self, thinner: bool) -> Candidate | None:
        """Each round costs more than all before it, so more than one takes more effort."""
        if not thinner or self.enlargements >= self.training.recipe.steps(1):
            return None
        self.history, self.enlargements = f"{self.history} thinner", self.enlargements + 1
        self._scale_toll(1 / _THINNING)
        before = self._volume(self.net)
        self._shape("Enlarging")
        candidate = self._polished()
        return candidate if self._volume(self.net) > 1.01 * before and not candidate.doubt else None

    def _scale_toll(self, factor: float) -> None:
        self.gauge = replace(self.gauge, toll=factor * self.gauge.toll)
        self.room = self.gauge.margin

    def _shape(self, task: str) -> None:
        self._iterate("shape", task, _SHAPE, self._mend_model(f"{self.history}: shape"))

    def _polished(self) -> Candidate:
        """Close gaps, until a thorough search finds enough of the margin everywhere."""
        error = self._mend_model(f"{self.history}: polish")
        for attempt in range(_MOST_POLISHES):
            if min(self.margins[0] - error, self.margins[1]) > _ENOUGH * self.room:
                break
            self._train(f"polish {attempt}", self._polish, error)
        # What ε takes of the margin, the proof of (20a) cannot have.
        epsilon = 1.3 * error + 0.01 * self.room
        candidate = self._candidate(epsilon)
        if min(self.margins[0] - epsilon, self.margins[1]) < 0.05 * self.room:
            return replace(candidate, doubt=why_not_provable(error, self.margins[0], self.room))
        return candidate

    def _polish(self, iteration: Iteration, watched: Watchlist) -> tuple[Mlp, Watchlist]:
        tick = partial(self.training.progress, "Closing the last gaps")
        return settle(iteration, max(self.training.recipe.steps(_POLISH), 20), watched, tick)

    def _iterate(self, name: str, task: str, schedule: Schedule, error: float) -> None:
        scaled = schedule._replace(steps=self.training.recipe.steps(schedule.steps))
        tick = partial(self.training.progress, task)
        self._train(name, lambda iteration, watched: iteration.run(scaled, watched, tick), error)
        self.margins = 0.0, 0.0

    def _train(self, name: str, method: _Method, error: float) -> None:
        count = len(self.box)

        def compute(rng: np.random.Generator) -> Record:
            iteration = Iteration(self._search(rng), self.gauge, self.room + 1.3 * error)
            net, watched = method(iteration, Watchlist.of(self.watched))
            return {**net.record(), **watched.record(), "margins": np.array(watched.margins(net))}

        def read(record: Record) -> tuple[Mlp, Floats, tuple[float, float]]:
            decrease, exclusion = record["margins"].reshape(2).tolist()
            watched = record["watched"].reshape(-1, count)
            return Mlp.of_record(record, count), watched, (decrease, exclusion)

        stage = f"{self.history}: {name}"
        self.net, self.watched, self.margins = self.training.stage(stage, compute, read)
