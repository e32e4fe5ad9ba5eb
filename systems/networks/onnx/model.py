"""An ONNX file as plain data: its inputs, its constants, and its nodes in order, all checked."""

import graphlib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from onnx import AttributeProto, TensorProto, defs, helper, inliner, numpy_helper

from systems.errors import InputError
from systems.io.files import located
from systems.networks.onnx.einsum import einsum
from systems.networks.onnx.elementwise import ELEMENTWISE_OPERATORS
from systems.networks.onnx.layers import LAYER_OPERATORS
from systems.networks.onnx.shapes import SHAPE_OPERATORS
from systems.networks.tensors import Array, within_limit

OPERATORS = SHAPE_OPERATORS | ELEMENTWISE_OPERATORS | LAYER_OPERATORS
OPERATORS["Einsum"] = lambda _, /, *operands, equation: einsum(equation, operands)
OLDEST_OPSET = 6
NEWEST_OPSET = 28
MAX_NODES = 100_000
MAX_NUMBERS = 2**26

_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)
_DOMAINS = ("", "ai.onnx")
_ML_DOMAIN = "ai.onnx.ml"  # Of its operators, only scikit-learn's Scaler is read.
_MAX_CALL_DEPTH = 64
_INTEGER_RESULTS = ("Shape", "Size")
_BOOLEAN_RESULTS = ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Not")


@dataclass(frozen=True)
class OnnxNode:
    """A node of the file, with the function that carries out its operator."""

    place: str  # What error messages call the node.
    op: str
    operator: Callable[..., Any]
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]
    input_types: list[int]


