"""A picture of a comparison: each state and input over time, with and without the filter."""

import io
from pathlib import Path

import numpy as np

from certify.simulation.closed_loop import Comparison
from systems.arrays import Floats
from systems.errors import InputError
from systems.io.files import PathLike

_FORMATS = ("png", "svg", "pdf")
_RUNS_SHOWN = 30


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path}: is no picture's name. End it in .png, .svg or .pdf.")
    return kind


def cut_at_seam(curves: Floats, period: float) -> tuple[Floats, Floats]:
    """The times and values that draw curves [steps, runs], with a gap wherever one wraps."""
    crosses = np.abs(np.diff(curves, axis=0)) > period / 2
    if not crosses.any():
        return np.arange(len(curves), dtype=np.float64), curves
    values = np.repeat(curves, 2, axis=0)[:-1]
    values[1::2] = np.where(crosses, np.nan, (curves[:-1] + curves[1:]) / 2)
    return np.arange(len(values)) / 2, values


def draw(comparison: Comparison, kind: str) -> bytes:
    """The picture's file, in the format `kind`. Runs that crash with the filter are shown first."""
    from matplotlib.figure import Figure

    problem = comparison.problem
    names = problem.states.names + problem.inputs.names
    shown = np.argsort(~comparison.filtered.violated, kind="stable")[:_RUNS_SHOWN]
    periods = {period.index: period.length for period in problem.periods}
    figure = Figure(figsize=(10, 1 + 1.7 * len(names)), layout="constrained")
    grid = figure.subplots(len(names), 2, sharex="col", sharey="row", squeeze=False)
    columns = (
        ("Without the filter", comparison.unfiltered, "#d55e00"),
        ("With the filter", comparison.filtered, "#0072b2"),
    )
    for panels, (title, runs, colour) in zip(grid.T, columns, strict=True):
        curves = [*runs.states[shown].T, *runs.inputs[shown].T]
        for index, (panel, curve) in enumerate(zip(panels, curves, strict=True)):
            lines = cut_at_seam(curve, periods.get(index, np.inf))
            panel.plot(*lines, color=colour, linewidth=0.8, alpha=0.6)
        crashed = shown[runs.violated[shown]]
        for run in crashed:
            state, cause = runs.violations[run]
            early = (
                1 - cause.time / problem.sample_time if cause.time and problem.sample_time else 0
            )
            for panel, value in zip(panels, state, strict=False):
                panel.plot(runs.lengths[run] - early, value, "x", color="black", markersize=5)
        crashes = f"{runs.violated.sum()} of {len(runs.violated)} runs crash"
        panels[0].set_title(f"{title}: {crashes}" + " (×)" * bool(len(crashed)))
        panels[-1].set_xlabel(f"step ({len(shown)} runs shown)")
    for panel, name in zip(grid[:, 0], names, strict=True):
        panel.set_ylabel(name, parse_math=False)
    figure.suptitle(problem.name, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()
