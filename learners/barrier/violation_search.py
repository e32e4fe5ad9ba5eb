"""A search for the states where a network is closest to failing its conditions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import Conditions
from learners.core.data import spread
from learners.core.options import Sizes
from learners.core.scaled_problem import Setting, crossings
from learners.nn.mlp import Mlp
from learners.viability.signed_distance import STEEPNESS
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

BAND = 0.25  # Decrease is asked up to this value of q, so that S may move while it is trained.


@dataclass(frozen=True, eq=False)
class ViolationSearch:
    """Draws states in and around {net ≤ 0}, which lies in `box` if all is well."""

    setting: Setting
    box: Box
    net: Mlp
    rng: np.random.Generator

    def boundary(self, count: int) -> Floats:
        """`count` states near q = 0, or none if q is nowhere small."""
        states = self.anywhere(2 * count)
        states = states[self.net(states) < 0.9]
        if not len(states):
            return states
        states = self.jitter(states[self.rng.integers(len(states), size=count)], 0.03)
        return self.project(self.project(self.project(states)))

    def worst(self, known: Conditions, count: int, keep: int) -> Conditions:
        """About `keep` states for each condition, of those known and about `count` new ones.

        They are the worst of their neighbourhoods, worst first.
        """
        fresh = np.vstack(
            [self.jitter(self.boundary(count // 2), 0.004), self.anywhere(count // 2)]
        )
        found = known.take(self._concerned(known.moving), np.arange(len(known.excluded)))
        scores = found.shortfalls(self.net)
        for size in (0.04, 0.012, 0.003, None):
            new = self.conditions(fresh)
            found |= new
            both = [
                np.concatenate(pair) for pair in zip(scores, new.shortfalls(self.net), strict=True)
            ]
            moving = self._spaced(found.moving, both[0], keep)
            excluded = self._spaced(found.excluded, both[1], keep // 2)
            found, scores = found.take(moving, excluded), (both[0][moving], both[1][excluded])
            if size:
                seeds = np.vstack([found.moving[: count // 6], found.excluded[: count // 12]])
                fresh = self.jitter(np.repeat(seeds, 2, axis=0), size)
                fresh[::2] = self.project(fresh[::2])
        return found

    def thorough(self, suspects: Floats, sizes: Sizes) -> Conditions:
        """`worst`, from many more states, and from around the `suspects`."""
        pool = self.conditions(np.vstack([suspects, self.jitter(suspects, 0.003)]))
        for _ in range(6):
            pool = self.worst(pool, 2 * sizes.draws, sizes.pool)
        return pool

    def conditions(self, states: Floats) -> Conditions:
        """The conditions that concern these states, or the constraint's edge beside them."""
        states = states[self.net(states) < 0.5]
        within = self.setting.problem.states.clip(states)
        return Conditions.at(self.setting, within[self._concerned(within)], self._excluded(states))

    def jitter(self, states: Floats, size: float | Floats) -> Floats:
        moves = self.net.frame.displacement(self.rng.normal(0, size, states.shape))
        return self.setting.reach.clip(states + moves)

    def anywhere(self, count: int) -> Floats:
        wide = spread(self.setting.reach, count // 5, self.rng)
        return np.vstack([wide, spread(self.box, count - len(wide), self.rng)])

    def _concerned(self, states: Floats) -> Ints:
        return np.flatnonzero((self.net(states) < BAND) & ~self.deep_in_terminal(states))

    def deep_in_terminal(self, states: Floats) -> Bools:
        deep = self.setting.is_terminal(states)
        if deep.any():
            for move in self.net.frame.displacement(0.01 * np.eye(states.shape[1])):
                deep &= self.setting.is_terminal(states + move)
                deep &= self.setting.is_terminal(states - move)
        return deep

    def _excluded(self, states: Floats) -> Floats:
        """Those states that break a constraint, and the constraint's edge just beyond others."""
        excess, net = self.setting.excess, self.net
        broken, close = states[excess(states) > 0], states[net(states) > -0.3]
        slope = net.slope(close)
        outward = net.frame.displacement(slope / (np.linalg.norm(slope, axis=1)[:, None] + 1e-9))
        inner = self.setting.reach.clip(close - 0.03 * outward)
        outer = self.setting.reach.clip(close + 0.03 * outward)
        across = (excess(inner) <= 0) & (excess(outer) > 0)
        edge = crossings(inner[across], outer[across], lambda x: excess(x) <= 0, 12)
        return np.vstack([broken, edge])

    def project(self, states: Floats) -> Floats:
        """One damped Newton step towards q = 0."""
        values, slope = self.net.value_and_slope(states)
        length = values / (np.sum(slope**2, axis=1) + 0.05 * STEEPNESS**2)
        moves = self.net.frame.displacement(length[:, None] * slope)
        return self.setting.reach.clip(states - moves)

    def _spaced(self, points: Floats, scores: Floats, keep: int) -> Ints:
        """The worst row of each cell: of cells that tile the boundary, and of finer ones."""
        places, dimension = self.net.frame(points), points.shape[1]
        side = (8 * dimension / keep) ** (1 / max(dimension - 1, 1))
        return worst_of_cells(places, scores, {side: int(0.7 * keep), side / 4: int(0.3 * keep)})


def worst_of_cells(places: Floats, scores: Floats, counts: Mapping[float, int]) -> Ints:
    """Rows with the highest score of their cell, highest first: so many for each side of a cell."""
    order, chosen = np.argsort(-scores, kind="stable"), []
    places = places[order]
    for side, count in counts.items():
        cells = np.floor(places / side).astype(np.int64) @ (1009 ** np.arange(places.shape[1]))
        chosen.append(np.sort(np.unique(cells, return_index=True)[1])[:count])
    return order[np.unique(np.concatenate(chosen))]
