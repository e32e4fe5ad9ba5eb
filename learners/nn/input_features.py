"""Extra inputs for a network, from which round shapes and headings take few neurons."""

from dataclasses import dataclass

import numpy as np
import torch

from learners.nn.normalisation import Frame
from systems.arrays import Floats
from systems.expressions import graph
from systems.expressions.graph import Node


@dataclass(frozen=True)
class Lift:
    """The coordinates z in a frame, their squares, and the cosine and sine of each of `angles`."""

    angles: tuple[int, ...]

    def width(self, coordinates: int) -> int:
        return 2 * (coordinates + len(self.angles))

    def __call__(self, frame: Frame, points: Floats) -> torch.Tensor:
        framed = torch.from_numpy(frame(points)).float()
        angles = torch.from_numpy(points[:, self.angles]).float()
        return torch.cat([framed, framed * framed, angles.cos(), angles.sin()], dim=1)

    def pull_back(self, frame: Frame, values: torch.Tensor, slopes: torch.Tensor) -> Floats:
        """From a function's slopes by the lifted `values` to those by z."""
        count, turns = len(frame.centre), len(self.angles)
        sizes = [count, count, turns, turns]
        framed, _, cos, sin = torch.split(values, sizes, dim=1)
        by_framed, by_square, by_cos, by_sin = torch.split(slopes, sizes, dim=1)
        turning = frame.displacement(np.eye(count))[:, self.angles]
        direct, angular = by_framed + 2 * framed * by_square, cos * by_sin - sin * by_cos
        return np.asarray(direct.numpy() + angular.numpy() @ turning.T)

    def node(self, frame: Frame, vector: Node) -> Node:
        framed, waves = frame.node(vector), ("cos", "sin") if self.angles else ()
        turned = [graph.apply(op, graph.select(vector, self.angles)) for op in waves]
        return graph.concat([framed, framed * framed, *turned])
