"""Maximise the volume of S under the sampled conditions, by damped Gauss–Newton steps.

Lowering q by Δ at a point of the boundary moves it outward by Δ/‖∇q‖. So each step minimises

    mean over the boundary of (Δq/‖∇q‖ + Δq²/(2·step length))
    + a penalty on each condition of `samples` + remainder weight·R + damping·‖Δweights‖²/2,

with q linearised in its weights. R is the estimate of `remainder`. The penalty on a residual r is
softplus((r + δ)/T)², with T = δ/4. It is smooth, so a condition acts before it is violated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from learners.core.threads import both, gram_matrix
from learners.methods.set_growth.inputs import inputs_for, pace_of
from learners.methods.set_growth.network import QuadraticMlp
from learners.methods.set_growth.remainder import remainder_coefficient
from learners.methods.set_growth.samples import ConditionSearch, DecreaseBound, TrainingStates
from learners.methods.value_iteration.hard_examples import sample_worst_first
from learners.nn.mlp import Float32Array
from learners.nn.normalisation import Normalisation
from learners.scaled_problem import ScaledProblem
from systems.arrays import Floats

# The margin of exclusion, as a multiple of δ. It costs volume once, while δ does at every step.
EXCLUSION_MARGINS = 4.0
# If this many searches in a row find fewer states on the boundary, S counts as having none.
_BOUNDARY_ATTEMPTS = 5
_FEWEST_BOUNDARY_STATES = 20
# The most that one step may change q on the boundary, so that the samples can follow it.
_MAX_CHANGE = 0.15
# The most decrease conditions that one step linearises, and the most rows of its Hessian.
_DECREASE_ROWS = 2500
_HESSIAN_ROWS = 800
# The Newton iterations on the linearised problem of one step.
_NEWTON_ITERATIONS = 3
# The number of states from which a step estimates each of its means.
_BATCH = 400
# The weight of the penalty that holds the mean slope of q at 1, and of that on separation.
_SLOPE_WEIGHT = 30.0
_SEPARATION_WEIGHT = 0.02
# The coordinates are whitened again when S has moved or stretched by this share of its radius.
_MAX_DISTORTION = 0.2


class Settings(NamedTuple):
    """The terms of one step. Lengths are in whitened coordinates, where S has a radius of 1."""

    margin: float
    penalty_weight: float
    remainder_weight: float
    # How far the boundary would move in one step, if nothing held it.
    step_length: float
    least_damping: float
    # `ConditionSearch.band`, and its cell as a multiple of the usual one.
    band: float
    coarseness: float

    def towards(self, other: "Settings", share: float) -> "Settings":
        """Interpolate geometrically."""
        return Settings(*(a * (b / a) ** share for a, b in zip(self, other, strict=True)))


class Phase(NamedTuple):
    """A number of steps, over which the settings go from `first` to `last`."""

    steps: int
    first: Settings
    last: Settings
    # The updates of the samples ahead of each step.
    searches: int = 1
    # Whether the coordinates, the listed inputs and the pace follow S as it changes.
    adapts: bool = True


@dataclass(eq=False)
class VolumeOptimiser:
    """Holds a network and its samples, and improves them."""

    scaled: ScaledProblem
    net: QuadraticMlp
    samples: TrainingStates
    rng: np.random.Generator
    # The result of `inputs.pace_of`, by which the margin of decrease is multiplied.
    pace: float
    # What ε takes from the margin of decrease, because Q misses part of the plant.
    model_error: float = 0.0
    damping: float = 0.1
    # The running mean of JᵀJ, by which a step in the weights changes q.
    _metric: Float32Array | None = None

    def run(self, phase: Phase, on_progress: Callable[[float], None]) -> None:
        """Take the steps of one phase. It ends early if S has no boundary."""
        for index in range(phase.steps):
            on_progress(index / phase.steps)
            settings = phase.first.towards(phase.last, index / phase.steps)
            for _ in range(phase.searches - 1):
                self.search(settings)
            if not any(self.search(settings) for _ in range(_BOUNDARY_ATTEMPTS)):
                return
            if phase.adapts and (self._whiten() or index == 0):
                self._adapt_to_plant()
                if not self.search(settings):
                    continue
            self._step(settings)
        self.search(phase.last)

    def search(self, settings: Settings) -> bool:
        """Update the samples for the present network, and return whether S has a boundary."""
        count = np.count_nonzero(self.scaled.region.width)
        cell = {1: 0.01, 2: 0.025, 3: 0.08}.get(int(count), 0.17 + 0.1 * (count - 4))
        search = ConditionSearch(
            scaled=self.scaled,
            net=self.net,
            bound=self._bound,
            margin=self.pace * settings.margin + self.model_error,
            band=settings.band,
            cell=cell * settings.coarseness,
            rng=self.rng,
        )
        self.samples = search.updated(self.samples)
        return len(self.samples.boundary) >= _FEWEST_BOUNDARY_STATES

    @property
    def _bound(self) -> DecreaseBound:
        return DecreaseBound(0.3 / self.pace)

    def _whiten(self) -> bool:
        """Fit the coordinates to S if it has changed much, and return whether it had."""
        boundary = self.samples.boundary
        # States inside S count too, since a part of its boundary may be a face of the domain.
        inside = self.samples.surroundings[self.net(self.samples.surroundings) < 0]
        old = self.net.normalisation
        new = whitening(np.vstack([boundary, inside]), self.scaled)
        radii = [np.linalg.norm(each.embedding(boundary), axis=1) for each in (old, new)]
        if np.quantile(np.abs(radii[0] - radii[1]), 0.95) < _MAX_DISTORTION:
            return False
        net = self.net.renormalised(new)
        slopes = np.linalg.norm(net.value_and_input_gradient(boundary)[1], axis=1)
        self.net = net.scaled(1 / float(slopes.mean()))
        self._metric = None
        return True

    def _adapt_to_plant(self) -> None:
        normalisation = self.net.normalisation
        boundary = self.scaled.problem.states.clip(self.samples.boundary)
        self.scaled = replace(self.scaled, actions=inputs_for(self.scaled, normalisation, boundary))
        self.pace = pace_of(self.scaled, normalisation, boundary)
        self.samples = replace(self.samples, actions=0 * self.samples.actions)

    def _step(self, settings: Settings) -> None:
        """Take the longest of a few multiples of the Gauss–Newton step that lowers the loss."""
        self.damping = float(np.clip(self.damping, settings.least_damping, 1e3))
        penalty = _Penalty.of(self, settings, self._bound)
        (gradient, hessian), (before, jacobian) = both(
            partial(self._objective, settings),
            lambda: (penalty.arguments(self.net), penalty.jacobian(self.net)),
        )
        step, after = _minimise(gradient, hessian, penalty, jacobian, before)
        linear = float(gradient @ step)
        boundary = self.net.features(self.samples.boundary)
        quadratic = float(step @ hessian @ step) / 2
        predicted = min(linear + quadratic + penalty.total(after) - penalty.total(before), -1e-12)
        changes = {0.0: 0.0}
        for share in (1.0, 0.5, 0.25, 0.1):
            moved = self.net.moved(share * step)
            is_short = np.abs(moved.at(boundary)).max() < _MAX_CHANGE
            reached = penalty.total(penalty.arguments(moved)) if is_short else np.inf
            changes[share] = share * linear + share**2 * quadratic + reached - penalty.total(before)
            if changes[share] < predicted / 2:
                break
        self.net = self.net.moved(min(changes, key=changes.__getitem__) * step)
        agreement = changes[1.0] / predicted
        self.damping *= 0.7 if agreement > 0.6 else 1.0 if agreement > 0.3 else 1.6

    def _objective(self, settings: Settings) -> tuple[Float32Array, Float32Array]:
        """Return the gradient and the Hessian of all terms but the penalty."""
        net = self.net
        samples = self.samples
        boundary = samples.boundary
        slopes = np.linalg.norm(samples.gradients, axis=1)
        # Beyond the domain there is no volume to gain.
        counts = self.scaled.problem.states.contains(boundary)
        pressure = counts / np.maximum(slopes, 1) / len(boundary)
        rows = self.rng.integers(len(boundary), size=_BATCH)
        normals = samples.gradients[rows] / (slopes[rows, None] + 1e-9)
        moves = net.normalisation.displacement(0.05 * normals)
        sides = net.features(np.vstack([boundary[rows] + moves, boundary[rows] - moves]))
        by_slope = net.gradient(sides, np.repeat([1, -1], _BATCH) / (0.1 * _BATCH))
        # The prover spends its boxes where the conditions are tightest.
        tight = np.vstack([boundary[:150], self._among_worst(samples.decrease_states, 150)])
        gradient = (
            net.gradient(net.features(boundary), pressure)
            + settings.remainder_weight * remainder_coefficient(net, tight)[1]
            + _SLOPE_WEIGHT * (slopes.mean() - 1) * by_slope
        )
        hessian = self._updated_metric() / np.float32(settings.step_length)
        hessian += np.outer(_SLOPE_WEIGHT * by_slope, by_slope)
        hessian[np.diag_indices_from(hessian)] += self.damping
        return gradient.astype(np.float32), hessian

    def _updated_metric(self) -> Float32Array:
        """Average in JᵀJ for a batch of states: on the boundary, around it, and at the worst."""
        samples = self.samples
        count = _BATCH if self._metric is not None else 5 * _BATCH
        parts = [
            self.rng.choice(samples.boundary, count),
            self.rng.choice(samples.surroundings, count // 4),
            self._among_worst(samples.successors, count // 2),
        ]
        states = np.vstack(parts)
        factors = np.where(np.arange(len(states)) < count, 1, 0.5) / np.sqrt(1.3 * count)
        jacobian = self.net.jacobian(self.net.features(states), factors)
        gram = jacobian @ jacobian.T
        self._metric = gram if self._metric is None else 0.75 * self._metric + 0.25 * gram
        return self._metric

    def _among_worst(self, states: Floats, count: int) -> Floats:
        return states[sample_worst_first(len(states), count, 3, self.rng)]


def whitening(states: Floats, scaled: ScaledProblem) -> Normalisation:
    """Return coordinates in which these states, near a set's boundary, have a radius of about 1."""
    problem = scaled.problem
    normalisation = Normalisation.whitening(problem.states.clip(states), problem.periods)
    count = np.count_nonzero(scaled.region.width)
    return replace(normalisation, matrix=normalisation.matrix * 1.9 / np.sqrt(count))


