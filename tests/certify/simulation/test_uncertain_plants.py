"""Simulations and property tests with continuous time, a seam, parameters and a sensor error."""

import csv
import io
import math
from dataclasses import replace
from pathlib import Path

import hypothesis
import numpy as np
import pytest

import certify
from certify import Monitor, SafetyFilter, testing
from certify.results.distributions import restated_runs
from certify.simulation import simulate
from certify.simulation.plot import cut_at_seam, draw
from certify.simulation.summary import describe, figures, to_csv
from certify.testing.common import settings
from tests.certify.runtime.builders import (
    DIRECT,
    claim,
    problem,
    safety,
    turret,
    turret_filter,
    turret_flow,
)

FROZEN = Path(__file__).parents[2] / "frozen"


def short(angles):
    return np.angle(np.exp(1j * angles))


def claimed(given):
    return SafetyFilter(replace(claim(given), safe_state=(0.1,)))


@pytest.mark.parametrize("mode", ["random", "extreme", "adversarial", "none"])
def test_runs_follow_the_true_flow(mode):
    both = simulate(turret_filter(), starts=6, steps=8, disturbance=mode)
    runs = both.filtered
    assert runs.certified.all()
    assert (runs.safety_rate, both.unfiltered.safety_rate) == (1, 0)
    for step in range(8):
        given = runs.states[0, step, 0], runs.inputs[0, step, 0], runs.parameters[0, step, 0]
        assert abs(short(turret_flow(*given)[-1] - runs.states[0, step + 1, 0])) < 1e-7
    errors = np.abs(short(runs.readings - runs.states))
    if mode == "random":
        assert 0.015 < errors.mean() < 0.035 < errors.max() <= 0.05
        assert len(np.unique(runs.parameters)) == 48
    else:
        np.testing.assert_allclose(errors, 0.05 * (mode != "none"), atol=1e-12)
    if mode == "extreme":
        assert set(runs.parameters.flat) == {0, 1}
    if mode == "adversarial":  # Once the heading is off centre, the wind is worst at k = 1/2.
        assert np.median(np.abs(runs.parameters[:, 3:] - 0.5)) < 0.2


def test_the_frozen_certificate_is_safe_and_raises_no_alarm():
    filtered = SafetyFilter.load(FROZEN / "certificate-2.sacbf")
    runs = simulate(filtered, starts=8, steps=25, disturbance="extreme").filtered
    assert runs.certified.all()
    assert runs.safety_rate == 1
    before, after = runs.readings[:, :-1][runs.taken], runs.readings[:, 1:][runs.taken]
    assert Monitor(filtered).observe_batch(before, runs.inputs[runs.taken], after) == []


def overshooting():
    """From x = 0, x = v·sin(πt)/π is back at 0 at the sample. The claimed certificate is false."""
    given = certify.make_problem(
        sample_time=1,
        states={"x": (-1, 1), "v": (-2, 2)},
        inputs={"u": (0, 0)},
        parameters={"k": (0, 1e-9)},
        derivatives={"x": "v + k", "v": "-pi**2*x"},
        measurement={"v": (-1e-3, 1e-3)},
        constraints={"safe": ["abs(x) <= 0.25"]},
        barrier={"state": "hypot(pi*x, v) - 1.5", "state_action": -1, "actions": [[0]]},
    )
    return SafetyFilter(claim(given))


def test_a_violation_between_samples_is_found_and_named():
    both = simulate(overshooting(), starts=[[0, 0.7], [0, 1]], steps=2)
    assert both.filtered.violated.tolist() == [False, True]
    first = figures(both)["first_violation"]
    assert first["time"] == pytest.approx(math.asin(math.pi / 4) / math.pi, abs=1 / 16)
    assert first["state"]["x"] > 0.25
    assert all(word in describe(figures(both)) for word in ("time 0.2", "parameters k", "error v"))
    rows = list(csv.DictReader(io.StringIO(to_csv(both))))
    assert (rows[4]["violation"], float(rows[4]["violation_time"])) == ("1", first["time"])
    assert float(rows[3]["reading.v"]) == 1
    assert float(rows[3]["state.v"]) == pytest.approx(1 - first["measurement"]["v"], abs=1e-12)
    assert float(rows[3]["parameter.k"]) == first["parameters"]["k"]
    assert draw(both, "svg").startswith(b"<?xml")


def test_no_line_is_drawn_across_a_seam():
    times, values = cut_at_seam(np.array([[6.0], [6.2], [0.1], [0.3]]), 2 * math.pi)
    assert times[np.isnan(values[:, 0])].tolist() == [1.5]
    assert np.nanmax(np.abs(np.diff(values, axis=0))) < 0.2


@pytest.mark.parametrize("turns", [0, 5])
def test_a_simulator_may_return_an_angle_unwrapped(turns):
    def plant(x, u):
        return (x + u / 2) % (2 * math.pi) + 2 * math.pi * turns

    runs = simulate(turret_filter(), starts=4, steps=10, plant=plant).filtered
    assert runs.certified.all()
    assert turret_filter().certificate.problem.states.contains(runs.states).all()


