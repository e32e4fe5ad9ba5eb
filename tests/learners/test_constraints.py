import numpy as np
import pytest

import certify
from learners.constraints import TightenedConstraints

CART = {
    "states": {"p": [-2, 2], "v": [-0.5, 0.5]},
    "inputs": {"u": [-4, 4]},
    "constraints": {"safe": ["p <= 1"]},
}
FLOW = {"sample_time": 0.2, "derivatives": {"p": "v", "v": "u"}}


def test_the_overshoot_is_that_of_a_parabola():
    problem = certify.make_problem(**CART, **FLOW)
    exact = 4 * 0.2**2 / 8
    assert exact <= TightenedConstraints.of(problem, problem.states).overshoot[0] <= 1.2 * exact


def test_a_counterexample_between_samples_tightens_the_constraint():
    loose = TightenedConstraints(certify.make_problem(**CART, **FLOW), np.zeros(1))
    start = np.array([[0.99, 0.4]])  # Full braking turns at p = 1.01, and is back at the sample.
    assert loose(start) < 0 < loose.covering(start, np.array([[-4.0]]))(start)


def test_each_part_of_an_or_is_tightened_by_its_own_sensor_error():
    tables = {
        "constraints": {"safe": ["p <= 1 or v <= 0"]},
        "measurement": {"p": [-0.1, 0.3], "v": [-0.02, 0.02]},
    }
    problem = certify.make_problem(**CART | tables)
    readings = np.array([[0.9, 0.5], [2, -0.02], [0.95, -0.01], [0.99, -0.01]])
    values = TightenedConstraints.of(problem, problem.states)(readings)
    assert values[:, 0] == pytest.approx([0, 0, 0.01, 0.01], abs=1e-12)
