import itertools
import random

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from systems.errors import InputError
from systems.expressions import graph
from systems.networks import load_network, network_to_onnx
from systems.networks.activations import named
from systems.networks.network import Network, input_vector
from systems.networks.onnx.model import OPERATORS
from tests.systems.builders import fuzz
from tests.systems.networks.models import Builder, assert_matches_runtime, load, session

UNARY = [
    *("Tanh", "Sigmoid", "Relu", "LeakyRelu", "Elu", "Selu", "Celu", "Softplus", "Softsign"),
    *("Gelu", "Mish", "HardSigmoid", "HardSwish", "Abs", "Neg", "Sin", "Cos", "Atan", "Erf"),
    *("Identity", "Dropout", "Softmax"),
]


def batch_norm(b, x, width, **attributes):
    stats = [b.random(width) for _ in range(3)]
    return b.BatchNormalization(x, *stats, b.random(width) ** 2 + 0.1, **attributes)


def dynamic_flatten(b, x):
    rows = b.Unsqueeze(b.Gather(b.Shape(x), 0), [0])
    return b.Reshape(x, b.Concat(rows, [-1], axis=0))


# The opset, the input's shape after its batch axis, and the model.
CASES = {
    **{op: (20, [4], lambda b, x, op=op: getattr(b, op)(x)) for op in UNARY},
    "slopes": (20, [4], lambda b, x: [getattr(b, op)(x, alpha=0.3) for op in UNARY[3:7]]),
    "gelu by tanh": (20, [4], lambda b, x: b.Gelu(x, approximate="tanh")),
    "swish": (24, [4], lambda b, x: b.Swish(x, alpha=1.5)),
    "prelu": (16, [2, 3], lambda b, x: b.PRelu(x, b.random(2, 1))),
    "functions": (17, [2], lambda b, x: b.Tan(b.Sin(b.Log(b.Sqrt(b.Reciprocal(b.Exp(x))))))),
    "powers": (17, [3], lambda b, x: [b.Pow(x, 3.0), b.Pow(x, 2), b.Pow(1.5, x)]),
    "bias on the right": (17, [1], lambda b, x: b.Add(x, b.random(4))),
    "bias on the left": (17, [1], lambda b, x: b.Add(b.random(1, 4), x)),
    "constant first": (17, [3], lambda b, x: b.Div(b.random(3), b.Sub(20.0, x))),
    "outer broadcast": (17, [3, 1], lambda b, x: b.Mul(x, b.Transpose(x, perm=[0, 2, 1]))),
    "variadic": (17, [3], lambda b, x: [f(x, b.random(3), 0.5) for f in (b.Min, b.Max, b.Sum)]),
    "mean": (17, [3], lambda b, x: b.Mean(x, b.Tanh(x), x)),
    "clip by attributes": (9, [3], lambda b, x: [b.Clip(x, min=-0.5), b.Clip(x, min=0.0, max=1.0)]),
    "clip by inputs": (13, [3], lambda b, x: [b.Clip(x, "", 0.5), b.Clip(x, 1.0, -1.0)]),
    "matmul by a vector": (17, [3], lambda b, x: b.MatMul(x, b.random(3))),
    "matmul from the left": (17, [3, 2], lambda b, x: b.MatMul(b.random(4, 3), x)),
    "matmul of a stack": (17, [2, 1, 3], lambda b, x: b.MatMul(x, b.random(2, 3, 4))),
    "quadratic form": (17, [1, 3], lambda b, x: b.MatMul(x, b.Transpose(x, perm=[0, 2, 1]))),
    "batch norm": (15, [3, 2], lambda b, x: batch_norm(b, x, 3, epsilon=0.1)),
    "old batch norm": (7, [3], lambda b, x: batch_norm(b, x, 3)),
    "layer norm": (17, [2, 3], lambda b, x: b.LayerNormalization(x, b.random(3), b.random(3))),
    "old softmax": (11, [2, 3], lambda b, x: b.Softmax(x)),
    "old reductions": (
        11,
        [3, 5],
        lambda b, x: [f(x, axes=[-1]) for f in (b.ReduceMax, b.ReduceSum)],
    ),
    "reductions": (
        18,
        [3, 5],
        lambda b, x: [f(x, [1], keepdims=0) for f in (b.ReduceMin, b.ReduceMean)],
    ),
    "transpose": (17, [2, 3, 2], lambda b, x: b.Flatten(b.Transpose(x, perm=[0, 3, 1, 2]))),
    "reshape": (17, [6], lambda b, x: b.MatMul(b.Reshape(x, [0, -1, 2]), b.random(2, 2))),
    "computed shape": (17, [2, 3], dynamic_flatten),
    "old squeeze": (11, [3, 1], lambda b, x: b.Unsqueeze(b.Squeeze(x, axes=[2]), axes=[1, -1])),
    "old slice": (9, [5], lambda b, x: b.Slice(x, starts=[1], ends=[99], axes=[1])),
    "reversed slice": (13, [5], lambda b, x: b.Slice(x, [-1], [-99], [-1], [-2])),
    "clamped slice": (13, [5], lambda b, x: b.Slice(x, [-9], [-99], [1], [-1])),
    "gather": (13, [4], lambda b, x: b.MatMul(b.Gather(x, [[3, -1], [0, 1]], axis=1), b.random(2))),
    "split": (18, [5], lambda b, x: b.Split(x, axis=1, num_outputs=2, outputs=2)[::-1]),
    "old split": (11, [5], lambda b, x: b.Split(x, axis=-1, split=[1, 4], outputs=2)[1]),
    "inner concat": (17, [2, 2], lambda b, x: b.Concat(x, b.Tanh(x), axis=2)),
    "repeats": (17, [2, 1], lambda b, x: b.Tile(b.Expand(x, [1, 1, 3]), [1, 2, 1])),
    "casts": (17, [2], lambda b, x: b.Add(b.Cast(x, to=1), b.CastLike([1, 2], x))),
    "made constants": (
        17,
        [3],
        lambda b, x: b.Sum(
            b.Mul(x, b.Cast(b.Size([1, 2]), to=1)),
            b.Cast(b.Range(1, 7, 2), to=1),
            b.ConstantOfShape([3]),
            b.Where(b.Equal([1, 2, 3], 2), b.Constant(value_float=0.1), 5.0),
        ),
    ),
    "where as max": (17, [3], lambda b, x: b.Where(b.Greater(x, t := b.Cos(x)), x, t)),
    "where as min": (17, [3], lambda b, x: b.Where(b.LessOrEqual(x, t := b.Cos(x)), x, t)),
    "where as relu": (17, [3], lambda b, x: b.Where(b.Less(x, 0.0), 0.0, x)),
    "where as leak": (17, [3], lambda b, x: b.Where(b.GreaterOrEqual(x, 0.0), x, b.Mul(x, 0.2))),
    "where as leak below": (17, [3], lambda b, x: b.Where(b.Less(x, 0.0), b.Mul(0.1, x), x)),
    "where with a jump": (17, [3], lambda b, x: b.Where(b.Greater(x, 1.0), x, b.Cos(x))),
    "where at equality": (
        17,
        [3],
        lambda b, x: [
            b.Where(test(b.Floor(x), 0.0), 5.0, x)
            for test in (b.Greater, b.GreaterOrEqual, b.Less, b.LessOrEqual)
        ],
    ),
    "where by a mask": (17, [3], lambda b, x: b.Where([True, False, True], x, b.Sin(x))),
    "comparison as a number": (17, [3], lambda b, x: b.Cast(b.Not(b.Less(b.Ceil(x), 1.0)), to=1)),
    "arcs": (17, [3], lambda b, x: [f(b.Softsign(x)) for f in (b.Asin, b.Acos)]),
    "hyperbolic": (17, [3], lambda b, x: [b.Sinh(x), b.Cosh(x), b.Sign(x)]),
    "norms": (
        18,
        [2, 3],
        lambda b, x: [
            f(x, [-1], keepdims=keep)
            for f in (b.ReduceL1, b.ReduceL2, b.ReduceSumSquare, b.ReduceLogSumExp, b.ReduceProd)
            for keep in (0, 1)
        ],
    ),
    "log softmax": (13, [2, 3], lambda b, x: b.LogSoftmax(x, axis=1)),
    "einsum": (
        17,
        [3, 3],
        lambda b, x: [
            b.Einsum(x, b.random(3, 3), x, equation="bki,ij,bkj->bk"),
            b.Einsum(b.random(2, 3), x, equation="oi,...i->...o"),
            b.Einsum(x, x, equation="bij,bjk->bki"),
            b.Einsum(x, equation="bii->bi"),
        ],
    ),
    "scaler": (
        17,
        [2],
        lambda b, x: b.Scaler(x, domain="ai.onnx.ml", offset=[1.0, -2.0], scale=[2.0, 0.3]),
    ),
    "batch norm of one channel": (15, [], lambda b, x: batch_norm(b, x, 1)),
    "a constant expanded to the batch": (
        17,
        [2],
        lambda b, x: b.Sub(x, b.Log(b.Expand(b.Exp(b.random(2)), b.Shape(x)))),
    ),
    "conv": (
        17,
        [4, 5, 4],
        lambda b, x: b.Conv(
            x, b.random(6, 2, 2, 3), b.random(6), group=2, pads=[1, 0, 0, 2], strides=[2, 1]
        ),
    ),
    "dilated conv": (17, [2, 7], lambda b, x: b.Conv(x, b.random(3, 2, 3), dilations=[2])),
    **{
        mode: (
            17,
            [1, 5],
            lambda b, x, m=mode: b.Conv(x, b.random(2, 1, 2), auto_pad=m, strides=[2]),
        )
        for mode in ("SAME_UPPER", "SAME_LOWER", "VALID")
    },
}


