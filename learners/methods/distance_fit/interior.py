"""Targets for q deep inside the safe set, where they decide how a filter with a `decay` brakes.

The labels alone level off a short way inside the boundary. A filter that may give up only a share
of its margin in each step then gets no warning, and brakes late and hard. So the targets go on
falling toward the middle of the set, in such a way that some input can always keep the margin.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from learners.methods.distance_fit.estimators import has_heading
from learners.nn.mlp import Mlp
from learners.scaled_problem import ScaledProblem
from learners.viability.signed_distance import DistanceLabels
from systems.arrays import Floats

# The slope of q inside the set, in the set's normalised coordinates.
_INTERIOR_SLOPE = 2.5
# A depth is the power mean of the distances to this many points of the boundary, with this
# exponent. Unlike the least distance, it has no crease along the middle of the set.
_BOUNDARY_POINTS = 256
_EXPONENT = -8
# This is added to each squared distance, so that the mean is smooth between those points.
_SMOOTHING = 0.01
# Targets below this value are raised to what the plant can keep for this many steps.
_DEEP = -0.4
_STEPS_AHEAD = 4


def interior_slope(scaled: ScaledProblem, effort: float) -> float:
    """The slope to train for, where 0 keeps the plain labels.

    A short training needs all its steps for the boundary. A plant with a heading cannot stop, so
    its inner level sets are far from invariant, and its boundary has creases that are hard to fit.
    """
    return 0.0 if effort < 1 or has_heading(scaled) else _INTERIOR_SLOPE


@dataclass(frozen=True, eq=False)
class InteriorTargets:
    """Lowers the targets of the labels by their depth in the set."""

    scaled: ScaledProblem
    labels: DistanceLabels
    slope: float

    @cached_property
    def boundary(self) -> Floats:
        """Some points of the boundary, in the set's normalised coordinates."""
        states = self.labels.states[self.labels.distances == 0]
        return self.labels.normalisation.embedding(states[:: 1 + len(states) // _BOUNDARY_POINTS])

    def batch(
        self, count: int, growth: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Draw a batch of the labels. On the boundary and outside, it is left as it is."""
        states, targets, weights = self.labels.batch(count, growth, rng)
        if not self.slope or not len(self.boundary):
            return states, targets, weights
        inside = targets < 0
        places = self.labels.normalisation.embedding(states[inside])
        squares = cdist(places, self.boundary, "sqeuclidean") + _SMOOTHING
        depths = np.zeros(len(states))
        depths[inside] = np.mean(squares ** (_EXPONENT // 2), axis=1) ** (1 / _EXPONENT)
        depths *= targets**2
        return states, targets - self.slope * depths, weights / (1 + depths)

    def attainable(self, net: Mlp, states: Floats, targets: Floats) -> Floats:
        """Raise each deep target to the largest q that the best listed inputs then pass through.

        This is a step of value iteration, which makes the inner level sets nearly invariant. No
        target loses more than half of its depth, so the set itself is not worn away.
        """
        deep = np.flatnonzero(targets < _DEEP)
        if not self.slope or not len(deep):
            return targets
        each = np.arange(len(deep))
        reached = states[deep]
        highest = targets[deep]
        for _ in range(_STEPS_AHEAD):
            successors = self.scaled.successors(reached)
            values = net(successors)
            action = values.max(axis=2).argmin(axis=1)
            scenario = values[each, action].argmax(axis=1)
            reached = successors[each, action, scenario]
            highest = np.fmax(highest, values[each, action, scenario])
        raised = targets.copy()
        raised[deep] = np.minimum(highest, targets[deep] / 2)
        return raised
