"""A persistent buffer of the states where a network is closest to violating its conditions.

A boundary in four dimensions is too large to search from scratch after every few steps. So the
buffer keeps the worst state of each grid cell, with its best input. Each update perturbs these
states and keeps those that are worse, which is a random local search.
"""

from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import decrease_bound
from learners.barrier.violation_search import DECREASE_BAND, ViolationSearch, worst_of_cells
from learners.core.checkpoint import ArrayRecord
from learners.nn.mlp import Mlp
from systems.arrays import Floats, Ints

# The side of a cell, in the network's normalised coordinates.
_CELL_SIDE = 0.07
# The numbers of cells for which the buffer keeps a state, for each condition.
_MAX_DECREASE_STATES = 12_000
_MAX_EXCLUSION_STATES = 4000
# The number of decrease states that one update perturbs. A third as many exclusion states are.
_PERTURBED_STATES = 3000
# The number of decrease states that a checkpoint keeps. It keeps a quarter as many for exclusion.
_STORED_STATES = 4000


@dataclass(frozen=True, eq=False)
class HardExamples:
    """The worst states for each condition of `learners.barrier.conditions`, worst first."""

    # The states at which the decrease condition is imposed.
    decrease_states: Floats
    # For each of them, the index of the best listed input.
    actions: Ints
    # For each of them, by how much decrease fails. Where it holds amply, this is an upper bound.
    residuals: Floats
    # The states at which the exclusion condition is imposed.
    exclusion_states: Floats

    @classmethod
    def of(cls, states: Floats) -> "HardExamples":
        """Start a buffer from states that have not been evaluated for either condition."""
        return cls(states, np.zeros(len(states), np.int64), np.zeros(len(states)), states)

    def record(self) -> ArrayRecord:
        """Return the worst states, for a checkpoint."""
        return {
            "watched": np.vstack(
                [
                    self.decrease_states[:_STORED_STATES],
                    self.exclusion_states[: _STORED_STATES // 4],
                ]
            )
        }

    def margins(self, net: Mlp) -> tuple[float, float]:
        """Return the margins by which decrease and exclusion hold at their worst states."""
        least = net(self.exclusion_states[:1]).min(initial=1.0)
        return -float(self.residuals.max(initial=-1.0)), float(least)

    def updated(
        self, search: ViolationSearch, fresh: Floats, ample_margin: float
    ) -> "HardExamples":
        """Return the buffer for the search's network, with the `fresh` states considered too.

        A state keeps its input as long as decrease holds under it by more than `ample_margin`.
        """
        net = search.net
        rng = search.rng
        domain = search.within_limits(search.scaled.problem.states)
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
        """Return the unsafe states with the lowest q, one for each cell."""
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
    """Draw `count` indices into a sorted list, or none if it is empty.

    The higher the `power`, the more often the first entries are drawn.
    """
    return (size * rng.random(count if size else 0) ** power).astype(np.int64)


def _perturb_within_cell(search: ViolationSearch, states: Floats) -> Floats:
    """Perturb each state by a log-uniform scale, from a twentieth of a cell to a whole one."""
    return search.perturb(states, _CELL_SIDE * np.exp(-3 * search.rng.random((len(states), 1))))


def _decrease_residuals(
    search: ViolationSearch, states: Floats, actions: Ints, limits: Floats
) -> Floats:
    """Return by how much decrease fails at each state, or −∞ where it is not required.

    Where the residual exceeds its limit, all listed inputs are tried, and `actions` is updated in
    place with the best.
    """
    scaled = search.scaled
    net = search.net
    now = net(states)
    bound = np.where(
        (now < DECREASE_BAND) & ~search.deep_in_terminal(states), decrease_bound(now)[0], np.inf
    )
    found = search.barrier_value(scaled.successors_under(states, actions)).max(axis=1) - bound
    rows = np.flatnonzero(found > limits)
    following = search.barrier_value(scaled.successors(states[rows])).max(axis=2)
    actions[rows] = following.argmin(axis=1)
    found[rows] = following.min(axis=1) - bound[rows]
    return np.asarray(found)


def _unsafe_states(search: ViolationSearch, states: Floats) -> Floats:
    """Return the states that violate a constraint, as given or after one Newton step.

    The step aims just outside the constraint's boundary, where exclusion is hardest to satisfy.
    """
    constraint_value = search.scaled.constraint_value
    normalisation = search.net.normalisation
    now = constraint_value(states)
    probes = normalisation.displacement(1e-5 * np.eye(states.shape[1]))
    slope = np.column_stack([constraint_value(states + probe) - now for probe in probes]) / 1e-5
    length = (now - 3e-4) / (np.sum(slope**2, axis=1) + 1e-9)
    moved = search.within_limits(search.scaled.extended_domain).clip(
        states - normalisation.displacement(length[:, None] * slope)
    )
    return np.vstack([states[now > 0], moved[constraint_value(moved) > 0]])
