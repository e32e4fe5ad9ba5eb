import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings

from certify import InputError, testing
from tests.certify.runtime.builders import as_built, claim, problem, proved, safety, weak_brakes


def drawn(strategy, count=100):
    found = []

    @settings(max_examples=count, deadline=None, database=None, derandomize=True)
    @given(strategy)
    def keep(value):
        found.append(value)

    keep()
    return np.array(found)


def test_safe_states_fill_the_set_and_boundary_states_its_edges():
    inside = drawn(testing.safe_states(proved("line")))[:, 0]
    assert np.abs(inside).max() <= 1
    assert np.histogram(inside, 4, (-1, 1))[0].all()

    values = safety("rover").state_value(edge := drawn(testing.boundary_states(proved("rover"))))
    assert ((values > -0.01) & (values <= 0)).all()
    assert set(np.linalg.norm(edge, axis=1) < 1) == {True, False}  # The pond, and the fence.


def test_terminal_states_come_only_on_request():
    for terminal in (False, True):
        states = drawn(testing.safe_states(proved("terminal"), terminal=terminal), 200)
        assert (np.abs(states - 0.5) < 0.1).any() == terminal


def test_a_tiny_set_is_no_obstacle():
    speck = claim(problem(barrier={"state": "abs(x) - 1e-9"}))
    assert np.abs(drawn(testing.boundary_states(speck), 20)).max() <= 1e-9


def test_admitted_inputs_and_disturbances_reach_their_limits():
    inputs = drawn(testing.admitted_inputs(proved("line"), 0.8))
    assert [inputs.min(), inputs.max()] == pytest.approx([-1, 0.2], abs=1e-12)
    pushes = drawn(testing.disturbances(proved("cart")))
    assert (pushes.min(0).tolist(), pushes.max(0).tolist()) == ([0, -0.002], [0, 0.002])
    with pytest.raises(InputError, match=r"does not cover the state x = 1\.1"):
        testing.admitted_inputs(proved("line"), 1.1)


def test_all_properties_hold_on_the_right_plant(tmp_path):
    proved("cart").save(path := tmp_path / "cart.sacbf")
    testing.assert_invariant(path, plant=as_built, examples=100)
    testing.assert_feasible(path, examples=50)
    testing.assert_contained(path, examples=50)
    testing.assert_closed_loop_safe(path, plant=as_built, examples=10)
    testing.assert_closed_loop_safe(proved("terminal"), examples=10)


def test_weak_brakes_shrink_to_a_short_and_true_counterexample():
    with pytest.raises(AssertionError, match="invariant fails") as failure:
        testing.assert_invariant(proved("cart"), plant=weak_brakes)
    before = str(failure.value).partition("leads to")[0]
    numbers = re.findall(r"= ([-\d.e]+)", before)
    assert all(len(number) <= 6 for number in numbers), before
    position, speed, force, gust = [*map(float, numbers), 0.0][:4]
    assert safety("cart").step([position, speed], force).status == "passed"
    after = np.add(weak_brakes([position, speed], np.array([force])), [0, gust])
    assert not safety("cart").contains([after])


def test_a_tenth_less_force_is_found_too():
    with pytest.raises(AssertionError, match="invariant fails"):
        testing.assert_invariant(proved("cart"), plant=lambda x, u: as_built(x, 0.9 * u))


def test_weak_brakes_fail_the_closed_loop():
    with pytest.raises(AssertionError, match=r"closed loop fails at step \d+ from state position"):
        testing.assert_closed_loop_safe(proved("cart"), plant=weak_brakes)


@pytest.mark.parametrize(
    ("check", "tables", "message"),
    [
        (testing.assert_feasible, {"barrier": {"actions": [[-1]]}}, "feasible fails"),
        (testing.assert_contained, {"constraints": {"safe": ["x <= 0.999"]}}, "x = 1 breaks"),
        (testing.assert_invariant, {"disturbance": {"x": [0, 0.101]}}, "disturbance x = 0.101"),
        (testing.assert_invariant, {"dynamics": {"x": "x + 9"}}, "outside the domain"),
        (testing.assert_closed_loop_safe, {"barrier": {"state_action": 1}}, "is infeasible"),
    ],
)
def test_a_false_certificate_fails(check, tables, message):
    with pytest.raises(AssertionError, match=message):
        check(claim(problem(**tables)))


def test_containment_holds_in_the_terminal_set_too_and_takes_the_users_own_rule():
    unsafe_end = problem(constraints={"safe": ["x <= 0.8"], "terminal": ["x >= 0.5"]})
    with pytest.raises(AssertionError, match="contained fails"):
        testing.assert_contained(claim(unsafe_end))
    with pytest.raises(AssertionError, match=r"is_safe rejects state x = -1\n"):
        testing.assert_contained(proved("line"), is_safe=lambda state: state[0] > -0.99)


@pytest.mark.parametrize("check", [testing.assert_invariant, testing.assert_closed_loop_safe])
def test_without_equations_they_ask_for_the_simulator(check):
    blind = replace(proved("cart"), problem=problem("cart", dynamics=None))
    with pytest.raises(InputError, match="plant=function"):
        check(blind)
    check(blind, plant=as_built, examples=3)
