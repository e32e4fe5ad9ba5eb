"""Which inputs the filter admits."""

import numpy as np

from certify.report.obligations import state_symbol
from certify.report.pictures.chart import Chart, Figure, above_zero
from certify.report.pictures.plane import Plane, free_axes, probes
from certify.report.pictures.scene import Scene
from systems.arrays import Floats
from systems.expressions.evaluation import Function

_CHARTS = 3  # The largest number of states at which the admitted inputs are drawn.
_STATES = 512  # The number of states that are tried, to find those where the filter refuses most.
_INPUTS = 32  # The number of evenly spread inputs that are tried at each, besides some corners.


def admitted(scene: Scene) -> list[Figure]:
    inputs = free_axes(scene.problem.inputs)
    if not inputs or not len(scene.inside):
        return []
    box = scene.view * scene.problem.inputs
    columns = [len(scene.states) + i for i in inputs]
    excess = Function([scene.barrier.state_action - scene.terms.kappa], box.names)
    examples = _representative_pairs(scene, excess)
    if len(inputs) == 1:
        through = examples[(len(examples) - 1) // 2]
        planes = [Plane(box, (i, columns[0]), through) for i in free_axes(scene.states)[:6]]
        caption = "Above each state, the inputs that the filter lets through."
    else:
        pairs = [(columns[0], other) for other in columns[1:]]
        planes = [Plane(box, pairs[i % len(pairs)], through) for i, through in enumerate(examples)]
        caption = "From a state that admits few inputs to one that admits many."
    caption += " A refused input is replaced by a nearby admitted one."
    title = "The admitted inputs" if scene.result.certificate else "The inputs it would admit"
    figure = Figure(title, caption, [_chart(scene, plane, excess) for plane in planes])
    return [figure] if len(scene.axes) == 1 else [_interventions(scene, excess), figure]


def _excess_table(excess: Function, states: Floats, inputs: Floats) -> Floats:
    """Return Q − κ as an array [states, inputs]. A value that is not finite counts as refused."""
    pairs = np.hstack([np.repeat(states, len(inputs), axis=0), np.tile(inputs, (len(states), 1))])
    values = excess(pairs).reshape(len(states), len(inputs))
    return np.where(np.isfinite(values), values, np.inf)


def _representative_pairs(scene: Scene, excess: Function) -> Floats:
    """Pick states that range from admitting few inputs to admitting many.

    Each row holds a state and its input of least Q.
    """
    states = scene.inside[:: 1 + len(scene.inside) // _STATES]
    inputs = probes(scene.problem.inputs, _INPUTS)
    values = _excess_table(excess, states, inputs)
    distinct = np.unique((values <= 0).sum(axis=1), return_index=True)[1]
    chosen = distinct[np.unique(np.linspace(0, len(distinct) - 1, _CHARTS).astype(int))]
    return np.hstack([states[chosen], inputs[values[chosen].argmin(axis=1)]])


def _interventions(scene: Scene, excess: Function) -> Figure:
    """Draw the states at which the filter refuses some input."""
    plane = Plane(scene.view, scene.axes, scene.central_state, scene.grid_size(91))
    inputs = probes(scene.problem.inputs, 9)
    values = _excess_table(excess, plane.points, inputs)
    chart = plane.chart(plane.held())
    chart.area("free", "all are admitted", plane.grid(-np.ones(len(values))))
    chart.area("refused", "some are refused", plane.grid(above_zero(values.max(axis=1))))
    _hide_outside(scene, plane, chart)
    caption = f"At each state, {len(inputs)} inputs across their limits were tried."
    return Figure("Where the filter steps in", caption, [chart])


def _chart(scene: Scene, plane: Plane, excess: Function) -> Chart:
    values = excess(plane.points)[:, 0]
    chart = plane.chart(plane.held())
    x = state_symbol(scene.problem)
    chart.area("refused", f"refused: Q({x}, u) > κ", plane.grid(-np.ones_like(values)))
    allowed = np.where(np.isfinite(values), values, np.inf)
    chart.area("admitted", f"admitted: Q({x}, u) ≤ κ", plane.grid(allowed))
    _hide_outside(scene, plane, chart)
    return chart


def _hide_outside(scene: Scene, plane: Plane, chart: Chart) -> None:
    excess, _, terminal = scene.measure(plane.points)
    chart.area("beyond", "outside the set", plane.grid(above_zero(excess)))
    chart.area("terminal", "terminal set", plane.grid(terminal))
