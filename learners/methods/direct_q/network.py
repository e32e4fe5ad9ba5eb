"""The network of (x, u) with which the fit begins."""

import numpy as np
import torch
from scipy.linalg import block_diag

from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.box import Box

# What the network Q says of itself, in the summary and the report.
DIRECT_NOTE = "Q was fitted to transitions, and predicts no next state (model: none)."


def with_inputs(states: Normalisation, inputs: Box) -> Normalisation:
    """Extend a normalisation of x to (x, u). Each input is scaled to [−1, 1]."""
    scaled = Normalisation.of_box(inputs)
    frequencies = states.frequencies
    return Normalisation(
        np.concatenate([states.centre, scaled.centre]),
        block_diag(states.matrix, scaled.matrix),
        None if frequencies is None else np.concatenate([frequencies, np.zeros(len(inputs))]),
    )


def extended_copy(state_net: Mlp, inputs: Box, extra: int, rng: np.random.Generator) -> Mlp:
    """Return a network of (x, u) that equals q(x), and has `extra` more neurons in each layer.

    One step changes q little, so this is a far better start for q(x⁺) than random weights are. The
    inputs and the new neurons have no effect on the output until they are trained.
    """
    normalisation = with_inputs(state_net.normalisation, inputs)
    hidden = tuple(width + extra for width in state_net.hidden)
    net = Mlp.random(normalisation, hidden, rng, state_net.feature_map)
    # Among the features of (x, u), those of u follow the states, and so do their squares.
    of_inputs = len(state_net.normalisation.centre) + np.arange(len(inputs))
    if state_net.feature_map:
        of_inputs = np.concatenate([of_inputs, of_inputs + normalisation.embedded_width])
    parameters: list[torch.Tensor] = []
    for (weight, bias), (old_weight, old_bias) in zip(net.layers, state_net.layers, strict=True):
        rows = np.arange(len(old_weight))
        if not parameters:
            rows = np.delete(np.arange(len(weight)), of_inputs)
        weight[:, : len(old_bias)] = 0
        weight[rows, : len(old_bias)] = old_weight
        bias[: len(old_bias)] = old_bias
        parameters += [weight, bias]
    return net.with_parameters(parameters)