@dataclass(frozen=True, eq=False)
class _Penalty:
    """Σ weight·softplus(argument)²/2, with one argument for each sampled condition.

    An argument is factor·q + offset at its own state. For decrease, which comes first, that state
    is the next one, and b(q) at the present state is subtracted.
    """

    features: Float32Array
    factors: Floats
    offsets: Floats
    weights: Floats
    present: Float32Array
    bound: DecreaseBound

    @classmethod
    def of(cls, optimiser: VolumeOptimiser, settings: Settings, bound: DecreaseBound) -> "_Penalty":
        net = optimiser.net
        samples = optimiser.samples
        pace = optimiser.pace
        successors = samples.successors[:_DECREASE_ROWS]
        parts = successors, samples.exclusion_states, samples.separation_states
        counts = [len(part) for part in parts]
        # The widths T of the three penalties.
        separation = settings.margin / 4
        decrease = pace * separation
        exclusion = EXCLUSION_MARGINS * separation / 2
        margins = [
            (pace * settings.margin + optimiser.model_error) / decrease,
            EXCLUSION_MARGINS * settings.margin / exclusion,
        ]
        weight = settings.penalty_weight * separation / max(len(samples.decrease_states), 1000)
        radii = np.sum(net.normalisation.embedding(samples.separation_states) ** 2, axis=1)
        factors = np.repeat([1 / decrease, -1 / exclusion], counts[:2])
        return cls(
            features=net.features(np.vstack(parts)),
            factors=np.concatenate([factors, -samples.signs / separation]),
            offsets=np.concatenate([np.repeat(margins, counts[:2]), samples.floors / separation]),
            weights=np.concatenate(
                [
                    np.full(len(factors), weight),
                    _SEPARATION_WEIGHT * separation**2 / (1 + radii / 10),
                ]
            ),
            present=net.features(samples.decrease_states[:_DECREASE_ROWS]),
            bound=bound,
        )

    def arguments(self, net: QuadraticMlp) -> Floats:
        values = net.at(self.features)
        values[: self.present.shape[1]] -= self.bound(net.at(self.present))
        return self.factors * values + self.offsets

    def jacobian(self, net: QuadraticMlp) -> Float32Array:
        """Return the derivatives of `arguments`, as [weights, conditions]."""
        now = net.at(self.present)
        slopes = (self.bound(now + 1e-4) - self.bound(now - 1e-4)) / 2e-4
        result = net.jacobian(self.features, self.factors)
        result[:, : len(now)] -= net.jacobian(self.present, slopes * self.factors[: len(now)])
        return result

    def total(self, arguments: Floats) -> float:
        return float(self.weights @ np.logaddexp(0, arguments) ** 2) / 2


