"""The training loop of fitted value iteration, in which the network is q itself.

The loss is the squared distance to the Bellman targets, plus a quadratic penalty on the barrier
conditions at the hard examples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from learners.barrier.conditions import decrease_bound
from learners.barrier.violation_search import ViolationSearch
from learners.methods.value_iteration.hard_examples import HardExamples, sample_worst_first
from learners.methods.value_iteration.targets import BellmanEquation
from learners.nn.gradient_descent import Soap
from learners.nn.mlp import Mlp
from systems.arrays import Floats

# The number of gradient steps between two updates of the Bellman targets.
_STEPS_PER_TARGET = 20
# Each update draws this many states, and gives targets to a weighted sample of them.
_PROPOSED_STATES = 16_000
# The size of that sample.
_LABELLED_STATES = 3000
# The states in one gradient step: with targets, for decrease, and for exclusion.
_REGRESSION_BATCH = 768
_DECREASE_BATCH = 384
_EXCLUSION_BATCH = 128
# A new network fits the constraints alone for this many steps, before it bootstraps from itself.
_WARM_UP_STEPS = 400
# Where decrease holds by this multiple of the margin, no better input is searched for.
_AMPLE_MARGIN = 1.5


class TrainingSchedule(NamedTuple):
    """The length, learning rate and penalty of one phase of training."""

    steps: int
    # The peak learning rate. It is annealed almost to 0 by the last step.
    rate: float
    # The penalty's weight times the margin, at the first and the last step. None means no penalty.
    penalty_weights: tuple[float, float] | None = None


class _RegressionData(NamedTuple):
    """States with their Bellman targets, which stay fixed for several gradient steps."""

    states: Floats
    targets: Floats
    # The states that come close to violating a condition, to be added to the hard examples.
    hard_states: Floats


@dataclass(frozen=True, eq=False)
class FittedValueIteration:
    """Trains the network of `search` to satisfy `equation`, and the conditions with `margin`."""

    # The search holds the network from which training starts.
    search: ViolationSearch
    equation: BellmanEquation
    margin: float

    def run(
        self,
        schedule: TrainingSchedule,
        hard_examples: HardExamples,
        on_progress: Callable[[float], None],
    ) -> tuple[Mlp, HardExamples]:
        """Train for one phase, and return the network and its hard examples.

        A schedule with no penalty is for a new network. It begins with a warm-up on the constraints
        alone, and leaves the hard examples as they are.
        """
        search = self.search
        net = search.net
        # Each layer's weights and bias form one matrix, which SOAP preconditions as a whole.
        layers = [torch.cat([weight, bias[None]]).requires_grad_() for weight, bias in net.layers]
        optimiser = Soap(layers[:1], layers[1:], second_moment_decay=0.99)
        warm = min(_WARM_UP_STEPS, schedule.steps // 3)
        for step in range(schedule.steps):
            done = step / schedule.steps
            if step % _STEPS_PER_TARGET == 0:
                on_progress(done)
                search = replace(search, net=net)
                data = self._regression_data(
                    search, bootstrap=bool(schedule.penalty_weights) or step >= warm
                )
                if schedule.penalty_weights:
                    hard_examples = hard_examples.updated(
                        search, data.hard_states, _AMPLE_MARGIN * self.margin
                    )
            weight = 0.0
            annealing = min(1.0, 2 - 2 * done)
            if schedule.penalty_weights:
                first, last = schedule.penalty_weights
                weight = first * (last / first) ** done / self.margin
                annealing = (1 - done) ** 2
            # The rate rises linearly over the first 50 steps, and is then annealed.
            rate = schedule.rate * min((step + 1) / 50, annealing + 0.003)
            gradients = self._gradient(net, data, hard_examples, weight)
            for layer, gradient in zip(layers, gradients, strict=True):
                layer.grad = gradient
            # The first layer learns twice as fast, since sharp boundaries need large weights.
            optimiser.step(2 * rate, rate)
            net = net.with_parameters(layers)
        return net, hard_examples

    def search_boundary(self, net: Mlp, hard_examples: HardExamples) -> HardExamples:
        """Update the hard examples from a new sample of the network's whole boundary."""
        search = replace(self.search, net=net)
        fresh = np.vstack([search.boundary(3000), self._regression_data(search).hard_states])
        for states in (fresh, fresh[:0]):
            hard_examples = hard_examples.updated(search, states, _AMPLE_MARGIN * self.margin)
        return hard_examples

    def _regression_data(self, search: ViolationSearch, bootstrap: bool = True) -> _RegressionData:
        """Sample states and compute their targets.

        Most lie near the boundary of S, or where S violates a constraint. Without `bootstrap`, the
        targets ignore the next state.
        """
        scaled = search.scaled
        net = search.net
        rng = search.rng
        drawn = search.sample_anywhere(_PROPOSED_STATES)
        values = net(drawn)
        chances = (
            0.1 + np.exp(-4 * values**2) + ((values < 0.3) & (scaled.constraint_value(drawn) > 0))
        )
        states = search.perturb(
            drawn[rng.choice(_PROPOSED_STATES, _LABELLED_STATES, p=chances / chances.sum())], 0.01
        )
        if not bootstrap:
            return _RegressionData(states, self.equation.targets(scaled, states, None), states[:0])
        now = net(states)
        following = search.barrier_value(scaled.successors(states)).max(axis=2).min(axis=1)
        near = np.flatnonzero(np.abs(now) < 0.4)
        boundary = search.project(
            states[near[np.argsort((now - following)[near])[: _LABELLED_STATES // 8]]]
        )
        inside = (now < 0) & (following - decrease_bound(now)[0] > -3 * self.margin)
        unsafe = (now < 0.3) & (scaled.constraint_value(states) > 0)
        hard_states = np.vstack([boundary, states[inside | unsafe][: _LABELLED_STATES // 8]])
        return _RegressionData(
            states, self.equation.targets(scaled, states, following), hard_states
        )

    def _gradient(
        self, net: Mlp, data: _RegressionData, hard_examples: HardExamples, weight: float
    ) -> list[torch.Tensor]:
        """Return the gradient of the loss on one random batch, with the penalty at `weight`."""
        scaled = self.search.scaled
        rng = self.search.rng
        fitted = rng.integers(len(data.states), size=_REGRESSION_BATCH)
        rows = sample_worst_first(len(hard_examples.decrease_states), _DECREASE_BATCH, 3.5, rng)
        after = scaled.successors_under(
            hard_examples.decrease_states[rows], hard_examples.actions[rows]
        )
        worst = net(after).argmax(axis=1) if after.shape[1] > 1 else 0
        exclusion_states = hard_examples.exclusion_states[
            sample_worst_first(len(hard_examples.exclusion_states), _EXCLUSION_BATCH, 3, rng)
        ]
        after = after[np.arange(len(rows)), worst]
        parts = data.states[fitted], hard_examples.decrease_states[rows], after
        loss_derivative = partial(
            self._loss_derivative,
            data.targets[fitted],
            self.search.limit_value(after),
            weight / _DECREASE_BATCH,
        )
        return net.gradient(np.vstack([*parts, exclusion_states]), loss_derivative)

    def _loss_derivative(
        self, targets: Floats, limit_values: Floats, weight: float, values: Floats
    ) -> Floats:
        """Differentiate the loss with respect to the network's `values`.

        The values are those at the regression batch, at the decrease states, at their successors,
        and at the exclusion states, in that order. `limit_values` holds L at those successors.
        """
        count = len(limit_values)
        fitted, now, after, unsafe = np.split(values, np.cumsum([_REGRESSION_BATCH, count, count]))
        bound, slope = decrease_bound(now)
        decrease = weight * np.maximum(np.maximum(after, limit_values) - bound + self.margin, 0)
        exclusion = weight * np.maximum(self.margin - unsafe, 0)
        regression = (fitted - targets) / _REGRESSION_BATCH
        by_after = np.where(after >= limit_values, decrease, 0)
        return np.concatenate([regression, -slope * decrease, by_after, -exclusion])
