"""Run an ONNX model on symbolic inputs, which gives its graph."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import TensorProto

from systems.errors import InputError
from systems.expressions import graph
from systems.io.files import located
from systems.networks.accounting import Accounting, is_symbol
from systems.networks.dense import LoadOptions, listed
from systems.networks.entries import flatten
from systems.networks.network import MAX_INPUTS, Network, input_names, precision_notes
from systems.networks.onnx.elementwise import Inequality, choose
from systems.networks.onnx.model import MAX_NUMBERS, Model, OnnxNode
from systems.networks.onnx.shapes import Context
from systems.networks.onnx.writer import NOTE_KEY, PRODUCER
from systems.networks.tensors import MixedRowsError, Tensor, as_tensor, compact, within_limit
from systems.networks.tidying import tidy
from systems.networks.vocabulary import LAYER, SCALING, has

# For each input: its shape, and which axis counts the rows of the batch, if any does.
Layout = dict[str, tuple[tuple[int, ...], int | None]]

# What NumPy raises when the shapes or the settings of a node do not fit together.
_MISFITS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


def read_onnx(content: bytes, folder: Path, options: LoadOptions) -> Network:
    """The function of one sample that a model computes. `folder` holds its external data."""
    model = Model(content, folder)
    network = _read_graph(model)
    return replace(network, notes=(*network.notes, *_left_out(model, network.node.width, options)))


def _left_out(model: Model, outputs: int, options: LoadOptions) -> list[str]:
    """Account for the metadata, and for the weights that the outputs do not need.

    The graph fixes the layers, so only scaling or a last layer can be missing from it.
    """
    metadata = {k: v for k, v in model.metadata.items() if not str(k).startswith(NOTE_KEY)}
    unused: dict[str, Any] = {"metadata": metadata} if metadata else {}
    harmless = []
    for name in model.unneeded_constants:
        if name in model.unread and _may_belong(str(name), model.constants[name], outputs):
            unused[name] = model.constants[name]
        else:
            harmless.append(str(name))
    notes = Accounting(options).notes(flatten(unused) if unused else {}, [], [])
    if harmless:
        notes.append(f"No output depends on these stored tensors: {listed(harmless, 200)}.")
    return notes


def _may_belong(name: str, value: Any, outputs: int) -> bool:
    """Whether a tensor that no node reads may be scaling, or a layer that takes the outputs."""
    if name.endswith("log_std"):  # PyTorch's exporters leave it behind. It sets the noise alone.
        return False
    last = name.rpartition(".")[2]
    is_float = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    is_next_layer = is_float and has(LAYER, last) and value.shape[1:] == (outputs,)
    return has(SCALING, name) or is_next_layer or (is_float and is_symbol(last, value))


def _read_graph(model: Model) -> Network:
    if any(None in shape for shape in model.inputs.values()):
        return _with_open_batch(model)
    faults = []
    for layout in _fixed_layouts(model):
        try:
            return _trace(model, layout)
        except MixedRowsError as fault:
            faults.append(fault)
    raise faults[0]


def _with_open_batch(model: Model) -> Network:
    """Read the model on a batch of one, and require the same function on a batch of two."""

    def layout(batch: int) -> Layout:
        return {
            name: (tuple(n or batch for n in shape), shape.index(None) if None in shape else None)
            for name, shape in model.inputs.items()
        }

    network = _trace(model, layout(1))
    if any(None not in shape for shape in model.inputs.values()):
        return network
    try:
        pair = _trace(model, layout(2))
    except MixedRowsError:
        raise
    except InputError:
        return network  # The model runs on one sample only, whatever its inputs declare.
    if pair.node is not network.node:
        points = np.random.default_rng(0).normal(size=(16, network.inputs))
        expected = network(points)
        # The two graphs may add the same terms in another order, which rounds differently.
        tolerance = 1e-12 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=0)
        if pair.outputs != network.outputs or not np.allclose(
            pair(points), expected, rtol=0, atol=tolerance, equal_nan=True
        ):
            raise InputError("its result depends on the size of the batch. Remove that part.")
    return network


def _fixed_layouts(model: Model) -> Iterator[Layout]:
    """The readings of inputs whose sizes are all fixed: a batch of rows, then of columns."""
    shapes = {name: tuple(n or 1 for n in shape) for name, shape in model.inputs.items()}
    ends = (0, -1) if all(len(shape) > 1 for shape in shapes.values()) else ()
    axes = [axis for axis in ends if len({shape[axis] for shape in shapes.values()}) == 1]
    for axis in axes:
        yield {name: (shape, axis) for name, shape in shapes.items()}
    if not axes:
        yield {name: (shape, None) for name, shape in shapes.items()}


def _inputs(layout: Layout) -> tuple[dict[str, Tensor], int]:
    tensors = {}
    count = 0
    for name, (shape, axis) in layout.items():
        sample = list(within_limit(shape))
        rows = np.zeros(shape, dtype=np.int64)
        batch = 1
        if axis is not None:
            batch = shape[axis]
            sample[axis] = 1
            np.moveaxis(rows, axis, -1)[...] = np.arange(batch)
        start = count
        count += math.prod(sample)
        if count > MAX_INPUTS:
            raise InputError(f"has more than the limit of {MAX_INPUTS:,} inputs.")
        node = graph.concat([graph.variable(name) for name in input_names(count)[start:]])
        index = np.broadcast_to(np.arange(node.width).reshape(sample), shape)
        tensors[name] = Tensor(node, index, rows, batch)
    return tensors, count


def _trace(model: Model, layout: Layout) -> Network:
    inputs, count = _inputs(layout)
    values: dict[str, Any] = {"": None, **model.constants, **inputs}
    # Our own files are read node for node, so that a saved graph comes back as it was.
    verbatim = model.producer == PRODUCER
    notes: list[str] = []
    spent = 0
    for step in model.steps:
        context = Context(model.opset, len(step.outputs), notes, step.input_types, verbatim)
        with located(step.place):
            results = _run(step, values, context)
            for name, result in zip(filter(None, step.outputs), results, strict=False):
                spent += _size(result)
                values[name] = as_tensor(result) if verbatim and step.op == "Constant" else result
            if spent > MAX_NUMBERS:
                raise InputError(f"it takes the graph above the limit of {MAX_NUMBERS:,} numbers.")
    batch = next(iter(inputs.values())).batch
    node = graph.concat([_output(name, values.get(name), batch) for name in model.outputs])
    if verbatim:
        kept = (text for key, text in model.metadata.items() if str(key).startswith(NOTE_KEY))
        return Network(count, node, tuple(map(str, kept)))
    if len(inputs) > 1:
        order = ", ".join(f"{name} ({x.node.width})" for name, x in inputs.items())
        notes.append(f"The inputs are taken in the order that the file declares: {order}.")
    if len(model.outputs) > 1:
        notes.append(f"The outputs are joined in this order: {', '.join(model.outputs)}.")
    if batch > 1:
        notes.append(f"The file is for batches of {batch} samples, which it treats alike.")
    return Network(count, tidy(node), (*dict.fromkeys(notes), *precision_notes(model.precisions)))


def _run(step: OnnxNode, values: dict[str, Any], context: Context) -> list[Any]:
    if missing := [name for name in step.inputs if name not in values]:
        raise InputError(f"it reads '{missing[0]}', which is an output that is not supported.")
    args = [values[name] for name in step.inputs]
    if step.op == "Cast" and isinstance(args[0], Inequality):
        if step.attributes["to"] == TensorProto.BOOL:
            return args
        if step.attributes["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE):
            return [compact(as_tensor(choose(args[0], np.ones(()), np.zeros(()), None)))]
    if any(isinstance(arg, Inequality) for arg in args[step.op in ("Where", "Not") :]):
        raise InputError("it uses a comparison, which only Where, Not and a Cast to float can.")
    try:
        with np.errstate(all="ignore"):
            result = step.operator(context, *args, **step.attributes)
        results = result if isinstance(result, list) else [result]
        return [
            compact(item) if isinstance(item, Tensor) else item
            for name, item in zip(step.outputs, results, strict=False)
            if name
        ]
    except InputError:
        raise
    except _MISFITS as error:
        shapes = [list(arg.shape) for arg in args if hasattr(arg, "shape")]
        raise InputError(f"it does not fit inputs of shapes {shapes} ({error}).") from None


def _size(value: Any) -> int:
    if isinstance(value, Tensor):
        layers = (node for node in (value.node, *value.node.args) if node.op == "affine")
        return value.index.size + sum(node.data[0].size for node in layers) // 4
    return int(getattr(value, "size", 0))


def _output(name: str, value: Any, batch: int) -> graph.Node:
    if not isinstance(value, Tensor | np.ndarray):
        raise InputError(f"its output '{name}' is not a number that the model computes.")
    tensor = as_tensor(value)
    if tensor.rows is None and batch > 1:
        raise InputError(f"its output '{name}' ignores the inputs. Export with a batch of one.")
    return compact(tensor).node
