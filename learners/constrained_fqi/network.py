"""The network Q_θ(x, u) = T⁻¹(V(x)) + s(V(x))·A(x, u), with a value V and an advantage A.

A cost is often nearly flat near its least value, where the controller must be most exact. So V is
transformed by T, which is logarithmic. One input changes the value by little, so A is a separate
output with a scale s of its own, as in Wang et al., "Dueling network architectures for deep
reinforcement learning", 2016. A is w(x)·φ(u) + b(x), so many inputs cost little more than one.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch

from learners.nn.gradient_descent import tensor
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.network import Network, input_vector

# The number of tanh features in φ(u), besides u and u², for each input.
_INPUT_FEATURES = 6
# V is this multiple of the network's output, since T(Q) spans several units.
_VALUE_GAIN = 2.0

_Layer = tuple[torch.Tensor, torch.Tensor]  # A weight [inputs, outputs] and a bias.


@dataclass(frozen=True)
class Scaling:
    """T(Q) = asinh((Q − origin)/unit), and the advantage's scale s = share·unit·cosh V + floor."""

    origin: float
    unit: float  # T is about linear within this distance of the origin.
    share: float  # The usual change of V in one step.
    floor: float  # The usual effect of the input on the stage cost itself.

    def transformed(self, values: Floats) -> Floats:
        return np.arcsinh((values - self.origin) / self.unit)

    def restored(self, transformed: Floats) -> Floats:
        return self.origin + self.unit * np.sinh(transformed)

    def advantage_scale(self, transformed: Floats) -> Floats:
        return self.share * self.unit * np.cosh(transformed) + self.floor

    def nodes(self, transformed: Node) -> tuple[Node, Node]:
        """Return `restored` and `advantage_scale` as expression graphs."""
        rising = graph.apply("exp", transformed)
        falling = graph.apply("exp", -transformed)
        value = self.origin + self.unit / 2 * (rising - falling)
        return value, self.floor + self.share * self.unit / 2 * (rising + falling)


class DuelingNetwork:
    """V, w and b share their hidden layers."""

    def __init__(
        self,
        states: Normalisation,
        inputs: Normalisation,
        hidden: tuple[int, ...],
        rng: np.random.Generator,
    ) -> None:
        def layer(before: int, after: int, gain: float) -> _Layer:
            weight = rng.normal(0, gain / np.sqrt(before), (before, after))
            bias = rng.normal(0, gain / 2, after)
            return tensor(weight).requires_grad_(), tensor(bias).requires_grad_()

        self.states = states
        self.inputs = inputs
        count = len(inputs.centre)
        self._hidden = [layer(states.embedded_width, hidden[0], 2.0)]
        self._hidden += [layer(*widths, 1.0) for widths in pairwise(hidden)]
        self._features = layer(count, _INPUT_FEATURES * count, 1.5)
        self._heads = layer(hidden[-1], 2 + (2 + _INPUT_FEATURES) * count, 0.01)
        layers = [*self._hidden, self._features, self._heads]
        self.parameters = [part for each in layers for part in each]

    def heads(self, embedded: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return V, b and w for rows of embedded states."""
        for weight, bias in self._hidden:
            # tanh(x) = 2·sigmoid(2x) − 1, which torch computes faster.
            embedded = 2 * torch.addmm(bias, embedded, weight, beta=2, alpha=2).sigmoid_() - 1
        outputs = torch.addmm(self._heads[1], embedded, self._heads[0])
        return _VALUE_GAIN * outputs[:, 0], outputs[:, 1], outputs[:, 2:]

    def features(self, normalised: torch.Tensor) -> torch.Tensor:
        """Return φ, on the last axis, for normalised inputs."""
        weight, bias = self._features
        learned = 2 * torch.sigmoid(2 * (normalised @ weight + bias)) - 1
        return torch.cat([normalised, normalised * normalised, learned], dim=-1)

    @torch.no_grad()
    def value(self, states: Floats) -> Floats:
        """Return V, which is transformed."""
        chunks = tensor(self.states.embedding(states)).split(2048)  # type: ignore[no-untyped-call]
        return np.asarray(torch.cat([self.heads(each)[0] for each in chunks]).double().numpy())

    @torch.no_grad()
    def scores(self, states: Floats, candidates: Floats) -> Floats:
        """Return w·φ as [states, candidates], which orders the inputs as Q_θ does."""
        weights = self.heads(tensor(self.states.embedding(states)))[2]
        return np.asarray((weights @ self.features(tensor(self.inputs(candidates))).T).numpy())

    def exported(self, scaling: Scaling) -> Network:
        """Return Q_θ, in the units of the cost, as a network of the states and then the inputs."""

        def affine(vector: Node, layer: _Layer) -> Node:
            weight, bias = (part.detach().double().numpy() for part in layer)
            return graph.affine(vector, weight.T, bias)

        count = len(self.states.centre)
        variables = input_vector(count + len(self.inputs.centre)).args
        hidden = self.states.node(graph.concat(variables[:count]))
        for layer in self._hidden:
            hidden = graph.apply("tanh", affine(hidden, layer))
        heads = affine(hidden, self._heads)
        normalised = self.inputs.node(graph.concat(variables[count:]))
        learned = graph.apply("tanh", affine(normalised, self._features))
        features = graph.concat([normalised, normalised * normalised, learned])
        value, scale = scaling.nodes(_VALUE_GAIN * graph.select(heads, [0]))
        terms = (scale * graph.select(heads, np.arange(2, heads.width))) * features
        varying = graph.affine(terms, np.ones((1, terms.width)), [0.0])
        return Network(len(variables), value + scale * graph.select(heads, [1]) + varying)
