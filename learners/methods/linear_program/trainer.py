"""The expert-guided learner as a linear program, with q = θ·φ(x) and Q = θ·φ(g(x, u)).

    minimise    the mean of q on S₀
    subject to  q ≥ δ outside S₀,   Q(x, π(x)) ≤ βq(x) − δ on S₀,   q ≥ −1 on S₀

Q's form meets the paper's third constraint up to the error of g. The bound −1 fixes the scale.
The program starts with a few of the constraints, and takes in those that its solution breaks.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

import cvxpy
import numpy as np

from learners.barrier.diagnostics import why_no_safe_set
from learners.barrier.export import Builder, clipped_expert, through_model, with_learned
from learners.core.checkpoint import Record
from learners.core.scaled_problem import derive_setting
from learners.core.trainer import Candidate, NoSafeSetError, Trainer, Training
from learners.methods.linear_program import basis
from learners.viability.expert_rollouts import expert_estimate, expert_policy
from learners.viability.signed_distance import label
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node

_LARGEST_WEIGHT = 30.0  # Larger weights cancel one another, which loosens the bounds of a proof.
_PUSHES = (0.0, 0.05, 0.2)
_CUTS, _MOST_SOLVES = 400, 25


class LinearTrainer(Trainer):
    def __init__(self, training: Training) -> None:
        self.training, rng = training, training.rng("setting")
        self.setting = derive_setting(training.experience, rng)

    def first(self) -> Candidate:
        """Where the expert only just holds the edge of S₀, no margin exists. Then shrink S₀."""
        for push in _PUSHES[:-1]:
            with suppress(NoSafeSetError):
                return self._start(push)
        return self._start(_PUSHES[-1])

    def _start(self, push: float) -> Candidate:
        """S₀ holds the states that stay safe when pushed by this share of a typical step."""
        training, setting, rng = self.training, self.setting, self.training.rng(f"push {push}")
        states = setting.region.sample(1000, rng)
        pushes = push * np.diag(np.abs(self._following(states)[0] - states).mean(axis=0))
        corners = (setting.corners[:, None] + np.vstack([pushes, -pushes])).reshape(-1, len(pushes))
        pushed = replace(setting, corners=np.unique(corners, axis=0))
        self.estimate = expert_estimate(pushed, setting.model, rng)
        labels = label(self.estimate, setting, 2 * training.sizes.labels, rng)
        if labels is None:
            raise NoSafeSetError(why_no_safe_set(setting, "the expert"))
        self.inside = labels.states[labels.distances < 0]
        self.outside = labels.states[labels.distances >= 0]
        self.members = self.estimate.members(20_000, rng)
        count = max(training.recipe.steps(60 * len(setting.region)), 30)
        if training.recipe.features == "polynomial":
            self.features = basis.polynomial(setting.reach, count)
        else:
            self.features = basis.radial(labels, count)
        names = training.problem.states.names
        vector = graph.concat([graph.variable(name) for name in names])
        self.evaluate = Function([self.features(vector)], names)
        strides = labels.frame(self._following(self.inside)[0]) - labels.frame(self.inside)
        # q may have to halve in about the time that the expert takes to cross half of S₀.
        self.beta = round(float(np.clip(1 - np.linalg.norm(strides, axis=1).mean(), 0.8, 0.999)), 3)
        self.margin, self.history = 0.1 * (1 - self.beta), f"push {push}"
        return self._candidate()

    def _candidate(self) -> Candidate:
        count = self.evaluate.width
        weights = self.training.stage(self.history, self._solve, lambda r: r["θ"].reshape(count))
        if not (self.evaluate(self.members) @ weights < 0).any():
            raise NoSafeSetError(why_no_safe_set(self.setting, "the linear program"))
        epsilon = self.margin / 2
        state = partial(self._node, weights, 2 * epsilon / (1 - self.beta))
        functions: dict[str, Builder] = {
            "state": state,
            "state_action": through_model(self.setting, state),
        }
        problem = self.training.problem
        learned = with_learned(problem, functions, beta=self.beta, expert=clipped_expert(problem))
        return Candidate(learned, epsilon)

    def repaired(self, states: Floats, inputs: Floats) -> Candidate | None:
        held = self.estimate.holds(states)
        self.inside = np.vstack([self.inside, states[held]])
        self.outside = np.vstack([self.outside, states[~held]])
        self.history += " repair"
        self.margin *= 1.4
        return self._candidate()

    def relaxed(self) -> Candidate | None:
        self.history += " relax"
        self.margin *= 2
        return self._candidate()

    def _node(self, weights: Floats, shift: float, vector: Node) -> Node:
        return graph.affine(self.features(vector), weights[None], [shift])

    def _following(self, states: Floats) -> list[Floats]:
        """The expert's next states, for each corner of the disturbance."""
        inputs = self.training.problem.inputs.clip(expert_policy(self.setting)(states))
        return [self.setting.model(states, inputs) + corner for corner in self.setting.corners]

    def _constraints(self) -> tuple[Floats, Floats]:
        """All of them, as rows·θ ≤ limits."""
        moving = self.inside[~self.setting.is_terminal(self.inside)]
        now = self.beta * self.evaluate(moving)
        blocks = [
            (-self.evaluate(self.outside), -self.margin),
            (-self.evaluate(self.inside[::4]), 1.0),
            *((self.evaluate(later) - now, -self.margin) for later in self._following(moving)),
        ]
        limits = np.concatenate([np.full(len(rows), limit) for rows, limit in blocks])
        return np.vstack([rows for rows, _ in blocks]), limits

    def _solve(self, rng: np.random.Generator) -> Record:
        rows, limits = self._constraints()
        cost, weights = self.evaluate(self.members).mean(axis=0), cvxpy.Variable(rows.shape[1])
        taken = rng.choice(len(rows), 4 * _CUTS)
        for solve in range(_MOST_SOLVES):
            self.training.progress("Solving the linear program", solve / _MOST_SOLVES)
            constraints = [
                rows[taken] @ weights <= limits[taken],
                cvxpy.abs(weights) <= _LARGEST_WEIGHT,
            ]
            program = cvxpy.Problem(cvxpy.Minimize(cost @ weights), constraints)
            try:
                with warnings.catch_warnings(action="ignore"):  # The prover judges the accuracy.
                    program.solve(solver=cvxpy.CLARABEL)
            except cvxpy.SolverError:
                weights.value = None
            if weights.value is None:
                raise NoSafeSetError(why_no_safe_set(self.setting, "the linear program"))
            excess = rows @ weights.value - limits
            broken = np.flatnonzero(excess > 0.1 * self.margin)
            if not len(broken):
                break
            chances = excess[broken] / excess[broken].sum()
            cuts = rng.choice(broken, min(_CUTS, len(broken)), replace=False, p=chances)
            binding = taken[np.argsort(-excess[taken])[: 3 * _CUTS]]
            taken = np.concatenate([binding, cuts, [excess.argmax()]])
        return {"θ": weights.value}
