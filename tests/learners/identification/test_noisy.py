"""Identification from noisy logs, against the plants that made them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.noisy_logs import RIGS
from learners.core.threads import one_thread
from learners.identification.noisy.excitation import unexcited_input
from learners.identification.noisy.fitted_problem import fitted_problem
from learners.identification.noisy.formula import fit_formula
from learners.identification.noisy.noise import estimate_noise, is_noisy, upper_ends
from learners.identification.noisy.steps import LoggedSteps
from systems.dynamics.transitions import Transitions
from systems.expressions.evaluation import Function
from tests.learners.identification.rigs import LINE, line


@pytest.fixture(autouse=True)
def single_threaded():
    with one_thread():
        yield


def steps_of(rig):
    return LoggedSteps.of(rig.problem, rig.record())


def fitted(steps):
    return fitted_problem(steps, fit_formula(steps), None)


def test_a_pendulum_gets_its_formula_and_its_two_noises():
    rig = replace(RIGS["pendulum"], episodes=300)
    steps = steps_of(rig)
    formula = fit_formula(steps)
    truth = Function(rig.truth.dynamics, steps.extent.names)
    reached, slopes = truth.jacobian(steps.pairs)
    error = steps.states + steps.moves - formula.residuals - reached
    assert np.all(np.abs(error).max(axis=0) < 0.3 * formula.residuals.std(axis=0))
    theta, omega = estimate_noise(steps, formula.residuals, slopes[:, :, :2])
    assert (theta.sensor, omega.sensor) == pytest.approx((0.001, 0.004), rel=0.1)
    assert omega.process == pytest.approx(0.01 / 3**0.5, rel=0.1)
    assert theta.process < 0.0004


def test_sensor_noise_does_not_shrink_the_coefficients():
    tables = {"dynamics": {"x": "0.9*x + 0.1*u"}, "learning": {"expert": {"u": "0.5"}}}
    rig = line(tables, starts=["abs(x - 0.5) <= 0.5"], sensor=(0.08,), episodes=100, steps=100)
    steps = steps_of(rig)
    design = np.column_stack([steps.pairs, np.ones(len(steps))])
    predicted = steps.moves - fit_formula(steps, 0).residuals
    least_squares, found = np.linalg.lstsq(design, np.hstack([steps.moves, predicted]))[0][0]
    assert least_squares < -0.17
    assert found == pytest.approx(-0.1, abs=0.02)


def test_noise_that_is_not_white_is_not_split():
    steps = steps_of(LINE)
    rng = np.random.default_rng(0)
    loads = rng.normal(0, 1, 600)[steps.units] + rng.normal(0, 1, len(steps))
    (noise,) = estimate_noise(steps, loads[:, None], np.ones((len(steps), 1, 1)))
    assert (noise.sensor, noise.process) == (None, None)
    assert noise.residual == pytest.approx(2**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("dynamics", "changes", "expected"),
    [
        ("1.5*x + u", {}, True),
        ("1.5*x + u", {"sensor": (0,)}, True),
        ("1.5*x + u", {"sensor": (0,), "push": (0,), "digits": 1}, True),
        ("1.5*x + u", {"sensor": (0,), "push": (0,), "digits": 4}, False),
        ("x + u - 0.5*sign(x) + 0.3*abs(u)", {"sensor": (0,), "push": (0,)}, False),
    ],
)
def test_noise_is_told_from_a_poor_fit(dynamics, changes, expected):
    steps = steps_of(line({"dynamics": {"x": dynamics}}, **changes))
    assert is_noisy(steps, fit_formula(steps).residuals) == expected


@pytest.mark.parametrize("law", ["-0.3*x", "-3*x", "-x + 0.5*sin(3*x)"])
def test_a_feedback_law_is_noticed_unless_a_signal_is_added(law):
    rig = line({"learning": {"expert": {"u": law}}})
    assert unexcited_input(steps_of(replace(rig, dither=0)), np.zeros(1)).name == "u"
    assert unexcited_input(steps_of(replace(rig, dither=0.1)), np.zeros(1)) is None


def test_sensor_noise_does_not_pass_for_excitation():
    """The controller saw the true state, so the input seems to vary at one reading."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-0.5, 0.5, (2000, 1))
    log = Transitions(x + rng.normal(0, 0.05, x.shape), -x, 0.5 * x)
    assert unexcited_input(LoggedSteps.of(LINE.problem, log), np.array([0.05])).name == "u"


def test_inputs_that_are_held_through_an_episode_are_excitation():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 2, 100).repeat(30)[:, None]
    x = rng.uniform(-4, 4, 100).repeat(30)[:, None] + 1e-4 * u * np.tile(range(30), 100)[:, None]
    log = Transitions(x, u, x + 1e-4 * u, np.arange(100).repeat(30))
    assert unexcited_input(LoggedSteps.of(LINE.problem, log), np.zeros(1)) is None


def test_the_box_follows_the_tail_and_holds_an_outlier_unless_told_not_to():
    rng = np.random.default_rng(0)
    units = np.arange(500).repeat(40)
    residuals = np.column_stack([rng.uniform(-1, 1, len(units)), rng.normal(0, 1, len(units))])
    bounded, gaussian = upper_ends(units, residuals, 0)
    assert 1 <= bounded < 1.01
    assert 4 < gaussian < 5.2
    residuals[7] = 50
    assert upper_ends(units, residuals, 0).tolist() == [50, 50]
    assert upper_ends(units, residuals, 1).max() < 5.2


def test_coverage_leaves_out_a_gap_and_the_inputs_that_were_never_tried():
    rng = np.random.default_rng(0)
    x = rng.uniform(-4, 3, (4000, 1))
    x = x[np.abs(x[:, 0] - 1) > 0.8]
    u = np.where(x < 0, 1.5, 0.0) * rng.random(x.shape) - 0.5 * rng.random(x.shape)
    log = Transitions(x, u, 1.5 * x + u + rng.normal(0, 0.02, x.shape))
    problem = fitted(LoggedSteps.of(LINE.problem, log))
    assert (problem.inputs.low[0], problem.inputs.high[0]) == (u.min(), u.max())
    coverage = Function(problem.fitted.coverage, ["x", "u"])
    assert coverage(np.array([[-3, 1], [-1, 0], [2.5, -0.3]])).max() <= 0
    assert coverage(np.array([[-4.1, 0], [1, -0.3], [3.1, -0.3], [2.5, 0.6]])).max(axis=1).min() > 0


def test_a_kink_gets_a_network_and_stated_bounds_are_kept():
    tables = {
        "dynamics": {"x": "x + u - 0.4*tanh(6*x - 6)"},
        "disturbance": {"x": [0, 0.5]},
        "measurement": {"x": [-0.001, 0.001]},
    }
    problem = fitted(steps_of(line(tables, sensor=(0.002,), push=(0.005,), episodes=300)))
    assert "fitted_x" in problem.networks
    assert -0.05 < problem.disturbance.low[0] < -0.005
    assert 0.502 < problem.disturbance.high[0] < 0.52
