"""A sampling search for the states where a network is closest to violating its conditions.

This is the learner's own falsifier. It uses the model g, and it proves nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import BarrierConditions
from learners.core.data import sample_with_faces
from learners.core.options import Hyperparameters
from learners.nn.mlp import Mlp
from learners.nn.state_limits import StateLimits
from learners.scaled_problem import ScaledProblem, bisect_boundary
from learners.viability.signed_distance import BOUNDARY_SLOPE
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

# Decrease is imposed up to this value of q, so that the safe set S can move during training.
DECREASE_BAND = 0.25


@dataclass(frozen=True, eq=False)
class ViolationSearch:
    """Samples states in and around S = {net ≤ 0}, which is expected to lie in `box`."""

    scaled: ScaledProblem
    box: Box
    net: Mlp
    rng: np.random.Generator
    # The limits L for a barrier q = max{net, L}. The search then stays within them.
    limits: StateLimits | None = None

    def within_limits(self, box: Box) -> Box:
        return self.limits.cut(box) if self.limits else box

    def limit_value(self, states: Floats) -> Floats:
        """Return L(x), or −∞ if there are no limits. The last axis holds the coordinates."""
        return self.limits(states) if self.limits else np.full(states.shape[:-1], -np.inf)

    def barrier_value(self, states: Floats) -> Floats:
        """Return q(x)."""
        return np.maximum(self.net(states), self.limit_value(states))

    def boundary(self, count: int) -> Floats:
        """Return `count` states near q = 0, or none if q is large everywhere."""
        states = self.sample_anywhere(2 * count)
        states = states[self.net(states) < 0.9]
        if not len(states):
            return states
        states = self.perturb(states[self.rng.integers(len(states), size=count)], 0.03)
        return self.project(self.project(self.project(states)))

    def worst(self, known: BarrierConditions, count: int, keep: int) -> BarrierConditions:
        """Return the worst of the `known` states and about `count` new ones, worst first.

        It keeps about `keep` states for decrease and half as many for exclusion, each the worst of
        its cell. Three rounds of ever smaller perturbations refine them.
        """
        fresh = np.vstack(
            [self.perturb(self.boundary(count // 2), 0.004), self.sample_anywhere(count // 2)]
        )
        found = known.take(
            self._needs_decrease(known.decrease_states), np.arange(len(known.exclusion_states))
        )
        scores = found.residuals(self.net)
        for size in (0.04, 0.012, 0.003, None):
            new = self.conditions(fresh)
            found |= new
            both = [
                np.concatenate(pair) for pair in zip(scores, new.residuals(self.net), strict=True)
            ]
            decrease_rows = self._worst_per_cell(found.decrease_states, both[0], keep)
            exclusion_rows = self._worst_per_cell(found.exclusion_states, both[1], keep // 2)
            found = found.take(decrease_rows, exclusion_rows)
            scores = (both[0][decrease_rows], both[1][exclusion_rows])
            if size:
                seeds = np.vstack(
                    [found.decrease_states[: count // 6], found.exclusion_states[: count // 12]]
                )
                fresh = self.perturb(np.repeat(seeds, 2, axis=0), size)
                fresh[::2] = self.project(fresh[::2])
        return found

    def thorough_search(
        self, failed_states: Floats, hyperparameters: Hyperparameters
    ) -> BarrierConditions:
        """Repeat `worst` on many more samples, starting from around the `failed_states`."""
        pool = self.conditions(np.vstack([failed_states, self.perturb(failed_states, 0.003)]))
        for _ in range(6):
            pool = self.worst(pool, 2 * hyperparameters.search_samples, hyperparameters.pool_size)
        return pool

    def conditions(self, states: Floats) -> BarrierConditions:
        """Return the conditions at these states, and on a constraint's boundary nearby."""
        states = states[self.net(states) < 0.5]
        within = self.scaled.problem.states.clip(states)
        return BarrierConditions.at(
            self.scaled,
            within[self._needs_decrease(within)],
            self._exclusion_states(states),
            self.limits,
        )

    def perturb(self, states: Floats, size: float | Floats) -> Floats:
        """Add Gaussian noise, whose standard deviation is `size` in normalised coordinates."""
        moves = self.net.normalisation.displacement(self.rng.normal(0, size, states.shape))
        return self._confine(states + moves)

    def sample_anywhere(self, count: int) -> Floats:
        """Sample the box, and for a fifth of the states the whole extended domain."""
        domain = self.within_limits(self.scaled.extended_domain)
        wide = sample_with_faces(domain, count // 5, self.rng)
        return np.vstack([wide, sample_with_faces(self.box, count - len(wide), self.rng)])

    def _needs_decrease(self, states: Floats) -> Ints:
        """Return the indices of the states at which decrease is imposed."""
        return np.flatnonzero((self.net(states) < DECREASE_BAND) & ~self.deep_in_terminal(states))

    def deep_in_terminal(self, states: Floats) -> Bools:
        """Test whether each state stays in the terminal set after a small move along any axis."""
        deep = self.scaled.is_terminal(states)
        if deep.any():
            for move in self.net.normalisation.displacement(0.01 * np.eye(states.shape[1])):
                deep &= self.scaled.is_terminal(states + move)
                deep &= self.scaled.is_terminal(states - move)
        return deep

    def _exclusion_states(self, states: Floats) -> Floats:
        """Return the unsafe states, and points on a constraint's boundary near the others."""
        constraint_value = self.scaled.constraint_value
        net = self.net
        unsafe = states[constraint_value(states) > 0]
        close = states[net(states) > -0.3]
        slope = net.input_gradient(close)
        outward = net.normalisation.displacement(
            slope / (np.linalg.norm(slope, axis=1)[:, None] + 1e-9)
        )
        inner = self.scaled.extended_domain.clip(close - 0.03 * outward)
        outer = self.scaled.extended_domain.clip(close + 0.03 * outward)
        across = (constraint_value(inner) <= 0) & (constraint_value(outer) > 0)
        boundary = bisect_boundary(
            inner[across], outer[across], lambda x: constraint_value(x) <= 0, 12
        )
        return np.vstack([unsafe, boundary])

    def project(self, states: Floats) -> Floats:
        """Take one damped Newton step towards q = 0."""
        values, slope = self.net.value_and_input_gradient(states)
        length = values / (np.sum(slope**2, axis=1) + 0.05 * BOUNDARY_SLOPE**2)
        moves = self.net.normalisation.displacement(length[:, None] * slope)
        return self._confine(states - moves)

    def _confine(self, states: Floats) -> Floats:
        confined = self.scaled.confine(states)
        return self.limits.box.clip(confined) if self.limits else confined

    def _worst_per_cell(self, points: Floats, scores: Floats, keep: int) -> Ints:
        """Return the worst row of each cell, on a coarse grid and on a finer one."""
        coordinates = self.net.normalisation(points)
        dimension = points.shape[1]
        side = (8 * dimension / keep) ** (1 / max(dimension - 1, 1))
        return worst_of_cells(
            coordinates, scores, {side: int(0.7 * keep), side / 4: int(0.3 * keep)}
        )


def worst_of_cells(coordinates: Floats, scores: Floats, counts: Mapping[float, int]) -> Ints:
    """Return the rows with the highest score in their grid cell, highest first.

    `counts` maps the cell side of each grid to the number of rows to keep from that grid.
    """
    order = np.argsort(-scores, kind="stable")
    chosen = []
    coordinates = coordinates[order]
    for side, count in counts.items():
        # Hash each cell's integer coordinates into one number.
        cells = np.floor(coordinates / side).astype(np.int64) @ (
            1009 ** np.arange(coordinates.shape[1])
        )
        chosen.append(np.sort(np.unique(cells, return_index=True)[1])[:count])
    return order[np.unique(np.concatenate(chosen))]
