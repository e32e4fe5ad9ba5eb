import numpy as np
import pytest
import torch

from proofs import crown
from proofs.crown.bounder import CrownBounder
from proofs.crown.module import GraphModule
from proofs.obligation import Obligation
from proofs.taylor.bounder import Encloser
from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from tests.proofs.soundness import FUNCTIONS, NAMES, X, Y, network

BOX = Box.of({"x": (0.2, 1.2), "y": (0.3, 1.0)})
LACKING = ("erf", "sign", "floor", "atan2", "where")
KNOWN = [name for name in FUNCTIONS if name not in (*LACKING, "power 40")]


def test_the_torch_module_computes_the_graph():
    nodes = [FUNCTIONS[name](X - 0.1, 2 * Y + X) for name in KNOWN]
    points = BOX.sample(50, np.random.default_rng(0))
    values = GraphModule(nodes, NAMES)(torch.tensor(points).float()).detach().numpy()
    assert values == pytest.approx(Function(nodes, NAMES)(points), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_the_two_back_ends_agree_on_a_network(activation):
    """Each one's range meets the other's, and on small boxes they nearly coincide."""
    rng = np.random.default_rng(0)
    node = network([2, 16, 16, 1], activation, rng).apply([X + 0.1 * graph.apply("sin", Y), X * Y])
    centres, radii = BOX.sample(64, rng), np.repeat([[0.1], [1e-4]], 32, axis=0)
    least, most = Encloser([node], NAMES).enclose(centres - radii, centres + radii)
    bounder = CrownBounder(Obligation("test", BOX, (), (node,)))
    lower, upper = bounder._planes(centres - radii, centres + radii)
    low, high = (
        lower[..., 0] - abs(lower[..., 1:]).sum(-1),
        upper[..., 0] + abs(upper[..., 1:]).sum(-1),
    )
    assert np.all((low <= most) & (least <= high))
    assert most[32:] == pytest.approx(high[32:], abs=1e-4)
    assert least[32:] == pytest.approx(low[32:], abs=1e-4)


@pytest.mark.parametrize("name", KNOWN)
def test_auto_lirpa_bounds_each_operation(name):
    node = FUNCTIONS[name](X + 0.1 * Y, 2 * Y)
    points = BOX.sample(4, np.random.default_rng(0))
    lower, upper = CrownBounder(Obligation("test", BOX, (), (node,)))._planes(
        points - 1e-3, points + 1e-3
    )
    for plane in (lower, upper):
        assert plane[..., 0] == pytest.approx(Function([node], NAMES)(points), rel=0.05, abs=0.01)


@pytest.mark.parametrize(
    "node",
    [*(FUNCTIONS[name](X, Y) for name in LACKING), graph.error_term("e"), graph.hull(X, "h")],
)
def test_an_operation_that_it_lacks_is_named(node):
    with pytest.raises(InputError, match=rf"'{node.op}'.*--backend native"):
        GraphModule([node], NAMES)


def test_a_missing_library_gets_a_remedy(monkeypatch):
    monkeypatch.setattr(crown, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install --no-deps auto_LiRPA"):
        crown.crown_backend()
