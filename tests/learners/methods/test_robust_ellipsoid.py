"""The ellipsoid of the LMI, against plants that are written out again and sets known by hand."""

import numpy as np
import pytest

import certify
from learners.methods.set_growth.ellipsoid import largest_ellipsoid, robust_ellipsoids
from learners.registry import early_candidate
from tests.learners.plants import problem_of, scaled_problem_of, training_of


def first_robust(problem):
    scaled = scaled_problem_of(problem)
    return next(robust_ellipsoids(scaled, largest_ellipsoid(scaled)), None)


@pytest.mark.parametrize(("size", "exists"), [(0.1, True), (0.5, True), (0.7, False)])
def test_a_scalar_plant_has_one_only_within_its_known_limits(size, exists):
    """The set |x| ≤ r is invariant if size ≤ r and 1.5·r − 1 + size ≤ r."""
    tables = {"dynamics": {"x": "1.5*x + u"}, "inputs": {"u": [-1, 1]}}
    found = first_robust(problem_of(**tables, disturbance={"x": [-size, size]}))
    assert (found is not None) == exists
    if exists:
        assert size <= 1 / found.normalisation.matrix.item() <= 2 * (1 - size)


def test_it_keeps_a_slanted_constraint_and_is_invariant_for_a_nonlinear_plant():
    problem = certify.make_problem(
        states={"a": [-3, 3], "w": [-6, 6]},
        inputs={"u": [-9, 9]},
        parameters={"gain": [0.8, 1.2]},
        dynamics={"a": "a + 0.05*w", "w": "w + 0.05*(9*sin(a) + gain*u*cos(a) + w**2)"},
        disturbance={"w": [-0.02, 0.04]},
        constraints={"safe": ["a + 0.5*w <= 0.6", "abs(a) <= 2.5"]},
        learning={"equilibrium": {"a": 0}},
    )
    found = first_robust(problem)
    states = found.states(np.ones(4000), np.random.default_rng(5))
    a, w = states.T
    u = found.equilibrium.input + (states - found.equilibrium.state) @ found.regulator.gain[0]
    assert 0.3 < (a + 0.5 * w).max() <= 0.6
    assert np.abs(u).max() <= 9
    for gain in np.linspace(0.8, 1.2, 5):
        for push in (-0.02, 0.01, 0.04):
            rate = w + 0.05 * (9 * np.sin(a) + gain * u * np.cos(a) + w**2) + push
            assert found(np.column_stack([a + 0.05 * w, rate])).max() < 0


def test_the_cartpole_gets_a_certificate_where_no_regulator_withstands_the_uncertainty():
    tables = {"disturbance": {"omega": [-0.01, 0.01]}, "measurement": {"x": [-0.001, 0.001]}}
    problem = certify.make_problem(**certify.load_problem("cartpole").document.plain() | tables)
    assert largest_ellipsoid(scaled_problem_of(problem)).margin == 0
    candidate = early_candidate(training_of(problem))
    result = certify.certify(candidate.problem, epsilon=candidate.epsilon, workers=1)
    assert result.safe_fraction > 0.002
    assert certify.check(result.certificate).status == "proved"
