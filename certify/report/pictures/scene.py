"""Locate a result's safe set, and draw it as the background of a chart."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from certify.report.pictures.chart import Axis, Chart, above_zero
from certify.report.pictures.plane import Plane, free_axes, probes
from certify.report.subject import Subject
from certify.theory.obligations import barrier_of
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import Step
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.problems.problem import Barrier

_SAMPLES = 2**14  # The number of random states that are drawn to locate the safe set.
_WEIGHTS = 20_000  # When q and Q together have this many weights, a grid gets half as many points.
_ERRORS = 9  # The number of sensor errors that are tried at a reading, besides some extreme ones.
_SMALL = 0.1  # A safe set narrower than this share of the domain is drawn in close-up.
_SET_LABELS = {
    "proved": "safe set",
    "statistical": "safe set (tested, not proved)",
    "unchecked": "claimed safe set",
}


class Scene:
    """What all the pictures of one result share: its barrier, its safe set and the view of it."""

    def __init__(self, subject: Subject, plant: Step | None = None) -> None:
        assert subject.result.terms is not None
        self.subject = subject
        self.result = subject.result
        self.plant = plant
        self.problem = subject.result.problem
        self.terms = subject.result.terms
        self.states = self.problem.states
        self.label = _SET_LABELS.get(subject.status, "set tried (not certified)")
        if self.problem.has_measurement_error:
            self.label = f"readings in the {self.label}"
        terminal = self.problem.terminal or graph.constant(1.0)
        q = self.problem.barrier.state if self.problem.barrier else graph.constant(0.0)
        nodes = [q - self.terms.level, self.problem.constraint, terminal]
        self._function = Function(nodes, self.states.names)

    @property
    def barrier(self) -> Barrier:
        return barrier_of(self.problem)

    def measure(self, points: Floats) -> Floats:
        """Return the rows q − level, h and the terminal function. Points start with a state."""
        return self._function(points[:, : len(self.states)]).T

    def worst_constraint(self, readings: Floats) -> Floats:
        """Return the largest h that was found among the true states that each reading allows."""
        errors = self.problem.measurement
        tried = np.unique(np.vstack([errors.low, errors.high, probes(errors, _ERRORS)]), axis=0)
        function = Function([self.problem.constraint], self.states.names)
        readings = readings[:, : len(self.states)]
        values = [function(self.problem.wrap(readings - error))[:, 0] for error in tried]
        return np.asarray(np.max(values, axis=0))

    def periods(self, axes: Sequence[int]) -> list[float]:
        """Return the period of each of these variables, or 0 for one that is not periodic."""
        lengths = {period.index: period.length for period in self.problem.periods}
        return [lengths.get(axis, 0.0) for axis in axes]

    @cached_property
    def inside(self) -> Floats:
        """Sampled states of the safe set, if any. They are terminal only if all of them are."""
        rng = np.random.default_rng(0)
        states = self.states
        points = np.vstack([self._known_states(), states.sample(_SAMPLES, rng)])
        excess = np.nan_to_num(self.measure(points)[0], nan=np.inf)
        # If the set is tiny, sample around the state of least q, at distances of every order of
        # magnitude.
        if np.count_nonzero(excess <= 0) < 256:
            distances = states.width * 10 ** rng.uniform(-9, 0, (_SAMPLES, 1))
            # Half of the points also get a scale of their own for each state, to find a thin set.
            distances[::2] *= 10 ** rng.uniform(-6, 0, distances[::2].shape)
            nearby = points[excess.argmin()] + distances * rng.uniform(-1, 1, distances.shape)
            points = np.vstack([points, states.clip(nearby)])
        excess, _, terminal = self.measure(points)
        active = (excess <= 0) & (terminal > 0)
        return np.asarray(points[active if active.any() else excess <= 0])

    @cached_property
    def central_state(self) -> Floats:
        """A state near the middle of the safe set, in round numbers if possible."""
        if not len(self.inside):
            return self.states.centre
        width = np.where(self.view.width > 0, self.view.width, 1.0)
        distances = np.linalg.norm((self.inside - self.inside.mean(axis=0)) / width, axis=1)
        nearest = self.inside[distances.argmin()]
        for candidate in (self.rounded(self.inside.mean(axis=0)), self.rounded(nearest)):
            excess, _, terminal = self.measure(candidate[None])[:, 0]
            if excess <= 0 < terminal:
                return candidate
        return np.asarray(nearest)

    @cached_property
    def view(self) -> Box:
        """The domain, narrowed in each direction in which the safe set is hard to see."""
        states = self.states
        if not len(self.inside):
            return states
        low, high = self.inside.min(axis=0), self.inside.max(axis=0)
        padding = np.maximum(0.5 * (high - low), 1e-9 * np.maximum(states.width, abs(low)))
        small = high - low < _SMALL * states.width
        if not small.any():
            return states
        ends = (
            np.where(small, low - padding, states.low),
            np.where(small, high + padding, states.high),
        )
        return Box(states.names, *map(states.clip, ends))

    @property
    def axes(self) -> tuple[int, ...]:
        """The states that a picture shows, if it has no reason to choose others."""
        return free_axes(self.states)[:2]

    def grid_size(self, finest: int) -> int:
        """Choose the points per grid axis. Large networks get fewer, to keep drawing quick."""
        nodes = graph.walk([self.barrier.state, self.barrier.state_action])
        weights = sum(part.size for node in nodes for part in node.data)
        return max(31, int(finest / math.sqrt(1 + weights / _WEIGHTS))) | 1

    def rounded(self, states: Floats) -> Floats:
        """The nearest states whose numbers are short to write."""
        unit = 10 ** np.floor(np.log10(np.where(self.view.width > 0, self.view.width, 1.0) / 15))
        return self.states.clip(np.round(states / unit) * unit)

    def base_chart(self, plane: Plane, title: str | None = None) -> Chart:
        """Draw the constraints, the safe set and the terminal set on a plane of states."""
        excess, h, terminal = self.measure(plane.points)
        height = Axis.around("value", np.append(excess, h)) if plane.is_line else None
        chart = plane.chart(plane.held() if title is None else title, height)
        worst = h
        broken = "in the set, yet breaks a constraint"
        if self.problem.has_measurement_error:
            worst = self.worst_constraint(plane.points)
            broken = "in the set, yet the true state may break a constraint"
            label = "a reading whose true state may break a constraint"
            chart.area("doubtful", label, plane.grid(above_zero(worst)))
        chart.area("unsafe", "breaks a constraint", plane.grid(above_zero(h)))
        chart.area("safe", self.label, plane.grid(excess))
        if ((excess <= 0) & (worst > 0)).any():
            chart.area("broken", broken, plane.grid(np.maximum(excess, -worst)))
        chart.area("terminal", "terminal set", plane.grid(terminal))
        undefined = ~np.isfinite(excess) | np.isnan(h)
        chart.area("undefined", "q or h is undefined", plane.grid(0.5 - undefined))
        if plane.is_line:
            chart.lines("zero", "", plane.curve(np.zeros_like(h)))
            chart.lines("constraint", "h", plane.curve(h))
            chart.lines("barrier", "q − level", plane.curve(excess))
        return chart

    def _known_states(self) -> Floats:
        """Return the states that the prover recorded, which a random sample may well miss."""
        known = [self.result.certificate.safe_state] if self.result.certificate else []
        for finding in self.result.findings:
            named = [finding.counterexample.state] if finding.counterexample else []
            named += [{name: sum(box[name]) / 2 for name in box} for box in finding.open_boxes[:8]]
            known += [tuple(each.get(name, np.nan) for name in self.states.names) for each in named]
        points = np.array(known, dtype=np.float64).reshape(-1, len(self.states))
        return np.asarray(points[self.states.contains(points)])
