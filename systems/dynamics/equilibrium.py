"""Equilibria of a problem's equations, the linearisation at one, and an LQR for it.

Every uncertainty is held at the middle of its range. All of this is ordinary floating point, and
only proposes: no proof rests on it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from systems.arrays import Bools, Floats
from systems.box import Box, in_words
from systems.dynamics.periodic import shortest_change
from systems.dynamics.step import Step, equations_step, next_readings
from systems.dynamics.uncertainty import Uncertainty
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_SAMPLES = 2**15  # Of the domain, to measure the constraint set.
_ROUNDS = 64  # The most batches of that size that `safe_states` draws.
_STARTS = 128  # Of the search for equilibria.
_NEWTON_STEPS = 12
_CENTRING_ROUNDS = 10
_TOLERANCE = 1e-10  # Of an equilibrium's movement in one step, as a share of each state's scale.
_DIFFERENCE = 1e-6  # The step of central differences, as a share of each variable's scale.


class NoEquilibriumError(InputError):
    """The plant cannot rest within its limits, or no linear feedback can hold it there."""


class Equilibrium(NamedTuple):
    """A reading that this input holds still."""

    state: Floats
    input: Floats


class Regulator(NamedTuple):
    """u = ū + gain·(x − x̄), whose cost to go is (x − x̄)ᵀ·cost·(x − x̄), for x⁺ ≈ a·x + b·u."""

    gain: Floats
    cost: Floats
    a: Floats
    b: Floats

    @property
    def is_unstable(self) -> bool:
        """Whether the plant leaves the equilibrium exponentially when its input is held."""
        return bool(np.abs(np.linalg.eigvals(self.a)).max() > 1.001)


@dataclass(frozen=True, eq=False)
class NominalPlant:
    """A problem's equations with no uncertainty. A *pair* is a row of states and then inputs."""

    problem: Problem
    _linearised: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def safe_samples(self) -> Floats:
        """Random states that keep the constraints."""
        points = self.problem.states.sample(_SAMPLES, np.random.default_rng(0))
        return points[self.keeps_constraints(points)]

    @cached_property
    def state_scale(self) -> Floats:
        """Half the extent of the constraint set along each state."""
        samples = self.safe_samples
        width = np.ptp(samples, axis=0) if len(samples) >= 16 else self.problem.states.width
        return np.where(width > 0, width / 2, 1.0)

    @cached_property
    def input_scale(self) -> Floats:
        width = self.problem.inputs.width
        return np.where(width > 0, width / 2, 1.0)

    def safe_states(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniform states that keep the constraints. If those are rare, there are fewer."""
        box = self.problem.states
        if len(known := self.safe_samples) >= 256:
            reach = 0.1 * self.state_scale
            box = Box(box.names, box.clip(known.min(0) - reach), box.clip(known.max(0) + reach))
        found = []
        for _ in range(_ROUNDS):
            points = box.sample(_SAMPLES, rng)
            found.append(points[self.keeps_constraints(points)])
            if sum(map(len, found)) >= count:
                break
        return np.vstack(found)[:count]

    def keeps_constraints(self, readings: Floats) -> Bools:
        return np.asarray((self._constraints(readings) <= 0).all(axis=1))

    def change(self, pairs: Floats) -> Floats:
        """y⁺ − y for each pair, with periodic states taken the short way round."""
        problem = self.problem
        states, inputs = np.hsplit(pairs, [len(problem.states)])
        uncertain = np.tile(Uncertainty(problem).box.centre, (len(pairs), 1))
        with np.errstate(all="ignore"):
            reached = next_readings(problem, self._step, states, inputs, uncertain)
            return shortest_change(problem.periods, reached - states)

    def linearise(self, state: Floats, input: Floats) -> tuple[Floats, Floats]:
        """The matrices a and b of one step, also for a plant in continuous time."""
        pair = np.concatenate([state, input])
        if (slopes := self._linearised.get(pair.tobytes())) is None:
            slopes = self._linearised[pair.tobytes()] = self._slopes(pair[None])[0] / self._scale
        return np.eye(len(state)) + slopes[:, : len(state)], slopes[:, len(state) :]

    def equilibria(self, near: Mapping[str, float] | None = None) -> list[Equilibrium]:
        """Equilibria strictly within the constraints and the limits, the best-centred first.

        `near` gives values for some states or inputs, and the first is then the nearest to them.
        The others are spread out: each is as far as can be from all that come before it.
        """
        rng = np.random.default_rng(0)
        named = np.array([(near or {}).get(name, np.nan) for name in self._box.names])
        starts = self._box.sample(_STARTS, rng)
        known = self.safe_samples[:_STARTS]
        starts[: len(known), : known.shape[1]] = known
        starts[::2, known.shape[1] :] = self.problem.inputs.centre
        starts[0] = self._box.centre
        starts[1::4] = np.where(np.isnan(named), starts[1::4], named)
        found = self._solve(starts)
        if not len(found):
            raise NoEquilibriumError(
                f"{self.problem.source}: no equilibrium was found strictly within the constraints "
                "and the input limits. If there is one, name it under [learning], as in "
                "equilibrium = { x = 0 }."
            )

        def merit(pairs: Floats) -> Floats:
            gap = shortest_change(self.problem.periods, pairs - named)
            distance = np.sqrt(np.nansum((gap / self._scale) ** 2, axis=1))
            return np.asarray(self._centrality(pairs) - 1e3 * distance)

        best = found[np.argmax(merit(found))]
        for round_ in range(_CENTRING_ROUNDS):
            moves = rng.normal(size=(_STARTS // 2, len(best))) * self._scale * 0.4 * 0.7**round_
            trials = best + moves * (rng.random(moves.shape) < 0.4)
            trials[::2] = np.where(np.isnan(named), trials[::2], named)
            trials = np.vstack([best, self._solve(trials)])
            best = trials[np.argmax(merit(trials))]
        count = len(self.problem.states)
        return [Equilibrium(pair[:count], pair[count:]) for pair in self._spread(best, found)]

    def regulator(
        self,
        equilibrium: Equilibrium,
        input_weight: float | Floats = 1.0,
        decay: float = 1.0,
        state_weight: float | Floats = 1.0,
    ) -> Regulator:
        """The LQR whose cost weighs each variable by its scale (Bryson's rule) and a weight.

        Every mode of the closed loop shrinks by at least the factor `decay` in each step.
        """
        from scipy.linalg import solve_discrete_are

        a, b = self.linearise(*equilibrium)
        states = self.state_scale
        inputs = self.problem.inputs.width / 2  # An input that cannot move gets no gain.
        scaled_a = a * states / states[:, None] / decay
        scaled_b = b * inputs / states[:, None] / decay
        penalty = input_weight * np.eye(len(inputs))
        try:
            cost = solve_discrete_are(scaled_a, scaled_b, state_weight * np.eye(len(a)), penalty)
            gain = -np.linalg.solve(
                penalty + scaled_b.T @ cost @ scaled_b, scaled_b.T @ cost @ scaled_a
            )
            is_stable = np.abs(np.linalg.eigvals(scaled_a + scaled_b @ gain)).max() < 1 - 1e-6
        except (np.linalg.LinAlgError, ValueError):
            is_stable = False
        if not is_stable:
            place = in_words(self.problem.states.named(equilibrium.state), 4)
            raise NoEquilibriumError(
                f"{self.problem.source}: no linear feedback stabilises the equilibrium at {place}. "
                "Name another under [learning], as in equilibrium = { x = 0 }."
            )
        return Regulator(gain * inputs[:, None] / states, cost / np.outer(states, states), a, b)

    @cached_property
    def _step(self) -> Step:
        return equations_step(self.problem)

    @cached_property
    def _box(self) -> Box:
        return self.problem.states * self.problem.inputs

    @cached_property
    def _scale(self) -> Floats:
        return np.concatenate([self.state_scale, self.input_scale])

    def _constraints(self, readings: Floats) -> Floats:
        problem = self.problem
        states = problem.wrap(readings - problem.measurement.centre)
        return Function(problem.safe, problem.states.names)(states)

    def _slopes(self, pairs: Floats) -> Floats:
        """The derivatives of `change` by each scaled variable, [pairs, states, variables]."""
        count, size = pairs.shape
        moves = np.diag(_DIFFERENCE * self._scale)
        points = pairs[:, None, None] + np.stack([moves, -moves])
        changes = self.change(points.reshape(-1, size)).reshape(count, 2, size, -1)
        with np.errstate(invalid="ignore"):
            return np.asarray((changes[:, 0] - changes[:, 1]).swapaxes(1, 2) / (2 * _DIFFERENCE))

    def _solve(self, pairs: Floats) -> Floats:
        """Newton's method with least-norm steps. It keeps the equilibria within all limits."""
        scale = self.state_scale
        movable = self._box.width > 0
        count = len(scale)
        for _ in range(_NEWTON_STEPS):
            residual = np.nan_to_num(self.change(pairs) / scale, posinf=0, neginf=0)
            if np.abs(residual).max() <= 1e-3 * _TOLERANCE:
                break
            slopes = np.nan_to_num(self._slopes(pairs) / scale[:, None], posinf=0, neginf=0)
            step = np.einsum("pvs,ps->pv", np.linalg.pinv(slopes * movable, 1e-8), residual)
            pairs = pairs - self._scale * step / np.maximum(1, 2 * np.abs(step).max(1))[:, None]
            pairs[:, :count] = self.problem.wrap(pairs[:, :count])
            pairs = self._box.clip(pairs)
        is_still = (np.abs(self.change(pairs)) <= _TOLERANCE * scale).all(axis=1)
        return np.asarray(pairs[is_still & np.isfinite(self._centrality(pairs))])

    @cached_property
    def _deepest(self) -> Floats:
        """The most by which each constraint holds, which makes their margins comparable."""
        margins = -self._constraints(self.safe_samples)
        return np.asarray(margins.max(axis=0, initial=1e-300))

    def _centrality(self, pairs: Floats) -> Floats:
        """The sum of the logarithms of all margins, as for an analytic centre."""
        box = self._box
        limited = (box.width > 0) & ~np.isin(box.names, self.problem.periodic)
        faces = [(side / self._scale)[:, limited] for side in (pairs - box.low, box.high - pairs)]
        constraints = -self._constraints(pairs[:, : len(self.state_scale)]) / self._deepest
        margins = np.hstack([*faces, constraints])
        with np.errstate(all="ignore"):
            return np.asarray(np.where(margins > 1e-9, np.log(margins), -np.inf).sum(axis=1))

    def _spread(self, first: Floats, others: Floats) -> list[Floats]:
        """Farthest-point order, which favours the well-centred and leaves out near copies."""
        count = len(self.state_scale)
        centrality = self._centrality(others)
        weight = np.exp((centrality - centrality.max()) / 2)
        chosen = [first]
        distance = np.full(len(others), np.inf)
        while True:
            gap = shortest_change(self.problem.periods, (others - chosen[-1])[:, :count])
            distance = np.minimum(distance, np.linalg.norm(gap / self.state_scale, axis=1))
            if distance.max() < 0.1:
                return chosen
            chosen.append(others[np.argmax(np.where(distance < 0.1, -1, distance * weight))])
