"""Estimate the viability kernel as {V ≤ 0}, by value iteration on a grid.

    V(x) = max{h(x), min over listed u of max over w of V(g(x, u) + w)}

Between the nodes, V is interpolated linearly. Interpolation takes convex combinations, so the
iteration cannot diverge (Gordon, "Stable Function Approximation in Dynamic Programming", 1995).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter1d

from learners.nn.mlp import Float32Array
from learners.nn.normalisation import reciprocal
from learners.scaled_problem import ScaledProblem, bounding_box
from learners.viability.signed_distance import KernelEstimate
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

# Values are clipped to ± this limit, so that neither sign dominates the interpolation in a cell.
_VALUE_LIMIT = 0.25
# The most Bellman updates on one grid.
_MAX_SWEEPS = 600
# An extra disturbance may act at one small place, so iteration goes on until it could have moved
# the boundary by this many cells.
_EROSION_CELLS = 16
# With an extra disturbance, a state counts as terminal only this many cells inside that set.
_TERMINAL_DEPTH = 1.5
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

    def upward_slope(self, values: Float32Array) -> Float32Array:
        """Return at each node how steeply the values rise, per cell, in the worst direction."""
        table = values.reshape(self.shape)
        squares = np.zeros_like(table)
        for axis in range(table.ndim):
            squares += (maximum_filter1d(table, 3, axis) - table) ** 2
        return np.sqrt(squares).ravel()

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


def grid_estimate(
    scaled: ScaledProblem, size: int, discount: float | None, extra_disturbance: float = 0.0
) -> KernelEstimate:
    """Return {V ≤ 0}, from a grid with about `size` transitions.

    The grid is refitted around the safe nodes for as long as that at least halves its volume.
    The set also withstands an `extra_disturbance` in any direction, as a share of a typical step.
    The plant can then be steered strictly into it, which may need a different shape.
    """
    free = scaled.region.width > 0
    nodes = size / (len(scaled.actions) * scaled.scenario_count)
    side = int(np.clip(nodes ** (1 / max(free.sum(), 1)), 3, 200))
    box = scaled.region
    for _ in range(_MAX_REFINEMENTS):
        grid = _Grid(box, np.where(free, side, 1))
        values, safe_nodes = _value_iteration(scaled, grid, discount or 1.0, extra_disturbance)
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


def _value_iteration(
    scaled: ScaledProblem, grid: _Grid, discount: float, extra_disturbance: float
) -> tuple[Floats, Floats]:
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
    is_terminal = _inner_terminal_set(scaled, grid) if extra_disturbance else scaled.is_terminal
    active = np.flatnonzero((values < _VALUE_LIMIT) & ~is_terminal(nodes))
    step_cells = _typical_step(scaled, grid, nodes[values <= 0])
    # An input is held for about two cells, which limits numerical diffusion.
    hold_steps = int(np.clip(np.round(2.0 / max(step_cells, 1e-9)), 1, 50))
    erosion = extra_disturbance * step_cells * hold_steps
    least_sweeps = _EROSION_CELLS / erosion if erosion else 20
    floor = values[active]
    matrices = []
    worst_on_the_way = []
    for action in scaled.actions:
        for scenario in range(scaled.scenario_count):
            states = nodes[active]
            worst = floor
            for _ in range(hold_steps):
                moved = scaled.confine(scaled.listed_outcomes(states, action)[:, scenario])
                states = np.where(is_terminal(states)[:, None], states, moved)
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
        disturbed = values + erosion * grid.upward_slope(values) if erosion else values
        future = np.maximum(passed, matrix @ disturbed).reshape(shape).max(axis=1).min(axis=0)
        values[active] = (1 - weight) * floor + weight * future
        counts.append(np.count_nonzero(values <= 0))
        if counts[-1] >= 0.002 * counts[0] or counts[-1] >= 50:
            last_safe = values <= 0
        # Interpolation causes numerical diffusion, which shrinks the set slowly and without end. So
        # stop when the last quarter of the sweeps has removed under 0.5% of the nodes.
        if counts[-1] == 0 or (
            sweep >= least_sweeps and counts[-1] >= 0.995 * counts[-1 - sweep // 4]
        ):
            break
    return values.astype(np.float64), nodes[last_safe]


def _inner_terminal_set(scaled: ScaledProblem, grid: _Grid) -> Callable[[Floats], Bools]:
    """Return the test for a slightly smaller terminal set, unless little of it would be left.

    A boundary with no strict decrease must end well inside the terminal set, where none is needed.
    """
    moves = _TERMINAL_DEPTH * np.diag(grid.cell)

    def is_deep(states: Floats) -> Bools:
        around = [scaled.is_terminal(states + move) for move in (*moves, *-moves)]
        return np.asarray(np.all(around, axis=0) & scaled.is_terminal(states))

    nodes = grid.nodes()
    is_kept = is_deep(nodes).sum() > 0.3 * scaled.is_terminal(nodes).sum()
    return is_deep if is_kept else scaled.is_terminal


def _typical_step(scaled: ScaledProblem, grid: _Grid, states: Floats) -> float:
    """Return the median, over the states, of the most cells that one time step can cross."""
    if not len(states):
        return 2.0
    states = states[:: 1 + len(states) // 1000]
    moves = np.abs(scaled.successors(states) - states[:, None, None]) * reciprocal(grid.cell)
    return float(np.quantile(moves.max(axis=(1, 2, 3)), 0.5))
