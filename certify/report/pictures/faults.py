"""Counterexamples, tolerated violations and open boxes, on the set that was tried."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from certify.report.obligations import formula
from certify.report.pictures.chart import Chart, Figure
from certify.report.pictures.plane import Plane, free_axes
from certify.report.pictures.scene import Scene
from certify.report.text import counted, percent
from certify.results.findings import Counterexample, Finding
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import equations_step

_INSTANTS = 128  # The number of points on the path of one step in continuous time.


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
    step = _failing_step(scene, finding)
    shown = np.vstack([states, *(step or ())])
    box = scene.view if scene.view.contains(shown).all() else scene.states
    # A slice that is to show a broken constraint must pass through the state that breaks it.
    through = step.unsafe[0] if step is not None and len(step.unsafe) else states[0]
    plane = Plane(box, scene.axes, through)
    chart = scene.base_chart(plane)
    caption = f"At {seen[0]}." if len(seen) == 1 else f"{len(seen)} of them are shown."
    if finding.counterexample:
        caption = "The table of obligations gives the point's exact values."
    if finding.name == "trajectory":
        caption += " Each mark is the start of a run."
    elif asked := formula(scene.result, finding.name):
        caption = f"It asks for: {asked}. {caption}"
    if step is not None:
        _draw_step(scene, chart, plane, states[:1], step)
        if not box.contains(step.following).all():
            caption += " Its next state is outside the domain."
        if not box.contains(step.unsafe).all():
            caption += " The state that breaks a constraint is outside the domain."
    label = "counterexample" if finding.counterexample else "violation"
    chart.marks("fault", label, "cross", plane.projected(states))
    return Figure(title, caption + _projected(scene, len(shown)), [chart])


class _FailingStep(NamedTuple):
    """What follows from a counterexample. Each field holds wrapped states, and may have none."""

    path: Floats  # The true state, from the start of the step to its end.
    following: Floats  # The next reading, if the obligation is about it.
    unsafe: Floats  # The true state that breaks a constraint, if the obligation is about that.


def _failing_step(scene: Scene, finding: Finding) -> _FailingStep | None:
    problem = scene.problem
    if (found := finding.counterexample) is None or finding.name == "trajectory":
        return None

    def row(values: Mapping[str, float], box: Box) -> Floats:
        return np.array([[values.get(name, 0.0) for name in box.names]])

    start = row(found.state, scene.states) - row(found.measurement, scene.states)
    nothing = start[:0]
    if finding.name == "contained" and problem.has_measurement_error:
        return _FailingStep(problem.wrap(start), nothing, problem.wrap(start))
    leaves = finding.name == "closed" or (finding.name, scene.terms.rule) == ("invariant", "direct")
    if not (leaves or found.time is not None) or not problem.has_equations:
        return None
    inputs = row(found.input, problem.inputs)
    parameters = row(found.parameters, problem.parameters)
    path = np.vstack([start, equations_step(problem).path(start, inputs, parameters, _INSTANTS)[0]])
    if found.time is None:
        added = row(found.disturbance, scene.states) + row(found.next_measurement, scene.states)
        return _FailingStep(problem.wrap(path), problem.wrap(path[-1:] + added), nothing)
    times = np.linspace(0, problem.sample_time or 0, len(path))
    unsafe = np.array([[np.interp(found.time, times, column) for column in path.T]])
    return _FailingStep(problem.wrap(path), nothing, problem.wrap(unsafe))


def _draw_step(
    scene: Scene, chart: Chart, plane: Plane, reading: Floats, step: _FailingStep
) -> None:
    problem = scene.problem
    periods = [*scene.periods(plane.axes), 0.0][:2]

    def join(style: str, label: str, *points: Floats) -> None:
        chart.lines(style, label, plane.projected(np.vstack(points))[None], periods)

    if problem.derivatives is None and not problem.has_measurement_error:
        join("step", "", reading, step.following)
    else:
        join("step", "its path during the step" if problem.derivatives else "", step.path)
        join("error", "", step.path[-1:], step.following)
    if problem.has_measurement_error:
        join("error", "", reading, step.path[:1])
        chart.marks("true", "its true state", "dot", plane.projected(step.path[:1]))
    following = "its next reading" if problem.has_measurement_error else "its next state"
    chart.marks("next", following, "dot", plane.projected(step.following))
    chart.marks("place", "where a constraint breaks", "ring", plane.projected(step.unsafe))


def _open_boxes(scene: Scene, finding: Finding) -> Figure:
    whole = scene.states * scene.problem.inputs
    ranges = list(zip(whole.names, zip(whole.low, whole.high, strict=True), strict=True))
    ends = np.array([[box.get(name, full) for name, full in ranges] for box in finding.open_boxes])
    low = ends[..., 0]
    high = ends[..., 1]
    count = len(scene.states)
    inputs = free_axes(scene.problem.inputs)
    near = scene.view.contains((low + high)[:, :count] / 2).all()
    box = (scene.view if near else scene.states) * scene.problem.inputs
    through = (low + high)[0] / 2
    planes = [scene.axes]
    if inputs and scene.problem.inputs.names[0] in finding.open_boxes[0]:
        planes.append((scene.axes[0], count + inputs[0]))
    charts: list[Chart] = []
    for axes in planes:
        plane = Plane(box, axes, through)
        chart = scene.base_chart(plane, plane.held(count))
        charts.append(chart)
        chart.boxes("open", "open box", plane.projected(low), plane.projected(high))
    caption = (
        f"A sample of {counted(len(ends), 'box', 'boxes')} where it is neither proved nor refuted. "
        f"In all, {percent(finding.open_share)} of its volume is open. Tiny boxes are enlarged."
    )
    return Figure(f"Where `{finding.name}` is undecided", caption + _projected(scene, 2), charts)


def _projected(scene: Scene, count: int) -> str:
    hidden = count > 1 and len(free_axes(scene.states)) > 2
    return " The slice passes through one mark, and the others are projected onto it." * hidden
