"""The ONNX operators that work element by element. See `shapes.py` for their form."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.functions import FUNCTIONS
from systems.expressions.graph import Node
from systems.expressions.operations import OPERATIONS
from systems.networks import activations, tensors
from systems.networks.onnx.angles import restore_atan2
from systems.networks.onnx.shapes import Context, known
from systems.networks.tensors import Array, Tensor, TensorLike, elementwise, move, within_limit
from systems.networks.tidying import tidy

# The graph's operations that ONNX has under another name, with the same meaning.
NAMES = {op: op.capitalize() for op in OPERATIONS if op not in ("where", "atan2")}
NAMES["power"] = "Pow"

# These functions are written in the graph's operations, by exact identities.
BY_IDENTITY = ("asin", "acos", "sinh", "cosh")

_NEVER_ROUND = ("neg", "abs", "min", "max")


def combine(op: str, *values: TensorLike) -> TensorLike:
    """One operation of the graph. Constants are folded only where that rounds nothing."""
    within_limit(np.broadcast_shapes(*(value.shape for value in values)))
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    if len(arrays) == len(values):
        if all(array.dtype.kind in "iu" for array in arrays):
            return _of_integers(op, arrays)
        if op in _NEVER_ROUND or (op == "mul" and all(map(_is_single, arrays))):
            return np.asarray(OPERATIONS[op].value(*(a.astype(np.float64) for a in arrays)))
    return elementwise(_power if op == "power" else partial(graph.apply, op), *values)


def _is_single(array: Array) -> bool:
    """Whether float32 holds the values. Then float64 holds the product of two of them."""
    return bool((array.astype(np.float32) == array).all())


def _of_integers(op: str, arrays: list[Array]) -> Array:
    if op == "div" and arrays[1].all():
        return np.asarray((arrays[0] - np.fmod(*arrays)) // arrays[1])
    if op not in ("add", "sub", "mul", *_NEVER_ROUND):
        raise InputError("it is not supported on these integers.")
    return np.asarray(OPERATIONS[op].value(*arrays))


def _power(base: Node, exponent: Node) -> Node:
    uniform = exponent.op == "constant" and np.ptp(exponent.data[0]) == 0
    if not uniform and not (base.op == "constant" and (base.data[0] > 0).all()):
        raise InputError("it needs one constant exponent, or a positive constant base.")
    return base**exponent


def _unary(op: str, _: Context, x: TensorLike, /) -> TensorLike:
    return combine(op, x)


def _binary(
    op: str,
    _: Context,
    a: TensorLike,
    b: TensorLike,
    /,
    *,
    broadcast: int = 0,
    axis: int | None = None,
) -> TensorLike:
    if broadcast and axis is not None:  # Before opset 7, `axis` says where b starts in a.
        padding = a.ndim - b.ndim - axis % a.ndim
        b = move(b, lambda array: array.reshape(array.shape + (1,) * padding))
    return combine(op, a, b)


def _variadic(op: str, _: Context, /, *values: TensorLike) -> TensorLike:
    return functools.reduce(partial(combine, op), values)


def _mean(context: Context, /, *values: TensorLike) -> TensorLike:
    return combine("div", _variadic("add", context, *values), np.array(float(len(values))))


def _clip(
    _: Context,
    x: TensorLike,
    low: TensorLike | None = None,
    high: TensorLike | None = None,
    /,
    *,
    min: float = -np.inf,
    max: float = np.inf,
) -> TensorLike:
    for op, given, attribute, absent in (("max", low, min, -np.inf), ("min", high, max, np.inf)):
        limit = np.array(attribute) if given is None else given
        if isinstance(limit, Tensor) or (limit != absent).any():
            x = combine(op, x, limit)
    return x


def _prelu(context: Context, x: TensorLike, slope: TensorLike, /) -> TensorLike:
    if context.opset < 7 and x.ndim > 2 and known(slope, "slope").size > 1:
        raise InputError("opset 6 does not say which axis its slopes follow. Use a later opset.")
    return elementwise(activations.leaky_relu, x, tensors.broadcast(slope, x.shape))


@dataclass(frozen=True)
class Inequality:
    """`larger > smaller`, or `larger >= smaller` if it is not strict, for values of the graph."""

    larger: TensorLike
    smaller: TensorLike
    is_strict: bool


def greater(a: TensorLike, b: TensorLike, *, is_strict: bool) -> Array | Inequality:
    within_limit(np.broadcast_shapes(a.shape, b.shape))
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.asarray(a > b if is_strict else a >= b)
    return Inequality(a, b, is_strict)


def negated(test: Array | Inequality) -> Array | Inequality:
    if isinstance(test, Inequality):
        return Inequality(test.smaller, test.larger, not test.is_strict)
    return np.asarray(np.logical_not(known(test, "operand")))


def _equal(_: Context, a: TensorLike, b: TensorLike, /) -> Array:
    within_limit(np.broadcast_shapes(a.shape, b.shape))
    return np.asarray(known(a, "first operand") == known(b, "second operand"))


def choose(
    test: Array | Inequality, a: TensorLike, b: TensorLike, notes: list[str] | None
) -> TensorLike:
    """`a` where the test holds, and `b` elsewhere.

    A choice that is a known continuous function is written as that, since its bounds are tighter.
    That is not done if there are no `notes` to record it in. That is so for sacbf's own files, in
    which an atan2 that the writer has spelt out is put back.
    """
    if isinstance(test, Inequality):

        def switch(larger: Node, smaller: Node, first: Node, second: Node) -> Node:
            if notes is not None and (node := _continuous(larger, smaller, first, second, notes)):
                return node
            if test.is_strict:
                node = graph.where(_difference(larger, smaller), first, second)
                return restore_atan2(node) if notes is None else node
            return graph.where(_difference(smaller, larger), second, first)

        return elementwise(switch, test.larger, test.smaller, a, b)
    shape = within_limit(np.broadcast_shapes(test.shape, a.shape, b.shape))
    mask = known(test, "condition")
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.where(mask, a, b)
    if mask.all() or not mask.any():
        return tensors.broadcast(a if mask.all() else b, shape)
    return elementwise(graph.where, mask.astype(np.float64), a, b)


def _is_zero(node: Node) -> bool:
    return node.op == "constant" and not node.data[0].any()


def _difference(a: Node, b: Node) -> Node:
    return a if _is_zero(b) else a - b


def _slope(node: Node, x: Node) -> Node | None:
    """The constant c for which the node is c · x, if it has that form."""
    if node is x or _is_zero(node):
        return graph.constant(float(node is x))
    if node.op == "mul" and x in node.args:
        return next((arg for arg in node.args if arg.op == "constant"), None)
    return None


def _continuous(
    larger: Node, smaller: Node, first: Node, second: Node, notes: list[str]
) -> Node | None:
    """`first if larger > smaller else second` as a min, a max, a leaky ReLU or a softplus."""
    above, below, a, b = map(tidy, (larger, smaller, first, second))
    if (a, b) in ((above, below), (below, above)):
        return graph.apply("max" if a is above else "min", larger, smaller)
    for x, zero, positive, negative in ((above, below, a, b), (below, above, b, a)):
        if _is_zero(zero) and positive is x and (slope := _slope(negative, x)):
            return activations.leaky_relu(larger if x is above else smaller, slope)
    if below.op == "constant" and (below.data[0] >= activations.SOFTPLUS_THRESHOLD).all():
        beta = b.args[1] if b.op == "div" and b.args[1].op == "constant" else graph.constant(1)
        if above is tidy(a * beta) and b is tidy(graph.apply("softplus", above) / beta):
            notes.append(activations.SOFTPLUS_NOTE)
            return second
    return None


def _where(
    context: Context, test: Array | Inequality, a: TensorLike, b: TensorLike, /
) -> TensorLike:
    return choose(test, a, b, None if context.is_verbatim else context.notes)


def _activation(function: Callable[..., Node], **defaults: Any) -> Callable[..., TensorLike]:
    """An operator whose attributes are `defaults`, and go to `function` in that order."""

    def operator(_: Context, x: TensorLike, /, **attributes: Any) -> TensorLike:
        if unknown := attributes.keys() - defaults.keys():
            raise InputError(f"its attribute '{min(unknown)}' is not supported.")
        return elementwise(lambda node: function(node, *(defaults | attributes).values()), x)

    return operator


def single(value: float) -> float:
    """A default of the specification, which holds its attributes in float32."""
    return float(np.float32(value))


ELEMENTWISE_OPERATORS: dict[str, Callable[..., Any]] = {
    **{NAMES[op]: partial(_unary if OPERATIONS[op].arity == 1 else _binary, op) for op in NAMES},
    "Min": partial(_variadic, "min"),
    "Max": partial(_variadic, "max"),
    "Sum": partial(_variadic, "add"),
    "Mean": _mean,
    "Clip": _clip,
    "PRelu": _prelu,
    "Equal": _equal,
    "Greater": lambda _, a, b, /: greater(a, b, is_strict=True),
    "GreaterOrEqual": lambda _, a, b, /: greater(a, b, is_strict=False),
    "Less": lambda _, a, b, /: greater(b, a, is_strict=True),
    "LessOrEqual": lambda _, a, b, /: greater(b, a, is_strict=False),
    "Not": lambda _, test, /: negated(test),
    "Ceil": _activation(lambda x: -graph.apply("floor", -x)),
    **{name.capitalize(): _activation(FUNCTIONS[name].build) for name in BY_IDENTITY},
    "Where": _where,
    "Reciprocal": _activation(lambda x: 1 / x),
    "LeakyRelu": _activation(activations.leaky_relu, alpha=single(0.01)),
    "Elu": _activation(activations.elu, alpha=1.0),
    "Celu": _activation(activations.celu, alpha=1.0),
    "Selu": _activation(activations.selu, alpha=single(1.67326324), gamma=single(1.05070099)),
    "Gelu": _activation(activations.gelu, approximate="none"),
    "Swish": _activation(activations.silu, alpha=1.0),
    "Mish": _activation(activations.mish),
    "Softsign": _activation(activations.softsign),
    "HardSwish": _activation(activations.hard_swish),
    "HardSigmoid": _activation(
        lambda x, alpha, beta: graph.clip(x * alpha + beta, 0, 1), alpha=single(0.2), beta=0.5
    ),
}
