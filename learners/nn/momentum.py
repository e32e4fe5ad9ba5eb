"""SGD with momentum on an `Mlp`, with the backward pass written out in NumPy.

A penalty that most rows meet has no gradient at those rows, so the backward pass skips them. On
batches of a few hundred rows this is several times faster than torch's automatic differentiation.
"""

from dataclasses import replace

import numpy as np

from learners.nn.gradient_descent import SGD_MOMENTUM, SGD_RATE
from learners.nn.mlp import Float32Array, Mlp
from systems.arrays import Floats


class MomentumSgd:
    """Holds a network's weights, and updates them in place."""

    def __init__(self, net: Mlp) -> None:
        self._start = net
        self._weights = net.weights.copy()
        self._gradient = np.zeros_like(self._weights)
        self._velocity = np.zeros_like(self._weights)
        self._layers = self._as_layers(self._weights)
        self._layer_gradients = self._as_layers(self._gradient)
        self._activations: list[Float32Array] = []

    def _as_layers(self, flat: Float32Array) -> list[tuple[Float32Array, Float32Array]]:
        """Return views of a flat vector, with the shapes of `Mlp.layers`."""
        shapes = [tuple(part.shape) for layer in self._start.layers for part in layer]
        pieces = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        views = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
        return list(zip(views[::2], views[1::2], strict=True))

    def inputs(self, points: Floats) -> Float32Array:
        """Normalise points that are given in the user's units."""
        return self._start.normalisation.embedding(points).astype(np.float32)

    def forward(self, inputs: Float32Array) -> Float32Array:
        """Return the output for each row of normalised inputs, and remember them for `step`."""
        self._activations = [inputs]
        for weight, bias in self._layers[:-1]:
            values = self._activations[-1] @ weight
            values += bias
            self._activations.append(np.tanh(values, out=values))
        weight, bias = self._layers[-1]
        return np.asarray(self._activations[-1] @ weight[:, 0] + bias)

    def step(self, slopes: Float32Array) -> None:
        """Take one step, given the loss's derivative by each output of the last `forward`."""
        rows = np.flatnonzero(slopes)
        adjoint = slopes[rows, None]
        for index in reversed(range(len(self._layers))):
            values = self._activations[index][rows]
            weight_gradient, bias_gradient = self._layer_gradients[index]
            np.matmul(values.T, adjoint, out=weight_gradient)
            np.matmul(np.ones(len(rows), np.float32), adjoint, out=bias_gradient)
            if index:
                adjoint = np.dot(adjoint, self._layers[index][0].T)
                values *= values
                adjoint *= np.subtract(1, values, out=values)
        self._velocity *= SGD_MOMENTUM
        self._velocity += self._gradient
        self._weights -= SGD_RATE * self._velocity

    def frozen(self) -> Mlp:
        """Return an `Mlp` with the current weights."""
        return replace(self._start, weights=self._weights.copy())
