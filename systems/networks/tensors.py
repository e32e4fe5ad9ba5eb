"""Tensors whose elements are outputs of the graph.

A model works on a batch, and a graph on one sample. So each element records which output of a
node it is, and for which row of the batch. Whatever mixes rows, or treats them differently,
raises `MixedRowsError`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from systems.arrays import Floats, Ints
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node

MAX_ELEMENTS = 2**24

Array = NDArray[Any]


class MixedRowsError(InputError):
    """The model is not one function applied to each row of a batch."""


def _mixed() -> MixedRowsError:
    return MixedRowsError(
        "it mixes the rows of a batch, or treats them differently, so the model is not a "
        "function of one sample. Export a model that treats each row alone."
    )


@dataclass(frozen=True, eq=False)
class Tensor:
    """Element e is output `index[e]` of `node`, at row `rows[e]` of a batch of `batch` rows.

    A tensor that does not depend on the model's input has no `rows`.
    """

    node: Node
    index: Ints
    rows: Ints | None = None
    batch: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def ndim(self) -> int:
        return self.index.ndim


TensorLike = Tensor | Array


def within_limit(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape, if an array of it is small enough to make."""
    sizes = tuple(map(int, shape))
    if math.prod(max(size, 1) for size in sizes) > MAX_ELEMENTS:
        raise InputError(
            f"it needs an array of shape {list(sizes)}, above the limit of {MAX_ELEMENTS:,} "
            "elements. Use a smaller network, or a batch of one."
        )
    return sizes


def as_tensor(value: TensorLike) -> Tensor:
    """The value, with a stored array turned into a constant of the graph."""
    if isinstance(value, Tensor):
        return value
    return Tensor(graph.constant(value), np.arange(value.size).reshape(value.shape))


def move(value: TensorLike, rearrange: Callable[[Array], Any]) -> TensorLike:
    """Apply a function that only moves, drops or repeats elements."""
    if not isinstance(value, Tensor):
        return np.asarray(rearrange(value))
    rows = None if value.rows is None else np.asarray(rearrange(value.rows))
    return Tensor(value.node, np.asarray(rearrange(value.index)), rows, value.batch)


def broadcast(value: TensorLike, shape: Sequence[int]) -> TensorLike:
    return move(value, lambda array: np.broadcast_to(array, within_limit(shape)))


def compact(x: Tensor, select: Callable[[Node, Ints], Node] = graph.select) -> Tensor:
    """The same tensor, on a node that holds just one row's elements, in order."""
    places = _places(x.rows, x.batch, x.index.size)
    node = select(x.node, _shared(x.index.ravel(), places))
    return Tensor(node, _numbered(places).reshape(x.shape), x.rows, x.batch)


def elementwise(function: Callable[..., Node], *values: TensorLike) -> Tensor:
    """Apply a function of nodes to tensors, with NumPy's broadcasting."""
    shape = np.broadcast_shapes(*(value.shape for value in values))
    tensors = [as_tensor(broadcast(as_tensor(value), shape)) for value in values]
    lead = next((x for x in tensors if x.rows is not None), tensors[0])
    if any(x.rows is not None and (x.rows != lead.rows).any() for x in tensors):
        raise _mixed()
    places = _places(lead.rows, lead.batch, lead.index.size)
    node = function(*(_one_row(x, places) for x in tensors))
    return Tensor(node, _numbered(places).reshape(shape), lead.rows, lead.batch)


