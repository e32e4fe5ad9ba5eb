"""The one-step model g(x, u) ≈ x⁺, which is fitted to transitions and becomes a part of Q."""

from dataclasses import dataclass, replace

import numpy as np

from learners.core.checkpoint import ArrayRecord
from learners.core.data import state_action_pairs
from learners.identification.sparse_regression import (
    Term,
    find_terms,
    solve,
    term_node,
    term_values,
)
from learners.identification.term_growth import grow_terms
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation, reciprocal
from systems.arrays import Bools, Floats
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.expressions import graph
from systems.expressions.graph import Node

# What the network Q says of itself, in the summary and the report.
LEARNED_NOTE = "Q holds a one-step model that was fitted to transitions (model: learned)."

# The hidden layers of a residual network: at first, and if that proves too inaccurate.
_HIDDEN = (12, 12)
_WIDER_HIDDEN = (20, 16, 16)
# The number of transitions in one Levenberg–Marquardt step.
_BATCH = 2000
# A state needs no network if its residual is below this share of its largest change in one step.
_NEGLIGIBLE = 1e-6
_NEGLIGIBLE_IF_APPROXIMATE = 1e-2


@dataclass(frozen=True, eq=False)
class StepModel:
    """A formula, plus a residual network for each state that the formula does not fit.

        g(x, u) = x + [normalisation(x, u), 1, terms(x, u)]·linear
        g(x, u)[i] += scales[i]·nets[i](x, u), for each state i that has a network

    The result is clipped to `saturation`.
    """

    normalisation: Normalisation
    # The coefficients, as [states + inputs + 1 + terms, states].
    linear: Floats
    terms: tuple[Term, ...]
    scales: Floats
    nets: dict[int, Mlp]
    # The limits at which the plant was seen to saturate. The other sides are infinite.
    saturation: Box

    def __call__(self, states: Floats, inputs: Floats) -> Floats:
        points = np.hstack([states, np.broadcast_to(inputs, (len(states), inputs.shape[-1]))])
        result = self._formula(points)
        for index, net in self.nets.items():
            result[:, index] += self.scales[index] * net(points)
        return self.saturation.clip(result)

    def under_scenarios(self, states: Floats, inputs: Floats) -> Floats:
        """Return the one step that this model predicts, as [states, 1, coordinates]."""
        return self(states, inputs)[:, None]

    @property
    def angles(self) -> tuple[int, ...]:
        """The states whose sine or cosine was found to act on the plant."""
        columns = {column for term in self.terms for op, column in term if op in ("sin", "cos")}
        return tuple(sorted(columns & set(range(len(self.scales)))))

    def _formula(self, points: Floats) -> Floats:
        width = points.shape[1]
        change = self.normalisation(points) @ self.linear[:width] + self.linear[width]
        if self.terms:
            change += term_values(self.terms, points) @ self.linear[width + 1 :]
        return np.asarray(points[:, : len(self.scales)] + change)

    def node(self, vector: Node) -> Node:
        """Return the next state as an expression graph of the vector (x, u)."""
        unsaturated = self._unsaturated_node(vector)
        if not np.isfinite([self.saturation.low, self.saturation.high]).any():
            return unsaturated
        parts = [graph.select(unsaturated, [index]) for index in range(unsaturated.width)]
        for operation, ends in (("max", self.saturation.low), ("min", self.saturation.high)):
            for index in np.flatnonzero(np.isfinite(ends)):
                parts[index] = graph.apply(operation, parts[index], float(ends[index]))
        return graph.concat(parts)

    def _unsaturated_node(self, vector: Node) -> Node:
        width = vector.width
        change = self.linear[:width].T @ self.normalisation.matrix
        bias = self.linear[width] - change @ self.normalisation.centre
        # Terms that are built from the variables themselves share their nodes with the plant's
        # equations, which lets the prover cancel them.
        terms = [term_node(term, vector.args) for term in self.terms]
        parts = [vector, *terms, *(net.node(vector) for net in self.nets.values())]
        weights = [
            np.eye(len(self.scales), width) + change,
            self.linear[width + 1 :].T,
            np.diag(self.scales)[:, list(self.nets)],
        ]
        return graph.affine(graph.concat(parts), np.hstack(weights), bias)

    def record(self) -> ArrayRecord:
        """Return the networks, for a checkpoint. The rest is quick to fit again."""
        parts = (net.record(f"{index} ") for index, net in self.nets.items())
        return {name: array for part in parts for name, array in part.items()}

    def restored(self, record: ArrayRecord) -> "StepModel":
        """Return the model with the networks of a checkpoint."""
        nets = {index: net.restored(record, f"{index} ") for index, net in self.nets.items()}
        return replace(self, nets=nets)

    def widened(self, rng: np.random.Generator) -> "StepModel":
        """Return the model with larger networks, which are yet to be fitted."""
        nets = {
            index: net
            if net.hidden == _WIDER_HIDDEN
            else Mlp.random(self.normalisation, _WIDER_HIDDEN, rng)
            for index, net in self.nets.items()
        }
        return replace(self, nets=nets)

    def refined(
        self, data: Transitions, importance: Floats, steps: int, rng: np.random.Generator
    ) -> "StepModel":
        """Refit the networks to lower the largest errors, each weighted by its `importance`."""
        points = state_action_pairs(data)
        nets = {}
        residuals = (data.next_states - self._formula(points)) * reciprocal(self.scales)
        for index, net in self.nets.items():
            rows = _unsaturated(data, self.saturation)[:, index]
            targets = residuals[rows, index]
            weight = importance[rows, index]
            if rows.any():
                net = _regress(net, points[rows], targets, weight / weight.max(), steps, rng)
            nets[index] = net
        return replace(self, nets=nets)


