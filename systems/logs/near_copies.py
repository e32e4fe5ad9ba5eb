"""Find points that are copies of one another but for a little noise or rounding.

No fixed distance would do, since honest points lie closer together the more there are. A set of
near-copies is told by its isolation: it fills a small cell of a grid, and a much larger cell around
it holds nothing else. If the points have a smooth density, the chance that m points of a cell stay
together through j more halvings of the grid is at most about 2^(−j(m − 1)).
"""

import numpy as np

from systems.arrays import Floats, Ints
from systems.logs.hashing import row_hashes

# A cell at level r is 2⁻ʳ wide.
_COARSEST_LEVEL = 2
_WIDEST_COPY_LEVEL = 7  # Near-copies differ by less than a cell at this level, which is under 1%.
_FINEST_LEVEL = 26
_LEAST_HALVINGS = 5  # For a cell to count as isolated.
_CONVINCING_BITS = 20  # An isolated cell with a chance below 2⁻²⁰ is a set of near-copies.
_CONVINCING_SHARE = 0.2  # So are all isolated cells if they hold this share. Chance gives 0.05.
_MOST_MISSES = 64  # Balls in a row that hold no set, before the search of balls stops.
_GRID_SHIFTS = (0.318309886, 0.707106781)  # What one grid's lines divide, the other keeps together.


def near_copies(points: Floats) -> Ints:
    """Pairs of rows, one pair in each column. The points are scaled to ranges of width 1."""
    links = np.hstack([_on_grid(points + shift) for shift in _GRID_SHIFTS])
    return np.hstack([links, _in_balls(points, np.setdiff1d(np.arange(len(points)), links[0]))])


def _in_balls(points: Floats, rows: Ints) -> Ints:
    """Large, noisy sets among `rows`, which the lines of any grid would divide.

    The same test applies to balls around some of the points, and for many points one halving of
    the radius is enough. Large sets are quickly hit, so it stops after a run of misses.
    """
    from scipy.spatial import KDTree

    widest = 2.0**-_WIDEST_COPY_LEVEL
    points = points[rows]
    tree = KDTree(points, balanced_tree=False)
    leaders = np.full(len(rows), -1)
    misses = 0
    for centre in np.random.default_rng(0).permutation(len(rows)):
        if leaders[centre] >= 0:
            continue
        near = np.array(tree.query_ball_point(points[centre], 4 * widest, p=np.inf))
        distances = abs(points[near] - points[centre]).max(axis=1)
        radii = np.append(np.sort(distances), 4 * widest)
        halvings = np.diff(np.log2(np.maximum(radii, 2.0**-_FINEST_LEVEL)))
        bits = halvings * np.arange(len(near))
        isolating = radii[:-1][
            (radii[:-1] <= widest) & (halvings >= 1) & (bits >= _CONVINCING_BITS)
        ]
        misses = 0 if len(isolating) else misses + 1
        if len(isolating):
            leaders[near[distances <= isolating[-1]]] = centre
        elif misses == _MOST_MISSES:
            break
    return np.stack([rows, rows[leaders]])[:, leaders >= 0]


def _on_grid(points: Floats) -> Ints:
    rows = np.arange(len(points))  # Those that still share their cell.
    sizes = np.zeros(len(points), dtype=np.int64)
    halvings = np.zeros(len(points), dtype=np.int64)  # Since the cell last lost a point.
    convincing = np.arange(len(points))  # For each row, the first row of its set.
    isolated = np.arange(len(points))
    is_isolated = np.zeros(len(points), dtype=np.bool_)
    for level in range(_COARSEST_LEVEL, _FINEST_LEVEL + 1):
        cells = row_hashes([points[rows] * 2.0**level], np.floor)
        _, firsts, cell, counts = np.unique(
            cells, return_index=True, return_inverse=True, return_counts=True
        )
        leaders = rows[firsts[cell]]
        halvings = np.where(counts[cell] == sizes, halvings + 1, 0)
        sizes = counts[cell]
        undecided = sizes > 1
        if level >= _WIDEST_COPY_LEVEL:
            apart = undecided & (halvings >= _LEAST_HALVINGS)
            new = apart & ~is_isolated[rows]
            isolated[rows[new]] = leaders[new]
            is_isolated[rows[new]] = True
            sure = apart & (halvings * (sizes - 1) >= _CONVINCING_BITS)
            sure |= level == _FINEST_LEVEL
            convincing[rows[sure]] = leaders[sure]
            undecided &= ~sure
        rows = rows[undecided]
        sizes = sizes[undecided]
        halvings = halvings[undecided]
    links = np.stack([np.arange(len(points)), convincing])
    if is_isolated.mean() >= _CONVINCING_SHARE:
        links = np.hstack([links, np.stack([np.arange(len(points)), isolated])])
    return np.asarray(links[:, links[0] != links[1]])
