"""Lower a graph to the flat tables that the kernels read. Every rewriting here is exact."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from proofs.taylor import layout as at
from proofs.taylor import opcodes
from proofs.taylor.relu_network import neuron_stride
from proofs.taylor.relu_tables import FEWEST_NEURONS, ReluNetwork, relu_networks
from proofs.taylor.rounding import MAX_TERMS
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node

MAX_QUADRATIC_DIMS = 10  # Beyond this the quadratic terms cost more than they save.


class Tape:
    """Scalar `outputs` as functions of `free` variables, and of `parameters` fixed in each box.

    `unexpanded` variables range over the box too, but as error terms and not in the polynomials.
    With `whole_networks`, a ReLU network is one step, and not two for each layer.
    """

    def __init__(
        self,
        outputs: Sequence[Node],
        free: Sequence[str],
        parameters: Sequence[str],
        unexpanded: Sequence[str] = (),
        whole_networks: bool = False,
    ):
        self.free = list(free)
        self.parameters = list(parameters)
        self.unexpanded = list(unexpanded)
        self._rows: list[list[int]] = []
        self._numbers = [np.zeros(1)]
        self._used = 1
        step_of: dict[Node, int] = {}
        networks = relu_networks(outputs) if whole_networks else {}
        hidden = {node for network in networks.values() for node in network.hidden}
        for node in graph.walk(outputs):
            if node.op not in _RULES:
                raise InputError(f"The native back end cannot bound the operation '{node.op}'.")
            if node in networks:
                argument = step_of[networks[node].argument]
                numbers = networks[node].numbers()
                step_of[node] = self.emit(opcodes.RELU_NETWORK, 1, argument, data=numbers)
            elif node not in hidden:
                step_of[node] = _RULES[node.op](self, node, *(step_of[arg] for arg in node.args))
        self.networks: dict[int, ReluNetwork] = {step_of[node]: networks[node] for node in networks}
        self.outputs = np.array([step_of[node] for node in outputs], dtype=np.int64)
        self.numbers = np.concatenate(self._numbers)
        self.steps = steps = np.array(self._rows, dtype=np.int64)
        values = steps[:, at.WIDTH].sum() + sum(node.width for node in hidden)
        if values + len(free) > MAX_TERMS // 2:
            raise InputError(f"The graph has over {MAX_TERMS // 2} values. Use smaller networks.")
        # Quadratic terms tighten a whole network's model, but only slow down one in layers.
        kinks = steps[steps[:, at.OP] == opcodes.KINK, at.WIDTH].sum()
        curved = any(map(self._is_curved, self._rows)) or (networks and kinks < FEWEST_NEURONS)
        self.quadratic = len(free) <= MAX_QUADRATIC_DIMS and bool(curved)
        steps[:, at.TERMS] = [at.term_count(dims, self.quadratic) for dims in steps[:, at.DIMS]]
        steps[:, at.STRIDE] = at.CONSTANT + steps[:, at.TERMS]
        self.network_scratch: list[
            int
        ] = []  # The slots that each network needs while it is bounded.
        for step, network in self.networks.items():
            dims = int(steps[step, at.DIMS])
            steps[step, at.STRIDE] += dims + network.argument.width
            neurons = network.places()[-1]
            self.network_scratch.append(len(network.layers) + neurons * neuron_stride(dims))
        steps[:, at.STRIDE] |= 1  # An odd stride spreads the elements over the cache.
        sizes = steps[:, at.STRIDE] * steps[:, at.WIDTH]
        steps[:, at.START] = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())  # In slots.

    def _is_curved(self, row: list[int]) -> bool:
        if row[at.OP] in (opcodes.MUL, opcodes.DIV):
            return all(self._rows[row[arg]][at.DIMS] for arg in (at.ARG_A, at.ARG_B))
        return row[at.OP] >= opcodes.TANH and row[at.DIMS] > 0

    def emit(self, op: int, width: int, *args: int, data: ArrayLike = ()) -> int:
        """Append a step. A step with fewer than two arguments repeats the last, or names itself."""
        if op not in opcodes.NAMES:
            raise InputError(f"The native back end cannot bound the opcode {op}.")
        values = np.asarray(data, dtype=np.float64).ravel()
        first, second = (args[0], args[-1]) if args else (len(self._rows),) * 2
        dims = max((self._rows[arg][at.DIMS] for arg in args), default=0)
        start = self._used if len(values) else 0
        self._rows.append([op, first, second, width, dims, 0, 0, 0, start])
        self._numbers.append(values)
        self._used += len(values)
        return len(self._rows) - 1

    def number(self, value: float, width: int) -> int:
        return self.emit(opcodes.CONSTANT, width, data=np.full(width, value))

    def variable(self, node: Node) -> int:
        if node.name in self.free:
            step = self.emit(opcodes.FREE, 1)
            column = self.free.index(node.name)
            self._rows[step][at.DIMS] = column + 1
        elif node.name in self.unexpanded:
            step = self.emit(opcodes.UNEXPANDED, 1)
            column = len(self.free) + self.unexpanded.index(node.name)
        else:
            step = self.emit(opcodes.PARAMETER, 1)
            column = self.parameters.index(node.name)
        self._rows[step][at.DATA] = column
        return step

    def concat(self, node: Node, *parts: int) -> int:
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        halves = self.concat(node, *parts[:half]), self.concat(node, *parts[half:])
        width = sum(self._rows[step][at.WIDTH] for step in halves)
        return self.emit(opcodes.COPY, width, *halves, data=np.arange(width))

    def affine(self, node: Node, x: int) -> int:
        weight, bias = node.data
        data = np.concatenate([bias, *map(at.tiled, (weight, np.abs(weight), weight.T))])
        return self.emit(opcodes.AFFINE, node.width, x, data=data)

    def multiply(self, node: Node, a: int, b: int) -> int:
        if a == b:
            return self.emit(opcodes.POWER, node.width, a, data=2)
        return self.emit(opcodes.MUL, node.width, a, b)

    def divide(self, node: Node, a: int, b: int) -> int:
        return self.emit(
            opcodes.DIV, node.width, a, self.emit(opcodes.POWER, node.width, b, data=-1)
        )

    def where(self, node: Node, condition: int, a: int, b: int) -> int:
        return self.emit(opcodes.WHERE, node.width, a, b, data=condition)

    def atan2(self, node: Node, y: int, x: int) -> int:
        """The kernel chooses between formulas in atan(y/x) and in atan(x/y), box by box."""
        from_x_axis = self.emit(opcodes.ATAN, node.width, self.divide(node, y, x))
        from_y_axis = self.emit(opcodes.ATAN, node.width, self.divide(node, x, y))
        return self.emit(opcodes.ATAN2, node.width, from_x_axis, from_y_axis, data=[y, x])

    def sigmoid(self, node: Node, x: int) -> int:
        """½ + ½·tanh(x/2)."""
        width = node.width
        half = self.number(0.5, width)
        tanh = self.emit(opcodes.TANH, width, self.emit(opcodes.MUL, width, x, half))
        return self.emit(opcodes.ADD, width, self.emit(opcodes.MUL, width, tanh, half), half)


def _plain(op: int, data: ArrayLike = ()) -> Callable[..., int]:
    return lambda tape, node, *args: tape.emit(op, node.width, *args, data=data)


# These operations become one step with the opcode of the same name.
_DIRECT = ("add", "sub", "min", "max", "sign", "floor", "tanh", "error_term", "hull")

_RULES: dict[str, Callable[..., int]] = {
    **{name: _plain(opcodes.OPCODES[name]) for name in (*_DIRECT, *opcodes.LIBRARY_FUNCTIONS)},
    "variable": Tape.variable,
    "constant": lambda tape, node: tape.emit(opcodes.CONSTANT, node.width, data=node.data[0]),
    "select": lambda tape, node, x: tape.emit(opcodes.COPY, node.width, x, data=node.data[0]),
    "concat": Tape.concat,
    "affine": Tape.affine,
    "mul": Tape.multiply,
    "div": Tape.divide,
    "neg": lambda tape, node, x: tape.emit(opcodes.SUB, node.width, tape.number(0, node.width), x),
    "abs": _plain(opcodes.KINK, -1),
    "relu": _plain(opcodes.KINK, 0),
    "power": lambda tape, node, x, _: tape.emit(
        opcodes.POWER, node.width, x, data=node.args[1].data[0][0]
    ),
    "sqrt": _plain(opcodes.POWER, 0.5),
    "sigmoid": Tape.sigmoid,
    "where": Tape.where,
    "atan2": Tape.atan2,
}
