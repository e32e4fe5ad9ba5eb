"""Extra inputs for a network, with which round sets and angles take fewer neurons to fit."""

from dataclasses import dataclass

import numpy as np
import torch

from learners.nn.normalisation import Normalisation
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node


@dataclass(frozen=True)
class FeatureMap:
    """The map x ↦ (z, z², cos θ, sin θ).

    Here z is the embedding of x, and θ holds the coordinates of x whose indices are in `angles`.
    """

    angles: tuple[int, ...]

    def width(self, coordinates: int) -> int:
        """Return the number of features for a point with this many coordinates."""
        return 2 * (coordinates + len(self.angles))

    def __call__(self, normalisation: Normalisation, points: Floats) -> torch.Tensor:
        normalised = torch.from_numpy(normalisation.embedding(points)).float()
        angles = torch.from_numpy(points[:, self.angles]).float()
        return torch.cat([normalised, normalised * normalised, angles.cos(), angles.sin()], dim=1)

    def chain_rule(
        self,
        normalisation: Normalisation,
        points: Floats,
        values: torch.Tensor,
        slopes: torch.Tensor,
    ) -> Floats:
        """Turn a gradient with respect to the features into one with respect to z.

        `values` holds the features at the `points`, and `slopes` the gradient with respect to them.
        """
        count = len(normalisation.centre)
        angle_count = len(self.angles)
        sizes = [normalisation.embedded_width] * 2 + [angle_count, angle_count]
        normalised, _, cos, sin = torch.split(values, sizes, dim=1)
        by_normalised, by_square, by_cos, by_sin = torch.split(slopes, sizes, dim=1)
        angle_jacobian = normalisation.displacement(np.eye(count))[:, self.angles]
        by_embedding = by_normalised + 2 * normalised * by_square
        direct = normalisation.gradient(points, by_embedding.numpy())
        angular = cos * by_sin - sin * by_cos
        return np.asarray(direct + angular.numpy() @ angle_jacobian.T)

    def node(self, normalisation: Normalisation, vector: Node) -> Node:
        """Return the features of `vector` as an expression graph."""
        normalised = normalisation.node(vector)
        operations = ("cos", "sin") if self.angles else ()
        trigonometric = [graph.apply(op, graph.select(vector, self.angles)) for op in operations]
        return graph.concat([normalised, normalised * normalised, *trigonometric])