class Model:
    """`inputs` gives each shape, with None for a size that the file leaves open."""

    def __init__(self, content: bytes, folder: Path) -> None:
        try:
            proto = onnx.load_model_from_string(content)
        except (DecodeError, ValueError):
            proto = onnx.ModelProto()
        if not proto.graph.output:
            raise InputError("is not an ONNX model, or is damaged. Export it again.")
        proto = _with_functions_inlined(proto)
        self.folder = folder
        self.numbers = 0
        self.precisions: set[str] = set()
        self.producer = proto.producer_name
        self.metadata = {entry.key: entry.value for entry in proto.metadata_props}
        self.opset = _opset(proto)
        self.local = {(function.domain, function.name) for function in proto.functions}
        self.constants: dict[str, Array] = {}
        for tensor in proto.graph.initializer:
            with located(f"weight '{tensor.name}'"):
                if tensor.name in self.constants:
                    raise InputError("is defined twice. Export the model again.")
                self.constants[tensor.name] = self._array(tensor)
        inputs = [entry for entry in proto.graph.input if entry.name not in self.constants]
        self.inputs = {entry.name: _shape(entry) for entry in inputs}
        if not inputs or len(self.inputs) < len(inputs):
            raise InputError("has no inputs, or two of one name. Export it again.")
        self.types = {tensor.name: tensor.data_type for tensor in proto.graph.initializer}
        self.types |= {entry.name: entry.type.tensor_type.elem_type for entry in inputs}
        self.outputs = [entry.name for entry in proto.graph.output]
        self.steps = self._steps(proto.graph)
        needed = {name for step in self.steps for name in step.inputs} | set(self.outputs)
        self.unneeded_constants = [name for name in self.constants if name not in needed]
        # These are read by no node at all, not even by one that leads to no output.
        self.unread = self.constants.keys() - {x for node in proto.graph.node for x in node.input}

    def _steps(self, graph: onnx.GraphProto) -> list[OnnxNode]:
        """The nodes that the outputs need, each after those that it needs."""
        makers: dict[str, int | None] = dict.fromkeys(["", *self.constants, *self.inputs])
        for number, node in enumerate(graph.node):
            for name in filter(None, node.output):
                if name in makers:
                    raise InputError(f"{_place(node)}: '{name}' is defined twice.")
                makers[name] = number

        def needs(names: Any) -> list[int]:
            if missing := [name for name in names if name not in makers]:
                raise InputError(f"nothing defines '{missing[0]}'. Export the model again.")
            return [number for name in names if (number := makers[name]) is not None]

        needed: dict[int, list[int]] = {}
        waiting = needs(self.outputs)
        while waiting:
            if (number := waiting.pop()) not in needed:
                needed[number] = needs(graph.node[number].input)
                waiting += needed[number]
        try:
            order = list(graphlib.TopologicalSorter(needed).static_order())
        except graphlib.CycleError:
            raise InputError("its nodes form a cycle. Export it again.") from None
        return [self._step(graph.node[number]) for number in order]

    def _step(self, node: onnx.NodeProto) -> OnnxNode:
        with located(_place(node)):
            domain = _ML_DOMAIN if node.op_type == "Scaler" else ""
            is_standard = node.domain == domain if domain else node.domain in _DOMAINS
            if not is_standard or (node.domain, node.op_type) in self.local:
                raise InputError(
                    f"it is a custom operator, of the domain '{node.domain}'. "
                    "Export with standard operators only."
                )
            if node.op_type not in OPERATORS or not defs.has(node.op_type, self.opset, domain):
                raise InputError(
                    f"this operator is not supported in opset {self.opset}. "
                    "docs/networks.md lists those that are."
                )
            schema = defs.get_schema(node.op_type, self.opset, domain)
            operator = OPERATORS[node.op_type]
            if not schema.min_input <= len(node.input) <= schema.max_input:
                raise InputError(f"it cannot take {len(node.input)} inputs.")
            attributes = {}
            for entry in node.attribute:
                rule: Any = schema.attributes.get(entry.name)
                if rule is None or int(rule.type) != entry.type or entry.name in attributes:
                    raise InputError(
                        f"opset {self.opset} gives it no such attribute as '{entry.name}'."
                    )
                attributes[entry.name] = self._attribute(entry)
            try:
                inspect.signature(operator).bind(None, *node.input, **attributes)
            except TypeError as error:
                raise InputError(f"this form is not supported ({error}).") from None
        outputs = list(node.output)
        while not outputs[-1]:
            outputs.pop()
        types = [self.types.get(name, TensorProto.UNDEFINED) for name in node.input]
        self.types |= dict.fromkeys(outputs, _result_type(node, types))
        inputs = list(node.input)
        return OnnxNode(_place(node), node.op_type, operator, inputs, outputs, attributes, types)

    def _attribute(self, entry: AttributeProto) -> Any:
        if entry.type == AttributeProto.TENSOR:
            return self._array(entry.t)
        value = helper.get_attribute_value(entry)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def _array(self, tensor: TensorProto) -> Array:
        self.numbers += math.prod(within_limit(tensor.dims))
        if self.numbers > MAX_NUMBERS or min(tensor.dims, default=0) < 0:
            raise InputError(f"takes the model above the limit of {MAX_NUMBERS:,} numbers.")
        try:
            if tensor.data_location == TensorProto.EXTERNAL:
                tensor.raw_data = self._external(tensor)
                tensor.data_location = TensorProto.DEFAULT
            array = numpy_helper.to_array(tensor)
        except InputError:
            raise
        except (KeyError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"is damaged ({error}). Export the model again.") from None
        if tensor.data_type in _FLOATS:
            self.precisions.add(array.dtype.name)
            if np.isnan(array).any():
                raise InputError("holds a NaN. Check the training, and export the model again.")
            return array.astype(np.float32) if array.itemsize < 4 else array
        if array.dtype.kind not in "iub":
            raise InputError(f"has the type {array.dtype}. Export in float32 or float64.")
        return array

    def _external(self, tensor: TensorProto) -> bytes:
        where = {entry.key: entry.value for entry in tensor.external_data}
        size = math.prod(tensor.dims) * helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
        try:
            path = (self.folder / where["location"]).resolve()
            if not path.is_relative_to(self.folder.resolve()) or not path.is_file():
                raise InputError(
                    f"its data should be in '{where['location']}', which is not a file inside "
                    "the model's folder. Put it beside the model."
                )
            if int(where.get("length", size)) != size:
                raise ValueError("its length does not fit its shape")
            with path.open("rb") as file:
                file.seek(int(where.get("offset", 0)))
                return bytes(file.read(size))
        except (OSError, RuntimeError) as error:
            raise InputError(f"its data cannot be read ({error}).") from None


