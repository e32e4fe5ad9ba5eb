"""The model `none` under Theorem 1: Q(x, u) = max{h(x), (B(x) + A(x, u))/β}.

h and the user's control barrier function B are known. The network A is regressed on B(x⁺) − B(x),
which is of the order of one step. The theorem bounds its error in the whole domain, on both sides.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from learners.barrier.export import with_learned
from learners.core.checkpoint import ArrayRecord
from learners.core.data import sample_with_faces, state_action_pairs
from learners.core.queried_model import QueriedModel
from learners.core.trainer import Candidate, Trainer, Training
from learners.core.uncertain_steps import UncertainSteps
from learners.identification.model import fit_step_model
from learners.methods.direct_q.network import DIRECT_NOTE, fit_record, new_network, restored_fit
from learners.methods.direct_q.regression import FitBudget, Labels, fit_minimax
from learners.methods.known_cbf.parameters import KnownCbf
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import Model
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

# The widths of the hidden layers of A.
_HIDDEN = (24, 20)
# The most rounds of one fit at an effort of 1, and its number of labelled points.
_ROUNDS = 60
_POINTS = 30_000
# The fit ends once its error is below this share of what the level allows with an exact model.
_GOAL = 0.5
# The error between a log's rows cannot be searched for. It is taken as this multiple of theirs.
_LOG_FACTOR = 2.5


@dataclass(frozen=True, eq=False)
class ChangeOfCbf:
    """The regression of A/`scale`. With uncertainty, it takes the middle of B's range at x⁺."""

    training: Training
    scale: float = 1.0

    @cached_property
    def domain(self) -> Box:
        return self.training.problem.states * self.training.problem.inputs

    def draw(self, count: int, rng: np.random.Generator) -> Labels:
        states = sample_with_faces(self.training.problem.states, count, rng)
        return self._labels(self.training.sampler.draw(states, rng))

    def near(self, pairs: Floats) -> Labels:
        """A log cannot be queried, so it gives no further points."""
        states, inputs = np.hsplit(pairs, [len(self.training.problem.states)])
        if self.training.sampler.log is not None or not len(pairs):
            return Labels(pairs[:0], np.empty(0), np.empty(0))
        return self._labels(self.training.sampler.at(states, inputs))

    def changes(self, data: Transitions) -> Floats:
        """Return B(x⁺) − B(x) at the two extremes of the uncertainty, as [2, transitions]."""
        wrap = self.training.problem.wrap
        slopes = self._cbf.jacobian(wrap(data.next_states))[1][:, 0]
        rng = self.training.rng("error")
        ends = [self._steps.worst(data, sign * slopes, rng)[0] for sign in (-1, 1)]
        return np.array([self._cbf(wrap(end))[:, 0] for end in ends]) - self._cbf(data.states).T

    def _labels(self, data: Transitions) -> Labels:
        targets = self.changes(data).mean(axis=0) / self.scale
        labels = Labels(state_action_pairs(data), targets, np.ones(len(data)))
        return labels.take(np.flatnonzero(np.isfinite(targets)))

    @cached_property
    def _cbf(self) -> Function:
        problem = self.training.problem
        assert problem.cbf is not None
        return Function([problem.cbf], problem.states.names)

    @cached_property
    def _steps(self) -> UncertainSteps:
        return UncertainSteps(self.training.sampler)


class DirectCbfTrainer(Trainer):
    """Fits A, and then chooses the level and β that its error allows."""

    def __init__(self, training: Training) -> None:
        self.training = training
        problem = training.problem
        rng = training.rng("transitions")
        self.data = training.sampler.draw(sample_with_faces(problem.states, _POINTS, rng), rng)
        unscaled = ChangeOfCbf(training)
        self.regression = replace(
            unscaled, scale=float(np.nanstd(unscaled.changes(self.data))) or 1
        )
        domain = unscaled.domain
        # Choosing β needs steps that a log does not hold. The fit to it serves that choice alone.
        self.model: Model = (
            QueriedModel(training.sampler)
            if training.sampler.log is None
            else fit_step_model(self.data, domain, domain, 20, rng)
        )
        self.known = KnownCbf.of(training, self.model, 0.0)
        self.goal = _GOAL * self.known.beta * self.known.epsilon
        normalisation = Normalisation.of_box(problem.states, problem.periods)
        self.net = new_network(normalisation, problem.inputs, _HIDDEN, rng)
        self.hard_pairs = np.empty((0, len(domain)))
        self.fits = 0

    def first(self) -> Candidate:
        self.fits += 1
        self.net, self.hard_pairs = self.training.stage(
            f"direct Q {self.fits}", self._fit, partial(restored_fit, self.net)
        )
        self.error = self._error(self.hard_pairs)
        self.known = KnownCbf.of(self.training, self.model, self.error)
        return self._candidate()

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        """Fit again if the error is larger at the counterexamples than was known.

        Otherwise the violation is a fault of B itself, which training cannot remove.
        """
        self.hard_pairs = np.vstack([np.hstack([states, inputs]), self.hard_pairs])
        return self.first() if self._error(self.hard_pairs) > 1.05 * self.error else None

    def relaxed(self) -> Candidate | None:
        self.known = self.known.with_tripled_level()
        return self._candidate()

    def _fit(self, rng: np.random.Generator) -> ArrayRecord:
        rounds = max(self.training.options.scale_by_effort(_ROUNDS), 3)
        budget = FitBudget(rounds, _POINTS, self.goal / self.regression.scale)
        on_progress = partial(self.training.progress, "Fitting Q to transitions")
        return fit_record(
            *fit_minimax(self.net, self.regression, self.hard_pairs, budget, rng, on_progress)
        )

    def _error(self, pairs: Floats) -> float:
        """Return the largest |A − (B(x⁺) − B(x))| on the first transitions and at these points."""
        sampler = self.training.sampler
        parts = [self.data]
        if sampler.log is None:
            parts.append(sampler.at(*np.hsplit(pairs, [len(self.training.problem.states)])))
        scale = self.regression.scale
        errors = [
            self.regression.changes(part) - scale * self.net(state_action_pairs(part))
            for part in parts
        ]
        factor = 1.0 if sampler.log is None else _LOG_FACTOR
        return factor * float(np.nanmax(np.abs(np.hstack(errors))))

    def _candidate(self) -> Candidate:
        problem = self.training.problem
        known = self.known

        def build(vector: Node) -> Node:
            states = dict(zip(problem.states.names, vector.args, strict=False))
            now = graph.substitute(known.node, states)
            later = now + self.net.node(vector, scale=self.regression.scale)
            return graph.apply(
                "max", graph.substitute(problem.constraint, states), later / known.beta
            )

        learned = with_learned(problem, {"state_action": build}, note=DIRECT_NOTE, **known.table())
        return Candidate(learned, known.epsilon, expected_failure=known.expected_failure)
