"""Limits on single states, which a barrier holds exactly, beside its network."""

from dataclasses import dataclass

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node


@dataclass(frozen=True, eq=False)
class StateLimits:
    """The function L(x), the largest of slope·(low − x) and slope·(x − high) over the states.

    It is at most 0 exactly in `box`, whose sides are infinite where a state has no limit.
    """

    box: Box
    # For each state, the change in L for each unit of that state. It is positive.
    slopes: Floats

    def __call__(self, states: Floats) -> Floats:
        """Evaluate L. The last axis of `states` holds the coordinates."""
        values = np.full(states.shape[:-1], -np.inf)
        for index, slope, limit in self._faces():
            np.maximum(values, slope * (states[..., index] - limit), out=values)
        return values

    def node(self, vector: Node, shift: float) -> Node:
        """Return L + `shift` as an expression graph."""
        terms = [
            graph.affine(graph.select(vector, [index]), [[slope]], [shift - slope * limit])
            for index, slope, limit in self._faces()
        ]
        return graph.reduce("max", terms)

    def cut(self, box: Box) -> Box:
        """Return the part of a box that lies within the limits."""
        return Box(box.names, self.box.clip(box.low), self.box.clip(box.high))

    def _faces(self) -> list[tuple[int, float, float]]:
        """Return the state's index, the signed slope and the limit of each finite side."""
        return [
            (int(index), float(sign * self.slopes[index]), float(ends[index]))
            for sign, ends in ((-1, self.box.low), (1, self.box.high))
            for index in np.flatnonzero(np.isfinite(ends))
        ]