def test_each_run_has_a_loop_of_its_own(monkeypatch):
    made = []
    original = SafetyFilter.loop
    monkeypatch.setattr(SafetyFilter, "loop", lambda self: made.append(1) or original(self))
    simulate(safety("line"), starts=3, steps=4)
    assert len(made) == 3


def test_a_run_ends_only_when_its_reading_is_surely_terminal():
    tables = {"measurement": {"x": [-0.1, 0.1]}, "constraints": {"terminal": ["x >= 0.5"]}}
    filtered = SafetyFilter(claim(problem(**tables)))
    runs = simulate(filtered, starts=[[0.59], [0.61]], steps=1, disturbance="none").filtered
    assert runs.lengths.tolist() == [1, 0]


def test_the_summary_says_how_much_and_how_roughly_the_inputs_changed():
    # The filter lets u = 1 pass once, and then gives 0.8 and 0, to stop at x = 0.9.
    found = figures(simulate(safety("line"), starts=[[0]], steps=3, policy=lambda x: [[1]]))
    change = {"rms": math.sqrt((0.1**2 + 0.5**2) / 3), "largest": 0.5}
    assert found["input_change"] == pytest.approx(change, abs=1e-3)
    jump = {"rms": math.sqrt((0.1**2 + 0.4**2) / 2), "largest": 0.4}
    assert found["input_jump"] == pytest.approx(jump, abs=1e-3)
    assert found["unfiltered"]["input_jump"]["largest"] == 0


def test_the_properties_hold_for_the_proved_filter():
    testing.assert_invariant(turret_filter(), examples=30)
    testing.assert_contained(turret_filter(), examples=30)
    testing.assert_closed_loop_safe(turret_filter(), examples=4, changes=3)


@pytest.mark.parametrize("check", [testing.assert_invariant, testing.assert_closed_loop_safe])
def test_the_properties_name_what_breaks_a_false_one(check, monkeypatch):
    def without_shrinking(*arguments, **more):
        return hypothesis.settings(settings(*arguments, **more), phases=["generate"])

    monkeypatch.setattr(f"{check.__module__}.settings", without_shrinking)
    with pytest.raises(AssertionError, match=r"reading a.*parameters k.*next sensor error a"):
        check(claimed(turret(0.45)))


def test_the_regression_check_compares_the_uncertainty_too():
    assert testing.assert_no_regression(turret(), turret_filter()).status == "proved"
    with pytest.raises(AssertionError, match=r"differ in \[measurement\]"):
        testing.assert_no_regression(turret(measurement={}), turret_filter())


def test_an_adversary_pushes_toward_the_nearer_wall():
    pushed = SafetyFilter(claim(problem(disturbance={"x": [-0.01, 0.01]})))
    options = {"policy": lambda x: 0 * x, "steps": 5, "disturbance": "adversarial"}
    runs = simulate(pushed, starts=[[-0.1], [0.1]], **options).filtered
    np.testing.assert_allclose(runs.states[:, -1, 0], [-0.15, 0.15])


def test_contained_is_about_the_true_state():
    tight = problem(measurement={"x": [-0.3, 0]})
    with pytest.raises(AssertionError, match=r"sensor error x = -0\.[23].* breaks a constraint"):
        testing.assert_contained(claim(tight))


def test_closed_loop_bounds_say_what_was_drawn():
    options = {"method": "sampling", "samples": 300, "trajectories": 20, "horizon": 5}
    result = certify.certify(turret(), workers=1, **options, **DIRECT)
    statistics = result.findings[-1].statistics
    assert (result.status, statistics.samples, statistics.violations) == ("statistical", 20, 0)
    assert "parameters and sensor errors" in restated_runs(statistics.distribution)


def bouncing(stiffness, limit):
    """One step of a mass that meets a spring at x = 1, and of one that does not."""
    given = certify.make_problem(
        sample_time=0.1,
        states={"x": (-2, 1.1), "v": (-3, 3)},
        inputs={"u": (0, 0)},
        derivatives={"x": "v", "v": f"u - {stiffness}*max(x - 1, 0)"},
        constraints={"safe": [f"x <= {limit}"]},
        barrier={"state": "x - 1", "state_action": "u - 1", "actions": [[0]]},
    )
    return simulate(SafetyFilter(claim(given)), starts=[[0, 2], [0.95, 2]], steps=1).filtered


def test_a_plant_that_is_stiff_in_a_small_part_is_followed_there(caplog):
    """With ω = 400, the mass enters the spring by 2/ω, and leaves it after π/ω."""
    runs = bouncing(400**2, limit=1.0051)
    expected = [[0.2, 2], [1 - 2 * (0.075 - math.pi / 400), -2]]
    np.testing.assert_allclose(runs.states[:, 1], expected, atol=1e-3)
    assert not runs.violated.any()
    runs = bouncing(400**2, limit=1.0049)
    assert runs.violated.tolist() == [False, True]
    assert runs.violations[1].cause.time == pytest.approx(0.025 + math.pi / 800, abs=6e-4)
    assert "accurately" not in caplog.text


def test_a_step_that_cannot_be_integrated_is_reported_once(caplog):
    bouncing(1e10, limit=2)
    assert caplog.text.count("could not be integrated accurately") == 1
