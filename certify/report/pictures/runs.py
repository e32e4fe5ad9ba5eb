"""Closed-loop runs from the same starts, without the filter and with it."""

import numpy as np

from certify.report.pictures.chart import Axis, Chart, Figure, above_zero
from certify.report.pictures.plane import Plane, free_axes
from certify.report.pictures.scene import Scene
from certify.runtime.safety_filter import SafetyFilter
from certify.simulation import Trajectories, simulate
from systems.arrays import Floats

RUNS = 20  # The number of closed-loop runs that are drawn.
STEPS = 150  # The number of steps in each run.


def runs(scene: Scene) -> list[Figure]:
    title = "Runs without and with the filter"
    certificate = scene.result.certificate
    if certificate is None:
        return []
    if not scene.problem.has_equations and scene.plant is None:
        return [Figure(title, "Not drawn: they need equations, or `--simulator`.", [])]
    safety = SafetyFilter(certificate, allow_statistical=True)
    both = simulate(safety, starts=RUNS, steps=STEPS, plant=scene.plant)
    sides = {"unfiltered": both.unfiltered, "filtered": both.filtered}
    charts = [_states(scene, style, each) for style, each in sides.items()]
    model = "fitted model" if scene.problem.fitted else "equations"
    caption = (
        f"{RUNS} runs of up to {STEPS} steps of the {'simulator' if scene.plant else model}, "
        "from random states of the set. A reckless policy holds every input at one of its limits. "
        f"The filter changed {both.filtered.intervention_rate:.0%} of its inputs."
    )
    if len(free_axes(scene.states)) > 2:
        caption += " Two of the states are shown. The last chart takes all of them into account."
    if scene.problem.has_measurement_error:
        caption += " The lines are true states, so they may leave the set of readings."
    if scene.problem.derivatives is not None and scene.plant is None:
        caption += " The lines join the samples, and the constraints are also tested between them."
    alarm = ""
    if violations := int(both.filtered.violated.sum()):
        alarm = (
            f"{violations} of the {RUNS} runs drawn below break a constraint despite the filter."
        )
    return [Figure(title, caption, [*charts, _constraint(scene, sides)], alarm)]


def _drawn_states(runs: Trajectories) -> Floats:
    """End each unsafe run at the state that broke a constraint, which may be between samples."""
    states = runs.states.copy()
    for run, violation in runs.violations.items():
        states[run, runs.lengths[run]] = violation.state
    return states


def _states(scene: Scene, style: str, runs: Trajectories) -> Chart:
    side = "With" if style == "filtered" else "Without"
    title = f"{side} the filter: {runs.violated.sum()} of {RUNS} unsafe"
    view = scene.view if style == "filtered" else scene.states
    plane = Plane(view, scene.axes, scene.central_state)
    states = _drawn_states(runs)
    if plane.is_line:
        chart = Chart(_time(runs), plane.axis(0), title)
        excess, h, _ = scene.measure(plane.points)
        chart.area("unsafe", "breaks a constraint", plane.grid(above_zero(h)).T)
        chart.area("safe", scene.label, plane.grid(excess).T)
        curves = _over_time(states[..., scene.axes[0]])
        periods = [0.0, *scene.periods(scene.axes)]
    else:
        # With more than two states, the runs leave any one slice of the set, so none is drawn.
        is_slice = len(free_axes(scene.states)) > 2
        chart = plane.chart(title) if is_slice else scene.base_chart(plane, title)
        curves = plane.projected(states)
        periods = scene.periods(scene.axes)
    chart.lines(style, f"{side.lower()} the filter", curves, periods)
    chart.marks("start", "start", "dot", curves[:, 0])
    _mark_violations(chart, runs, curves)
    return chart


def _constraint(scene: Scene, sides: dict[str, Trajectories]) -> Chart:
    values = {
        style: scene.measure(_drawn_states(runs).reshape(-1, len(scene.states)))[1].reshape(
            RUNS, -1
        )
        for style, runs in sides.items()
    }
    height = Axis.around("h", np.concatenate(list(values.values())))
    time = max(map(_time, sides.values()), key=lambda axis: axis.high)
    chart = Chart(time, height, "The constraints hold while h ≤ 0")
    chart.area("unsafe", "breaks a constraint", -np.array([[height.low] * 2, [height.high] * 2]))
    for style in reversed(sides):
        ended = np.arange(STEPS + 1) > sides[style].lengths[:, None]
        curves = _over_time(np.where(ended, np.nan, values[style]))
        chart.lines(style, "", curves)
        _mark_violations(chart, sides[style], curves)
    return chart


def _mark_violations(chart: Chart, runs: Trajectories, curves: Floats) -> None:
    ends = curves[runs.violated, runs.lengths[runs.violated]]
    low = (chart.across.low, chart.up.low)
    high = (chart.across.high, chart.up.high)
    chart.marks("fault", "the run ends in a violation", "cross", np.clip(ends, low, high))


def _time(runs: Trajectories) -> Axis:
    return Axis("step", 0.0, max(6.0, float(runs.lengths.max())))


def _over_time(values: Floats) -> Floats:
    return np.stack([np.broadcast_to(np.arange(values.shape[1]), values.shape), values], axis=-1)
