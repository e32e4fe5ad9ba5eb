"""Fitted Q iteration in which the network is q itself, with a penalty where its conditions fail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from learners.barrier.conditions import allowed
from learners.barrier.violation_search import ViolationSearch
from learners.methods.value_iteration.hard_examples import Watchlist, favour_first
from learners.methods.value_iteration.targets import Gauge
from learners.nn.mlp import Mlp
from systems.arrays import Floats

_SWEEP = 20  # Steps toward one set of targets.
_DRAWN, _LABELLED = 16_000, 3000  # States of one sweep.
_FITTED, _MOVING, _EXCLUDED = 768, 384, 128  # Rows of one step.
_WARM_UP = 400
_CONCERN = 1.5  # In margins.


class Schedule(NamedTuple):
    steps: int
    rate: float  # Of learning, at first. It falls to almost nothing.
    stiffness: tuple[float, float] | None = None  # Of the penalty times the margin: first and last.


class _Labels(NamedTuple):
    states: Floats
    targets: Floats
    doubtful: Floats  # States that are worth watching.


@dataclass(frozen=True, eq=False)
class Iteration:
    search: ViolationSearch  # Holds the network to start from.
    gauge: Gauge
    margin: float

    def run(
        self, schedule: Schedule, watched: Watchlist, tick: Callable[[float], None]
    ) -> tuple[Mlp, Watchlist]:
        """With no stiffness, q first learns the constraints alone, and nothing is watched."""
        search, descent = self.search, _Soap(self.search.net)
        warm = min(_WARM_UP, schedule.steps // 3)
        for step in range(schedule.steps):
            done = step / schedule.steps
            if step % _SWEEP == 0:
                tick(done)
                search = replace(search, net=descent.net)
                labels = self._labels(search, ahead=bool(schedule.stiffness) or step >= warm)
                if schedule.stiffness:
                    watched = watched.renewed(search, labels.doubtful, _CONCERN * self.margin)
            weight, fall = 0.0, min(1.0, 2 - 2 * done)
            if schedule.stiffness:
                first, last = schedule.stiffness
                weight, fall = first * (last / first) ** done / self.margin, (1 - done) ** 2
            rate = schedule.rate * min((step + 1) / 50, fall + 0.003)
            descent.step(self._gradient(descent.net, labels, watched, weight), rate)
        return descent.net, watched

    def surveyed(self, net: Mlp, watched: Watchlist) -> Watchlist:
        """The list after one more look at all of the network's boundary."""
        search = replace(self.search, net=net)
        fresh = np.vstack([search.boundary(3000), self._labels(search).doubtful])
        for states in (fresh, fresh[:0]):
            watched = watched.renewed(search, states, _CONCERN * self.margin)
        return watched

    def _labels(self, search: ViolationSearch, ahead: bool = True) -> _Labels:
        """Mostly near the boundary of S, and wherever S breaks a constraint."""
        setting, net, rng = search.setting, search.net, search.rng
        drawn = search.anywhere(_DRAWN)
        values = net(drawn)
        chances = 0.1 + np.exp(-4 * values**2) + ((values < 0.3) & (setting.excess(drawn) > 0))
        states = search.jitter(
            drawn[rng.choice(_DRAWN, _LABELLED, p=chances / chances.sum())], 0.01
        )
        if not ahead:
            return _Labels(states, self.gauge.targets(setting, states, None), states[:0])
        now, following = net(states), net(setting.successors(states)).max(axis=2).min(axis=1)
        near = np.flatnonzero(np.abs(now) < 0.4)
        edge = search.project(states[near[np.argsort((now - following)[near])[: _LABELLED // 8]]])
        inside = (now < 0) & (following - allowed(now)[0] > -3 * self.margin)
        stray = (now < 0.3) & (setting.excess(states) > 0)
        doubtful = np.vstack([edge, states[inside | stray][: _LABELLED // 8]])
        return _Labels(states, self.gauge.targets(setting, states, following), doubtful)

    def _gradient(
        self, net: Mlp, labels: _Labels, watched: Watchlist, weight: float
    ) -> list[torch.Tensor]:
        setting, rng = self.search.setting, self.search.rng
        fitted = rng.integers(len(labels.states), size=_FITTED)
        rows = favour_first(len(watched.moving), _MOVING, 3.5, rng)
        after = setting.successors_under(watched.moving[rows], watched.actions[rows])
        worst = net(after).argmax(axis=1) if after.shape[1] > 1 else 0
        excluded = watched.excluded[favour_first(len(watched.excluded), _EXCLUDED, 3, rng)]
        parts = labels.states[fitted], watched.moving[rows], after[np.arange(len(rows)), worst]
        pull = partial(self._pull, labels.targets[fitted], len(rows), weight / _MOVING)
        return net.gradient(np.vstack([*parts, excluded]), pull)

    def _pull(self, targets: Floats, moving: int, weight: float, values: Floats) -> Floats:
        """The derivatives of the squared misfit, and of the squared shortfalls with a margin."""
        fitted, now, after, excluded = np.split(values, np.cumsum([_FITTED, moving, moving]))
        bound, slope = allowed(now)
        decrease = weight * np.maximum(after - bound + self.margin, 0)
        exclusion = weight * np.maximum(self.margin - excluded, 0)
        return np.concatenate(
            [(fitted - targets) / _FITTED, -slope * decrease, decrease, -exclusion]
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
        first["lr"], others["lr"] = 2 * rate, rate  # Sharp edges need large weights on the inputs.
        self._optimiser.step()
        flat = torch.cat([layer.detach().reshape(-1) for layer in self._layers])
        self.net = replace(self.net, weights=flat.numpy())
