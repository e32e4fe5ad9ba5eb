"""The parts of set growth, against finite differences, the prover and sets known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from learners.methods.set_growth import choice
from learners.methods.set_growth.ellipsoid import largest_ellipsoid
from learners.methods.set_growth.inputs import inputs_for, pace_of
from learners.methods.set_growth.network import QuadraticMlp
from learners.methods.set_growth.remainder import remainder_coefficient
from learners.methods.set_growth.samples import DecreaseBound
from learners.nn.normalisation import Normalisation
from proofs.taylor.bounder import Encloser
from systems.expressions import graph
from systems.expressions.evaluation import Function
from tests.learners.plants import problem_of, scaled_problem_of, training_of

NAMES = ("a", "b", "c")
POINTS = np.random.default_rng(1).normal(size=(40, 3))


def coordinates(seed, periodic):
    rng = np.random.default_rng(seed)
    frequencies = np.array([0, 1.0, 0]) if periodic else None
    return Normalisation(rng.normal(0, 0.3, 3), np.eye(3) + rng.normal(0, 0.2, (3, 3)), frequencies)


def network(periodic=False):
    rng = np.random.default_rng(0)
    net = QuadraticMlp.unit_ball(coordinates(0, periodic), (5, 4), rng)
    return net.moved(rng.normal(0, 0.1, len(net.weights)))


def graph_of(net):
    return net.node(graph.concat([graph.variable(name) for name in NAMES]))


@pytest.mark.parametrize("periodic", [False, True])
def test_the_network_agrees_with_its_graph_and_survives_a_change_of_coordinates(periodic):
    net = network(periodic)
    exact, slopes = Function([graph_of(net)], NAMES).jacobian(POINTS)
    values, gradients = net.value_and_input_gradient(POINTS)
    assert values == pytest.approx(exact[:, 0], abs=1e-4)
    assert gradients @ net.normalisation.matrix == pytest.approx(slopes[:, 0], abs=1e-4)
    assert net.renormalised(coordinates(5, periodic))(POINTS) == pytest.approx(values, abs=1e-3)
    assert net.restored(net.record())(POINTS) == pytest.approx(values)


def test_the_derivatives_by_the_weights_match_finite_differences():
    net = network()
    step = np.random.default_rng(2).normal(0, 3e-4, len(net.weights)).astype(np.float32)
    ahead, behind = net.moved(step), net.moved(-step)
    change = (ahead(POINTS) - behind(POINTS)) / 2
    features = net.features(POINTS)
    assert step @ net.jacobian(features) == pytest.approx(change, abs=1e-5)
    assert step @ net.gradient(features, POINTS[:, 0]) == pytest.approx(change @ POINTS[:, 0], 0.01)
    costs = [remainder_coefficient(each, POINTS)[0] for each in (ahead, behind)]
    predicted = step @ remainder_coefficient(net, POINTS)[1]
    assert predicted == pytest.approx((costs[0] - costs[1]) / 2, rel=0.1)


def test_the_remainder_estimate_is_of_the_size_of_the_provers():
    """In q(x) − q(x) by two separate paths, all that the prover has left is two remainders."""
    net = network()
    negated = graph_of(net.moved(-2 * net.weights * odd_layers(net)))
    radius = 0.01 / np.linalg.norm(net.normalisation.matrix, axis=0)
    encloser = Encloser([graph_of(net) + negated], NAMES)
    remainder = encloser.enclose(POINTS - radius, POINTS + radius)[1].mean() / 2
    assert 0.4 < remainder_coefficient(net, POINTS)[0] * 0.01**3 / remainder < 2.5


def odd_layers(net):
    """Marks the weights whose negation negates q, and every hidden value too."""
    marks = [np.zeros(layer.shape) for layer in net.layers]
    marks[0][:] = marks[-1][:] = 1
    for mark in marks[1:-1]:
        mark[:, -1] = 1
    return np.concatenate([mark.ravel() for mark in marks])


@pytest.mark.parametrize("width", [0.3, 15])
def test_the_decrease_bound_implies_the_theorems(width):
    values = -np.geomspace(1e-6, 100, 200)
    assert (DecreaseBound(width)(values) <= 0.35 * values).all()


def test_the_ellipsoid_lies_within_the_maximal_set_and_has_no_margin_if_overwhelmed():
    ellipsoid = largest_ellipsoid(scaled_problem_of(problem_of()))
    line = np.linspace(-10, 10, 2001)
    inside = line[ellipsoid(line[:, None]) <= 0]
    assert ellipsoid.margin > 0
    assert -4 < inside[0] < inside[-1] - 2 < 0
    assert largest_ellipsoid(scaled_problem_of(problem_of(disturbance={"x": [-3, 3]}))).margin == 0
    assert largest_ellipsoid(scaled_problem_of(problem_of(dynamics={"x": "x + 1"}))) is None


def test_a_strong_input_is_listed_only_near_its_neutral_value_and_a_slow_plant_has_a_low_pace():
    unit = Normalisation(np.zeros(1), np.eye(1))
    ends = np.array([[-1.0], [1.0]])
    strong = scaled_problem_of(problem_of(dynamics={"x": "1.01*x + 100*(u - 1.5)"}))
    listed = inputs_for(strong, unit, ends)
    assert len(listed) > 10
    assert listed == pytest.approx(1.5, abs=0.01)
    slow = scaled_problem_of(problem_of(dynamics={"x": "x + 0.005*u"}))
    slow = replace(slow, actions=inputs_for(slow, unit, ends))
    assert (slow.actions.min(), slow.actions.max()) == (-1, 2)
    assert pace_of(slow, unit, ends) < 0.2 < pace_of(strong, unit, ends)


@pytest.mark.parametrize(
    ("dynamics", "safe", "order"),
    [
        ("x + u", "abs(x) <= 8", "growth other"),
        ("x + u", "abs(abs(x) - 5) <= 3", "other growth"),
        ("1.1*x + u", "abs(abs(x) - 5) <= 3", "growth other"),
        ("x + 1", "abs(x) <= 8", "other"),
    ],
)
def test_growth_leads_on_a_convex_set_or_an_unstable_plant(dynamics, safe, order):
    training = training_of(problem_of(dynamics={"x": dynamics}, constraints={"safe": [safe]}))
    found = choice.with_growth(training, "other", may_lead=True)
    assert " ".join("other" if each == "other" else "growth" for each in found) == order
