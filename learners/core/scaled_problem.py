"""What the learners derive from a problem before training: scales, inputs to try, and g."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learners.core.data import Experience, spread
from learners.core.trainer import NoSafeSetError
from learners.identification.model import StepModel, fit_step_model
from learners.nn.normalisation import Frame, reciprocal
from systems.arrays import Bools, Floats, Ints
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

_MODEL_STEPS = 40
_MOST_ACTIONS = 32
_MOST_DISTURBED = 3  # Q holds one copy of q for each corner of this many disturbed states.


@dataclass(frozen=True, eq=False)
class Setting:
    """A problem as the learners see it. It holds no equations of the plant."""

    problem: Problem
    region: Box  # The part of the domain around the constraint set.
    model: StepModel
    actions: Floats  # [count, inputs]: the inputs tried, and the witness of feasibility.
    corners: Floats  # [count, states]: the disturbances tried.
    walls: Box  # The domain's faces that the plant can cross. The others are at infinity.
    slopes: Floats  # Of each constraint near its boundary, in the region's frame. See `_slopes`.

    @cached_property
    def _constraints(self) -> Function:
        return Function(self.problem.safe, self.problem.states.names)

    def excess(self, states: Floats, units: Floats | float = 1.0) -> Floats:
        """h: the largest of `excesses`, each in its own unit."""
        largest: Floats = (self.excesses(states) / units).max(axis=0)
        return np.nan_to_num(largest, nan=1.0, posinf=1.0, neginf=-1.0)

    def excesses(self, states: Floats) -> Floats:
        """A row for each constraint and each state's walls, about a distance in the region."""
        scale = reciprocal(self.region.width / 2)
        beyond = np.maximum(self.walls.low - states, states - self.walls.high)
        scaled = (self._constraints(states) * reciprocal(self.slopes))[:, self.slopes > 0]
        return np.array([*scaled.T, *(beyond * (scale + 1e-300)).T])

    def is_terminal(self, states: Floats) -> Bools:
        if self.problem.terminal is None:
            return np.zeros(len(states), dtype=bool)
        return Function([self.problem.terminal], self.problem.states.names)(states)[:, 0] <= 0

    def successors(self, states: Floats) -> Floats:
        """g(x, u) + w, as [states, actions, corners, coordinates]."""
        each = np.stack([self.model(states, action) for action in self.actions], axis=1)
        return each[:, :, None, :] + self.corners

    def successors_under(self, states: Floats, actions: Ints) -> Floats:
        """The same under one listed input for each state, as [states, corners, coordinates]."""
        return self.model(states, self.actions[actions])[:, None] + self.corners

    @cached_property
    def reach(self) -> Box:
        """The domain, and beyond each wall as far as matters for one step."""
        domain, states = self.problem.states, spread(self.region, 1000, np.random.default_rng(0))
        moves = np.abs(self.successors(states) - states[:, None, None]).max(axis=(0, 1, 2))
        room = 1.2 * moves + 0.1 * self.region.width
        return Box(
            domain.names,
            domain.low - np.where(np.isfinite(self.walls.low), room, 0),
            domain.high + np.where(np.isfinite(self.walls.high), room, 0),
        )

    def without_walls(self, states: Iterable[int]) -> "Setting":
        """As if these states stopped at the domain's faces."""
        gone = np.isin(np.arange(len(self.walls)), list(states))
        low, high = np.where(gone, -np.inf, self.walls.low), np.where(gone, np.inf, self.walls.high)
        return replace(self, walls=Box(self.walls.names, low, high))

    def undisturbed(self) -> "Setting":
        return replace(self, corners=self.problem.disturbance.centre[None])


def derive_setting(experience: Experience, rng: np.random.Generator) -> Setting:
    problem = experience.problem
    constraints = Function(problem.safe, problem.states.names)
    region = _region(problem, constraints, rng)
    data = experience.draw(spread(region, 20_000, rng), rng, region.contains)
    box, domain = region * problem.inputs, problem.states * problem.inputs
    model = fit_step_model(data, box, domain, _MODEL_STEPS, rng)
    setting = Setting(
        problem=problem,
        region=region,
        model=model,
        actions=_actions(problem.inputs, model, Frame.of_box(region), data.states[:500]),
        corners=_corners(problem.disturbance, region),
        walls=problem.states,
        slopes=_slopes(constraints, region, rng),
    )
    if experience.log is not None:  # A log may never come near a face that can be crossed.
        return setting
    return with_walls_for(setting.without_walls(range(len(region))), data)


