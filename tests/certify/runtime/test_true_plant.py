"""The filter and the monitor on a plant with a seam, a parameter and a noisy sensor.

The plant is integrated by scipy, and its angle is never wrapped.
"""

import math
from fractions import Fraction
from functools import cache

import gymnasium
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from certify import InputError, Monitor, SafetyFilter
from certify.gym import FilterAction
from certify.simulation import simulate
from systems.dynamics.periodic import MAX_TURNS
from tests.certify.export.compiled import compiled
from tests.certify.runtime.builders import (
    DIRECT,
    claim,
    problem,
    prove,
    turret,
    turret_filter,
    turret_flow,
)

ERRORS = st.sampled_from([-0.05, 0.05]) | st.floats(-0.05, 0.05)
STEPS = st.tuples(
    st.sampled_from([-1.0, 1.0, 30.0]) | st.floats(-1, 1),  # The reference.
    st.sampled_from([0.0, 0.5, 1.0]) | st.floats(0, 1),  # k
    ERRORS,
)


def in_python(certificate):
    return SafetyFilter(certificate).loop().step


def in_c(certificate):
    native = compiled(certificate, "-O2")

    def step(state, reference):
        decisions = native(np.array([state]), np.array([reference])).decisions
        return decisions._make(field[0] for field in decisions)

    return step


def drive(step, examples):
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        derandomize=True,
        phases=[Phase.generate],
        report_multiple_bugs=False,
    )
    @given(
        st.sampled_from([-0.499, 0.499]) | st.floats(-0.499, 0.499),
        st.integers(-999_000, 999_000),
        ERRORS,
        st.lists(STEPS, min_size=6, max_size=6),
    )
    def stays_safe(offset, turns, error, steps):
        reading = offset + 2 * math.pi * turns
        angle = reading - error
        for reference, k, next_error in steps:
            decision = step([reading], [reference])
            assert decision.certified, "unsafe"
            path = turret_flow(angle, decision.input[0], k)
            assert np.all(np.cos(path) >= math.cos(0.56)), "unsafe"
            angle = path[-1]
            reading = angle + next_error

    stays_safe()


@pytest.mark.parametrize("language", [in_python, in_c])
def test_the_true_state_is_safe_at_and_between_samples(language):
    drive(language(turret_filter().certificate), 40)


@cache
def proved_for_another_plant(left_out):
    tables = {"sensor": {"measurement": {}}, "wind": {"parameters": {"k": (0, 0.001)}}}[left_out]
    return prove(turret(0.385, **tables), **DIRECT)


@pytest.mark.parametrize(
    ("language", "left_out"), [(in_python, "sensor"), (in_python, "wind"), (in_c, "wind")]
)
def test_a_filter_for_another_plant_is_caught(language, left_out):
    with pytest.raises(AssertionError, match="unsafe"):
        drive(language(proved_for_another_plant(left_out)), 300)


@pytest.mark.parametrize("ends", [("-pi", "pi"), (0, 360), (100.1, 100.8)])
def test_both_filters_wrap_to_the_right_side_of_the_seam(ends):
    angle = {"x": {"range": list(ends), "periodic": True}}
    certificate = claim(problem(states=angle, barrier={"state": "x"}))
    (period,) = certificate.problem.periods
    rng = np.random.default_rng(0)
    turns = np.concatenate([np.arange(-3, 4), rng.integers(1 - MAX_TURNS, MAX_TURNS, 100)])
    seams = period.low + turns * period.length
    beside = np.nextafter(seams, -np.inf), np.nextafter(seams, np.inf)
    states = np.concatenate([seams, *beside, seams + rng.random(len(seams)) * period.length])
    low = Fraction(period.low)
    exact = [low + (Fraction(x) - low) % Fraction(period.length) for x in states]

    wrapped = SafetyFilter(certificate).state_value(states[:, None])
    errors = [abs(Fraction(x) - y) for x, y in zip(wrapped, exact, strict=True)]
    assert max(errors) <= period.wrapping_error
    np.testing.assert_array_equal(wrapped, period.wrap(states))
    native = compiled(certificate, "-O0")(states[:, None], 0 * states[:, None])
    np.testing.assert_array_equal(native.state_value, wrapped)


@pytest.mark.parametrize("language", [in_python, in_c])
@pytest.mark.parametrize("sign", [-1, 1])
def test_too_many_turns_are_not_certified(language, sign):
    step = language(turret_filter().certificate)
    assert step([sign * 2 * math.pi * (MAX_TURNS - 1)], [0.0]).certified
    for angle in (2 * math.pi * (MAX_TURNS + 2), 1e308):
        decision = step([sign * angle], [0.0])
        assert (decision.status, decision.certified) == ("outside_domain", False)


def test_every_method_wraps():
    safety = turret_filter()
    states = safety.sample(50)
    inputs = np.ones((50, 1))
    turned = states - 14 * math.pi
    assert safety.contains(turned).all()
    assert safety.covers(turned).all()
    np.testing.assert_array_equal(safety.admits(turned, inputs), safety.admits(states, inputs))
    expected = safety.step_batch(states, inputs).input
    np.testing.assert_allclose(safety.step_batch(turned, inputs).input, expected, atol=1e-6)
    best = safety.minimize([0.1 - 14 * math.pi], lambda x, u: (u - x)[:, 0] ** 2)
    assert best.input == pytest.approx([0.1], abs=1e-3)


class Turret(gymnasium.Env):
    """It observes a noisy angle that is a hundred turns out."""

    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float32)
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.angle = 200 * math.pi
        return np.array([self.angle]), {}

    def step(self, action):
        path = turret_flow(self.angle, float(action[0]), 0.5)
        self.angle = path[-1]
        crashed = bool(np.cos(path).min() < math.cos(0.56))
        return self.angle + self.np_random.choice([-0.05, 0.05], 1), 0.0, crashed, False, {}


