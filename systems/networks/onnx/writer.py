"""Write a graph as a float64 ONNX model, one ONNX node for each of ours that ONNX has."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.networks.network import Network, input_vector
from systems.networks.onnx.angles import atan2_by_cases
from systems.networks.onnx.elementwise import NAMES

PRODUCER = "sacbf"
NOTE_KEY = "sacbf.note."

_OPSET = 17
_IR_VERSION = 8

# How every file that we write begins.
SIGNATURE: bytes = ModelProto(ir_version=_IR_VERSION, producer_name=PRODUCER).SerializeToString()


def write_onnx(network: Network) -> bytes:
    writer = _Writer(network.inputs)
    for node in graph.walk([network.node]):
        writer.add(node)
    writer.nodes.append(helper.make_node("Identity", [writer.batched(network.node)], ["output"]))
    ends = [
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, ["batch", width])]
        for name, width in (("input", network.inputs), ("output", network.outputs))
    ]
    model = helper.make_model(
        helper.make_graph(writer.nodes, "network", ends[0], ends[1], writer.weights),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name=PRODUCER,
    )
    helper.set_model_props(model, {f"{NOTE_KEY}{i}": note for i, note in enumerate(network.notes)})
    return bytes(model.SerializeToString())


class _Writer:
    """Each value is [batch, width], or [1, width] if it does not depend on the input."""

    def __init__(self, inputs: int) -> None:
        self.nodes: list[NodeProto] = []
        self.weights: list[TensorProto] = []
        self.names = {input_vector(inputs): "input"}
        self.fixed: set[Node] = set()

    def add(self, node: Node) -> None:
        if node.op != "variable" and all(arg in self.fixed for arg in node.args):
            self.fixed.add(node)
        if node.op != "variable" and node not in self.names:
            self.names[node] = self.translate(node)

    def translate(self, node: Node) -> str:
        if node.op in graph.NONDETERMINISTIC:
            raise InputError(f"ONNX cannot hold '{node.op}', which has no single value.")
        if node.op == "atan2":
            by_cases = atan2_by_cases(*node.args)
            for part in graph.walk([by_cases]):
                self.add(part)
            return self.names[by_cases]
        if node.op == "constant":
            return self.emit("Constant", [], value=numpy_helper.from_array(node.data[0][None]))
        if node.op == "concat":
            name = self.name if node in self.fixed else self.batched
            return self.emit("Concat", [name(arg) for arg in node.args], axis=1)
        inputs = [*map(self.name, node.args), *map(self.store, node.data)]
        if node.op == "affine":
            return self.emit("Gemm", inputs, transB=1)
        if node.op == "select":
            return self.emit("Gather", inputs, axis=1)
        if node.op == "where":
            inputs[0] = self.emit("Greater", [inputs[0], self.store([0.0])])
            return self.emit("Where", inputs)
        return self.emit(NAMES[node.op], inputs)

    def batched(self, node: Node) -> str:
        """The name of a node's value, with one row for each row of the input."""
        if node not in self.fixed:
            return self.name(node)
        shape = self.emit("Concat", [self.emit("Shape", ["input"], end=1), self.store([1])], axis=0)
        return self.emit("Expand", [self.name(node), shape])

    def name(self, node: Node) -> str:
        if node not in self.names:  # A variable is cut from the input when it is first needed.
            column = int(node.name[1:])
            limits = [self.store([value]) for value in (column, column + 1, 1)]
            self.names[node] = self.emit("Slice", ["input", *limits])
        return self.names[node]

    def store(self, values: ArrayLike) -> str:
        name = f"weight{len(self.weights)}"
        self.weights.append(numpy_helper.from_array(np.asarray(values), name))
        return name

    def emit(self, op: str, inputs: list[str], **attributes: Any) -> str:
        name = f"{op.lower()}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        return name
