"""Fit a network of (x, u) so that its largest weighted error is small.

Least squares makes the mean error small, but ε is the largest error. So each round of training
begins with a search for the worst points, and a part of each batch is drawn from them.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch

from learners.barrier.violation_search import worst_of_cells
from learners.nn.gradient_descent import Soap
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from systems.arrays import Floats, Ints
from systems.box import Box

# A Levenberg–Marquardt step costs the cube of the number of weights. Beyond this many, SOAP trains.
_MAX_GAUSS_NEWTON_WEIGHTS = 2600
# The steps in one round of each optimiser.
_GAUSS_NEWTON_STEPS = 4
_SOAP_STEPS = 300
# SOAP's batch size, and its peak learning rate.
_SOAP_BATCH = 1024
_SOAP_RATE = 3e-3
# The share of each batch that is drawn in proportion to the squared error.
_HARD_SHARE = 0.35
# The standard deviations of the search's perturbations, in the network's normalised coordinates.
_SEARCH_SIZES = (0.06, 0.02, 0.006)
# The number of worst points that the search keeps.
_KEPT = 800


class Labels(NamedTuple):
    """Rows (x, u), each with the value that the network should take and the weight of its error."""

    pairs: Floats
    targets: Floats
    weights: Floats

    def take(self, rows: Ints) -> "Labels":
        return Labels(self.pairs[rows], self.targets[rows], self.weights[rows])

    def joined(self, other: "Labels") -> "Labels":
        return Labels(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


class Regression(Protocol):
    """A function of (x, u) to be learned from transitions."""

    @property
    def domain(self) -> Box:
        """The states and then the inputs."""
        ...

    def draw(self, count: int, rng: np.random.Generator) -> Labels:
        """Return about `count` labelled points, most of them where accuracy matters."""
        ...

    def near(self, pairs: Floats) -> Labels:
        """Return labelled points at or near these."""
        ...


class FitBudget(NamedTuple):
    """How long a fit goes on."""

    rounds: int
    # The number of labelled points that are drawn at a time.
    points: int
    # The fit ends early once the largest weighted error that it finds is below this.
    goal: float


def fit_minimax(
    net: Mlp,
    regression: Regression,
    known_pairs: Floats,
    budget: FitBudget,
    rng: np.random.Generator,
    on_progress: Callable[[float], None],
) -> tuple[Mlp, Floats]:
    """Return the trained network and its worst points. The search starts from `known_pairs`."""
    is_small = len(net.weights) <= _MAX_GAUSS_NEWTON_WEIGHTS
    optimiser = _GaussNewton(net) if is_small else _Gradient(net, budget.rounds)
    labels = regression.draw(budget.points, rng)
    worst = regression.near(known_pairs)
    best = net, worst.pairs
    least = np.inf
    for index in range(budget.rounds + 1):
        on_progress(index / (budget.rounds + 1))
        if index % 10 == 9:  # New points keep the network from fitting only those that it has seen.
            labels = regression.draw(budget.points, rng)
        current = optimiser.net
        worst = worst_points(current, labels.joined(worst), _weighted_errors, regression, rng)
        both = labels.joined(worst)
        errors = _weighted_errors(current, both)
        if errors.max() < least:
            least = errors.max()
            best = current, worst.pairs
        if least <= budget.goal or index == budget.rounds:
            break
        optimiser.train(both, errors, rng)
    return best


def worst_points(
    net: Mlp,
    labels: Labels,
    score: Callable[[Mlp, Labels], Floats],
    regression: Regression,
    rng: np.random.Generator,
) -> Labels:
    """Return the points with the highest scores, after a random local search around them.

    Only the worst point of each cell of a grid is kept, so that one peak does not take every place.
    """
    scores = score(net, labels)
    for size in (*_SEARCH_SIZES, None):
        rows = np.argsort(-scores)[: 10 * _KEPT]
        cells = {0.15: _KEPT // 2, 0.03: _KEPT // 2}
        rows = rows[worst_of_cells(net.normalisation(labels.pairs[rows]), scores[rows], cells)]
        labels = labels.take(rows)
        if size:
            pairs = labels.pairs.repeat(3, axis=0)
            moves = net.normalisation.displacement(rng.normal(0, size, pairs.shape))
            found = regression.near(regression.domain.clip(pairs + moves))
            labels = labels.joined(found)
            scores = np.concatenate([scores[rows], score(net, found)])
    return labels


def _weighted_errors(net: Mlp, labels: Labels) -> Floats:
    return np.asarray(labels.weights * np.abs(net(labels.pairs) - labels.targets))


def _batch_rows(errors: Floats, shape: tuple[int, int], rng: np.random.Generator) -> Ints:
    """Return the rows of several batches, as [batches, rows]."""
    batches, size = shape
    chances = errors**2 + 1e-300
    hard = rng.choice(len(errors), (batches, int(_HARD_SHARE * size)), p=chances / chances.sum())
    return np.hstack([hard, rng.integers(len(errors), size=(batches, size - hard.shape[1]))])


class _GaussNewton:
    """Rounds of Levenberg–Marquardt steps."""

    def __init__(self, net: Mlp) -> None:
        self._optimiser = LevenbergMarquardt(net, damping=1e-2)

    @property
    def net(self) -> Mlp:
        return self._optimiser.net

    def train(self, labels: Labels, errors: Floats, rng: np.random.Generator) -> None:
        size = max(2 * len(self.net.weights), 2000)
        for rows in _batch_rows(errors, (_GAUSS_NEWTON_STEPS, size), rng):
            self._optimiser.step(*labels.take(rows))


class _Gradient:
    """Rounds of SOAP steps, whose learning rate falls to nearly 0 in the last round."""

    def __init__(self, net: Mlp, rounds: int) -> None:
        self.net = net
        # Each layer's weights and bias form one matrix, which SOAP preconditions as a whole.
        self._layers = [torch.cat([w, b[None]]).requires_grad_() for w, b in net.layers]
        self._optimiser = Soap(self._layers, second_moment_decay=0.99)
        self._steps = rounds * _SOAP_STEPS
        self._done = 0

    def train(self, labels: Labels, errors: Floats, rng: np.random.Generator) -> None:
        # Scaling the loss to about 1 keeps its gradient far above the optimiser's own epsilon.
        scale = 1 / (_SOAP_BATCH * np.sqrt(np.mean(errors**2)) + 1e-300)
        for rows in _batch_rows(errors, (_SOAP_STEPS, _SOAP_BATCH), rng):
            gradients = self._gradient(labels.take(rows), scale)
            for layer, gradient in zip(self._layers, gradients, strict=True):
                layer.grad = gradient
            self._done += 1
            annealing = (1 - self._done / self._steps) ** 1.5 + 0.002
            self._optimiser.step(_SOAP_RATE * min(self._done / 100, annealing))
            self.net = self.net.with_parameters(self._layers)

    def _gradient(self, batch: Labels, scale: float) -> list[torch.Tensor]:
        factors = scale * batch.weights**2
        return self.net.gradient(batch.pairs, lambda values: factors * (values - batch.targets))