def build(name, batch="n"):
    opset, shape, function = CASES[name]
    b = Builder(opset)
    return b.model(function(b, b.input(batch, *shape)))


@pytest.mark.parametrize("name", CASES)
def test_each_operator_matches_onnxruntime_for_any_batch(name, tmp_path):
    network = load(build(name), tmp_path)
    assert_matches_runtime(network, build(name).SerializeToString())
    points = np.random.default_rng(0).normal(size=(4, network.inputs))
    for batch in (1, 3) if CASES[name][1] else (1,):
        np.testing.assert_allclose(load(build(name, batch), tmp_path)(points), network(points))


def test_no_operator_goes_untested():
    assert {node.op_type for name in CASES for node in build(name).graph.node} | {"Gemm"} == set(
        OPERATORS
    )


@pytest.mark.parametrize("bias", [None, (), (4,), (1, 4), (1, 1)])
def test_gemm_with_all_its_attributes(bias, tmp_path):
    for flip_x, flip_w, x_first in itertools.product([0, 1], repeat=3):
        b = Builder()
        x = b.input(1, 3)
        x = b.Transpose(x) if flip_x == x_first else x
        weight = b.random(4, 3) if flip_w == x_first else b.random(3, 4)
        rest = [] if bias is None else [b.random(*bias) if x_first else b.random(4, 1)]
        pair, flips = (
            ((x, weight), (flip_x, flip_w)) if x_first else ((weight, x), (flip_w, flip_x))
        )
        model = b.model(
            b.Gemm(*pair, *rest, alpha=0.3, beta=-1.7, transA=flips[0], transB=flips[1])
        )
        assert_matches_runtime(load(model, tmp_path), model.SerializeToString())