def test_the_gymnasium_wrapper_takes_noisy_unwrapped_angles_and_a_decay():
    first_inputs = []
    for decay in (None, 0.1):
        env = FilterAction(Turret(), SafetyFilter(turret_filter().certificate, decay=decay))
        env.reset(seed=0)
        steps = [env.step(np.ones(1)) for _ in range(20)]
        assert all(info["safety"]["certified"] and not crashed for _, _, crashed, _, info in steps)
        first_inputs.append(steps[0][-1]["safety"]["input"][0])
    assert first_inputs[1] < 0.3 < 0.5 < first_inputs[0]


def test_the_monitor_raises_no_alarm_within_the_stated_ranges():
    safety = turret_filter()
    rng = np.random.default_rng(0)
    readings = safety.sample(150) + 2 * math.pi * rng.integers(-1000, 1000, (150, 1))
    inputs = safety.step_batch(readings, rng.uniform(-2, 2, (150, 1))).input
    after = [
        turret_flow(y - rng.choice([-0.05, 0.05]), u, rng.choice([0, 0.5, rng.random()]))[-1:]
        + rng.choice([-0.05, 0.05])
        for (y,), (u,) in zip(readings, inputs, strict=True)
    ]
    assert Monitor(safety).observe_batch(readings, inputs, after) == []


@pytest.mark.parametrize(("k", "error", "side"), [(0.5, 0.05, 1), (0.0, -0.05, -1)])
def test_the_monitor_notices_a_plant_just_outside_them(k, error, side):
    monitor = Monitor(turret_filter())
    farthest = turret_flow(0.4 + error, -0.8, k)[-1] + error
    assert monitor.observe(0.4, -0.8, farthest) == []
    assert [alarm.kind for alarm in monitor.observe(0.4, -0.8, farthest + 0.005 * side)] == [
        "model"
    ]


@pytest.mark.parametrize("side", [-1, 1])
def test_a_constraint_alarm_needs_more_than_the_sensor_error(side):
    monitor = Monitor(turret_filter(), model=False)
    assert "constraint" not in [alarm.kind for alarm in monitor.observe(0, 0, side * 0.609)]
    assert "constraint" in [alarm.kind for alarm in monitor.observe(0, 0, side * 0.611)]


def test_a_simulator_behind_a_noisy_sensor_needs_a_jacobian_bound():
    def doubling(x, u):
        return 2 * x + u

    tables = {"dynamics": None, "measurement": {"x": [-0.02, 0.01]}}
    with pytest.raises(InputError, match=r"jacobian.*model=False"):
        Monitor(SafetyFilter(claim(problem(**tables))), plant=doubling)
    tables["assumptions"] = {"jacobian": {"x": {"x": [2, 2], "u": [1, 1]}}}
    monitor = Monitor(SafetyFilter(claim(problem(**tables))), plant=doubling)
    # From the reading 0, the next one is −2e + e⁺, which lies in [−0.04, 0.05].
    alarms = [len(monitor.observe(0, 0, after)) for after in (-0.041, -0.04, 0.05, 0.051)]
    assert alarms == [1, 0, 0, 1]


def test_an_angle_just_below_the_seam_stays_there_for_the_monitor_and_a_simulation():
    """−1e-17 stands for 4 − 1e-17, from which the next angle is 2. From 0 it is 1."""
    plant = problem(
        states={"x": {"range": [0, 4], "periodic": True}},
        dynamics={"x": "1 + x/4"},
        constraints={"safe": ["x <= 5"]},
        barrier={"state": "x - 5", "state_action": "u - 5"},
    )
    safety = SafetyFilter(claim(plant))
    assert Monitor(safety).observe(-1e-17, 0, 2) == []
    assert [alarm.kind for alarm in Monitor(safety).observe(-1e-17, 0, 1)] == ["model"]
    runs = simulate(safety, starts=[[-1e-17]], steps=1).filtered
    assert runs.states[0, 1, 0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("terminal", "errors", "inside", "outside"),
    [
        ("x <= 2", [-0.1, 0.1], [0.101, 1.899], [0.0, 0.099, 1.901, 3.95]),
        ("x >= 3", [-0.125, 0.125], [3.126, 3.874], [3.124, 3.875, 0.05]),
        ("x <= 1 or x >= 3", [-0.1, 0.1], [0.0, 0.1, 0.899, 3.9, 3.95], [0.901, 3.099]),
        ("x >= 3", [0.25, 0.5], [3.501, 0.0, 0.249], [3.499, 0.25]),
    ],
)
def test_a_terminal_set_on_a_noisy_angle_waives_the_obligations(terminal, errors, inside, outside):
    """The only input is refused deep inside the terminal set, so the proof needs that set."""
    deep = {"x <= 2": 1, "x >= 3": 3.7}.get(terminal, 0.5)
    plant = problem(
        states={"x": {"range": [0, 4], "periodic": True}},
        measurement={"x": errors},
        constraints={"safe": ["x <= 5"], "terminal": [terminal]},
        barrier={"state": "x - 5", "state_action": f"0.05 - abs(x - {deep})", "actions": [[0]]},
    )
    certificate = prove(plant, **DIRECT)
    assert certificate.allowance.terminal < 1e-9
    readings = np.array([*inside, *outside])[:, None]
    statuses = SafetyFilter(certificate).step_batch(readings, 0 * readings).status
    assert statuses.tolist() == ["terminal"] * len(inside) + ["passed"] * len(outside)
