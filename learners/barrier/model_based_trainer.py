"""What the learners share whose Q is q∘g: the upkeep of g, and the barrier that they offer."""

from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.conditions import BETA
from learners.barrier.diagnostics import advice_on_walls
from learners.barrier.export import Builder, with_learned, with_slack
from learners.barrier.model_error import model_error, with_closer_model
from learners.barrier.violation_search import ViolationSearch
from learners.core.checkpoint import Record
from learners.core.data import join
from learners.core.scaled_problem import derive_setting, with_walls_for
from learners.core.trainer import Candidate, Trainer, Training
from learners.nn.mlp import Mlp
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.transitions import Transitions


class ModelledTrainer(Trainer):
    """Learns q and g, and offers the Q of `learners.barrier.conditions`."""

    net: Mlp  # q
    box: Box  # Holds {q ≤ 0}.
    room: float  # The margin that is left to the proof.

    def __init__(self, training: Training) -> None:
        self.training = training
        self.history = "first"  # Names the stages in the checkpoint.
        self.setting = derive_setting(training.experience, training.rng("setting"))
        self.known: Transitions | None = None  # Transitions at which a candidate failed.

    def _note_failures(self, states: Floats, inputs: Floats) -> None:
        self.history += " repair"
        if self.training.experience.log is None:
            found = self.training.experience.at(states, inputs)
            self.known = found if self.known is None else join(self.known, found)
            self.setting = with_walls_for(self.setting, found)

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

    def _search(self, rng: np.random.Generator) -> ViolationSearch:
        return ViolationSearch(self.setting, self.box, self.net, rng)

    def _edge(self) -> Floats:
        """States on the boundary of S, or anywhere if it has none."""
        rng = self.training.rng("edge")
        states = self.training.problem.states.clip(self._search(rng).boundary(2000))
        states = states[np.abs(self.net(states)) < 0.3]
        return states if len(states) >= 20 else self.box.sample(500, rng)

    def _volume(self, net: Mlp) -> float:
        """Of {net ≤ 0}, in the units of the states that can vary."""
        states = self.box.sample(100_000, self.training.rng("volume"))
        inside = (net(states) <= 0) & (self.setting.excess(states) <= 0)
        return float(inside.mean() * np.prod(self.box.width[self.box.width > 0]))
