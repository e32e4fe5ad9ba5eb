"""Lower a graph to the flat tables that the kernels read. Every rewriting here is exact."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from proofs.taylor import layout as at
from proofs.taylor.rounding import MAX_TERMS
from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node

MAX_QUADRATIC_DIMS = 10  # Beyond this the quadratic terms cost more than they save.


class Tape:
    """Scalar `outputs` as functions of `free` variables, and of `parameters` fixed in each box."""

    def __init__(self, outputs: Sequence[Node], free: Sequence[str], parameters: Sequence[str]):
        self.free, self.parameters = list(free), list(parameters)
        self._rows: list[list[int]] = []
        self._numbers = [np.zeros(1)]
        self._used = 1
        step_of: dict[Node, int] = {}
        for node in graph.walk(outputs):
            if node.op not in _RULES:
                raise InputError(f"The native back end cannot bound the operation '{node.op}'.")
            step_of[node] = _RULES[node.op](self, node, *(step_of[arg] for arg in node.args))
        self.outputs = np.array([step_of[node] for node in outputs], dtype=np.int64)
        self.numbers = np.concatenate(self._numbers)
        self.steps = steps = np.array(self._rows, dtype=np.int64)
        if steps[:, at.WIDTH].sum() + len(free) > MAX_TERMS // 2:
            raise InputError(f"The graph has over {MAX_TERMS // 2} values. Use smaller networks.")
        self.quadratic = len(free) <= MAX_QUADRATIC_DIMS and any(map(self._bends, self._rows))
        steps[:, at.TERMS] = [at.term_count(dims, self.quadratic) for dims in steps[:, at.DIMS]]
        steps[:, at.STRIDE] = (
            at.CONSTANT + steps[:, at.TERMS]
        ) | 1  # Odd, to spread over the cache.
        sizes = steps[:, at.STRIDE] * steps[:, at.WIDTH]
        steps[:, at.START] = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())  # In slots.

    def _bends(self, row: list[int]) -> bool:
        if row[at.OP] in (at.MUL, at.DIV):
            return all(self._rows[row[arg]][at.DIMS] for arg in (at.ARG_A, at.ARG_B))
        return row[at.OP] >= at.TANH and row[at.DIMS] > 0

    def emit(self, op: int, width: int, *args: int, data: ArrayLike = ()) -> int:
        """Append a step. A step with fewer than two arguments repeats the last, or names itself."""
        values = np.asarray(data, dtype=np.float64).ravel()
        first, second = (args[0], args[-1]) if args else (len(self._rows),) * 2
        dims = max((self._rows[arg][at.DIMS] for arg in args), default=0)
        start = self._used if len(values) else 0
        self._rows.append([op, first, second, width, dims, 0, 0, 0, start])
        self._numbers.append(values)
        self._used += len(values)
        return len(self._rows) - 1

    def number(self, value: float, width: int) -> int:
        return self.emit(at.NUMBER, width, data=np.full(width, value))

    def variable(self, node: Node) -> int:
        is_free = node.name in self.free
        step = self.emit(at.FREE if is_free else at.PARAMETER, 1)
        column = (self.free if is_free else self.parameters).index(node.name)
        self._rows[step][at.DATA] = column
        self._rows[step][at.DIMS] = column + 1 if is_free else 0
        return step

    def concat(self, node: Node, *parts: int) -> int:
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        halves = self.concat(node, *parts[:half]), self.concat(node, *parts[half:])
        width = sum(self._rows[step][at.WIDTH] for step in halves)
        return self.emit(at.GATHER, width, *halves, data=np.arange(width))

    def affine(self, node: Node, x: int) -> int:
        weight, bias = node.data
        data = np.concatenate([bias, _tiled(weight), _tiled(np.abs(weight)), _tiled(weight.T)])
        return self.emit(at.AFFINE, node.width, x, data=data)

    def multiply(self, node: Node, a: int, b: int) -> int:
        if a == b:
            return self.emit(at.POWER, node.width, a, data=2)
        return self.emit(at.MUL, node.width, a, b)

    def divide(self, node: Node, a: int, b: int) -> int:
        return self.emit(at.DIV, node.width, a, self.emit(at.POWER, node.width, b, data=-1))

    def sigmoid(self, node: Node, x: int) -> int:
        """½ + ½·tanh(x/2)."""
        width, half = node.width, self.number(0.5, node.width)
        tanh = self.emit(at.TANH, width, self.emit(at.MUL, width, x, half))
        return self.emit(at.ADD, width, self.emit(at.MUL, width, tanh, half), half)


def _tiled(matrix: Floats) -> Floats:
    """[outputs, inputs] as [tiles, inputs, TILE], filled up with zeros."""
    padded = np.pad(matrix, ((0, -len(matrix) % at.TILE), (0, 0)))
    return padded.reshape(-1, at.TILE, matrix.shape[1]).transpose(0, 2, 1).ravel()


def _plain(op: int, data: ArrayLike = ()) -> Callable[..., int]:
    return lambda tape, node, *args: tape.emit(op, node.width, *args, data=data)


_RULES: dict[str, Callable[..., int]] = {
    "variable": Tape.variable,
    "constant": lambda tape, node: tape.emit(at.NUMBER, node.width, data=node.data[0]),
    "select": lambda tape, node, x: tape.emit(at.GATHER, node.width, x, data=node.data[0]),
    "concat": Tape.concat,
    "affine": Tape.affine,
    "add": _plain(at.ADD),
    "sub": _plain(at.SUB),
    "mul": Tape.multiply,
    "div": Tape.divide,
    "min": _plain(at.MIN),
    "max": _plain(at.MAX),
    "neg": lambda tape, node, x: tape.emit(at.SUB, node.width, tape.number(0, node.width), x),
    "abs": _plain(at.KINK, -1),
    "relu": _plain(at.KINK, 0),
    "power": lambda tape, node, x, _: tape.emit(
        at.POWER, node.width, x, data=node.args[1].data[0][0]
    ),
    "sqrt": _plain(at.POWER, 0.5),
    "exp": _plain(at.EXP),
    "log": _plain(at.LOG),
    "sin": _plain(at.SIN),
    "cos": _plain(at.COS),
    "tan": _plain(at.TAN),
    "atan": _plain(at.ATAN),
    "tanh": _plain(at.TANH),
    "sigmoid": Tape.sigmoid,
    "softplus": _plain(at.SOFTPLUS),
    "erf": _plain(at.ERF),
}
