"""A small tanh network with one output, whose weights are one flat vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from learners.core.checkpoint import Record
from learners.nn.input_features import FeatureMap
from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node

Float32Array = NDArray[np.float32]

_CHUNK_SIZE = 4096  # Points evaluated at once, so that a layer's values stay in the cache.


@dataclass(frozen=True, eq=False)
class Mlp:
    """Takes points in the user's units, and computes in float32 after `frame` and `lift`."""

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
        parts: list[Floats] = []
        for inputs, outputs in _shapes(normalisation, hidden, feature_map)[:-1]:
            gain = 1.0 if parts else 2.0
            parts.append(rng.normal(0, gain / np.sqrt(inputs), inputs * outputs))
            parts.append(rng.normal(0, gain / 2, outputs))
        parts.append(rng.normal(0, 0.01, hidden[-1] + 1))
        return cls(normalisation, hidden, np.concatenate(parts).astype(np.float32), feature_map)

    @classmethod
    def of_record(cls, record: Record, inputs: int, prefix: str = "") -> "Mlp":
        """The inverse of `record`. Parts that do not fit together raise a ValueError."""
        centre = record[f"{prefix}centre"].reshape(inputs)
        normalisation = Normalisation(centre, record[f"{prefix}matrix"].reshape(inputs, inputs))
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

    def record(self, prefix: str = "") -> Record:
        record = {
            f"{prefix}centre": self.normalisation.centre,
            f"{prefix}matrix": self.normalisation.matrix,
            f"{prefix}hidden": np.array(self.hidden, dtype=np.float64),
            f"{prefix}weights": self.weights.astype(np.float64),
        }
        if self.feature_map:
            is_angle = np.isin(range(len(self.normalisation.centre)), self.feature_map.angles)
            record[f"{prefix}angles"] = is_angle.astype(np.float64)
        return record

    def restored(self, record: Record, prefix: str = "") -> "Mlp":
        return Mlp.of_record(record, len(self.normalisation.centre), prefix)

    def moved(self, step: Float32Array) -> "Mlp":
        return replace(self, weights=self.weights + step)

    @cached_property
    def layers(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        shapes = _shapes(self.normalisation, self.hidden, self.feature_map)
        sizes = [size for inputs, outputs in shapes for size in (inputs * outputs, outputs)]
        parts = torch.tensor(self.weights).split(sizes)  # type: ignore[no-untyped-call]
        return [(parts[2 * i].view(shape), parts[2 * i + 1]) for i, shape in enumerate(shapes)]

    def _activations(self, points: Floats) -> list[torch.Tensor]:
        """The input of each layer."""
        normalisation = self.normalisation
        feature_map = self.feature_map
        values = [
            feature_map(normalisation, points)
            if feature_map
            else torch.from_numpy(normalisation(points)).float()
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
        """The derivative of the output, times `seeds`, by each layer's affine result."""
        adjoints = [torch.ones(len(values[0]), 1) if seeds is None else seeds]
        for (weight, _), value in zip(self.layers[:0:-1], values[:0:-1], strict=True):
            adjoints.insert(0, (adjoints[0] @ weight.T).mul_(1 - value * value))
        return adjoints

    def __call__(self, points: Floats) -> Floats:
        """The value at each point. The last axis of `points` holds the coordinates."""
        rows = points.reshape(-1, points.shape[-1])
        result = np.empty(len(rows))
        for start in range(0, len(rows), _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            result[chunk] = self._output(self._activations(rows[chunk]))
        return result.reshape(points.shape[:-1])

    def input_gradient(self, points: Floats) -> Floats:
        """The gradient in the frame's coordinates, [n, coordinates]."""
        return self.value_and_input_gradient(points)[1]

    def value_and_input_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        results = np.empty(len(points))
        slopes = np.empty(points.shape)
        for start in range(0, len(points), _CHUNK_SIZE):
            rows = slice(start, start + _CHUNK_SIZE)
            values = self._activations(points[rows])
            first = self._adjoints(values)[0] @ self.layers[0][0].T
            by_coordinates = (
                self.feature_map.chain_rule(self.normalisation, values[0], first)
                if self.feature_map
                else first.numpy()
            )
            results[rows] = self._output(values)
            slopes[rows] = by_coordinates
        return results, slopes

    def gradient(
        self, points: Floats, loss_derivative: Callable[[Floats], Floats]
    ) -> list[torch.Tensor]:
        """Of a loss by each layer's weights, with the bias as a last row.

        `pull` turns the values at the points into the derivatives of the loss by those values.
        """
        values = self._activations(points)
        seeds = torch.from_numpy(loss_derivative(self._output(values))).float()[:, None]
        return [
            torch.cat([value.T @ adjoint, adjoint.sum(dim=0, keepdim=True)])
            for value, adjoint in zip(values, self._adjoints(values, seeds), strict=True)
        ]

    def jacobian(self, points: Floats) -> Float32Array:
        """The derivative of the output by the weights, [n, weights]."""
        values = self._activations(points)
        result = torch.empty(len(points), len(self.weights))
        start = 0
        for value, adjoint in zip(values, self._adjoints(values), strict=True):
            inputs = value.shape[1]
            outputs = adjoint.shape[1]
            end = start + inputs * outputs
            block = result[:, start:end].view(len(points), inputs, outputs)
            torch.mul(value[:, :, None], adjoint[:, None, :], out=block)
            result[:, end : end + outputs] = adjoint
            start = end + outputs
        return result.numpy()

    def node(self, vector: Node, *, scale: float = 1.0, shift: float = 0.0) -> Node:
        """`scale`·network + `shift` as a graph. With no lift, the frame joins the first layer."""
        layers = [(w.double().numpy().T, b.double().numpy()) for w, b in self.layers]
        if self.feature_map:
            vector = self.feature_map.node(self.normalisation, vector)
        else:
            first = layers[0][0] @ self.normalisation.matrix
            layers[0] = first, layers[0][1] - first @ self.normalisation.centre
        for weight, bias in layers[:-1]:
            vector = graph.apply("tanh", graph.affine(vector, weight, bias))
        return graph.affine(vector, scale * layers[-1][0], scale * layers[-1][1] + shift)


def _shapes(
    normalisation: Normalisation, hidden: tuple[int, ...], feature_map: FeatureMap | None
) -> list[tuple[int, int]]:
    """The inputs and outputs of each layer."""
    count = len(normalisation.centre)
    return list(pairwise((feature_map.width(count) if feature_map else count, *hidden, 1)))
