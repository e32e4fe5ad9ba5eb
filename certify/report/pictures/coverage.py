"""Where a noisy log has data, and how the safe set and the admitted inputs lie within that."""

import itertools

import numpy as np

from certify.report.pictures.chart import Chart, Figure, above_zero
from certify.report.pictures.plane import Plane, free_axes
from certify.report.pictures.scene import Scene
from systems.arrays import Floats
from systems.dynamics.periodic import shortest_change
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.expressions.evaluation import Function

_CHARTS = 6  # The most charts in each figure.
_CELLS = 90  # Along each axis. Each cell shows at most one row of the log.
_NEAR = 0.05  # A row is shown on a slice that it is this near, as a share of the log's extent.


def coverage(scene: Scene, log: Transitions | None) -> list[Figure]:
    problem = scene.problem
    if problem.fitted is None:
        return []
    box = problem.states * problem.inputs
    rows = None if log is None else np.hstack([problem.wrap(log.states), log.inputs])
    through = np.concatenate([scene.central_state, problem.inputs.centre])
    states = free_axes(problem.states)
    inputs = [len(problem.states) + each for each in free_axes(problem.inputs)]
    region = Function([graph.reduce("max", problem.fitted.region)], box.names)
    covered = Function([graph.reduce("max", problem.fitted.coverage)], box.names)
    refusal = Function([scene.barrier.state_action - scene.terms.kappa], box.names)

    def chart(axes: tuple[int, int], has_input: bool) -> Chart:
        plane = Plane(box, axes, through, scene.grid_size(141))
        excess, h, _ = scene.measure(plane.points)
        drawn = plane.chart(plane.held(None if has_input else len(problem.states)))
        drawn.area("unsafe", "breaks a constraint", plane.grid(above_zero(h)))
        logged = (covered if has_input else region)(plane.points)[:, 0]
        drawn.area("logged", "covered by the log", plane.grid(logged))
        if has_input:
            admitted = np.maximum(refusal(plane.points)[:, 0], excess)
            drawn.area("admitted", "admitted, in the safe set", plane.grid(admitted))
        else:
            drawn.area("safe", scene.label, plane.grid(excess))
        if rows is not None:
            drawn.marks("row", "rows of the log", "speck", _shown_rows(scene, plane, rows))
        return drawn

    caption = (
        "The model was fitted and tested only in the covered part, where several episodes of the "
        "log pass nearby within the constraints. Nothing is known of the plant in the white part."
    )
    if rows is not None and len(states) > 2:
        caption += " Each slice shows the rows near it."
    of_states = list(itertools.combinations(states, 2))[:_CHARTS]
    with_input = [(state, each) for each in inputs for state in states][:_CHARTS]
    figures = [
        Figure("Where the log has data", caption, [chart(axes, False) for axes in of_states]),
        Figure(
            "The inputs that the log has tried",
            "At each state, the range of the inputs that were logged nearby, widened a little. "
            "The filter admits no other.",
            [chart(axes, True) for axes in with_input],
        ),
    ]
    return [figure for figure in figures if figure.charts]


def _shown_rows(scene: Scene, plane: Plane, rows: Floats) -> Floats:
    """Project the rows whose other states are near the plane, and thin them out."""
    held = [index for index in range(len(scene.states)) if index not in plane.axes]
    offsets = np.abs(shortest_change(scene.problem.periods, rows - plane.through))
    points = plane.projected(rows[(offsets <= _NEAR * np.ptp(rows, axis=0))[:, held].all(axis=1)])
    cells = np.floor(points / plane.projected(plane.box.width) * _CELLS)
    return points[np.unique(cells, axis=0, return_index=True)[1]]
