"""The example in docs/guarantees.md: a disturbance does not cover sensor error of the same size."""

import pytest

from certify import SafetyFilter
from certify.report.claims import exclusions
from tests.certify.runtime.builders import DIRECT, problem, prove


def test_sensor_error_stated_as_a_disturbance_lets_the_true_state_break_its_limit():
    plant = problem(
        inputs={"u": [-2, 2]},
        dynamics={"x": "1.5*x + u"},
        disturbance={"x": [-0.1, 0.1]},
        constraints={"safe": ["abs(x) <= 1"]},
        barrier={
            "state": "abs(x) - 0.9999",
            "state_action": "abs(1.5*x + u) - 0.8998",
            "actions": [[-1], [0], [1]],
        },
    )
    certificate = prove(plant, **DIRECT)
    safety = SafetyFilter(certificate)
    true_state = 0.6

    misled = safety.step([true_state - 0.1], [2])
    assert misled.certified
    assert 1.5 * true_state + misled.input[0] == pytest.approx(1.05, abs=2e-3)

    informed = safety.step([true_state], [2])
    assert 1.5 * true_state + informed.input[0] + 0.1 <= 1
    assert any("does not cover sensor error" in line for line in exclusions(certificate.result()))
