"""The ONNX operators that make constants, or only move elements.

Each takes a `Context`, then the node's inputs, then by keyword the attributes that it supports.
A setting that moved from an attribute to an input in a later opset is accepted as either.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from onnx import TensorProto, helper

from systems.errors import InputError
from systems.networks.network import CAST_NOTE
from systems.networks.tensors import (
    Array,
    Tensor,
    TensorLike,
    broadcast,
    compact,
    join,
    move,
    within_limit,
)
from systems.networks.tidying import pick


@dataclass(frozen=True)
class Context:
    """What an operator needs to know about its node, beyond the inputs and the attributes."""

    opset: int
    outputs: int  # How many outputs the node has.
    notes: list[str]
    input_types: Sequence[int]  # The ONNX element type of each input.
    is_verbatim: bool  # Whether sacbf wrote the file, which must then come back node for node.


def known(value: Any, what: str) -> Array:
    """The value, which must not depend on the model's input."""
    if not isinstance(value, np.ndarray):
        raise InputError(f"its {what} must be a stored constant. Export it as one.")
    return value


def integers(
    given: TensorLike | None, attribute: Sequence[int] | None, what: str
) -> list[int] | None:
    if given is None:
        return None if attribute is None else list(attribute)
    return _integers(given, what)


def _integers(given: TensorLike, what: str) -> list[int]:
    array = known(given, what)
    if array.dtype.kind not in "iu":
        raise InputError(f"its {what} must be integers.")
    return [int(item) for item in array.ravel()]


def _constant(
    _: Context,
    /,
    *,
    value: Array | None = None,
    value_float: float | None = None,
    value_floats: list[float] | None = None,
    value_int: int | None = None,
    value_ints: list[int] | None = None,
) -> Array:
    options = (value, value_float, value_floats, value_int, value_ints)
    (given,) = (option for option in options if option is not None)
    return np.asarray(given, dtype=np.int64 if value_ints is not None else None)


def _constant_of_shape(_: Context, shape: TensorLike, /, *, value: Array | None = None) -> Array:
    fill = np.float32(0) if value is None else value.reshape(())
    return np.full(within_limit(_integers(shape, "shape")), fill)


def _range(_: Context, start: TensorLike, limit: TensorLike, delta: TensorLike, /) -> Array:
    steps = range(*(_integers(value, "limits")[0] for value in (start, limit, delta)))
    within_limit([len(steps)])
    return np.array(steps, dtype=np.int64)


def _shape(_: Context, x: TensorLike, /, *, start: int = 0, end: int | None = None) -> Array:
    return np.array(x.shape[start:end], dtype=np.int64)


def _cast(
    context: Context, x: TensorLike, /, *, to: int, saturate: int = 1, round_mode: str = "up"
) -> TensorLike:
    source = context.input_types[0]
    kind = helper.tensor_dtype_to_np_dtype(to)
    if to == source:
        return x
    if isinstance(x, Tensor) and to in (TensorProto.FLOAT, TensorProto.DOUBLE):
        if source == TensorProto.DOUBLE:
            context.notes.append(CAST_NOTE)
        return x
    if isinstance(x, Tensor) or kind.kind not in "fiub":
        raise InputError(f"it rounds to {kind}. Export the network in float32 or float64.")
    return x.astype(kind)


def _cast_like(
    context: Context,
    x: TensorLike,
    _like: TensorLike,
    /,
    *,
    saturate: int = 1,
    round_mode: str = "up",
) -> TensorLike:
    return _cast(context, x, to=context.input_types[1])


def _dropout(
    context: Context,
    x: TensorLike,
    _ratio: TensorLike | None = None,
    training: TensorLike | None = None,
    /,
    *,
    ratio: float = 0.5,
    seed: int = 0,
    is_test: int = 0,
) -> TensorLike:
    refuse_training(
        (context.opset < 7 and not is_test)
        or (training is not None and known(training, "training mode").any())
    )
    return x


def refuse_training(training: Any) -> None:
    if training:
        raise InputError("it is in training mode. Call model.eval() before exporting.")


def _reshape(_: Context, x: TensorLike, shape: TensorLike, /, *, allowzero: int = 0) -> TensorLike:
    sizes = _integers(shape, "shape")
    if min(sizes, default=0) < -1:
        raise InputError(f"{sizes} is not a shape.")
    sizes = [x.shape[i] if size == 0 and not allowzero else size for i, size in enumerate(sizes)]
    return move(x, lambda array: array.reshape(sizes))


def _flatten(_: Context, x: TensorLike, /, *, axis: int = 1) -> TensorLike:
    if abs(axis) > x.ndim:
        raise InputError(f"it has no axis {axis}.")
    return move(x, lambda array: array.reshape(math.prod(x.shape[:axis]), -1))


