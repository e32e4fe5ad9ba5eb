"""What a problem with a fitted model keeps, and which edits it refuses."""

import pytest

import certify
from learners.equations.model import equations_note
from systems.problems.builder import build_problem, with_fitted, without_equations
from systems.problems.schema import FittedTable, read_document

TABLE = FittedTable(
    unit="episode",
    samples=100,
    violations=0,
    steps=5,
    checksum="",
    region=["x <= 10"],
    dynamics={"x": "x + u"},
    residual={"x": [-0.1, 0.2]},
    sensor_error={"x": [-0.2, 0.7]},
    inputs={},
    noise={},
)


def fitted(states=(0, 10), **tables):
    states = {"x": states if isinstance(states, dict) else list(states)}
    tables |= {"inputs": {"u": [-1, 1]}, "constraints": {"safe": ["x <= 9"]}}
    return with_fitted(certify.make_problem(states=states, **tables), TABLE)


def test_a_simulator_inherits_the_residual_and_the_sensor_error():
    plain = without_equations(fitted())
    assert plain.fitted is None
    assert not plain.has_equations
    assert (plain.disturbance.low[0], plain.disturbance.high[0]) == (-0.1, 0.2)
    assert (plain.measurement.low[0], plain.measurement.high[0]) == (-0.2, 0.7)


@pytest.mark.parametrize(
    "change",
    [{"sample_time": 0.01}, {"sample_time": None}, {"states": {"x": [0, 10]}}],
)
def test_the_sample_time_and_the_periods_are_those_of_the_test(change):
    tables = fitted({"range": [0, 10], "periodic": True}, sample_time=0.05).document.plain()
    assert build_problem(read_document(tables), {}, "same").sample_time == 0.05
    with pytest.raises(certify.InputError, match="not what was tested"):
        build_problem(read_document(tables | change), {}, "edited")


def test_q_does_not_call_a_fitted_model_the_plant():
    assert "fitted to the log" in equations_note(fitted())
    assert "plant's own" in equations_note(certify.load_problem("double-integrator"))
