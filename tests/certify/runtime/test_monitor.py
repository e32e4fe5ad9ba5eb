import numpy as np
import pytest

from certify import InputError, Monitor, SafetyFilter
from certify.simulation import simulate
from tests.certify.runtime.builders import NAMES, claim, problem, safety, weak_brakes


def transitions(runs):
    return runs.states[:, :-1][runs.taken], runs.inputs[runs.taken], runs.states[:, 1:][runs.taken]


def kinds(alarms):
    return [alarm.kind for alarm in alarms]


@pytest.mark.parametrize("name", NAMES)
def test_the_certified_plant_raises_no_alarm(name):
    runs = simulate(safety(name), policy="bang-bang", starts=20, steps=40, disturbance="extreme")
    monitor = Monitor(safety(name))
    assert monitor.observe_batch(*transitions(runs.filtered)) == []
    assert monitor.steps == runs.filtered.lengths.sum() > 100


def test_weak_brakes_are_reported_before_the_crash():
    runs = simulate(safety("cart"), starts=[[-0.9, 0]], policy=lambda x: [[1]], plant=weak_brakes)
    monitor = Monitor(safety("cart"))
    for row in zip(*transitions(runs.filtered), strict=True):
        monitor.observe(*row)
    assert list(monitor.first) == ["model", "invariant", "uncovered", "constraint"]
    assert monitor.first["model"].step < monitor.first["constraint"].step - 5
    assert monitor.first["constraint"].step == runs.filtered.lengths[0] - 1
    assert "speed is +0.0" in str(monitor.first["model"])
    assert "allows [-0.002, 0.002]" in str(monitor.first["model"])


@pytest.mark.parametrize(
    ("transition", "expected"),
    [
        ((0, 1, 0.5), []),
        ((0, 1, 0.51), ["model"]),
        ((0.45, 1, 0.95), ["input"]),
        ((0, 3, 0.5), ["input"]),
        ((0, 1, 1.1), ["model", "invariant"]),
        ((0, 1, 9), ["model", "invariant", "constraint"]),
        ((1.1, -1, 0.6), ["uncovered"]),
        ((0, 1, np.nan), ["invalid"]),
    ],
)
def test_each_fault_has_its_kind(transition, expected):
    assert kinds(Monitor(safety("line")).observe(*transition)) == expected


def test_nothing_is_assumed_in_the_terminal_set():
    assert Monitor(safety("terminal")).observe(0.5, 0, 1.1) == []


@pytest.mark.parametrize(("name", "limit"), [("theorem2", 0.27**0.5), ("theorem1", 0.385**0.5)])
def test_the_theorems_bound_needs_no_model(name, limit):
    # From x = 0 with u = 1, Q is -0.75 under Theorem 2 and -1.25 under Theorem 1, and ε is 0.02.
    strict = Monitor(safety(name), model=False)
    assert strict.observe(0, 1, limit - 1e-6) == []
    assert kinds(strict.observe(0, 1, limit + 1e-6)) == ["barrier"]
    lenient = Monitor(safety(name), model=False, tolerance=0.01)
    assert lenient.observe(0, 1, limit + 0.009) == []
    assert kinds(lenient.observe(0, 1, limit + 0.012)) == ["barrier"]


def test_without_equations_it_takes_a_simulator_or_says_what_is_missing():
    filtered = SafetyFilter(claim(problem(dynamics=None)))
    with pytest.raises(InputError, match=r"plant=function.*model=False"):
        Monitor(filtered)
    monitor = Monitor(filtered, plant=lambda x, u: x + u / 2, tolerance=[0.1])
    assert monitor.observe(0, 1, 0.59) == []
    assert kinds(monitor.observe(0, 1, 0.61)) == ["model"]


@pytest.mark.parametrize("tolerance", [-1, np.nan, [1, 1], "wide"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        Monitor(safety("line"), tolerance=tolerance)
