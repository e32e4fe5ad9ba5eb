"""Normalised coordinates, in which a set is about two units across whatever the user's units."""

from dataclasses import dataclass

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The affine map z = `matrix` @ (x − `centre`). It ignores a coordinate that cannot vary."""

    centre: Floats
    matrix: Floats

    @classmethod
    def of_box(cls, box: Box) -> "Normalisation":
        """Return the map that takes a box to [−1, 1] in each coordinate."""
        return cls(box.centre, np.diag(reciprocal(box.width / 2)))

    @classmethod
    def whitening(cls, points: Floats) -> "Normalisation":
        """Return the map that makes the points uncorrelated, with a standard deviation of 1/2."""
        scale = reciprocal(np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 0))
        scaled = (points - points.mean(axis=0)) * scale
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(points))
        # The floor on the variances limits how far a nearly flat set is stretched.
        whitening = axes / np.sqrt(np.maximum(variances, 1e-3)) @ axes.T
        return cls(points.mean(axis=0), whitening * scale / 2)

    def __call__(self, points: Floats) -> Floats:
        return (points - self.centre) @ self.matrix.T

    def displacement(self, moves: Floats) -> Floats:
        """Convert changes in z to changes in x."""
        scale = reciprocal(np.abs(self.matrix).max(axis=0))
        return np.asarray(moves @ np.linalg.pinv(self.matrix * scale).T * scale)

    def node(self, vector: Node) -> Node:
        """Return the normalised `vector` as an expression graph."""
        return graph.affine(vector, self.matrix, -self.matrix @ self.centre)


def reciprocal(values: Floats) -> Floats:
    """Return 1/value, or 0 where the value is 0."""
    return np.asarray(np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0))
