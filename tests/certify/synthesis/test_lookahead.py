"""A lookahead certificate through the whole product: run, check, filter, simulate and report."""

import copy
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import certify
from certify import InputError, SafetyFilter, testing
from certify.report.diff import compare
from certify.simulation import simulate
from certify.synthesis.deadline import Deadline
from certify.synthesis.lookahead import choice
from learners.core.options import LearningOptions

ROOT = Path(__file__).parents[3]
FROZEN = ROOT / "tests/frozen/certificate-2-lookahead.sacbf"
CART = {
    "states": {"p": (-1.5, 1.5), "v": (-2.5, 2.5)},
    "inputs": {"u": (-1, 1)},
    "dynamics": {"p": "p + 0.1*v", "v": "v + 0.1*u"},
    "disturbance": {"v": (-0.002, 0.002)},
    "constraints": {"safe": ["abs(p) <= 1"]},
}
BRAKING = {"expert": {"u": "clip(-10*v, -1, 1)"}}


def run(tables=None, **options):
    problem = certify.make_problem(**CART | (tables or {}))
    return certify.run(problem, **{"proof": "lookahead", "effort": 0.02} | options)


@pytest.fixture(scope="module")
def safety():
    return SafetyFilter.load(FROZEN)


def test_run_learns_a_backup_and_writes_what_check_accepts(tmp_path):
    result = run(out=tmp_path)
    assert (result.status, result.to_json()["rule"]) == ("proved", "lookahead")
    # Braking at 1 from |p| <= 1 stops within the walls from 53% of the box, less in steps of 0.1 s.
    assert 0.46 < result.safe_fraction < 0.533
    checked = certify.check(tmp_path / "certificate.sacbf", problem=certify.make_problem(**CART))
    assert (checked.status, checked.safe_fraction) == ("proved", result.safe_fraction)
    assert "backup_net" in certify.load_problem(tmp_path / "problem.toml").networks
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Proved offline" in page
    assert "carries the plant" in page
    assert "could not be drawn" not in page

    stages = []
    again = run(out=tmp_path, resume=True, progress=lambda stage, _: stages.append(stage))
    assert again.safe_fraction == result.safe_fraction
    assert "Training the backup policy" not in stages


def test_the_users_expert_and_equilibrium_are_taken():
    result = run({"learning": BRAKING | {"equilibrium": {"p": 0.25}}})
    assert not result.problem.networks
    assert result.certificate.lookahead.handover > 0
    assert result.certificate.lookahead.cores[0].state == pytest.approx([0.25, 0], abs=1e-4)
    assert 0.46 < result.safe_fraction < 0.533


def test_a_terminal_set_ends_plans():
    constraints = {"safe": ["abs(p) <= 1"], "terminal": ["p >= 0.8"]}
    loop = SafetyFilter(run({"constraints": constraints, "learning": BRAKING}).certificate).loop()
    assert loop.step([0.7, 1.5], [1]).status == "passed"  # It could never stop in time.
    assert loop.step([0.85, 1.6], [1])[1:3] == ("terminal", False)


def test_a_terminal_state_within_a_core_is_not_covered_and_shows_nothing_nonempty():
    constraints = {"safe": ["abs(p) <= 1"], "terminal": ["abs(p) <= 0.001", "abs(v) <= 0.001"]}
    certificate = run({"constraints": constraints, "learning": BRAKING}).certificate
    safety = SafetyFilter(certificate)
    assert safety.loop().step(certificate.safe_state, [0]).certified
    assert safety.loop().step([0, 0], [0]).status == "terminal"
    assert safety.covers([[0, 0], [0.002, 0]]).tolist() == [False, True]
    assert safety.contains([[0, 0]])[0]
    assert certify.check(replace(certificate, safe_state=(0.0, 0.0))).failed == "nonempty"


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"dynamics": {"p": "p + 0.1*v", "v": "v + 0.1*(u + 2)"}}, "no equilibrium was found"),
        ({"dynamics": {"p": "p + 0.1*v", "v": "v + 0.1*p + 0*u"}}, "no linear feedback"),
        ({"disturbance": {"v": (-0.11, 0.11)}}, "no core was proved"),
    ],
)
def test_a_plant_with_no_core_is_unknown_and_told_why(tables, words):
    result = run(tables | {"learning": {"equilibrium": {"p": 0}}})
    assert (result.status, result.certificate) == ("unknown", None)
    assert words in result.message


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        ({}, {"proof": "lookahed"}, "Did you mean 'lookahead'"),
        ({}, {"learner": "fqi"}, "cannot use a learner"),
        ({}, {"plant": lambda x, u: x}, "cannot use a simulator or a log"),
        ({"learning": {"equilibrium": {"P": 0}}}, {}, "'P' is no state or input. Did you mean 'p'"),
    ],
)
def test_bad_requests_are_refused(tables, options, words):
    with pytest.raises(InputError, match=words):
        run(tables, **options)


