"""The base class of the trainers whose Q is q composed with the one-step model g."""

from dataclasses import replace
from functools import partial

import numpy as np

from learners.barrier.conditions import BETA
from learners.barrier.diagnostics import advice_on_domain
from learners.barrier.export import GraphBuilder, through_model, with_learned, with_slack
from learners.barrier.model_error import model_error, refitted_model
from learners.barrier.violation_search import ViolationSearch
from learners.core.checkpoint import ArrayRecord
from learners.core.data import join
from learners.core.history import TrainingEvent, TrainingHistory
from learners.core.trainer import Candidate, Trainer, Training
from learners.equations.model import EquationsModel
from learners.identification.model import StepModel
from learners.nn.mlp import Mlp
from learners.nn.state_limits import StateLimits
from learners.scaled_problem import scale_problem, with_counterexamples
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.expressions.graph import Node


class ModelBasedTrainer(Trainer):
    """Keeps g accurate enough, and exports the Q of `learners.barrier.conditions`.

    A subclass trains q, and sets the three attributes below.
    """

    # The network q.
    net: Mlp
    # A box that contains S = {q ≤ 0}.
    box: Box
    # The part of the strict-decrease margin that absorbs the looseness of the prover's bounds.
    proof_margin: float

    def __init__(self, training: Training) -> None:
        self.training = training
        self.history = TrainingHistory()
        # "setting" names a random stream. Renaming it would change what each seed gives.
        self.scaled = scale_problem(training, training.rng("setting"))
        # The transitions at which a candidate failed.
        self.counterexamples: Transitions | None = None
        # If a subclass sets these limits L, then q = max{net, L}.
        self.limits: StateLimits | None = None

    def _add_counterexamples(self, states: Floats, inputs: Floats) -> None:
        """Begin a repair, and query the plant at the counterexamples unless it is a log."""
        self.history = self.history.after(TrainingEvent.REPAIR)
        if self.training.sampler.log is None:
            found = self.training.sampler.at(states, inputs)
            self.counterexamples = (
                found if self.counterexamples is None else join(self.counterexamples, found)
            )
            self.scaled = with_counterexamples(self.scaled, found)

    def _candidate(self, epsilon: float) -> Candidate:
        """Export q and Q. Adding a level to both gives the paper's form, S = {q ≤ 2ε/(1−β)}."""
        advice = advice_on_domain(self.scaled, self._boundary_states())
        if self.training.options.model == "none":  # `direct_q` fits Q, and exports both.
            return Candidate(self.training.problem, advice=advice)
        level = 2 * epsilon / (1 - BETA)
        functions = self._barriers(level)
        actions = self.scaled.actions.tolist()
        model = self.scaled.model
        problem = with_learned(self.training.problem, functions, model, beta=BETA, actions=actions)
        return Candidate(problem, epsilon, advice)

    def _barriers(self, level: float) -> dict[str, GraphBuilder]:
        """Return the builders of q and Q, for which S = {q ≤ level}."""
        network = partial(self.net.node, shift=level)
        limits = self.limits
        if limits is None:
            return {"state": network, "state_action": with_slack(self.scaled, network, level)}

        def state(vector: Node) -> Node:
            return graph.apply("max", network(vector), limits.node(vector, level))

        return {"state": state, "state_action": through_model(self.scaled, state)}

    @property
    def _is_20b_costly(self) -> bool:
        """Whether (20b) costs more to prove than (20a), so that ε should take more of the margin.

        That is so where the proof encloses a flow, or must cover parameters or sensor error.
        """
        problem = self.training.problem
        return bool(problem.derivatives or len(problem.parameters) or problem.has_measurement_error)

    def _refine_model(self, name: str) -> float:
        """Refit g up to twice while its error takes much of the margin, and return that error.

        If the error still exceeds the whole margin after one refit, g gets larger networks.
        The plant's own equations cannot be refitted, but may get more scenarios.
        """
        training = self.training
        for attempt in range(3):
            search = self._search(training.rng(f"{name} error {attempt}"))
            error = model_error(search, training.sampler, self.counterexamples)
            model = self.scaled.model
            if isinstance(model, EquationsModel) and error > 0.3 * self.proof_margin:
                return self._try_finer_scenarios(model, error, training.rng(f"{name} finer"))
            if not (isinstance(model, StepModel) and model.nets):
                break
            if attempt == 2 or error < 0.15 * self.proof_margin:
                break
            if attempt == 1 and error > self.proof_margin:
                self.scaled = replace(self.scaled, model=model.widened(search.rng))
            training.progress("Fitting the one-step model", attempt / 2)
            model = training.stage(f"{name} g {attempt}", self._refit, model.restored)
            self.scaled = replace(self.scaled, model=model)
        return error

    def _try_finer_scenarios(
        self, model: EquationsModel, error: float, rng: np.random.Generator
    ) -> float:
        """Take more scenarios if they at least halve the `error`, and return what is left of it."""
        if model.scenarios.finer is None:
            return error
        finer = replace(self.scaled, model=replace(model, scenarios=model.scenarios.finer))
        search = ViolationSearch(finer, self.box, self.net, rng)
        less = model_error(search, self.training.sampler, self.counterexamples)
        if less > error / 2:
            return error
        self.scaled = finer
        return less

    def _refit(self, rng: np.random.Generator) -> ArrayRecord:
        steps = self.training.options.scale_by_effort(80)
        sampler = self.training.sampler
        return refitted_model(self._search(rng), sampler, steps, self.counterexamples).record()

    def _search(self, rng: np.random.Generator) -> ViolationSearch:
        return ViolationSearch(self.scaled, self.box, self.net, rng, self.limits)

    def _boundary_states(self) -> Floats:
        """Sample the boundary of S, or the whole box if no boundary is found."""
        rng = self.training.rng("edge")
        states = self.training.problem.states.clip(self._search(rng).boundary(2000))
        states = states[np.abs(self.net(states)) < 0.3]
        return states if len(states) >= 20 else self.box.sample(500, rng)

    def _volume(self, net: Mlp) -> float:
        """Estimate the volume of {net ≤ 0} within the constraints, in the states that can vary."""
        states = self.box.sample(100_000, self.training.rng("volume"))
        inside = (net(states) <= 0) & (self.scaled.constraint_value(states) <= 0)
        return float(inside.mean() * np.prod(self.box.width[self.box.width > 0]))
