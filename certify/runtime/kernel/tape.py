"""A graph as a flat list of instructions, which the interpreter and the exported C both run.

Every node keeps its own instruction: nothing is folded or reordered, so the certificate's
rounding allowance applies. A value lives in a slot. Each of `LANES` lanes has all the slots,
and works on an input of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from proofs.taylor import opcodes
from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.expressions.graph import Node, walk

LANES = 4
BLOCK = 8  # A layer's neurons are computed this many at a time.
_LAYERS = ("affine", "tanh", "sigmoid")

# The operations that become one instruction with the opcode of the same name.
ELEMENTWISE = (
    *("add", "sub", "mul", "div", "min", "max", "where", "atan2", "sign", "floor", "neg", "abs"),
    *("relu", "sigmoid", "sqrt", "tanh", "power", *opcodes.LIBRARY_FUNCTIONS),
)


@dataclass(frozen=True, eq=False)
class FilterTape:
    """A row of `code` is (opcode, result slot, width, first slot, second slot, place in numbers).

    An affine row has its argument's width for a second slot. Its numbers are, for each block of
    rows, the biases and then the weights column by column. A `where` has its third argument's slot
    for a place. The states fill the first slots and the inputs the next. The rows before `split`
    do not depend on the inputs. A layer's slots, and each node's numbers, are whole blocks.
    """

    code: Ints
    numbers: Floats
    split: int
    size: int  # In slots.
    slots: dict[Node, int]
    shared: Ints  # The slots that depend on the state alone, and that every lane needs.


def record(outputs: Sequence[Node], states: Sequence[str], inputs: Sequence[str]) -> FilterTape:
    """The tape that computes `outputs`."""
    names = [*states, *inputs]
    slots: dict[Node, int] = {}
    varying: set[Node] = set()
    sections: tuple[list[tuple[int, ...]], ...] = ([], [])
    numbers: list[Floats] = [np.empty(0)]
    places: dict[bytes, int] = {}  # Q often holds q's network, whose weights are then stored once.
    size = len(names)  # The slots that are taken.
    end = 0  # The numbers that are stored.
    for node in walk(outputs):
        if node.name in inputs or varying.intersection(node.args):
            varying.add(node)
        if node.op == "variable":
            slots[node] = names.index(node.name)
            continue
        slots[node] = size = _padded(size) if node.op in _LAYERS else size
        size += _padded(node.width) if node.op in _LAYERS else node.width
        place = 0
        if node.op in ("affine", "constant"):
            data = _blocks(*node.data) if node.op == "affine" else node.data[0]
            if (place := places.setdefault(data.tobytes(), end)) == end:
                numbers.append(np.pad(data, (0, -data.size % BLOCK)))
                end += numbers[-1].size
        sections[node in varying].extend(_instructions(node, slots, place))
    code = np.array(sections[0] + sections[1], dtype=np.int64).reshape(-1, 6)
    needed = {*outputs, *(arg for node in varying for arg in node.args)} - varying
    shared = sorted(slots[node] + index for node in needed for index in range(node.width))
    parts = np.concatenate(numbers), len(sections[0]), _padded(size), slots
    return FilterTape(code, *parts, np.array(shared, dtype=np.int64))


def _instructions(node: Node, slots: dict[Node, int], place: int) -> list[tuple[int, ...]]:
    result = slots[node]
    args = [slots[arg] for arg in node.args]
    if node.op == "select":
        return _copies(result, args[0] + node.data[0])
    if node.op == "concat":
        return _copies(result, np.concatenate([slots[a] + np.arange(a.width) for a in node.args]))
    if node.op == "constant":
        return [(opcodes.CONSTANT, result, node.width, 0, 0, place)]
    if node.op == "affine":
        return [(opcodes.AFFINE, result, node.width, args[0], node.args[0].width, place)]
    if node.op not in ELEMENTWISE:
        raise InputError(f"The filter cannot compute '{node.op}'. Write the barrier without it.")
    if node.op == "where":
        return [(opcodes.WHERE, result, node.width, *args)]
    return [(opcodes.OPCODES[node.op], result, node.width, args[0], args[-1], 0)]


def _copies(result: int, sources: Ints) -> list[tuple[int, ...]]:
    """One instruction for each run of consecutive slots."""
    starts = [0, *(np.flatnonzero(np.diff(sources) != 1) + 1)]
    ends = [*starts[1:], len(sources)]
    return [
        (opcodes.COPY, result + start, end - start, sources[start], sources[start], 0)
        for start, end in zip(starts, ends, strict=True)
    ]


def _padded(rows: int) -> int:
    return -(-rows // BLOCK) * BLOCK


def _blocks(weight: Floats, bias: Floats) -> Floats:
    table = np.zeros((_padded(len(bias)), 1 + weight.shape[1]))
    table[: len(bias)] = np.column_stack([bias, weight])
    return table.reshape(-1, BLOCK, table.shape[1]).transpose(0, 2, 1).ravel()
