"""The largest ellipsoid that linear feedback keeps invariant under uncertainty, by an LMI.

A level set of an LQR's cost is often too thin in the direction of a disturbance, although an
invariant ellipsoid of another shape exists. For the offset x from the equilibrium, take the set
xᵀE⁻¹x ≤ 1, the feedback u = Y·E⁻¹·x, and the step x⁺ = A·x + B·u + w. By the S-procedure, the next
state is in the set shrunk to the radius ρ if, for some rate 0 < α < 1,

    ⎡ (1 − α)·E    0    (A·E + B·Y)ᵀ ⎤
    ⎢ 0            α    wᵀ           ⎥ ⪰ 0.
    ⎣ A·E + B·Y    w    ρ²·E         ⎦

For a fixed α this is a linear matrix inequality (LMI) in E and Y, as are the limits on states and
inputs, and log det E is concave. Each scenario gives one (A, B, w). A nonlinear plant gives more,
and a curved constraint many tangent planes, so those are added where a solution fails on samples.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from learners.scaled_problem import ScaledProblem, bisect_boundary
from systems.arrays import Floats
from systems.dynamics.equilibrium import Equilibrium
from systems.dynamics.periodic import shortest_change

# The rates α that are tried. The best is about the share of the set's radius that w amounts to.
_RATES = np.append(0.5 ** np.arange(9.25, 0.9, -0.75), [0.65, 0.78])
# The shares of the limits that the set may use, in turn. A smaller set is more nearly linear.
_SIZES = (0.93, 0.6, 0.35, 0.2, 0.1, 0.05)
# The margins that are tried, as multiples of α, and the widest. A wide one makes the proof cheap.
_MARGINS = (0.03, 0.3, 3.0)
_WIDEST_MARGIN = 0.03
# The widest margin is taken that keeps the first of these shares of the largest volume. If that
# fails for the true plant, the next share has its turn.
_KEPT_VOLUMES = (0.3, 0.7, 1.0)
# The most rounds of adding cuts to one program, and the most linearisations that a round adds.
_ROUNDS = 6
_CUTS = 4
# The most programs that are solved in all.
_MAX_SOLVES = 200
# The number of states on the boundary at which a solution is tested.
_SAMPLES = 1000
# A set must keep the constraints up to this share of the planes that stand for them.
_PLANE_TOLERANCE = 0.985
# The step of central differences, as a share of each variable's scale.
_DIFFERENCE = 1e-5


class Design(NamedTuple):
    """The set ‖matrix·x‖ ≤ 1 and the feedback u = gain·x, for offsets from the equilibrium."""

    matrix: Floats
    gain: Floats
    # The decrease of (‖matrix·x‖² − 1)/2 from the boundary that held on the samples.
    margin: float


class _Target(NamedTuple):
    """The rate α, and the margin (1 − ρ²)/2."""

    rate: float
    margin: float


class _Step(NamedTuple):
    """x⁺ = slopes·(x, u) + offset."""

    slopes: Floats
    offset: Floats


class _Solution(NamedTuple):
    """The set of all factor·z with ‖z‖ ≤ 1, and the feedback u = gain·x."""

    factor: Floats
    gain: Floats


def robust_designs(scaled: ScaledProblem, equilibrium: Equilibrium) -> Iterator[Design]:
    """Yield ellipsoids that seem invariant in every scenario, the most promising first."""
    search = _Search(scaled, equilibrium)
    if not search.add_steps_at_equilibrium():
        return
    targets = search.promising_targets()
    for size in _SIZES:
        for target in targets:
            if design := search.with_cuts(target, size):
                yield design


@dataclass(eq=False)
class _Search:
    """Works on offsets from the equilibrium, each divided by half the range of its variable."""

    scaled: ScaledProblem
    equilibrium: Equilibrium

    def __post_init__(self) -> None:
        region, inputs = self.scaled.region, self.scaled.problem.inputs
        state, held = self.equilibrium
        self.state_scale = np.where(region.width > 0, region.width / 2, 1.0)
        self.input_scale = inputs.width / 2
        spare = np.minimum(held - inputs.low, inputs.high - held)
        self.input_limits = np.divide(spare, self.input_scale, out=1 + 0 * spare, where=spare > 0)
        reach = np.minimum(state - region.low, region.high - state) / self.state_scale
        for period in self.scaled.problem.periods:
            reach[period.index] = period.length / 8 / self.state_scale[period.index]
        # Each row r stands for the limit |r·x| ≤ 1.
        self.planes = list(np.diag(1 / np.where(reach > 0, reach, 1.0)))
        self.steps: list[_Step] = []
        self.solves = 0

    def add_steps_at_equilibrium(self) -> bool:
        """Linearise each scenario, and return whether all are defined there."""
        origin = np.zeros(len(self.state_scale) + len(self.input_scale))
        self.offsets = self._outcomes(origin[None])[0]
        self.steps = list(map(_Step, self._slopes(origin), self.offsets))
        return all(np.isfinite(part).all() for step in self.steps for part in step)

    def promising_targets(self) -> list[_Target]:
        """Return a few for which the linearised plant has a set, from the widest margin down.

        The last has the largest set.
        """
        volumes = {}
        for share in _MARGINS:
            has_begun = False
            for rate in _RATES[_RATES * share <= _WIDEST_MARGIN].tolist():
                target = _Target(rate, share * rate)
                solution = self._solve(self.steps, target, _SIZES[0])
                while solution and self._add_plane(solution, _SIZES[0]):
                    solution = self._solve(self.steps, target, _SIZES[0])
                if solution:
                    volumes[target] = float(np.prod(solution.factor.diagonal()))
                # The volume has one peak among the rates, which lies before this point.
                if has_begun and volumes.get(target, 0) < min(_KEPT_VOLUMES) * max(
                    volumes.values()
                ):
                    break
                has_begun = has_begun or solution is not None
        largest = max(volumes.values(), default=0.0)
        groups = ([each for each in volumes if volumes[each] >= k * largest] for k in _KEPT_VOLUMES)
        widest = (max(group, key=lambda each: each.margin) for group in groups if group)
        return list(dict.fromkeys(widest))

    def with_cuts(self, target: _Target, size: float) -> Design | None:
        """Add cuts until a solution keeps half of the margin on the samples, or there is none."""
        steps = list(self.steps)
        for _ in range(_ROUNDS):
            if (solution := self._solve(steps, target, size)) is None:
                return None
            kept, failing = self._decrease(solution, target.margin / 2)
            if not (self._add_plane(solution, size) or failing):
                matrix = np.linalg.inv(solution.factor) / self.state_scale
                gain = self.input_scale[:, None] * solution.gain / self.state_scale
                return Design(matrix, gain, min(kept, target.margin))
            steps += failing
        return None

    def _solve(self, steps: list[_Step], target: _Target, size: float) -> _Solution | None:
        import cvxpy as cp

        self.solves += 1
        if self.solves > _MAX_SOLVES or not all(np.isfinite(step.slopes).all() for step in steps):
            return None
        count = len(self.state_scale)
        # In units of `size`, the limits are 1, which keeps the program well scaled.
        shape = cp.Variable((count, count), symmetric=True)
        product = cp.Variable((len(self.input_scale), count))
        planes = np.array(self.planes)
        limits = [cp.diag(planes @ shape @ planes.T) <= 1]
        for index, limit in enumerate(self.input_limits * _SIZES[0] / size):
            row = product[index : index + 1] / limit
            limits.append(cp.bmat([[np.ones((1, 1)), row], [row.T, shape]]) >> 0)
        zeros = np.zeros((count, 1))
        for step in steps:
            moved = step.slopes @ cp.vstack([shape, product])
            offset = step.offset[:, None] / size / np.sqrt(target.rate)
            blocks = [
                [(1 - target.rate) * shape, zeros, moved.T],
                [zeros.T, np.ones((1, 1)), offset.T],
                [moved, offset, (1 - 2 * target.margin) * shape],
            ]
            limits.append(cp.bmat(blocks) >> 0)
        program = cp.Problem(cp.Maximize(cp.log_det(shape)), limits)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The samples test an inaccurate solution too.
                program.solve(solver=cp.CLARABEL, max_threads=1)
            if shape.value is None:
                return None
            gain = np.linalg.solve(shape.value, product.value.T).T
            return _Solution(size * np.linalg.cholesky(shape.value), gain)
        except (cp.SolverError, np.linalg.LinAlgError):
            return None

    def _boundary(self, solution: _Solution) -> Floats:
        directions = np.random.default_rng(0).normal(size=(_SAMPLES, len(self.state_scale)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.asarray(directions @ solution.factor.T)

    def _decrease(self, solution: _Solution, margin: float) -> tuple[float, list[_Step]]:
        """Return the least decrease, and linear steps that match the plant where it is too small.

        The slopes halfway to a state give the change up to it, to second order.
        """
        states = self._boundary(solution)
        pairs = np.hstack([states, states @ solution.gain.T])
        inverse = np.linalg.inv(solution.factor)
        values = (np.sum((self._outcomes(pairs) @ inverse.T) ** 2, axis=2) - 1) / 2
        values = np.nan_to_num(values, nan=np.inf)
        worst = values.max(axis=1)
        whitened = states @ inverse.T
        least = float(-worst.max())
        found: list[_Step] = []
        while len(found) < _CUTS and worst.max() > -margin:
            row = worst.argmax()
            scenario = values[row].argmax()
            found.append(_Step(self._slopes(pairs[row] / 2)[scenario], self.offsets[scenario]))
            worst[whitened @ whitened[row] > 0.7] = -np.inf  # Neighbours would give the same cut.
        return least, found

    def _add_plane(self, solution: _Solution, size: float) -> bool:
        """Add the tangent plane of the constraint that the set breaks most, if it breaks one."""

        def constraint(states: Floats) -> Floats:
            reached = self.equilibrium.state + states * self.state_scale
            return self.scaled.constraint_value(self.scaled.problem.wrap(reached))

        states = _PLANE_TOLERANCE * self._boundary(solution) / size
        outside = states[constraint(states) > 0]
        if not len(outside):
            return False
        edge = bisect_boundary(0 * outside, outside, lambda each: constraint(each) <= 0, 16)
        nearest = edge[np.argmin(np.sum(edge**2, axis=1) / np.sum(outside**2, axis=1))]
        moves = _DIFFERENCE * np.eye(len(nearest))
        normal = constraint(nearest + moves) - constraint(nearest - moves)
        normal = normal if normal @ nearest > 0 else nearest
        self.planes.append(normal / (normal @ nearest))
        return True

    def _outcomes(self, pairs: Floats) -> Floats:
        """Return the next state in each scenario, as [pairs, scenarios, states]."""
        states, inputs = np.hsplit(pairs, [len(self.state_scale)])
        state, held = self.equilibrium
        problem = self.scaled.problem
        start = problem.wrap(state + states * self.state_scale)
        reached = self.scaled.outcomes(start, held + inputs * self.input_scale)
        return shortest_change(problem.periods, reached - state) / self.state_scale

    def _slopes(self, pair: Floats) -> Floats:
        """Return the derivatives of `_outcomes`, as [scenarios, states, variables]."""
        moves = _DIFFERENCE * np.eye(len(pair))
        change = self._outcomes(pair + moves) - self._outcomes(pair - moves)
        return np.asarray(change.transpose(1, 2, 0) / (2 * _DIFFERENCE))