def test_auto_tries_a_lookahead_only_beyond_four_states_and_from_equations():
    def tries(name, has_data=False, **options):
        problem = certify.load_problem(name)
        return choice.tries_lookahead("auto", problem, LearningOptions(**options), has_data)

    assert tries("quadrotor2d")
    assert not tries("vehicle")
    assert not tries("quadrotor2d", has_data=True)
    assert not tries("quadrotor2d", learner="fqi")


@pytest.mark.parametrize(("share", "wanted"), [(None, 0.8), (0.39, 0.8), (0.4, 0.4)])
def test_auto_takes_an_offline_proof_of_half_as_much(safety, share, wanted):
    planned = replace(safety.certificate.result(), safe_fraction=0.8)
    offline = replace(planned, safe_fraction=share, certificate=share and planned.certificate)
    deadline = Deadline(None, lambda *_: None)
    chosen = choice.lookahead_or_offline(planned, lambda *_: offline, deadline, 1)
    assert chosen.safe_fraction == wanted


def with_core(certificate, **changes):
    core = replace(certificate.lookahead.cores[0], **changes)
    return replace(certificate, lookahead=replace(certificate.lookahead, cores=(core,)))


def test_a_false_core_is_refused_by_check_and_by_the_filter(safety):
    for false in (
        with_core(safety.certificate, shape=((1.1, 0), (0, 0.1))),
        with_core(safety.certificate, gain=((0.0, 0.0),)),
    ):
        result = certify.check(false)
        assert (result.status, result.failed, result.certificate) == ("unknown", "cores", None)
        with pytest.raises(InputError, match="core 1 of the certificate cannot be proved"):
            SafetyFilter(false)
    assert certify.check(replace(safety.certificate, safe_state=(0.99, 2))).failed == "nonempty"


def test_a_contradictory_certificate_does_not_load(safety, tmp_path):
    certificate = safety.certificate
    for false in (
        with_core(certificate, state=(0.0,)),
        with_core(certificate, gain=((1.0, 2.0), (1.0,))),
        with_core(certificate, steps=10**9),
        replace(certificate, lookahead=replace(certificate.lookahead, metric=(0.0, 1.0))),
        replace(certificate, lookahead=replace(certificate.lookahead, cores=())),
        replace(certificate, lookahead=None),
        replace(certificate, status="statistical"),
        replace(certificate, terms=replace(certificate.terms, level=1.0)),
    ):
        false.save(tmp_path / "false.sacbf")
        with pytest.raises(InputError, match="is damaged"):
            certify.Certificate.load(tmp_path / "false.sacbf")


def test_only_a_loop_takes_steps(safety):
    for call in (
        lambda: safety.step([0, 0], [0]),
        lambda: safety.step_batch([[0, 0]], [[0]]),
        lambda: safety.minimize([0, 0], lambda x, u: u[:, 0]),
    ):
        with pytest.raises(InputError, match=r"loop = safety\.loop\(\)"):
            call()
    with pytest.raises(InputError, match="decay needs a barrier"):
        SafetyFilter(safety.certificate, decay=0.1)


def test_statuses_and_sets(safety):
    def step(state, reference):
        return pickle.loads(pickle.dumps(safety)).loop().step(state, reference)

    assert step([0, 0], [0.3]).input.tolist() == [0.3]
    assert step([0, 0], [5])[1:3] == ("corrected", True)
    assert step([0.9, 2], [0])[1:] == ("outside_safe_set", False, -np.inf, -np.inf)
    assert step([0.9, 2], [0]).input.tolist() == [-1]
    assert step([2, 0], [0])[1:3] == ("outside_domain", False)
    assert step([np.nan, 0], [0.5]).input.tolist() == [0]
    assert step([np.nan, 0], [0.5])[1:3] == step([0, 0], [np.inf])[1:3] == ("invalid", False)
    assert safety.contains([[0, 0], [0.9, 2], [2, 0]]).tolist() == [True, False, False]
    admitted = safety.admits([[0.42, 1], [0.42, 1], [0, 0]], [[-1], [1], [1.5]])
    assert admitted.tolist() == [True, False, False]


