"""The states where a network is closest to failing its conditions, followed while it trains.

A boundary in four dimensions is too large to search afresh after every few steps. So the worst
state of each neighbourhood is kept, with its best input, and climbs a little at each visit.
"""

from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import allowed
from learners.barrier.violation_search import BAND, ViolationSearch, worst_of_cells
from learners.core.checkpoint import Record
from learners.nn.mlp import Mlp
from systems.arrays import Floats, Ints

_CELL = 0.07  # The side of a neighbourhood, in the network's frame.
_MOVING, _EXCLUDED = 12_000, 4000
_OFFSPRING = 3000
_STORED = 4000


@dataclass(frozen=True, eq=False)
class Watchlist:
    """Both lists have the worst state first. `learners.barrier.conditions` defines them."""

    moving: Floats  # Where decrease is asked.
    actions: Ints  # The best of the listed inputs at each.
    shortfalls: Floats  # By how much decrease fails there. Those of no concern are upper bounds.
    excluded: Floats  # Where exclusion is asked.

    @classmethod
    def of(cls, states: Floats) -> "Watchlist":
        """States that are yet to be looked at, for either condition."""
        return cls(states, np.zeros(len(states), np.int64), np.zeros(len(states)), states)

    def record(self) -> Record:
        return {"watched": np.vstack([self.moving[:_STORED], self.excluded[: _STORED // 4]])}

    def margins(self, net: Mlp) -> tuple[float, float]:
        """By how much decrease, and exclusion, hold at the worst state."""
        least = net(self.excluded[:1]).min(initial=1.0)
        return -float(self.shortfalls.max(initial=-1.0)), float(least)

    def renewed(self, search: ViolationSearch, fresh: Floats, concern: float) -> "Watchlist":
        """For the search's network, with `fresh` added. A margin above `concern` is ample."""
        net, rng, domain = search.net, search.rng, search.setting.problem.states
        parents = favour_first(len(self.moving), _OFFSPRING, 2, rng)
        moved = _scatter(search, self.moving[parents])
        moved[len(moved) // 8 :] = search.project(moved[len(moved) // 8 :])
        states = domain.clip(np.vstack([self.moving, moved, fresh]))
        actions = np.concatenate([self.actions, self.actions[parents], np.zeros(len(fresh), int)])
        limits = np.repeat([-concern, -np.inf], [len(states) - len(fresh), len(fresh)])
        shortfalls = _shortfalls(search, states, actions, limits)
        counts = {_CELL: _MOVING, _CELL / 4: _MOVING // 8}
        rows = worst_of_cells(net.frame(states), shortfalls, counts)
        rows = rows[np.isfinite(shortfalls[rows])]
        return Watchlist(
            states[rows], actions[rows], shortfalls[rows], self._excluded(search, fresh)
        )

    def _excluded(self, search: ViolationSearch, fresh: Floats) -> Floats:
        parents = favour_first(len(self.excluded), _OFFSPRING // 3, 2, search.rng)
        known = self.excluded[search.setting.excess(self.excluded) > 0]
        moved = np.vstack([_scatter(search, self.excluded[parents]), fresh])
        states = np.vstack([known, _beyond_edge(search, moved)])
        net = search.net
        return states[worst_of_cells(net.frame(states), -net(states), {_CELL: _EXCLUDED})]


def favour_first(size: int, count: int, power: float, rng: np.random.Generator) -> Ints:
    """Random rows of a list, the more often the earlier they are. None if it is empty."""
    return (size * rng.random(count if size else 0) ** power).astype(np.int64)


def _scatter(search: ViolationSearch, states: Floats) -> Floats:
    return search.jitter(states, _CELL * np.exp(-3 * search.rng.random((len(states), 1))))


def _shortfalls(search: ViolationSearch, states: Floats, actions: Ints, limits: Floats) -> Floats:
    """Where an action leaves a shortfall above its limit, the best one is put in its place."""
    setting, net = search.setting, search.net
    now = net(states)
    bound = np.where((now < BAND) & ~search.deep_in_terminal(states), allowed(now)[0], np.inf)
    found = net(setting.successors_under(states, actions)).max(axis=1) - bound
    rows = np.flatnonzero(found > limits)
    following = net(setting.successors(states[rows])).max(axis=2)
    actions[rows], found[rows] = following.argmin(axis=1), following.min(axis=1) - bound[rows]
    return np.asarray(found)


def _beyond_edge(search: ViolationSearch, states: Floats) -> Floats:
    """The states that break a constraint, and those that do after a Newton step to its edge."""
    excess, frame = search.setting.excess, search.net.frame
    now, probes = excess(states), frame.displacement(1e-5 * np.eye(states.shape[1]))
    slope = np.column_stack([excess(states + probe) - now for probe in probes]) / 1e-5
    length = (now - 3e-4) / (np.sum(slope**2, axis=1) + 1e-9)
    moved = search.setting.reach.clip(states - frame.displacement(length[:, None] * slope))
    return np.vstack([states[now > 0], moved[excess(moved) > 0]])
