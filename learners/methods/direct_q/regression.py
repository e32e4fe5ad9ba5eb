"""Fit a network of (x, u) so that its largest weighted error is small.

Least squares makes the mean error small, but ε is the largest error. So each round of training
begins with a search for the worst points, and its loss grows as the fourth power of large errors.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import linalg

from learners.barrier.violation_search import worst_of_cells
from learners.nn.gauss_newton import gauss_newton_step
from learners.nn.gradient_descent import Soap
from learners.nn.mlp import Mlp
from systems.arrays import Floats, Ints
from systems.box import Box

# A Levenberg–Marquardt step costs the cube of the number of weights. Beyond this many, SOAP trains.
_MAX_GAUSS_NEWTON_WEIGHTS = 2600
# The steps in one round of each optimiser.
_GAUSS_NEWTON_STEPS = 4
_SOAP_STEPS = 300
# The fourth power dominates the loss for errors above this multiple of their root mean square.
_KNEE = 2.0
# The rows of the Jacobian that are sampled for each weight.
_ROWS_PER_WEIGHT = 2
# The values of the damping that one step tries, and the least, relative to the Gram matrix's trace.
_DAMPING_ATTEMPTS = 5
_MIN_DAMPING = 2e-8
# SOAP's batch size, and its peak learning rate.
_SOAP_BATCH = 1024
_SOAP_RATE = 7e-3
# The share of each of SOAP's batches that is drawn in proportion to the squared error.
_HARD_SHARE = 0.2
# The standard deviations of the search's perturbations, in the network's normalised coordinates.
_SEARCH_SIZES = (0.06, 0.02, 0.006)
# New points are drawn this often, so that the network cannot fit only those that it has seen.
_ROUNDS_PER_DRAW = 4
# Levenberg–Marquardt stops if this many rounds lower the largest error by less than this share.
_PATIENCE = 8
_MIN_GAIN = 0.1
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
    worst = regression.near(known_pairs)
    history: list[float] = []  # The largest error before each round.
    for index in range(budget.rounds + 1):
        on_progress(index / (budget.rounds + 1))
        if index % _ROUNDS_PER_DRAW == 0:
            labels = regression.draw(budget.points, rng)
        current = optimiser.net
        worst = worst_points(current, labels.joined(worst), _weighted_errors, regression, rng)
        both = labels.joined(worst)
        errors = _weighted_errors(current, both)
        history.append(float(errors.max()))
        earlier = min(history[:-_PATIENCE], default=np.inf)
        has_stalled = is_small and min(history) > (1 - _MIN_GAIN) * earlier
        if history[-1] <= budget.goal or has_stalled or index == budget.rounds:
            break
        optimiser.train(both, errors, rng)
    return optimiser.net, worst.pairs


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


class _GaussNewton:
    """Rounds of Levenberg–Marquardt steps on the mean of e²/2 + e⁴/(4c²).

    Here e is the weighted error, and c is a multiple of its root mean square. The gradient and the
    loss are taken over all the labels, and only the Gram matrix over a sample of them. A step that
    also sampled the gradient would fit its batch, and spoil the points between.
    """

    def __init__(self, net: Mlp) -> None:
        self.net = net
        self._damping = 1e-2

    def train(self, labels: Labels, errors: Floats, rng: np.random.Generator) -> None:
        squared_knee = _KNEE**2 * float(np.mean(errors**2)) + 1e-300
        for _ in range(_GAUSS_NEWTON_STEPS):
            errors = self._step(labels, errors, squared_knee, rng)

    def _step(
        self, labels: Labels, errors: Floats, squared_knee: float, rng: np.random.Generator
    ) -> Floats:
        """Raise the damping until a step lowers the loss, take it, and return the new errors."""

        def loss(each: Floats) -> float:
            return float(np.mean(each**2 / 2 + each**4 / (4 * squared_knee)))

        net = self.net
        factors = labels.weights**2 * (1 + errors**2 / squared_knee) / len(errors)
        layers = net.gradient(labels.pairs, lambda values: factors * (values - labels.targets))
        gradient = torch.cat([layer.ravel() for layer in layers]).numpy()
        curvatures = labels.weights**2 * (1 + 3 * errors**2 / squared_knee)
        size = _ROWS_PER_WEIGHT * len(net.weights)
        # The square root shares the rows between points of large and of small curvature.
        chances = np.sqrt(curvatures) / np.sqrt(curvatures).sum()
        rows = rng.choice(len(errors), size, p=chances)
        jacobian = net.jacobian(labels.pairs[rows])
        jacobian *= np.sqrt(curvatures / chances / (size * len(errors)))[rows, None]
        gram = jacobian.T @ jacobian
        diagonal = gram.diagonal().copy()
        for _ in range(_DAMPING_ATTEMPTS):
            self._damping = float(np.clip(self._damping, _MIN_DAMPING * diagonal.sum(), 1e3))
            np.fill_diagonal(gram, diagonal + self._damping)
            with suppress(linalg.LinAlgError):  # Rounding can make the matrix indefinite.
                moved = net.moved(gauss_newton_step(gram, gradient, None))
                if loss(after := _weighted_errors(moved, labels)) < loss(errors):
                    self.net = moved
                    self._damping /= 2.5
                    return after
            self._damping *= 4
        return errors


class _Gradient:
    """Rounds of SOAP steps, whose learning rate falls to nearly 0 in the last round."""

    def __init__(self, net: Mlp, rounds: int) -> None:
        self.net = net
        # Each layer's weights and bias form one matrix, which SOAP preconditions as a whole.
        self._layers = [torch.cat([w, b[None]]).requires_grad_() for w, b in net.layers]
        self._optimiser = Soap(self._layers[:1], self._layers[1:], second_moment_decay=0.99)
        self._steps = rounds * _SOAP_STEPS
        self._done = 0

    def train(self, labels: Labels, errors: Floats, rng: np.random.Generator) -> None:
        # Scaling the loss to about 1 keeps its gradient far above the optimiser's own epsilon.
        scale = 1 / (_SOAP_BATCH * np.sqrt(np.mean(errors**2)) + 1e-300)
        squares = errors**2 + 1e-300
        chances = _HARD_SHARE * squares / squares.sum() + (1 - _HARD_SHARE) / len(errors)
        for rows in rng.choice(len(errors), (_SOAP_STEPS, _SOAP_BATCH), p=chances):
            gradients = self._gradient(labels.take(rows), scale)
            for layer, gradient in zip(self._layers, gradients, strict=True):
                layer.grad = gradient
            self._done += 1
            annealing = min(1.0, 1.5 * (1 - self._done / self._steps)) + 0.002
            rate = _SOAP_RATE * min(self._done / 100, annealing)
            # The first layer learns faster, since sharp boundaries need large weights.
            self._optimiser.step(3 * rate, rate)
            self.net = self.net.with_parameters(self._layers)

    def _gradient(self, batch: Labels, scale: float) -> list[torch.Tensor]:
        factors = scale * batch.weights**2
        return self.net.gradient(batch.pairs, lambda values: factors * (values - batch.targets))
