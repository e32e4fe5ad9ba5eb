"""The learner for four states, on a plant with one, whose largest safe set is known."""

import numpy as np
import pytest

import certify
from learners import registry
from learners.methods.value_iteration import trainer
from tests.certify.synthesis.test_api import safe_ends
from tests.learners.plants import PUMPED_TANK, problem_of, training_of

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


def test_the_filter_lets_a_pump_stop_and_run_at_full_flow(monkeypatch):
    monkeypatch.setattr(trainer.ValueIterationTrainer, "enlarged", lambda self, thinner: None)
    result = certify.run(problem_of(**PUMPED_TANK), **QUICK)
    assert (result.status, result.terms.rule) == ("proved", "theorem2")
    assert next(each.boxes for each in result.findings if each.name == "invariant") == 1
    steps = certify.SafetyFilter(result.certificate).step_batch(
        [[0.0, 0.1], [0.0, 0.9]], [[-3.0], [3.0]]
    )
    assert steps.certified.all()
    flows = np.array([0.1, 0.9]) + 0.1 * steps.input[:, 0]
    assert 0 <= flows[0] < 1e-3
    assert 1 - 1e-3 < flows[1] <= 1


def test_a_checkpoint_that_was_begun_without_exact_limits_goes_on_without(tmp_path, monkeypatch):
    def candidate(resume):
        path = tmp_path / "training.checkpoint"
        training = training_of(problem_of(**PUMPED_TANK), path=path, resume=resume, effort=0.03)
        return trainer.ValueIterationTrainer(training).first()

    with monkeypatch.context() as patch:
        patch.setattr(trainer, "with_exact_limits", lambda scaled, rule, _: (scaled, rule, None))
        begun = candidate(resume=False)
    assert candidate(resume=True).problem.barrier.state is begun.problem.barrier.state


def test_a_plant_that_drifts_away_has_no_safe_set():
    result = certify.run(problem_of(dynamics={"x": "x + 1"}), **QUICK)
    assert result.status == "unknown"
    assert "No safe set" in result.message
