"""The default learners. Each estimates the safe set in its own way, and q is then shaped to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from learners.advice import advice_on_walls, why_no_safe_set, why_not_provable
from learners.checkpoint import Record
from learners.conditions import BETA
from learners.experience import join
from learners.export import Builder, with_learned, with_slack
from learners.mlp import Mlp
from learners.model_error import model_error, with_closer_model
from learners.outline import Estimate, Labels, label
from learners.search import Search
from learners.setting import Setting, derive_setting, with_actions_for, with_walls_for
from learners.shaping import Shaping, fit
from learners.training import Candidate, NoSafeSetError, Trainer, Training
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.transitions import Transitions

Estimator = Callable[[Training, Setting, np.random.Generator], Estimate]

_THINNING = 2.0
_WORTHWHILE = 0.015  # Enlarging stops when a round gains less than this share.


class ShapedTrainer(Trainer):
    """Learns q and g, and offers the Q of `learners.conditions`.

    The margin of the conditions is `room`, for the proof, plus the error of g as q sees it.
    """

    def __init__(self, training: Training, estimator: Estimator) -> None:
        self.training, self.estimator = training, estimator
        self.history = "first"  # Names the stages in the checkpoint.
        self.setting = derive_setting(training.experience, training.rng("setting"))
        self.suspects = np.empty((0, len(training.problem.states)))
        self.known: Transitions | None = None  # Transitions at which a candidate failed.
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
        self.history += " repair"
        self.suspects = np.vstack([self.suspects, states])
        if self.training.experience.log is None:
            found = self.training.experience.at(states, inputs)
            self.known = found if self.known is None else join(self.known, found)
            self.setting = with_walls_for(self.setting, found)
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

    def _candidate(self, epsilon: float) -> Candidate:
        """Adding the level to q and Q gives them the paper's form, with S = {q ≤ 2ε/(1−β)}."""
        level = 2 * epsilon / (1 - BETA)
        state = partial(self.net.node, shift=level)
        functions: dict[str, Builder] = {
            "state": state,
            "state_action": with_slack(self.setting, state, level),
        }
        actions = self.setting.actions.tolist()
        problem = with_learned(self.training.problem, functions, beta=BETA, actions=actions)
        return Candidate(problem, epsilon, advice_on_walls(self.setting, self._edge()))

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

    def _mend_model(self, name: str) -> float:
        """Fit g more closely while its error takes much of the margin, and return that error."""
        training = self.training
        for attempt in range(3):
            search = self._search(training.rng(f"{name} error {attempt}"))
            error = model_error(search, training.experience, self.known)
            if attempt == 2 or error < 0.15 * self.room or not self.setting.model.nets:
                break
            if attempt == 1 and error > self.room:
                self.setting = replace(self.setting, model=self.setting.model.widened(search.rng))
            training.progress("Fitting the one-step model", attempt / 2)
            model = training.stage(f"{name} g {attempt}", self._refit, self.setting.model.restored)
            self.setting = replace(self.setting, model=model)
        return error

    def _refit(self, rng: np.random.Generator) -> Record:
        steps, experience = self.training.recipe.steps(80), self.training.experience
        return with_closer_model(self._search(rng), experience, steps, self.known).model.record()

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

    def _search(self, rng: np.random.Generator) -> Search:
        return Search(self.setting, self.box, self.net, rng)

    def _edge(self) -> Floats:
        """States on the boundary of S, or anywhere if it has none."""
        rng = self.training.rng("edge")
        states = self.training.problem.states.clip(self._search(rng).boundary(2000))
        states = states[np.abs(self.net(states)) < 0.3]
        return states if len(states) >= 20 else self.box.sample(500, rng)

    def _stride(self) -> float:
        """How far one step typically can move q, on the boundary of S."""
        states = self._edge()
        moves = self.net(self.setting.successors(states)) - self.net(states)[:, None, None]
        return float(np.clip(np.quantile(np.abs(moves).max(axis=(1, 2)), 0.5), 1e-3, 1.0))

    def _volume(self, net: Mlp) -> float:
        """Of {net ≤ 0}, in the units of the states that can vary."""
        states = self.box.sample(100_000, self.training.rng("volume"))
        inside = (net(states) <= 0) & (self.setting.excess(states) <= 0)
        return float(inside.mean() * np.prod(self.box.width[self.box.width > 0]))
