"""The conditions under which S = {q ≤ 0} can be proved to be a control invariant set.

Theorem 2 of the paper asks for two inequalities at each x in S:

    (20a)  Q(x, u) ≤ βq(x) + ε           for some input u
    (20b)  q(f(x, u) + w) ≤ Q(x, u) + ε  for every input u and disturbance w

The model-based trainers define Q from q and the one-step model g:

    Q(x, u) = max over w of q(g(x, u) + w) − SLACK_WEIGHT·q(x)

The last term is 0 on the boundary of S, where the size of S is decided. Inside S it gives (20b) a
wide slack, so g may be less accurate there, and the proof takes fewer boxes. Training imposes two
conditions on q. Their margin δ covers the error of g and the looseness of the prover's bounds.

- Decrease: in S and just outside it, some listed input gives
  max over w of q(g(x, u) + w) ≤ decrease_bound(q(x)) − δ.
  Inside S, decrease_bound(q) ≤ (BETA + SLACK_WEIGHT)·q, so this implies (20a).
- Exclusion: q(x) ≥ δ wherever a constraint is violated or the domain ends. This implies the
  obligation `contained`, and together with (20b) the obligation `closed`.

If q = max{network, L} for exact limits L, then Q has no last term. The conditions are then imposed
within the limits, with the network's value in place of q(x), which asks more since it is at most q.
"""

from dataclasses import dataclass, replace

import numpy as np

from learners.nn.mlp import Float32Array, Mlp
from learners.nn.state_limits import StateLimits
from learners.scaled_problem import ScaledProblem
from systems.arrays import Floats, Ints

# The β of (20a). It changes neither S nor what the filter admits, and a small one asks least of q.
BETA = 0.1
# The weight of −q(x) in Q.
SLACK_WEIGHT = 0.25

# The range of q around 0 over which the slope of `decrease_bound` changes.
_SMOOTHING = 0.1


def decrease_bound(values: Floats) -> tuple[Floats, Floats]:
    """Return the largest allowed next value of q, and its derivative with respect to q.

    The bound is a hyperbola that is tangent to the identity at q = 0. Deep inside S, its slope
    tends to BETA + SLACK_WEIGHT.
    """
    root = np.hypot(values, _SMOOTHING)
    curvature = 1 - BETA - SLACK_WEIGHT
    return values + curvature * (root - _SMOOTHING), 1 + curvature * values / root


@dataclass(frozen=True, eq=False)
class BarrierConditions:
    """The two conditions at chosen states, as `Inequalities` for Levenberg–Marquardt.

    A positive value is a violation. `a | b` joins the states of both, with the margins and weights
    of a.
    """

    # The states at which decrease is imposed.
    decrease_states: Floats
    # Their next states, as `ScaledProblem.successors` gives them.
    successors: Floats
    # The states at which exclusion is imposed.
    exclusion_states: Floats
    # The margins and the penalty weights, each for decrease and then for exclusion.
    margins: tuple[float, float] = (0.0, 0.0)
    weights: tuple[float, float] = (1.0, 1.0)
    # With limits L, the value at a next state is max{network, L}.
    limits: StateLimits | None = None

    @classmethod
    def at(
        cls,
        scaled: ScaledProblem,
        decrease_states: Floats,
        exclusion_states: Floats,
        limits: StateLimits | None = None,
    ) -> "BarrierConditions":
        successors = scaled.successors(decrease_states)
        return cls(decrease_states, successors, exclusion_states, limits=limits)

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
        """Return by how much decrease and exclusion fail at each state, with no margin."""
        best = self._next_values(net, self.successors).max(axis=2).min(axis=1)
        return best - decrease_bound(net(self.decrease_states))[0], -net(self.exclusion_states)

    def values(self, net: Mlp) -> Floats:
        """Return weight·(residual + margin), for decrease and then for exclusion."""
        parts = zip(self.residuals(net), self.margins, self.weights, strict=True)
        return np.concatenate([weight * (part + margin) for part, margin, weight in parts])

    def jacobian(self, net: Mlp, rows: Ints) -> Float32Array:
        """Differentiate these rows of `values`, at the best input and the worst disturbance."""
        is_decrease = rows < len(self.decrease_states)
        states = self.decrease_states[rows[is_decrease]]
        successors = self.successors[rows[is_decrease]]
        values = self._next_values(net, successors)
        each = np.arange(len(states))
        action = values.max(axis=2).argmin(axis=1)
        chosen = successors[each, action, values[each, action].argmax(axis=1)]
        slopes = decrease_bound(net(states))[1].astype(np.float32)[:, None]
        result = np.empty((len(rows), len(net.weights)), dtype=np.float32)
        by_next = net.jacobian(chosen)
        if self.limits:
            by_next[self.limits(chosen) > net(chosen)] = 0
        result[is_decrease] = by_next - slopes * net.jacobian(states)
        result[~is_decrease] = -net.jacobian(
            self.exclusion_states[rows[~is_decrease] - len(self.decrease_states)]
        )
        result *= np.where(is_decrease, *self.weights).astype(np.float32)[:, None]
        return result

    def _next_values(self, net: Mlp, successors: Floats) -> Floats:
        values = net(successors)
        return np.maximum(values, self.limits(successors)) if self.limits else values
