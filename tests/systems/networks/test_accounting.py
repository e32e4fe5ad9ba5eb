"""Every entry of a file is used, or stops the load, or is named in the notes."""

import argparse
import json
import re
import textwrap
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from safetensors.torch import save_file
from scipy.io import savemat
from torch import nn

from systems.errors import InputError
from systems.networks import load_network, network_to_onnx
from tests.systems.networks.test_matlab import cells

POINTS = np.random.default_rng(0).normal(size=(9, 2))


def mlp(*widths):
    torch.manual_seed(sum(widths))
    parts = [x for pair in pairwise(widths) for x in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*parts[:-1]).double()


NET = mlp(2, 8, 1)
STATE = NET.state_dict()
ARRAYS = dict(zip(["W1", "b1", "W2", "b2"], (x.numpy() for x in STATE.values()), strict=True))


def assert_computes(network, module=NET):
    np.testing.assert_allclose(network(POINTS), module(torch.tensor(POINTS)).detach(), rtol=1e-12)


def offered(error, option):
    """The lists that an error message offers for an option."""
    return [
        json.loads(text) for text in re.findall(rf'{option} = (\["[^…]*?"\])', str(error.value))
    ]


def as_json(extra):
    return {name: json.dumps(value) for name, value in extra.items()}


SAVERS = {
    "torch": lambda extra, path: torch.save({"model": STATE, **extra}, path),
    "flat": lambda extra, path: torch.save({**STATE, **extra}, path),
    "legacy": lambda extra, path: torch.save(
        {"run": {"net": STATE}, **extra}, path, _use_new_zipfile_serialization=False
    ),
    "safetensors": lambda extra, path: save_file(STATE, path, metadata=as_json(extra)),
    "npz": lambda extra, path: np.savez(path, **ARRAYS, **extra),
    "mat": lambda extra, path: savemat(path, ARRAYS | extra, appendmat=False),
    "mat struct": lambda extra, path: savemat(path, {"net": ARRAYS | extra}, appendmat=False),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.npz"


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize(
    "extra",
    [
        {"out_std": [4.0]},
        {"outputScale": 4},
        {"umax": 2.0},
        {"action_bound": 2},
        {"train_mean": [1.0, 2.0]},
        {"config": {"env": {"obs_rms": {"var": [1.0, 2.0]}}}},
        {"best_epoch": {"x_mean": 0.5}},
        {"pre": {"a": 1.0}},
        {"K": 3.0},
        {"opt": {"scale": 3.0}},
        {"epoch_10": {"mean": 3.0}},
        {"hidden_gain": 2},
        {"W_hidden": [[1.0]]},
        {"clip_range": [-1.0, 1.0]},
        {"omega_0": 30},
        {"unnamed": [1.0, 2.0]},
        {"P": [[1.0], [2.0], [3.0], [4.0], [5.0], [6.0], [7.0], [8.0]]},
        {"extra": [[1.0, 2.0]] * 50},
        {"W_out": [[5.0]], "b_out": [1.0]},
        {"hparams": {"residual": True}},
        {"final_activation": "tanh"},
        {"config": {"nonlinearity": "relu"}},
        {"s": 4.0},
        {"ym": 1},
        {"target": {"c0": 0.5}},
        {"ysigma": 2.0},
        {"output": 4},
        {"sign": -1},
        {"negate": True},
        {"log_output": True},
        {"final_tanh": 1},
        {"head": "softmax"},
        {"printed": "Sequential(Linear(2, 8), ReLU(), Linear(8, 1))"},
        {"train_config": "lr: 0.1\nout_std: 4.0"},
        {"args": "Namespace(seed=1, u_max=[2.0])"},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_what_could_belong_to_the_function_stops_the_load(saver, extra, path):
    SAVERS[saver](extra, path)
    with pytest.raises(InputError, match=next(iter(extra))) as error:
        load_network(path, activation="tanh")
    (names,) = offered(error, "ignore")
    network = load_network(path, activation="tanh", ignore=names)
    assert_computes(network)
    assert next(iter(extra)) in " ".join(network.notes)


@pytest.mark.parametrize("name", ["reward_scale", "dt", "eps", "init_x", "noise", "_extra_state"])
def test_so_does_a_buffer_of_the_module_whatever_it_is_called(name, path):
    value = {"power": 2.5} if name == "_extra_state" else torch.tensor(3.0)
    torch.save({"model": STATE | {name: value, "epoch": torch.tensor(3.0)}}, path)
    with pytest.raises(InputError, match=name) as error:
        load_network(path, activation="tanh")
    (names,) = offered(error, "ignore")
    assert len(names) == 1
    assert_computes(load_network(path, activation="tanh", ignore=names))


@pytest.mark.parametrize("name", ["s", "W3", "fc3.weight"])
def test_so_does_a_gain_or_a_last_layer_that_an_onnx_graph_does_not_read(name, tmp_path):
    model = onnx.load_from_string(network_to_onnx(load_network(NET)))
    model.graph.initializer.append(onnx.numpy_helper.from_array(np.array([[4.0]]), name))
    onnx.save(model, path := tmp_path / "net.onnx")
    with pytest.raises(InputError, match=f"holds {name}, which"):
        load_network(path)
    assert_computes(load_network(path, ignore=name))


@pytest.mark.parametrize(
    ("value", "limit"),
    [(["x" * 10**5] * 10**3, "characters of text"), ({"k" * 10**5: [None, "a"] * 50}, "name is")],
    ids=["text", "name"],
)
def test_a_small_file_cannot_expand_into_long_texts(value, limit, path):
    SAVERS["torch"]({"thing": value}, path)
    with pytest.raises(InputError, match=limit):
        load_network(path, activation="tanh")


def test_the_lines_that_convert_a_module_inside_a_dictionary_work(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    torch.save({"epoch": 3, "models": [NET]}, path)
    with pytest.raises(InputError, match="pickled") as error:
        load_network(path, activation="tanh")
    exec(textwrap.dedent(str(error.value).partition("\n")[2]), {"torch": torch, "path": path})
    assert_computes(load_network("weights.pt", activation="tanh"))


class Statistics:
    def __init__(self):
        self.mean_ = np.ones(2)


@pytest.mark.parametrize(
    "value",
    [
        (torch.zeros(1), torch.ones(1)),
        [{"inner": [np.float32(1), np.float32(2)]}],
        torch.tensor(4.0),
        Statistics(),
        argparse.Namespace(max_torque=2.0),
        nn.Linear(1, 1),
        nn.ReLU(),
        nn.Hardswish,
        nn.LayerNorm(8).state_dict(),
        nn.BatchNorm1d(8, affine=False).state_dict(),
        torch.ones(2, dtype=torch.complex64),
    ],
    ids=lambda value: type(value).__name__,
)
def test_so_does_any_python_container(value, path):
    SAVERS["torch"]({"thing": value}, path)
    with pytest.raises(InputError, match="thing") as error:
        load_network(path, activation="tanh")
    assert_computes(load_network(path, activation="tanh", ignore=offered(error, "ignore")[0]))


@pytest.mark.parametrize("saver", SAVERS)
def test_other_entries_are_left_out_and_named(saver, path):
    extra = {
        "epoch": 3,
        "lr": 1e-3,
        "min_lr": 1e-5,
        "max_grad_norm": 0.5,
        "weight_decay": 0.1,
        "losses": [0.5, 0.2],
        "mean_reward": -3.5,
        "betas": [0.9, 0.99],
        "gamma": 0.99,
        "layer_sizes": [2, 8, 1],
        "action_dim": 1,
        "note": "a trial",
        "mystery": 3.7,
        "activation": "Tanh",
        "normalize": False,
        "odd": [0.5] * 17,
        "n": 2,
        "acc": [0.8, 0.9],
        "mean_squared_error": 0.01,
        "epsilon_min": 0.01,
        "save_top_k": 1,
        "milestones": [30, 60],
        "amp": True,
        "residual": 0,
        "X": [[1.0, 2.0]] * 50,
        "settings": "lr: 0.1\nactivation: tanh\nhidden: [8]",
        "history": {"acc": [0.3, 0.2]},
        "hparams": {"clip_range": 0.2, "vf_coef": 0.5, "eval_freq": 9, "safety_weight": 10.0},
    }
    SAVERS[saver](extra, path)
    network = load_network(path, activation="tanh")
    assert_computes(network)
    assert all(name in " ".join(network.notes) for name in extra)


def test_a_training_checkpoint_in_the_form_of_lightning(path):
    module = mlp(2, 8, 1)
    optimiser = torch.optim.Adam(module.parameters())
    scheduler = torch.optim.lr_scheduler.StepLR(optimiser, 1)
    module(torch.tensor(POINTS)).sum().backward()
    optimiser.step()
    checkpoint = {
        "epoch": 3,
        "global_step": 40,
        "pytorch-lightning_version": "2.5.0",
        "state_dict": nn.ModuleDict({"net": module}).state_dict(),
        "loops": {"fit_loop": {"epoch_loop.batch_progress": {"total": {"ready": 4}}}},
        "callbacks": {
            "ModelCheckpoint{'monitor': 'val', 'mode': 'min'}": {
                "best_model_score": torch.tensor(0.1),
                "best_k_models": {"/runs/in.max/a.ckpt": torch.tensor(0.1)},
                "kth_value": torch.tensor(0.1),
            }
        },
        "optimizer_states": [optimiser.state_dict()],
        "lr_schedulers": [scheduler.state_dict()],
        "scaler": torch.amp.GradScaler("cpu").state_dict(),
        "hyper_parameters": argparse.Namespace(folder=Path("runs"), act=nn.Tanh, bias=True),
        "loss": np.mean([1.0, 2.0]),
        "rng": np.random.default_rng(0),
        "curve": np.ones(30),
    }
    checkpoint["hyper_parameters"].parent = checkpoint["hyper_parameters"]
    for protocol in (2, 5):
        torch.save(checkpoint, path, pickle_protocol=protocol)
        assert_computes(load_network(path, activation="tanh"), module)


BARRIER = mlp(2, 16, 1)
CONTROLLER = mlp(2, 4, 2)


def renamed(module, *names):
    keys = [f"{name}.{part}" for name in names for part in ("weight", "bias")]
    return dict(zip(keys, module.state_dict().values(), strict=True))


@pytest.mark.parametrize(
    "saved",
    [
        {"cbf": BARRIER.state_dict(), "controller": CONTROLLER.state_dict()},
        [CONTROLLER.state_dict(), BARRIER.state_dict()],
        nn.ModuleDict({"a": BARRIER, "b": CONTROLLER}).state_dict(),
        nn.ModuleList([CONTROLLER, BARRIER]).state_dict(),
        renamed(BARRIER, "net2.fc1", "net2.fc2") | renamed(CONTROLLER, "net1.fc1", "net1.fc2"),
        renamed(BARRIER, "h_fc1", "h_fc2") | renamed(CONTROLLER, "u_fc1", "u_fc2"),
        renamed(BARRIER, "v_in", "v_out") | renamed(CONTROLLER, "u_in", "u_out"),
    ],
)
def test_two_networks_that_fit_together_are_not_joined(saved, path):
    torch.save(saved, path)
    with pytest.raises(InputError, match="one network or several") as error:
        load_network(path, activation="tanh")
    first, second, both = offered(error, "layers")
    assert_computes(load_network(path, activation="tanh", layers=first), CONTROLLER)
    assert_computes(load_network(path, activation="tanh", layers=second), BARRIER)
    joined = nn.Sequential(CONTROLLER, nn.Tanh(), BARRIER)
    assert_computes(load_network(path, activation="tanh", layers=both), joined)


@pytest.mark.parametrize(
    "names",
    [("body.0", "body.2", "head"), ("fc1", "fc2", "mu"), ("input", "hidden.0", "output_layer")],
)
def test_the_parts_of_one_network_are_joined(names, path):
    module = mlp(2, 5, 4, 1)
    torch.save(renamed(module, *names), path)
    assert_computes(load_network(path, activation="tanh"), module)


@pytest.mark.parametrize(("first", "second"), [(BARRIER, mlp(1, 4, 1)), (CONTROLLER, BARRIER)])
def test_numbered_layers_that_pass_through_an_output_may_be_two_networks(first, second, path):
    torch.save(renamed(first, "l1", "l2") | renamed(second, "l3", "l4"), path)
    with pytest.raises(InputError, match="one network or several") as error:
        load_network(path, activation="tanh")
    alone, _, both = offered(error, "layers")
    assert_computes(load_network(path, activation="tanh", layers=alone), first)
    joined = nn.Sequential(first, nn.Tanh(), second)
    assert_computes(load_network(path, activation="tanh", layers=both), joined)


def test_no_activation_is_put_where_a_sequential_has_none(path):
    module = nn.Sequential(nn.Linear(2, 4), *mlp(4, 8, 1)).double()
    torch.save(module.state_dict(), path)
    with pytest.raises(InputError, match="no activation stood between 0 and 1"):
        load_network(path, activation="tanh")
    assert_computes(load_network(path, activation=["linear", "tanh"]), module)


def test_choosing_a_network_does_not_drop_the_scaling_beside_it(path):
    copy = {"model": mlp(2, 3, 1).state_dict() | {"obs_mean": torch.ones(2)}}
    torch.save({"model": STATE, "ema": copy}, path)
    with pytest.raises(InputError, match='layers = "model"'):
        load_network(path, activation="tanh")
    for choice in ({"layers": "model"}, {"ignore": "ema"}):
        assert_computes(load_network(path, activation="tanh", **choice))
    torch.save({"model": STATE, "ema": copy, "out_std": [4.0]}, path)
    with pytest.raises(InputError, match="holds out_std, which"):
        load_network(path, activation="tanh", layers="model")
    assert_computes(load_network(path, activation="tanh", layers="model", scaling=False))
    with pytest.raises(InputError, match=r"no entry 'out_sd' to ignore\. Did you mean 'out_std'"):
        load_network(path, activation="tanh", layers="model", ignore=["out_sd"])


def test_a_further_layer_can_be_listed(path):
    np.savez(path, **ARRAYS, W_out=[[5.0]], b_out=[1.0])
    with pytest.raises(InputError, match="further layer"):
        load_network(path, activation="tanh", scaling=False)
    network = load_network(path, activation="tanh", layers=["W1", "W2", "W_out"])
    assert_computes(network, lambda x: 5 * NET(x).tanh() + 1)


def test_one_of_several_structs_can_be_chosen(path):
    other = {name: 2 * array for name, array in ARRAYS.items()}
    for saved in ({"a": other, "b": {"c": ARRAYS}}, other | {"b": {"c": ARRAYS}}):
        savemat(path, saved, appendmat=False)
        with pytest.raises(InputError, match=r"b\.c"):
            load_network(path, activation="tanh")
        assert_computes(load_network(path, activation="tanh", layers="b.c"))


A = np.array([[1.0, 2.0], [0.0, 1.0]])
B = np.array([[0.0, 1.0], [3.0, 0.5]])
BIAS = np.array([0.1, -0.2])
AS_ROWS = np.tanh(POINTS @ A + BIAS) @ B + BIAS
AS_COLUMNS = np.tanh(POINTS @ A.T + BIAS) @ B.T + BIAS


def save_arrays(path, arrays):
    np.savez(path, **arrays)


def save_matlab(path, arrays):
    savemat(path, arrays, appendmat=False)


@pytest.mark.parametrize(
    ("save", "arrays"),
    [
        (save_arrays, {"W1": A, "b1": BIAS, "W2": B, "b2": BIAS}),
        (save_arrays, {"l1/w": A, "l1/b": BIAS, "l2/w": B, "l2/b": BIAS}),
        (save_matlab, {"W": cells(A, B), "b": cells(BIAS, BIAS)}),
    ],
)
def test_square_weights_need_their_layout(save, arrays, path):
    save(path, arrays)
    with pytest.raises(InputError, match='layout = "x @ W"'):
        load_network(path, activation="tanh")
    for layout, expected in (("x @ W", AS_ROWS), ("W @ x", AS_COLUMNS)):
        np.testing.assert_allclose(
            load_network(path, activation="tanh", layout=layout)(POINTS), expected
        )


@pytest.mark.parametrize(
    ("save", "names", "bias", "expected"),
    [
        (save_arrays, "0.weight 0.bias 2.weight 2.bias", BIAS, AS_COLUMNS),
        (save_arrays, "Dense_0/kernel Dense_0/bias Dense_1/kernel Dense_1/bias", BIAS, AS_ROWS),
        (save_arrays, "dense/kernel:0 dense/bias:0 dense_1/kernel:0 dense_1/bias:0", BIAS, AS_ROWS),
        (save_matlab, "W1 b1 W2 b2", BIAS[:, None], AS_COLUMNS),
        (save_matlab, "IW1_1 b1 LW2_1 b2", BIAS, AS_COLUMNS),
    ],
)
def test_a_convention_fixes_the_layout(save, names, bias, expected, path):
    save(path, dict(zip(names.split(), [A, bias, B, bias], strict=True)))
    np.testing.assert_allclose(load_network(path, activation="tanh")(POINTS), expected)


def test_a_sine_network(path):
    np.savez(path, params={"Dense_0": {"kernel": A, "bias": BIAS}, "Dense_1": {"kernel": B}})
    network = load_network(path, activation="sin(30)", output_activation="sin")
    np.testing.assert_allclose(network(POINTS), np.sin(np.sin(30 * (POINTS @ A + BIAS)) @ B))
