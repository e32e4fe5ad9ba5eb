"""Fit q to signed-distance labels, and then impose the barrier conditions by a penalty method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from learners.barrier.conditions import BarrierConditions
from learners.barrier.violation_search import ViolationSearch
from learners.core.options import Hyperparameters
from learners.methods.distance_fit.interior import InteriorTargets
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.scaled_problem import ScaledProblem
from learners.viability.signed_distance import DistanceLabels
from systems.arrays import Floats

# At level 0, the penalty's weight is this number over the change of q in one time step.
_INITIAL_WEIGHT = 0.015
# At level 1, it is this number over the margin. In between, it is interpolated geometrically.
_FINAL_WEIGHT = 0.04
# The shares of the steps taken, and the penalty level at each. The level stays moderate for most of
# the round, because the safe set grows best while there are only a few violations.
_SCHEDULE = (0, 0.3, 0.75, 0.92), (0.15, 0.62, 0.72, 1)
# A step is undone if it raises the loss, with the newly found violations, by more than this factor.
_ACCEPTED_LOSS_RATIO = 1.2
# The least margin of the exclusion condition, in units of q.
_MIN_EXCLUSION_MARGIN = 0.005
# The labels describe a set that is larger than the estimate by this normalised distance, so that
# the safe set grows until the conditions stop it.
_GROWTH = 0.01
# The number of further excluded states, those with the least q, that one step imposes.
_EXCLUDED_ROWS = 100
# The method has stalled if this many steps in a row need this much damping, while the decrease
# condition still fails by this multiple of the margin.
_STALLED_STEPS = 3
_STALLED_DAMPING = 1e3
_STALLED_VIOLATION = 5.0


class StalledError(Exception):
    """The network seems unable to meet the barrier conditions."""


def fit_signed_distance(
    labels: DistanceLabels,
    hyperparameters: Hyperparameters,
    steps: int,
    rng: np.random.Generator,
    on_progress: Callable[[float], None],
) -> Mlp:
    """Fit a new network to the labels by least squares, with no conditions."""
    optimiser = LevenbergMarquardt(
        Mlp.random(labels.normalisation, hyperparameters.hidden, rng),
        weight_decay=hyperparameters.weight_decay,
    )
    for step in range(steps):
        on_progress(step / steps)
        optimiser.step(*labels.batch(hyperparameters.batch_size, 0, rng))
    return optimiser.net


@dataclass(frozen=True, eq=False)
class PenaltyMethod:
    """Least squares on the labels, with a rising quadratic penalty on the barrier conditions.

    The conditions are imposed on a pool of the worst states, which is renewed after each step.
    """

    scaled: ScaledProblem
    labels: DistanceLabels
    hyperparameters: Hyperparameters
    # The typical change of q in one time step.
    step_change: float
    margin: float
    # The states at which an earlier network violated a condition.
    failed_states: Floats
    rng: np.random.Generator
    # States that meet the constraints, and must stay outside the safe set all the same.
    excluded_states: Floats
    # Whether to raise a StalledError rather than take all the steps in vain.
    may_give_up: bool = False
    # The slope of the targets deep inside the safe set.
    interior_slope: float = 0.0

    def run(
        self, net: Mlp, steps: int, start_level: float, on_progress: Callable[[float], None]
    ) -> Mlp:
        """Train `net`, while the penalty level rises from at least `start_level` to 1.

        Up to four short extra rounds follow at slightly higher levels, for as long as a thorough
        search finds a state that has less than 70% of the margin.
        """
        optimiser = LevenbergMarquardt(
            net,
            damping=0.1,
            weight_decay=self.hyperparameters.weight_decay,
            max_damping=self.hyperparameters.max_damping,
        )
        pool = self._thorough_search(net)
        stalled_steps = 0
        for step in range(steps):
            on_progress(0.85 * step / steps)
            penalty_level = max(start_level, float(np.interp(step / steps, *_SCHEDULE)))
            pool = self._step(optimiser, pool, penalty_level)
            is_stalled = self.may_give_up and self._is_stalled(optimiser, pool)
            stalled_steps = stalled_steps + 1 if is_stalled else 0
            if stalled_steps >= _STALLED_STEPS:
                raise StalledError
        for extra in range(4):
            pool |= self._thorough_search(optimiser.net)
            if all(
                part.max(initial=-1) < -0.7 * self.margin for part in pool.residuals(optimiser.net)
            ):
                break
            for _ in range(1 + steps // 8):
                on_progress(0.85 + 0.15 * extra / 4)
                optimiser.damping = max(optimiser.damping, self.hyperparameters.final_damping)
                pool = self._step(optimiser, pool, 1 + 0.05 * extra)
        return optimiser.net

    @cached_property
    def _targets(self) -> InteriorTargets:
        return InteriorTargets(self.scaled, self.labels, self.interior_slope)

    def _is_stalled(self, optimiser: LevenbergMarquardt, pool: BarrierConditions) -> bool:
        if optimiser.damping < _STALLED_DAMPING:
            return False
        worst = pool.residuals(optimiser.net)[0].max(initial=0)
        return bool(worst > _STALLED_VIOLATION * self.margin)

    def _thorough_search(self, net: Mlp) -> BarrierConditions:
        return ViolationSearch(self.scaled, self.labels.box, net, self.rng).thorough_search(
            self.failed_states, self.hyperparameters
        )

    def _step(
        self, optimiser: LevenbergMarquardt, pool: BarrierConditions, penalty_level: float
    ) -> BarrierConditions:
        """Take one step, and return the renewed pool of worst states.

        If the newly found states show that the step did harm, it is undone and the damping is
        raised.
        """
        margins = self.margin, max(self.margin, _MIN_EXCLUSION_MARGIN)
        decrease, exclusion = (
            (_INITIAL_WEIGHT / step_change) ** (1 - penalty_level)
            * (_FINAL_WEIGHT / margin) ** penalty_level
            for step_change, margin in zip(
                (self.step_change, max(self.step_change, 0.4)), margins, strict=True
            )
        )
        if len(self.excluded_states):
            lowest = np.argsort(optimiser.net(self.excluded_states))[:_EXCLUDED_ROWS]
            states = np.vstack([pool.exclusion_states, self.excluded_states[lowest]])
            pool = replace(pool, exclusion_states=np.unique(states, axis=0))
        pool = replace(pool, margins=margins, weights=(decrease, exclusion))
        before = optimiser.net
        states, targets, weights = self._targets.batch(
            self.hyperparameters.batch_size, _GROWTH, self.rng
        )
        targets = self._targets.attainable(before, states, targets)
        optimiser.step(states, targets, weights, pool)
        search = ViolationSearch(self.scaled, self.labels.box, optimiser.net, self.rng)
        found = search.worst(
            pool, self.hyperparameters.search_samples, self.hyperparameters.pool_size
        )
        both = pool | found

        def loss(net: Mlp) -> float:
            misfit = np.mean((weights * (net(states) - targets)) ** 2)
            penalty = np.sum(np.maximum(both.values(net), 0) ** 2) / 2
            return float(
                misfit + penalty + self.hyperparameters.weight_decay * np.sum(net.weights**2)
            )

        if loss(optimiser.net) <= _ACCEPTED_LOSS_RATIO * loss(before):
            return found
        optimiser.net = before
        optimiser.damping = 5 * optimiser.damping
        worst = self.hyperparameters.pool_size // 10
        return pool | found.take(slice(worst), slice(worst // 2))
