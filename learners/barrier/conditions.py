"""What q must meet for S = {q ≤ 0} to be provable.

    Q(x, u) = max over w of q(g(x, u) + w) − CAUTION·q(x)

The last term is 0 on the boundary of S, which is where the size of S is decided. Inside, it gives
(20b) a wide slack, so that g needs less accuracy there, and the proof fewer boxes.
With a margin δ, which pays for the error of g and for the looseness of the proof:

- decrease: for some listed input, max over w of q(g(x, u) + w) ≤ allowed(q(x)) − δ, in and
  just outside S. Inside S, allowed(q) ≤ (BETA + CAUTION)·q, so this gives (20a).
- exclusion: q(x) ≥ δ wherever a constraint fails or the domain ends. This gives `contained`,
  and with (20b) `closed`.
"""

from dataclasses import dataclass, replace

import numpy as np

from learners.core.scaled_problem import ScaledProblem
from learners.nn.mlp import Float32Array, Mlp
from systems.arrays import Floats, Ints

# β changes neither S nor what the filter admits, and a small one asks least of q.
BETA = 0.1
SLACK_WEIGHT = 0.25

_SMOOTHING = 0.1


def decrease_bound(values: Floats) -> tuple[Floats, Floats]:
    """A smooth bound on the next value of q, with its slope. It touches q at 0."""
    root = np.hypot(values, _SMOOTHING)
    curvature = 1 - BETA - SLACK_WEIGHT
    return values + curvature * (root - _SMOOTHING), 1 + curvature * values / root


@dataclass(frozen=True, eq=False)
class BarrierConditions:
    """The conditions at chosen states, as inequalities for `Descent`. Positive is a violation."""

    decrease_states: Floats  # Where decrease is asked.
    successors: Floats  # Of `moving`, as `Setting.successors` gives them.
    exclusion_states: Floats  # Where exclusion is asked.
    margins: tuple[float, float] = (0.0, 0.0)  # Of decrease, and of exclusion.
    weights: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def at(
        cls, scaled: ScaledProblem, decrease_states: Floats, exclusion_states: Floats
    ) -> "BarrierConditions":
        return cls(decrease_states, scaled.successors(decrease_states), exclusion_states)

    def __or__(self, other: "BarrierConditions") -> "BarrierConditions":
        return replace(
            self,
            decrease_states=np.concatenate([self.decrease_states, other.decrease_states]),
            successors=np.concatenate([self.successors, other.successors]),
            exclusion_states=np.concatenate([self.exclusion_states, other.exclusion_states]),
        )

    def take(
        self, decrease_rows: Ints | slice, exclusion_rows: Ints | slice
    ) -> "BarrierConditions":
        return replace(
            self,
            decrease_states=self.decrease_states[decrease_rows],
            successors=self.successors[decrease_rows],
            exclusion_states=self.exclusion_states[exclusion_rows],
        )

    def residuals(self, net: Mlp) -> tuple[Floats, Floats]:
        """By how much decrease, and exclusion, fail with no margin."""
        best = net(self.successors).max(axis=2).min(axis=1)
        return best - decrease_bound(net(self.decrease_states))[0], -net(self.exclusion_states)

    def values(self, net: Mlp) -> Floats:
        parts = zip(self.residuals(net), self.margins, self.weights, strict=True)
        return np.concatenate([weight * (part + margin) for part, margin, weight in parts])

    def jacobian(self, net: Mlp, rows: Ints) -> Float32Array:
        is_decrease = rows < len(self.decrease_states)
        states = self.decrease_states[rows[is_decrease]]
        successors = self.successors[rows[is_decrease]]
        values = net(successors)
        each = np.arange(len(states))
        action = values.max(axis=2).argmin(axis=1)
        chosen = successors[each, action, values[each, action].argmax(axis=1)]
        slopes = decrease_bound(net(states))[1].astype(np.float32)[:, None]
        result = np.empty((len(rows), len(net.weights)), dtype=np.float32)
        result[is_decrease] = net.jacobian(chosen) - slopes * net.jacobian(states)
        result[~is_decrease] = -net.jacobian(
            self.exclusion_states[rows[~is_decrease] - len(self.decrease_states)]
        )
        result *= np.where(is_decrease, *self.weights).astype(np.float32)[:, None]
        return result
