"""Whole runs with the model `none`. What they prove is checked again on dense grids."""

import json

import numpy as np
import pytest

import certify
from certify.cli import main
from certify.cli.summary import summarise
from learners import scaled_problem
from learners.methods.direct_q import known_cbf, trainer
from learners.methods.direct_q.next_value import FitErrors, NextValue
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from systems.problems.problem_file import save_problem
from tests.certify.known import plant
from tests.certify.synthesis.test_api import safe_ends, step
from tests.learners.plants import problem_of

QUICK = {"model": "none", "effort": 0.15, "workers": 1}


@pytest.fixture(autouse=True)
def little_training(monkeypatch):
    monkeypatch.setattr(trainer.DirectTrainer, "enlarged", lambda self, thinner: None)
    monkeypatch.setattr(trainer, "_POINTS", 2500)
    monkeypatch.setattr(known_cbf, "_POINTS", 4000)


@pytest.fixture
def no_fitted_model(monkeypatch):
    for module in (scaled_problem, known_cbf):
        monkeypatch.delattr(module, "fit_step_model")
    monkeypatch.delattr(scaled_problem, "equations_model")


def on_grid(problem):
    """Return q as a function, and the columns x, u and Q(x, u) of a dense grid."""
    state = Function([problem.barrier.state], ["x"])
    pairs = np.mgrid[-10:10:4001j, -1:2:61j].reshape(2, -1).T
    values = Function([problem.barrier.state_action], ["x", "u"])(pairs)[:, 0]
    return (lambda x: state(x[:, None])[:, 0]), *pairs.T, values


@pytest.mark.usefixtures("no_fitted_model")
def test_a_disturbed_plant_is_proved_and_its_error_is_bracketed(tmp_path, capsys):
    save_problem(problem_of(disturbance={"x": [-0.5, 0.25]}), tmp_path / "line.toml")
    out = tmp_path / "out"
    words = ["run", tmp_path / "line.toml", "--out", out, "--effort", 0.15, "--workers", 1]
    assert main([*map(str, words), "--model", "none", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["status"], answer["rule"]) == ("proved", "theorem2")
    assert "predicts no next state" in answer["network_notes"]["state_action_net"][0]
    epsilon = answer["epsilon"]
    assert 0 <= answer["epsilon_lower"] <= epsilon
    assert answer["kappa"] == pytest.approx(epsilon * 1.1 / 0.9)
    assert answer["tightening"] == pytest.approx(2 * epsilon / 0.9)

    certificate = certify.Certificate.load(out / "certificate.sacbf")
    assert (certificate.terms.epsilon, certificate.epsilon_lower) == (
        epsilon,
        answer["epsilon_lower"],
    )
    q, x, u, values = on_grid(certificate.problem)
    inside = q(x) <= answer["level"]
    worst = np.max([q(step(x, u) + w) for w in np.linspace(-0.5, 0.25, 4)], axis=0)
    assert (worst - values)[inside].max() <= epsilon
    assert -3 <= x[inside].min() < -2.6
    assert 1.1 < x[inside].max() <= 1.5

    # Hoeffding's figure is shown as no part of the proof, and the certificate does not hold it.
    sampled = answer["sampled_epsilon"]
    assert 0 <= sampled["epsilon"] <= 1.1 * epsilon
    assert sampled["violations"] / sampled["samples"] < sampled["clopper_pearson"]
    assert sampled["clopper_pearson"] < sampled["hoeffding"] < 0.02
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("least valid ε", "Hoeffding", "No part of the proof"))
    assert not any(finding.statistics for finding in certificate.findings)
    checked = certify.check(certificate, workers=1)
    assert (checked.status, checked.sampled_epsilon) == ("proved", None)

    tasks = []
    resumed = certify.learn(
        certify.load_problem(tmp_path / "line.toml"),
        out=out,
        effort=0.15,
        resume=True,
        progress=lambda task, _: tasks.append(task),
    )
    assert not tasks
    assert on_grid(resumed)[3] == pytest.approx(values)


@pytest.mark.usefixtures("no_fitted_model")
def test_a_known_cbf_is_proved_under_theorem_1():
    result = certify.run(problem_of(), learner="supervised", **QUICK)
    assert (result.status, result.terms.rule) == ("proved", "theorem1")
    cbf, x, u, values = on_grid(result.problem)
    target = np.maximum(np.abs(x) - 8, cbf(step(x, u)) / result.problem.barrier.beta)
    assert 0 < 0.9 * result.epsilon_lower < np.abs(values - target).max() <= result.epsilon
    low, high = safe_ends(result)
    assert -4 <= low <= -3
    assert 1 <= high <= 2
    assert "No part of the proof: sampling alone gives ε" in summarise(result)


def test_an_inaccurate_fit_widens_the_margin(monkeypatch):
    margins = []

    def errors(self, *given):
        margins.append(self.tolerance)
        return FitErrors(shortfall=1.0 if len(margins) == 1 else 0.0, decrease=0.5)

    monkeypatch.setattr(NextValue, "errors", errors)
    monkeypatch.setattr(trainer, "fit_minimax", lambda net, _, pairs, *more: (net, pairs))
    certify.learn(problem_of(), learner="expert", model="none", effort=0.05)
    assert len(margins) == 2
    assert margins[1] > 1.1 * margins[0]


@pytest.mark.parametrize("source", ["simulator", "log"])
def test_without_equations_the_result_is_statistical(source):
    rng = np.random.default_rng(0)
    states = rng.uniform(-10, 10, (4000, 1))
    inputs = rng.uniform(-1, 2, (4000, 1))
    log = Transitions(states, inputs, step(states, inputs), np.arange(4000))
    result = certify.run(
        problem_of(dynamics=None), plant=log if source == "log" else plant, **QUICK
    )
    assert (result.status, result.terms.rule) == ("statistical", "theorem2")
    assert 0 <= result.epsilon_lower <= result.epsilon
    assert "predicts no next state" in result.network_notes["state_action_net"][0]
    assert safe_ends(result) == pytest.approx((-3.75, 1.75), abs=0.25)
