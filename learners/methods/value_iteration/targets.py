"""The safety Bellman equation with a strict decrease d, which builds a margin into its solution.

    V(x) = max{h(x) + padding, d + min over listed u of max over w of V(g(x, u) + w)}

From each point on the boundary of {V ≤ 0}, some input then lowers V by d at every step, until the
state is well inside. The term d applies only near V = 0. Far from 0 it becomes −d/2, because errors
of the fit would otherwise accumulate and shrink the set. The network learns q = tanh V.
"""

from dataclasses import dataclass

import numpy as np

from learners.core.data import sample_with_faces
from learners.scaled_problem import ScaledProblem
from systems.arrays import Floats

# A constraint is divided by this number times the cube root of its change in one time step.
_SCALE_COEFFICIENT = 0.28
# d is this share of the change in one time step of the slowest scaled constraint.
_RELATIVE_DECREASE = 0.4
# The upper limit on d, in the units of V.
_MAX_DECREASE = 0.1
# The term d fades out where |q| at the next state passes this level.
_FADE_LEVEL = 0.6
# q is clipped to ± this value before arctanh recovers V from it, so that V stays finite.
_ARCTANH_LIMIT = 0.97


@dataclass(frozen=True, eq=False)
class BellmanEquation:
    """The constraint scaling and the strict decrease d of the equation above."""

    # For each row of `ScaledProblem.constraint_values`, the value that counts as V = 1.
    constraint_scales: Floats
    strict_decrease: float

    @classmethod
    def of(cls, scaled: ScaledProblem, rng: np.random.Generator) -> "BellmanEquation":
        """Choose the scales and d from how far one time step moves each constraint.

        The change is measured near the constraint's boundary. A constraint that changes slowly gets
        a small scale, so q is steep across it.
        """
        states = sample_with_faces(scaled.region, 20_000, rng)
        step_changes = []
        for index, row in enumerate(scaled.constraint_values(states)):
            near = np.argsort(np.where(np.isfinite(row), np.abs(row), np.inf))[:500]
            after = scaled.successors(states[near]).reshape(-1, states.shape[1])
            with np.errstate(invalid="ignore"):
                moves = (
                    scaled.constraint_values(after)[index].reshape(len(near), -1) - row[near, None]
                )
            largest = np.nan_to_num(np.abs(moves), posinf=0).max(axis=1)
            step_changes.append(float(np.quantile(largest, 0.9)) or 1.0)
        limited = np.clip(step_changes, 1e-3, 1.0)
        constraint_scales = _SCALE_COEFFICIENT * np.cbrt(limited)
        return cls(
            constraint_scales[:, None],
            min(_RELATIVE_DECREASE * float(np.min(limited / constraint_scales)), _MAX_DECREASE),
        )

    @property
    def margin(self) -> float:
        """The margin asked of the barrier conditions.

        The other half of d absorbs the fit's error.
        """
        return self.strict_decrease / 2

    def targets(self, scaled: ScaledProblem, states: Floats, following: Floats | None) -> Floats:
        """Return the targets for q at `states`.

        `following` is q at the next state, under the best input and the worst disturbance. If it is
        None, the targets are the padded constraints alone.
        """
        constraint_value = scaled.constraint_value(states, self.constraint_scales)
        value = constraint_value + 0.05 + 1.5 * self.strict_decrease
        if following is not None:
            # The weight of d is a logistic step, from 1 near the boundary to −1/2 far from it.
            weight = 1.5 / (1 + np.exp(10 * (np.abs(following).clip(max=2) - _FADE_LEVEL))) - 0.5
            later = (
                np.arctanh(following.clip(-_ARCTANH_LIMIT, _ARCTANH_LIMIT))
                + self.strict_decrease * weight
            )
            value = np.where(scaled.is_terminal(states), value, np.maximum(value, later))
        # Far outside, q keeps rising, so that the least Q still points back to the set.
        return np.asarray(np.tanh(value) + 0.2 * np.tanh(np.maximum(constraint_value, 0) / 8))
