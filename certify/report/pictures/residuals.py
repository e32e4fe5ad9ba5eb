"""Pictures of where an obligation has the least margin."""

from dataclasses import dataclass

import numpy as np

from certify.proving.plants import equations_successor
from certify.report.obligations import formula, uncertainties
from certify.report.pictures.chart import Axis, Chart, Figure, above_zero
from certify.report.pictures.plane import Plane, free_axes, probes
from certify.report.pictures.scene import Scene
from certify.report.text import listed
from certify.results.counterexample import counterexample
from certify.results.findings import Counterexample
from certify.results.formatting import number
from certify.theory import next_state
from certify.theory.obligations import Condition, conditions, ideal
from proofs.falsifier import falsify, scatter
from proofs.obligation import Obligation
from proofs.points import PointChecker
from systems.arrays import Bools, Floats, Ints
from systems.box import Box
from systems.dynamics.step import Step
from systems.dynamics.uncertainty import DISTURBANCE, ERROR, NEXT_ERROR, Uncertainty

_HALVINGS = 7  # The number of bisection steps toward the edge of the admitted inputs.
_TRIALS = 9  # The number of values of the variables off the axes that are tried at a point.
_QUANTILES = (0.05, 0.2, 0.45, 0.75)  # The quantiles of the margin at which its colour changes.


@dataclass(frozen=True)
class _ResidualMap:
    """An obligation over the variables of `box`. A simulator, if any, fills in the next state."""

    obligation: Obligation
    box: Box
    scene: Scene
    plant: Step | None

    def completed(self, points: Floats) -> Floats:
        """Append the simulator's next state to each point, if there is a simulator."""
        if self.plant is None:
            return points
        problem = self.scene.problem
        count = len(problem.states)
        errors = Uncertainty(problem).split(points, self.box.names).error
        true_states = problem.wrap(points[:, :count] - errors)
        inputs = points[:, count : count + len(problem.inputs)]
        return np.hstack([points, self.plant(true_states, inputs)])

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the largest premise and the largest claim at points [..., variables]."""
        rows = self.completed(points.reshape(-1, len(self.box)))
        premises, claims = (
            part.reshape(points.shape[:-1]) for part in self.obligation.evaluate(rows)
        )
        return np.where(np.isnan(premises), np.inf, premises), claims

    def worst(self) -> Floats | None:
        """Search for the point of least margin among those that meet the premises."""
        rng = np.random.default_rng(0)
        inside = self.scene.inside[:2048]
        seeds = scatter(self.box, 8192, rng)
        seeds[: len(inside), : inside.shape[1]] = inside
        seeds = np.vstack([self._counterexample(), seeds])
        if self.plant is None:
            return next(iter(falsify(self.obligation, rng, seeds, samples=0).points), None)
        premises, claims = self.evaluate(seeds)
        met = (premises <= 0) & np.isfinite(claims)
        return seeds[met][claims[met].argmax()] if met.any() else None

    def _counterexample(self) -> Floats:
        for finding in self.scene.result.findings:
            if finding.name == self.obligation.name and (found := finding.counterexample):
                values = self.box.named(self.box.centre) | _variables(found)
                return np.array([[values[name] for name in self.box.names]])
        return np.empty((0, len(self.box)))


def _variables(found: Counterexample) -> dict[str, float]:
    """Return a counterexample's values under the names of an obligation's variables."""
    values = found.state | found.input | found.parameters
    for suffix, part in (
        (DISTURBANCE, found.disturbance),
        (ERROR, found.measurement),
        (NEXT_ERROR, found.next_measurement),
    ):
        values |= {name + suffix: value for name, value in part.items()}
    return values if found.time is None else values | {next_state.TIME: found.time}


def residual(scene: Scene, name: str) -> list[Figure]:
    problem = scene.problem
    exact = problem.has_equations
    steps = equations_successor(problem) if exact else next_state.observed(problem, logged=False)
    condition = conditions(problem, scene.terms.rule, steps)[name]
    title = f"Where `{name}` has the least margin"
    box = condition.box
    simulated = name == "invariant" and not exact
    if simulated and scene.plant is None:
        return [Figure(title, "Not drawn: it needs equations, or `--simulator`.", [])]
    if simulated:  # The next state comes last.
        box = _part(box, slice(-len(scene.states)))
    plant = scene.plant if simulated else None
    residual_map = _ResidualMap(condition.at(ideal(scene.terms)), box, scene, plant)
    if (worst := residual_map.worst()) is None:
        return [Figure(title, "No point was found at which it applies.", [])]
    caption = f"It asks for: {formula(scene.result, name)}. The margin is by how much that holds"
    if len(box) > len(scene.states):
        varied = ["input"] * (problem.inputs.names[0] in box.names) + uncertainties(problem)
        if name == "between_samples":  # The disturbance is added only after the step.
            varied = [kind for kind in varied if kind != "disturbance"] + ["time within the step"]
        caption += f", in the worst case found over the {listed(varied)}"
    alarm = _alarm(scene, condition, residual_map.completed(worst[None]))
    return [Figure(title, f"{caption}.", [_chart(residual_map, worst)], alarm)]


def _part(box: Box, variables: slice) -> Box:
    return Box(box.names[variables], box.low[variables], box.high[variables])


def _alarm(scene: Scene, condition: Condition, point: Floats) -> str:
    """Return a warning if the point is a confirmed counterexample that the result lacks."""
    obligation = condition.at(ideal(scene.terms))
    known = {each.name for each in scene.result.findings if each.status == "refuted"}
    if condition.name in known or not obligation.evaluate(point)[1][0] > 0:
        return ""
    if not PointChecker(obligation).violated(point)[0]:
        return ""
    where = counterexample(scene.problem, condition, point[0])
    return f"Drawing this report found a point where `{condition.name}` fails: {where}."


def _chart(residual_map: _ResidualMap, worst: Floats) -> Chart:
    scene = residual_map.scene
    box = residual_map.box
    count = len(residual_map.scene.states)
    if scene.view.contains(worst[:count]):
        box = scene.view * _part(box, slice(count, None))
    shown = scene.states.names + scene.problem.inputs.names
    axes = tuple(i for i in free_axes(box) if box.names[i] in shown)[:2]
    plane = Plane(box, axes, worst, scene.grid_size(81))
    premises, margins = _least_margins(residual_map, plane)
    applies = premises <= 0
    if plane.is_line:
        chart = plane.chart(plane.held(count), Axis.around("margin", margins[applies]))
    else:
        chart = plane.chart(plane.held(count))
        _bands(chart, plane, margins, margins[applies & np.isfinite(margins)])
    # A margin just outside the premises must not colour the edge of the set.
    failing = np.where(applies & (margins < 0), margins, np.maximum(abs(margins), 1e-300))
    chart.area("broken", "fails", plane.grid(failing))
    undefined = applies & ~np.isfinite(margins)
    chart.area("undefined", "undefined", plane.grid(np.where(undefined, -1.0, 1.0)))
    chart.area("beyond", "does not apply", plane.grid(above_zero(premises)))
    place = plane.projected(worst[None])
    least = -residual_map.evaluate(worst[None])[1][0]
    if plane.is_line:
        chart.lines("zero", "", plane.curve(np.zeros_like(margins)))
        chart.lines("barrier", "margin", plane.curve(np.where(applies, margins, np.nan)))
        place[:, 1] = np.clip(least, chart.up.low, chart.up.high)
    chart.marks(
        "place", "worst failure found" if least < 0 else "least margin found", "ring", place
    )
    return chart


def _least_margins(residual_map: _ResidualMap, plane: Plane) -> tuple[Floats, Floats]:
    """Find each point's least premise and margin, over the inputs and uncertainties not shown."""
    box = residual_map.box
    scene = residual_map.scene
    hidden = [i for i in free_axes(box) if i >= len(scene.states) and i not in plane.axes]
    trials = np.unique(np.vstack([plane.through, probes(box, _TRIALS)])[:, hidden], axis=0)
    points = np.repeat(plane.points[:, None], len(trials), axis=1)
    points[..., hidden] = trials
    premises, claims = residual_map.evaluate(points)
    least = premises.min(axis=1)
    counted = np.where(premises <= np.maximum(least, 0)[:, None], claims, -np.inf)
    every_row = np.arange(len(points))
    search = _WorstPoints(
        residual_map, points[every_row, counted.argmax(axis=1)], counted.max(axis=1)
    )
    # If the worst inputs break a premise, then the worst input that meets the premises lies on
    # their boundary. Bisection finds it.
    is_cut_off = (premises > 0) & (claims > search.claims[:, None]) & (least <= 0)[:, None]
    rows = np.flatnonzero(is_cut_off.any(axis=1))
    search.bisect(rows, points[rows, np.where(is_cut_off, premises, np.inf)[rows].argmin(axis=1)])
    # A few trials cannot hold every corner, so each uncertainty is also tried alone at its ends.
    rows = np.flatnonzero(least <= 0)
    for index in (i for i in hidden if box.names[i] not in scene.problem.inputs.names):
        for end in (box.low[index], box.high[index]):
            candidates = search.points[rows]
            candidates[:, index] = end
            search.offer(rows, candidates)
    return least, -search.claims


