import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.replay import replay
from proofs.taylor import bounder
from proofs.taylor.bounder import Encloser, TaylorBounder
from proofs.taylor.relu_tables import relu_networks
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from tests.proofs import relu_soundness
from tests.proofs.oracle import KINDS, interval
from tests.proofs.relu_soundness import chain
from tests.proofs.soundness import NAMES, X, Y, holds_values, network

SQUARE = Box.of({"x": (-1, 1), "y": (-1, 1)})


@pytest.mark.parametrize("seed", range(4))
def test_models_of_whole_networks_hold_their_values(seed):
    relu_soundness.single_kinks(seed, repeats=8)
    relu_soundness.random_networks(seed)
    relu_soundness.rounding_in_networks(seed)
    relu_soundness.implications_of_networks(seed, boxes=300)


def test_undefined_values_and_error_terms_pass_through_a_network():
    relu_soundness.undefined_networks()
    relu_soundness.errors_through_networks()


@pytest.mark.parametrize(
    ("sizes", "gain", "scale"),
    [
        ([1, 17], 1.5, 1.0),
        ([2, 1, 16, 1], 8.0, 1e9),
        ([3, 7, 9, 8], 0.3, 1e-9),
        ([6, 13, 4], 1.5, 1.0),
        ([12, 9, 7], 1.5, 1e-3),  # Too many variables for quadratic terms.
    ],
)
def test_networks_of_any_shape_on_awkward_boxes(sizes, gain, scale):
    rng = np.random.default_rng(0)
    names = [f"x{index}" for index in range(sizes[0])]
    node = network([*sizes, 1], "relu", rng, gain).apply([*map(graph.variable, names)])
    assert relu_networks([node])
    boxes = np.array([[interval(kind, scale, rng) for _ in names] for kind in KINDS])
    assert holds_values(node, names, boxes[..., 0], boxes[..., 1], rng, 5, True) == len(KINDS)


def test_the_bound_on_a_box_does_not_depend_on_the_boxes_beside_it():
    """A check groups the leaves of a tree differently from the search that closed them."""
    rng = np.random.default_rng(0)
    node = network([2, 20, 20, 1], "relu", rng).apply([X, Y])
    encloser = Encloser([node], NAMES, whole_networks=True)
    centres, radii = SQUARE.sample(64, rng), 10 ** rng.uniform(-4, 0, (64, 2))
    low, high = centres - radii, centres + radii
    alone = [encloser.enclose(low[[box]], high[[box]]) for box in range(64)]
    np.testing.assert_array_equal(np.hstack(alone), encloser.enclose(low, high))


def test_a_network_starts_after_the_last_value_that_is_used_elsewhere():
    node = network([2, 16, 16, 1], "relu", np.random.default_rng(0)).apply([X, Y])
    second_relu = node.args[0]
    first_relu = second_relu.args[0].args[0]
    assert len(relu_networks([node])[node].layers) == 3
    for shared in (first_relu, first_relu.args[0]):
        assert relu_networks([node, graph.select(shared, [0])])[node].argument is first_relu
    assert not relu_networks([node, graph.select(second_relu, [0])])


def prove(obligation, pool):
    search = Search(obligation)
    search.advance(pool, 20_000)
    assert search.proved
    return search


def test_a_tree_found_layer_by_layer_replays_where_the_whole_network_is_looser(monkeypatch):
    """A chord is exact at the corners of a box, and a parabola is not."""
    node = chain([X, Y], ([[1.0, 1.0]], [0.0]), ([[1.0]], [0.0]))
    obligation = Obligation("test", SQUARE, (), (node - 0.5 * (X + Y) - 1.001,))
    with threads(1) as pool:
        assert prove(obligation, pool).boxes > 1
        with monkeypatch.context() as patch:
            patch.setattr(bounder, "relu_networks", lambda outputs: {})
            layered = prove(obligation, pool)
        assert layered.boxes == 1
        assert replay(obligation, layered.tree(), pool, lambda done: None) is None


def test_whole_networks_take_fewer_boxes(monkeypatch):
    net = network([2, 32, 32, 1], "relu", np.random.default_rng(0))
    claim = net.apply([X + 1e-3 * Y, Y]) - net.apply([X, Y]) - 0.02
    obligation = Obligation("test", SQUARE, (), (claim,))
    with threads(1) as pool:
        whole = prove(obligation, pool)
        assert replay(obligation, whole.tree(), pool, lambda done: None) is None
        monkeypatch.setattr(bounder, "relu_networks", lambda outputs: {})
        assert whole.boxes < 0.9 * prove(obligation, pool).boxes


def test_neurons_of_very_different_scales_are_bounded_layer_by_layer():
    node = chain([X], ([[1e12], [1.0]], [2e12, 2.0]), ([[1e-12, -1.0]], [0.0]))
    obligation = Obligation("test", Box.of({"x": (0, 1)}), (), (node - 1e-9,))
    assert TaylorBounder(obligation).decide(np.zeros((1, 1)), np.ones((1, 1)), [0]).closed.all()
