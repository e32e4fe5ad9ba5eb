"""Property tests of the cart's certificate: pytest examples/cart

To see the failures in full: pytest examples/cart --runxfail
"""

import runpy
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import certify
from certify import testing

HERE = Path(__file__).parent
PLANTS = runpy.run_path(str(HERE / "plants.py"))
FAILS = pytest.mark.xfail(strict=True, raises=AssertionError, reason="not the certified plant")
EACH_PLANT = pytest.mark.parametrize(
    "plant", ["as_built", pytest.param("weak_brakes", marks=FAILS)]
)


@pytest.fixture(scope="module")
def certificate():
    """Every helper also takes a path, so your own tests can name the file that you ship."""
    problem = certify.load_problem(HERE / "cart.toml")
    return certify.certify(problem, rule="direct", level=0, threshold=0).certificate


@EACH_PLANT
def test_one_step_stays_in_the_safe_set(certificate, plant):
    testing.assert_invariant(certificate, plant=PLANTS[plant])


@EACH_PLANT
def test_the_closed_loop_stays_in_the_safe_set(certificate, plant):
    testing.assert_closed_loop_safe(certificate, plant=PLANTS[plant])


def test_there_is_always_an_input(certificate):
    testing.assert_feasible(certificate)


def test_the_safe_set_keeps_clear_of_the_walls(certificate):
    testing.assert_contained(certificate, is_safe=lambda state: abs(state[0]) <= 0.96)


def test_the_barrier_in_the_problem_file_is_no_worse(certificate):
    testing.assert_no_regression(HERE / "cart.toml", certificate)


def test_a_property_of_our_own(certificate):
    """No admitted force takes the cart above the speed that its bearings allow."""

    @settings(deadline=None)
    @given(testing.boundary_states(certificate), st.data())
    def within_the_bearings_limit(state, data):
        force = data.draw(testing.admitted_inputs(certificate, state))
        assert abs(PLANTS["as_built"](state, force)[1]) <= 1.8

    within_the_bearings_limit()
