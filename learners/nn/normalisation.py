"""Normalised coordinates, in which a set is about two units across whatever the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from systems.arrays import Floats, Ints
from systems.box import Box
from systems.dynamics.periodic import Period
from systems.expressions import graph
from systems.expressions.graph import Node


@dataclass(frozen=True, eq=False)
class Normalisation:
    """The affine map z = `matrix` @ (x − `centre`). It ignores a coordinate that cannot vary.

    A network takes the `embedding` of a point, which is z unless some coordinates are periodic.
    """

    centre: Floats
    matrix: Floats
    # 2π over the period of each coordinate, or 0 if it has none. None if no coordinate has one.
    frequencies: Floats | None = None

    @classmethod
    def of_box(cls, box: Box, periods: Sequence[Period] = ()) -> "Normalisation":
        """Return the map that takes a box to [−1, 1] in each coordinate."""
        radii = box.width / 2
        for period in periods:
            radii[period.index] = min(radii[period.index], period.length / (2 * np.pi))
        return cls(box.centre, np.diag(reciprocal(radii)), _frequencies(periods, len(box)))

    @classmethod
    def whitening(cls, points: Floats, periods: Sequence[Period] = ()) -> "Normalisation":
        """Return the map that makes the points uncorrelated, with a standard deviation of 1/2."""
        centre = points.mean(axis=0)
        if (frequencies := _frequencies(periods, len(centre))) is not None:
            points = points.copy()
            for index in np.flatnonzero(frequencies):
                rate = frequencies[index]
                centre[index] = np.angle(np.exp(1j * rate * points[:, index]).mean()) / rate
                points[:, index] = np.sin(rate * (points[:, index] - centre[index])) / rate
        scale = reciprocal(np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 0))
        scaled = (points - points.mean(axis=0)) * scale
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(points))
        # The floor on the variances limits how far a nearly flat set is stretched.
        whitening = axes / np.sqrt(np.maximum(variances, 1e-3)) @ axes.T
        return cls(centre, whitening * scale / 2, frequencies)

    def __call__(self, points: Floats) -> Floats:
        return (points - self.centre) @ self.matrix.T

    def displacement(self, moves: Floats) -> Floats:
        """Convert changes in z to changes in x."""
        scale = reciprocal(np.abs(self.matrix).max(axis=0))
        return np.asarray(moves @ np.linalg.pinv(self.matrix * scale).T * scale)

    def node(self, vector: Node) -> Node:
        """Return the `embedding` of `vector` as an expression graph."""
        return graph.affine(self.basis_node(vector), *self.embedding_map)

    @property
    def embedded_width(self) -> int:
        return len(self.centre) + len(self._periodic)

    def embedding(self, points: Floats) -> Floats:
        """Return z, with each periodic coordinate θ put on a circle, so that it has no seam.

        With the frequency k, sin(k·(θ − centre))/k takes the place of θ − centre. A further
        coordinate holds (1 − cos(k·(θ − centre)))/k, on the same scale.
        """
        if self.frequencies is None:
            return self(points)
        phases = (points[..., self._periodic] * self._rates).astype(np.float32)
        basis = np.concatenate([points[..., self._plain], np.sin(phases), np.cos(phases)], axis=-1)
        weight, bias = self.embedding_map
        return np.asarray(basis @ weight.T + bias)

    def gradient(self, points: Floats, slopes: Floats) -> Floats:
        """Turn gradients with respect to the embedding into gradients with respect to z."""
        if self.frequencies is None:
            return slopes
        sizes = np.cumsum([len(self._plain), len(self._periodic)])
        by_plain, by_sine, by_cosine = np.hsplit(slopes @ self.embedding_map[0], sizes)
        phases = points[:, self._periodic] * self._rates
        by_states = np.empty(points.shape)
        by_states[:, self._plain] = by_plain
        by_phase = by_sine * np.cos(phases) - by_cosine * np.sin(phases)
        by_states[:, self._periodic] = self._rates * by_phase
        return by_states @ self.displacement(np.eye(len(self.centre))).T

    def basis_node(self, vector: Node) -> Node:
        """Return the coordinates that have no period, then sin(k·θ), and then cos(k·θ)."""
        if self.frequencies is None:
            return vector
        phases = graph.select(vector, self._periodic)
        if np.any(self._rates != 1):
            phases = phases * graph.constant(self._rates)
        plain = [graph.select(vector, self._plain)] if len(self._plain) else []
        return graph.concat([*plain, graph.apply("sin", phases), graph.apply("cos", phases)])

    @cached_property
    def embedding_map(self) -> tuple[Floats, Floats]:
        """The weight and the bias that take the values of `basis_node` to the embedding."""
        if self.frequencies is None:
            return self.matrix, -self.matrix @ self.centre
        plain = self.matrix[:, self._plain]
        circular = self.matrix[:, self._periodic] / self._rates
        radii = np.linalg.norm(circular, axis=0)
        sine = np.sin(self._rates * self.centre[self._periodic])
        cosine = np.cos(self._rates * self.centre[self._periodic])
        unused = np.zeros((len(radii), len(self._plain)))
        weight = np.block(
            [
                [plain, circular * cosine, -circular * sine],
                [unused, -np.diag(radii * sine), -np.diag(radii * cosine)],
            ]
        )
        return weight, np.concatenate([-plain @ self.centre[self._plain], radii])

    @cached_property
    def _periodic(self) -> Ints:
        return np.flatnonzero([] if self.frequencies is None else self.frequencies)

    @cached_property
    def _plain(self) -> Ints:
        return np.setdiff1d(np.arange(len(self.centre)), self._periodic)

    @property
    def _rates(self) -> Floats:
        assert self.frequencies is not None
        return self.frequencies[self._periodic]


def _frequencies(periods: Sequence[Period], count: int) -> Floats | None:
    frequencies = np.zeros(count)
    for period in periods:
        frequencies[period.index] = 2 * np.pi / period.length
    return frequencies if periods else None


def reciprocal(values: Floats) -> Floats:
    """Return 1/value, or 0 where the value is 0."""
    return np.asarray(np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0))
