"""The learner for four states, on a plant with one, whose largest safe set is known."""

import pytest

import certify
from learners import registry
from learners.methods.value_iteration import trainer
from tests.certify.synthesis.test_api import safe_ends
from tests.learners.plants import problem_of

QUICK = {"effort": 0.08, "workers": 1}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(registry, "_MAX_DISTANCE_FIT_STATES", 0)
    monkeypatch.setattr(trainer, "_HIDDEN", (8, 8))
    monkeypatch.setattr("learners.methods.set_growth.choice._start", lambda training: None)
    monkeypatch.setattr(
        "certify.synthesis.verifier.Verifier.largest", lambda self, _, result: result
    )


def test_it_is_proved_within_the_known_set_and_resumes_with_no_training(tmp_path):
    problem, tasks = problem_of(disturbance={"x": [-0.5, 0.25]}), []
    result = certify.run(problem, out=tmp_path, **QUICK)
    assert (result.status, result.terms.rule) == ("proved", "theorem2")
    low, high = safe_ends(result)
    assert -3 <= low < -2
    assert 0.5 < high <= 1.5
    resumed = certify.run(
        problem, out=tmp_path, resume=True, progress=lambda task, _: tasks.append(task), **QUICK
    )
    assert resumed.problem.barrier.state is result.problem.barrier.state
    assert not {"Training", "Enlarging", "Removing the last violations"} & set(tasks)


def test_a_plant_that_drifts_away_has_no_safe_set():
    result = certify.run(problem_of(dynamics={"x": "x + 1"}), **QUICK)
    assert result.status == "unknown"
    assert "No safe set" in result.message
