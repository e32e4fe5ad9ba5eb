"""Which inputs the filter admits."""

import numpy as np

from certify.report.pictures.chart import Chart, Figure
from certify.report.pictures.plane import Plane, free
from certify.report.pictures.scene import Scene
from systems.arrays import Floats
from systems.evaluation import Function

_CHARTS = 3
_STATES, _INPUTS = 256, 64  # Tried, to find states where the filter is strict.


def admitted(scene: Scene) -> list[Figure]:
    inputs = free(scene.problem.inputs)
    if not inputs or not len(scene.inside):
        return []
    names = (scene.states * scene.problem.inputs).names
    excess = Function([scene.barrier.state_action - scene.terms.kappa], names)
    box, columns = scene.view * scene.problem.inputs, [len(scene.states) + i for i in inputs]
    strict = _strict_pairs(scene, excess)
    if len(inputs) == 1:
        central = np.append(scene.anchor, scene.problem.inputs.centre)
        planes = [Plane(box, (i, columns[0]), central) for i in free(scene.states)[:6]]
        caption = "Above each state of the set, the inputs that the filter lets through."
    else:
        pairs = [(columns[0], other) for other in columns[1:]]
        planes = [Plane(box, pairs[i % len(pairs)], through) for i, through in enumerate(strict)]
        caption = "At states of the set, from one with few admitted inputs to one with many."
    caption += " It replaces a refused input by a nearby admitted one."
    title = "The admitted inputs" if scene.result.certificate else "The inputs it would admit"
    return [Figure(title, caption, [_chart(scene, plane, excess) for plane in planes])]


def _strict_pairs(scene: Scene, excess: Function) -> Floats:
    """States that admit more and more inputs, each with its most clearly admitted one."""
    states = scene.inside[:: 1 + len(scene.inside) // _STATES]
    inputs = scene.problem.inputs.sample(_INPUTS, np.random.default_rng(0))
    pairs = np.hstack([np.repeat(states, _INPUTS, axis=0), np.tile(inputs, (len(states), 1))])
    values = np.nan_to_num(excess(pairs), nan=np.inf).reshape(len(states), _INPUTS)
    firsts = np.unique((values <= 0).sum(axis=1), return_index=True)[1]
    chosen = firsts[np.unique(np.linspace(0, len(firsts) - 1, _CHARTS).astype(int))]
    return np.hstack([states[chosen], inputs[values[chosen].argmin(axis=1)]])


def _chart(scene: Scene, plane: Plane, excess: Function) -> Chart:
    outside, values = scene.measure(plane.points)[0], excess(plane.points)[:, 0]
    chart = plane.chart(plane.held())
    chart.area("refused", "refused: Q(x, u) > κ", plane.grid(outside))
    allowed = np.where(np.isfinite(values), values, np.inf)
    chart.area("admitted", "admitted: Q(x, u) ≤ κ", plane.grid(allowed))
    outside = np.where(outside == 0, -1e-300, np.nan_to_num(outside, nan=np.inf))
    chart.area("beyond", "the state is outside the set", plane.grid(-outside))
    return chart
