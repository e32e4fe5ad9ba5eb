"""Fitted Q iteration in which the network is q itself, with a penalty where its conditions fail."""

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
from learners.nn.mlp import Mlp
from systems.arrays import Floats

_STEPS_PER_TARGET = 20  # Steps toward one set of targets.
# States of one sweep.
_DRAWN = 16_000
_LABELLED = 3000
# Rows of one step.
_REGRESSION_BATCH = 768
_DECREASE_BATCH = 384
_EXCLUSION_BATCH = 128
_WARM_UP = 400
_AMPLE_MARGIN = 1.5  # In margins.


class TrainingSchedule(NamedTuple):
    steps: int
    rate: float  # Of learning, at first. It falls to almost nothing.
    penalty_weights: tuple[float, float] | None = (
        None  # Of the penalty times the margin: first and last.
    )


class _RegressionData(NamedTuple):
    states: Floats
    targets: Floats
    hard_states: Floats  # States that are worth watching.


@dataclass(frozen=True, eq=False)
class FittedValueIteration:
    search: ViolationSearch  # Holds the network to start from.
    equation: BellmanEquation
    margin: float

    def run(
        self,
        schedule: TrainingSchedule,
        hard_examples: HardExamples,
        on_progress: Callable[[float], None],
    ) -> tuple[Mlp, HardExamples]:
        """With no stiffness, q first learns the constraints alone, and nothing is watched."""
        search = self.search
        optimiser = _Soap(self.search.net)
        warm = min(_WARM_UP, schedule.steps // 3)
        for step in range(schedule.steps):
            done = step / schedule.steps
            if step % _STEPS_PER_TARGET == 0:
                on_progress(done)
                search = replace(search, net=optimiser.net)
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
            rate = schedule.rate * min((step + 1) / 50, annealing + 0.003)
            optimiser.step(self._gradient(optimiser.net, data, hard_examples, weight), rate)
        return optimiser.net, hard_examples

    def search_boundary(self, net: Mlp, hard_examples: HardExamples) -> HardExamples:
        """The list after one more look at all of the network's boundary."""
        search = replace(self.search, net=net)
        fresh = np.vstack([search.boundary(3000), self._regression_data(search).hard_states])
        for states in (fresh, fresh[:0]):
            hard_examples = hard_examples.updated(search, states, _AMPLE_MARGIN * self.margin)
        return hard_examples

    def _regression_data(self, search: ViolationSearch, bootstrap: bool = True) -> _RegressionData:
        """Mostly near the boundary of S, and wherever S breaks a constraint."""
        scaled = search.scaled
        net = search.net
        rng = search.rng
        drawn = search.sample_anywhere(_DRAWN)
        values = net(drawn)
        chances = (
            0.1 + np.exp(-4 * values**2) + ((values < 0.3) & (scaled.constraint_value(drawn) > 0))
        )
        states = search.perturb(
            drawn[rng.choice(_DRAWN, _LABELLED, p=chances / chances.sum())], 0.01
        )
        if not bootstrap:
            return _RegressionData(states, self.equation.targets(scaled, states, None), states[:0])
        now = net(states)
        following = net(scaled.successors(states)).max(axis=2).min(axis=1)
        near = np.flatnonzero(np.abs(now) < 0.4)
        boundary = search.project(
            states[near[np.argsort((now - following)[near])[: _LABELLED // 8]]]
        )
        inside = (now < 0) & (following - decrease_bound(now)[0] > -3 * self.margin)
        unsafe = (now < 0.3) & (scaled.constraint_value(states) > 0)
        hard_states = np.vstack([boundary, states[inside | unsafe][: _LABELLED // 8]])
        return _RegressionData(
            states, self.equation.targets(scaled, states, following), hard_states
        )

    def _gradient(
        self, net: Mlp, data: _RegressionData, hard_examples: HardExamples, weight: float
    ) -> list[torch.Tensor]:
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
        parts = (
            data.states[fitted],
            hard_examples.decrease_states[rows],
            after[np.arange(len(rows)), worst],
        )
        loss_derivative = partial(
            self._loss_derivative, data.targets[fitted], len(rows), weight / _DECREASE_BATCH
        )
        return net.gradient(np.vstack([*parts, exclusion_states]), loss_derivative)

    def _loss_derivative(
        self, targets: Floats, count: int, weight: float, values: Floats
    ) -> Floats:
        """The derivatives of the squared misfit, and of the squared shortfalls with a margin."""
        fitted, now, after, exclusion_states = np.split(
            values, np.cumsum([_REGRESSION_BATCH, count, count])
        )
        bound, slope = decrease_bound(now)
        decrease = weight * np.maximum(after - bound + self.margin, 0)
        exclusion = weight * np.maximum(self.margin - exclusion_states, 0)
        return np.concatenate(
            [(fitted - targets) / _REGRESSION_BATCH, -slope * decrease, decrease, -exclusion]
        )


class _Soap:
    """SOAP steps, with each layer's weights and bias as one matrix."""

    def __init__(self, net: Mlp) -> None:
        from pytorch_optimizer import SOAP

        self.net = net
        self._layers = [torch.cat([w, b[None]]).requires_grad_() for w, b in net.layers]
        groups = [{"params": self._layers[:1]}, {"params": self._layers[1:]}]
        self._optimiser = SOAP(
            groups, betas=(0.95, 0.99), weight_decay=0, precondition_frequency=20
        )

    def step(self, gradients: list[torch.Tensor], rate: float) -> None:
        for layer, gradient in zip(self._layers, gradients, strict=True):
            layer.grad = gradient
        first, others = self._optimiser.param_groups
        # Sharp edges need large weights on the inputs.
        first["lr"] = 2 * rate
        others["lr"] = rate
        self._optimiser.step()
        flat = torch.cat([layer.detach().reshape(-1) for layer in self._layers])
        self.net = replace(self.net, weights=flat.numpy())
