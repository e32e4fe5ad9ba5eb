"""The Q of Theorem 2, from a network that is regressed on q at the next state.

Here S = {q ≤ 0}, and N(x, u) is a fit to the largest q(x⁺) over the disturbances. Then

    Q(x, u) = N + r·(√(N² + c²) − c) − s·q(x).

The last two terms are never negative on S, so they give (20b) slack: the second wherever the input
is clearly safe or clearly unsafe, and the third inside S. The fit must therefore be accurate, and
the prover's boxes small, only where the state and the next state are both near the boundary of S.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from learners.barrier.conditions import BETA
from learners.barrier.export import GraphBuilder, with_learned
from learners.core.data import sample_with_faces
from learners.core.trainer import Candidate
from learners.identification.noisy.covered_inputs import covered_inputs
from learners.methods.direct_q.network import DIRECT_NOTE
from learners.methods.direct_q.regression import Labels, worst_points
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem, bisect_boundary
from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node

# s, r and c in the formula above. c is in units of q. s is less than the slack weight for which q
# is trained, so that (20a) also has slack inside S.
_STATE_SLACK = 0.15
_INPUT_SLACK = 0.2
_SMOOTHING = 0.05
# A state whose |q| is below this stands in for the state on the boundary of S beside it.
_ON_BOUNDARY = 0.02
# The share of the slack that the fit may use up. The rest keeps the proof cheap.
_USABLE_SLACK = 0.4
# The least weight of an error. Outside S, the filter needs Q only to point back to the set.
_LEAST_WEIGHT = 0.01


class FitErrors(NamedTuple):
    """The worst values that a search found on S, in units of q. Nothing here is proved."""

    # The most by which Q is below q at the next state.
    shortfall: float
    # The least by which the best listed input brings Q below β·q.
    decrease: float


@dataclass(frozen=True, eq=False)
class NextValue:
    """The regression of N, for one q."""

    scaled: ScaledProblem
    # q, whose last axis holds the coordinates. It must accept unwrapped periodic states.
    state: Callable[[Floats], Floats]
    # A box that contains S, and coordinates in which S is about two units across.
    box: Box
    normalisation: Normalisation
    # The error that is acceptable where there is no slack, in units of q.
    tolerance: float

    @cached_property
    def domain(self) -> Box:
        return self.scaled.problem.states * self.scaled.problem.inputs

    def draw_states(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw states on, near and inside the boundary of S, and a few in the whole domain."""
        problem = self.scaled.problem
        spread = sample_with_faces(self.box, count // 2, rng)
        boundary = self._boundary(spread, count // 4, rng)
        near = [
            boundary + self.normalisation.displacement(rng.normal(0, size, boundary.shape))
            for size in (0.01, 0.05)
        ]
        wide = sample_with_faces(problem.states, count // 20, rng)
        return problem.states.clip(problem.wrap(np.vstack([boundary, *near, spread[::2], wide])))

    def draw(self, count: int, rng: np.random.Generator) -> Labels:
        """Label such states under random inputs, of which a third are listed ones."""
        states = self.draw_states(count, rng)
        inputs = sample_with_faces(self.scaled.problem.inputs, len(states), rng)
        inputs[::3] = rng.choice(self.scaled.actions, len(inputs[::3]))
        return self.near(np.hstack([states, inputs]))

    def near(self, pairs: Floats) -> Labels:
        """Label these points. The weight is 1 where there is no slack, and falls as it grows."""
        states, inputs = np.hsplit(pairs, [len(self.box)])
        now = self.state(states)
        following = self.state(self.scaled.outcomes(states, inputs)).max(axis=1)
        distance = np.maximum(np.abs(now) - _ON_BOUNDARY, 0)
        slack = np.where(now > 0, 2.0, _STATE_SLACK) * distance + _input_slack(following)
        weights = self.tolerance / (self.tolerance + _USABLE_SLACK * slack)
        weights[self.scaled.is_terminal(states)] *= 0.2
        return Labels(pairs, following, np.maximum(weights, _LEAST_WEIGHT))

    def errors(self, net: Mlp, known_pairs: Floats, rng: np.random.Generator) -> FitErrors:
        """Search S for the worst cases of (20b) and (20a), from new points and from known ones."""
        labels = self.draw(15_000 * len(self.box), rng).joined(self.near(known_pairs))
        found = []
        for score in (self._shortfall, self._rise):
            worst = labels
            for _ in range(3):
                worst = worst_points(net, worst, score, self, rng)
            found.append(float(score(net, worst).max()))
        return FitErrors(max(found[0], 0.0), -found[1])

    def decreases(self, net: Mlp, states: Floats) -> Floats:
        """Return β·q(x) − Q(x, u) under the best listed input. (20a) needs it to be positive."""
        now = self.state(states)
        inputs = (covered_inputs(self.scaled.problem, states, u) for u in self.scaled.actions)
        each = [np.hstack([states, np.broadcast_to(u, (len(states), u.shape[-1]))]) for u in inputs]
        best = net(np.stack(each)).min(axis=0)
        # A state that stands in for the boundary is moved onto it, and its next state with it.
        depth = _depth(now)
        best -= now + depth
        return np.asarray(-best - _input_slack(best) - (_STATE_SLACK + BETA) * depth)

    def candidate(self, state: GraphBuilder, net: Mlp, allowed_error: float) -> Candidate:
        """Export q and Q, with the ε that covers a shortfall of `allowed_error` on S.

        In the paper's form S = {q ≤ level}, with level = 2ε/(1 − β), so q and N are raised by that
        level. The term −s·q is then negative on the boundary, and ε must cover that too.
        """
        epsilon = allowed_error / (1 - 2 * _STATE_SLACK / (1 - BETA))
        level = 2 * epsilon / (1 - BETA)

        def raised(vector: Node) -> Node:
            return state(vector) + level

        def state_action(vector: Node) -> Node:
            # Building q(x) from the variables themselves lets the prover share it with its own.
            states = graph.concat(vector.args[: len(self.box)])
            fitted = net.node(vector)
            root = graph.apply("sqrt", fitted * fitted + _SMOOTHING**2)
            widened = fitted + _INPUT_SLACK * root + (level - _INPUT_SLACK * _SMOOTHING)
            return widened - _STATE_SLACK * raised(states)

        problem = with_learned(
            self.scaled.problem,
            {"state": raised, "state_action": state_action},
            note=DIRECT_NOTE,
            beta=BETA,
            actions=self.scaled.actions.tolist(),
        )
        return Candidate(problem, epsilon)

    def _boundary(self, states: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Return points where q = 0, on segments between those of `states` inside and outside S."""
        inside = self.state(states) <= 0
        if inside.all() or not inside.any():
            return states[:count]
        ends = rng.choice(states[inside], count), rng.choice(states[~inside], count)
        return bisect_boundary(*ends, lambda points: self.state(points) <= 0, 9)

    def _shortfall(self, net: Mlp, labels: Labels) -> Floats:
        """Return q(x⁺) − Q(x, u), which (20b) bounds."""
        states = labels.pairs[:, : len(self.box)]
        now = self.state(states)
        values = net(labels.pairs)
        slack = _input_slack(values) + _STATE_SLACK * _depth(now)
        return self._on_safe_set(labels.targets - values - slack, states, now)

    def _rise(self, net: Mlp, labels: Labels) -> Floats:
        states = labels.pairs[:, : len(self.box)]
        return self._on_safe_set(-self.decreases(net, states), states, self.state(states))

    def _on_safe_set(self, values: Floats, states: Floats, now: Floats) -> Floats:
        counted = (now <= _ON_BOUNDARY) & ~self.scaled.is_terminal(states)
        return np.where(counted, values, -1.0)


def _depth(values: Floats) -> Floats:
    """How far q is below the values that count as being on the boundary."""
    return np.maximum(-values - _ON_BOUNDARY, 0)


def _input_slack(values: Floats) -> Floats:
    return np.asarray(_INPUT_SLACK * (np.hypot(values, _SMOOTHING) - _SMOOTHING))