def with_walls_for(setting: Setting, data: Transitions) -> Setting:
    """Also wall off each face of the domain that a step from an allowed state crosses."""
    problem, walls = setting.problem, setting.walls
    values = Function(problem.safe, problem.states.names)(data.states)
    reached = data.next_states[(values <= 0).all(axis=1) & ~setting.is_terminal(data.states)]
    below = (reached + problem.disturbance.low < problem.states.low).any(axis=0)
    above = (reached + problem.disturbance.high > problem.states.high).any(axis=0)
    low = np.where(below, problem.states.low, walls.low)
    high = np.where(above, problem.states.high, walls.high)
    return replace(setting, walls=Box(walls.names, low, high))


def with_actions_for(setting: Setting, frame: Frame, states: Floats) -> Setting:
    """With an input list that is fine enough for a safe set whose frame is given."""
    actions = _actions(setting.problem.inputs, setting.model, frame, states)
    return replace(setting, actions=max(setting.actions, actions, key=len))


def around(points: Floats, within: Box, room: Floats | float) -> Box:
    """The bounding box of the points, widened by `room`, but not beyond `within`."""
    low, high = points.min(axis=0) - room, points.max(axis=0) + room
    return Box(within.names, within.clip(low), within.clip(high))


def crossings(
    inside: Floats, outside: Floats, holds: Callable[[Floats], Bools], steps: int
) -> Floats:
    """For each pair of points, where `holds` turns false between them, by bisection."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        good = holds(middle)[:, None]
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    return (inside + outside) / 2


def _region(problem: Problem, constraints: Function, rng: np.random.Generator) -> Box:
    """Close in on the constraint set, which may be a tiny part of the domain."""
    box = problem.states
    for _ in range(12):
        states = spread(box, 50_000, rng)
        values = np.nan_to_num(constraints(states), nan=np.inf)
        inside = (values <= 0).all(axis=1)
        if inside.sum() >= 1000:
            return around(states[inside], problem.states, 0.1 * np.ptp(states[inside], axis=0))
        ranks = np.where(values > 0, values, 0).argsort(axis=0).argsort(axis=0) * (values > 0)
        nearest = states[np.argsort(ranks.max(axis=1))[:2000]]
        box = around(nearest, problem.states, 0.02 * box.width)
    if inside.any():
        return box
    raise NoSafeSetError(
        "No state of the domain seems to meet all the constraints. Check the signs and units in "
        "[constraints] safe against [states]."
    )


def _slopes(constraints: Function, region: Box, rng: np.random.Generator) -> Floats:
    """0 for a constraint that coincides with a face of the domain, whose wall stands in for it."""
    values, gradients = constraints.jacobian(spread(region, 20_000, rng))
    norms = np.linalg.norm(gradients * region.width / 2, axis=2)
    slopes = np.ones(values.shape[1])
    for index, (value, norm) in enumerate(zip(values.T, norms.T, strict=True)):
        usable = np.isfinite(value) & np.isfinite(norm) & (norm > 0)
        if (value <= 0).all() and np.count_nonzero(value == 0) > 100:
            slopes[index] = 0
        elif usable.any():
            slopes[index] = np.median(norm[usable][np.argsort(np.abs(value[usable]))[:100]])
    return slopes


def _actions(inputs: Box, model: StepModel, frame: Frame, states: Floats) -> Floats:
    """A grid of inputs with both limits, finer for an input that moves the state far."""
    counts = []
    for index, width in enumerate(inputs.width):
        half = np.eye(len(inputs))[index] * width / 2
        ends = [frame(model(states, inputs.centre + sign * half)) for sign in (-1, 1)]
        effect = np.linalg.norm(ends[1] - ends[0], axis=1).mean()
        counts.append(2 * int(np.clip(np.ceil(effect / 0.3), 1, 15)) + 1)
    return input_list(inputs, counts)


def input_list(inputs: Box, wanted: list[int]) -> Floats:
    """A grid with the wanted number of values for each input, or fewer if that is too many."""
    counts = [count if width else 1 for count, width in zip(wanted, inputs.width, strict=True)]
    while np.prod(counts, dtype=float) > _MOST_ACTIONS and max(counts) > 2:
        counts[int(np.argmax(counts))] = max(max(counts) - 2, 2)
    if np.prod(counts, dtype=float) > _MOST_ACTIONS:
        upper = np.random.default_rng(0).random((_MOST_ACTIONS // 2, len(inputs))) < 0.5
        return np.where(np.vstack([upper, ~upper]), inputs.high, inputs.low)
    levels = map(np.linspace, inputs.low, inputs.high, counts)
    return inputs.clip(np.array(list(itertools.product(*levels))))


def _corners(disturbance: Box, region: Box) -> Floats:
    """The corners of the disturbance box, in the states where it is largest."""
    sizes = disturbance.width * reciprocal(region.width)
    chosen = [index for index in np.argsort(-sizes)[:_MOST_DISTURBED] if sizes[index] > 2e-5]
    levels = [
        (disturbance.low[index], disturbance.high[index]) if index in chosen else (centre,)
        for index, centre in enumerate(disturbance.centre)
    ]
    return np.array(list(itertools.product(*levels)))
