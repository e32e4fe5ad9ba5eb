"""Each learner's first estimate of the safe set, against the exact one."""

import numpy as np
import pytest

from learners.core.threads import one_thread
from learners.core.trainer import NoSafeSetError
from learners.registry import trainer_for
from learners.viability.expert_rollouts import expert_estimate
from learners.viability.grid_value_iteration import grid_estimate
from learners.viability.q_learning import bellman_estimate
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from tests.learners.plants import ends_of, problem_of, scaled_problem_of, training_of


@pytest.mark.parametrize(
    ("tables", "ends"),
    [
        ({}, (-4, 2)),
        ({"disturbance": {"x": [-0.5, 0.25]}}, (-3, 1.5)),
        ({"constraints": {"safe": ["1e6*x <= 1e6", "1e-6*x >= -3e-6"]}}, (-3, 1)),
        ({"states": {"x": [-2, 10]}}, (-2, 2)),
        ({"constraints": {"safe": ["abs(x) <= 8"], "terminal": ["x >= 1"]}}, (-4, 8)),
    ],
    ids=["plain", "disturbed", "odd units", "tight domain", "terminal set"],
)
def test_fitted_q_iteration_and_rollouts_find_the_maximal_set(tables, ends):
    scaled = scaled_problem_of(problem_of(**tables))
    assert ends_of(grid_estimate(scaled, 10_000, None).contains) == pytest.approx(ends, abs=0.1)
    rollouts = expert_estimate(scaled, np.random.default_rng(0))
    assert ends_of(rollouts.contains) == pytest.approx(ends, abs=0.1)


def test_a_discount_overlooks_late_failures():
    scaled = scaled_problem_of(problem_of())
    low, high = ends_of(grid_estimate(scaled, 10_000, 0.7).contains)
    assert low < -4.2
    assert high > 2.2


@pytest.mark.parametrize("learner", ["td", "fqi"])
def test_a_network_learns_the_bellman_equation(learner):
    problem = problem_of()
    training = training_of(problem, learner=learner, effort=0.25)
    with one_thread():
        estimate = bellman_estimate(training, scaled_problem_of(problem), np.random.default_rng(0))
    assert ends_of(estimate.contains) == pytest.approx((-4, 2), abs=0.5)


def test_the_input_list_has_the_limits_and_skips_a_fixed_input():
    inputs = {"u": [-1, 2], "fixed": [3, 3]}
    actions = scaled_problem_of(problem_of(inputs=inputs, learning=None)).actions
    assert (actions[:, 0].min(), actions[:, 0].max()) == (-1, 2)
    assert set(actions[:, 1]) == {3}
    assert len(np.unique(actions, axis=0)) == len(actions)


@pytest.mark.parametrize(
    ("tables", "advice"),
    [
        ({"constraints": {"safe": ["x >= 11"]}}, "No state of the domain"),
        ({"dynamics": {"x": "x + 0.3 + 0.1*u"}}, "breaks a constraint whatever the inputs"),
        ({"disturbance": {"x": [-3, 3]}}, "cannot overcome the disturbance"),
        (
            {"dynamics": {"x": "x + 0.3 + 0.1*u"}, "constraints": {"safe": ["x >= -8"]}},
            r"too tight for `closed`.* x then leaves \[-10, 10\]",
        ),
        (
            {"learning": {"expert": {"u": "2 + x**2"}}, "constraints": {"safe": ["abs(x) <= 3"]}},
            "Try the default",
        ),
    ],
)
def test_a_missing_safe_set_is_explained(tables, advice):
    learner = "expert" if "learning" in tables else None
    with pytest.raises(NoSafeSetError, match=advice):
        trainer_for(training_of(problem_of(**tables), learner=learner))


X = np.linspace(-5, 5, 100)[:, None]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (Transitions(X, np.ones_like(X), X), "u never varies"),
        (Transitions(X + 100, X, X), "only 0 of the log's 100"),
        (Transitions(X, np.hstack([X, X]), X), r"inputs are an array \[100, 2\]"),
        (Transitions(X, X, X * np.nan), "Row 0"),
        (lambda x, u: x * np.nan, "NaN or infinite at all"),
    ],
)
def test_an_unusable_plant_is_refused(plant, message):
    with pytest.raises(InputError, match=message):
        scaled_problem_of(problem_of(dynamics=None), plant)


def test_an_extra_disturbance_wears_away_what_allows_no_strict_decrease():
    # At most the input holds x still, so only a boundary inside the terminal set can be proved.
    tables = {
        "inputs": {"u": [0, 1]},
        "dynamics": {"x": "x + 0.1*u"},
        "constraints": {"safe": ["abs(x) <= 8"], "terminal": ["x <= 7"]},
    }
    scaled = scaled_problem_of(problem_of(**tables))
    assert ends_of(grid_estimate(scaled, 10_000, None).contains)[1] == pytest.approx(8, abs=0.1)
    assert 6.7 < ends_of(grid_estimate(scaled, 10_000, None, 0.05).contains)[1] < 7
