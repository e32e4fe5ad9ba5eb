"""The safety Bellman equation with a toll on each step, whose solution has a margin built in.

    V(x) = max{h(x) + pad, toll + min over listed u of max over w of V(g(x, u) + w)}

The toll is due only near V = 0. So from the boundary of {V ≤ 0} some input lowers V by the toll,
step after step, until the state is deep inside. Far from 0 it is refunded in part, or else errors
of the fit would pile up and wear the set away. q is tanh V.
"""

from dataclasses import dataclass

import numpy as np

from learners.core.data import spread
from learners.core.scaled_problem import Setting
from systems.arrays import Floats

_UNIT = 0.28  # Of a constraint, over the cube root of its stride.
_TOLL, _HIGHEST_TOLL = 0.4, 0.1  # The first is a share of the slowest constraint's stride.
_DEEP = 0.6  # The toll fades out where |q| passes this.
_SATURATED = 0.97


@dataclass(frozen=True, eq=False)
class Gauge:
    units: Floats  # [rows of `Setting.excesses`, 1]: the excess that counts as V = 1.
    toll: float

    @classmethod
    def of(cls, setting: Setting, rng: np.random.Generator) -> "Gauge":
        """A constraint's stride is how far one step moves it. A slow one gets a steep edge in q."""
        states = spread(setting.region, 20_000, rng)
        strides = []
        for index, row in enumerate(setting.excesses(states)):
            near = np.argsort(np.where(np.isfinite(row), np.abs(row), np.inf))[:500]
            after = setting.successors(states[near]).reshape(-1, states.shape[1])
            with np.errstate(invalid="ignore"):
                moves = setting.excesses(after)[index].reshape(len(near), -1) - row[near, None]
            largest = np.nan_to_num(np.abs(moves), posinf=0).max(axis=1)
            strides.append(float(np.quantile(largest, 0.9)) or 1.0)
        limited = np.clip(strides, 1e-3, 1.0)
        units = _UNIT * np.cbrt(limited)
        return cls(units[:, None], min(_TOLL * float(np.min(limited / units)), _HIGHEST_TOLL))

    @property
    def margin(self) -> float:
        """What is asked of the conditions. The rest of the toll is for the error of the fit."""
        return self.toll / 2

    def targets(self, setting: Setting, states: Floats, following: Floats | None) -> Floats:
        """q, given its value one step later under the best input. With None, nothing follows."""
        excess = setting.excess(states, self.units)
        value = excess + 0.05 + 1.5 * self.toll
        if following is not None:
            due = 1.5 / (1 + np.exp(10 * (np.abs(following).clip(max=2) - _DEEP))) - 0.5
            later = np.arctanh(following.clip(-_SATURATED, _SATURATED)) + self.toll * due
            value = np.where(setting.is_terminal(states), value, np.maximum(value, later))
        # Far outside, q keeps rising, so that the least Q still points back to the set.
        return np.asarray(np.tanh(value) + 0.2 * np.tanh(np.maximum(excess, 0) / 8))
