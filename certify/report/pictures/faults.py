"""Counterexamples, tolerated violations and open boxes, on the set that was tried."""

from collections.abc import Sequence

import numpy as np

from certify.report.obligations import formula
from certify.report.pictures.chart import Chart, Figure
from certify.report.pictures.plane import Plane, free
from certify.report.pictures.scene import Scene
from certify.report.text import counted, percent
from certify.results.findings import Counterexample, Finding
from systems.arrays import Floats
from systems.dynamics.step import equations_step


def faults(scene: Scene, finding: Finding) -> list[Figure]:
    if finding.counterexample:
        title = f"Where `{finding.name}` fails"
        return [_points(scene, finding, [finding.counterexample], title)]
    if finding.statistics and finding.statistics.seen:
        title = f"Violations of `{finding.name}` that were seen"
        return [_points(scene, finding, finding.statistics.seen, title)]
    return [_open_boxes(scene, finding)] if finding.open_boxes and finding.boxes else []


def _points(scene: Scene, finding: Finding, seen: Sequence[Counterexample], title: str) -> Figure:
    states = np.array([[each.state[name] for name in scene.states.names] for each in seen])
    reached = _next_state(scene, finding)
    shown = np.vstack([states, reached])
    box = scene.view if scene.view.contains(shown).all() else scene.states
    plane = Plane(box, scene.axes, states[0])
    chart = scene.base_chart(plane)
    caption = f"At {seen[0]}." if len(seen) == 1 else f"{len(seen)} of them are shown."
    if finding.name == "trajectory":
        caption += " Each mark is the start of a run."
    elif asked := formula(scene.result, finding.name):
        caption = f"It asks for: {asked}. {caption}"
    if len(reached):
        chart.lines("step", "", plane.flat(shown)[None])
        chart.marks("next", "its next state", "dot", plane.flat(reached))
        caption += " Its next state is outside the domain." * (not box.contains(reached).all())
    label = "counterexample" if finding.counterexample else "violation"
    chart.marks("fault", label, "cross", plane.flat(states))
    return Figure(title, caption + _projected(scene, len(shown)), [chart])


def _next_state(scene: Scene, finding: Finding) -> Floats:
    found = finding.counterexample
    problem = scene.problem
    leaves = finding.name == "closed" or (finding.name, scene.terms.rule) == ("invariant", "direct")
    if not (found and leaves) or not problem.has_equations:
        return np.empty((0, len(scene.states)))
    state = np.array([[found.state[name] for name in scene.states.names]])
    action = np.array([[found.input[name] for name in problem.inputs.names]])
    pushes = [found.disturbance.get(name, 0.0) for name in scene.states.names]
    return np.asarray(equations_step(problem)(state, action) + pushes)


def _open_boxes(scene: Scene, finding: Finding) -> Figure:
    whole = scene.states * scene.problem.inputs
    ranges = list(zip(whole.names, zip(whole.low, whole.high, strict=True), strict=True))
    ends = np.array([[box.get(name, full) for name, full in ranges] for box in finding.open_boxes])
    low, high = ends[..., 0], ends[..., 1]
    count = len(scene.states)
    inputs = free(scene.problem.inputs)
    near = scene.view.contains((low + high)[:, :count] / 2).all()
    box = (scene.view if near else scene.states) * scene.problem.inputs
    through = (low + high)[0] / 2
    planes = [scene.axes]
    if inputs and scene.problem.inputs.names[0] in finding.open_boxes[0]:
        planes.append((scene.axes[0], count + inputs[0]))
    charts: list[Chart] = []
    for axes in planes:
        plane = Plane(box, axes, through)
        charts.append(chart := scene.base_chart(plane, plane.held(count)))
        chart.boxes("open", "open box", plane.flat(low), plane.flat(high))
    caption = (
        f"A sample of {counted(len(ends), 'box', 'boxes')} where it is neither proved nor refuted. "
        f"In all, {percent(finding.open_share)} of its volume is open. Tiny boxes are enlarged."
    )
    return Figure(f"Where `{finding.name}` is undecided", caption + _projected(scene, 2), charts)


def _projected(scene: Scene, count: int) -> str:
    hidden = count > 1 and len(free(scene.states)) > 2
    return " The slice passes through one mark, and the others are projected onto it." * hidden
