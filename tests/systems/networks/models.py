"""Small ONNX models, and onnxruntime as their reference."""

import math

import numpy as np
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from systems.networks import load_network


class Builder:
    """`b.Add(x, array)` adds a node, with the array as a weight, and gives its output's name."""

    def __init__(self, opset=17, seed=0):
        self.opset, self.rng = opset, np.random.default_rng(seed)
        self.nodes, self.weights, self.inputs = [], [], {}

    def input(self, *shape):
        name = f"x{9 - len(self.inputs)}"  # So that the declared order is not the sorted one.
        self.inputs[name] = shape
        return name

    def random(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def store(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self.weights.append(numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def __getattr__(self, op):
        def add(*inputs, outputs=1, **attributes):
            name = f"{op.lower()}{len(self.nodes)}"
            names = [f"{name}:{n}" for n in range(outputs)]
            self.nodes.append(
                helper.make_node(op, map(self.store, inputs), names, name, **attributes)
            )
            return names if outputs > 1 else names[0]

        return add

    def model(self, outputs, weights_as_inputs=False):
        info = helper.make_tensor_value_info
        inputs = [info(name, TensorProto.FLOAT, shape) for name, shape in self.inputs.items()]
        if weights_as_inputs:
            inputs = [info(w.name, w.data_type, w.dims) for w in self.weights] + inputs
        names = [outputs] if isinstance(outputs, str) else outputs
        ends = [info(name, TensorProto.FLOAT, None) for name in names]
        return helper.make_model(
            helper.make_graph(self.nodes, "test", inputs, ends, self.weights),
            opset_imports=[
                helper.make_opsetid("", self.opset),
                helper.make_opsetid("ai.onnx.ml", 1),
            ],
            ir_version=3 if weights_as_inputs else 10,
        )


def load(model, folder):
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    return load_network(folder / "model.onnx")


def session(content):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(content, options)


def assert_matches_runtime(network, content):
    """Each sample alone, with the model's inputs and outputs flattened and joined."""
    runtime = session(content)
    shapes = {
        x.name: [n if isinstance(n, int) else 1 for n in x.shape] for x in runtime.get_inputs()
    }
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    points = 2 * np.random.default_rng(1).normal(size=(8, ends[-1])).astype(np.float32)
    expected = []
    for point in points:
        parts = zip(shapes.items(), np.split(point, ends[:-1]), strict=True)
        results = runtime.run(None, {name: part.reshape(shape) for (name, shape), part in parts})
        expected.append(np.concatenate([result.ravel() for result in results]))
    scale = max(1, np.abs(expected).max())
    np.testing.assert_allclose(network(points), expected, rtol=0, atol=2e-5 * scale, strict=False)
    assert network.outputs == len(expected[0])
