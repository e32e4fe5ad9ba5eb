"""Proofs from samples and a stated bound on the plant."""

from dataclasses import replace

import numpy as np
import pytest

import certify
from certify.results.certificate_data import Samples
from systems.dynamics.transitions import Transitions
from systems.errors import InputError
from tests.certify.known import known, plant
from tests.certify.runtime.builders import EXAMPLES, problem

JACOBIAN = {"jacobian": {"x": {"x": [1.3, 1.6], "u": [0.9, 1.2]}}}
DIRECT = {"rule": "direct", "level": 0.2, "threshold": 0.1, "max_boxes": 300_000}


def black_box(assumptions=JACOBIAN, **tables):
    return known(dynamics=None, assumptions=assumptions, **tables)


def log(count, step=plant, noise=0.0):
    rng = np.random.default_rng(0)
    states, inputs = rng.uniform(-2, 2, (2, count, 1))
    return Transitions(
        states, inputs, step(states, inputs) + noise * rng.uniform(-1, 1, (count, 1))
    )


@pytest.fixture(scope="module")
def proved():
    return certify.certify(black_box(), plant=plant, **DIRECT)


def test_a_simulator_is_sampled_where_the_proof_needs_it(proved, tmp_path):
    assert proved.status == "proved"
    assert "If the sampled plant obeys the stated Jacobian bound" in proved.message
    table = proved.certificate.samples.table
    assert np.mean(abs(abs(table[:, 2]) - 1.15) < 0.3) > 0.3  # Uniform samples would give 0.2.
    proved.certificate.save(tmp_path / "c")
    checked = certify.check(tmp_path / "c", problem=black_box())
    assert checked.status == "proved"
    assert "samples are taken on trust" in checked.message
    with pytest.raises(InputError, match="a simulator or a log"):
        certify.check(tmp_path / "c", problem=known(assumptions=JACOBIAN))


def test_the_learned_double_integrator_as_a_simulator():
    learned = certify.load_problem(EXAMPLES / "double-integrator" / "problem.toml")
    rows = {
        "p": {"p": [1, 1], "v": [0.09, 0.11], "a": 0.01},
        "v": {"p": 0, "v": [0.99, 1.01], "a": [0.09, 0.11]},
    }
    given = problem(
        learned.document.plain(), learned.networks, dynamics=None, assumptions={"jacobian": rows}
    )

    def step(states, inputs):
        return states @ [[1, 0], [0.1, 1]] + inputs * [0.005, 0.1]

    step.vectorised = True
    result = certify.certify(given, plant=step, rule="direct")
    assert result.status == "proved"
    assert result.safe_fraction > 0.43


def test_no_plant_within_the_bound_escapes_the_proof(proved):
    """The steepest plants through the stored samples: an envelope of cones, on a dense grid."""
    table = proved.certificate.samples.table
    x, u = (
        part.ravel() for part in np.meshgrid(np.linspace(-1.2, 1.2, 90), np.linspace(-2, 2, 90))
    )
    admitted = abs(1.5 * x + u) - 1 + 0.02 * np.cos(4 * x - u) <= 0.1
    dx, du = x[admitted, None] - table[:, 0], u[admitted, None] - table[:, 1]
    middle, spread = table[:, 2] + 1.45 * dx + 1.05 * du, 0.15 * (abs(dx) + abs(du))
    assert 1.1 < (middle + spread).min(axis=1).max() <= 1.2
    assert -1.2 <= (middle - spread).max(axis=1).min() < -1.1


def test_a_bump_that_the_bound_allows_is_found():
    def bumpy(states, inputs):
        distance = abs(states - 0.5) + abs(inputs - 0.3)
        return plant(states, inputs) + 0.2 * np.maximum(0, 1 - 20 * distance)

    bumpy.vectorised = True
    result = certify.certify(black_box({"lipschitz": 5.5}), plant=bumpy, falsify=False, **DIRECT)
    assert (result.status, result.failed) == ("refuted", "invariant")
    assert result.counterexample.state["x"] == pytest.approx(0.5, abs=0.05)


def test_a_dense_log_proves_and_a_sparse_one_says_where_it_is_thin():
    assert certify.certify(black_box(), plant=log(3000), **DIRECT).status == "proved"
    assert certify.certify(black_box(), plant=log(30_000), max_boxes=300_000).status == "proved"
    sparse = certify.certify(black_box(), plant=log(10), **DIRECT)
    assert sparse.status == "unknown"
    assert "Add samples there" in sparse.message


def test_a_bound_that_the_data_contradict_is_refused():
    for given in (plant, log(500)):
        with pytest.raises(InputError, match=r"contradict \[assumptions\]"):
            certify.certify(black_box({"lipschitz": 1.4}), plant=given, **DIRECT)
    with pytest.raises(InputError, match=r"\[disturbance\].*\[measurement\]"):
        certify.certify(black_box(), plant=log(5000, noise=0.02), **DIRECT)
    disturbed = black_box(disturbance={"x": [-0.02, 0.02]})
    assert certify.certify(disturbed, plant=log(5000, noise=0.02), **DIRECT).status == "proved"


@pytest.mark.parametrize("spacing", [0, 1e-7])
@pytest.mark.parametrize("fault", ["noise", "rounding"])
def test_rows_that_agree_with_their_neighbours_do_not_hide_a_contradiction(spacing, fault):
    """The rows come in fours that share one error, like copies or a slow run under one load."""
    exact = log(4000)
    shifts = np.tile(spacing * np.arange(4), len(exact))[:, None]

    def clustered(next_states):
        parts = (exact.states, exact.inputs, next_states)
        states, inputs, reached = (part.repeat(4, axis=0) for part in parts)
        return Transitions(states + shifts, inputs, reached + 1.5 * shifts)

    wrong = log(4000, noise=0.002).next_states if fault == "noise" else exact.next_states.round(2)
    with pytest.raises(InputError, match=r"contradict \[assumptions\]"):
        certify.certify(black_box(), plant=clustered(wrong), **DIRECT)
    right = clustered(exact.next_states)
    assert certify.certify(black_box(), plant=right, **DIRECT).status == "proved"


def test_a_proof_needs_a_bound():
    with pytest.raises(InputError, match="jacobian or lipschitz"):
        certify.certify(known(dynamics=None), plant=plant, method="bounds")
    with pytest.raises(InputError, match="simulator or a log"):
        certify.certify(black_box())


def test_the_checker_uses_the_samples_and_the_bound(proved):
    certificate = proved.certificate
    table = certificate.samples.table
    moved = replace(certificate, samples=Samples(table + np.array([0, 0, 0.2]), logged=False))
    vaguer = replace(certificate, problem=black_box({"lipschitz": 9}))
    assert [certify.check(each).failed for each in (moved, vaguer)] == ["invariant"] * 2
    for samples in (None, Samples(table + np.array([9, 0, 0]), logged=False)):
        with pytest.raises(InputError):
            certify.check(replace(certificate, samples=samples))
