"""The states at which the barrier conditions are imposed, and the search that keeps them current.

With q scaled to a mean slope of 1 on the boundary of S = {q ≤ 0}, in whitened coordinates:

- Decrease: in S and in a band outside it, some listed input gives q(x⁺) ≤ b(q(x)) − δ in every
  scenario. The bound b is `DecreaseBound`.
- Exclusion: q is at least a margin on the boundary of the constraints, and beyond it.
- Separation: away from its zero level, |q| grows with the distance. That rules out stray parts of
  S, and lets the prover close large boxes there.

The optimiser exploits any state that is not sampled, so the search persists from step to step. It
keeps the worst state of each grid cell, and tries random moves from those.
"""

from dataclasses import dataclass

import numpy as np

from learners.barrier.conditions import BETA, SLACK_WEIGHT
from learners.barrier.violation_search import worst_of_cells
from learners.core.data import sample_with_faces
from learners.core.threads import in_chunks
from learners.methods.set_growth.network import QuadraticMlp
from learners.methods.value_iteration.hard_examples import sample_worst_first
from learners.scaled_problem import ScaledProblem
from systems.arrays import Bools, Floats, Ints

# S must stay within this distance of its centre, in whitened coordinates, where its radius is 1.
_MAX_RADIUS = 2.6
# The most states that are kept for decrease, and for exclusion.
_MAX_DECREASE_STATES = 6000
_MAX_EXCLUSION_STATES = 1500
# This many of the worst decrease states are kept even if they have an ample margin.
_FEWEST_DECREASE_STATES = 500
# The number of worst decrease states that are also kept on a grid three times as fine.
_FINE_STATES = 600
# The new states of one update: near the worst known ones, on the boundary, and far from it.
_LOCAL_STATES = 2000
_BOUNDARY_STATES = 1500
_DISTANT_STATES = 1500
# The number of distant states that are kept, because separation comes nearest to failing there.
_SEPARATION_STATES = 100
# Away from the boundary, q must rise by at least this much for each unit of distance.
_SEPARATION_SLOPE = 0.4
# Next states are evaluated in two parts, of which the first has at least this many.
_LEAST_CHUNK = 2048


@dataclass(frozen=True)
class DecreaseBound:
    """The hyperbola b(q), which is tangent to the identity at q = 0.

    Inside S it is at most (BETA + SLACK_WEIGHT)·q, so the decrease condition implies (20a). It
    stays near the identity over `width`, so the neighbouring level sets are nearly invariant too.
    With a sharp bend instead, S can leak through a sheet that is too thin for samples to find.
    """

    width: float

    def __call__(self, values: Floats) -> Floats:
        return values + (1 - BETA - SLACK_WEIGHT) * (np.hypot(values, self.width) - self.width)


@dataclass(frozen=True, eq=False)
class TrainingStates:
    """The result of one search. The states of each condition come worst first."""

    decrease_states: Floats
    # For each of them: the index of its input, its worst next state, and q(x⁺) − b(q(x)).
    actions: Ints
    successors: Floats
    residuals: Floats
    exclusion_states: Floats
    # At each of these states, sign·q must be at least the floor.
    separation_states: Floats
    signs: Floats
    floors: Floats
    # States with q ≈ 0, and the gradient of q there.
    boundary: Floats
    gradients: Floats
    # A random sample of the states around S.
    surroundings: Floats

    @classmethod
    def of(cls, states: Floats) -> "TrainingStates":
        """Start from states that have not been evaluated for any condition."""
        zeros = np.zeros(len(states))
        none = states[:0]
        return cls(
            states, zeros.astype(np.int64), states, zeros, states, states, zeros, zeros, *[none] * 3
        )

    def joined(self, states: Floats) -> "TrainingStates":
        """Return samples to start a search from, with these states in front."""
        rest = self.exclusion_states, self.decrease_states, self.separation_states
        return TrainingStates.of(np.vstack([states, *rest]))


