"""`decay` narrows the choice among the admitted inputs, and does nothing else."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from certify import Certificate, InputError, SafetyFilter
from certify.cli import main
from certify.gym.recorded_arguments import record_filter, restore_filter
from certify.runtime.decay import predicted_value
from certify.simulation import simulate
from systems.expressions.evaluation import Function
from tests.certify.export.compiled import compiled
from tests.certify.runtime.builders import (
    EXAMPLES,
    NAMES,
    claim,
    problem,
    proved,
    safety,
    turret_filter,
    turret_flow,
)

LEARNED = EXAMPLES / "double-integrator" / "certificate.sacbf"


def test_a_step_gives_up_at_most_that_share_of_the_margin():
    # The margin is 1 − |x|, and x⁺ = x + u/2. From x = 0.5, a share of 0.2 allows u = 0.2.
    gentle = SafetyFilter(proved("line"), decay=0.2)
    decision = gentle.step([0.5], [0.7])
    assert (decision.status, decision.certified) == ("corrected", True)
    assert 0.199 < decision.input[0] <= 0.2
    assert decision.margin == pytest.approx(0.3, abs=1e-3)  # It is still Q's.
    assert gentle.step([0.5], [0.19]).status == "passed"
    assert gentle.admits([[0.5]], [[0.7]])[0]
    assert gentle.minimize([0.5], lambda x, u: -u).input == pytest.approx([0.2], abs=1e-3)
    # At x = 0.89 a share of 0.2 would allow u = 0.044, which is not admitted.
    assert 0.019 < gentle.step([0.89], [0.04]).input[0] <= 0.02


def test_it_gives_way_where_no_input_meets_it():
    # From x = 0 this drift takes a tenth of the margin, whatever the input.
    tables = {
        "dynamics": {"x": "x + 0.6 + u/2"},
        "barrier": {"state_action": "abs(x + 0.6 + u/2) - 0.9"},
    }
    certificate = claim(problem(**tables))
    states = np.zeros((3, 1))
    references = np.array([[-0.5], [0.3], [1.0]])
    plain = SafetyFilter(certificate).step_batch(states, references)
    in_python = SafetyFilter(certificate, decay=0.05).step_batch(states, references)
    in_c = compiled(certificate, "-O1", decay=0.05)(states, references).decisions
    for decisions in (in_python, in_c):
        assert decisions.status.tolist() == ["passed", "passed", "corrected"]
        np.testing.assert_allclose(decisions.input, plain.input, atol=1e-9)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("cap", [0, 100])
def test_every_input_is_still_admitted(name, cap):
    plain = safety(name)
    states = plain.sample(300)
    references = 2 * plain.certificate.problem.inputs.sample(300, np.random.default_rng(0))
    gentle = SafetyFilter(plain.certificate, decay=0.05, max_iterations=cap)
    decisions = gentle.step_batch(states, references)
    assert decisions.certified.all()
    assert plain.admits(states, decisions.input).all()


def test_the_learned_filter_is_half_as_rough_and_still_nears_the_wall():
    def full_throttle(decay):
        filtered = SafetyFilter.load(LEARNED, decay=decay)
        runs = simulate(filtered, starts=[[0, 0]], policy=lambda x: [[1]], steps=100).filtered
        assert runs.certified.all()
        return np.abs(np.diff(runs.inputs[0, :, 0])).max(), runs.states[0, :, 0].max()

    jump, nearest = full_throttle(0.1)
    assert jump <= full_throttle(None)[0] / 2
    assert 0.95 < nearest <= 1


def test_the_prediction_follows_the_flow_across_the_seam():
    prediction = Function([predicted_value(turret_filter().certificate)], ["a", "u"])
    expected = np.cos(0.5) - np.cos(turret_flow(0.2, -1, 0.5)[-1])
    assert prediction(np.array([[0.2, -1]]))[0, 0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["learned", "theorem1", "theorem2"])
def test_without_equations_the_prediction_comes_from_q(name):
    certificate = Certificate.load(LEARNED) if name == "learned" else proved(name)
    given = certificate.problem
    blind = replace(certificate, problem=replace(given, dynamics=None))
    states = SafetyFilter(certificate).sample(200)
    points = np.hstack([states, given.inputs.sample(200, np.random.default_rng(0))])
    nodes = [predicted_value(certificate), predicted_value(blind)]
    true, estimated = Function(nodes, (given.states * given.inputs).names)(points).T
    near_edge = true > -0.2 if name == "theorem1" else slice(None)  # Elsewhere its Q is h.
    np.testing.assert_allclose(estimated[near_edge], true[near_edge], atol=3e-3)


def test_copies_and_commands_keep_it(tmp_path, capsys):
    gentle = SafetyFilter(proved("line"), decay=0.2)
    for copy in (pickle.loads(pickle.dumps(gentle)), restore_filter(record_filter(gentle)[:])):
        assert copy.step([0.5], [0.7]).input[0] <= 0.2
    native = compiled(proved("line"), decay=0.2)(np.array([[0.5]]), np.array([[0.7]]))
    assert 0.199 < native.decisions.input[0, 0] <= 0.2

    proved("line").save(path := tmp_path / "line.sacbf")
    options = ["--start", "x=0", "--steps", "1", "--decay", "0.2", "--json"]
    assert main(["simulate", str(path), *options]) == 0
    change = json.loads(capsys.readouterr().out)["input_change"]
    assert change["largest"] == pytest.approx(0.3, abs=1e-3)
    assert main(["export", str(path), "--c", str(tmp_path), "--decay", "0.2"]) == 0
    assert "#define HAS_DECAY 1" in (tmp_path / "sacbf_filter.c").read_text()


@pytest.mark.parametrize("decay", [-0.1, 1.5, np.nan, "0.1", True, [0.1]])
def test_a_bad_decay_is_refused(decay):
    with pytest.raises(InputError, match="from 0 to 1"):
        SafetyFilter(proved("line"), decay=decay)