def random_model(seed):
    rng, b = random.Random(seed), Builder(20, seed)
    batch = rng.choice([1, "n"])
    values = [
        (b.input(batch, width), width) for width in rng.choices([1, 2, 3], k=rng.randint(1, 3))
    ]
    for _ in range(12):
        (x, n), (y, m), width = values[-1], rng.choice(values), rng.randint(1, 4)
        match rng.randrange(8):
            case 0:
                value = b.Gemm(x, b.random(width, n), b.random(width), transB=1, alpha=0.7), width
            case 1:
                terms = rng.sample([b.MatMul(x, b.random(n, width)), b.random(width)], 2)
                value = rng.choice([b.Add, b.Sub])(*terms), width
            case 2:
                value = b.Concat(*rng.sample([x, y], 2), axis=-1), n + m
            case 3:
                other = y if m in (1, n) else b.MatMul(y, b.random(m, n))
                value = rng.choice([b.Add, b.Sub, b.Mul, b.Max])(other, x), n
            case 4:
                value = b.Gather(x, rng.choices(range(-n, n), k=width), axis=1), width
            case 5:
                value = b.Slice(x, [-1], [-99], [1], [-1]), n
            case 6:
                value = batch_norm(b, b.Tanh(x), n), n
            case _:
                value = getattr(b, rng.choice(UNARY))(x), n
        values.append(value)
    return b.model([values[-1][0], values[-4][0]], weights_as_inputs=seed % 2)


