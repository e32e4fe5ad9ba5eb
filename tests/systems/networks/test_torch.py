import copy

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.nn import functional

from systems.errors import InputError
from systems.expressions import graph
from systems.networks import load_network
from tests.systems.builders import fuzz

POINTS = 2 * np.random.default_rng(0).normal(size=(50, 3))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_computes(network, module, widths=(3,), tolerance=1e-12):
    reference = copy.deepcopy(module).double().eval()
    expected = reference(*torch.tensor(POINTS).split(widths, dim=1)).detach().reshape(50, -1)
    np.testing.assert_allclose(network(POINTS), expected, rtol=tolerance, atol=tolerance)


class Formula(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.layer = function, nn.Linear(3, 3)

    def forward(self, x):
        return self.function(self.layer(x))


class Critic(nn.Module):
    """Two arguments, scaling, both normalisations, dropout, a skip and each activation."""

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor([0.3, 0.7]))
        self.first, self.last = nn.Linear(3, 4), nn.Linear(4, 1, bias=False)
        self.middle = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5), nn.LayerNorm(4))
        self.kinds = nn.ModuleList(
            [
                *(nn.Tanh(), nn.Sigmoid(), nn.ReLU(), nn.LeakyReLU(0.2), nn.ELU(0.7), nn.SiLU()),
                *(nn.Softplus(), nn.Softplus(2), nn.GELU(), nn.GELU("tanh"), nn.PReLU(4)),
                *(nn.SELU(), nn.CELU(2), nn.Mish(), nn.Hardtanh(), nn.ReLU6(), nn.Softsign()),
                *(nn.Hardswish(), nn.Hardsigmoid(), nn.Softmax(1), nn.Identity()),
            ]
        )
        self.middle(3 * torch.randn(40, 4) + 1)  # Moves the running statistics.

    def forward(self, x, u):
        hidden = self.first(torch.cat([x / self.scale, u], dim=-1))
        mixed = sum((n + 1) / 64 * kind(self.middle(hidden)) for n, kind in enumerate(self.kinds))
        return self.last(hidden + mixed).squeeze(-1)


@pytest.mark.parametrize("training", [True, False])
def test_a_module_is_read_as_it_evaluates(training):
    critic = Critic().train(training)
    if not training:
        del critic.kinds[1:]  # Once is enough for all the activations.
    before = copy.deepcopy(critic.state_dict())
    network = load_network(critic, inputs=[2, 1])
    assert_computes(network, critic, (2, 1))
    assert all(part.training == training for part in critic.modules())
    torch.testing.assert_close(critic.state_dict(), before, rtol=0, atol=0)
    assert any("training mode" in note for note in network.notes) == training
    assert any("float32" in note and "filter" in note for note in network.notes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("dynamo", "opset"), [(False, 12), (False, 20), (True, None)])
def test_both_exporters_are_read(dynamo, opset, tmp_path):
    critic, path = Critic().eval(), tmp_path / "critic.onnx"
    batch = {"dynamic_shapes": [{0: "n"}] * 2} if dynamo else {"dynamic_axes": {"x": [0], "u": [0]}}
    sample = torch.ones(2, 2), torch.ones(2, 1)
    torch.onnx.export(
        critic, sample, path, input_names=["x", "u"], dynamo=dynamo, opset_version=opset, **batch
    )
    assert_computes(load_network(path), critic, (2, 1), tolerance=1e-6)


def assorted(x):
    y = torch.zeros_like(x)
    y[:, 0] = x[:, 2] ** 2
    y[:, 1:] += 1 - x[:, [1, 0]]
    x.view(-1, 1, 3).relu_()
    a, b = y.split([1, 2], dim=1)
    columns = [
        x.sum(1) - x.mean(-1) + x.amin(1) * y.max(dim=1).values,
        torch.linalg.vector_norm(b, dim=1) + torch.add(a, x, alpha=0.3).clamp(max=0.1)[:, 1],
        (y.unsqueeze(1) @ x.flip(1).unsqueeze(2)).flatten(),
        torch.maximum(a.sin(), 1 / (2 + a.cos())).T[0],
    ]
    return torch.stack(columns, dim=1)


def test_indexing_and_in_place_updates():
    module = Formula(assorted)
    assert_computes(load_network(module), module)


def ordinary(x):
    matrix = torch.tensor([[2.0, 1, 0], [0, 1, 3], [1, 0, 1]]).type_as(x)
    columns = [
        torch.linalg.norm(x, dim=1) + x.norm(p=3, dim=1) + torch.linalg.norm(x, 1, dim=1),
        torch.einsum("bi,ij,bj->b", x, matrix, x) + x.prod(1),
        torch.logsumexp(x, 1) + functional.log_softmax(x, 1)[:, 0],
        (torch.rsqrt(1 + x * x) + functional.normalize(x) + x.sinh() - x.cosh()).sum(1),
        (torch.where(x < 0, 0.1 * x, x) + torch.where(x.floor() >= 1, x.sign(), 2.0)).sum(1),
        ((x > 0.5).to(x.dtype) + (x <= 0) * x.ceil()).sum(1) + torch.atan2(x[:, 0], x[:, 1]),
    ]
    return torch.stack(columns, dim=1)


def test_norms_products_and_choices():
    module = Formula(ordinary)
    assert_computes(load_network(module), module)


