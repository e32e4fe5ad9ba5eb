"""The expert-guided learner as a linear program, with q = θ·φ(x) and Q = θ·φ(g(x, u)).

S₀ is the set that the expert π keeps safe, and δ is the margin.

    minimise    the mean of q on S₀
    subject to  q ≥ δ outside S₀,   Q(x, π(x)) ≤ βq(x) − δ on S₀,   q ≥ −1 on S₀

The form of Q meets the paper's third constraint, q(x⁺) ≤ Q(x, u), up to the error of g. The bound
−1 fixes the scale. The program is solved by constraint generation: it starts with a few of the
constraints, and adds those that its solution violates.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import cvxpy
import numpy as np

from learners.barrier.diagnostics import why_no_safe_set
from learners.barrier.export import GraphBuilder, clipped_expert, through_model, with_learned
from learners.core.checkpoint import ArrayRecord
from learners.core.history import TrainingEvent, TrainingHistory
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.linear_program import basis
from learners.scaled_problem import scale_problem
from learners.viability.expert_rollouts import expert_estimate, expert_policy
from learners.viability.signed_distance import signed_distance_labels
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

# The bound on each |θ|. Larger weights cancel one another, which loosens the bounds of a proof.
_MAX_WEIGHT = 30.0
# The artificial disturbances that shrink S₀, as shares of the expert's mean step. They are tried in
# turn, and they appear in the names of stored stages.
_EXTRA_DISTURBANCES = (0.0, 0.05, 0.2)
# The most violated constraints that are added after one solve.
_CUTS = 400
# The most solves for one candidate.
_MAX_SOLVES = 25


class LinearProgramTrainer(Trainer):
    """Finds the weights θ of fixed basis functions by linear programming."""

    def __init__(self, training: Training) -> None:
        self.training = training
        rng = training.rng("setting")
        self.scaled = scale_problem(training, rng)

    def first(self) -> Candidate:
        """Solve the program, with a smaller S₀ each time that it is infeasible.

        No margin exists where the expert only just keeps the boundary of S₀ safe.
        """
        for extra in _EXTRA_DISTURBANCES[:-1]:
            with suppress(NoSafeSetError):
                return self._start(extra)
        return self._start(_EXTRA_DISTURBANCES[-1])

    def _start(self, extra: float) -> Candidate:
        """Set up and solve the program, for the S₀ that withstands this `extra` disturbance."""
        training = self.training
        scaled = self.scaled
        rng = self.training.rng(f"push {extra}")
        states = scaled.region.sample(1000, rng)
        offsets = extra * np.diag(np.abs(self._expert_successors(states)[0] - states).mean(axis=0))
        disturbance_vertices = (
            scaled.disturbance_vertices[:, None] + np.vstack([offsets, -offsets])
        ).reshape(-1, len(offsets))
        disturbed = replace(scaled, disturbance_vertices=np.unique(disturbance_vertices, axis=0))
        self.estimate = expert_estimate(disturbed, rng)
        labels = signed_distance_labels(
            self.estimate, scaled, 2 * training.hyperparameters.label_count, rng
        )
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(scaled, "the expert"))
        self.inside = labels.states[labels.distances < 0]
        self.outside = labels.states[labels.distances >= 0]
        self.inside_states = self.estimate.sample_inside(20_000, rng)
        count = max(training.options.scale_by_effort(60 * len(scaled.region)), 30)
        if training.options.features == "polynomial":
            self.features = basis.polynomial(scaled.extended_domain, count)
        else:
            self.features = basis.radial(labels, count)
        names = training.problem.states.names
        vector = graph.concat([graph.variable(name) for name in names])
        self.evaluate = Function([self.features(vector)], names)
        state_changes = labels.normalisation(
            self._expert_successors(self.inside)[0]
        ) - labels.normalisation(self.inside)
        # β lets q halve in about the time that the expert takes to cross half of S₀.
        self.beta = round(
            float(np.clip(1 - np.linalg.norm(state_changes, axis=1).mean(), 0.8, 0.999)), 3
        )
        self.margin = 0.1 * (1 - self.beta)
        self.history = TrainingHistory(start=f"push {extra}")
        return self._candidate()

    def _candidate(self) -> Candidate:
        count = self.evaluate.width
        weights = self.training.stage(
            self.history.key, self._solve, lambda r: r["θ"].reshape(count)
        )
        if not (self.evaluate(self.inside_states) @ weights < 0).any():
            raise NoSafeSetError(why_no_safe_set(self.scaled, "the linear program"))
        epsilon = self.margin / 2
        state = partial(self._node, weights, 2 * epsilon / (1 - self.beta))
        functions: dict[str, GraphBuilder] = {
            "state": state,
            "state_action": through_model(self.scaled, state),
        }
        problem = self.training.problem
        expert = clipped_expert(problem)
        learned = with_learned(problem, functions, self.scaled.model, beta=self.beta, expert=expert)
        return Candidate(learned, epsilon)

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        held = self.estimate.contains(states)
        # A step that overshoots between samples starts or ends too close to a constraint.
        constraints = self.scaled.constraints.covering(states, inputs)
        if np.any(constraints.overshoot > self.scaled.constraints.overshoot):
            self.scaled = replace(self.scaled, constraints=constraints)
            self.estimate = expert_estimate(self.scaled, self.training.rng("overshoot"))
            kept = self.estimate.contains(self.inside)
            self.outside = np.vstack([self.outside, self.inside[~kept]])
            self.inside = self.inside[kept]
            held &= self.estimate.contains(states)
        self.inside = np.vstack([self.inside, states[held]])
        self.outside = np.vstack([self.outside, states[~held]])
        self.history = self.history.after(TrainingEvent.REPAIR)
        self.margin *= 1.4
        return self._candidate()

    def relaxed(self) -> Candidate | None:
        self.history = self.history.after(TrainingEvent.RELAX)
        self.margin *= 2
        return self._candidate()

    def _node(self, weights: Floats, shift: float, vector: Node) -> Node:
        return graph.affine(self.features(vector), weights[None], [shift])

    def _expert_successors(self, states: Floats) -> list[Floats]:
        """Return the next states under the expert, for each scenario."""
        inputs = self.training.problem.inputs.clip(expert_policy(self.scaled)(states))
        return list(self.scaled.outcomes(states, inputs).swapaxes(0, 1))

    def _constraints(self) -> tuple[Floats, Floats]:
        """Return all the constraints, as rows·θ ≤ limits."""
        nonterminal = self.inside[~self.scaled.is_terminal(self.inside)]
        now = self.beta * self.evaluate(nonterminal)
        blocks = [
            (-self.evaluate(self.outside), -self.margin),
            (-self.evaluate(self.inside[::4]), 1.0),
            *(
                (self.evaluate(later) - now, -self.margin)
                for later in self._expert_successors(nonterminal)
            ),
        ]
        limits = np.concatenate([np.full(len(rows), limit) for rows, limit in blocks])
        return np.vstack([rows for rows, _ in blocks]), limits

    def _solve(self, rng: np.random.Generator) -> ArrayRecord:
        """Find θ by constraint generation, dropping the slackest constraints after each solve."""
        rows, limits = self._constraints()
        cost = self.evaluate(self.inside_states).mean(axis=0)
        weights = cvxpy.Variable(rows.shape[1])
        taken = rng.choice(len(rows), 4 * _CUTS)
        for solve in range(_MAX_SOLVES):
            self.training.progress("Solving the linear program", solve / _MAX_SOLVES)
            constraints = [
                rows[taken] @ weights <= limits[taken],
                cvxpy.abs(weights) <= _MAX_WEIGHT,
            ]
            program = cvxpy.Problem(cvxpy.Minimize(cost @ weights), constraints)
            try:
                # Warnings of inaccuracy are ignored, because the prover checks the result.
                with warnings.catch_warnings(action="ignore"):
                    program.solve(solver=cvxpy.CLARABEL)
            except cvxpy.SolverError:
                weights.value = None
            if weights.value is None:
                raise NoSafeSetError(why_no_safe_set(self.scaled, "the linear program"))
            violation = rows @ weights.value - limits
            violated = np.flatnonzero(violation > 0.1 * self.margin)
            if not len(violated):
                break
            chances = violation[violated] / violation[violated].sum()
            cuts = rng.choice(violated, min(_CUTS, len(violated)), replace=False, p=chances)
            binding = taken[np.argsort(-violation[taken])[: 3 * _CUTS]]
            taken = np.concatenate([binding, cuts, [violation.argmax()]])
        return {"θ": weights.value}
