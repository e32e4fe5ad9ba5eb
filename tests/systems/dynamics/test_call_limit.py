"""The calls that sacbf reports are compared with the simulator's own count."""

import json
from pathlib import Path

import numpy as np
import pytest

import certify
from certify.cli import main
from systems.dynamics.simulators import load_simulator
from systems.dynamics.step import equations_step
from systems.errors import InputError
from tests.certify.known import known, plant, write
from tests.learners.plants import problem_of

EXAMPLES = Path(__file__).parents[3] / "examples" / "gymnasium"
QUICK = {"effort": 0.15, "workers": 1}


class Counted:
    def __init__(self, step, vectorised):
        self.step = step
        self.vectorised = vectorised
        self.calls = 0

    def __call__(self, x, u):
        self.calls += len(x) if self.vectorised else 1
        return self.step(x, u)


def unstable(x, u):
    return 1.5 * x + u


@pytest.mark.parametrize("vectorised", [False, True])
def test_samples_shrink_to_the_limit_and_the_bound_is_for_those_drawn(vectorised):
    simulator = Counted(plant, vectorised)
    result = certify.certify(known(), plant=simulator, epsilon=0.03, max_calls=3000, workers=1)
    assert result.status == "statistical"
    assert result.simulator_calls == simulator.calls <= 3000
    tests = [each.statistics for each in result.findings if each.statistics]
    assert 1000 < sum(each.samples for each in tests) < simulator.calls
    for each in tests:
        assert each.clopper_pearson == pytest.approx(1 - each.delta ** (1 / each.samples))


def test_a_rate_that_the_limit_cannot_show_is_unknown_and_names_the_limit():
    result = certify.certify(
        known(), plant=plant, epsilon=0.03, max_calls=3000, max_violation_rate=1e-4, workers=1
    )
    assert (result.status, result.certificate) == ("unknown", None)
    assert "--max-calls" in result.message


def test_closed_loop_runs_beyond_the_limit_give_no_certificate():
    simulator = Counted(plant, True)
    result = certify.certify(
        known(), plant=simulator, epsilon=0.03, max_calls=3000, trajectories=500, workers=1
    )
    assert (result.status, result.certificate) == ("unknown", None)
    assert "--max-calls" in result.message
    assert simulator.calls <= 3000


@pytest.mark.parametrize("limit", [0, 5, 13])
@pytest.mark.parametrize("function", [certify.certify, certify.learn, certify.run])
def test_the_checks_of_the_simulator_keep_to_the_limit(function, limit):
    simulator = Counted(plant, False)
    with pytest.raises(InputError, match=f"--max-calls is {limit}"):
        function(known(), plant=simulator, max_calls=limit)
    assert simulator.calls == 0


@pytest.mark.parametrize("command", ["certify", "learn", "run"])
def test_the_command_line_keeps_those_checks_to_the_limit(command, tmp_path, capsys):
    source = tmp_path / "unused.py"
    source.write_text("def step(x, u):\n    raise RuntimeError('called')\n", encoding="utf-8")
    options = ["--simulator", f"{source}:step", "--max-calls", "5", "--out", str(tmp_path / "out")]
    assert main([command, str(write(tmp_path)), *options]) == 2
    assert "--max-calls is 5" in capsys.readouterr().err


def test_a_whole_run_and_its_report_keep_to_the_limit(tmp_path):
    simulator = Counted(unstable, True)
    problem = problem_of(dynamics=None, learning=None)
    result = certify.run(
        problem, plant=simulator, out=tmp_path, max_calls=4000, confidence=0.9, **QUICK
    )
    assert result.status == "statistical"
    assert result.safe_fraction > 0.33  # The largest is 0.375.
    assert result.simulator_calls == simulator.calls <= 4000
    assert {each.statistics.confidence for each in result.findings if each.statistics} == {0.9}
    assert "Not drawn: it needs more calls" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_calls": 1000}, "needs a --simulator"),
        ({"max_calls": 0, "plant": unstable}, "whole number"),
        ({"max_calls": 100, "plant": unstable}, "to learn from"),
        ({"confidence": 99, "plant": unstable}, "--confidence is 99"),
        ({"max_violation_rate": 0.01}, "ends in a proof"),
    ],
)
def test_options_that_cannot_be_used_are_refused_before_anything_is_written(
    options, words, tmp_path
):
    with pytest.raises(InputError, match=words):
        certify.run(problem_of(), out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_equations_are_no_simulator(capsys):
    main(["certify", str(EXAMPLES.parent / "cart" / "cart.toml"), "--rule", "direct", "--json"])
    assert json.loads(capsys.readouterr().out)["simulator_calls"] is None


def test_the_wrapped_cartpole_follows_the_equations_for_any_force():
    problem = certify.load_problem(EXAMPLES / "cartpole.toml")
    simulator = load_simulator(f"{EXAMPLES / 'cartpole.py'}:ContinuousCartPole", problem)
    rng = np.random.default_rng(0)
    x, u = problem.states.sample(50, rng), problem.inputs.sample(50, rng)
    expected = equations_step(certify.load_problem("cartpole"))(x, u)
    np.testing.assert_allclose(simulator(x, u), expected, atol=1e-12)
