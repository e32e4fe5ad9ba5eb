"""PyTorch's operators, on the same symbolic tensors as ONNX's."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.functions import FUNCTIONS
from systems.expressions.graph import Node
from systems.networks import activations
from systems.networks.network import CAST_NOTE
from systems.networks.onnx.einsum import einsum
from systems.networks.onnx.elementwise import (
    BY_IDENTITY,
    Inequality,
    choose,
    combine,
    greater,
    negated,
)
from systems.networks.onnx.layers import log_softmax, matmul, normalised, reduced, softmax
from systems.networks.tensors import (
    Array,
    Tensor,
    TensorLike,
    as_tensor,
    compact,
    elementwise,
    move,
)

# These operators only move the elements of their first argument, or of their first two. Each is
# run by PyTorch itself on a tensor of element numbers, which shows where every element goes.
_MOVES = dict.fromkeys(
    (
        *("view", "_unsafe_view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"),
        *("select", "slice", "narrow", "index", "index_select", "split", "split_with_sizes"),
        *("chunk", "unbind", "permute", "transpose", "t", "numpy_T", "mT", "flip", "roll"),
        *("expand", "repeat", "cat", "concat", "concatenate", "stack", "hstack", "column_stack"),
        *("clone", "contiguous", "detach", "alias", "lift_fresh_copy", "atleast_2d"),
        *("diagonal", "movedim", "swapaxes", "tile", "vstack", "tensor_split", "broadcast_to"),
    ),
    1,
) | dict.fromkeys(
    ("copy", "select_scatter", "slice_scatter", "expand_as", "view_as", "reshape_as"), 2
)
# These make a constant.
_MAKERS = (
    *("arange", "linspace", "new_full"),
    *("zeros", "ones", "full", "eye", "scalar_tensor"),
    *("new_zeros", "new_ones", "zeros_like", "ones_like", "full_like"),
)


def as_array(tensor: torch.Tensor) -> Array:
    tensor = tensor.detach().cpu()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy().copy()


def run_operator(target: Any, args: Any, kwargs: Any, notes: list[str]) -> Any:
    try:
        result = _run(target, args, kwargs, notes)
    except InputError:
        raise
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"this form is not supported ({error}).") from None
    return compact(result) if isinstance(result, Tensor) else result


def _run(target: Any, args: Any, kwargs: Any, notes: list[str]) -> Any:
    if target is operator.getitem:
        return args[0][args[1]]
    space, _, name = str(target).partition(".")
    name = name.partition(".")[0] if space == "aten" else ""
    if name.startswith("_assert"):
        return None
    if name in _MOVES and not str(target).endswith(".dtype"):
        return _moved(target, _MOVES[name], args, kwargs)
    if name in _MAKERS:
        kinds = {"dtype": torch.float64} | {k: v for k, v in kwargs.items() if v is not None}
        blanks = [torch.zeros(x.shape) if hasattr(x, "shape") else x for x in args]
        return as_array(target(*blanks, **kinds))
    if name == "where" and len(args) == 3:
        return choose(args[0], _operand(args[1]), _operand(args[2]), notes)
    if name not in _OPERATORS:
        raise InputError("this operator is not supported. docs/networks.md lists those that are.")
    if name == "softplus":
        notes.append(activations.SOFTPLUS_NOTE)
    return _OPERATORS[name](*args, **kwargs)


def _moved(target: Any, count: int, args: Any, kwargs: Any) -> Any:
    sources: list[TensorLike] = []

    def places(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [places(item) for item in value]
        start = sum(math.prod(source.shape) for source in sources)
        sources.append(value)
        return start + torch.arange(math.prod(value.shape)).reshape(value.shape)

    def setting(value: Any) -> Any:
        if isinstance(value, Tensor):
            raise InputError("its indices depend on the data.")
        if isinstance(value, list | tuple):
            return [setting(item) for item in value]
        return torch.as_tensor(value) if isinstance(value, np.ndarray) else value

    def gather(chosen: torch.Tensor) -> TensorLike:
        arrays = [source.ravel() for source in sources if isinstance(source, np.ndarray)]
        if len(arrays) == len(sources) or not chosen.numel():
            return np.asarray(np.concatenate(arrays or [np.empty(0)])[chosen.numpy()])
        nodes = [compact(as_tensor(source)).node for source in sources if math.prod(source.shape)]
        return compact(Tensor(graph.concat(nodes), chosen.numpy()))

    result = target(*map(places, args[:count]), *map(setting, args[count:]), **kwargs)
    return gather(result) if isinstance(result, torch.Tensor) else list(map(gather, result))


def _operand(x: Any) -> TensorLike:
    """A comparison counts as 1 where it holds, and as 0 elsewhere."""
    if isinstance(x, Inequality):
        return choose(x, np.ones(()), np.zeros(()), None)
    return x if isinstance(x, Tensor) else np.asarray(x, dtype=np.float64)


def _of(op: str, *operands: Any) -> TensorLike:
    return combine(op, *map(_operand, operands))


def _greater(a: Any, b: Any, *, is_strict: bool) -> Array | Inequality:
    return greater(_operand(a), _operand(b), is_strict=is_strict)


def _sum(op: str, a: Any, b: Any, alpha: float = 1) -> TensorLike:
    return _of(op, a, b if alpha == 1 else _of("mul", b, alpha))


def _each(function: Callable[..., Node]) -> Callable[..., TensorLike]:
    return lambda x, *args, **kwargs: elementwise(lambda n: function(n, *args, **kwargs), x)


def _linear(x: TensorLike, weight: TensorLike, bias: TensorLike | None = None) -> TensorLike:
    product = matmul(x, move(weight, np.transpose))
    return product if bias is None else _of("add", product, bias)


def _clamp(x: TensorLike, min: Any = None, max: Any = None) -> TensorLike:
    for op, limit, absent in (("max", min, -np.inf), ("min", max, np.inf)):
        if isinstance(limit, Tensor) or (limit is not None and np.any(limit != absent)):
            x = _of(op, x, limit)
    return x


def _softplus(x: Node, beta: float = 1.0, threshold: float = 20.0) -> Node:
    if threshold < activations.SOFTPLUS_THRESHOLD:
        raise InputError(f"its threshold of {threshold} makes it jump. Use 20 or more.")
    return activations.softplus(x, beta)


def _by_channel(values: TensorLike, x: TensorLike) -> TensorLike:
    return move(values, lambda array: array.reshape(-1, *[1] * (x.ndim - 2)))


def _scaled(x: TensorLike, weight: TensorLike | None, bias: TensorLike | None) -> TensorLike:
    x = x if weight is None else _of("mul", x, weight)
    return x if bias is None else _of("add", x, bias)


def _batch_norm(x: TensorLike, *rest: Any) -> TensorLike:
    *stored, training, _momentum, epsilon, _cudnn = rest
    if training:
        raise InputError("it uses the statistics of each batch. Track running statistics.")
    weight, bias, mean, variance = (None if v is None else _by_channel(v, x) for v in stored)
    spread = _of("sqrt", _of("add", variance, epsilon))
    return _scaled(_of("div", _of("sub", x, mean), spread), weight, bias)


def _layer_norm(
    x: TensorLike,
    shape: list[int],
    weight: Any = None,
    bias: Any = None,
    eps: float = 1e-5,
    *_: Any,
) -> TensorLike:
    return _scaled(normalised(x, range(-len(shape), 0), eps), weight, bias)


def _dropout(x: TensorLike, p: float, train: bool) -> TensorLike:
    if train and p:
        raise InputError("it drops values even after eval(). Pass training=self.training.")
    return x


def _reduce(op: str, x: TensorLike, dim: Any = None, keepdim: bool = False) -> TensorLike:
    axes = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return reduced(op, x, axes, keep=keepdim)


def _extreme(op: str, x: TensorLike, other: Any = None, keepdim: bool = False) -> Any:
    if hasattr(other, "shape"):
        return _of(op, x, other)
    values = _reduce(op, x, other, keepdim)
    return (
        values
        if other is None
        else [compact(as_tensor(values)), "indices, which are not supported"]
    )


def converted(x: TensorLike, source: Any, target: Any, notes: list[str]) -> TensorLike:
    """A value after a change of its type from `source` to `target`."""
    if source == target:
        return x
    if isinstance(x, np.ndarray):
        return as_array(torch.as_tensor(x).to(target))
    if target not in (torch.float32, torch.float64):
        raise InputError(f"it rounds to {target}. Keep to float32 or float64.")
    if source == torch.float64:
        notes.append(CAST_NOTE)
    return compact(as_tensor(_operand(x)))


def _vector_norm(
    x: TensorLike, ord: float = 2, dim: Any = None, keepdim: bool = False
) -> TensorLike:
    if ord in (1, 2):
        return _reduce("norm_1" if ord == 1 else "norm_2", x, dim, keepdim)
    if ord == np.inf:
        return _reduce("max", _of("abs", x), dim, keepdim)
    if ord < 1:
        raise InputError("only norms of order 1 and above are supported.")
    total = _reduce("add", _of("power", _of("abs", x), ord), dim, keepdim)
    return _of("power", total, 1 / ord)


def _linalg_norm(
    x: TensorLike, ord: Any = None, dim: Any = None, keepdim: bool = False
) -> TensorLike:
    """Over two axes, an order such as 2 means a norm of the matrix, and not of its elements."""
    if ord not in (None, "fro") and (x.ndim if dim is None else np.size(dim)) != 1:
        raise InputError("of the norms of a matrix, only Frobenius's is supported.")
    return _vector_norm(x, 2 if ord in (None, "fro") else ord, dim, keepdim)


def _weight_norm(direction: TensorLike, length: TensorLike, dim: int = 0) -> TensorLike:
    """length · direction / ‖direction‖, with the norm over every axis but `dim`."""
    axes = [axis for axis in range(direction.ndim) if axis != dim]
    return _of("mul", direction, _of("div", length, reduced("norm_2", direction, axes)))


def _rms_norm(x: TensorLike, shape: list[int], weight: Any = None, eps: Any = None) -> TensorLike:
    if eps is None:
        raise InputError("its eps depends on the type of the input. State eps.")
    square = reduced("mean", _of("power", x, 2), range(-len(shape), 0))
    return _scaled(_of("div", x, _of("sqrt", _of("add", square, eps))), weight, None)


_SAME = ("mul", "div", "neg", "abs", "relu", "sqrt", "exp", "log", "sin", "cos", "tan", "atan")
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: partial(_of, name) for name in (*_SAME, "tanh", "sigmoid", "erf")},
    **{name: _each(getattr(activations, name)) for name in ("elu", "selu", "celu", "silu")},
    **dict.fromkeys(("matmul", "mm", "mv", "bmm", "dot", "vdot"), matmul),
    **dict.fromkeys(("clamp", "clip", "clamp_min"), _clamp),
    **{name: partial(_reduce, op) for name, op in (("sum", "add"), ("mean", "mean"))},
    **{f"a{op}": partial(_reduce, op) for op in ("min", "max")},
    **{op: partial(_extreme, op) for op in ("min", "max")},
    "add": partial(_sum, "add"),
    "sub": partial(_sum, "sub"),
    "rsub": lambda a, b, alpha=1: _sum("sub", b, a, alpha),
    "pow": partial(_of, "power"),
    "square": lambda x: _of("power", x, 2),
    "reciprocal": lambda x: _of("div", 1, x),
    "minimum": partial(_of, "min"),
    "maximum": partial(_of, "max"),
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "relu6": lambda x: _clamp(x, 0, 6),
    "leaky_relu": _each(lambda x, negative_slope=0.01: activations.leaky_relu(x, negative_slope)),
    "prelu": lambda x, slope: elementwise(activations.leaky_relu, x, _by_channel(slope, x)),
    "gelu": _each(activations.gelu),
    "mish": _each(activations.mish),
    "softplus": _each(_softplus),
    "hardsigmoid": _each(activations.hard_sigmoid),
    "hardswish": _each(activations.hard_swish),
    "softmax": lambda x, dim: softmax(x, [dim]),
    "linear": _linear,
    "addmm": lambda bias, a, b: _of("add", matmul(a, b), bias),
    "batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": lambda *a: [
        compact(as_tensor(_batch_norm(*a[:5], False, *a[5:], False)))
    ],
    "layer_norm": _layer_norm,
    "dropout": _dropout,
    "native_dropout": lambda *args: [_dropout(*args)],
    "alpha_dropout": _dropout,
    "linalg_vector_norm": _vector_norm,
    "linalg_norm": _linalg_norm,
    "norm": lambda x, p=2, *rest: _vector_norm(x, 2 if p is None else p, *rest),
    "_weight_norm": _weight_norm,
    "_weight_norm_interface": lambda *args: [compact(as_tensor(_weight_norm(*args)))],
    "rms_norm": _rms_norm,
    "einsum": lambda equation, operands, path=None: einsum(equation, operands),
    "linalg_vecdot": lambda a, b, dim=-1: _reduce("add", _of("mul", a, b), dim),
    "prod": partial(_reduce, "mul"),
    "logsumexp": partial(_reduce, "log_sum_exp"),
    "log_softmax": lambda x, dim: log_softmax(x, [dim]),
    "log_sigmoid": _each(lambda x: -activations.softplus(-x)),
    **{name: partial(_of, name) for name in ("sign", "floor", "atan2")},
    "ceil": _each(lambda x: -graph.apply("floor", -x)),
    "gt": partial(_greater, is_strict=True),
    "ge": partial(_greater, is_strict=False),
    "lt": lambda a, b: _greater(b, a, is_strict=True),
    "le": lambda a, b: _greater(b, a, is_strict=False),
    "logical_not": negated,
    "rsqrt": lambda x: _of("div", 1, _of("sqrt", x)),
    "log1p": _each(lambda x: graph.apply("log", x + 1)),
    "expm1": _each(lambda x: graph.apply("exp", x) - 1),
    **{name: _each(FUNCTIONS[name].build) for name in BY_IDENTITY},
    "addcmul": lambda x, a, b, value=1: _sum("add", x, _of("mul", a, b), value),
}