def _minimise(
    gradient: Float32Array,
    hessian: Float32Array,
    penalty: _Penalty,
    jacobian: Float32Array,
    arguments: Floats,
) -> tuple[Float32Array, Floats]:
    """Minimise the quadratic objective plus the linearised penalty, by Newton's method.

    Return the step in the weights, and the penalty's arguments that it predicts.
    """
    step = np.zeros_like(gradient)
    for iteration in range(_NEWTON_ITERATIONS):
        excess = np.logaddexp(0, arguments)
        activity = expit(arguments)
        curvature = activity * (activity + excess * (1 - activity))
        if iteration == 0:  # The step will bring more conditions close to their limit.
            curvature = expit(arguments + 1) ** 2
        curvature *= penalty.weights
        stiffness = curvature * penalty.factors**2
        rows = np.sort(np.argsort(-stiffness)[: min(_HESSIAN_ROWS, np.sum(stiffness > 0.1) + 1)])
        columns = jacobian.take(rows, axis=1)
        columns *= np.sqrt(curvature[rows]).astype(np.float32)
        matrix = gram_matrix(columns)
        matrix += hessian
        # This much more damping covers the rounding of float32.
        matrix[np.diag_indices_from(matrix)] += 2e-8 * matrix.trace() + 1e-5 * matrix.diagonal()
        factor, failed = linalg.lapack.spotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            break
        slope = gradient + hessian @ step
        forces = (penalty.weights * excess * activity).astype(np.float32)
        direction = -linalg.cho_solve((factor, True), slope + jacobian @ forces, check_finite=False)
        change = direction @ jacobian
        lengths = np.array([1.5, 1, 0.6, 0.35, 0.2, 0.1, 0.03, 0.01, 0.003, 0.001, 0])
        losses = lengths * (slope @ direction) + lengths**2 * (direction @ hessian @ direction) / 2
        losses += [penalty.total(arguments + length * change) for length in lengths]
        length = float(lengths[np.argmin(losses)])
        step = step + length * direction
        arguments = arguments + length * change
    return step, arguments