def fit_step_model(
    data: Transitions,
    box: Box,
    domain: Box,
    steps: int,
    rng: np.random.Generator,
    *,
    approximate: bool = False,
) -> StepModel:
    """Fit each state by an exact formula, or else by a linear part and a residual network.

    The data lie in or near `box`, and the model is finite on all of `domain`. Both boxes have the
    states and then the inputs. With `approximate`, the formula may have more and longer terms, and
    need not be exact. That suits many states, and a model that no proof rests on.
    """
    normalisation = Normalisation.of_box(box)
    points = state_action_pairs(data)
    moves = data.next_states - data.states
    affine = np.column_stack([normalisation(points), np.ones(len(data))])
    saturation = _saturation_limits(data, box.names[: moves.shape[1]])
    unsaturated = _unsaturated(data, saturation)
    noise = 1e-14 * np.abs(data.next_states).max(axis=0)
    found = [
        grow_terms(domain, points[rows], affine[rows], move[rows])
        if approximate
        else find_terms(domain, points[rows], affine[rows], move[rows], error) or []
        for move, rows, error in zip(moves.T, unsaturated.T, noise, strict=True)
    ]
    terms = tuple(dict.fromkeys(term for each in found for term in each))
    features = np.hstack([affine, term_values(terms, points)])
    linear = np.zeros((features.shape[1], len(found)))
    for index, rows in enumerate(unsaturated.T):
        used = np.array([True] * affine.shape[1] + [term in found[index] for term in terms])
        linear[used, index] = solve(features[rows][:, used], moves[rows, index])
    # Drop the coefficients that are only rounding noise.
    effects = np.abs(linear) * np.abs(features).max(axis=0)[:, None]
    linear[effects < 1e-11 * effects.max(axis=0)] = 0
    scales = np.abs((moves - features @ linear) * unsaturated).max(axis=0)
    negligible = _NEGLIGIBLE_IF_APPROXIMATE if approximate else _NEGLIGIBLE
    needs_network = np.flatnonzero(scales > negligible * np.abs(moves).max(axis=0))
    nets = {int(index): Mlp.random(normalisation, _HIDDEN, rng) for index in needs_network}
    model = StepModel(normalisation, linear, terms, scales, nets, saturation)
    return model.refined(data, np.ones(moves.shape), steps, rng)


def _saturation_limits(data: Transitions, names: tuple[str, ...]) -> Box:
    """Take a state's extreme next value as a limit, if five different values lead exactly to it."""
    ends = []
    for end, unbounded in ((data.next_states.min(0), -np.inf), (data.next_states.max(0), np.inf)):
        reached = data.next_states == end
        varies = np.ptp(data.next_states, axis=0) > 0
        origins = [
            len(np.unique(x[rows])) for x, rows in zip(data.states.T, reached.T, strict=True)
        ]
        ends.append(np.where((np.array(origins) >= 5) & varies, end, unbounded))
    return Box(names, *ends)


def _unsaturated(data: Transitions, saturation: Box) -> Bools:
    """Test whether each next state lies strictly within its limits, as [rows, states]."""
    return (data.next_states > saturation.low) & (data.next_states < saturation.high)


def _regress(
    net: Mlp, points: Floats, targets: Floats, weight: Floats, steps: int, rng: np.random.Generator
) -> Mlp:
    """Fit a network, with a quarter of each batch drawn from the rows with large errors.

    It returns the network with the least mean fourth power of the error, which stands in for the
    largest error.
    """
    optimiser = LevenbergMarquardt(net, damping=1e-3)
    best = net
    least = np.inf
    for step in range(steps + 1):
        if step % 5 == 0 or step == steps:
            errors = weight * np.abs(optimiser.net(points) - targets)
            if (size := float(np.mean(errors**4))) < least:
                best = optimiser.net
                least = size
            chances = (errors + 1e-12) ** 2
            hard = rng.choice(len(points), _BATCH // 4, p=chances / chances.sum())
            rows = np.concatenate([hard, rng.integers(len(points), size=_BATCH - len(hard))])
        if step < steps:
            optimiser.step(points[rows], targets[rows], weight[rows])
    return best
