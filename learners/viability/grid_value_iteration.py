"""Fitted Q iteration on a grid, with Q(x, u) = max{h(x), V(x⁺)} and V = min over u of Q.

V is fitted by linear interpolation. That is an averager, so the iteration cannot diverge.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from learners.core.scaled_problem import ScaledProblem, bounding_box
from learners.nn.normalisation import reciprocal
from learners.viability.signed_distance import KernelEstimate
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

_VALUE_LIMIT = (
    0.25  # Values are clipped to ±this, so that neither side outweighs the other in a cell.
)
_MAX_SWEEPS = 600
_MAX_REFINEMENTS = 3


@dataclass(frozen=True, eq=False)
class _Grid:
    box: Box
    shape: Ints

    @property
    def cell(self) -> Floats:
        return self.box.width / np.maximum(self.shape - 1, 1)

    def nodes(self) -> Floats:
        axes = map(np.linspace, self.box.low, self.box.high, self.shape)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self.box))

    def interpolation(self, points: Floats) -> sparse.csr_array:
        """The matrix from values at nodes to values at points, over Kuhn's simplices."""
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
    """The states where V ≤ 0, from about `size` transitions. The grid closes in on that set."""
    free = scaled.region.width > 0
    nodes = size / (len(scaled.actions) * len(scaled.disturbance_vertices))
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
    """V at the nodes, and the nodes that are safe. If none is, those that held out longest."""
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
        for vertex in scaled.disturbance_vertices:
            states = nodes[active]
            worst = floor
            for _ in range(hold_steps):
                moved = scaled.extended_domain.clip(scaled.model(states, action) + vertex)
                states = np.where(scaled.is_terminal(states)[:, None], states, moved)
                worst = np.maximum(worst, constraint_value(states))
            matrices.append(grid.interpolation(states))
            worst_on_the_way.append(worst.astype(np.float32))
    matrix = sparse.vstack(matrices, format="csr")
    passed = np.concatenate(worst_on_the_way)
    shape = (len(scaled.actions), len(scaled.disturbance_vertices), len(active))
    weight = discount**hold_steps
    counts = [np.count_nonzero(values <= 0)]
    last_safe = values <= 0
    for sweep in range(_MAX_SWEEPS):
        future = np.maximum(passed, matrix @ values).reshape(shape).max(axis=1).min(axis=0)
        values[active] = (1 - weight) * floor + weight * future
        counts.append(np.count_nonzero(values <= 0))
        if counts[-1] >= 0.002 * counts[0] or counts[-1] >= 50:
            last_safe = values <= 0
        # Interpolation blurs, and so wears the set away for ever. Stop when only that goes on.
        if counts[-1] == 0 or (sweep >= 20 and counts[-1] >= 0.995 * counts[-1 - sweep // 4]):
            break
    return values.astype(np.float64), nodes[last_safe]


def _hold_steps(scaled: ScaledProblem, grid: _Grid, states: Floats) -> int:
    """For how many steps to hold an input: enough to cross a cell or two, which limits the blur."""
    if not len(states):
        return 1
    states = states[:: 1 + len(states) // 1000]
    moves = np.abs(scaled.successors(states) - states[:, None, None]) * reciprocal(grid.cell)
    cells = np.quantile(moves.max(axis=(1, 2, 3)), 0.5)
    return int(np.clip(np.round(2.0 / max(cells, 1e-9)), 1, 50))
