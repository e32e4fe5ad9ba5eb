import numpy as np
import pytest

import certify
from benchmarks.viable_states import is_viable
from tests.learners.plants import problem_of


@pytest.mark.parametrize(
    ("p", "v"), [(0.45, 1), (0.55, 1), (-0.9, 1.9), (-0.9, -0.5), (-0.85, -0.5)]
)
def test_the_double_integrator_is_viable_where_it_can_brake_in_time(p, v):
    problem = certify.load_problem("double-integrator")
    assert is_viable(problem, np.array([p, v]), 40) == (abs(p + v * abs(v) / 2) < 1)


@pytest.mark.parametrize("start", [-1.05, -0.95, 0.95, 1.05])
def test_a_nonlinear_plant_is_viable_where_its_input_can_hold_it(start):
    problem = problem_of(inputs={"u": [-1, 1]}, dynamics={"x": "x + 0.2*(x**3 + u)"})
    assert is_viable(problem, np.array([start]), 30) == (abs(start) < 1)
