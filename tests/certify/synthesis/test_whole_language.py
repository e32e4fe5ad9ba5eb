"""The learners on one plant with a seam, continuous time, a parameter and sensor error.

The wheel turns at θ' = 2·gain·sin θ + u, with |u| ≤ 1. Its safe side lies across the seam at ±π.
There the drift pushes away from π, and a gain of 1.1 overcomes the input beyond asin(1/2.2) = 0.47.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import certify
from certify.synthesis.verifier import Verifier
from learners.core.options import hyperparameters_for
from learners.methods.distance_fit import trainer
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function

WHEEL = {
    "sample_time": 0.1,
    "states": {"angle": {"range": ["-pi", "pi"], "periodic": True}},
    "inputs": {"u": [-1, 1]},
    "parameters": {"gain": [0.9, 1.1]},
    "define": {"drift": "-2*gain*sin(angle)"},
    "derivatives": {"angle": "drift + u"},
    "measurement": {"angle": [-0.002, 0.002]},
    "constraints": {"safe": ["angle >= 2 or angle <= -2"]},
    "learning": {"expert": {"u": "8*sin(angle)"}, "cbf": "10*(cos(angle) + cos(0.3))"},
}
QUICK = {"effort": 0.15, "workers": 1}


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    small = replace(hyperparameters_for(1), label_count=1500, batch_size=300, search_samples=600)
    monkeypatch.setattr("learners.core.trainer.hyperparameters_for", lambda dimension: small)
    monkeypatch.setattr("certify.synthesis.cegis.early_candidate", lambda training: None)
    monkeypatch.setattr(Verifier, "largest", lambda self, candidate, result: result)
    monkeypatch.setattr(trainer.DistanceFitTrainer, "enlarged", lambda self, thinner: None)


def flow(angles, inputs, gain=1.0):
    def rates(_, angle):
        return -2 * gain * np.sin(angle) + inputs.ravel()

    reached = solve_ivp(rates, (0, 0.1), angles.ravel(), rtol=1e-10, atol=1e-12).y[:, -1:]
    return (reached + np.pi) % (2 * np.pi) - np.pi


def reach(problem, level):
    """How far the set {q ≤ level} reaches from π, on the side where that is less."""
    offsets = np.linspace(0, 1, 1001)[:, None]
    q = Function([problem.barrier.state], ["angle"])
    return min(offsets[np.argmax(q(side * (np.pi - offsets)) > level), 0] for side in (-1, 1))


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ({}, 0.41),
        ({"model": "learned"}, 0.35),
        ({"learner": "supervised"}, 0.25),
    ],
)
def test_the_proved_set_is_large_and_invariant_under_the_true_flow(options, least):
    result = certify.run(certify.make_problem(**WHEEL), **options, **QUICK)
    assert result.status == "proved"
    assert least < reach(result.problem, result.level) < 0.47
    barrier = result.problem.barrier
    q = Function([barrier.state], ["angle"])
    pairs = np.mgrid[-np.pi : np.pi : 3001j, -1:1:21j].reshape(2, -1).T
    action_values = Function([barrier.state_action], ["angle", "u"])(pairs)
    admitted = pairs[((q(pairs[:, :1]) <= result.level) & (action_values <= result.kappa))[:, 0]]
    for gain, error in [(gain, error) for gain in (0.9, 1.1) for error in (-0.002, 0.002)]:
        readings = flow(admitted[:, 0] + error, admitted[:, 1], gain) + error
        assert q(result.problem.wrap(readings)).max() <= result.level


@pytest.mark.parametrize("source", ["simulator", "log"])
def test_a_plant_that_wraps_its_own_angle_is_learned_without_a_jump(source):
    tables = {key: WHEEL[key] for key in ("states", "inputs", "measurement", "constraints")}
    problem = certify.make_problem(**tables, assumptions={"independent_rows": True})
    angles, inputs = np.hsplit(
        (problem.states * problem.inputs).sample(2000, np.random.default_rng(0)), 2
    )

    def step(angle, u):
        return (angle - 0.6 * np.sin(angle) + 0.3 * u + np.pi) % (2 * np.pi) - np.pi

    plant = step if source == "simulator" else Transitions(angles, inputs, step(angles, inputs))
    learned = certify.learn(problem, plant=plant, effort=0.15)
    assert 0.4 < reach(learned, 0.0) < np.arcsin(0.5)


@pytest.mark.parametrize("learner", ["expert", "linear"])
def test_an_expert_is_followed_across_the_seam(learner):
    tables = {key: WHEEL[key] for key in ("states", "inputs", "constraints")}
    problem = certify.make_problem(
        **tables,
        dynamics={"angle": "angle - 0.6*sin(angle) + 0.3*u"},
        learning={"expert": {"u": "4*sin(angle)"}},
    )
    result = certify.run(problem, learner=learner, **QUICK)
    assert result.status == "proved"
    assert 0.35 < reach(result.problem, result.level) <= np.arcsin(0.5)


def test_polynomial_features_are_refused():
    with pytest.raises(certify.InputError, match="Use the features radial"):
        certify.learn(certify.make_problem(**WHEEL), learner="linear", features="polynomial")


def test_an_objective_is_learned_across_the_seam():
    result = certify.run(certify.make_problem(**WHEEL), learner="supervised", **QUICK)
    safety = certify.SafetyFilter(result.certificate)
    objective = certify.learn_objective(safety, "1 + cos(angle)", discount=0.8, rounds=10)
    assert safety.minimize([3.0], objective).input[0] > 0.5
    assert safety.minimize([-3.0], objective).input[0] < -0.5
    with pytest.raises(certify.InputError, match="the parameter gain"):
        certify.learn_objective(safety, "drift**2")
