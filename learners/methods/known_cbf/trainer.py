"""The supervised learner, for Theorem 1: Q(x, u) = max{h(x), B(g(x, u))/β}.

h and B are known, so at most the one-step model g is regressed on the transitions.
"""

import numpy as np

from learners.barrier.export import with_learned
from learners.core.checkpoint import ArrayRecord
from learners.core.data import join, sample_with_faces
from learners.core.trainer import Candidate, Trainer, Training
from learners.core.uncertain_steps import UncertainSteps
from learners.equations.model import EquationsModel, equations_model
from learners.equations.unwrapping import of_next_state
from learners.identification.model import StepModel, fit_step_model
from learners.methods.known_cbf.parameters import KnownCbf
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

# The number of transitions to which g is fitted.
_TRANSITIONS = 30_000


class KnownCbfTrainer(Trainer):
    """Builds Q from the user's control barrier function B and the model g."""

    def __init__(self, training: Training) -> None:
        self.training = training
        problem = training.problem
        rng = training.rng("transitions")
        assert problem.cbf is not None
        self.cbf = Function([problem.cbf], problem.states.names)
        # Theorem 1 bounds the error on the whole domain.
        self.data = training.sampler.draw(sample_with_faces(problem.states, _TRANSITIONS, rng), rng)
        domain = problem.states * problem.inputs
        self.model: EquationsModel | StepModel = (
            equations_model(problem, self.data.states, self.data.inputs)
            if training.options.model == "equations"
            else fit_step_model(self.data, domain, domain, 20, rng)
        )
        self.rounds = 0

    def first(self) -> Candidate:
        if isinstance(self.model, StepModel):
            self.training.progress("Fitting the one-step model", 0.0)
            self.rounds += 1
            self.model = self.training.stage(f"g {self.rounds}", self._refit, self.model.restored)
        self.known = KnownCbf.of(self.training, self.model, self._error())
        return self._candidate()

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """Refit g if its error is larger at the counterexamples than was known.

        Otherwise the violation is a fault of B itself, which training cannot remove.
        """
        can_refit = isinstance(self.model, StepModel) and self.model.nets
        if self.training.sampler.log is not None or not can_refit:
            return None
        before = self._error()
        self.data = join(self.data, self.training.sampler.at(states, inputs))
        return self.first() if self._error() > 1.05 * before else None

    def relaxed(self) -> Candidate | None:
        self.known = self.known.with_tripled_level()
        return self._candidate()

    def _refit(self, rng: np.random.Generator) -> ArrayRecord:
        """Fit g most closely in the states to which B is most sensitive."""
        assert isinstance(self.model, StepModel)
        reached = self.training.problem.wrap(self.data.next_states)
        slopes = np.nan_to_num(np.abs(self.cbf.jacobian(reached)[1][:, 0]), posinf=0)
        importance = slopes + 0.1 * slopes.mean(axis=0) + 1e-300
        return self.model.refined(
            self.data, importance, self.training.options.scale_by_effort(100), rng
        ).record()

    def _error(self) -> float:
        """Return the largest difference seen between B(y⁺) and B(g + the centre of w's box)."""
        data = self.data
        problem = self.training.problem
        rng = self.training.rng("error")
        slopes = self.cbf.jacobian(problem.wrap(data.next_states))[1][:, 0]
        predicted = self.model(data.states, data.inputs) + problem.disturbance.centre
        steps = UncertainSteps(self.training.sampler)
        extremes = [steps.worst(data, sign * slopes, rng)[0] for sign in (-1, 1)]
        expected, *ends = (self.cbf(problem.wrap(each)) for each in (predicted, *extremes))
        return float(np.nanmax(np.abs(np.array(ends) - expected)))

    def _candidate(self) -> Candidate:
        problem = self.training.problem
        known = self.known

        def build(vector: Node) -> Node:
            following = self.model.node(vector)
            middle = problem.disturbance.centre
            following = following + graph.constant(middle) if middle.any() else following
            future = of_next_state(problem, known.node)(following) / known.beta
            parts = {name: graph.select(vector, [i]) for i, name in enumerate(problem.states.names)}
            return graph.apply("max", graph.substitute(problem.constraint, parts), future)

        learned = with_learned(problem, {"state_action": build}, self.model, **known.table())
        return Candidate(learned, known.epsilon, expected_failure=known.expected_failure)
