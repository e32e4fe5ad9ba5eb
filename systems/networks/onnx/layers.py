"""The ONNX operators that sum over an axis. See `shapes.py` for their form."""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.lib.stride_tricks import sliding_window_view
from onnx import TensorProto
from scipy.linalg import block_diag

from systems.errors import InputError
from systems.expressions.graph import Node
from systems.networks import tensors
from systems.networks.network import CAST_NOTE
from systems.networks.onnx.elementwise import combine, single
from systems.networks.onnx.shapes import Context, integers, known, refuse_training, transpose
from systems.networks.tensors import (
    Array,
    Tensor,
    TensorLike,
    as_tensor,
    compact,
    linear,
    move,
    within_limit,
)

_EPSILON = single(1e-5)


def _swap(x: TensorLike) -> TensorLike:
    return move(x, lambda array: np.swapaxes(array, -1, -2))


def matmul(a: TensorLike, b: TensorLike) -> TensorLike:
    """NumPy's `a @ b`."""
    if min(a.ndim, b.ndim) == 0 or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise InputError(f"it cannot multiply shapes {list(a.shape)} and {list(b.shape)}.")
    if b.ndim == 1:
        return move(matmul(a, move(b, lambda v: v[:, None])), lambda array: array[..., 0])
    if isinstance(b, np.ndarray) and b.ndim == 2:
        return linear(as_tensor(a), b.T)
    if a.ndim == 1:
        return move(matmul(move(a, lambda v: v[None]), b), lambda array: array[..., 0, :])
    if isinstance(b, Tensor) and (factors := _constant_times_column_factors(b)):
        op, matrix, row = factors
        return combine(op, matmul(a, matrix), row)
    if isinstance(a, np.ndarray) and a.ndim == 2:
        return _swap(linear(as_tensor(_swap(b)), a))
    left = move(a, lambda array: array[..., :, None, :])
    right = move(_swap(b), lambda array: array[..., None, :, :])
    return reduced("add", combine("mul", left, right), [-1], keep=False)


def _constant_times_column_factors(b: Tensor) -> tuple[str, Array, Tensor] | None:
    """If b is a stored matrix W times, or over, a row r: the operation, W and r.

    Spectral and weight normalisation give such weights. Then a @ b is (a @ W) times or over r,
    which the prover bounds as one dense layer instead of as one product for each weight.
    """
    if b.rows is not None or b.ndim != 2:
        return None
    node, index = _through_selections(b.node, b.index)
    if node.op not in ("mul", "div") or node.args[0].op != "constant":
        return None
    factor, places = _through_selections(node.args[1], index)
    if (places != places[0]).any():
        return None
    return node.op, node.args[0].data[0][index], Tensor(factor, places[0])


def _through_selections(node: Node, index: Array) -> tuple[Node, Array]:
    while node.op == "select":
        index = node.data[0][index]
        node = node.args[0]
    return node, index


def _scaled(x: TensorLike, factor: float) -> TensorLike:
    return x if factor == 1 else combine("mul", x, np.array(factor))


def _gemm(
    _: Context,
    a: TensorLike,
    b: TensorLike,
    c: TensorLike | None = None,
    /,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 0,
) -> TensorLike:
    # MATLAB's exports hand Gemm an input [1, 1, 1, n], which can only mean [1, n].
    if a.ndim > 2 and math.prod(a.shape[1:-1]) == 1 and not transA:
        a = move(a, lambda array: array.reshape(len(array), -1))
    if (a.ndim, b.ndim) != (2, 2):
        raise InputError(f"it needs two matrices, but has {list(a.shape)} and {list(b.shape)}.")
    a = transpose(a) if transA else a
    b = transpose(b) if transB else b
    c = None if c is None or beta == 0 else _scaled(c, beta)
    if isinstance(b, np.ndarray) and isinstance(weight := _scaled(b, alpha), np.ndarray):
        if isinstance(c, np.ndarray) and c.ndim <= 2 and math.prod(c.shape[:-1]) == 1:
            return linear(as_tensor(a), weight.T, c.ravel())
        product = matmul(a, weight)
    else:
        product = _scaled(matmul(a, b), alpha)
    return product if c is None else combine("add", product, tensors.broadcast(c, product.shape))