def _squeeze(
    _: Context, x: TensorLike, given: TensorLike | None = None, /, *, axes: list[int] | None = None
) -> TensorLike:
    chosen = integers(given, axes, "axes")
    return move(x, lambda array: np.squeeze(array, tuple(chosen) if chosen else None))


def _unsqueeze(
    _: Context, x: TensorLike, given: TensorLike | None = None, /, *, axes: list[int] | None = None
) -> TensorLike:
    return move(x, lambda array: np.expand_dims(array, integers(given, axes, "axes") or []))


def transpose(x: TensorLike, perm: Sequence[int] | None = None) -> TensorLike:
    return move(x, lambda array: np.transpose(array, perm))


def _concat(_: Context, /, *values: TensorLike, axis: int) -> TensorLike:
    within_limit([sum(math.prod(value.shape) for value in values)])
    arrays = [value for value in values if isinstance(value, np.ndarray)]
    return np.concatenate(arrays, axis) if len(arrays) == len(values) else join(values, axis)


def _cut(x: TensorLike, cuts: dict[int, slice]) -> TensorLike:
    part = move(x, lambda array: array[tuple(cuts.get(i, slice(None)) for i in range(x.ndim))])
    if isinstance(part, Tensor):
        return compact(part, pick) if part.index.size else np.zeros(part.shape)
    return part


def _slice(
    _: Context,
    x: TensorLike,
    given_starts: TensorLike | None = None,
    given_ends: TensorLike | None = None,
    given_axes: TensorLike | None = None,
    given_steps: TensorLike | None = None,
    /,
    *,
    starts: list[int] | None = None,
    ends: list[int] | None = None,
    axes: list[int] | None = None,
) -> TensorLike:
    firsts = integers(given_starts, starts, "starts") or []
    lasts = integers(given_ends, ends, "ends") or []
    along = integers(given_axes, axes, "axes") or range(len(firsts))
    steps = integers(given_steps, None, "steps") or [1] * len(firsts)
    # Going backwards, ONNX clamps a start before the first element to it, and Python does not.
    cuts = {
        normalize_axis_index(axis, x.ndim): slice(max(first, -x.shape[axis]), last, step)
        for axis, first, last, step in zip(along, firsts, lasts, steps, strict=True)
    }
    if len(cuts) < len(firsts):
        raise InputError("it names an axis twice.")
    return _cut(x, cuts)


def _split(
    context: Context,
    x: TensorLike,
    given: TensorLike | None = None,
    /,
    *,
    axis: int = 0,
    split: list[int] | None = None,
    num_outputs: int | None = None,
) -> list[TensorLike]:
    length = x.shape[axis]
    count = context.outputs
    each = -(-length // count)
    sizes = integers(given, split, "sizes") or [*[each] * (count - 1), length - each * (count - 1)]
    if (sum(sizes), len(sizes), num_outputs or count) != (length, count, count) or min(sizes) < 0:
        raise InputError(f"it cannot split {length} values into {count} parts of sizes {sizes}.")
    ends = np.cumsum(sizes)
    return [_cut(x, {axis % x.ndim: slice(e - n, e)}) for n, e in zip(sizes, ends, strict=True)]


def _gather(_: Context, x: TensorLike, indices: TensorLike, /, *, axis: int = 0) -> TensorLike:
    chosen = np.array(_integers(indices, "indices"), dtype=np.int64).reshape(indices.shape)
    within_limit([math.prod(x.shape) // x.shape[axis], chosen.size])
    return move(x, partial(np.take, indices=chosen, axis=axis))


def _expand(_: Context, x: TensorLike, shape: TensorLike, /) -> TensorLike:
    return broadcast(x, np.broadcast_shapes(x.shape, within_limit(_integers(shape, "shape"))))


def _tile(_: Context, x: TensorLike, repeats: TensorLike, /) -> TensorLike:
    counts = _integers(repeats, "repeats")
    within_limit([size * count for size, count in zip(x.shape, counts, strict=True)])
    return move(x, lambda array: np.tile(array, counts))


SHAPE_OPERATORS: dict[str, Callable[..., Any]] = {
    "Cast": _cast,
    "CastLike": _cast_like,
    "Concat": _concat,
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Dropout": _dropout,
    "Expand": _expand,
    "Flatten": _flatten,
    "Gather": _gather,
    "Identity": lambda _, x, /: x,
    "Range": _range,
    "Reshape": _reshape,
    "Shape": _shape,
    "Size": lambda _, x, /: np.array(math.prod(x.shape)),
    "Slice": _slice,
    "Split": _split,
    "Squeeze": _squeeze,
    "Tile": _tile,
    "Transpose": lambda _, x, /, *, perm=None: transpose(x, perm),
    "Unsqueeze": _unsqueeze,
}
