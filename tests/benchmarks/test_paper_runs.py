"""The vehicle study's scoring, store and timing."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper import policies, tables, vehicle
from benchmarks.paper.runs import Controller, Runs, drive, score_runs, shared_starts, stored_runs
from benchmarks.paper.store import Store
from benchmarks.paper.study import FQI, POLICIES, PROVED, UNFILTERED
from benchmarks.paper.timing import Timing, time_steps, timings
from certify import InputError
from systems.expressions.evaluation import Function

AT_REST = np.array([[2.0, 2.0, 0.0, 0.0], [0.0, 2.0, 0.0, 1.0], [-2.0, 0.0, 0.0, 2.0]])


def coast(states):
    return np.zeros((len(states), 2))


def runs_of(*paths):
    flags = np.ones((len(paths), len(paths[0]) - 1), bool)
    inputs = np.zeros((*flags.shape, 2))
    return Runs(np.array(paths, float), flags, inputs, inputs)


def test_the_scoring_and_the_problem_file_agree_on_the_constraints():
    states = vehicle.STATES.sample(20_000, np.random.default_rng(0))
    theirs = Function([vehicle.PROBLEM.constraint], vehicle.STATES.names)(states)[:, 0]
    np.testing.assert_allclose(vehicle.excess(states).max(axis=1), theirs, atol=1e-12)


def test_known_runs_get_the_right_score():
    home, away = [0, 0, 0.5, 0], [2, 2, 0.5, 0]
    in_disc, reversing = [1.2, 0.2, 0.5, 0], [2, 2, -1e-15, 0]
    score = score_runs(
        runs_of([away, home, home], [away, away, reversing], [away, in_disc, reversing])
    )
    assert score.safe == pytest.approx(1 / 3)
    assert score.reached == pytest.approx(1 / 3)
    assert score.cost == pytest.approx((8 + 16 + 9.48) / 3)
    assert score.median_cost == pytest.approx(9.48)
    assert score.first_broken == {"v < 0": 1, "disc": 1}
    assert score.worst == 0.25


def test_a_nan_is_a_violation():
    assert score_runs(runs_of([[0, 0, 0.5, 0], [0, 0, 0.5, np.nan]])).safe == 0


def test_an_input_beyond_its_limits_is_refused():
    with pytest.raises(ValueError, match="beyond its limits"):
        drive(Controller("wild", 0, lambda states: coast(states) + 3), AT_REST, 2)


def test_the_plant_gets_the_decided_input_and_not_the_reference():
    def decide(state, reference):
        return (np.array([2.0, 0.0]), False) if state[0] > 1 else (reference.copy(), True)

    runs, _ = drive(Controller("pushed", 0, coast, decide), AT_REST, 3)
    np.testing.assert_allclose(runs.paths[:, -1, 2], [0.3, 0, 0])
    assert runs.changed.sum(axis=1).tolist() == [3, 0, 0]
    assert score_runs(runs).unsolved == 3


def test_only_new_starts_and_changed_controllers_run_again(tmp_path):
    driven = []

    def counting(states):
        driven.append(len(states))
        return coast(states)

    def run(depends, starts):
        driven.clear()
        runs = stored_runs(Store(tmp_path), Controller("still", depends, counting), starts, 1)
        np.testing.assert_array_equal(runs.paths[:, 0], starts)
        return sum(driven)

    assert run("old", AT_REST[:2]) == 2
    assert run("old", AT_REST[::-1]) == 1
    assert run("old", AT_REST) == 0
    assert run("new", AT_REST) == 3


@pytest.mark.parametrize("damage", ["empty", "cut", "pickled"])
def test_a_damaged_result_is_computed_again(tmp_path, damage):
    store = Store(tmp_path)
    store.write("stage", 1, {"value": np.arange(100)})
    path = store.path("stage", 1)
    if damage == "pickled":
        np.savez(path, value=np.array([{}], object))
    else:
        path.write_bytes(path.read_bytes()[: 300 * (damage == "cut")])
    assert store.cached("stage", 1, lambda: {"value": np.array(7)})["value"] == 7
    assert store.read("stage", 1)["value"] == 7


def test_a_smaller_set_keeps_the_starts_that_it_holds():
    before = shared_starts(50, [])
    after = shared_starts(50, [lambda states: states[:, 0] < 2])
    kept = before[before[:, 0] < 2]
    assert len(kept) < 50
    np.testing.assert_array_equal(after[: len(kept)], kept)
    with pytest.raises(InputError, match="larger safe set"):
        shared_starts(50, [lambda states: states[:, 0] > 3])


def test_timing_takes_turns_and_sorts_the_steps():
    turns = []

    def steering(state, reference):
        return reference + [0, 0.1] * (state[:1] > 0), True

    pair = [Controller(name, 0, coast, steering, lambda n=name: turns.append(n)) for name in "ab"]
    # The first run is at the target from its fourth state on, and has px > 0 from its sixth.
    starts = np.array([[-0.22, 0, 1, 0], [-2, 0, 0, 0]])
    timing = timings(time_steps(pair, starts, 8))["b"]
    assert turns == list("abab")
    assert [len(each) for each in (timing.every, timing.underway, timing.corrected)] == [16, 11, 3]


def test_the_speed_table_compares_like_with_like():
    ours = Timing(np.array([0.01, 0.01, 0.04]), np.array([0.04]), np.array([]))
    times = {f"{policy}, {PROVED}": ours for policy in POLICIES}
    times[f"{FQI}, {PROVED}"] = Timing(np.array([0.1]), np.array([0.2]), np.array([]))
    times["MPC 20"] = Timing(np.array([1.0, 1.0, 4.0]), np.array([8.0]), np.array([]))
    rows = [line.strip("| ").split(" | ") for line in tables.speed(times).splitlines()[2:]]
    assert [rows[index][-2:] for index in (1, 2, 5)] == [["100"] * 2, ["–"] * 2, ["200"] * 2]
    assert [rows[index][-2:] for index in (3, 6)] == [["20", "10"], ["40", "40"]]


def test_the_proved_filters_table_counts_the_runs_that_still_arrive():
    home, away = [0, 0, 0.25, 0], [2, 2, 0.5, 0]
    alone = runs_of([away, home, home], [away, home, home], [away, away, away])
    filtered = runs_of([away, away, home], [away, away, away], [away, away, home])
    filtered = replace(filtered, inputs=np.tile([[0, 0], [0.7, 0]], (3, 1, 1)))
    runs = {f"{policy}, {UNFILTERED}": alone for policy in POLICIES}
    runs |= {f"{policy}, {PROVED}": filtered for policy in POLICIES}
    row = tables.proved(runs).splitlines()[2].strip("| ").split(" | ")
    assert row[1:] == ["6 of 6", "1 of 2", "50.0%", "7.1%", "10.0%", "0.0%", "0.25"]


def test_a_fixed_point_is_repeated_without_being_computed():
    driven = []

    def braking(states):
        driven.append(len(states))
        return np.column_stack([-5.0 * (states[:, 2] > 0), np.full(len(states), 0.3)])

    starts = np.array([[2, 2, 0.5, 0], [2, 2, 0, 0], [2, 2, 0.1, 0]])
    quick, _ = drive(Controller("braking", 0, braking), starts, 6, timed=False)
    assert driven == [3, 2, 2, 1, 1, 1]
    plain, _ = drive(Controller("braking", 0, braking), starts, 6)
    np.testing.assert_equal(vars(quick), vars(plain))


def test_repulsion_makes_the_potential_field_safer():
    starts = shared_starts(30, [])
    unsafe, safe = (
        score_runs(drive(Controller("APF", 0, policies.potential_field(safe=each)), starts, 150)[0])
        for each in (False, True)
    )
    assert unsafe.safe < 0.8 < safe.safe


def test_mpc_steers_round_a_disc_to_the_target():
    pytest.importorskip("casadi")
    from benchmarks.paper.mpc import Mpc

    mpc, start = Mpc(20), np.array([[-2.0, -1.9, 0.8, 0.7]])
    score = score_runs(drive(Controller("MPC", 0, None, mpc.decide, mpc.reset), start, 120)[0])
    assert score_runs(drive(Controller("coasting", 0, coast), start, 120)[0]).safe == 0
    assert (score.safe, score.reached, score.unsolved) == (1, 1, 0)
