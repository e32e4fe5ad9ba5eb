"""A small tanh network with one output, whose weights are one flat vector."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray

from learners.checkpoint import Record
from learners.frame import Frame
from systems import graph
from systems.arrays import Floats
from systems.graph import Node

Singles = NDArray[np.float32]

_ROWS = 4096  # Points evaluated at once, so that a layer's values stay in the cache.


@dataclass(frozen=True, eq=False)
class Mlp:
    """Takes points in the user's units, and computes in float32 after applying `frame`."""

    frame: Frame
    hidden: tuple[int, ...]
    weights: Singles

    @classmethod
    def random(cls, frame: Frame, hidden: tuple[int, ...], rng: np.random.Generator) -> "Mlp":
        parts: list[Floats] = []
        for inputs, outputs in pairwise((len(frame.centre), *hidden)):
            gain = 1.0 if parts else 2.0
            parts.append(rng.normal(0, gain / np.sqrt(inputs), inputs * outputs))
            parts.append(rng.normal(0, gain / 2, outputs))
        parts.append(rng.normal(0, 0.01, hidden[-1] + 1))
        return cls(frame, hidden, np.concatenate(parts).astype(np.float32))

    @classmethod
    def of_record(cls, record: Record, inputs: int, prefix: str = "") -> "Mlp":
        """The inverse of `record`. Parts that do not fit together raise a ValueError."""
        centre = record[f"{prefix}centre"].reshape(inputs)
        frame = Frame(centre, record[f"{prefix}matrix"].reshape(inputs, inputs))
        hidden = tuple(int(width) for width in record[f"{prefix}hidden"].ravel())
        if min(hidden) < 1:
            raise ValueError("A layer is empty.")
        size = sum((before + 1) * after for before, after in pairwise((inputs, *hidden, 1)))
        return cls(frame, hidden, record[f"{prefix}weights"].reshape(size).astype(np.float32))

    def record(self, prefix: str = "") -> Record:
        return {
            f"{prefix}centre": self.frame.centre,
            f"{prefix}matrix": self.frame.matrix,
            f"{prefix}hidden": np.array(self.hidden, dtype=np.float64),
            f"{prefix}weights": self.weights.astype(np.float64),
        }

    def restored(self, record: Record, prefix: str = "") -> "Mlp":
        return Mlp.of_record(record, len(self.frame.centre), prefix)

    def moved(self, step: Singles) -> "Mlp":
        return replace(self, weights=self.weights + step)

    @cached_property
    def layers(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        shapes = list(pairwise((len(self.frame.centre), *self.hidden, 1)))
        sizes = [size for inputs, outputs in shapes for size in (inputs * outputs, outputs)]
        parts = torch.tensor(self.weights).split(sizes)  # type: ignore[no-untyped-call]
        return [(parts[2 * i].view(shape), parts[2 * i + 1]) for i, shape in enumerate(shapes)]

    def _activations(self, points: Floats) -> list[torch.Tensor]:
        """The input of each layer."""
        values = [torch.from_numpy(self.frame(points)).float()]
        for weight, bias in self.layers[:-1]:
            # tanh(x) = 2·sigmoid(2x) − 1, which torch computes faster.
            doubled = torch.addmm(bias, values[-1], weight, beta=2, alpha=2)
            values.append(doubled.sigmoid_().mul_(2).sub_(1))
        return values

    def _adjoints(self, values: list[torch.Tensor]) -> list[torch.Tensor]:
        """The derivative of the output by each layer's affine result."""
        adjoints = [torch.ones(len(values[0]), 1)]
        for (weight, _), value in zip(self.layers[:0:-1], values[:0:-1], strict=True):
            adjoints.insert(0, (adjoints[0] @ weight.T).mul_(1 - value * value))
        return adjoints

    def __call__(self, points: Floats) -> Floats:
        """The value at each point. The last axis of `points` holds the coordinates."""
        rows = points.reshape(-1, points.shape[-1])
        result = np.empty(len(rows))
        weight, bias = self.layers[-1]
        for start in range(0, len(rows), _ROWS):
            last = self._activations(rows[start : start + _ROWS])[-1]
            result[start : start + _ROWS] = (last @ weight[:, 0] + bias).numpy()
        return result.reshape(points.shape[:-1])

    def slope(self, points: Floats) -> Floats:
        """The gradient in the frame's coordinates, [n, coordinates]."""
        first = self._adjoints(self._activations(points))[0]
        return np.asarray((first @ self.layers[0][0].T).numpy(), dtype=np.float64)

    def jacobian(self, points: Floats) -> Singles:
        """The derivative of the output by the weights, [n, weights]."""
        values = self._activations(points)
        result, start = torch.empty(len(points), len(self.weights)), 0
        for value, adjoint in zip(values, self._adjoints(values), strict=True):
            inputs, outputs = value.shape[1], adjoint.shape[1]
            end = start + inputs * outputs
            block = result[:, start:end].view(len(points), inputs, outputs)
            torch.mul(value[:, :, None], adjoint[:, None, :], out=block)
            result[:, end : end + outputs] = adjoint
            start = end + outputs
        return result.numpy()

    def node(self, vector: Node, *, scale: float = 1.0, shift: float = 0.0) -> Node:
        """`scale`·network + `shift` as a graph, with the frame folded into the first layer."""
        layers = [(w.double().numpy().T, b.double().numpy()) for w, b in self.layers]
        first = layers[0][0] @ self.frame.matrix
        layers[0] = first, layers[0][1] - first @ self.frame.centre
        for weight, bias in layers[:-1]:
            vector = graph.apply("tanh", graph.affine(vector, weight, bias))
        return graph.affine(vector, scale * layers[-1][0], scale * layers[-1][1] + shift)
