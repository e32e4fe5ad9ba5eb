"""Values and gradients of a graph at points, in ordinary floating point."""

from collections.abc import Sequence

import numpy as np

from systems.arrays import Floats
from systems.expressions.graph import Node, walk
from systems.expressions.operations import OPERATIONS

_ROWS = 2048  # Points evaluated at once, so that a layer's values stay in the cache.


class Function:
    """The outputs of a graph as a function of the variables `names`.

    Points are rows, [n, len(names)]. The outputs come side by side, [n, total width].
    An undefined value is NaN or infinite, and raises nothing. An error term counts as 0, and a hull
    as its argument.
    """

    def __init__(self, outputs: Sequence[Node], names: Sequence[str]) -> None:
        self.outputs = tuple(outputs)
        self.names = tuple(names)
        self.width = sum(node.width for node in outputs)
        self._order = walk(outputs)
        self._column = {name: index for index, name in enumerate(names)}
        self._has_branches = any(node.op == "where" for node in self._order)

    def __call__(self, points: Floats) -> Floats:
        result = np.empty((len(points), self.width))
        for start in range(0, len(points), _ROWS):
            rows = points[start : start + _ROWS]
            result[start : start + _ROWS] = self._gather(self._values(rows), len(rows))
        return result

    def jacobian(self, points: Floats) -> tuple[Floats, Floats]:
        """The values [n, outputs] and their derivatives [n, outputs, variables]."""
        values = self._values(points)
        slopes = [
            self._gradient(values, output, element, len(points))
            for output in self.outputs
            for element in range(output.width)
        ]
        return self._gather(values, len(points)), np.stack(slopes, axis=1)

    def _gather(self, values: dict[Node, Floats], count: int) -> Floats:
        return _side_by_side([values[node] for node in self.outputs], count)

    @np.errstate(all="ignore")
    def _values(self, points: Floats) -> dict[Node, Floats]:
        values: dict[Node, Floats] = {}
        for node in self._order:
            args = [values[arg] for arg in node.args]
            if node.op == "variable":
                value = points[:, self._column[node.name], None]
            elif node.op == "constant":
                value = node.data[0][None, :]
            elif node.op == "affine":
                value = args[0] @ node.data[0].T
                value += node.data[1]
            elif node.op == "select":
                value = args[0][:, node.data[0]]
            elif node.op == "concat":
                value = _side_by_side(args, len(points))
            elif node.op == "error_term":
                value = np.zeros((1, 1))
            elif node.op == "hull":
                value = args[0]
            else:
                value = OPERATIONS[node.op].value(*args)
            values[node] = value
        return values

    @np.errstate(all="ignore")
    def _gradient(
        self, values: dict[Node, Floats], output: Node, element: int, count: int
    ) -> Floats:
        adjoints = {output: np.zeros((count, output.width))}
        adjoints[output][:, element] = 1
        gradient = np.zeros((count, len(self.names)))
        for node in reversed(self._order):
            if (adjoint := adjoints.pop(node, None)) is None:
                continue
            if node.op == "variable":
                gradient[:, self._column[node.name]] = adjoint[:, 0]
            shares = _pull_back(node, adjoint, values)
            if self._has_branches and node.op in OPERATIONS:
                # A branch that is not taken has the adjoint 0, and its slopes may be NaN.
                shares = [np.where(adjoint == 0, 0.0, share) for share in shares]
            for arg, share in zip(node.args, shares, strict=True):
                adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
        return gradient


def _side_by_side(parts: Sequence[Floats], count: int) -> Floats:
    return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])


def _pull_back(node: Node, adjoint: Floats, values: dict[Node, Floats]) -> list[Floats]:
    """The share of a node's adjoint that each of its arguments receives."""
    if not node.args:
        return []
    if node.op == "hull":
        return [adjoint]
    if node.op == "affine":
        return [adjoint @ node.data[0]]
    if node.op == "select":
        share = np.zeros((len(adjoint), node.args[0].width))
        np.add.at(share.T, node.data[0], adjoint.T)
        return [share]
    if node.op == "concat":
        return np.split(adjoint, np.cumsum([arg.width for arg in node.args])[:-1], axis=1)
    slopes = OPERATIONS[node.op].slopes(values[node], *(values[arg] for arg in node.args))
    return [adjoint * slope for slope in slopes]