@pytest.mark.parametrize("seed", range(40))
def test_random_graphs_match_onnxruntime_and_survive_export(seed, tmp_path):
    model = random_model(seed)
    network = load(model, tmp_path)
    assert_matches_runtime(network, model.SerializeToString())
    exported = onnx.load_from_string(network_to_onnx(network))
    onnx.checker.check_model(exported, full_check=True)
    assert load(exported, tmp_path) == network


def test_onnxruntime_runs_what_we_export():
    x = input_vector(2)
    layer = named("leaky_relu(0.1)")(graph.affine(x, [[0.1, 2], [3, -4]], [1, 0.3]))
    network = Network(2, graph.concat([layer, graph.constant(7), graph.select(x, [1]) ** 2]))
    points = np.random.default_rng(0).normal(size=(5, 2))
    (theirs,) = session(network_to_onnx(network)).run(None, {"input": points})
    np.testing.assert_allclose(theirs, network(points), rtol=1e-14)


def test_inputs_declared_in_swapped_order_with_a_skip_connection(tmp_path):
    b = Builder()
    u, x = b.input("n", 1), b.input("n", 2)
    joined = b.Concat(b.Flatten(x), u, axis=1)
    network = load(b.model(b.Add(joined, b.MatMul(joined, 10 * np.eye(3)))), tmp_path)
    assert network([[1, 2, 3]]).tolist() == [[22, 33, 11]]
    assert "x9 (1), x8 (2)" in network.notes[0]


def test_a_column_vector_is_one_sample(tmp_path):
    b = Builder()
    model = b.model(b.Add(b.MatMul(b.random(2, 3), b.input(3, 1)), b.random(2, 1)))
    assert_matches_runtime(load(model, tmp_path), model.SerializeToString())


@pytest.mark.parametrize("style", ["conv", "gemm", "flatten"])
def test_matlabs_old_exports(style, tmp_path):
    """Opset 6, an image input less its mean, and weights among the inputs, as competitions have."""
    b = Builder(6)
    mean, w1, b1, w2, b2 = (b.random(*s) for s in [[4], (5, 4), [5], (2, 5), [2]])
    x = b.Sub(b.input(1, 1, 1, 4), mean.reshape(1, 1, 1, 4), broadcast=1)
    if style == "conv":
        x = b.Relu(b.Conv(x, w1.reshape(5, 1, 1, 4), b1, kernel_shape=[1, 4], pads=[0] * 4))
        y = b.Flatten(b.Conv(x, w2.reshape(2, 5, 1, 1), b2))
    elif style == "gemm":
        x = b.Relu(b.Gemm(x, w1, b1, transB=1, broadcast=1))
        y = b.Gemm(x, w2, b2, transB=1, broadcast=1)
    else:
        x = b.Relu(b.Add(b.MatMul(b.Flatten(x), w1.T), b1, broadcast=1, axis=1))
        y = b.Add(b.MatMul(x, w2.T), b2, broadcast=1)
    network = load(b.model(y, weights_as_inputs=True), tmp_path)
    points = np.random.default_rng(0).normal(size=(9, 4))
    np.testing.assert_allclose(
        network(points), np.maximum((points - mean) @ w1.T + b1, 0) @ w2.T + b2
    )
    ops = [node.op for node in graph.walk([network.node]) if node.op != "variable"]
    assert ops == ["concat", "constant", "sub", "affine", "relu", "affine"]