def _conv(
    _: Context,
    value: TensorLike,
    filters: TensorLike,
    bias: TensorLike | None = None,
    /,
    *,
    auto_pad: str = "NOTSET",
    dilations: list[int] | None = None,
    group: int = 1,
    kernel_shape: list[int] | None = None,
    pads: list[int] | None = None,
    strides: list[int] | None = None,
) -> TensorLike:
    x = as_tensor(value)
    weight = known(filters, "weight")
    kernel = list(weight.shape[2:])
    rank = len(kernel)
    strides = strides or [1] * rank
    dilations = dilations or [1] * rank
    if (
        (x.ndim, x.shape[1], len(strides)) != (weight.ndim, weight.shape[1] * group, rank)
        or (kernel_shape or kernel) != kernel
        or min(*strides, *dilations) < 1
    ):
        raise InputError(f"its weight {list(weight.shape)} does not fit {list(x.shape)}.")
    spans = [(size - 1) * gap + 1 for size, gap in zip(kernel, dilations, strict=True)]
    margins = [(0, 0), (0, 0), *_margins(auto_pad, pads, x.shape[2:], spans, strides)]
    within_limit([size + sum(margin) for size, margin in zip(x.shape, margins, strict=True)])
    padded = np.pad(x.index, margins, constant_values=-1)
    windows: Any = sliding_window_view(padded, tuple(spans), tuple(range(2, x.ndim)))
    windows = windows[(..., *(slice(None, None, step) for step in (*strides, *dilations)))]
    within_limit(windows.shape)
    lines = np.moveaxis(windows, 1, rank + 1).reshape(len(padded), *windows.shape[2:-rank], -1)
    rows = tensors.rows_along(as_tensor(move(x, lambda array: array.reshape(len(array), -1))), 1)
    if rows is not None:
        rows = np.broadcast_to(rows.reshape(-1, *[1] * (rank + 1)), lines.shape)
    within_limit([weight.size, group])
    matrix = block_diag(*np.split(weight.reshape(len(weight), -1), group))
    offset = None if bias is None else known(bias, "bias")
    result = linear(Tensor(x.node, lines, rows, x.batch), matrix, offset)
    return move(result, lambda array: np.moveaxis(array, -1, 1))


