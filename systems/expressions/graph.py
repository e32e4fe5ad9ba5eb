"""The expression graph that equations and networks share.

A node stands for a vector of real numbers, and a scalar is a vector of width 1. Nodes are
interned: two nodes that are built alike are one object, so sub-expressions are shared and
`is` compares graphs. Nothing here rounds. A graph means real arithmetic on its stored numbers.
"""

import hashlib
import operator
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from systems.errors import InputError
from systems.expressions.operations import OPERATIONS

MAX_WIDTH = 2**24

# These stand for a set of values. Only the prover can bound them, so only obligations hold them.
NONDETERMINISTIC = frozenset({"error_term", "hull"})


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation applied to earlier nodes. Build nodes with the functions of this module.

    | op                    | args   | data                               |
    |-----------------------|--------|------------------------------------|
    | variable              |        | (it has a `name`)                  |
    | constant              |        | values [width]                     |
    | affine                | x      | weight [width, x.width], bias      |
    | select                | x      | indices [width]                    |
    | concat                | parts  |                                    |
    | a key of `OPERATIONS` | 1 to 3 | (the arguments have one width)     |
    | error_term            |        | (it has a `name`)                  |
    | hull                  | x      | (it has a `name`)                  |
    """

    op: str
    args: tuple["Node", ...]
    width: int
    data: tuple[NDArray[Any], ...]
    name: str
    digest: bytes

    def __repr__(self) -> str:
        return f"<{self.op} {self.name or self.digest.hex()[:8]}, width {self.width}>"

    def __add__(self, other: "Operand") -> "Node":
        return apply("add", self, other)

    def __radd__(self, other: float) -> "Node":
        return apply("add", other, self)

    def __sub__(self, other: "Operand") -> "Node":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Node":
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> "Node":
        return apply("mul", other, self)

    def __truediv__(self, other: "Operand") -> "Node":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("div", other, self)

    def __pow__(self, other: "Operand") -> "Node":
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return apply("neg", self)


Operand = Node | float

_interned: "weakref.WeakValueDictionary[bytes, Node]" = weakref.WeakValueDictionary()
_interning = threading.Lock()


def _node(
    op: str, args: Sequence[Node], width: int, data: Sequence[NDArray[Any]] = (), name: str = ""
) -> Node:
    if width < 1:
        raise InputError(f"A '{op}' operation has no outputs. Remove the empty layer.")
    if width > MAX_WIDTH:
        raise InputError(f"A '{op}' operation has more than the limit of {MAX_WIDTH:,} outputs.")
    digest = hashlib.sha256(repr((op, width, name, [part.shape for part in data])).encode())
    for arg in args:
        digest.update(arg.digest)
    for part in data:
        part.flags.writeable = False
        digest.update(part.tobytes())
    node = Node(op, tuple(args), width, tuple(data), name, digest.digest())
    with _interning:
        return _interned.setdefault(node.digest, node)


def _finite(values: ArrayLike) -> NDArray[np.float64]:
    array = np.array(values, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise InputError("A weight or constant is NaN or infinite. Use finite numbers only.")
    return array


def variable(name: str) -> Node:
    return _node("variable", (), 1, name=name)


def constant(values: ArrayLike) -> Node:
    array = _finite(values).reshape(-1)
    return _node("constant", (), array.size, [array])


def affine(x: Node, weight: ArrayLike, bias: ArrayLike) -> Node:
    """`weight @ x + bias`."""
    matrix, offset = _finite(weight), _finite(bias)
    if offset.ndim != 1 or matrix.shape != (offset.size, x.width):
        raise InputError(
            f"A layer with weight {matrix.shape} and bias {offset.shape} cannot take "
            f"{x.width} inputs. The weight must be [outputs, inputs]."
        )
    return _node("affine", [x], offset.size, [matrix, offset])


def select(x: Node, indices: ArrayLike) -> Node:
    """The elements of `x` at `indices`, which may repeat."""
    given = np.asarray(indices).reshape(-1)
    if not ((given >= 0) & (given < x.width) & (given == np.floor(given))).all():
        raise InputError(f"An index is out of range. Use 0 to {x.width - 1}.")
    chosen = given.astype(np.int64)
    if len(chosen) == x.width and np.array_equal(chosen, np.arange(x.width)):
        return x
    if x.op == "constant":
        return constant(x.data[0][chosen])
    return _node("select", [x], chosen.size, [chosen])


def concat(parts: Sequence[Node]) -> Node:
    if len(parts) == 1:
        return parts[0]
    return _node("concat", parts, sum(part.width for part in parts))


_EXACT: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}


def _fold(op: str, args: Sequence[Node]) -> Node | None:
    """Arithmetic on scalar constants, but only where a float holds the result exactly."""
    if op not in _EXACT or any(arg.op != "constant" or arg.width > 1 for arg in args):
        return None
    values = [Fraction(float(arg.data[0][0])) for arg in args]
    if op == "div" and values[1] == 0:
        return None
    exact = _EXACT[op](*values)
    if abs(exact) <= sys.float_info.max and Fraction(float(exact)) == exact:
        return constant(float(exact))
    return None


def apply(op: str, *operands: Operand) -> Node:
    """An elementwise operation. A scalar is repeated to the width of the other operands."""
    if op not in OPERATIONS or OPERATIONS[op].arity != len(operands):
        raise InputError(f"There is no operation '{op}' of {len(operands)} arguments.")
    args = [x if isinstance(x, Node) else constant(x) for x in operands]
    width = max(arg.width for arg in args)
    if any(arg.width not in (1, width) for arg in args):
        raise InputError(f"'{op}' cannot join vectors of widths {[a.width for a in args]}.")
    args = [arg if arg.width == width else select(arg, np.zeros(width, int)) for arg in args]
    if op == "power":
        base, exponent = args
        if exponent.op != "constant" or np.ptp(exponent.data[0]) != 0:
            return apply("exp", exponent * apply("log", base))
        if exponent.data[0][0] == 1:
            return base
    return _fold(op, args) or _node(op, args, width)


def where(condition: Operand, a: Operand, b: Operand) -> Node:
    """`a` where `condition` > 0, and `b` elsewhere. The branch not taken may be undefined."""
    return apply("where", condition, a, b)


def error_term(name: str) -> Node:
    """A scalar that stands for any value in [−1, 1]. Plain evaluation takes it as 0.

    All uses of one name share one value, also after `substitute`, and can cancel each other.
    Errors that may differ therefore need different names.
    """
    return _node("error_term", (), 1, name=name)


def hull(x: Node, name: str) -> Node:
    """Any value in the closed convex hull of the values that `x` can take at the same point,
    over all error terms and hulls. Plain evaluation takes it as `x`.

    All uses of one `x` with one name share one value. Values that may differ need different names.
    """
    return _node("hull", [x], x.width, name=name)


def reduce(op: str, nodes: Sequence[Node]) -> Node:
    """Join nodes by an associative operation, such as "max", in a balanced tree."""
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return apply(op, reduce(op, nodes[:half]), reduce(op, nodes[half:]))


def clip(x: Node, low: Operand, high: Operand) -> Node:
    return apply("min", apply("max", x, low), high)


def walk(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, once, with arguments ahead of their users."""
    order: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(order)


