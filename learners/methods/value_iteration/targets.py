"""The safety Bellman equation with a toll on each step, whose solution has a margin built in.

    V(x) = max{h(x) + pad, toll + min over listed u of max over w of V(g(x, u) + w)}

The toll is due only near V = 0. So from the boundary of {V ≤ 0} some input lowers V by the toll,
step after step, until the state is deep inside. Far from 0 it is refunded in part, or else errors
of the fit would pile up and wear the set away. q is tanh V.
"""

from dataclasses import dataclass

import numpy as np

from learners.core.data import sample_with_faces
from learners.core.scaled_problem import ScaledProblem
from systems.arrays import Floats

_SCALE_COEFFICIENT = 0.28  # Of a constraint, over the cube root of its stride.
# The first is a share of the slowest constraint's stride.
_RELATIVE_DECREASE = 0.4
_MAX_DECREASE = 0.1
_FADE_LEVEL = 0.6  # The toll fades out where |q| passes this.
_ARCTANH_LIMIT = 0.97


@dataclass(frozen=True, eq=False)
class BellmanEquation:
    constraint_scales: Floats  # [rows of `Setting.excesses`, 1]: the excess that counts as V = 1.
    strict_decrease: float

    @classmethod
    def of(cls, scaled: ScaledProblem, rng: np.random.Generator) -> "BellmanEquation":
        """A constraint's stride is how far one step moves it. A slow one gets a steep edge in q."""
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
        """What is asked of the conditions. The rest of the toll is for the error of the fit."""
        return self.strict_decrease / 2

    def targets(self, scaled: ScaledProblem, states: Floats, following: Floats | None) -> Floats:
        """q, given its value one step later under the best input. With None, nothing follows."""
        constraint_value = scaled.constraint_value(states, self.constraint_scales)
        value = constraint_value + 0.05 + 1.5 * self.strict_decrease
        if following is not None:
            weight = 1.5 / (1 + np.exp(10 * (np.abs(following).clip(max=2) - _FADE_LEVEL))) - 0.5
            later = (
                np.arctanh(following.clip(-_ARCTANH_LIMIT, _ARCTANH_LIMIT))
                + self.strict_decrease * weight
            )
            value = np.where(scaled.is_terminal(states), value, np.maximum(value, later))
        # Far outside, q keeps rising, so that the least Q still points back to the set.
        return np.asarray(np.tanh(value) + 0.2 * np.tanh(np.maximum(constraint_value, 0) / 8))