def _margins(
    mode: str, pads: list[int] | None, sizes: Sequence[int], spans: list[int], strides: list[int]
) -> list[tuple[int, int]]:
    if mode in ("NOTSET", "") or (mode == "VALID" and not any(pads or [])):
        pads = pads or [0] * 2 * len(sizes)
        return list(zip(pads[: len(sizes)], pads[len(sizes) :], strict=True))
    if mode not in ("SAME_UPPER", "SAME_LOWER") or any(pads or []):
        raise InputError(f"its auto_pad = {mode} with pads = {pads} has no meaning.")
    totals = [
        max(0, (size - 1) // stride * stride + span - size)
        for size, span, stride in zip(sizes, spans, strides, strict=True)
    ]
    halves = [(total // 2, total - total // 2) for total in totals]
    return halves if mode == "SAME_UPPER" else [(late, early) for early, late in halves]


def _batch_normalization(
    context: Context,
    x: TensorLike,
    scale: TensorLike,
    bias: TensorLike,
    mean: TensorLike,
    variance: TensorLike,
    /,
    *,
    epsilon: float = _EPSILON,
    momentum: float = 0.9,
    spatial: int = 1,
    is_test: int = 0,
    training_mode: int = 0,
) -> TensorLike:
    refuse_training(training_mode or context.outputs > 1 or (context.opset < 7 and not is_test))
    if x.ndim == 1:  # The input has one channel, or is a single sample with no batch axis.
        shape = scale.shape if scale.shape == x.shape else (1,)
    else:
        shape = (x.shape[1], *[1] * (x.ndim - 2)) if spatial else x.shape[1:]
    scale, bias, mean, variance = (
        move(value, lambda array: array.reshape(shape)) for value in (scale, bias, mean, variance)
    )
    if not (known(variance, "variance").astype(np.float64) + epsilon > 0).all():
        raise InputError("a variance is not positive. Export the network again.")
    gain = combine("div", scale, combine("sqrt", combine("add", variance, np.array(epsilon))))
    return combine("add", combine("mul", combine("sub", x, mean), gain), bias)


def _layer_normalization(
    _: Context,
    x: TensorLike,
    scale: TensorLike,
    bias: TensorLike | None = None,
    /,
    *,
    axis: int = -1,
    epsilon: float = _EPSILON,
    stash_type: int = 1,
) -> TensorLike:
    axes = range(normalize_axis_index(axis, x.ndim), x.ndim)
    scaled = combine("mul", normalised(x, axes, epsilon), scale)
    return scaled if bias is None else combine("add", scaled, bias)


def normalised(x: TensorLike, axes: Sequence[int], epsilon: float) -> TensorLike:
    centred = combine("sub", x, reduced("mean", x, axes))
    variance = reduced("mean", combine("power", centred, np.array(2.0)), axes)
    return combine("div", centred, combine("sqrt", combine("add", variance, np.array(epsilon))))


def softmax(x: TensorLike, axes: Sequence[int]) -> TensorLike:
    powers = combine("exp", combine("sub", x, reduced("max", x, axes)))
    return combine("div", powers, reduced("add", powers, axes))


def log_softmax(x: TensorLike, axes: Sequence[int]) -> TensorLike:
    return combine("sub", x, reduced("log_sum_exp", x, axes))


def _along_softmax_axes(
    function: Callable[[TensorLike, Sequence[int]], TensorLike],
    context: Context,
    x: TensorLike,
    /,
    *,
    axis: int | None = None,
) -> TensorLike:
    if context.opset >= 13:
        return function(x, [-1 if axis is None else axis])
    return function(x, range(normalize_axis_index(1 if axis is None else axis, x.ndim), x.ndim))


def reduced(op: str, x: TensorLike, axes: Sequence[int], *, keep: bool = True) -> TensorLike:
    """Reduce by add, mean, mul, min, max, norm_1, norm_2, sum_square or log_sum_exp."""
    if op == "norm_1":
        return reduced("add", combine("abs", x), axes, keep=keep)
    if op == "norm_2":
        return combine("sqrt", reduced("sum_square", x, axes, keep=keep))
    if op == "sum_square":
        return reduced("add", combine("power", x, np.array(2.0)), axes, keep=keep)
    if op == "log_sum_exp":  # The largest term is taken out, so that no power overflows.
        powers = combine("exp", combine("sub", x, reduced("max", x, axes)))
        logarithm = combine("log", reduced("add", powers, axes, keep=keep))
        return combine("add", logarithm, reduced("max", x, axes, keep=keep))
    gone = normalize_axis_tuple(tuple(axes), x.ndim)
    kept = [axis for axis in range(x.ndim) if axis not in gone]
    count = math.prod(x.shape[axis] for axis in gone)
    shape = [
        1 if axis in gone else size for axis, size in enumerate(x.shape) if keep or axis in kept
    ]
    lines = move(transpose(x, [*kept, *gone]), lambda array: array.reshape(-1, count))
    if op in ("add", "mean"):
        lines = linear(compact(as_tensor(lines)), np.ones((1, count)))
        lines = combine("div", lines, np.array(float(count))) if op == "mean" else lines
    if op == "mul":
        factors = (move(lines, partial(np.take, indices=[i], axis=1)) for i in range(count))
        lines = functools.reduce(partial(combine, "mul"), factors)
    while (width := lines.shape[1]) > 1:
        # An odd middle element is in both halves, which changes no minimum or maximum.
        halves = np.arange((width + 1) // 2), np.arange(width // 2, width)
        lines = combine(op, *(move(lines, partial(np.take, indices=i, axis=1)) for i in halves))
    return move(lines, lambda array: array.reshape(shape))


def _reduce(
    op: str,
    _: Context,
    x: TensorLike,
    given: TensorLike | None = None,
    /,
    *,
    axes: list[int] | None = None,
    keepdims: int = 1,
    noop_with_empty_axes: int = 0,
) -> TensorLike:
    if isinstance(x, np.ndarray) and x.dtype.kind != "f":
        raise InputError("it is not supported on integers.")
    chosen = integers(given, axes, "axes") or ([] if noop_with_empty_axes else range(x.ndim))
    return reduced(op, x, chosen, keep=bool(keepdims))


def _scaler(
    context: Context,
    x: TensorLike,
    /,
    *,
    offset: Sequence[float] = (0.0,),
    scale: Sequence[float] = (1.0,),
) -> TensorLike:
    """scikit-learn's scalers: (x − offset) · scale, whose result is always float32."""
    if context.input_types[0] == TensorProto.DOUBLE:
        context.notes.append(CAST_NOTE)
    if x.ndim > 2 and max(len(offset), len(scale)) > 1:
        raise InputError("it needs an input [batch, features].")
    return combine("mul", combine("sub", x, np.array(offset)), np.array(scale))


LAYER_OPERATORS: dict[str, Callable[..., Any]] = {
    "BatchNormalization": _batch_normalization,
    "Conv": _conv,
    "Gemm": _gemm,
    "LayerNormalization": _layer_normalization,
    "MatMul": lambda _, a, b, /: matmul(a, b),
    "ReduceMax": partial(_reduce, "max"),
    "ReduceMean": partial(_reduce, "mean"),
    "ReduceMin": partial(_reduce, "min"),
    "ReduceSum": partial(_reduce, "add"),
    "ReduceL1": partial(_reduce, "norm_1"),
    "ReduceL2": partial(_reduce, "norm_2"),
    "ReduceLogSumExp": partial(_reduce, "log_sum_exp"),
    "ReduceProd": partial(_reduce, "mul"),
    "ReduceSumSquare": partial(_reduce, "sum_square"),
    "LogSoftmax": partial(_along_softmax_axes, log_softmax),
    "Scaler": _scaler,
    "Softmax": partial(_along_softmax_axes, softmax),
}
