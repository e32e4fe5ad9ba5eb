"""Fitted Q iteration on a grid, with Q(x, u) = max{h(x), V(x⁺)} and V = min over u of Q.

V is fitted by linear interpolation. That is an averager, so the iteration cannot diverge.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from learners.core.scaled_problem import Setting, around
from learners.nn.normalisation import reciprocal
from learners.viability.signed_distance import Estimate
from systems.arrays import Bools, Floats, Ints
from systems.box import Box

_CAP = 0.25  # Values are clipped to ±this, so that neither side outweighs the other in a cell.
_SWEEPS = 600
_ZOOMS = 3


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
        count, corners = len(points), len(self.box) + 1
        place = np.nan_to_num((self.box.clip(points) - self.box.low) * reciprocal(self.cell))
        base = np.clip(place.astype(np.int64), 0, np.maximum(self.shape - 2, 0))
        order = np.argsort(base - place, axis=1)
        shares = np.take_along_axis(place - base, order, axis=1).astype(np.float32)
        weights = -np.diff(shares, axis=1, prepend=np.float32(1), append=np.float32(0))
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1] * (self.shape > 1)
        columns = np.cumsum(np.column_stack([base @ strides, strides[order]]), axis=1)
        starts = np.arange(count + 1, dtype=np.int32) * corners
        return sparse.csr_array(
            (weights.ravel(), columns.ravel().astype(np.int32), starts),
            shape=(count, self.shape.prod()),
        )


def grid_estimate(setting: Setting, size: int, discount: float | None) -> Estimate:
    """The states where V ≤ 0, from about `size` transitions. The grid closes in on that set."""
    free = setting.region.width > 0
    nodes = size / (len(setting.actions) * len(setting.corners))
    side = int(np.clip(nodes ** (1 / max(free.sum(), 1)), 3, 200))
    box = setting.region
    for _ in range(_ZOOMS):
        grid = _Grid(box, np.where(free, side, 1))
        values, last_to_go = _iterate(setting, grid, discount or 1.0)
        if not len(last_to_go):
            break
        box = around(last_to_go, setting.region, 2 * grid.cell + 0.1 * np.ptp(last_to_go, axis=0))
        if np.prod(box.width[free] / grid.box.width[free]) > 0.5:
            break

    def holds(states: Floats) -> Bools:
        return np.asarray((grid.interpolation(states) @ values <= 0) & grid.box.contains(states))

    return Estimate(holds, grid.box)


def _iterate(setting: Setting, grid: _Grid, discount: float) -> tuple[Floats, Floats]:
    """V at the nodes, and the nodes that are safe. If none is, those that held out longest."""
    region, nodes = setting.region, grid.nodes()
    scale = reciprocal(grid.box.width / 2)
    zoom = float(np.mean(region.width[scale > 0] * scale[scale > 0]) / 2) if scale.any() else 1.0
    # Where the grid stops short of the region, its edge counts as a constraint.
    low = np.where(grid.box.low > region.low, grid.box.low + grid.cell, -np.inf)
    high = np.where(grid.box.high < region.high, grid.box.high - grid.cell, np.inf)

    def excess(states: Floats) -> Floats:
        edges = (np.maximum(low - states, states - high) * (scale + 1e-300)).T
        return np.asarray(np.max([zoom * setting.excess(states), *edges], 0).clip(-_CAP, _CAP))

    values = excess(nodes).astype(np.float32)
    live = np.flatnonzero((values < _CAP) & ~setting.is_terminal(nodes))
    hold, floor = _hold(setting, grid, nodes[values <= 0]), values[live]
    matrices, worst_on_the_way = [], []
    for action in setting.actions:
        for corner in setting.corners:
            states, worst = nodes[live], floor
            for _ in range(hold):
                moved = setting.reach.clip(setting.model(states, action) + corner)
                states = np.where(setting.is_terminal(states)[:, None], states, moved)
                worst = np.maximum(worst, excess(states))
            matrices.append(grid.interpolation(states))
            worst_on_the_way.append(worst.astype(np.float32))
    matrix, passed = sparse.vstack(matrices, format="csr"), np.concatenate(worst_on_the_way)
    shape, weight = (len(setting.actions), len(setting.corners), len(live)), discount**hold
    counts, survivors = [np.count_nonzero(values <= 0)], values <= 0
    for sweep in range(_SWEEPS):
        future = np.maximum(passed, matrix @ values).reshape(shape).max(axis=1).min(axis=0)
        values[live] = (1 - weight) * floor + weight * future
        counts.append(np.count_nonzero(values <= 0))
        if counts[-1] >= 0.002 * counts[0] or counts[-1] >= 50:
            survivors = values <= 0
        # Interpolation blurs, and so wears the set away for ever. Stop when only that goes on.
        if counts[-1] == 0 or (sweep >= 20 and counts[-1] >= 0.995 * counts[-1 - sweep // 4]):
            break
    return values.astype(np.float64), nodes[survivors]


def _hold(setting: Setting, grid: _Grid, states: Floats) -> int:
    """For how many steps to hold an input: enough to cross a cell or two, which limits the blur."""
    if not len(states):
        return 1
    states = states[:: 1 + len(states) // 1000]
    moves = np.abs(setting.successors(states) - states[:, None, None]) * reciprocal(grid.cell)
    cells = np.quantile(moves.max(axis=(1, 2, 3)), 0.5)
    return int(np.clip(np.round(2.0 / max(cells, 1e-9)), 1, 50))