def test_a_copy_of_a_loop_has_the_plan_and_does_not_share_it(safety):
    hurried = SafetyFilter(safety.certificate, max_iterations=0)
    loop, state = hurried.loop(), np.zeros(2)
    differs_from_a_new_loop = False
    for _ in range(25):
        copies = copy.copy(loop), copy.deepcopy(loop), pickle.loads(pickle.dumps(loop))
        (chosen,) = loop.step(state, [1]).input
        for each in copies:
            assert each.step(state, [1]).input.tolist() == [chosen]
            assert not each.step([0.9, 2], [0]).certified  # This drops its plan.
        differs_from_a_new_loop |= hurried.loop().step(state, [1]).input[0] != chosen
        state = state + np.array([0.1 * state[1], 0.1 * chosen - 0.002])
    assert differs_from_a_new_loop


def test_a_correction_is_close_to_the_nearest_admitted_input(safety):
    state = [0.35, 1]
    inputs = np.linspace(-1, 1, 401)[:, None]
    nearest = inputs[safety.admits(np.tile(state, (401, 1)), inputs)].max()
    decision = safety.loop().step(state, [1])
    assert decision.status == "corrected"
    assert -0.9 < nearest - 0.05 < decision.input[0] < nearest + 0.005 < 0.9


@pytest.mark.parametrize("policy", ["reckless", "boundary", "out-of-range"])
def test_simulated_runs_are_safe_and_raise_no_alarm(safety, policy):
    both = simulate(safety, policy=policy, starts=10, steps=80, disturbance="adversarial")
    assert both.filtered.certified.all()
    assert both.filtered.safety_rate == 1 > both.unfiltered.safety_rate
    path, inputs = both.filtered.states[0], both.filtered.inputs[0]
    monitor = certify.Monitor(safety)
    assert monitor.observe_batch(path[:-1], inputs, path[1:]) == []
    assert [each.kind for each in monitor.observe([0, 0], [0], [0, 0.01])] == ["model"]


def test_the_properties_hold_and_notice_another_plant(safety):
    testing.assert_invariant(safety, examples=15)
    testing.assert_feasible(safety, examples=15)
    testing.assert_contained(safety, examples=15)
    testing.assert_closed_loop_safe(safety, examples=5)
    testing.assert_no_regression(safety, safety)

    def no_brakes(state, _):
        return state[0] + 0.1 * state[1], state[1] + 0.1

    with pytest.raises(AssertionError, match="the closed loop fails"):
        testing.assert_closed_loop_safe(safety, plant=no_brakes, examples=5, changes=3)


@pytest.mark.parametrize(("kind", "is_covered"), [(np.float32, True), (np.float16, False)])
def test_the_gymnasium_wrapper_covers_float32_actions(safety, kind, is_covered):
    gymnasium = pytest.importorskip("gymnasium")
    from certify.gym import FilterAction

    class Cart(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-9, 9, (2,), np.float64)
        action_space = gymnasium.spaces.Box(-1, 1, (1,), kind)

        def reset(self, **_):
            self.x = np.zeros(2)
            return self.x, {}

        def step(self, action):
            self.x = self.x + 0.1 * np.array([self.x[1], action[0]], dtype=float)
            return self.x, 0.0, False, False, {}

    env = FilterAction(Cart(), safety)
    env.reset()
    steps = [env.step(np.ones(1)) for _ in range(60)]
    assert all(step[4]["safety"]["certified"] for step in steps) == is_covered
    assert not is_covered or 0.95 < max(step[0][0] for step in steps) <= 1

    # Asking for an action, or stepping a copy, leaves the wrapper's own plan where it is.
    hurried = SafetyFilter(safety.certificate, max_iterations=0)
    plain, asked = FilterAction(Cart(), hurried), FilterAction(Cart(), hurried)
    plain.reset()
    asked.reset()
    for _ in range(40):
        asked.action(-np.ones(1))
        copy.deepcopy(asked).step(-np.ones(1))
        assert np.array_equal(asked.step(np.ones(1))[0], plain.step(np.ones(1))[0])


def test_diff_and_inspect_describe_it(safety, capsys):
    from certify.cli import main

    shorter = replace(safety.certificate.lookahead, horizon=3, handover=0)
    difference = compare(safety.certificate, replace(safety.certificate, lookahead=shorter))
    assert {change.what for change in difference.changes} == {"horizon", "handover"}
    assert difference.safe_set.lost > 0.3
    assert main(["inspect", str(FROZEN), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rule"] == "lookahead"
