"""The tube holds the true plant, and deliberate faults in it are caught."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from certify.runtime.kernel import codes
from proofs.tubes.forms import CENTRE, RADIUS
from systems.expressions import graph
from systems.expressions.operations import OPERATIONS
from tests.certify.runtime.lookahead import faults, soundness

PLANTS = ("cart", "windy cart", "curved", "pendulum")
SEEDS = st.integers(0, 2**32)


@pytest.mark.parametrize("name", soundness.operations())
def test_each_operation_stays_within_its_form(name):
    soundness.operation(name)


def applied(parts):
    def of(name):
        arguments = [parts] * OPERATIONS[name].arity
        return st.builds(lambda *args: graph.apply(name, *args), *arguments)

    powers = st.builds(lambda base, p: base**p, parts, st.sampled_from(soundness.POWERS))
    return st.sampled_from(sorted(set(OPERATIONS) - {"power", "exp"})).flatmap(of) | powers


LEAVES = st.sampled_from([soundness.X, soundness.Y, graph.constant(0.7), 3 * soundness.X - 0.1])


@settings(max_examples=60)
@given(st.recursive(LEAVES, applied, max_leaves=6), SEEDS)
def test_random_expressions_stay_within_their_forms(node, seed):
    soundness.holds_values(node, np.random.default_rng(seed), 3)


def test_a_range_that_ends_exactly_at_zero_has_no_negative_remainder():
    x = soundness.X
    form = soundness.ending_at_zero(graph.apply("atan", x))[2]
    assert form[CENTRE] - form[RADIUS] <= -np.pi / 4 < 0 <= form[CENTRE] + form[RADIUS] < 0.1
    for pole in ((x + 2) / x, x**-1.0, x**-2.0):
        assert np.isnan(soundness.ending_at_zero(pole)[2, RADIUS])


def test_distinct_error_terms_do_not_make_a_square():
    soundness.distinct_errors()


@pytest.mark.parametrize("name", PLANTS)
def test_a_core_and_a_plan_hold_the_true_plant(name):
    soundness.core_is_a_tube(name, 6 if name == "pendulum" else 24)
    assert soundness.plan_is_a_tube(name, (0.3, 0.3), count=3)


@settings(max_examples=40)
@given(st.sampled_from(PLANTS), st.floats(-1, 1), st.floats(-1.5, 1.5), st.floats(-2, 2), SEEDS)
def test_any_plan_holds_the_true_plant(name, first_state, second_state, first_input, seed):
    count = 1 if name == "pendulum" else 8
    soundness.plan_is_a_tube(name, (first_state, second_state), (first_input,), seed, count)


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("iterations", [0, 100])
def test_a_hostile_run_is_certified_and_safe_at_every_step(name, iterations):
    statuses = soundness.hostile_run(name, 50 if name == "pendulum" else 200, 1, iterations)
    assert statuses >= {codes.PASSED, codes.CORRECTED if iterations else codes.FALLBACK}


@pytest.mark.parametrize("name", PLANTS)
def test_the_kept_plan_and_its_core_suffice(name):
    soundness.kept_plan_alone(name, 40 if name == "pendulum" else 100)


def test_a_state_off_the_plan_is_not_certified_by_it():
    soundness.a_jump_ends_the_plan()


def test_cores_that_just_fail_are_not_proved():
    soundness.false_cores()


def test_an_overshoot_between_samples_is_refused():
    soundness.overshoot_between_samples()


def test_deliberate_faults_are_caught():
    lines = subprocess.check_output(
        [sys.executable, "-m", faults.__name__],
        cwd=Path(__file__).parents[4],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        text=True,
    ).splitlines()
    assert lines == [f"caught: {name}" for name in faults.FAULTS]
