"""Estimate the viability kernel as {V ≤ 0}, by value iteration on a grid.

    V(x) = max{h(x), min over listed u of max over w of V(g(x, u) + w)}

Between the nodes, V is interpolated linearly. Interpolation takes convex combinations, so the
iteration cannot diverge (Gordon, "Stable Function Approximation in Dynamic Programming", 1995).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from learners.nn.normalisation import reciprocal
from learners.scaled_problem import ScaledProblem, bounding_box
from learners.viability.signed_distance import KernelEstimate
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

# Values are clipped to ± this limit, so that neither sign dominates the interpolation in a cell.
_VALUE_LIMIT = 0.25
# The most Bellman updates on one grid.
_MAX_SWEEPS = 600
# The most grids that are tried, each fitted around the safe nodes of the one before.
_MAX_REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class _Grid:
    """A regular grid on a box, with `shape` nodes along each axis."""

    box: Box
    shape: Ints

    @property
    def cell(self) -> Floats:
        return self.box.width / np.maximum(self.shape - 1, 1)

    def nodes(self) -> Floats:
        axes = map(np.linspace, self.box.low, self.box.high, self.shape)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self.box))

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """Return the matrix that maps values at the nodes to values at the points.

        Each cell is split into simplices (Kuhn's triangulation), so a point in n dimensions depends
        on n + 1 nodes and not on 2ⁿ.
        """
        count = len(points)
        simplex_size = len(self.box) + 1
        place = np.nan_to_num((self.box.clip(points) - self.box.low) * reciprocal(self.cell))
        base = np.clip(place.astype(np.int64), 0, np.maximum(self.shape - 2, 0))
        order = np.argsort(base - place, axis=1)
        shares = np.take_along_axis(place - base, order, axis=1).astype(np.float32)
        weights = -np.diff(shares, axis=1, prepend=np.float32(1), append=np.float32(0))
        index_steps = np.cumprod([1, *self.shape[:0:-1]])[::-1] * (self.shape > 1)
        columns = np.cumsum(np.column_stack([base @ index_steps, index_steps[order]]), axis=1)
        starts = np.arange(count + 1, dtype=np.int32) * simplex_size
        return sparse.csr_array(
            (weights.ravel(), columns.ravel().astype(np.int32), starts),
            shape=(count, self.shape.prod()),
        )


def grid_estimate(scaled: ScaledProblem, size: int, discount: float | None) -> KernelEstimate:
    """Return {V ≤ 0}, from a grid with about `size` transitions.

    The grid is refitted around the safe nodes for as long as that at least halves its volume.
    """
    free = scaled.region.width > 0
    nodes = size / (len(scaled.actions) * scaled.scenario_count)
    side = int(np.clip(nodes ** (1 / max(free.sum(), 1)), 3, 200))
    box = scaled.region
    for _ in range(_MAX_REFINEMENTS):
        grid = _Grid(box, np.where(free, side, 1))
        values, safe_nodes = _value_iteration(scaled, grid, discount or 1.0)
        if not len(safe_nodes):
            break
        box = bounding_box(
            safe_nodes, scaled.region, 2 * grid.cell + 0.1 * np.ptp(safe_nodes, axis=0)
        )
        if np.prod(box.width[free] / grid.box.width[free]) > 0.5:
            break

    def contains(states: Floats) -> Bools:
        return np.asarray((grid.interpolation(states) @ values <= 0) & grid.box.contains(states))

    return KernelEstimate(contains, grid.box)


def _value_iteration(scaled: ScaledProblem, grid: _Grid, discount: float) -> tuple[Floats, Floats]:
    """Return V at the nodes, and the safe nodes.

    If the set vanishes, the nodes are those that were safe shortly before, so that a finer grid can
    be tried there.
    """
    region = scaled.region
    nodes = grid.nodes()
    scale = reciprocal(grid.box.width / 2)
    zoom = float(np.mean(region.width[scale > 0] * scale[scale > 0]) / 2) if scale.any() else 1.0
    # Where the grid stops short of the region, its edge counts as a constraint.
    low = np.where(grid.box.low > region.low, grid.box.low + grid.cell, -np.inf)
    high = np.where(grid.box.high < region.high, grid.box.high - grid.cell, np.inf)

    def constraint_value(states: Floats) -> Floats:
        edges = (np.maximum(low - states, states - high) * (scale + 1e-300)).T
        return np.asarray(
            np.max([zoom * scaled.constraint_value(states), *edges], 0).clip(
                -_VALUE_LIMIT, _VALUE_LIMIT
            )
        )

    values = constraint_value(nodes).astype(np.float32)
    active = np.flatnonzero((values < _VALUE_LIMIT) & ~scaled.is_terminal(nodes))
    hold_steps = _hold_steps(scaled, grid, nodes[values <= 0])
    floor = values[active]
    matrices = []
    worst_on_the_way = []
    for action in scaled.actions:
        for scenario in range(scaled.scenario_count):
            states = nodes[active]
            worst = floor
            for _ in range(hold_steps):
                moved = scaled.confine(scaled.outcomes(states, action)[:, scenario])
                states = np.where(scaled.is_terminal(states)[:, None], states, moved)
                worst = np.maximum(worst, constraint_value(states))
            matrices.append(grid.interpolation(states))
            worst_on_the_way.append(worst.astype(np.float32))
    matrix = sparse.vstack(matrices, format="csr")
    passed = np.concatenate(worst_on_the_way)
    shape = (len(scaled.actions), scaled.scenario_count, len(active))
    weight = discount**hold_steps
    counts = [np.count_nonzero(values <= 0)]
    last_safe = values <= 0
    for sweep in range(_MAX_SWEEPS):
        future = np.maximum(passed, matrix @ values).reshape(shape).max(axis=1).min(axis=0)
        values[active] = (1 - weight) * floor + weight * future
        counts.append(np.count_nonzero(values <= 0))
        if counts[-1] >= 0.002 * counts[0] or counts[-1] >= 50:
            last_safe = values <= 0
        # Interpolation causes numerical diffusion, which shrinks the set slowly and without end. So
        # stop when the last quarter of the sweeps has removed under 0.5% of the nodes.
        if counts[-1] == 0 or (sweep >= 20 and counts[-1] >= 0.995 * counts[-1 - sweep // 4]):
            break
    return values.astype(np.float64), nodes[last_safe]


def _hold_steps(scaled: ScaledProblem, grid: _Grid, states: Floats) -> int:
    """Return for how many time steps to hold an input.

    The state should cross about two cells between interpolations, which limits numerical diffusion.
    """
    if not len(states):
        return 1
    states = states[:: 1 + len(states) // 1000]
    moves = np.abs(scaled.successors(states) - states[:, None, None]) * reciprocal(grid.cell)
    cells = np.quantile(moves.max(axis=(1, 2, 3)), 0.5)
    return int(np.clip(np.round(2.0 / max(cells, 1e-9)), 1, 50))
