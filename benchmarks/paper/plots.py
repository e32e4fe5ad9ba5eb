"""Pictures of the safe sets and of the runs, in the plane of the position."""

import io
from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from benchmarks.paper import vehicle
from benchmarks.paper.runs import Runs
from benchmarks.paper.vehicle import WALL
from systems.arrays import Bools, Floats

_SAFE = "#0072b2"
_UNSAFE = "#d55e00"
_SLICES = ((0.5, 0.0), (0.75, 2.5))  # The speed and the heading of each slice.
_EDGE = 3.0  # Each panel shows positions up to this far from the origin.
_PIXELS = 300


def _panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2.6 * columns, 2.7 * rows + 0.3), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
    for panel in grid.flat:
        panel.set(xlim=(-_EDGE, _EDGE), ylim=(-_EDGE, _EDGE), aspect="equal")
        panel.add_patch(Rectangle((-WALL, -WALL), 2 * WALL, 2 * WALL, fill=False, zorder=3))
        for x, y, radius in vehicle.DISCS:
            panel.add_patch(Circle((x, y), radius, facecolor="#0002", edgecolor="k", zorder=3))
    for panel in grid[-1]:
        panel.set_xlabel("px")
    for panel in grid[:, 0]:
        panel.set_ylabel("py")
    return figure, list(grid.flat)


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90)
    return content.getvalue()


def safe_sets(sets: Mapping[str, Callable[[Floats], Bools]]) -> bytes:
    """Draw a PNG with a column for each set, and a row for each slice."""
    figure, panels = _panels(len(_SLICES), len(sets))
    px, py = np.meshgrid(*[np.linspace(-_EDGE, _EDGE, _PIXELS)] * 2)
    cases = [(each, *named) for each in _SLICES for named in sets.items()]
    for panel, ((speed, heading), name, contains) in zip(panels, cases, strict=True):
        states = np.stack(np.broadcast_arrays(px, py, speed, heading), axis=-1)
        inside = contains(states.reshape(-1, 4)).reshape(px.shape)
        kinds = inside * (1 + (vehicle.excess(states).max(axis=-1) > 0))
        colours = np.array([(255, 255, 255), (150, 200, 230), (213, 94, 0)], np.uint8)
        panel.imshow(colours[kinds], origin="lower", extent=(-_EDGE, _EDGE, -_EDGE, _EDGE))
        panel.arrow(0, 0, 0.4 * np.cos(heading), 0.4 * np.sin(heading), width=0.04, color="k")
        panel.set_title(f"{name}\nv = {speed:g}, ψ = {heading:g}", fontsize=10)
    figure.suptitle("Blue: in the set. Orange: in the set, and breaks a constraint.", fontsize=10)
    return _png(figure)


def trajectories(runs: Mapping[str, Runs], columns: int) -> bytes:
    """Draw a PNG with a panel for each controller. A run is drawn up to its first violation."""
    figure, panels = _panels(-(-len(runs) // columns), columns)
    for panel, (name, each) in zip(panels, runs.items(), strict=False):
        for path in each.paths:
            faults = ~(vehicle.excess(path).max(axis=1) <= 0)
            if faults.any():
                shown = path[: faults.argmax() + 1, :2]
                panel.plot(*shown.T, color=_UNSAFE, linewidth=0.6, zorder=4)
                panel.plot(*shown[-1], "kx", markersize=4, zorder=5)
            else:
                panel.plot(*path[:, :2].T, color=_SAFE, linewidth=0.4, alpha=0.5)
                panel.plot(*path[-1, :2], "k.", markersize=3, zorder=5)
        panel.set_title(name, fontsize=10)
    for panel in panels[len(runs) :]:
        panel.set_visible(False)
    legend = "Blue: a safe run, which ends at •. Orange: a run up to its first violation, at ×."
    figure.suptitle(legend, fontsize=10)
    return _png(figure)
