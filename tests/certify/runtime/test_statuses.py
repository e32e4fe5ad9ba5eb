"""No status may promise more than the proof covers. Other filters have failed in these ways."""

import ctypes
import ctypes.util
import platform

import numpy as np
import pytest

import certify
from certify import InputError, SafetyFilter
from certify.results import certificate_file
from tests.certify.runtime.builders import DIRECT, claim, problem, prove, proved, safety


def test_the_returned_input_meets_the_active_one_of_two_barriers():
    # The rover drives at the pond, far from the yard's fence.
    state, reference = np.array([0.0, 0.05]), np.array([1.0, 0.0])
    both = {
        "state": "max(x**2 + y**2 - 3.8, 0.12 - (x - 0.5)**2 - y**2)",
        "state_action": "max(next_x**2 + next_y**2 - 3.4, 0.25 - (next_x - 0.5)**2 - next_y**2)",
    }
    certificate = prove(problem("rover", disturbance=None, barrier=both), **DIRECT)
    decision = SafetyFilter(certificate).step(state, reference)
    assert (decision.status, decision.certified) == ("corrected", True)
    clearance = np.linalg.norm(state + 0.25 * decision.input - [0.5, 0])
    assert 0.5 <= clearance <= 0.501


def test_conflict_nan_and_a_cap_each_get_a_status_of_their_own():
    conflict = problem(barrier={"state_action": "max(0.3 - u, u + 0.1)"})
    stuck = SafetyFilter(claim(conflict)).step(0, 1)
    assert (stuck.status, stuck.certified) == ("infeasible", False)
    assert [stuck.input[0], stuck.margin] == pytest.approx([0.1, -0.2], abs=2e-3)

    blind = safety("line").step(np.nan, 1)
    assert (blind.status, blind.certified, blind.input) == ("invalid", False, [0])

    hurried = SafetyFilter(proved("line"), max_iterations=1).step(0.8, 1)
    assert (hurried.status, hurried.certified, hurried.input) == ("fallback", True, [-1])


def test_a_state_that_needs_twice_the_braking_gets_all_there_is_and_the_shortfall():
    decision = safety("cart").step([0, 2], 1)
    assert (decision.status, decision.certified) == ("outside_safe_set", False)
    assert decision.input == [-1]
    assert decision.margin == pytest.approx(0.95 - 0.012 - (0.195 + 0.38 + 1.9**2 / 1.8))
    assert decision.state_margin == pytest.approx(0.95 - (0.4 + 4 / 1.8))


def test_an_admitted_input_is_not_certified_outside_the_safe_set():
    edge, beyond = (safety("line").step(x, -1) for x in (1, np.nextafter(1, 2)))
    assert (edge.status, edge.certified) == ("passed", True)
    assert (beyond.status, beyond.certified, beyond.margin > 0) == ("outside_safe_set", False, True)


def test_outside_the_domain_nothing_is_known_even_if_q_is_low():
    filtered = SafetyFilter(claim(problem(barrier={"state": -1})))
    decision = filtered.step(np.nextafter(2, 3), 1)
    assert (decision.status, decision.certified, decision.input) == ("outside_domain", False, [-1])
    assert np.isnan([decision.margin, decision.state_margin]).all()
    assert filtered.contains([[2], [2.1]]).tolist() == [True, False]


def test_the_guarantee_ends_in_the_terminal_set():
    inside, outside = (safety("terminal").step(x, 1) for x in (0.55, 0.65))
    assert (inside.status, inside.certified) == ("terminal", False)
    assert inside.input == pytest.approx([0.7], abs=1e-3)
    assert (outside.status, outside.certified) == ("corrected", True)
    assert safety("terminal").contains([[0.55]])
    assert not safety("terminal").covers([[0.55]])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, np.ma.array([0.0], mask=True)])
def test_what_is_not_finite_never_passes(bad):
    for decision in (safety("line").step(bad, 0), safety("line").step(1, bad)):
        assert (decision.status, decision.certified) == ("invalid", False)
    assert -1 <= decision.input[0] <= -0.2  # With a good state, the input is still admitted.


@pytest.mark.parametrize(
    "undefined", ["sqrt(-u) - 9", "min(sqrt(-u), -1)", "max(-1, -sqrt(-u))", "-relu(sqrt(-u))"]
)
def test_an_undefined_q_is_never_admitted(undefined):
    decision = SafetyFilter(claim(problem(barrier={"state_action": undefined}))).step(0, 0.5)
    assert decision.input <= 0
    assert decision.status != "passed"


def test_minus_infinity_is_not_safe():
    filtered = SafetyFilter(claim(problem(barrier={"state": "log(x)", "state_action": "log(u)"})))
    assert filtered.step(0, 0.5).status == "outside_safe_set"
    assert filtered.admits([[0.5], [0.5]], [[0], [0.5]]).tolist() == [False, True]


@pytest.mark.parametrize("bad", [[0], [0, 0, 0], [[0, 0]], 0, None, ["0", "0"], [0, 1j], [0, [0]]])
def test_a_wrong_shape_or_type_is_an_error(bad):
    with pytest.raises(InputError, match="The state"):
        safety("rover").step(bad, [0, 0])
    with pytest.raises(InputError, match="The reference"):
        safety("rover").step([0, 0], bad)


def test_batches_of_unequal_length_are_an_error():
    with pytest.raises(InputError, match=r"\[3, 2\]"):
        safety("rover").step_batch(np.zeros((3, 2)), np.zeros((2, 2)))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the mode's number is x86's")
def test_another_rounding_mode_is_noticed():
    filtered, library = safety("line"), ctypes.CDLL(ctypes.util.find_library("m"))
    try:
        library.fesetround(0x800)
        decision = filtered.step(0, 0)
    finally:
        library.fesetround(0)
    assert (decision.status, decision.certified) == ("invalid", False)


def test_a_statistical_certificate_is_refused_or_never_certifies(tmp_path):
    path = tmp_path / "sampled.sacbf"
    certify.certify(problem(), method="sampling", **DIRECT).certificate.save(path)
    with pytest.raises(InputError, match=r"sampled\.sacbf.*statistical.*allow_statistical=True"):
        SafetyFilter.load(path)
    filtered = SafetyFilter.load(path, allow_statistical=True)
    assert filtered.step(0, 0)[1:3] == ("passed", False)
    assert not filtered.step_batch([[0], [0.8]], [[0], [1]]).certified.any()
    assert not filtered.minimize(0, lambda x, u: u).certified


def test_a_damaged_or_newer_certificate_is_refused_by_name(tmp_path, monkeypatch):
    path = tmp_path / "bad.sacbf"
    proved("line").save(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"bad\.sacbf.*damaged"):
        SafetyFilter.load(path)

    write = certificate_file.write_archive
    monkeypatch.setattr(
        certificate_file,
        "write_archive",
        lambda to, manifest, arrays: write(to, manifest | {"version": 99}, arrays),
    )
    proved("line").save(path)
    with pytest.raises(InputError, match=r"bad\.sacbf.*version 99"):
        SafetyFilter.load(path)


def test_a_result_without_a_certificate_makes_no_filter():
    with pytest.raises(InputError, match="only if it is proved"):
        SafetyFilter(None)
