"""Where a result's safe set lies, and how to draw it as the ground of a chart."""

import math
from functools import cached_property

import numpy as np

from certify.report.pictures.chart import Axis, Chart, above_zero
from certify.report.pictures.plane import Plane, free
from certify.report.subject import Subject
from certify.theory.obligations import barrier_of
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import Step
from systems.expressions import graph
from systems.expressions.evaluation import Function

_SAMPLES = 2**14
_WEIGHTS = 20_000  # Of q and Q together. So many halve the points of a grid.
_SMALL = 0.1  # A safe set narrower than this share of the domain is drawn in close-up.
_SET_LABELS = {
    "proved": "safe set",
    "statistical": "safe set (tested, not proved)",
    "unchecked": "claimed safe set",
}


class Scene:
    def __init__(self, subject: Subject, plant: Step | None = None) -> None:
        assert subject.result.terms is not None
        self.subject, self.result, self.plant = subject, subject.result, plant
        self.problem, self.terms = subject.result.problem, subject.result.terms
        self.barrier, self.states = barrier_of(self.problem), self.problem.states
        self.label = _SET_LABELS.get(subject.status, "set tried (not certified)")
        terminal = self.problem.terminal or graph.constant(1.0)
        nodes = [self.barrier.state - self.terms.level, self.problem.constraint, terminal]
        self._function = Function(nodes, self.states.names)

    def measure(self, points: Floats) -> Floats:
        """The rows q − level, h and the terminal function, for points that begin with a state."""
        return self._function(points[:, : len(self.states)]).T

    @cached_property
    def inside(self) -> Floats:
        """States of the safe set, outside the terminal set if any are. There may be none."""
        rng, states = np.random.default_rng(0), self.states
        points = np.vstack([self._known_states(), states.sample(_SAMPLES, rng)])
        excess = np.nan_to_num(self.measure(points)[0], nan=np.inf)
        if np.count_nonzero(excess <= 0) < 256:  # Look around the best state, at every scale.
            reach = states.width * 10 ** rng.uniform(-9, 0, (_SAMPLES, 1))
            reach[::2] *= 10 ** rng.uniform(-6, 0, reach[::2].shape)
            nearby = points[excess.argmin()] + reach * rng.uniform(-1, 1, reach.shape)
            points = np.vstack([points, states.clip(nearby)])
        excess, _, terminal = self.measure(points)
        active = (excess <= 0) & (terminal > 0)
        return np.asarray(points[active if active.any() else excess <= 0])

    @cached_property
    def anchor(self) -> Floats:
        """A state in the midst of the safe set, in round numbers if possible."""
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
        room = np.maximum(0.5 * (high - low), 1e-9 * np.maximum(states.width, abs(low)))
        small = high - low < _SMALL * states.width
        if not small.any():
            return states
        ends = np.where(small, low - room, states.low), np.where(small, high + room, states.high)
        return Box(states.names, *map(states.clip, ends))

    @property
    def axes(self) -> tuple[int, ...]:
        """The states that a picture shows, if it has no reason to choose others."""
        return free(self.states)[:2]

    def side(self, finest: int) -> int:
        """Points along a grid's axis: fewer for large networks, so that a page takes seconds."""
        nodes = graph.walk([self.barrier.state, self.barrier.state_action])
        weights = sum(part.size for node in nodes for part in node.data)
        return max(31, int(finest / math.sqrt(1 + weights / _WEIGHTS))) | 1

    def rounded(self, states: Floats) -> Floats:
        """The nearest states whose numbers are short to write."""
        unit = 10 ** np.floor(np.log10(np.where(self.view.width > 0, self.view.width, 1.0) / 15))
        return self.states.clip(np.round(states / unit) * unit)

    def ground(self, plane: Plane, title: str | None = None) -> Chart:
        """The constraints, the safe set and the terminal set. The plane has the states first."""
        excess, h, terminal = self.measure(plane.points)
        height = Axis.around("value", np.append(excess, h)) if plane.is_line else None
        chart = plane.chart(plane.held() if title is None else title, height)
        chart.area("unsafe", "breaks a constraint", plane.grid(above_zero(h)))
        chart.area("safe", self.label, plane.grid(excess))
        if ((excess <= 0) & (h > 0)).any():
            both = np.maximum(excess, -h)
            chart.area("broken", "in the set, yet breaks a constraint", plane.grid(both))
        chart.area("terminal", "terminal set", plane.grid(terminal))
        undefined = ~np.isfinite(excess) | np.isnan(h)
        chart.area("undefined", "q or h is undefined", plane.grid(0.5 - undefined))
        if plane.is_line:
            chart.lines("zero", "", plane.curve(np.zeros_like(h)))
            chart.lines("constraint", "h", plane.curve(h))
            chart.lines("barrier", "q − level", plane.curve(excess))
        return chart

    def _known_states(self) -> Floats:
        """States that the search came upon, which a sample of the domain may well miss."""
        known = [self.result.certificate.safe_state] if self.result.certificate else []
        for finding in self.result.findings:
            named = [finding.counterexample.state] if finding.counterexample else []
            named += [{name: sum(box[name]) / 2 for name in box} for box in finding.open_boxes[:8]]
            known += [tuple(each.get(name, np.nan) for name in self.states.names) for each in named]
        points = np.array(known, dtype=np.float64).reshape(-1, len(self.states))
        return np.asarray(points[self.states.contains(points)])
