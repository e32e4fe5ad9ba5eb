"""A small multilayer perceptron with tanh layers and one output, and its derivatives.

The weights are one flat vector, which suits Gauss–Newton methods. The derivatives are written out
by hand, so that the Jacobian of a whole batch takes one backward pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from learners.core.checkpoint import ArrayRecord
from learners.core.threads import in_chunks
from learners.nn.input_features import FeatureMap
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node

Float32Array = NDArray[np.float32]

# The number of points that are evaluated at once, so that a layer's values stay in the CPU cache.
_CHUNK_SIZE = 4096
# A Jacobian is computed in two parts, of which the first has at least this many points.
_LEAST_JACOBIAN_ROWS = 600


@dataclass(frozen=True, eq=False)
class Mlp:
    """An immutable network, which takes points in the user's units.

    It applies `normalisation` and the optional `feature_map`, and then computes in float32.
    """

    normalisation: Normalisation
    hidden: tuple[int, ...]
    weights: Float32Array
    feature_map: FeatureMap | None = None

    @classmethod
    def random(
        cls,
        normalisation: Normalisation,
        hidden: tuple[int, ...],
        rng: np.random.Generator,
        feature_map: FeatureMap | None = None,
    ) -> "Mlp":
        """Return an untrained network whose output is close to 0 everywhere."""
        parts: list[Floats] = []
        for inputs, outputs in _shapes(normalisation, hidden, feature_map)[:-1]:
            gain = 1.0 if parts else 2.0
            parts.append(rng.normal(0, gain / np.sqrt(inputs), inputs * outputs))
            parts.append(rng.normal(0, gain / 2, outputs))
        parts.append(rng.normal(0, 0.01, hidden[-1] + 1))
        return cls(normalisation, hidden, np.concatenate(parts).astype(np.float32), feature_map)

    @classmethod
    def of_record(cls, record: ArrayRecord, inputs: int, prefix: str = "") -> "Mlp":
        """Invert `record`. Arrays that do not fit together raise a ValueError."""
        centre = record[f"{prefix}centre"].reshape(inputs)
        matrix = record[f"{prefix}matrix"].reshape(inputs, inputs)
        if (frequencies := record.get(f"{prefix}frequencies")) is not None:
            frequencies = frequencies.reshape(inputs)
        normalisation = Normalisation(centre, matrix, frequencies)
        hidden = tuple(int(width) for width in record[f"{prefix}hidden"].ravel())
        if min(hidden) < 1:
            raise ValueError("A layer is empty.")
        feature_map = None
        if (angles := record.get(f"{prefix}angles")) is not None:
            feature_map = FeatureMap(tuple(np.flatnonzero(angles.reshape(inputs)).tolist()))
        size = sum(
            (before + 1) * after for before, after in _shapes(normalisation, hidden, feature_map)
        )
        return cls(
            normalisation,
            hidden,
            record[f"{prefix}weights"].reshape(size).astype(np.float32),
            feature_map,
        )

    def record(self, prefix: str = "") -> ArrayRecord:
        """Return the network as named arrays, for a checkpoint."""
        record = {
            f"{prefix}centre": self.normalisation.centre,
            f"{prefix}matrix": self.normalisation.matrix,
            f"{prefix}hidden": np.array(self.hidden, dtype=np.float64),
            f"{prefix}weights": self.weights.astype(np.float64),
        }
        if self.normalisation.frequencies is not None:
            record[f"{prefix}frequencies"] = self.normalisation.frequencies
        if self.feature_map:
            is_angle = np.isin(range(len(self.normalisation.centre)), self.feature_map.angles)
            record[f"{prefix}angles"] = is_angle.astype(np.float64)
        return record

    def restored(self, record: ArrayRecord, prefix: str = "") -> "Mlp":
        """Read a network with the same number of inputs as this one."""
        return Mlp.of_record(record, len(self.normalisation.centre), prefix)

    def moved(self, step: Float32Array) -> "Mlp":
        """Return the network with `step` added to its weights."""
        return replace(self, weights=self.weights + step)

    def with_parameters(self, parameters: list[torch.Tensor]) -> "Mlp":
        """Return the network with these weights and biases, given in the order of `layers`."""
        flat = torch.cat([part.detach().reshape(-1) for part in parameters])
        return replace(self, weights=flat.numpy())

    @cached_property
    def layers(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The weight matrix [inputs, outputs] and the bias of each layer."""
        shapes = _shapes(self.normalisation, self.hidden, self.feature_map)
        sizes = [size for inputs, outputs in shapes for size in (inputs * outputs, outputs)]
        parts = torch.tensor(self.weights).split(sizes)  # type: ignore[no-untyped-call]
        return [(parts[2 * i].view(shape), parts[2 * i + 1]) for i, shape in enumerate(shapes)]

    def _activations(self, points: Floats) -> list[torch.Tensor]:
        """Run the forward pass, and return the input of each layer."""
        normalisation = self.normalisation
        feature_map = self.feature_map
        values = [
            feature_map(normalisation, points)
            if feature_map
            else torch.from_numpy(normalisation.embedding(points)).float()
        ]
        for weight, bias in self.layers[:-1]:
            # tanh(x) = 2·sigmoid(2x) − 1, which torch computes faster.
            doubled = torch.addmm(bias, values[-1], weight, beta=2, alpha=2)
            values.append(doubled.sigmoid_().mul_(2).sub_(1))
        return values

    def _output(self, values: list[torch.Tensor]) -> Floats:
        weight, bias = self.layers[-1]
        return np.asarray((values[-1] @ weight[:, 0] + bias).numpy(), dtype=np.float64)

    def _adjoints(
        self, values: list[torch.Tensor], seeds: torch.Tensor | None = None
    ) -> list[torch.Tensor]:
        """Backpropagate `seeds` from the output to each layer's pre-activation."""
        adjoints = [torch.ones(len(values[0]), 1) if seeds is None else seeds]
        for (weight, _), value in zip(self.layers[:0:-1], values[:0:-1], strict=True):
            adjoints.insert(0, (adjoints[0] @ weight.T).mul_(1 - value * value))
        return adjoints

    def __call__(self, points: Floats) -> Floats:
        """Evaluate the network. The last axis of `points` holds the coordinates."""
        rows = points.reshape(-1, points.shape[-1])
        result = np.empty(len(rows))

        def evaluate(chunk: slice) -> None:
            result[chunk] = self._output(self._activations(rows[chunk]))

        in_chunks(evaluate, len(rows), _CHUNK_SIZE)
        return result.reshape(points.shape[:-1])

    def input_gradient(self, points: Floats) -> Floats:
        """Return the gradient in normalised coordinates, as [points, coordinates]."""
        return self.value_and_input_gradient(points)[1]

    def value_and_input_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values and `input_gradient` from one forward pass."""
        results = np.empty(len(points))
        slopes = np.empty(points.shape)

        def evaluate(rows: slice) -> None:
            values = self._activations(points[rows])
            first = self._adjoints(values)[0] @ self.layers[0][0].T
            by_coordinates = (
                self.feature_map.chain_rule(self.normalisation, points[rows], values[0], first)
                if self.feature_map
                else self.normalisation.gradient(points[rows], first.numpy())
            )
            results[rows] = self._output(values)
            slopes[rows] = by_coordinates

        in_chunks(evaluate, len(points), _CHUNK_SIZE)
        return results, slopes

    def gradient(
        self, points: Floats, loss_derivative: Callable[[Floats], Floats]
    ) -> list[torch.Tensor]:
        """Return the gradient of a loss for each layer's weights, with the bias as a last row.

        `loss_derivative` maps the network's values at the points to the derivatives of the loss
        with respect to those values.
        """
        values = self._activations(points)
        seeds = torch.from_numpy(loss_derivative(self._output(values))).float()[:, None]
        return [
            torch.cat([value.T @ adjoint, adjoint.sum(dim=0, keepdim=True)])
            for value, adjoint in zip(values, self._adjoints(values, seeds), strict=True)
        ]

    def jacobian(self, points: Floats) -> Float32Array:
        """Return the derivative of the output with respect to the weights, as [points, weights]."""
        result = torch.empty(len(points), len(self.weights))
        size = max(-(-len(points) // 2), _LEAST_JACOBIAN_ROWS)
        in_chunks(lambda rows: self._fill_jacobian(points[rows], result[rows]), len(points), size)
        return result.numpy()

    def _fill_jacobian(self, points: Floats, result: torch.Tensor) -> None:
        values = self._activations(points)
        start = 0
        for value, adjoint in zip(values, self._adjoints(values), strict=True):
            inputs = value.shape[1]
            outputs = adjoint.shape[1]
            end = start + inputs * outputs
            block = result[:, start:end].view(len(points), inputs, outputs)
            torch.mul(value[:, :, None], adjoint[:, None, :], out=block)
            result[:, end : end + outputs] = adjoint
            start = end + outputs

    def node(self, vector: Node, *, scale: float = 1.0, shift: float = 0.0) -> Node:
        """Return `scale`·network + `shift` as an expression graph.

        If there is no feature map, the normalisation is folded into the first layer.
        """
        layers = [(w.double().numpy().T, b.double().numpy()) for w, b in self.layers]
        if self.feature_map:
            vector = self.feature_map.node(self.normalisation, vector)
        elif self.normalisation.frequencies is not None:
            vector = self.normalisation.basis_node(vector)
            weight, bias = self.normalisation.embedding_map
            layers[0] = layers[0][0] @ weight, layers[0][1] + layers[0][0] @ bias
        else:
            first = layers[0][0] @ self.normalisation.matrix
            layers[0] = first, layers[0][1] - first @ self.normalisation.centre
        for weight, bias in layers[:-1]:
            vector = graph.apply("tanh", graph.affine(vector, weight, bias))
        return graph.affine(vector, scale * layers[-1][0], scale * layers[-1][1] + shift)


def _shapes(
    normalisation: Normalisation, hidden: tuple[int, ...], feature_map: FeatureMap | None
) -> list[tuple[int, int]]:
    """Return the number of inputs and outputs of each layer."""
    count = normalisation.embedded_width
    return list(pairwise((feature_map.width(count) if feature_map else count, *hidden, 1)))
