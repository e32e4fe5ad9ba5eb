"""The network q of this method: a quadratic form, plus a small tanh network of the same monomials.

    q(x) = sᵀφ + mlp(φ),  where φ = (z, zᵢzⱼ for i ≤ j, 1) and z is the whitened state.

The prover's Taylor models hold φ exactly, so only the network adds a remainder. Arrays have one
column for each point, which is the faster layout for layers this narrow.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from learners.core.checkpoint import ArrayRecord
from learners.core.threads import in_chunks
from learners.nn.mlp import Float32Array
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats, Ints
from systems.expressions import graph
from systems.expressions.graph import Node

# The number of points that are evaluated at once, so that a layer's values stay in the CPU cache.
_CHUNK_SIZE = 2048


@dataclass(frozen=True, eq=False)
class QuadraticMlp:
    """An immutable network, which takes points in the user's units and computes in float32."""

    normalisation: Normalisation
    hidden: tuple[int, ...]
    # The entries of `layers`, in order.
    weights: Float32Array

    @classmethod
    def unit_ball(
        cls, normalisation: Normalisation, hidden: tuple[int, ...], rng: np.random.Generator
    ) -> "QuadraticMlp":
        """Return q ≈ (‖z‖² − 1)/2, with random hidden layers that have almost no effect yet."""
        width = normalisation.embedded_width
        shapes = _shapes(width, hidden)
        gains = [1.2, *[0.7] * (len(hidden) - 1), 0.01]
        layers = []
        for (outputs, inputs), gain in zip(shapes, gains, strict=False):
            layer = rng.normal(0, gain / np.sqrt(inputs - 1), (outputs, inputs))
            layer[:, -1] = rng.normal(0, 0.3, outputs) if outputs > 1 else 0
            layers.append(layer.ravel())
        first, second = np.triu_indices(width)
        quadratic = np.concatenate([np.zeros(width), (first == second) / 2, [-0.5]])
        return cls(normalisation, hidden, np.concatenate([*layers, quadratic]).astype(np.float32))

    def record(self) -> ArrayRecord:
        """Return the network as named arrays, for a checkpoint."""
        return {
            "centre": self.normalisation.centre,
            "matrix": self.normalisation.matrix,
            "hidden": np.array(self.hidden, dtype=np.float64),
            "weights": self.weights.astype(np.float64),
        }

    def restored(self, record: ArrayRecord) -> "QuadraticMlp":
        """Read a network of the same states. Arrays that do not fit together raise a ValueError."""
        count = len(self.normalisation.centre)
        normalisation = replace(
            self.normalisation,
            centre=record["centre"].reshape(count),
            matrix=record["matrix"].reshape(count, count),
        )
        hidden = tuple(int(width) for width in record["hidden"].ravel())
        if min(hidden) < 1:
            raise ValueError("A layer is empty.")
        size = sum(a * b for a, b in _shapes(normalisation.embedded_width, hidden))
        weights = record["weights"].reshape(size).astype(np.float32)
        return QuadraticMlp(normalisation, hidden, weights)

    @cached_property
    def layers(self) -> list[Float32Array]:
        """Each layer's matrix, with its bias as the last column. The last entry is the row s."""
        shapes = _shapes(self.normalisation.embedded_width, self.hidden)
        parts = np.split(self.weights, np.cumsum([a * b for a, b in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The indices i and j of each product zᵢzⱼ."""
        first, second = np.triu_indices(self.normalisation.embedded_width)
        return first, second

    def moved(self, step: Float32Array) -> "QuadraticMlp":
        """Return the network with `step` added to its weights."""
        return replace(self, weights=(self.weights + step).astype(np.float32))

    def scaled(self, factor: float) -> "QuadraticMlp":
        """Return `factor` times this function, which has the same safe set."""
        *hidden, output, quadratic = self.layers
        return self._with_layers([*hidden, factor * output, factor * quadratic])

    def renormalised(self, normalisation: Normalisation) -> "QuadraticMlp":
        """Return the same function in other coordinates.

        The old z is an affine function of the new, so the old φ is a linear function of the new.
        """
        old_weight, old_bias = self.normalisation.embedding_map
        new_weight, new_bias = normalisation.embedding_map
        new = np.random.default_rng(0).normal(size=(4 * self.layers[0].shape[1], len(new_bias)))
        scale = np.abs(new_weight).max(axis=0) + 1e-300
        change = (old_weight / scale) @ np.linalg.pinv(new_weight / scale)
        old = (new - new_bias) @ change.T + old_bias
        after, before = (self._monomials(each).T.astype(np.float64) for each in (new, old))
        linear = np.linalg.lstsq(after, before, rcond=None)[0].T.astype(np.float32)
        first, *others, quadratic = self.layers
        changed = self._with_layers([first @ linear, *others, quadratic @ linear])
        return replace(changed, normalisation=normalisation)

    def features(self, points: Floats) -> Float32Array:
        """Return φ, as [monomials, points]."""
        return self._monomials(self.normalisation.embedding(points))

    def at(self, features: Float32Array) -> Floats:
        """Evaluate the network on the result of `features`."""
        return self._output(self._activations(features))

    def __call__(self, points: Floats) -> Floats:
        """Evaluate the network. The last axis of `points` holds the coordinates."""
        rows = points.reshape(-1, points.shape[-1])
        result = np.empty(len(rows))

        def evaluate(chunk: slice) -> None:
            result[chunk] = self.at(self.features(rows[chunk]))

        in_chunks(evaluate, len(rows), _CHUNK_SIZE)
        return result.reshape(points.shape[:-1])

    def value_and_input_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values, and the gradients in whitened coordinates as [points, coordinates]."""
        values = self._activations(self.features(points))
        width = self.normalisation.embedded_width
        by_feature = self.layers[0].T @ self._adjoints(values)[0] + self.layers[-1].T
        by_product = by_feature[width:-1]
        first, second = self.pairs
        identity = np.eye(width, dtype=np.float32)
        slopes = by_feature[:width] + identity[:, first] @ (by_product * values[0][second])
        slopes += identity[:, second] @ (by_product * values[0][first])
        return self._output(values), self.normalisation.gradient(points, slopes.T.astype(float))

    def jacobian(self, features: Float32Array, factors: Floats | float = 1.0) -> Float32Array:
        """Return the derivatives of `factors`·q by the weights, as [weights, points]."""
        values = self._activations(features)
        adjoints = self._adjoints(values, factors)
        result = np.empty((len(self.weights), features.shape[1]), np.float32)
        start = 0
        for adjoint, value in zip([*adjoints, adjoints[-1]], [*values, features], strict=True):
            end = start + len(adjoint) * len(value)
            block = result[start:end].reshape(len(adjoint), *value.shape)
            np.multiply(adjoint[:, None], value, out=block)
            start = end
        return result

    def gradient(self, features: Float32Array, factors: Floats) -> Float32Array:
        """Return the derivatives of Σ `factors`·q by the weights."""
        values = self._activations(features)
        adjoints = self._adjoints(values, factors)
        pairs = zip([*adjoints, adjoints[-1]], [*values, features], strict=True)
        return np.concatenate([(adjoint @ value.T).ravel() for adjoint, value in pairs])

    def node(self, vector: Node, *, shift: float = 0.0) -> Node:
        """Return q + `shift` as an expression graph."""
        *hidden, output, quadratic = (layer.astype(np.float64) for layer in self.layers)
        whitened = self.normalisation.node(vector)
        first, second = (graph.select(whitened, indices) for indices in self.pairs)
        value = features = graph.concat([whitened, first * second])
        for layer in hidden:
            value = graph.apply("tanh", graph.affine(value, layer[:, :-1], layer[:, -1]))
        # As a sum of two terms, the prover can carry a difference of two values through the layers.
        network = graph.affine(value, output[:, :-1], output[:, -1])
        return network + graph.affine(features, quadratic[:, :-1], quadratic[:, -1] + shift)

    def _with_layers(self, layers: list[Float32Array]) -> "QuadraticMlp":
        flat = np.concatenate([layer.ravel() for layer in layers])
        return replace(self, weights=flat.astype(np.float32))

    def _monomials(self, whitened: Floats) -> Float32Array:
        first, second = self.pairs
        width = whitened.shape[1]
        result = np.empty((width + len(first) + 1, len(whitened)), np.float32)
        result[:width] = whitened.T
        np.multiply(result[first], result[second], out=result[width:-1])
        result[-1] = 1
        return result

    def _activations(self, features: Float32Array) -> list[Float32Array]:
        """Run the forward pass, and return the input of each layer, with a last row of ones."""
        values = [features]
        for layer in self.layers[:-2]:
            value = np.empty((len(layer) + 1, features.shape[1]), np.float32)
            np.tanh(np.matmul(layer, values[-1], out=value[:-1]), out=value[:-1])
            value[-1] = 1
            values.append(value)
        return values

    def _output(self, values: list[Float32Array]) -> Floats:
        output, quadratic = self.layers[-2:]
        return np.asarray((output @ values[-1] + quadratic @ values[0])[0], dtype=np.float64)

    def _adjoints(
        self, values: list[Float32Array], factors: Floats | float = 1.0
    ) -> list[Float32Array]:
        """Backpropagate `factors` from the output to each layer's pre-activation."""
        adjoints = [np.full((1, values[0].shape[1]), factors, np.float32)]
        for layer, value in zip(self.layers[-2:0:-1], values[:0:-1], strict=True):
            back = layer[:, :-1].T
            adjoint = back @ adjoints[0] if len(layer) > 1 else back * adjoints[0]
            adjoint *= 1 - value[:-1] * value[:-1]
            adjoints.insert(0, adjoint)
        return adjoints


def _shapes(width: int, hidden: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return the shapes of `QuadraticMlp.layers`, for a z of this width."""
    monomials = width * (width + 3) // 2
    sizes = pairwise((monomials, *hidden, 1))
    return [*((outputs, inputs + 1) for inputs, outputs in sizes), (1, monomials + 1)]
