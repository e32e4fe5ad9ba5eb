"""A few next readings whose convex hull holds nearly all that the uncertainty allows.

Q takes the largest q among them, so each costs one copy of q. There are two ways to choose them,
and the one with fewer copies is taken.

- The vertices of the uncertain variables that matter. This is exact for a plant that is linear in
  them, and suits a disturbance, an adversary or one or two parameters.
- The corners of a box around the next reading, whose sides follow the reading and the input. This
  suits many variables, as with sensor error, and a worst case that is not at a vertex.

What these miss is measured by the learner, and is covered by ε in the proof of (20b).
"""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from learners.equations.step import PlantStep, plant_step
from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node
from systems.problems.problem import Problem

# The most states in which a box has width. For n states, Q holds 2ⁿ copies of q.
MAX_SPREAD_STATES = 3
# An additive uncertainty below this share of a state's range is held at its centre.
_NEGLIGIBLE_OFFSET = 2e-5
# Any other is held there if its effect is below this share of a typical step.
_NEGLIGIBLE_EFFECT = 2e-3
# A side of the box is a constant if it varies by less than this share of a typical step.
_NEARLY_CONSTANT = 5e-3
# The values tried for a variable whose effect does not lie between those of its two ends.
_LEVELS = 9
# The most values of one variable among the finer scenarios.
_MAX_INNER_LEVELS = 5
# The most combinations of values for one side of the box. Beyond it, the effects are summed.
_MAX_COMBINATIONS = 18


class Scenarios(NamedTuple):
    """Each next reading is one of `steps` plus one row of `offsets`."""

    steps: list[list[Node]]
    offsets: Floats
    # The same with values inside the range of the variable that matters most, if there is one. They
    # are needed where q has a crest that is narrower than that variable's effect.
    finer: "Scenarios | None" = None


class _Effect(NamedTuple):
    """How one uncertain variable moves the next state from its nominal value, at each sample."""

    levels: Floats  # The values of the variable that reach the extremes.
    low: Floats  # [samples, states]
    high: Floats

    @property
    def size(self) -> Floats:
        return np.asarray((self.high - self.low).max(axis=0, initial=0))


def offset_vertices(offsets: Box, widths: Floats, most: int = MAX_SPREAD_STATES) -> Floats:
    """Return the vertices of an additive uncertainty, in the states where it is relatively largest.

    `widths` are the ranges of the states. In the other states, it is held at its centre.
    """
    chosen = _largest_states(offsets.width, widths, most)
    levels = [
        (offsets.low[index], offsets.high[index]) if index in chosen else (centre,)
        for index, centre in enumerate(offsets.centre)
    ]
    return np.array(list(itertools.product(*levels)))


def added_uncertainty(problem: Problem) -> Box:
    """The range of w + e⁺, which is added to the plant's step to give the next reading."""
    if not problem.has_measurement_error:
        return problem.disturbance
    disturbance = problem.disturbance
    error = problem.measurement
    return Box(error.names, disturbance.low + error.low, disturbance.high + error.high)


def choose_scenarios(
    problem: Problem, step: PlantStep, pairs: Floats, widths: Floats, most: int = MAX_SPREAD_STATES
) -> Scenarios:
    """Choose by the effects at the samples `pairs` of (y, u), relative to the states' `widths`.

    A box has width in `most` states at most.
    """
    added = added_uncertainty(problem)
    offsets = offset_vertices(added, widths, most)
    sampled = _SampledStep(problem, step, pairs, widths)
    effects = {name: sampled.effect(name) for name in step.uncertain.names}
    effects = {
        name: effect
        for name, effect in effects.items()
        if np.any(effect.size > _NEGLIGIBLE_EFFECT * sampled.typical_step)
    }
    spread = added.width + sum(effect.size for effect in effects.values())
    matters = (spread > _NEGLIGIBLE_EFFECT * sampled.typical_step) | (np.ptp(offsets, axis=0) > 0)
    spread_states = _largest_states(spread * matters, widths, most)
    is_straight = all(len(effect.levels) == 2 for effect in effects.values())
    if not effects or (is_straight and len(offsets) * 2 ** len(effects) <= 2 ** len(spread_states)):
        finer = _with_inner_values(step, effects, offsets, sampled.widths)
        return Scenarios([step.at(values) for values in _combinations(effects)], offsets, finer)

    coarse = _coarsest_step(problem, sampled, pairs) or step
    sides = []
    for index, nominal in enumerate(step.at({})):
        if index not in spread_states:
            sides.append([nominal])
            continue
        tolerance = _NEARLY_CONSTANT * sampled.typical_step[index]
        sides.append(_box_side(nominal, coarse, effects, index, added.width[index] / 2, tolerance))
    return Scenarios([list(corner) for corner in itertools.product(*sides)], added.centre[None])


