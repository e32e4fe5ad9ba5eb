from dataclasses import replace

import pytest

from certify import InputError
from certify.testing import assert_no_regression
from tests.certify.runtime.builders import DIRECT, EXAMPLES, claim, problem, prove, proved


@pytest.mark.parametrize("name", ["line", "theorem2"])
def test_a_barrier_is_no_worse_than_itself(name):
    assert assert_no_regression(proved(name).problem, proved(name)).status == "proved"


def test_files_of_either_kind_will_do(tmp_path):
    proved("cart").save(stored := tmp_path / "cart.sacbf")
    for retrained in (EXAMPLES / "cart" / "cart.toml", stored):
        assert assert_no_regression(retrained, stored).status == "proved"


def test_a_smaller_safe_set_fails_unless_it_is_tolerated():
    barrier = {"state": "abs(x) - 0.9", "state_action": "abs(x + u/2) - 0.8"}
    smaller = prove(problem(barrier=barrier), **DIRECT)
    with pytest.raises(AssertionError, match=r"safe set has (89|90)\.\d% of the stored volume"):
        assert_no_regression(smaller, proved("line"))
    assert_no_regression(smaller, proved("line"), volume_tolerance=0.11)


def test_less_slack_fails_unless_it_is_tolerated():
    stored = proved("theorem2")
    better = replace(stored, slack=2 * stored.slack)
    with pytest.raises(AssertionError, match="slack fell"):
        assert_no_regression(stored, better)
    assert_no_regression(stored, better, slack_tolerance=0.6)


def test_a_barrier_that_is_no_longer_proved_fails():
    broken = problem(barrier={"state_action": "abs(x - u/2) - 0.9"})
    for retrained in (broken, claim(broken)):
        with pytest.raises(AssertionError, match="not proved"):
            assert_no_regression(retrained, proved("line"))


def test_an_easier_problem_is_no_improvement():
    with pytest.raises(AssertionError, match=r"differ in \[constraints\]"):
        assert_no_regression(problem(constraints={"safe": ["abs(x) <= 1.5"]}), proved("line"))


def test_a_tolerance_is_a_share():
    with pytest.raises(InputError, match="volume_tolerance"):
        assert_no_regression(proved("line"), proved("line"), volume_tolerance=5)
