"""The states where a network is closest to failing its conditions, followed while it trains.

A boundary in four dimensions is too large to search afresh after every few steps. So the worst
state of each neighbourhood is kept, with its best input, and climbs a little at each visit.
"""

from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import decrease_bound
from learners.barrier.violation_search import DECREASE_BAND, ViolationSearch, worst_of_cells
from learners.core.checkpoint import Record
from learners.nn.mlp import Mlp
from systems.arrays import Floats, Ints

_CELL_SIDE = 0.07  # The side of a neighbourhood, in the network's frame.
_MAX_DECREASE_STATES = 12_000
_MAX_EXCLUSION_STATES = 4000
_PERTURBED_STATES = 3000
_STORED_STATES = 4000


@dataclass(frozen=True, eq=False)
class HardExamples:
    """Both lists have the worst state first. `learners.barrier.conditions` defines them."""

    decrease_states: Floats  # Where decrease is asked.
    actions: Ints  # The best of the listed inputs at each.
    residuals: Floats  # By how much decrease fails there. Those of no concern are upper bounds.
    exclusion_states: Floats  # Where exclusion is asked.

    @classmethod
    def of(cls, states: Floats) -> "HardExamples":
        """States that are yet to be looked at, for either condition."""
        return cls(states, np.zeros(len(states), np.int64), np.zeros(len(states)), states)

    def record(self) -> Record:
        return {
            "watched": np.vstack(
                [
                    self.decrease_states[:_STORED_STATES],
                    self.exclusion_states[: _STORED_STATES // 4],
                ]
            )
        }

    def margins(self, net: Mlp) -> tuple[float, float]:
        """By how much decrease, and exclusion, hold at the worst state."""
        least = net(self.exclusion_states[:1]).min(initial=1.0)
        return -float(self.residuals.max(initial=-1.0)), float(least)

    def updated(
        self, search: ViolationSearch, fresh: Floats, ample_margin: float
    ) -> "HardExamples":
        """For the search's network, with `fresh` added. A margin above `concern` is ample."""
        net = search.net
        rng = search.rng
        domain = search.scaled.problem.states
        parents = sample_worst_first(len(self.decrease_states), _PERTURBED_STATES, 2, rng)
        moved = _perturb_within_cell(search, self.decrease_states[parents])
        moved[len(moved) // 8 :] = search.project(moved[len(moved) // 8 :])
        states = domain.clip(np.vstack([self.decrease_states, moved, fresh]))
        actions = np.concatenate([self.actions, self.actions[parents], np.zeros(len(fresh), int)])
        limits = np.repeat([-ample_margin, -np.inf], [len(states) - len(fresh), len(fresh)])
        residuals = _decrease_residuals(search, states, actions, limits)
        counts = {_CELL_SIDE: _MAX_DECREASE_STATES, _CELL_SIDE / 4: _MAX_DECREASE_STATES // 8}
        rows = worst_of_cells(net.normalisation(states), residuals, counts)
        rows = rows[np.isfinite(residuals[rows])]
        return HardExamples(
            states[rows], actions[rows], residuals[rows], self._exclusion_states(search, fresh)
        )

    def _exclusion_states(self, search: ViolationSearch, fresh: Floats) -> Floats:
        parents = sample_worst_first(
            len(self.exclusion_states), _PERTURBED_STATES // 3, 2, search.rng
        )
        known = self.exclusion_states[search.scaled.constraint_value(self.exclusion_states) > 0]
        moved = np.vstack([_perturb_within_cell(search, self.exclusion_states[parents]), fresh])
        states = np.vstack([known, _unsafe_states(search, moved)])
        net = search.net
        return states[
            worst_of_cells(
                net.normalisation(states), -net(states), {_CELL_SIDE: _MAX_EXCLUSION_STATES}
            )
        ]


def sample_worst_first(size: int, count: int, power: float, rng: np.random.Generator) -> Ints:
    """Random rows of a list, the more often the earlier they are. None if it is empty."""
    return (size * rng.random(count if size else 0) ** power).astype(np.int64)


def _perturb_within_cell(search: ViolationSearch, states: Floats) -> Floats:
    return search.perturb(states, _CELL_SIDE * np.exp(-3 * search.rng.random((len(states), 1))))


def _decrease_residuals(
    search: ViolationSearch, states: Floats, actions: Ints, limits: Floats
) -> Floats:
    """Where an action leaves a shortfall above its limit, the best one is put in its place."""
    scaled = search.scaled
    net = search.net
    now = net(states)
    bound = np.where(
        (now < DECREASE_BAND) & ~search.deep_in_terminal(states), decrease_bound(now)[0], np.inf
    )
    found = net(scaled.successors_under(states, actions)).max(axis=1) - bound
    rows = np.flatnonzero(found > limits)
    following = net(scaled.successors(states[rows])).max(axis=2)
    actions[rows] = following.argmin(axis=1)
    found[rows] = following.min(axis=1) - bound[rows]
    return np.asarray(found)


def _unsafe_states(search: ViolationSearch, states: Floats) -> Floats:
    """The states that break a constraint, and those that do after a Newton step to its edge."""
    constraint_value = search.scaled.constraint_value
    normalisation = search.net.normalisation
    now = constraint_value(states)
    probes = normalisation.displacement(1e-5 * np.eye(states.shape[1]))
    slope = np.column_stack([constraint_value(states + probe) - now for probe in probes]) / 1e-5
    length = (now - 3e-4) / (np.sum(slope**2, axis=1) + 1e-9)
    moved = search.scaled.extended_domain.clip(
        states - normalisation.displacement(length[:, None] * slope)
    )
    return np.vstack([states[now > 0], moved[constraint_value(moved) > 0]])
