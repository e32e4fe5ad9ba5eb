"""The barrier q(x) = max over the constraints i of h_i(x) + max(pad_i, network_i(x)).

The network predicts how much worse each constraint gets under the backup policy. These functions
are far smoother than their maximum, and the pad keeps the safe set within the constraints whatever
the network does.
"""

from itertools import pairwise

import numpy as np
import torch

from learners.core.checkpoint import ArrayRecord
from learners.methods.backup_policy.plant import Singles
from learners.nn.gradient_descent import tensor
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node

_ROWS = 4096  # The states that are evaluated at once, so that a layer stays in the cache.


class BarrierNetwork:
    """A tanh network with one output for each constraint."""

    def __init__(
        self,
        normalisation: Normalisation,
        hidden: tuple[int, ...],
        pads: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.normalisation = normalisation
        self.pads = pads
        sizes = (normalisation.embedded_width, *hidden, len(pads))
        self.weights = [tensor(rng.normal(size=(a, b)) / np.sqrt(a)) for a, b in pairwise(sizes)]
        self.weights[-1] *= 0.1
        self.biases = [tensor(0.3 * rng.normal(size=size)) for size in hidden]
        self.biases.append(torch.zeros(len(pads)))
        self.parameters = [each.requires_grad_() for each in (*self.weights, *self.biases)]

    def outputs(self, states: Singles) -> torch.Tensor:
        values = tensor(self.normalisation.embedding(states.astype(np.float64)))
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            values = torch.tanh(torch.addmm(bias, values, weight))
        return torch.addmm(self.biases[-1], values, self.weights[-1])

    def predicted_labels(self, states: Singles, constraints: Singles) -> Singles:
        """h_i + network_i, for states in rows."""
        with torch.no_grad():
            parts = [self.outputs(states[i : i + _ROWS]) for i in range(0, len(states), _ROWS)]
        return np.asarray(constraints + torch.cat(parts).numpy())

    def parts(self, states: Singles, constraints: Singles) -> Singles:
        """The terms of which q is the maximum."""
        padded = constraints + self.pads.astype(np.float32)
        return np.asarray(np.maximum(self.predicted_labels(states, constraints), padded))

    def value(self, states: Singles, constraints: Singles) -> Singles:
        return np.asarray(self.parts(states, constraints).max(axis=1))

    def raise_outputs(self, amount: float) -> None:
        """Shrink the safe set."""
        with torch.no_grad():
            self.biases[-1] += amount

    def node(self, states: Node) -> Node:
        """The network's outputs, as a graph of the vector of states."""
        values = self.normalisation.node(states)
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            values = graph.apply("tanh", values) if index else values
            values = graph.affine(values, weight.detach().numpy().T, bias.detach().numpy())
        return values

    def record(self) -> ArrayRecord:
        """A copy of the weights."""
        arrays = (each.detach().numpy().astype(np.float64) for each in self.parameters)
        return {str(index): array for index, array in enumerate(arrays)}

    def restore(self, record: ArrayRecord) -> None:
        with torch.no_grad():
            for index, parameter in enumerate(self.parameters):
                parameter.copy_(tensor(record[str(index)].reshape(parameter.shape)))
