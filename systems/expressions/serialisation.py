"""A graph as plain data: a JSON list of nodes, and one flat array of numbers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from systems.arrays import Floats
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.size_limit import SizeLimit, size


class Packed(NamedTuple):
    """`nodes` name their arguments by position, and take their data from `numbers` in turn."""

    nodes: list[dict[str, Any]]
    outputs: list[int]
    numbers: Floats


def pack(outputs: Sequence[Node], *, nondeterministic: bool = False) -> Packed:
    """Error terms and hulls are refused without `nondeterministic`, which is for obligations."""
    order = graph.walk(outputs)
    for node in order:
        _require_allowed(node.op, nondeterministic)
    position = {node: index for index, node in enumerate(order)}
    nodes = [
        {"op": node.op, "name": node.name}
        if node.op == "variable"
        else {
            "op": node.op,
            "args": [position[arg] for arg in node.args],
            "shapes": [list(part.shape) for part in node.data],
            **({"name": node.name} if node.op in graph.NONDETERMINISTIC else {}),
        }
        for node in order
    ]
    numbers = np.concatenate([[], *(part.ravel() for node in order for part in node.data)])
    return Packed(nodes, [position[node] for node in outputs], numbers)


def unpack(packed: Packed, *, nondeterministic: bool = False) -> list[Node]:
    """The outputs again. Every node passes the checks that building it by hand would."""
    built: dict[int, Node] = {}
    used = 0  # How many of the numbers have been read.
    budget = SizeLimit()
    try:
        budget.spend(len(packed.nodes))
        for index, entry in enumerate(packed.nodes):
            if entry["op"] == "variable":
                built[index] = graph.variable(str(entry["name"]))
                continue
            _require_allowed(entry["op"], nondeterministic)
            name = str(entry["name"]) if entry["op"] in graph.NONDETERMINISTIC else None
            data = []
            for shape in entry["shapes"]:
                count = math.prod(map(int, shape[:2]))
                data.append(packed.numbers[used : used + max(count, 0)].reshape(shape))
                used += count
            args = [built[i] for i in entry["args"]]
            built[index] = graph.rebuild(entry["op"], args, data, name)
            budget.spend(0, 2 * size(built[index]))
        return [built[index] for index in packed.outputs]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"node {len(built)} of the stored graph is malformed ({error})") from None


def _require_allowed(op: str, nondeterministic: bool) -> None:
    if op in graph.NONDETERMINISTIC and not nondeterministic:
        raise InputError(f"A stored network cannot hold '{op}', which has no single value.")