def _with_functions_inlined(proto: onnx.ModelProto) -> onnx.ModelProto:
    """The model, with the nodes of each of its own functions in place of each call."""
    bodies: dict[tuple[str, str], list[onnx.NodeProto]] = {}
    for function in proto.functions:
        bodies.setdefault((function.domain, function.name), []).extend(function.node)
    sizes: dict[tuple[str, str], int] = {}

    def size(nodes: Any, depth: int) -> int:
        """How many nodes there will be. It is found first, since calls can multiply it."""
        if depth > _MAX_CALL_DEPTH:
            raise InputError("its functions call themselves. Export it without local functions.")
        total = 0
        for node in nodes:
            if (key := (node.domain, node.op_type)) in bodies and key not in sizes:
                sizes[key] = size(bodies[key], depth + 1)
            total += 1 + sizes.get(key, 0)
            for entry in node.attribute if bodies else ():
                total += sum(size(inner.node, depth + 1) for inner in (entry.g, *entry.graphs))
        return total

    if size(proto.graph.node, 0) > MAX_NODES:
        raise InputError(f"has more than the limit of {MAX_NODES:,} nodes.")
    if not sizes:
        return proto
    # The standard operators may be named by the functions alone.
    if not any(entry.domain in _DOMAINS for entry in proto.opset_import):
        imports = (entry for function in proto.functions for entry in function.opset_import)
        proto.opset_import.extend([entry for entry in imports if entry.domain in _DOMAINS][:1])
    _state_default_attributes(proto)
    try:
        return inliner.inline_local_functions(proto)
    except (RuntimeError, ValueError, onnx.checker.ValidationError) as error:
        raise InputError(f"its functions are damaged ({error}). Export it again.") from None


def _state_default_attributes(proto: onnx.ModelProto) -> None:
    """Write a function's default attributes into its calls, since the inliner may drop them."""
    defaults = {(f.domain, f.name, f.overload): f.attribute_proto for f in proto.functions}
    for nodes in (proto.graph.node, *(function.node for function in proto.functions)):
        for node in nodes:
            given = {entry.name for entry in node.attribute}
            stored = defaults.get((node.domain, node.op_type, node.overload), ())
            node.attribute.extend(entry for entry in stored if entry.name not in given)


def _result_type(node: onnx.NodeProto, input_types: list[int]) -> int:
    """The element type of a node's outputs, which a cast needs in order to know if it rounds."""
    attributes = {entry.name: entry for entry in node.attribute}
    if node.op_type == "Cast":
        return int(attributes["to"].i)
    if node.op_type in ("Constant", "ConstantOfShape"):
        if "value" in attributes:
            return int(attributes["value"].t.data_type)
        is_integer = attributes.keys() & {"value_int", "value_ints"}
        return TensorProto.INT64 if is_integer else TensorProto.FLOAT
    if node.op_type in _INTEGER_RESULTS:
        return TensorProto.INT64
    if node.op_type in _BOOLEAN_RESULTS:
        return TensorProto.BOOL
    if node.op_type == "Scaler":
        return TensorProto.FLOAT
    return input_types[node.op_type in ("CastLike", "Where")]


def _place(node: onnx.NodeProto) -> str:
    return f"node '{node.name or ', '.join(map(str, node.output))}' ({node.op_type})"


def _opset(proto: onnx.ModelProto) -> int:
    versions = {entry.version for entry in proto.opset_import if entry.domain in _DOMAINS}
    newest = min(NEWEST_OPSET, defs.onnx_opset_version())
    if len(versions) != 1 or not OLDEST_OPSET <= min(versions) <= newest:
        raise InputError(
            f"uses opset {', '.join(map(str, sorted(versions))) or 'none'}. "
            f"Export it with one from {OLDEST_OPSET} to {newest}."
        )
    return int(min(versions))


def _shape(entry: onnx.ValueInfoProto) -> list[int | None]:
    kind = entry.type.tensor_type
    shape = [dim.dim_value if dim.dim_value > 0 else None for dim in kind.shape.dim]
    if kind.elem_type not in _FLOATS or not kind.HasField("shape") or shape.count(None) > 1:
        raise InputError(
            f"input '{entry.name}' must be floating point, with every size fixed but the "
            "batch's. Export it so."
        )
    return shape
