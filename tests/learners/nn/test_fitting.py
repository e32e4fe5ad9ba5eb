import numpy as np
import pytest
import torch
from scipy import optimize

from learners.identification.model import fit_step_model
from learners.nn.gauss_newton import gauss_newton_step, minimum_norm_correction
from learners.nn.gradient_descent import TorchMlp
from learners.nn.input_features import FeatureMap
from learners.nn.levenberg_marquardt import LevenbergMarquardt
from learners.nn.mlp import Mlp
from learners.nn.normalisation import Normalisation
from systems.box import Box
from systems.dynamics.periodic import Period
from systems.dynamics.transitions import Transitions
from systems.networks.network import Network, input_vector

BOX = Box.of({"kelvin": (340, 360), "flow": (0, 2e-4)})


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def net(rng):
    start = Mlp.random(Normalisation.of_box(BOX), (5, 4), rng)
    return start.moved(rng.normal(0, 0.3, len(start.weights)).astype(np.float32))


def test_the_exported_graph_is_the_trained_network(net, rng):
    points = BOX.sample(100, rng)
    exported = Network(2, net.node(input_vector(2), scale=3.0, shift=0.5))
    np.testing.assert_allclose(exported(points)[:, 0], 3 * net(points) + 0.5, atol=1e-5)


def test_derivatives_agree_with_autograd(net, rng):
    point, copy = BOX.sample(1, rng), TorchMlp(net)
    place = copy.inputs(point).requires_grad_()
    slope, *parts = torch.autograd.grad(copy(place).sum(), [place, *copy.parameters])
    np.testing.assert_allclose(net.input_gradient(point), slope, atol=1e-5)
    by_weights = torch.cat([part.ravel() for part in parts])
    np.testing.assert_allclose(net.jacobian(point)[0], by_weights, atol=1e-5)


def test_a_network_with_features_is_exported_stored_and_differentiated_alike(rng):
    box = Box.of({"p": (1, 5), "heading": (-3, 4)})
    net, points = (
        Mlp.random(Normalisation.of_box(box), (5, 4), rng, FeatureMap((1,))),
        box.sample(50, rng),
    )
    net = net.moved(rng.normal(0, 0.3, len(net.weights)).astype(np.float32))
    exported = Network(2, net.node(input_vector(2)))
    np.testing.assert_allclose(exported(points)[:, 0], net(points), atol=1e-5)
    np.testing.assert_array_equal(Mlp.of_record(net.record(), 2)(points), net(points))
    moves = net.normalisation.displacement(1e-6 * np.eye(2))
    slopes = np.hstack([exported(points + move) - exported(points - move) for move in moves]) / 2e-6
    np.testing.assert_allclose(net.input_gradient(points), slopes, atol=1e-4)
    gradient = torch.cat([part.ravel() for part in net.gradient(points, lambda values: values)])
    np.testing.assert_allclose(gradient, net(points) @ net.jacobian(points), atol=1e-4)


def test_a_step_with_inequalities_is_the_minimiser(rng):
    root, slopes = rng.normal(size=(9, 6)), rng.normal(size=(12, 6))
    gram, gradient, values = root.T @ root, rng.normal(size=6), rng.normal(size=12)

    def cost(s):
        return s @ gram @ s + 2 * gradient @ s + np.sum(np.maximum(values + slopes @ s, 0) ** 2)

    step = gauss_newton_step(np.float32(gram), np.float32(gradient), (np.float32(slopes), values))
    np.testing.assert_allclose(step, optimize.minimize(cost, np.zeros(6)).x, atol=1e-3)


def test_a_correction_is_the_minimiser_at_any_penalty_weight(rng):
    columns, values = rng.normal(size=(6, 12)), rng.normal(size=12)

    def cost(y):
        return y @ y + 0.1 * np.sum(np.maximum(values - y @ columns, 0) ** 2)

    correction = minimum_norm_correction(np.float32(columns), values, 0.1)
    np.testing.assert_allclose(correction, optimize.minimize(cost, np.zeros(6)).x, atol=1e-3)


def test_levenberg_marquardt_fits_a_smooth_function(net, rng):
    points = BOX.sample(300, rng)
    targets, optimiser = np.sin(net.normalisation(points).prod(axis=1)), LevenbergMarquardt(net)
    for _ in range(60):
        optimiser.step(points, targets)
    assert np.abs(optimiser.net(points) - targets).max() < 0.02


@pytest.mark.parametrize(
    ("step", "networks", "error"),
    [
        (lambda x, u: 0.99 * x + 1e4 * u + 3, 0, 1e-9),
        (lambda x, u: np.clip(x + 1e4 * u - 1, 341, 359.5), 0, 1e-9),
        (lambda x, u: x + np.sin(x / 4) * 1e4 * u, 1, 0.01),
    ],
    ids=["linear", "saturating", "curved"],
)
def test_the_one_step_model_predicts_new_transitions(step, networks, error, rng):
    seen, new = BOX.sample(3000, rng), BOX.sample(500, rng)
    x, u = np.hsplit(seen, 2)
    model = fit_step_model(Transitions(x, u, step(x, u)), BOX, BOX, 30, rng)
    assert len(model.nets) == networks
    predicted = model(*np.hsplit(new, 2))
    assert np.abs(predicted - step(*np.hsplit(new, 2))).max() < error
    np.testing.assert_allclose(Network(2, model.node(input_vector(2)))(new), predicted, atol=1e-4)


@pytest.mark.parametrize("features", [None, FeatureMap(())])
def test_a_network_of_a_periodic_state_has_no_seam(features, rng):
    box = Box.of({"degrees": (0, 360), "p": (1, 5)})
    points = box.sample(50, rng)
    normalisation = Normalisation.whitening(points, [Period("degrees", 0, 0.0, 360.0)])
    net = Mlp.random(normalisation, (5, 4), rng, features)
    net = net.moved(rng.normal(0, 0.3, len(net.weights)).astype(np.float32))
    exported = Network(2, net.node(input_vector(2)))
    np.testing.assert_allclose(exported(points - [720, 0])[:, 0], net(points), atol=1e-5)
    np.testing.assert_array_equal(Mlp.of_record(net.record(), 2)(points), net(points))
    moves = normalisation.displacement(1e-6 * np.eye(2))
    slopes = np.hstack([exported(points + move) - exported(points - move) for move in moves]) / 2e-6
    np.testing.assert_allclose(net.input_gradient(points), slopes, atol=1e-4)
