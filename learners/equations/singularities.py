"""Keep Q finite on the whole domain, where the plant's equations may have poles.

The obligation `rounding` covers all of the domain, while Q must follow the plant only within the
constraints. So each divisor, root and logarithm is limited to the values that it has there.
"""

from collections.abc import Sequence

import numpy as np

from proofs.rounding_error import error_bound
from proofs.taylor.bounder import Encloser
from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.graph import Node, apply

# A step needs no limits if its rounding error is surely below this share of each state's range.
_ACCEPTED_ROUNDING = 1e-10
# A divisor is kept above this share of its median size, even if the samples come closer to 0.
_LEAST_DIVISOR = 1e-3
# An exponent may exceed its largest sampled value by this much.
_EXPONENT_MARGIN = 3.0


def is_regular(next_state: Sequence[Node], box: Box, state_widths: Floats) -> bool:
    """Whether the next state is surely defined on all of `box`, with a small rounding error."""
    errors = [error_bound(node) for node in next_state]
    most = Encloser(errors, (), (), box.names).enclose(box.low[None], box.high[None])[1][0]
    return bool(np.all(most <= _ACCEPTED_ROUNDING * np.where(state_widths > 0, state_widths, 1)))


def with_limits(outputs: Sequence[Node], names: Sequence[str], points: Floats) -> list[Node]:
    """Return outputs that are defined everywhere, and equal to the given ones around `points`."""
    nodes = graph.walk(outputs)
    limited = list(dict.fromkeys(filter(None, map(_critical_argument, nodes))))
    samples = {}
    if limited:
        columns = np.cumsum([node.width for node in limited])[:-1]
        parts = np.hsplit(Function(limited, names)(points), columns)
        samples = dict(zip(limited, parts, strict=True))
    rebuilt: dict[Node, Node] = {}
    for node in nodes:
        args = [rebuilt[arg] for arg in node.args]
        if critical := _critical_argument(node):
            rebuilt[node] = _limited(node, args, samples[critical][np.isfinite(samples[critical])])
        else:
            rebuilt[node] = graph.with_arguments(node, args)
    return [rebuilt[output] for output in outputs]


def _critical_argument(node: Node) -> Node | None:
    """The varying value that can make this node undefined or huge, if there is one."""
    critical = None
    if node.op == "div":
        critical = node.args[1]
    elif node.op == "tan":
        critical = apply("cos", node.args[0])
    elif node.op in ("sqrt", "log", "exp") or (node.op == "power" and not _is_polynomial(node)):
        critical = node.args[0]
    return critical if critical and graph.variables([critical]) else None


def _exponent(node: Node) -> float:
    return 0.5 if node.op == "sqrt" else float(node.args[1].data[0][0])


def _is_polynomial(power: Node) -> bool:
    return _exponent(power).is_integer() and _exponent(power) >= 0


def _limited(node: Node, args: list[Node], values: Floats) -> Node:
    """Rebuild the node. `values` are the finite samples of its critical argument."""
    first = args[0]
    if node.op == "exp":
        return apply("exp", apply("min", first, float(values.max(initial=0)) + _EXPONENT_MARGIN))
    if node.op == "div":
        return _quotient(first, args[1], values)
    if node.op == "tan":
        return _quotient(apply("sin", first), apply("cos", first), values)
    if node.op == "power" and _exponent(node).is_integer():
        return _quotient(graph.constant(1.0), first, values) ** -_exponent(node)
    is_root = node.op != "log" and _exponent(node) > 0
    floor = 0.0 if is_root else _least_size(values[values > 0])
    return graph.with_arguments(node, [apply("max", first, floor), *args[1:]])


def _quotient(dividend: Node, divisor: Node, values: Floats) -> Node:
    least = _least_size(values)
    if np.all(values >= 0):
        return dividend / apply("max", divisor, least)
    if np.all(values <= 0):
        return dividend / apply("min", divisor, -least)
    return dividend * divisor / apply("max", divisor * divisor, least**2)


def _least_size(values: Floats) -> float:
    sizes = np.abs(values[values != 0])
    return float(max(sizes.min() / 2, _LEAST_DIVISOR * np.median(sizes))) if len(sizes) else 1.0
