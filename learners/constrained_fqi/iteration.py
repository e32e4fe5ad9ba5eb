"""The iteration Q_θ(x, u) ← cost(x, u) + γ·min Q_θ(x⁺, u⁺), over the u⁺ admitted at x⁺.

Each round drives a batch of runs a few steps with the controller learned so far, so that the
samples gather where it goes and wherever it stalls. V stands for the minimum, and is fitted to the
λ-returns of those runs (Peng and Williams, "Incremental multi-step Q-learning", 1996). A is fitted
to the one-step targets of several admitted inputs at each state.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch

from learners.constrained_fqi.network import DuelingNetwork, Scaling
from learners.constrained_fqi.process import Outcome, Process
from learners.core.data import sample_with_faces
from learners.nn.gradient_descent import Soap, tensor
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import bounding_box, input_grid
from systems.arrays import Floats
from systems.networks.network import Network
from systems.progress import Progress

# These three are multiplied by the number of states beyond the first, up to _LARGEST_SIZE.
_RUNS = 128  # The number of runs that are driven side by side.
_UPDATES = 16  # The number of gradient steps in a round.
_WIDTH = 16  # The width of each of the three hidden layers, beyond the first 16 neurons.
_LARGEST_SIZE = 4

_STEPS = 12  # The number of steps that each run takes in a round.
_TRACE = 0.8  # The λ of the λ-returns.
_EXPLORATION = 0.1  # The share of steps that take a random admitted input.
_CANDIDATES = 32  # The number of random inputs, besides a grid, among which a step chooses.
_PROBES = 5  # The random inputs at each state, besides the one taken, that A is fitted to.
_LIFETIME = 3.0  # The mean length of a long run, in horizons of 1/(1 − γ) steps.
_KEPT_ROUNDS = 4  # The number of rounds whose samples are fitted.
_BATCH = 512
_LEAST_UPDATES = 500  # The fewest gradient steps in all rounds together.
_RATE = 5e-3  # The learning rate in the first half of the rounds. It then falls linearly.
_LINEAR_RANGE = 0.1  # The `unit` of `Scaling`, as a share of the mean cost above the least.
_VALUE_STEP = 3.0  # The usual change of V in one step, in multiples of 1 − γ.
_SCALING_SAMPLES = 4000  # The number of stage costs from which the scales are estimated.
_OFFSET_WEIGHT = 0.05  # The weight of b's squared error. b does not affect the choice of input.


class _Samples(NamedTuple):
    """One row for each visited state. The first of its inputs is the one that the run took."""

    states: torch.Tensor  # Embedded.
    values: torch.Tensor  # The target of V.
    is_greedy: torch.Tensor  # 1 if the run took the best input, so that the target of V is valid.
    inputs: torch.Tensor  # [rows, 1 + _PROBES, inputs], normalised.
    advantages: torch.Tensor  # The targets of A, up to a constant for each row.
    admitted: torch.Tensor  # 1 for each input that is admitted.
    weights: torch.Tensor  # The weight of the row's advantages in the loss.


def constrained_fqi(
    process: Process, *, discount: float, rounds: int, rng: np.random.Generator, progress: Progress
) -> Network:
    """Learn Q_θ, and return it as a network of the states and then the inputs."""
    iteration = _Iteration(process, discount, rng)
    updates = max(_UPDATES * iteration.size, _LEAST_UPDATES // rounds)
    for done in range(rounds):
        progress("Learning the objective", done / rounds)
        iteration.collect()
        iteration.fit(updates, _RATE * min(1.0, 2 - 2 * done / rounds))
    return iteration.net.exported(iteration.scaling)


class _Iteration:
    def __init__(self, process: Process, discount: float, rng: np.random.Generator) -> None:
        problem = process.problem
        self.process = process
        self.discount = discount
        self.rng = rng
        self.size = min(max(len(problem.states) - 1, 1), _LARGEST_SIZE)
        self.grid = input_grid(problem.inputs, [3] * len(problem.inputs))
        self.states = self._starts(_RUNS * self.size)
        self.samples: deque[_Samples] = deque(maxlen=_KEPT_ROUNDS)

        states = self._starts(_SCALING_SAMPLES)
        costs, others = (
            process.cost(states, process.admissible.nearest(states, self._inputs(len(states))))
            for _ in range(2)
        )
        # The value is 0 at a terminal state.
        least = float(costs.min(initial=np.inf if problem.terminal is None else 0.0))
        self.scaling = Scaling(
            origin=least / (1 - discount),
            unit=_LINEAR_RANGE * float(np.mean(costs - least)) or 1e-3 * abs(least) or 1.0,
            share=min(_VALUE_STEP * (1 - discount), 1.0),
            floor=float(np.std(costs - others)),
        )
        # No value is far beyond that of the largest cost forever, but an early network's may be.
        extent = max(np.abs(costs - least).max(), abs(least) * (problem.terminal is not None))
        self.limit = float(np.arcsinh(2 * extent / (1 - discount) / self.scaling.unit))

        box = bounding_box(process.starts, problem.states, 0)
        self.net = DuelingNetwork(
            Normalisation.of_box(box, problem.periods),
            Normalisation.of_box(problem.inputs),
            (16 + _WIDTH * self.size,) * 3,
            rng,
        )
        self.optimiser = Soap(self.net.parameters)

    def _starts(self, count: int) -> Floats:
        return self.process.starts[self.rng.integers(len(self.process.starts), size=count)]

    def _inputs(self, count: int) -> Floats:
        return sample_with_faces(self.process.problem.inputs, count, self.rng)

    def _value(self, states: Floats) -> Floats:
        return np.clip(self.net.value(states), -self.limit, self.limit)

    def _next_value(self, outcome: Outcome) -> Floats:
        """The value after a step. Leaving the safe set costs at least as much as halting there."""
        values = self.scaling.restored(self._value(outcome.following))
        halting = np.maximum(values, outcome.costs / (1 - self.discount))
        return np.where(outcome.ended, 0.0, np.where(outcome.escaped, halting, values))

    def collect(self) -> None:
        """Drive each run for a round, and add its states to the samples."""
        rng = self.rng
        count = len(self.states)
        # Half of the runs last for one round, and cover the safe set. The rest reach its minimum.
        is_short = np.arange(count) % 2 == 0
        restarted = is_short | (rng.random(count) < _STEPS * (1 - self.discount) / _LIFETIME)
        self.states[restarted] = self._starts(int(restarted.sum()))
        is_greedy = rng.random((_STEPS, count)) >= _EXPLORATION
        states = np.empty((_STEPS, *self.states.shape))
        inputs = np.empty((_STEPS, count, self.grid.shape[1]))
        outcomes = []
        for now in range(_STEPS):
            states[now] = self.states
            candidates = np.vstack([self.grid, self._inputs(_CANDIDATES)])
            scores = self.net.scores(self.states, candidates)
            scores[~is_greedy[now]] = rng.random(scores[~is_greedy[now]].shape)
            inputs[now] = self.process.best_admitted(self.states, candidates, scores)
            outcomes.append(outcome := self.process.advance(self.states, inputs[now]))
            stopped = (outcome.ended | outcome.escaped)[:, None]
            self.states = np.where(stopped, self._starts(count), outcome.following)

        returns = np.zeros((_STEPS, count))
        for now, outcome in reversed(list(enumerate(outcomes))):
            later = self._next_value(outcome)
            if now + 1 < _STEPS:
                goes_on = is_greedy[now + 1] & ~outcome.ended & ~outcome.escaped
                later += _TRACE * goes_on * (returns[now + 1] - later)
            returns[now] = outcome.costs + self.discount * later
        states = states.reshape(returns.size, -1)
        self.samples.append(
            _Samples(
                tensor(self.net.states.embedding(states)),
                tensor(self.scaling.transformed(returns.ravel())),
                tensor(is_greedy.ravel().astype(np.float64)),
                *self._advantages(states, inputs.reshape(returns.size, -1)),
            )
        )

    def _advantages(self, states: Floats, taken: Floats) -> list[torch.Tensor]:
        """Return the last four fields of `_Samples`."""
        probes = self._inputs(len(states) * _PROBES).reshape(len(states), _PROBES, -1)
        # One probe is near the taken input, which matters where few inputs are admitted.
        probes[:, 0] = taken + (probes[:, 0] - taken) / 4
        inputs = np.concatenate([taken[:, None], probes], axis=1)
        admitted = np.ones(inputs.shape[:2], np.bool_)
        admitted[:, 1:] = self.process.admits_each(states, probes)
        origins = states[admitted.nonzero()[0]]
        outcome = self.process.advance(origins, inputs[admitted], may_escape=False)
        targets = np.zeros(admitted.shape)
        targets[admitted] = outcome.costs + self.discount * self._next_value(outcome)
        counts = admitted.sum(axis=1, keepdims=True)
        targets -= targets.sum(axis=1, keepdims=True) / counts
        targets *= admitted / self.scaling.advantage_scale(self._value(states))[:, None]
        # Dividing by each state's variance makes the order of its inputs count alike everywhere.
        variances = (targets**2).sum(axis=1) / counts[:, 0]
        weights = 1 / (variances + np.median(variances) + 1e-4)
        parts = (self.net.inputs(inputs), targets, admitted.astype(np.float64), weights)
        return [tensor(part) for part in parts]

    @torch.enable_grad()
    def fit(self, updates: int, rate: float) -> None:
        """Take a round's gradient steps."""
        kept = [torch.cat(parts) for parts in zip(*self.samples, strict=True)]
        for rows in self.rng.integers(len(kept[0]), size=(updates, _BATCH)):
            index = torch.from_numpy(rows)
            for parameter in self.net.parameters:
                parameter.grad = None
            batch = _Samples(*(part.index_select(0, index) for part in kept))
            self._loss(batch).backward()  # type: ignore[no-untyped-call]
            self.optimiser.step(rate)

    def _loss(self, batch: _Samples) -> torch.Tensor:
        values, offsets, weights = self.net.heads(batch.states)
        scores = (self.net.features(batch.inputs) * weights[:, None]).sum(dim=2)
        counts = batch.admitted.sum(dim=1, keepdim=True)
        errors = (scores - batch.advantages) * batch.admitted
        errors = (errors - errors.sum(dim=1, keepdim=True) / counts) * batch.admitted
        advantage_loss = batch.weights * errors.square().mean(dim=1)
        # The Huber loss keeps the few states at a jump of the value from dominating the fit.
        unit = self.scaling.share
        value_loss = torch.nn.functional.smooth_l1_loss(
            values / unit, batch.values / unit, reduction="none"
        )
        # The best input has no advantage.
        offset_loss = (offsets + scores[:, 0].detach()).square()
        greedy_loss = value_loss + _OFFSET_WEIGHT * offset_loss
        return (advantage_loss + batch.is_greedy * greedy_loss).mean()