def linear(x: Tensor, weight: Array, bias: Array | None = None) -> Tensor:
    """`x @ weight.T + bias` along the last axis. An index of -1 in `x` stands for zero."""
    outputs, inputs = weight.shape
    if x.shape[-1] != inputs:
        raise InputError(f"its weight takes {inputs} values, but is given {x.shape[-1]}.")
    shape = within_limit((*x.shape[:-1], outputs))
    line_rows = None if x.rows is None else _one_row_along(x.rows, -1)
    places = _places(line_rows, x.batch, x.index.size // inputs)
    lines = _shared(x.index.reshape(-1, inputs), places)
    matrix: Floats = np.zeros(within_limit((len(lines), outputs, x.node.width)))
    for block, line in zip(matrix, lines, strict=True):
        block[:, line[line >= 0]] = weight[:, line >= 0]
        if len(np.unique(line[line >= 0])) < (line >= 0).sum():
            raise AssertionError("A tensor must be compacted before it meets a weight.")
    offset = np.zeros(outputs) if bias is None else np.broadcast_to(bias, outputs)
    node = graph.affine(x.node, matrix.reshape(-1, x.node.width), np.tile(offset, len(lines)))
    index = (_numbered(places)[:, None] * outputs + np.arange(outputs)).reshape(shape)
    rows = None if line_rows is None else np.broadcast_to(line_rows, shape)
    return Tensor(node, index, rows, x.batch)


def join(values: Sequence[TensorLike], axis: int) -> Tensor:
    """Concatenate along an axis."""
    within_limit([sum(math.prod(value.shape) for value in values)])
    tensors = [as_tensor(value) for value in values if math.prod(value.shape)]
    lead = next((x for x in tensors if x.rows is not None), None)
    if lead is not None:
        tensors = [x if x.rows is not None else _beside(x, lead, axis) for x in tensors]
    tensors = [compact(x) for x in tensors]
    starts = np.cumsum([0, *(x.node.width for x in tensors)])
    index = np.concatenate([x.index + at for x, at in zip(tensors, starts, strict=False)], axis)
    node = graph.concat([x.node for x in tensors])
    if lead is None:
        return Tensor(node, index)
    rows = np.concatenate([x.rows for x in tensors if x.rows is not None], axis)
    return Tensor(node, index, rows, lead.batch)


def rows_along(x: Tensor, axis: int) -> Ints | None:
    """The row that each line along `axis` belongs to."""
    return None if x.rows is None else _one_row_along(x.rows, axis)


def _beside(constant: Tensor, lead: Tensor, axis: int) -> Tensor:
    """A constant, with the rows of the tensor that it is about to join."""
    assert lead.rows is not None
    rows = np.broadcast_to(_one_row_along(lead.rows, axis), constant.shape)
    places = _places(rows, lead.batch, rows.size)
    index = _numbered(places).reshape(constant.shape)
    return Tensor(_one_row(constant, places), index, rows, lead.batch)


def _one_row_along(rows: Ints, axis: int) -> Ints:
    """The row of each line along `axis`. A line that crosses rows is an error."""
    first = np.take(rows, [0], axis)
    if (rows != first).any():
        raise _mixed()
    return first


def _one_row(x: Tensor, places: Ints) -> Node:
    """A node of the elements that `x` has at each row's places, which must be the same."""
    if x.node.op == "constant":
        return graph.constant(_shared(x.node.data[0][x.index.ravel()], places))
    index = x.index.ravel()
    if x.rows is None and len(places) > 1:
        # A constant that was expanded to the batch has a copy of each element for each row.
        index = _first_equal_elements(x.node)[index]
    return graph.select(x.node, _shared(index, places))


def _first_equal_elements(output: Node) -> Ints:
    """For each element of a node, the first element that is computed by the same formula."""
    formulas: dict[Any, int] = {}
    numbers: dict[Node, Ints] = {}
    for node in graph.walk([output]):
        args = [numbers[arg] for arg in node.args]
        keys: list[Any]
        if node.op == "select":
            numbers[node] = args[0][node.data[0]]
            continue
        if node.op == "concat":
            numbers[node] = np.concatenate(args)
            continue
        if node.op == "affine":
            keys = [
                (row[row != 0].tobytes(), args[0][row != 0].tobytes(), bias)
                for row, bias in zip(*node.data, strict=True)
            ]
        else:
            keys = list(zip(*(args or node.data or [[node.name]]), strict=True))
        numbers[node] = np.array([formulas.setdefault((node.op, k), len(formulas)) for k in keys])
    _, first, inverse = np.unique(numbers[output], return_index=True, return_inverse=True)
    return first[inverse]


def _places(rows: Ints | None, batch: int, size: int) -> Ints:
    """The flat positions of each row's elements, [batch, elements of a row]."""
    if size == 0:
        raise InputError("it has an empty result. Remove it.")
    if rows is None or batch == 1:
        return np.arange(size)[None]
    if np.ptp(np.bincount(rows.ravel(), minlength=batch)):
        raise _mixed()
    return np.argsort(rows.ravel(), kind="stable").reshape(batch, -1)


def _shared(items: Array, places: Ints) -> Array:
    """One row's items, which every row must share."""
    by_row = items[places]
    if (by_row != by_row[0]).any():
        raise _mixed()
    return np.asarray(by_row[0])


def _numbered(places: Ints) -> Ints:
    """For each flat position, its number within its own row."""
    index = np.empty(places.size, dtype=np.int64)
    index[places] = np.arange(places.shape[1])
    return index
