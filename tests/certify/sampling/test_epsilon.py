"""The lower bound on ε and Hoeffding's figure, for a Q whose error is known by hand."""

import numpy as np
import pytest

from certify.proving.plants import Plant, equations_successor
from certify.sampling.epsilon import lower_bound, sampled_epsilon
from certify.theory.next_state import observed
from certify.theory.thresholds import theorem_terms
from systems.dynamics.transitions import Transitions
from tests.certify.known import EXACT, known, plant
from tests.certify.sampling.test_calibration import errs_seldom

# The error of (20b) is uniform on [0, 0.03], so an ε below that fails at the rate 1 − ε/0.03.
UNIFORM_ERROR = {"state_action": f"{EXACT} - 0.03*(u + 2)/4"}
TERMS = theorem_terms("theorem2", 0.6, 0.04)


def with_equations(barrier):
    problem = known(barrier=barrier)
    return Plant(problem, equations_successor(problem))


def test_hoeffdings_figure_is_calibrated():
    given = with_equations(UNIFORM_ERROR)
    found = [
        sampled_epsilon(given, TERMS, seed=seed, confidence=0.8, selection=2, radii=(), samples=150)
        for seed in range(40)
    ]
    rates = np.array([max(1 - each.epsilon / 0.03, 0) for each in found])
    assert np.median(rates) > 0.1
    for bound in ("hoeffding", "clopper_pearson"):
        assert errs_seldom(np.array([getattr(each, bound) for each in found]) - rates, 0, 0.1)
    seen = np.array([each.violations / each.samples for each in found])
    assert not errs_seldom(seen - rates, 0, 0.1)
    # δ = 0.2 is split over (20a) and (20b).
    assert found[0].hoeffding == pytest.approx(seen[0] + np.sqrt(np.log(10) / 300))


def test_the_sampled_epsilon_is_the_padded_worst_error():
    found = sampled_epsilon(
        with_equations(UNIFORM_ERROR), TERMS, seed=0, confidence=0.99, selection=5000, samples=5000
    )
    assert found.epsilon == pytest.approx(0.033, rel=0.002)
    assert (found.samples, found.violations) == (5000, 0)


def test_the_lower_bound_follows_the_safe_set_as_it_grows():
    # On S(ε), |x| ≤ 1 + 5ε. So ε = 0.02 + 0.1·(5ε − 0.05), and the least is 0.03.
    growing = with_equations({"state_action": f"{EXACT} - 0.02 - 0.1*relu(abs(x) - 1.05)"})
    assert 0.0297 < lower_bound(growing, TERMS, 0, 5000) <= 0.03


def test_the_lower_bound_from_a_simulator_and_from_a_log():
    problem = known(dynamics=None, barrier=UNIFORM_ERROR)
    simulated = Plant(problem, observed(problem, logged=False), plant)
    assert 0.0299 < lower_bound(simulated, TERMS, 0, 5000) <= 0.03
    # The last row has the largest error, but its state is outside every safe set in question.
    states = np.array([[0.5], [-0.5], [1.9]])
    inputs = np.array([[0.0], [-1.0], [2.0]])
    log = Transitions(states, inputs, plant(states, inputs))
    logged = Plant(problem, observed(problem, logged=True), log=log)
    assert lower_bound(logged, TERMS, 0) == pytest.approx(0.015)
