"""The shipped certificate of the vehicle, against the plant written out afresh and onnxruntime."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import certify
from certify.simulation import simulate
from systems.problem_file import save_problem

FILE = Path(__file__).parents[2] / "examples/vehicle/certificate.sacbf"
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


def test_it_checks_against_the_built_in_plant_with_no_terminal_set():
    problem = certify.load_problem("vehicle")
    assert problem.terminal is None
    assert certify.check(FILE, problem=problem).status == "proved"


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
