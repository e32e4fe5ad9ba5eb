"""The shipped certificate of the vehicle, against the plant written out afresh and onnxruntime."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import certify
from benchmarks.paper.policies import potential_field
from certify.simulation import simulate
from systems.problems.problem_file import save_problem

FILE = Path(__file__).parents[2] / "examples/vehicle/certificate.sacbf"
RELEASED = Path(__file__).parents[1] / "frozen/large/vehicle-1.sacbf"
DISCS = np.array([[1.2, 0.2, 0.5], [-1.3, 1.2, 0.6], [-1.1, -1.3, 0.5], [0.7, -1.5, 0.5]])


def step(states, inputs):
    (_, _, v, psi), (a, delta) = states.T, inputs.T
    rates = [v * np.cos(psi), v * np.sin(psi), a, v * np.tan(delta) / 0.1]
    return states + 0.05 * np.column_stack(rates)


def allowed(states):
    clear = np.linalg.norm(states[:, None, :2] - DISCS[:, :2], axis=2) >= DISCS[:, 2]
    within = (states >= [-2.6, -2.6, 0, -np.pi]) & (states <= [2.6, 2.6, 1, np.pi])
    return clear.all(axis=1) & within.all(axis=1)


@pytest.fixture(scope="module")
def safety():
    return certify.SafetyFilter.load(FILE)


def test_it_checks_and_is_for_the_built_in_plant_with_no_terminal_set(safety):
    plant, own = certify.load_problem("vehicle"), safety.certificate.problem
    assert certify.check(FILE, problem=replace(plant, barrier=own.barrier)).status == "proved"
    assert own.terminal is None


def test_the_certificate_of_an_earlier_release_still_checks():
    assert certify.check(RELEASED).status == "proved"


def test_the_safe_potential_field_arrives_from_everywhere_and_parks(safety):
    policy = potential_field(safe=True)
    states = safety.sample(100)
    for _ in range(400):
        states = step(states, safety.step_batch(states, policy(states)).input)
        assert allowed(states).all()
    assert np.hypot(states[:, 0], states[:, 1]).max() <= 0.1
    assert states[:, 2].max() < 2e-4


def test_its_safe_set_is_large_allowed_and_invariant_on_its_boundary(safety, tmp_path):
    problem, level = safety.certificate.problem, safety.certificate.terms.level
    save_problem(problem, tmp_path / "problem.toml")
    session, rng = (
        onnxruntime.InferenceSession(tmp_path / "state_net.onnx"),
        np.random.default_rng(0),
    )

    def inside(states):
        return session.run(None, {session.get_inputs()[0].name: states})[0][:, 0] <= level

    states = problem.states.sample(50_000, rng)
    safe = inside(states)
    assert allowed(states[safe]).all()
    assert safe.sum() >= 0.6 * allowed(states).sum()
    inner, outer = states[safe][:10_000], states[~safe][:10_000]
    for _ in range(20):
        middle = (inner + outer) / 2
        good = inside(middle)[:, None]
        inner, outer = np.where(good, middle, inner), np.where(good, outer, middle)
    steps = safety.step_batch(inner, problem.inputs.sample(len(inner), rng))
    assert allowed(inner).all()
    assert steps.certified.all()
    assert inside(step(inner, steps.input)).all()


@pytest.mark.parametrize("policy", ["reckless", "boundary"])
def test_a_hostile_driver_crashes_only_without_the_filter(safety, policy):
    runs = simulate(safety, policy=policy, plant=step, starts=20, steps=300)
    assert allowed(runs.filtered.states.reshape(-1, 4)).all()
    assert runs.unfiltered.violated.any()


@pytest.mark.parametrize("count", [1, 2, 3, 4, 7])
def test_q_is_the_same_however_many_inputs_share_a_state(safety, count):
    inputs = safety.certificate.problem.inputs.sample(count, np.random.default_rng(count))
    states = np.repeat(safety.sample(1), count, axis=0)
    alone = [safety.action_value(states[:1], [each])[0] for each in inputs]
    assert safety.action_value(states, inputs).tolist() == alone
    network = safety.certificate.problem.networks["state_action_net"]
    np.testing.assert_allclose(alone, network(np.hstack([states, inputs]))[:, 0], atol=1e-12)


def test_a_short_correction_is_as_near_as_any_on_a_fine_grid(safety):
    box, rng = safety.certificate.problem.inputs, np.random.default_rng(0)
    states, references = safety.sample(4000), box.sample(4000, rng)
    steps = safety.step_batch(states, references)
    distances = np.linalg.norm(steps.input - references, axis=1)
    rows = np.flatnonzero((distances > 0) & (distances < 0.35))[:40]
    assert len(rows) == 40
    square = np.mgrid[-1:1:61j, -1:1:61j].reshape(2, -1).T
    for row in rows:
        grid = references[row] + distances[row] * square
        admitted = grid[safety.admits(np.tile(states[row], (len(grid), 1)), grid)]
        nearest = np.linalg.norm(admitted - references[row], axis=1).min(initial=np.inf)
        assert distances[row] <= nearest + 0.002 * box.width.max()
