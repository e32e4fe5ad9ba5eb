"""The policy u = ū + K·d + M·network(d), where d is the scaled offset from an equilibrium.

A periodic state enters by the sine and the cosine of its offset. M whitens the inputs by their
effect on the LQR's cost, so that an input that moves the plant violently is set finely.
"""

from itertools import pairwise

import numpy as np

from learners.methods.backup_policy.plant import Singles
from systems.arrays import Floats
from systems.dynamics.equilibrium import Equilibrium, NominalPlant, Regulator
from systems.expressions import graph
from systems.expressions.graph import Node

_WIDTH = 64  # Of each of the two hidden layers.


class Policy:
    """`weights` are the two hidden layers, the output layer and a linear bypass.

    The features have a last row of ones, and so has each hidden layer, for the biases.
    """

    def __init__(
        self,
        plant: NominalPlant,
        equilibrium: Equilibrium,
        regulator: Regulator,
        gain: Floats,
        rng: np.random.Generator,
    ) -> None:
        self.periods = plant.problem.periods
        self.centre = equilibrium.state
        self.scale = plant.state_scale.copy()
        for period in self.periods:
            self.scale[period.index] = period.length / (2 * np.pi)
        self.size = len(self.scale) + len(self.periods) + 1
        self.linear = np.zeros((len(gain), self.size), np.float32)
        self.linear[:, : len(self.scale)] = gain * self.scale
        self.linear[:, -1] = equilibrium.input

        effect = regulator.b * plant.input_scale
        levels, axes = np.linalg.eigh(np.eye(len(gain)) + effect.T @ regulator.cost @ effect)
        whitening = axes * np.sqrt(levels.min() / levels) @ axes.T
        self.mixing = (plant.input_scale[:, None] * whitening).astype(np.float32)

        sizes = (self.size, _WIDTH + 1, _WIDTH + 1)
        hidden = [rng.normal(size=(b - 1, a)) / np.sqrt(a) for a, b in pairwise(sizes)]
        outputs = [np.zeros((len(gain), sizes[-1])), np.zeros((len(gain), self.size))]
        self.weights = [each.astype(np.float32) for each in (*hidden, *outputs)]

    def allocate(self, steps: int, batch: int) -> None:
        """Make the memory in which `act` keeps each step's layers for `pull_back`."""
        widths = (self.size, _WIDTH + 1, _WIDTH + 1)
        self._layers = [np.ones((steps, width, batch), np.float32) for width in widths]
        self._centre = self.centre[:, None].astype(np.float32)
        self._inverse_scale = (1 / self.scale[:, None]).astype(np.float32)

    def begin(self) -> None:
        """Start a rollout with the present weights."""
        self._output = self.mixing @ self.weights[2]
        self._bypass = self.linear + self.mixing @ self.weights[3]
        self._gradients = [np.zeros_like(each) for each in self.weights]

    def act(self, time: int, states: Singles) -> Singles:
        features, first, second = (layer[time] for layer in self._layers)
        n = len(states)
        np.multiply(states - self._centre, self._inverse_scale, out=features[:n])
        for row, period in enumerate(self.periods, start=n):
            features[row] = np.cos(features[period.index]) - 1
            features[period.index] = np.sin(features[period.index])
        np.tanh(self.weights[0] @ features, out=first[:-1])
        np.tanh(self.weights[1] @ first, out=second[:-1])
        return np.asarray(self._output @ second + self._bypass @ features)

    def pull_back(self, time: int, by_inputs: Singles) -> Singles:
        """Add this step's share to the gradients, and return the gradient by the states."""
        features, first, second = (layer[time] for layer in self._layers)
        by_second = self._output[:, :-1].T @ by_inputs
        by_second *= 1 - np.square(second[:-1])
        by_first = self.weights[1][:, :-1].T @ by_second
        by_first *= 1 - np.square(first[:-1])
        shares = (
            (by_first, features),
            (by_second, first),
            (by_inputs, second),
            (by_inputs, features),
        )
        for gradient, (by_output, argument) in zip(self._gradients, shares, strict=True):
            gradient += by_output @ argument.T
        by_features = self.weights[0].T @ by_first + self._bypass.T @ by_inputs
        n = len(self.scale)
        for row, period in enumerate(self.periods, start=n):
            by_features[period.index] *= features[row] + 1
            by_features[period.index] -= by_features[row] * features[period.index]
        return np.asarray(by_features[:n] * self._inverse_scale)

    def gradients(self) -> list[Singles]:
        return [*self._gradients[:2], *(self.mixing.T @ each for each in self._gradients[2:])]

    def node(self, states: Node) -> Node:
        """The policy as a graph of the vector of states."""
        self.begin()
        offsets = graph.affine(states, np.diag(1 / self.scale), -self.centre / self.scale)
        features = offsets
        if self.periods:
            parts = [graph.select(offsets, [index]) for index in range(len(self.scale))]
            for period in self.periods:
                parts.append(graph.apply("cos", parts[period.index]) - 1)
                parts[period.index] = graph.apply("sin", parts[period.index])
            features = graph.concat(parts)

        def layer(weights: Singles, argument: Node) -> Node:
            return graph.affine(argument, weights[:, :-1], weights[:, -1])

        first = graph.apply("tanh", layer(self.weights[0], features))
        second = graph.apply("tanh", layer(self.weights[1], first))
        return layer(self._output, second) + layer(self._bypass, features)