@pytest.mark.filterwarnings("ignore")
def test_normalised_weights_stay_dense_layers():
    wrappers = [nn.utils.spectral_norm, nn.utils.weight_norm]
    wrappers += [nn.utils.parametrizations.spectral_norm, nn.utils.parametrizations.weight_norm]
    module = nn.Sequential(*(wrap(nn.Linear(3, 3)) for wrap in wrappers)).double().eval()
    network = load_network(module)
    np.testing.assert_allclose(network(POINTS), module(torch.tensor(POINTS)).detach(), rtol=1e-10)
    assert all(node.width <= 3 for node in graph.walk([network.node]) if graph.variables([node]))


def test_a_cast_to_float32_is_noted():
    notes = load_network(Formula(lambda x: x.double().exp().float())).notes
    assert any("from float64 to float32" in note for note in notes)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (nn.Threshold(1, 0), r"'function' \(aten.threshold.*not supported"),
        (lambda x: x if x.sum() > 0 else -x, "branch on no value"),
        (lambda x: x - x.mean(0), "treat rows apart"),
        (lambda x: 1e-9 * (x - x.mean(0)), "treat rows apart"),
        (lambda x: x + 1e-12 * x.mean(0), "treat rows apart"),
        (lambda x: 1e-9 * x / len(x), "treat rows apart"),
        (lambda x: functional.dropout(x, 0.5), "drops values"),
        (lambda x: x.half(), "rounds to torch.float16"),
        (lambda x: x.max(1).indices, "must return tensors"),
        (nn.Softplus(threshold=2), "makes it jump"),
        (lambda x: x.view(-1, 7), r"widths \[3\]"),
    ],
)
def test_what_cannot_be_followed_is_refused(function, message):
    with pytest.raises(InputError, match=f"module Formula: .*{message}"):
        load_network(Formula(function))


def test_several_arguments_need_their_widths():
    with pytest.raises(InputError, match=r"inputs=\[2, 1\]"):
        load_network(Critic())


def chain(hidden=6):
    """Deep enough that the layers named 10 and 12 sort ahead of 2, as text."""
    middle = [part for _ in range(hidden - 1) for part in (nn.Linear(4, 4), nn.Tanh())]
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), *middle, nn.Linear(4, 1))


SAVERS = {
    "state": torch.save,
    "legacy": lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
    "nested": lambda state, path: torch.save(
        {"epoch": 3, "model": state, "adam": {"state": {0: torch.ones(3)}, "param_groups": []}},
        path,
    ),
    "safetensors": save_file,
    "npz": lambda state, path: np.savez(path, **state),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_bare_weights_need_a_stated_activation(saver, tmp_path):
    module, path = chain(), tmp_path / "weights.npz"
    SAVERS[saver](module.state_dict(), path)
    assert_computes(load_network(path, activation="tanh"), module)
    with pytest.raises(InputError, match="does not say which activation"):
        load_network(path)


@pytest.fixture
def saved(tmp_path):
    def saved(state, **options):
        torch.save(state, tmp_path / "weights.pt")
        return load_network(tmp_path / "weights.pt", **options)

    return saved


def test_each_layer_may_have_its_own_activation(saved):
    module = chain(2).append(nn.Sigmoid())
    module[1] = nn.LeakyReLU(0.2)
    state = module.bfloat16().state_dict()
    network = saved(state, activation=["leaky_relu(0.2)", "tanh"], output_activation="sigmoid")
    assert_computes(network, module)
    assert "bfloat16" in network.notes[-1]
    for activation, message in [("leaky_relu", "slope"), (["tanh"], "2 hidden"), ("rlu", "'relu'")]:
        with pytest.raises(InputError, match=message):
            saved(state, activation=activation)


def test_the_order_of_the_layers_is_never_guessed(saved):
    module = chain(3)

    def state(*names):
        return nn.ModuleDict(list(zip(names, module[::2], strict=True))[::-1]).state_dict()

    assert_computes(saved(state("fc1", "fc2", "fc3", "a"), activation="tanh"), module)
    with pytest.raises(InputError, match="several orders"):
        saved(state(*"dcba"), activation="tanh")
    assert_computes(saved(state(*"dcba"), activation="tanh", layers=list("dcba")), module)


def test_no_tensor_is_left_out_silently(saved):
    actor = chain(1)
    both = nn.ModuleDict({"critic": chain(2), "actor": actor}).state_dict()
    network = saved({"model": both}, activation="tanh", layers="actor")
    assert_computes(network, actor)
    assert "not used, as was asked: model.critic.0.weight" in network.notes[1]
    with pytest.raises(InputError, match="one chain"):
        saved(both, activation="tanh")
    with pytest.raises(InputError, match="mean, which may be scaling"):
        saved(actor.state_dict() | {"mean": torch.ones(3)}, activation="tanh")
    normalised = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 1)).state_dict()
    for layers in (None, ["0", "2"]):
        with pytest.raises(InputError, match=r"1\.weight, 1\.bias, which may be a further layer"):
            saved(normalised, activation="tanh", layers=layers)


def test_a_checkpoint_cannot_run_code(saved, tmp_path):
    class Marks:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    for content in (chain(1), {"weight": Marks()}):
        with pytest.raises(InputError, match="state_dict"):
            saved(content, activation="tanh")
    assert not (tmp_path / "ran").exists()


def test_a_small_checkpoint_cannot_fill_the_memory(saved):
    with pytest.raises(InputError, match="limit"):
        saved({"weight": torch.ones(1).expand(10**5, 10**5)})


@pytest.mark.parametrize("saver", ["state", "legacy", "safetensors", "npz"])
def test_a_damaged_checkpoint_loads_or_raises_input_error(saver, tmp_path):
    SAVERS[saver](chain(1).state_dict(), tmp_path / "weights.npz")
    fuzz(tmp_path / "weights.npz", lambda path: load_network(path, activation="tanh"), 150)
