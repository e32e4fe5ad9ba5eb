"""Fit q to its labels, and then bend it until it meets its conditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from learners.barrier.conditions import BarrierConditions
from learners.barrier.violation_search import ViolationSearch
from learners.core.options import Hyperparameters
from learners.core.scaled_problem import ScaledProblem
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.viability.signed_distance import DistanceLabels
from systems.arrays import Floats

# The penalty's weight times the stride, and times the margin.
_INITIAL_WEIGHT = 0.015
_FINAL_WEIGHT = 0.04
# The share of the steps, and the stiffness by then. S grows best while violations are few.
_SCHEDULE = (0, 0.3, 0.75, 0.92), (0.15, 0.62, 0.72, 1)
_ACCEPTED_LOSS_RATIO = 1.2  # A step is kept unless it raises the loss by this factor.
_MIN_EXCLUSION_MARGIN = 0.005
_GROWTH = 0.01  # Labels lie this far outside the estimate, so that S presses on its conditions.


def fit_signed_distance(
    labels: DistanceLabels,
    hyperparameters: Hyperparameters,
    steps: int,
    rng: np.random.Generator,
    on_progress: Callable[[float], None],
) -> Mlp:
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
    """Least squares to the labels, with a penalty on the conditions that stiffens step by step."""

    scaled: ScaledProblem
    labels: DistanceLabels
    hyperparameters: Hyperparameters
    step_change: float  # How far one step typically moves q.
    margin: float
    failed_states: Floats  # States where an earlier network failed.
    rng: np.random.Generator

    def run(
        self, net: Mlp, steps: int, start_level: float, on_progress: Callable[[float], None]
    ) -> Mlp:
        """`start` is the least stiffness of the penalty, from 0 to 1. It ends at 1, or a
        little above while thorough searches still find the margin well short."""
        optimiser = LevenbergMarquardt(
            net, damping=0.1, weight_decay=self.hyperparameters.weight_decay
        )
        pool = self._thorough_search(net)
        for step in range(steps):
            on_progress(0.85 * step / steps)
            penalty_level = max(start_level, float(np.interp(step / steps, *_SCHEDULE)))
            pool = self._step(optimiser, pool, penalty_level)
        for extra in range(4):
            pool |= self._thorough_search(optimiser.net)
            if all(
                part.max(initial=-1) < -0.7 * self.margin for part in pool.residuals(optimiser.net)
            ):
                break
            for _ in range(1 + steps // 8):
                on_progress(0.85 + 0.15 * extra / 4)
                pool = self._step(optimiser, pool, 1 + 0.05 * extra)
        return optimiser.net

    def _thorough_search(self, net: Mlp) -> BarrierConditions:
        return ViolationSearch(self.scaled, self.labels.box, net, self.rng).thorough_search(
            self.failed_states, self.hyperparameters
        )

    def _step(
        self, optimiser: LevenbergMarquardt, pool: BarrierConditions, penalty_level: float
    ) -> BarrierConditions:
        """Take a step, and take it back if new states show that it did harm. Return the pool."""
        margins = self.margin, max(self.margin, _MIN_EXCLUSION_MARGIN)
        decrease, exclusion = (
            (_INITIAL_WEIGHT / step_change) ** (1 - penalty_level)
            * (_FINAL_WEIGHT / margin) ** penalty_level
            for step_change, margin in zip(
                (self.step_change, max(self.step_change, 0.4)), margins, strict=True
            )
        )
        pool = replace(pool, margins=margins, weights=(decrease, exclusion))
        before = optimiser.net
        states, targets, weights = self.labels.batch(
            self.hyperparameters.batch_size, _GROWTH, self.rng
        )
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
