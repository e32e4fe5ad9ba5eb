"""Fit q to its labels, and then bend it until it meets its conditions."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from learners.barrier.conditions import Conditions
from learners.barrier.violation_search import ViolationSearch
from learners.core.options import Sizes
from learners.core.scaled_problem import Setting
from learners.nn.levenberg_marquardt import Descent
from learners.nn.mlp import Mlp
from learners.viability.signed_distance import Labels
from systems.arrays import Floats

_SOFTEST, _STIFFEST = 0.015, 0.04  # The penalty's weight times the stride, and times the margin.
# The share of the steps, and the stiffness by then. S grows best while violations are few.
_SCHEDULE = (0, 0.3, 0.75, 0.92), (0.15, 0.62, 0.72, 1)
_LENIENCY = 1.2  # A step is kept unless it raises the loss by this factor.
_LEAST_EXCLUSION = 0.005
_GROWTH = 0.01  # Labels lie this far outside the estimate, so that S presses on its conditions.


def fit(
    labels: Labels,
    sizes: Sizes,
    steps: int,
    rng: np.random.Generator,
    tick: Callable[[float], None],
) -> Mlp:
    descent = Descent(Mlp.random(labels.frame, sizes.hidden, rng), decay=sizes.decay)
    for step in range(steps):
        tick(step / steps)
        descent.step(*labels.batch(sizes.batch, 0, rng))
    return descent.net


@dataclass(frozen=True, eq=False)
class Shaping:
    """Least squares to the labels, with a penalty on the conditions that stiffens step by step."""

    setting: Setting
    labels: Labels
    sizes: Sizes
    stride: float  # How far one step typically moves q.
    margin: float
    suspects: Floats  # States where an earlier network failed.
    rng: np.random.Generator

    def run(self, net: Mlp, steps: int, start: float, tick: Callable[[float], None]) -> Mlp:
        """`start` is the least stiffness of the penalty, from 0 to 1. It ends at 1, or a
        little above while thorough searches still find the margin well short."""
        descent = Descent(net, damping=0.1, decay=self.sizes.decay)
        pool = self._thorough(net)
        for step in range(steps):
            tick(0.85 * step / steps)
            stiffness = max(start, float(np.interp(step / steps, *_SCHEDULE)))
            pool = self._step(descent, pool, stiffness)
        for extra in range(4):
            pool |= self._thorough(descent.net)
            if all(
                part.max(initial=-1) < -0.7 * self.margin for part in pool.shortfalls(descent.net)
            ):
                break
            for _ in range(1 + steps // 8):
                tick(0.85 + 0.15 * extra / 4)
                pool = self._step(descent, pool, 1 + 0.05 * extra)
        return descent.net

    def _thorough(self, net: Mlp) -> Conditions:
        return ViolationSearch(self.setting, self.labels.box, net, self.rng).thorough(
            self.suspects, self.sizes
        )

    def _step(self, descent: Descent, pool: Conditions, stiffness: float) -> Conditions:
        """Take a step, and take it back if new states show that it did harm. Return the pool."""
        margins = self.margin, max(self.margin, _LEAST_EXCLUSION)
        decrease, exclusion = (
            (_SOFTEST / stride) ** (1 - stiffness) * (_STIFFEST / margin) ** stiffness
            for stride, margin in zip((self.stride, max(self.stride, 0.4)), margins, strict=True)
        )
        pool = replace(pool, margins=margins, weights=(decrease, exclusion))
        before = descent.net
        states, targets, weights = self.labels.batch(self.sizes.batch, _GROWTH, self.rng)
        descent.step(states, targets, weights, pool)
        search = ViolationSearch(self.setting, self.labels.box, descent.net, self.rng)
        found = search.worst(pool, self.sizes.draws, self.sizes.pool)
        both = pool | found

        def loss(net: Mlp) -> float:
            misfit = np.mean((weights * (net(states) - targets)) ** 2)
            penalty = np.sum(np.maximum(both.values(net), 0) ** 2) / 2
            return float(misfit + penalty + self.sizes.decay * np.sum(net.weights**2))

        if loss(descent.net) <= _LENIENCY * loss(before):
            return found
        descent.net, descent.damping = before, 5 * descent.damping
        worst = self.sizes.pool // 10
        return pool | found.take(slice(worst), slice(worst // 2))