def _with_inner_values(
    step: PlantStep, effects: Mapping[str, _Effect], offsets: Floats, widths: Floats
) -> Scenarios | None:
    if not effects:
        return None
    name = max(effects, key=lambda each: float(np.linalg.norm(effects[each].size / widths)))
    others = len(offsets) * 2 ** (len(effects) - 1)
    count = min(2**MAX_SPREAD_STATES // others, _MAX_INNER_LEVELS)
    low, high = effects[name].levels
    finer = {**effects, name: effects[name]._replace(levels=np.linspace(low, high, count))}
    steps = [step.at(values) for values in _combinations(finer)]
    return Scenarios(steps, offsets) if count > 2 else None


def _largest_states(spread: Floats, widths: Floats, most: int) -> list[int]:
    sizes = np.divide(spread, widths, out=np.zeros(len(widths)), where=widths > 0)
    largest = np.argsort(-sizes)[:most].tolist()
    return [index for index in largest if sizes[index] > _NEGLIGIBLE_OFFSET]


def _combinations(effects: Mapping[str, _Effect]) -> list[dict[str, float]]:
    rows = itertools.product(*(effect.levels.tolist() for effect in effects.values()))
    return [dict(zip(effects, row, strict=True)) for row in rows]


class _SampledStep:
    """A step, evaluated at samples of (y, u) under chosen values of its uncertain variables."""

    def __init__(self, problem: Problem, step: PlantStep, pairs: Floats, widths: Floats) -> None:
        self.uncertain = step.uncertain
        self.widths = np.where(widths > 0, widths, 1.0)
        self._pairs = pairs
        names = (problem.states * problem.inputs * step.uncertain).names
        self._function = Function(step.nodes, names)
        self._nominal = self._at(step.uncertain.centre)
        moves = (self._nominal - pairs[:, : len(widths)]) / self.widths
        # The length of a typical step, in the units of each state.
        self.typical_step = self.widths * max(np.median(np.linalg.norm(moves, axis=1)), 1e-6)

    def _at(self, values: Floats) -> Floats:
        return self._function(np.hstack([self._pairs, np.tile(values, (len(self._pairs), 1))]))

    def change(self, name: str, value: float) -> Floats:
        """How far this value of one variable moves the next state, as [samples, states]."""
        values = self.uncertain.centre
        values[self.uncertain.names.index(name)] = value
        return np.nan_to_num(self._at(values) - self._nominal, posinf=0, neginf=0)

    def effect(self, name: str) -> _Effect:
        index = self.uncertain.names.index(name)
        levels = np.linspace(self.uncertain.low[index], self.uncertain.high[index], _LEVELS)
        changes = np.stack([self.change(name, level) for level in levels])
        # The distance of each change from the segment between those at the two ends.
        offsets = (changes - changes[0]) / self.typical_step
        chord = offsets[-1]
        along = np.sum(offsets * chord, axis=2) / (np.sum(chord**2, axis=1) + 1e-300)
        distances = np.linalg.norm(offsets - along.clip(0, 1)[..., None] * chord, axis=2)
        is_straight = distances.max() <= _NEARLY_CONSTANT
        return _Effect(levels[[0, -1]] if is_straight else levels, changes.min(0), changes.max(0))


def _coarsest_step(problem: Problem, sampled: _SampledStep, pairs: Floats) -> PlantStep | None:
    """A Taylor step of low order on which each variable has nearly the same effect, if any is."""
    box = sampled.uncertain
    tolerance = _NEGLIGIBLE_EFFECT * sampled.typical_step
    for order in () if problem.derivatives is None else (1, 2):
        step = plant_step(problem, pairs, order)
        coarse = _SampledStep(problem, step, pairs, sampled.widths)
        if all(
            np.all(np.abs(coarse.change(*end) - sampled.change(*end)) <= tolerance)
            for end in zip(box.names, box.high.tolist(), strict=True)
        ):
            return step
    return None


def _box_side(
    nominal: Node,
    step: PlantStep,
    effects: Mapping[str, _Effect],
    index: int,
    radius: float,
    tolerance: float,
) -> list[Node]:
    """The least and the greatest next value of one state, with `radius` added on each side."""
    least = -radius
    most = radius
    varying = {}
    for name, effect in effects.items():
        low = effect.low[:, index]
        high = effect.high[:, index]
        if max(np.ptp(low), np.ptp(high)) <= tolerance:
            least += low.min()
            most += high.max()
        else:
            varying[name] = effect
    groups = [{name: effect} for name, effect in varying.items()]
    if varying and math.prod(len(each.levels) for each in varying.values()) <= _MAX_COMBINATIONS:
        groups = [varying]
    middle = step.at({})[index]
    ends = []
    for extreme, constant in (("min", least), ("max", most)):
        end = nominal
        for group in groups:
            reached = dict.fromkeys(step.at(values)[index] for values in _combinations(group))
            furthest = graph.reduce(extreme, list(reached))
            end = furthest if end is middle else end + (furthest - middle)
        ends.append(end + float(constant) if constant else end)
    return ends
