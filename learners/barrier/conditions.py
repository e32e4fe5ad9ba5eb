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

from learners.core.scaled_problem import Setting
from learners.nn.mlp import Mlp, Singles
from systems.arrays import Floats, Ints

# β changes neither S nor what the filter admits, and a small one asks least of q.
BETA = 0.1
CAUTION = 0.25

_KNEE = 0.1


def allowed(values: Floats) -> tuple[Floats, Floats]:
    """A smooth bound on the next value of q, with its slope. It touches q at 0."""
    root, bend = np.hypot(values, _KNEE), 1 - BETA - CAUTION
    return values + bend * (root - _KNEE), 1 + bend * values / root


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions at chosen states, as inequalities for `Descent`. Positive is a violation."""

    moving: Floats  # Where decrease is asked.
    successors: Floats  # Of `moving`, as `Setting.successors` gives them.
    excluded: Floats  # Where exclusion is asked.
    margins: tuple[float, float] = (0.0, 0.0)  # Of decrease, and of exclusion.
    weights: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def at(cls, setting: Setting, moving: Floats, excluded: Floats) -> "Conditions":
        return cls(moving, setting.successors(moving), excluded)

    def __or__(self, other: "Conditions") -> "Conditions":
        return replace(
            self,
            moving=np.concatenate([self.moving, other.moving]),
            successors=np.concatenate([self.successors, other.successors]),
            excluded=np.concatenate([self.excluded, other.excluded]),
        )

    def take(self, moving: Ints | slice, excluded: Ints | slice) -> "Conditions":
        return replace(
            self,
            moving=self.moving[moving],
            successors=self.successors[moving],
            excluded=self.excluded[excluded],
        )

    def shortfalls(self, net: Mlp) -> tuple[Floats, Floats]:
        """By how much decrease, and exclusion, fail with no margin."""
        best = net(self.successors).max(axis=2).min(axis=1)
        return best - allowed(net(self.moving))[0], -net(self.excluded)

    def values(self, net: Mlp) -> Floats:
        parts = zip(self.shortfalls(net), self.margins, self.weights, strict=True)
        return np.concatenate([weight * (part + margin) for part, margin, weight in parts])

    def jacobian(self, net: Mlp, rows: Ints) -> Singles:
        moves = rows < len(self.moving)
        states, options = self.moving[rows[moves]], self.successors[rows[moves]]
        values, each = net(options), np.arange(len(states))
        action = values.max(axis=2).argmin(axis=1)
        chosen = options[each, action, values[each, action].argmax(axis=1)]
        slopes = allowed(net(states))[1].astype(np.float32)[:, None]
        result = np.empty((len(rows), len(net.weights)), dtype=np.float32)
        result[moves] = net.jacobian(chosen) - slopes * net.jacobian(states)
        result[~moves] = -net.jacobian(self.excluded[rows[~moves] - len(self.moving)])
        result *= np.where(moves, *self.weights).astype(np.float32)[:, None]
        return result
