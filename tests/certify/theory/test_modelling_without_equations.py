"""Known answers for periodic states and sensor error, when the plant is a simulator or a log."""

import math

import numpy as np
import pytest

import certify
from certify import InputError
from systems.dynamics.transitions import Transitions
from tests.certify.theory.test_modelling import ANGLE, DIRECT

TURN = 2 * math.pi
ERROR = 0.02


def heading(limit, **tables):
    """S is within 0.5 of the seam, and the filter admits a + u/2 within `limit` of it."""
    return certify.make_problem(
        states={"a": ANGLE},
        inputs={"u": (-1.2, 1.2)},
        constraints={"safe": ["a <= 0.7 or a >= 5.5"]},
        assumptions={"jacobian": {"a": {"a": [1, 1], "u": [0.5, 0.5]}}},
        barrier={
            "state": "cos(0.5) - cos(a)",
            "state_action": f"cos({limit}) - cos(a + u/2)",
            "expert": {"u": "-2*sin(a)"},
        },
        **tables,
    )


SIMULATORS = {
    "unwrapped": lambda a, u: a + u / 2,
    "wrapped": lambda a, u: (a + u / 2) % TURN,
    "wrapped about zero": lambda a, u: (a + u / 2 + math.pi) % TURN - math.pi,
}


def heading_log(problem, folder, *, wrapped):
    """One run that turns several times."""
    inputs = np.random.default_rng(0).uniform(-0.6, 1.2, 400)
    angles = np.cumsum(np.append(0.1, inputs[:-1] / 2))
    table = np.column_stack([angles % TURN if wrapped else angles, inputs])
    np.savetxt(folder / "log.csv", table, delimiter=",", header="a,u")
    return certify.load_log(folder / "log.csv", problem)


def assert_limit(family, limit, plant_of):
    below = family(limit - 0.005)
    result = certify.certify(below, plant=plant_of(below), method="bounds", **DIRECT)
    assert result.status == "proved", result.message
    assert certify.check(result.certificate).status == "proved"
    above = family(limit + 0.005)
    result = certify.certify(
        above, plant=plant_of(above), method="bounds", max_boxes=5000, **DIRECT
    )
    assert (result.certificate, result.failed) == (None, "invariant"), result.message


@pytest.mark.parametrize("name", SIMULATORS)
@pytest.mark.parametrize("error", [0, ERROR])
def test_a_simulator_may_return_an_angle_in_any_turn(name, error):
    """The errors of two readings add to the step."""

    def family(limit):
        return heading(limit, measurement={"a": (-error, error)})

    assert_limit(family, 0.5 - 2 * error, lambda _: SIMULATORS[name])


@pytest.mark.parametrize("wrapped", [True, False])
def test_a_log_may_hold_an_angle_in_any_turn(wrapped, tmp_path):
    assert_limit(heading, 0.5, lambda problem: heading_log(problem, tmp_path, wrapped=wrapped))


def misleading_log(problem, gain, input_gain):
    """Every row's two sensor errors are the extremes that make the next reading look lowest."""
    readings, inputs = np.hsplit(
        (problem.states * problem.inputs).sample(300, np.random.default_rng(0)), 2
    )
    following = gain * (readings - ERROR) + input_gain * inputs - ERROR
    return Transitions(readings, inputs, problem.wrap(following))


def test_a_log_of_readings_may_be_as_misleading_as_the_errors_allow():
    """y⁺ = 2y + u − 2e + e⁺, so the true limit is 1 − 3·ERROR. The rows suggest 1 + 3·ERROR."""

    def family(limit):
        return certify.make_problem(
            states={"x": (-3, 3)},
            inputs={"u": (-2.5, 2.5)},
            measurement={"x": (-ERROR, ERROR)},
            constraints={"safe": ["abs(x) <= 1.5"]},
            assumptions={"jacobian": {"x": {"x": [2, 2], "u": [1, 1]}}},
            barrier={
                "state": "abs(x) - 1",
                "state_action": f"max(2*x + u - {limit}, -0.5 - 2*x - u)",
                "expert": {"u": "-2*x"},
            },
        )

    assert_limit(family, 1 - 3 * ERROR, lambda problem: misleading_log(problem, 2, 1))


def test_a_log_of_noisy_angles():
    """The rows look 2·ERROR low, and four sensor errors leave 4·ERROR more in doubt."""

    def family(limit):
        return heading(limit, measurement={"a": (-ERROR, ERROR)})

    assert_limit(family, 0.5 - 6 * ERROR, lambda problem: misleading_log(problem, 1, 0.5))


@pytest.mark.parametrize(("error", "is_refused"), [(0, False), (ERROR, True)])
def test_a_jump_at_the_seam_contradicts_the_bound_if_the_proof_crosses_it(error, is_refused):
    problem = certify.make_problem(
        states={"a": ANGLE, "x": (-3, 3)},
        inputs={"u": (-1, 1)},
        measurement={"a": (-error, error)},
        constraints={"safe": ["abs(x) <= 2"]},
        assumptions={
            "jacobian": {
                "a": {"a": [1, 1], "x": 0, "u": 0},
                "x": {"a": [0.1, 0.1], "x": 0, "u": 0},
            }
        },
        barrier={"state": "abs(x) - 1", "state_action": -1, "actions": [[0]]},
    )

    def prove():
        return certify.certify(problem, plant=lambda x, _: [x[0], 0.1 * x[0]], **DIRECT)

    if is_refused:
        with pytest.raises(InputError, match="contradict"):
            prove()
    else:
        assert prove().status == "proved"


@pytest.mark.parametrize(("limit", "status"), [(0.45, "statistical"), (0.6, "refuted")])
def test_sampling_from_a_log_of_unwrapped_angles(limit, status, tmp_path):
    rng = np.random.default_rng(1)
    angles = rng.uniform(-5 * TURN, 5 * TURN, 4000)
    inputs = rng.uniform(-1.2, 1.2, 4000)
    table = np.column_stack([np.arange(4000), angles, inputs, angles + inputs / 2])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="episode,a,u,next_a")
    problem = heading(limit)
    log = certify.load_log(tmp_path / "log.csv", problem)
    result = certify.certify(problem, plant=log, method="sampling", **DIRECT)
    assert result.status == status, result.message
