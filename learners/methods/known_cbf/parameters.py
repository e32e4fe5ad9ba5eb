"""Choose the β, the level and the witness with which Theorem 1 should hold for a user's CBF B."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from learners.constraints import TightenedConstraints
from learners.core.data import sample_with_faces
from learners.core.trainer import NoSafeSetError, Training
from learners.scaled_problem import Model, bisect_boundary, bounding_box, input_grid
from systems.arrays import Bools, Floats
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem
from systems.problems.schema import BarrierTable

# The values of β to try if the user gives none, in order of preference.
_BETAS = (0.5, 0.8, 0.2, 0.9, 0.95, 0.99, 0.05)
# The levels to try, as shares of the magnitude of B's minimum.
_LEVELS = (0.02, 0.005, 0.001)
# The number of states on which each choice is tested.
_SAMPLES = 40_000


@dataclass(frozen=True, eq=False)
class KnownCbf:
    """The function B + `shift`, with its parameters.

    The shift keeps the safe set {B + shift ≤ level} strictly inside the constraints.
    """

    problem: Problem
    actions: Floats
    beta: float
    level: float
    shift: float
    # The least slack of B(x⁺) ≤ βB(x) on the samples, as a share of the level.
    slack: float = 0.0

    @classmethod
    def of(cls, training: Training, model: Model, error: float) -> "KnownCbf":
        """Choose the highest level, and a β for it, at which B is a CBF on samples.

        `error` bounds the difference between B at the next state and its prediction through g.
        """
        problem = training.problem
        rng = training.rng("cbf")
        given = problem.document.barrier or BarrierTable()
        actions = input_grid(problem.inputs, [9] * len(problem.inputs))
        unshifted = cls(
            problem, np.array(given.actions) if given.actions else actions, 0.5, 0.0, 0.0
        )
        states = sample_with_faces(problem.states, 10 * _SAMPLES, rng)
        if not len(inside_states := states[unshifted.values(states) <= 0]):
            raise NoSafeSetError(
                "The given CBF is positive at every state tried. Safe means B ≤ 0: check its sign."
            )
        box = bounding_box(inside_states, problem.states, 0.2 * np.ptp(inside_states, axis=0))
        states = sample_with_faces(box, _SAMPLES, rng)
        now = unshifted.values(states)
        least_unsafe_value = unshifted._least_where_unsafe(states, rng)
        later = np.min(
            [unshifted.values(unshifted._after(model, states, u)) for u in unshifted.actions],
            axis=0,
        )
        beta = given.beta or problem.document.learning.beta
        choices = []
        for share, rate in itertools.product(_LEVELS, [beta] if beta else _BETAS):
            level = max(-share * float(np.nanmin(now)), 2.6 * error / (1 - rate))
            shift = max(0.0, 1.2 * level - least_unsafe_value)
            gaps = (rate * (now + shift) - (later + shift + error))[now + shift <= level]
            slack = gaps.min() / level if len(gaps) else -np.inf
            choices.append(replace(unshifted, beta=rate, level=level, shift=shift, slack=slack))
        # A slack of 2% is enough, so the first choice that reaches it wins.
        return max(choices, key=lambda choice: min(choice.slack, 0.02))

    @property
    def node(self) -> Node:
        assert self.problem.cbf is not None
        return self.problem.cbf + self.shift if self.shift else self.problem.cbf

    @property
    def epsilon(self) -> float:
        """The ε of Theorem 1 that gives this level, from level = 2βε/(1 − β)."""
        return self.level * (1 - self.beta) / (2 * self.beta)

    @property
    def expected_failure(self) -> str:
        """Why the proof is expected to fail. It is empty if B is a CBF on the samples."""
        if self.slack > 0:
            return ""
        return (
            "The given B does not seem to be a CBF with a positive margin: at some state no input "
            "brings it below βB. Check B and beta, or use the learner fqi, which needs neither."
        )

    def with_tripled_level(self) -> "KnownCbf":
        """Triple the level, and with it ε. A shifted B is shifted further to match."""
        shift = self.shift + 2.4 * self.level if self.shift else 0.0
        return replace(self, level=3 * self.level, shift=shift)

    def values(self, states: Floats) -> Floats:
        return Function([self.node], self.problem.states.names)(self.problem.wrap(states))[:, 0]

    def table(self) -> dict[str, Any]:
        """Return the keys of [barrier] other than Q."""
        document = self.problem.document
        given = document.barrier or BarrierTable()
        text = document.learning.cbf if given.cbf is None else given.cbf
        if given.cbf is not None and given.safe_when == "positive":
            text = f"-({text})"
        witness = {"expert": given.expert} if given.expert else {"actions": self.actions.tolist()}
        text = f"({text}) + {self.shift!r}" if self.shift else text
        return {"cbf": text, "beta": self.beta, **witness}

    def _after(self, model: Model, states: Floats, action: Floats) -> Floats:
        return model(states, action) + self.problem.disturbance.centre

    def _least_where_unsafe(self, states: Floats, rng: np.random.Generator) -> float:
        """Return the least value of B found outside the constraint set or on its boundary."""
        constraints = TightenedConstraints.of(self.problem, self.problem.states)

        def is_safe(points: Floats) -> Bools:
            return np.asarray((constraints(points) <= 0).all(axis=1))

        safe = is_safe(states)
        if safe.all() or not safe.any():
            return np.inf
        outside = states[~safe]
        inside = rng.choice(states[safe], len(outside))
        boundary = bisect_boundary(inside, outside, is_safe, 20)
        return float(np.nanmin(self.values(np.vstack([outside, boundary]))))