@dataclass(frozen=True, eq=False)
class ConditionSearch:
    """One update of the samples, for one network. It uses the model g, and proves nothing."""

    scaled: ScaledProblem
    net: QuadraticMlp
    bound: DecreaseBound
    # The margin δ. A state keeps its input while decrease holds under it by more than that.
    margin: float
    # Decrease is imposed up to this value of q.
    band: float
    # The side of a grid cell, in whitened coordinates.
    cell: float
    rng: np.random.Generator

    def updated(self, known: TrainingStates) -> TrainingStates:
        """Evaluate the known states and new ones, and keep the worst."""
        rng = self.rng
        size = len(known.decrease_states)
        nearest = sample_worst_first(size, _LOCAL_STATES, 3, rng)
        anywhere = sample_worst_first(size, _BOUNDARY_STATES, 1, rng)
        parents = known.decrease_states[anywhere]
        # A few come from the known boundary, so that a part with an ample margin is not lost.
        kept = known.boundary[: len(parents) // 10]
        parents[: len(kept)] = kept
        projected = self.project(self._perturb(parents, 0.7 * self.cell))
        values, gradients = self.net.value_and_input_gradient(projected)
        on_boundary = (np.abs(values) < 0.01) & self._is_near(projected)
        even = np.flatnonzero(on_boundary)[self._evenly(projected[on_boundary])]
        boundary = projected[even]

        distant = self._distant_states(known)
        values = self.net(distant)
        beyond = self.scaled.constraint_value(distant)
        fresh = distant[(values < self.band / 2) & (beyond < 0)][:150]
        states, actions, successors, residuals = self._worst_for_decrease(
            np.vstack([known.decrease_states, self._local_moves(known, nearest), projected, fresh]),
            np.concatenate([known.actions, *(known.actions[each] for each in (nearest, anywhere))]),
        )
        signs, floors = self._separation(distant, values, beyond, boundary)
        rows = np.argsort(signs * values - floors)[:_SEPARATION_STATES]
        return TrainingStates(
            decrease_states=states,
            actions=actions,
            successors=successors,
            residuals=residuals,
            exclusion_states=self._worst_for_exclusion(
                known.exclusion_states, np.vstack([successors[:700], boundary])
            ),
            separation_states=distant[rows],
            signs=signs[rows],
            floors=floors[rows],
            boundary=boundary,
            gradients=gradients[even],
            surroundings=distant[-_DISTANT_STATES * 3 // 4 :],
        )

    def project(self, states: Floats) -> Floats:
        """Take two Newton steps towards q = 0."""
        for _ in range(2):
            values, gradients = self.net.value_and_input_gradient(states)
            slopes = np.linalg.norm(gradients, axis=1) + 1e-6
            lengths = np.clip(values / slopes, -0.2, 0.2) / slopes
            states = states - self.net.normalisation.displacement(lengths[:, None] * gradients)
        return self.scaled.problem.wrap(states)

    def _evenly(self, states: Floats) -> Ints:
        """Resample the rows, so that a crowded cell counts no more than a typical one."""
        if not len(states):
            return np.zeros(0, np.int64)
        places = np.floor(self.net.normalisation(states) / (2 * self.cell)).astype(np.int64)
        keys = places @ 1009 ** np.arange(places.shape[1])
        _, cells, counts = np.unique(keys, return_inverse=True, return_counts=True)
        totals = np.cumsum(1 / np.maximum(counts[cells], counts.mean() / 10 + 2))
        marks = (np.arange(len(states)) + self.rng.random()) * totals[-1] / len(states)
        return self.rng.permutation(np.searchsorted(totals, marks).clip(max=len(states) - 1))

    def _perturb(self, states: Floats, size: float | Floats) -> Floats:
        """Add Gaussian noise, whose standard deviation is `size` in whitened coordinates."""
        noise: Floats = np.multiply(size, self.rng.standard_normal(states.shape, np.float32))
        return states + self.net.normalisation.displacement(noise)

    def _sizes(self, count: int, largest: float) -> Floats:
        """Draw a column of lengths, log-uniformly from a twentieth of `largest` to all of it."""
        return largest * np.exp(-3 * self.rng.random((count, 1)))

    def _is_near(self, states: Floats) -> Bools:
        whitened = self.net.normalisation.embedding(states)
        return np.asarray(np.einsum("ij,ij->i", whitened, whitened) < _MAX_RADIUS**2)

    def _local_moves(self, known: TrainingStates, rows: Ints) -> Floats:
        """Move at random from these decrease states, and half of them also along the flow.

        Violations lie along trajectories, often in valleys of q that random moves would miss.
        """
        states = known.decrease_states[rows]
        half = len(rows) // 2
        steps = np.zeros((len(rows), 1))
        steps[:half] = self.rng.uniform(-3, 5, (half, 1))
        steps[: half // 2] = 1
        sizes = self._sizes(len(rows), self.cell / 2)
        sizes[: half // 2] *= 0.15
        return self._perturb(states + steps * (known.successors[rows] - states), sizes)

    def _distant_states(self, known: TrainingStates) -> Floats:
        """Return the worst states for separation, the whole domain, and the surroundings of S."""
        rng = self.rng
        worst = known.separation_states[: 4 * _SEPARATION_STATES]
        rows = sample_worst_first(len(known.decrease_states), _DISTANT_STATES * 2 // 3, 1, rng)
        parts = [
            worst,
            self._perturb(worst, self._sizes(len(worst), 0.5)),
            sample_with_faces(self.scaled.extended_domain, _DISTANT_STATES // 3, rng),
            self._perturb(known.decrease_states[rows], 0.35),
        ]
        return self.scaled.confine(np.vstack(parts))

    def _separation(
        self, states: Floats, values: Floats, beyond: Floats, boundary: Floats
    ) -> tuple[Floats, Floats]:
        """Return the sign that q must have at each state, and the least value of sign·q.

        `values` holds q, and `beyond` the constraint function h.
        """
        places, edge = (
            self.net.normalisation.embedding(each).astype(np.float32) for each in (states, boundary)
        )
        squares = places @ (-2 * edge.T)
        squares += np.sum(edge**2, axis=1)
        nearest = squares.min(axis=1, initial=100.0) + np.sum(places**2, axis=1)
        distances = np.sqrt(np.maximum(nearest, 0))
        is_outside = (values > 0) | (beyond > 0) | ~self._is_near(states)
        # The samples of the boundary are sparse, so short distances from them are too long.
        spacing = max(1.5 * self.cell, 0.25)
        floors = np.where(distances > 1.2 * spacing, distances - spacing, -1.0)
        floors = np.where(beyond > 0, np.maximum(floors, np.minimum(beyond, 0.3)), floors)
        floors = _SEPARATION_SLOPE * np.where(is_outside, floors, np.minimum(floors, 1.0) / 2)
        return np.where(is_outside, 1.0, -1.0), floors

    def _worst_for_decrease(
        self, states: Floats, actions: Ints
    ) -> tuple[Floats, Ints, Floats, Floats]:
        """Return the worst state of each cell, with its input, its next state and its residual.

        `actions` holds a guess at the best input for the first states.
        """
        problem = self.scaled.problem
        states = problem.states.clip(problem.wrap(states))
        actions = np.pad(actions, (0, len(states) - len(actions)))
        values = self.net(states)
        needed = (values < self.band) & self._is_near(states) & ~self.scaled.is_terminal(states)
        states, actions, values = states[needed], actions[needed], values[needed]
        actions, successors, residuals = self._best_inputs(states, actions, self.bound(values))

        relevant = (np.abs(values) < 0.04) | (residuals > -3 * self.margin)
        places = self.net.normalisation(states) + self.cell * self.rng.random(states.shape[1])
        rows = worst_of_cells(
            places, residuals, {self.cell: len(states), self.cell / 3: _FINE_STATES}
        )
        rows = rows[np.isfinite(residuals[rows])]
        is_kept = relevant[rows] | (np.arange(len(rows)) < _FEWEST_DECREASE_STATES)
        rows = rows[is_kept][:_MAX_DECREASE_STATES]
        return states[rows], actions[rows], successors[rows], residuals[rows]

    def _best_inputs(
        self, states: Floats, actions: Ints, bounds: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Improve each state's input. Return it, with the worst next state and the residual.

        All inputs are tried where the margin is missed, and one more where it nearly is.
        """
        count = len(self.scaled.actions)
        successors, values = self._worst_outcomes(states, actions)
        residuals = values - bounds
        missed = np.flatnonzero(residuals > -self.margin)
        close = np.flatnonzero((residuals <= -self.margin) & (residuals > -4 * self.margin))
        neighbours = (actions[close] + self.rng.choice([-1, 1], len(close))) % count
        at_random = self.rng.integers(count, size=len(close))
        trials = [
            (missed, np.tile(np.arange(count), (len(missed), 1))),
            (close, np.where(self.rng.random(len(close)) < 0.6, neighbours, at_random)[:, None]),
        ]
        for rows, tried in trials:
            reached, found = self._worst_outcomes(
                states[rows].repeat(tried.shape[1], axis=0), tried.ravel()
            )
            best = found.reshape(tried.shape).argmin(axis=1) + tried.shape[1] * np.arange(len(rows))
            is_better = found[best] < values[rows]
            rows, best = rows[is_better], best[is_better]
            actions[rows] = tried.ravel()[best]
            successors[rows] = reached[best]
            values[rows] = found[best]
        return actions, successors, values - bounds

    def _worst_outcomes(self, states: Floats, actions: Ints) -> tuple[Floats, Floats]:
        """Return the next state with the largest q, and that q. It is +∞ where g is undefined."""
        successors = np.empty(states.shape)
        largest = np.empty(len(states))

        def evaluate(rows: slice) -> None:
            outcomes = self.scaled.successors_under(states[rows], actions[rows])
            with np.errstate(all="ignore"):
                values = np.nan_to_num(self.net(outcomes), nan=np.inf, posinf=np.inf, neginf=np.inf)
            worst = np.arange(len(outcomes)), values.argmax(axis=1)
            successors[rows] = outcomes[worst]
            largest[rows] = values[worst]

        in_chunks(evaluate, len(states), max(-(-len(states) // 2), _LEAST_CHUNK))
        return successors, largest

    def _worst_for_exclusion(self, known: Floats, others: Floats) -> Floats:
        """Return the state with the least q in each cell of the constraints' boundary."""
        net = self.net
        rng = self.rng
        close = others[self.scaled.constraint_value(others) > -0.08][:800]
        moved = known[sample_worst_first(len(known), 1300, 2, rng)]
        gradients = net.value_and_input_gradient(moved[800:])[1]
        moved[:800] = self._perturb(moved[:800], self._sizes(len(moved[:800]), self.cell / 2))
        moved[800:] -= net.normalisation.displacement(gradients * self._sizes(len(gradients), 0.15))
        states = np.vstack([known, self._onto_constraints(np.vstack([moved, close]))])
        values = net(states)
        kept = (values < 0.06) & (self.scaled.constraint_value(states) > -1e-3)
        places = net.normalisation(states[kept]) + self.cell * rng.random(states.shape[1])
        rows = worst_of_cells(places, -values[kept], {self.cell: _MAX_EXCLUSION_STATES})
        return np.asarray(states[kept][rows])

    def _onto_constraints(self, states: Floats) -> Floats:
        """Take one Newton step towards h = 0."""
        constraint_value = self.scaled.constraint_value
        normalisation = self.net.normalisation
        probes = normalisation.displacement(1e-5 * np.eye(states.shape[1]))
        values = constraint_value(states)
        slopes = (
            np.column_stack([constraint_value(states + each) - values for each in probes]) / 1e-5
        )
        lengths = values / (np.sum(slopes**2, axis=1) + 1e-12)
        return self.scaled.confine(states - normalisation.displacement(lengths[:, None] * slopes))