@dataclass(frozen=True)
class _WorstPoints:
    """For each point of a grid, the worst values found so far, and the claim there."""

    residual_map: _ResidualMap
    points: Floats
    claims: Floats

    def offer(self, rows: Ints, candidates: Floats) -> Bools:
        """Keep the candidates that are worse, and return which ones meet the premises."""
        if not len(rows):
            return np.zeros(0, dtype=np.bool_)
        premises, claims = self.residual_map.evaluate(candidates)
        met = premises <= 0
        worse = met & ((claims > self.claims[rows]) | np.isnan(claims))
        self.points[rows[worse]] = candidates[worse]
        self.claims[rows[worse]] = claims[worse]
        return met

    def bisect(self, rows: Ints, outside: Floats) -> None:
        """Move toward points that break a premise, as far as the premises allow."""
        inside = self.points[rows]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            met = self.offer(rows, middle)
            inside[met] = middle[met]
            outside[~met] = middle[~met]


def _bands(chart: Chart, plane: Plane, margins: Floats, seen: Floats) -> None:
    """Shade the margins in bands, whose edges are round quantiles of the values in `seen`."""
    if not len(seen := seen[seen >= 0]):
        return
    rounded = {float(number(edge, 2)) for edge in np.quantile(seen, _QUANTILES)}
    edges = sorted(edge for edge in rounded if seen.min() < 0.999 * edge < 0.998 * seen.max())
    about = f"about {number(float(np.median(seen)), 2)}"
    label = f"margin over {edges[-1]:g}" if edges else f"margin {about}"
    chart.area(f"band-{len(edges) or 2}", label, plane.grid(-np.ones_like(margins)))
    for rank, edge in reversed(list(enumerate(edges))):
        label = f"{edges[rank - 1]:g} to {edge:g}" if rank else f"under {edge:g}"
        chart.area(f"band-{rank}", label, plane.grid(margins - edge))