def test_constants_are_not_folded_where_that_would_round(tmp_path):
    b = Builder()
    node = load(b.model(b.Mul(b.input(1, 1), b.Div(1.0, 3.0))), tmp_path).node
    assert node is graph.variable("#0") * (graph.constant(1) / 3)


REFUSALS = {
    r"node 'round0' \(Round\).*not supported": lambda b, x: b.Round(x),
    "node 'relu0'.*custom operator": lambda b, x: b.Relu(x, domain="mine"),
    "node 'relu0'.*no such attribute as 'alpha'": lambda b, x: b.Relu(x, alpha=0.1),
    "node 'gelu0'.*in opset 17": lambda b, x: b.Gelu(x),
    "node 'cast0'.*rounds to int64": lambda b, x: b.Cast(x, to=TensorProto.INT64),
    "node 'cast0'.*rounds to float16": lambda b, x: b.Cast(x, to=TensorProto.FLOAT16),
    "node 'and1'.*not supported": lambda b, x: b.Where(b.And(t := b.Less(x, 1.0), t), x, 0.0),
    "node 'cast1'.*uses a comparison": lambda b, x: b.Cast(b.Greater(x, 1.0), to=7),
    "depends on the size of the batch": lambda b, x: b.Mul(
        b.Mul(x, 1e-20), b.Cast(b.Size(x), to=1)
    ),
    "node 'dropout0'.*training mode": lambda b, x: b.Dropout(x, 0.5, True),
    "BatchNormalization.*training mode": lambda b, x: batch_norm(b, x, 3, training_mode=1),
    "node 'reducemean0'.*mixes the rows": lambda b, x: b.Sub(x, b.ReduceMean(x, axes=[0])),
    "size of the batch": lambda b, x: b.Mul(x, b.Cast(b.Size(x), to=1)),
    "node 'matmul0'.*cannot multiply": lambda b, x: b.MatMul(x, b.random(2, 2)),
    "weight 'w0'.*NaN": lambda b, x: b.Add(x, np.nan),
    "node 'add0'.*infinite": lambda b, x: b.Add(x, np.inf),
    "node 'tile0'.*limit": lambda b, x: b.Tile(x, [10**6, 10**6]),
    "ConstantOfShape.*limit": lambda b, x: b.Add(x, b.ConstantOfShape([10**12])),
    "nothing defines 'gone'": lambda b, x: b.Add(x, "gone"),
    "cycle": lambda b, x: b.Add(x, "add0:0"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_all_else_is_refused_by_name(message, tmp_path):
    b = Builder()
    with pytest.raises(InputError, match=rf"model\.onnx: .*{message}"):
        load(b.model(REFUSALS[message](b, b.input("n", 3))), tmp_path)


def test_a_choice_survives_export(tmp_path):
    x = input_vector(2)
    network = Network(2, graph.where(x, x, 0) + graph.where(x - 1, graph.apply("sign", x), 3))
    assert load(onnx.load_from_string(network_to_onnx(network)), tmp_path) == network
    points = np.array([[0, 1], [2, -1.0]])
    (theirs,) = session(network_to_onnx(network)).run(None, {"input": points})
    assert theirs.tolist() == [[3, 4], [3, 3]]


def test_a_narrowing_cast_is_noted_or_carried_out(tmp_path):
    def has_note(function):
        b = Builder()
        network = load(b.model(function(b, b.input("n", 1))), tmp_path)
        return any("casts values from float64 to float32" in note for note in network.notes)

    assert has_note(lambda b, x: b.Cast(b.Exp(b.Cast(x, to=TensorProto.DOUBLE)), to=1))
    assert has_note(lambda b, x: b.CastLike(b.Cast(x, to=TensorProto.DOUBLE), x))
    assert not has_note(lambda b, x: b.Cast(b.Cast(x, to=1), to=TensorProto.DOUBLE))
    b = Builder()
    x = b.input(1, 1)
    tenth = b.Constant(value=onnx.numpy_helper.from_array(np.array(0.1)))
    assert load(b.model(b.Mul(x, b.CastLike(tenth, x))), tmp_path)([[1]]) == float(np.float32(0.1))
    half = b.Constant(value=onnx.numpy_helper.from_array(np.ones(1, np.float16)))
    with pytest.raises(InputError, match="rounds to float16"):
        load(b.model(b.CastLike(x, half)), tmp_path)


def test_local_functions_are_inlined(tmp_path):
    def with_function(inner):
        body = onnx.helper.make_node(inner, ["a"], ["b"], domain="mine" * (inner == "Block"))
        body.attribute.add(name="alpha", ref_attr_name="slope", type=onnx.AttributeProto.FLOAT)
        b = Builder()
        model = b.model(b.Block(b.Block(b.input("n", 2), domain="mine", slope=0.5), domain="mine"))
        model.opset_import.add(domain="mine", version=1)
        default = [onnx.helper.make_attribute("slope", 0.25)]
        model.functions.append(
            onnx.helper.make_function(
                "mine", "Block", ["a"], ["b"], [body], model.opset_import, [], default
            )
        )
        return model

    assert load(with_function("LeakyRelu"), tmp_path)([[-8, 3]]).tolist() == [[-1, 3]]
    with pytest.raises(InputError, match="call themselves"):
        load(with_function("Block"), tmp_path)


def test_scaling_beside_the_graph_is_not_dropped(tmp_path):
    model = build("Tanh")
    onnx.helper.set_model_props(model, {"action_scale": "4.0", "author": "me"})
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.ones(4), "obs_mean"))
    with pytest.raises(InputError, match=r"metadata\.action_scale, obs_mean, which may be scaling"):
        load(model, tmp_path)
    network = load_network(tmp_path / "model.onnx", ignore=["*_scale", "obs_mean"])
    np.testing.assert_allclose(network([[1, 2, 3, 4]]), np.tanh([[1, 2, 3, 4]]))
    assert all(name in " ".join(network.notes) for name in ("action_scale", "obs_mean", "author"))


def test_an_option_for_bare_weights_is_refused(tmp_path):
    load(build("Tanh"), tmp_path)
    with pytest.raises(InputError, match="activation does not apply"):
        load_network(tmp_path / "model.onnx", activation="relu")


def test_external_data_stays_inside_the_models_folder(tmp_path):
    (folder := tmp_path / "model").mkdir()
    model, path = build("matmul from the left"), folder / "model.onnx"
    expected = load(model, folder)
    onnx.save(model, path, save_as_external_data=True, location="data", size_threshold=0)
    assert load_network(path) == expected
    (folder / "data").rename(tmp_path / "data")
    (folder / "link").symlink_to(tmp_path / "data")
    for location in ("data", "../data", str(tmp_path / "data"), "link"):
        model.graph.initializer[0].external_data[0].value = location
        with pytest.raises(InputError, match="not a file inside the model's folder"):
            load(model, folder)


@pytest.mark.parametrize(
    "name", ["conv", "computed shape", "made constants", "split", "batch norm"]
)
def test_a_damaged_model_loads_or_raises_input_error(name, tmp_path):
    load(build(name), tmp_path)
    fuzz(tmp_path / "model.onnx", load_network, 200)
