import numpy as np
import pytest

from learners.identification.model import fit_step_model
from systems.box import Box
from systems.dynamics.transitions import Transitions
from systems.networks.network import Network, input_vector

BOX = Box.of({"x": (-2, 2), "heading": (-3, 3), "speed": (0, 2), "steer": (-0.7, 0.7)})


def bicycle(x, u):
    moves = [u[:, 0] * np.cos(x[:, 1]), u[:, 0] * np.tan(u[:, 1]) / 3 - 0.2 * x[:, 0] ** 2]
    return x + 0.1 * np.column_stack(moves)


def model_of(step, count=2000):
    rng = np.random.default_rng(0)
    x, u = np.hsplit(BOX.sample(count, rng), 2)
    return fit_step_model(Transitions(x, u, step(x, u)), BOX, BOX, 0, rng)


def test_a_sum_of_products_is_found_term_for_term():
    model, new = model_of(bicycle), BOX.sample(300, np.random.default_rng(1))
    assert set(model.terms) == {(("cos", 1), ("", 2)), (("", 2), ("tan", 3)), (("", 0), ("", 0))}
    assert (model.nets, model.angles) == ({}, (1,))
    for predicted in (model(*np.hsplit(new, 2)), Network(4, model.node(input_vector(4)))(new)):
        np.testing.assert_allclose(predicted, bicycle(*np.hsplit(new, 2)), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "extra",
    [lambda x: 1e-3 * np.abs(x), lambda x: np.random.default_rng(2).normal(0, 1e-6, len(x))],
    ids=["kink", "noise"],
)
def test_a_state_with_no_exact_formula_gets_a_network(extra):
    model = model_of(lambda x, u: bicycle(x, u) + np.outer(extra(x[:, 0]), [0, 1]))
    assert model.terms == ((("cos", 1), ("", 2)),)
    assert list(model.nets) == [1]


def test_a_few_transitions_are_no_evidence_of_a_formula():
    assert model_of(bicycle, 40).terms == ()
