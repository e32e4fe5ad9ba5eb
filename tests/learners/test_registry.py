import numpy as np
import pytest

from learners import registry
from learners.viability import q_learning
from tests.learners.plants import problem_of, scaled_problem_of, training_of


@pytest.mark.parametrize(("count", "method"), [(4, "grid"), (5, "network")])
def test_discounted_fqi_uses_a_grid_for_at_most_four_states(count, method, monkeypatch):
    monkeypatch.setattr(registry, "grid_estimate", lambda *given: "grid")
    monkeypatch.setattr(q_learning, "bellman_estimate", lambda *given: "network")
    names = "xabcd"[:count]
    problem = problem_of(
        states={name: [-10, 10] for name in names},
        dynamics={name: f"0.5*{name} + u" for name in names},
    )
    training = training_of(problem, learner="fqi", discount=0.99)
    assert (
        registry._estimate(training, scaled_problem_of(problem), np.random.default_rng(0)) == method
    )
