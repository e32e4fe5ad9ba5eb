from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import certify
from systems.dynamics.transitions import Transitions
from tests.certify.runtime import builders

EXAMPLE = Path(__file__).parents[3] / "examples/double-integrator/certificate.sacbf"


@pytest.fixture(scope="module")
def safety():
    return certify.SafetyFilter.load(EXAMPLE)


def closed_loop_cost(safety, controller):
    total = 0.0
    for p, v in safety.sample(4, seed=0):
        for _ in range(40):
            decision = controller([p, v])
            (a,) = decision.input
            p, v = p + 0.1 * v + 0.005 * a, v + 0.1 * a
            assert decision.certified
            assert abs(p) <= 1
            total += p**2
    return total


def test_constrained_fqi_beats_doing_nothing(safety, tmp_path):
    certify.learn_objective(safety, "10*dt*p**2", discount=0.9, rounds=30).save(tmp_path / "c.onnx")
    objective = certify.Objective.load(tmp_path / "c.onnx")
    learned = closed_loop_cost(safety, lambda state: safety.minimize(state, objective))
    assert learned < 0.6 * closed_loop_cost(safety, lambda state: safety.step(state, [0]))


def test_a_constant_cost_sums_to_its_geometric_series(safety):
    objective = certify.learn_objective(
        safety, lambda x, u: np.full(len(x), 3), discount=0.5, rounds=12
    )
    assert objective([0.2, -0.3], [0.5])[0] == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        ("pp**2", {}, "Did you mean 'p'"),
        ("log(p)", {}, "one finite cost a row"),
        (lambda x, u: x, {}, "one finite cost a row"),
        ("p**2", {"discount": 1}, "0 < discount < 1"),
    ],
)
def test_a_bad_cost_is_refused(safety, cost, options, message):
    with pytest.raises(certify.InputError, match=message):
        certify.learn_objective(safety, cost, **options)


def integrator(states, inputs):
    return states @ [[1, 0], [0.1, 1]] + inputs * [0.005, 0.1]


@pytest.mark.parametrize("source", ["simulator", "log"])
def test_near_the_origin_the_objective_is_that_of_the_linear_quadratic_regulator(safety, source):
    states = safety.sample(2000, seed=1)
    inputs = np.random.default_rng(0).uniform(-1, 1, (2000, 1))
    log = Transitions(states, inputs, integrator(states, inputs))
    plant = log if source == "log" else integrator
    objective = certify.learn_objective(safety, "p**2 + a**2", discount=0.9, rounds=40, plant=plant)
    a, b = np.sqrt(0.9) * np.array([[1, 0.1], [0, 1]]), np.sqrt(0.9) * np.array([[0.005], [0.1]])
    riccati = linalg.solve_discrete_are(a, b, np.diag([1.0, 0.0]), np.eye(1))
    gain = np.linalg.solve(1 + b.T @ riccati @ b, b.T @ riccati @ a)
    for state in np.array([[0.4, 0.0], [0.0, -0.3], [-0.3, -0.2]]):
        chosen = safety.minimize(state, objective).input
        assert chosen == pytest.approx(-gain @ state, abs=0.06)
        assert objective(state, chosen)[0] == pytest.approx(state @ riccati @ state, rel=0.15)


def test_a_log_outside_the_safe_set_is_refused(safety):
    states = np.tile([0.99, 1.5], (100, 1)) + np.linspace(0, 0.001, 100)[:, None]
    inputs = np.linspace(-1, 1, 100)[:, None]
    log = Transitions(states, inputs, integrator(states, inputs))
    with pytest.raises(certify.InputError, match="Only 0 transitions stay in the safe set"):
        certify.learn_objective(safety, "p**2", plant=log)


def test_no_cost_accrues_after_a_terminal_state():
    # x⁺ = x + u/2 with |u| <= 1, and the terminal set is [0.4, 0.6]. Each step before it costs 1.
    filtered = builders.safety("terminal")
    objective = certify.learn_objective(filtered, "1", discount=0.8, rounds=30)
    # Two steps cost 1.8, and endless ones 5. A smooth network fits this staircase only roughly.
    assert objective([-0.3], [0.6])[0] == pytest.approx(1.8, abs=0.8)
    state = -0.85
    for _ in range(4):
        if filtered.covers([[state]])[0]:
            state += filtered.minimize(state, objective).input[0] / 2
    assert 0.4 <= state <= 0.6