def variables(outputs: Iterable[Node]) -> set[str]:
    """The names of the variables that the outputs depend on."""
    return {node.name for node in walk(outputs) if node.op == "variable"}


def rebuild(
    op: str, args: Sequence[Node], data: Sequence[NDArray[Any]], name: str | None = None
) -> Node:
    """A node other than a variable, from its parts, with all the usual checks.

    An error term or a hull needs its `name`.
    """
    if op == "error_term" and name is not None and not args:
        return error_term(name)
    if op == "hull" and name is not None and len(args) == 1:
        return hull(args[0], name)
    if op == "constant" and (len(args), len(data)) == (0, 1):
        return constant(data[0])
    if op == "affine" and (len(args), len(data)) == (1, 2):
        return affine(args[0], *data)
    if op == "select" and (len(args), len(data)) == (1, 1):
        return select(args[0], data[0])
    return concat(args) if op == "concat" else apply(op, *args)


def with_arguments(node: Node, args: Sequence[Node]) -> Node:
    """The same operation, applied to other arguments."""
    return node if tuple(args) == node.args else rebuild(node.op, args, node.data, node.name)


def substitute_all(outputs: Sequence[Node], values: Mapping[str, Node]) -> list[Node]:
    """Replace variables by scalar nodes, all at once."""
    new: dict[Node, Node] = {}
    for node in walk(outputs):
        if node.op == "variable":
            new[node] = values.get(node.name, node)
        else:
            new[node] = with_arguments(node, [new[arg] for arg in node.args])
    return [new[output] for output in outputs]


def substitute(output: Node, values: Mapping[str, Node]) -> Node:
    return substitute_all([output], values)[0]
