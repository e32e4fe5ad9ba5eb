"""Runs that grow or repair a set, on small plants whose largest safe sets are known."""

import numpy as np
import pytest

import certify
from learners import registry
from learners.methods.set_growth import trainer
from systems.expressions.evaluation import Function
from systems.progress import Milestone
from tests.certify.synthesis.test_api import safe_ends
from tests.learners.plants import problem_of, training_of

QUICK = {"effort": 0.15, "workers": 1}


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(registry, "_MAX_DISTANCE_FIT_STATES", 0)
    monkeypatch.setattr(trainer, "_HIDDEN", (6, 6))
    monkeypatch.setattr(trainer.SetGrowthTrainer, "enlarged", lambda self, thinner: None)
    monkeypatch.setattr(
        "certify.synthesis.verifier.Verifier.largest", lambda self, _, result: result
    )


def test_it_grows_to_the_known_set_and_resumes_with_no_training(tmp_path):
    problem = problem_of(disturbance={"x": [-0.5, 0.25]})
    result = certify.run(problem, out=tmp_path, **QUICK)
    assert (result.status, result.terms.rule) == ("proved", "theorem2")
    low, high = safe_ends(result)
    assert -3 <= low < -2.8
    assert 1.3 < high <= 1.5
    tasks = []
    resumed = certify.run(
        problem, out=tmp_path, resume=True, progress=lambda task, _: tasks.append(task), **QUICK
    )
    assert resumed.problem.barrier.state is result.problem.barrier.state
    assert not {"Growing the safe set", "Training", "Removing the last violations"} & set(tasks)


def test_an_interrupt_during_training_leaves_a_certificate_for_the_cartpole(tmp_path):
    shown = []

    def interrupt(task, done):
        shown.append(task)
        if task == "Growing the safe set":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        certify.run(certify.load_problem("cartpole"), out=tmp_path, progress=interrupt, workers=1)
    checked = certify.check(certify.Certificate.load(tmp_path / "certificate.sacbf"))
    assert (checked.status, checked.terms.rule) == ("proved", "theorem2")
    assert sum(isinstance(task, Milestone) for task in shown) == 1


def test_a_barrier_that_forgets_to_brake_is_repaired_and_its_kept_share_is_right():
    tables = certify.load_problem("double-integrator").document.plain()
    problem = certify.make_problem(**tables | {"barrier": {"state": "max(abs(p), abs(v)) - 1"}})
    result = certify.run(problem, **QUICK | {"effort": 0.25})
    assert (result.status, result.terms.rule) == ("proved", "theorem2")
    grid = np.mgrid[-1.5:1.5:301j, -2.5:2.5:501j].reshape(2, -1).T
    is_safe = Function([result.problem.barrier.state], ("p", "v"))(grid)[:, 0] <= result.level
    p, v = grid[is_safe].T
    assert (np.abs(p + v * np.abs(v) / 2) <= 1).all()  # Full braking stops the cart in time.
    kept = is_safe[np.abs(grid).max(axis=1) < 1].mean()
    assert 0.8 < kept < 11 / 12  # Braking rules out a twelfth of the square.
    reported = float(result.message.partition("keeps ")[2].partition("%")[0])
    assert reported == pytest.approx(100 * kept, abs=1.5)


def test_a_barrier_with_an_empty_set_gives_way_to_learning_afresh():
    result = certify.run(problem_of(barrier={"state": "x**2 + 1"}), **QUICK)
    assert safe_ends(result) == pytest.approx((-3.8, 1.8), abs=0.2)
    assert "nothing of it was kept" in result.message


@pytest.mark.parametrize(
    ("tables", "options"), [({}, {}), ({"barrier": {"state": "x"}}, {"model": "learned"})]
)
def test_repair_needs_a_barrier_and_the_equations(tables, options):
    with pytest.raises(certify.InputError, match="repair needs a"):
        certify.run(problem_of(**tables), learner="repair", **options)


def test_the_margin_widens_until_the_estimate_fits_unless_no_set_survives_that(monkeypatch):
    training = training_of(problem_of(disturbance={"x": [-0.25, 0.25]}), effort=0.1)
    growth = next(registry.trainers_for(training))()
    first = growth.first()
    costs = [3.0, 0.9, 7.0]
    offered = growth.within_budget(first, lambda candidate: costs.pop(0))
    assert costs == [7.0]
    assert offered.epsilon > 1.5 * first.epsilon
    assert certify.certify(offered.problem, epsilon=offered.epsilon, workers=1).status == "proved"
    net = growth.net
    monkeypatch.setattr(trainer, "_RELAXING_FACTORS", (2000.0, 1.0))
    assert growth.within_budget(offered, lambda candidate: 3.0) is offered
    assert growth.net is net
