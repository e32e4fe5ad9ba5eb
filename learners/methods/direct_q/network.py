"""The network of (x, u) with which the fit begins."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import block_diag

from learners.core.checkpoint import ArrayRecord
from learners.nn.input_features import FeatureMap
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats, Ints
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node

# What the network Q says of itself, in the summary and the report.
DIRECT_NOTE = "Q was fitted to transitions, and predicts no next state (model: none)."


@dataclass(frozen=True)
class ProductFeatures(FeatureMap):
    """The features of a `FeatureMap`, and then zᵢ·zⱼ for each i < j.

    The change of q in a step is a gradient times a velocity, and tanh layers form products poorly.
    `Mlp.of_record` and `Mlp.input_gradient` do not know these features.
    """

    def width(self, coordinates: int) -> int:
        return super().width(coordinates) + len(_pairs(coordinates)[0])

    def __call__(self, normalisation: Normalisation, points: Floats) -> torch.Tensor:
        plain = super().__call__(normalisation, points)
        left, right = _pairs(normalisation.embedded_width)
        return torch.cat([plain, plain[:, left] * plain[:, right]], dim=1)

    def node(self, normalisation: Normalisation, vector: Node) -> Node:
        embedded = normalisation.node(vector)
        left, right = (graph.select(embedded, each) for each in _pairs(embedded.width))
        return graph.concat([super().node(normalisation, vector), left * right])


def new_network(
    states: Normalisation,
    inputs: Box,
    hidden: tuple[int, ...],
    rng: np.random.Generator,
    angles: tuple[int, ...] = (),
) -> Mlp:
    """Return an untrained network of (x, u). `states` normalises x, and u is scaled to [−1, 1]."""
    scaled = Normalisation.of_box(inputs)
    frequencies = states.frequencies
    normalisation = Normalisation(
        np.concatenate([states.centre, scaled.centre]),
        block_diag(states.matrix, scaled.matrix),
        None if frequencies is None else np.concatenate([frequencies, np.zeros(len(inputs))]),
    )
    return Mlp.random(normalisation, hidden, rng, ProductFeatures(angles))


def extended_copy(state_net: Mlp, inputs: Box, extra: int, rng: np.random.Generator) -> Mlp:
    """Return a network of (x, u) that equals q(x), and has `extra` more neurons in each layer.

    One step changes q little, so this is a far better start for q(x⁺) than random weights are. The
    new features and neurons have no effect on the output until they are trained.
    """
    hidden = tuple(width + extra for width in state_net.hidden)
    angles = state_net.feature_map.angles if state_net.feature_map else ()
    net = new_network(state_net.normalisation, inputs, hidden, rng, angles)
    # Where q's own features are among the new ones. The inputs follow the states in z.
    width = net.normalisation.embedded_width
    rows = np.delete(np.arange(width), len(state_net.normalisation.centre) + np.arange(len(inputs)))
    if state_net.feature_map:
        rows = np.concatenate([rows, width + rows, 2 * width + np.arange(2 * len(angles))])
    parameters: list[torch.Tensor] = []
    for (weight, bias), (old_weight, old_bias) in zip(net.layers, state_net.layers, strict=True):
        weight[:, : len(old_bias)] = 0
        weight[rows, : len(old_bias)] = old_weight
        bias[: len(old_bias)] = old_bias
        parameters += [weight, bias]
        rows = np.arange(len(old_bias))
    return net.with_parameters(parameters)


def fit_record(net: Mlp, hard_pairs: Floats) -> ArrayRecord:
    """Return a fitted network and its worst points, for a checkpoint."""
    return {"weights": net.weights.astype(np.float64), "hard": hard_pairs}


def restored_fit(start: Mlp, record: ArrayRecord) -> tuple[Mlp, Floats]:
    """Invert `fit_record`, for a fit that began with the network `start`."""
    weights = record["weights"].reshape(start.weights.shape).astype(np.float32)
    hard_pairs = record["hard"].reshape(-1, len(start.normalisation.centre))
    return replace(start, weights=weights), hard_pairs


def _pairs(count: int) -> tuple[Ints, Ints]:
    left, right = np.triu_indices(count, 1)
    return left, right
