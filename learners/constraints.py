"""The constraints as conditions on a reading at a sampling instant, which is all that q sees.

The proof asks more: they must hold for the true state behind the reading, and between samples.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learners.core.data import sample_with_faces
from systems.arrays import Floats
from systems.box import Box
from systems.dynamics.step import EquationsStep
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem

# The instants within a step at which the constraints are sampled.
_INSTANTS = 8
# A constraint is tightened by this multiple of its largest sampled overshoot.
_OVERSHOOT_FACTOR = 1.15
# The states that are drawn, and the share of the allowed ones that count as near a boundary.
_SAMPLES = 50_000
_NEAR_SHARE = 0.1
# With up to this many sensor errors, every vertex is tried. With more, their effects are summed.
_MAX_JOINT_ERRORS = 4


@dataclass(frozen=True, eq=False)
class TightenedConstraints:
    """For each constraint, the largest h(y − e) over the sensor errors e, plus its overshoot."""

    problem: Problem
    # How far each h may rise during a step above its values at the two samples.
    overshoot: Floats

    @classmethod
    def of(cls, problem: Problem, region: Box) -> "TightenedConstraints":
        """Measure the overshoot on steps that start in `region`, near each boundary."""
        tightened = cls(problem.as_measured, np.zeros(len(problem.safe)))
        if problem.derivatives is None:
            return tightened
        rng = np.random.default_rng(0)
        states = region.sample(_SAMPLES, rng)
        values = tightened._exact(states)
        allowed = (values <= 0).all(axis=1)
        rows = np.argsort(-values[allowed], axis=0)[: int(_NEAR_SHARE * allowed.sum())]
        near = states[allowed][np.unique(rows)]
        return tightened.covering(near, sample_with_faces(problem.inputs, len(near), rng))

    def __call__(self, readings: Floats) -> Floats:
        """Return the values [readings, constraints]."""
        errors = self.problem.measurement
        if not self.problem.has_measurement_error:
            return self._exact(readings) + self.overshoot
        if np.count_nonzero(errors.width) <= _MAX_JOINT_ERRORS:
            # At the corner of an `or`, it takes several errors together to break the constraint.
            vertices = itertools.product(*map(np.unique, zip(errors.low, errors.high, strict=True)))
            worst = np.max([self._exact(readings - vertex) for vertex in vertices], axis=0)
            return np.asarray(worst + self.overshoot)
        states = readings - errors.centre
        nominal = self._exact(states)
        values = nominal + self.overshoot
        with np.errstate(invalid="ignore"):
            for move in np.diag(errors.width / 2)[errors.width > 0]:
                ends = np.maximum(self._exact(states + move), self._exact(states - move))
                values += np.maximum(ends - nominal, 0)
        return values

    def covering(self, states: Floats, inputs: Floats) -> "TightenedConstraints":
        """Raise the overshoot to cover each of these steps that begins and ends allowed."""
        problem = self.problem
        if problem.derivatives is None or not len(states):
            return self
        repeats = 4 if len(problem.parameters) else 1
        states = states.repeat(repeats, axis=0)
        parameters = sample_with_faces(problem.parameters, len(states), np.random.default_rng(0))
        path = EquationsStep(problem).path(states, inputs.repeat(repeats, 0), parameters, _INSTANTS)
        values = np.stack([self._exact(each) for each in (states, *path.swapaxes(0, 1))])
        at_samples = np.maximum(values[0], values[-1])
        counted = (at_samples <= 0).all(axis=1) & np.isfinite(values).all(axis=(0, 2))
        overshoot = (values.max(axis=0)[counted] - at_samples[counted]).max(axis=0, initial=0)
        return replace(self, overshoot=np.maximum(self.overshoot, _OVERSHOOT_FACTOR * overshoot))

    @cached_property
    def _function(self) -> Function:
        return Function(self.problem.safe, self.problem.states.names)

    def _exact(self, states: Floats) -> Floats:
        return self._function(self.problem.wrap(states))
