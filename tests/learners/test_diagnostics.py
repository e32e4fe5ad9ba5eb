"""A remedy is given only where the plant shows its cause."""

import pytest

from learners.barrier.diagnostics import why_no_safe_set
from tests.learners.plants import problem_of, scaled_problem_of


@pytest.mark.parametrize(("slowest", "is_advised"), [(0, True), (-5, False)])
def test_a_terminal_set_is_advised_only_for_a_car_with_no_reverse(slowest, is_advised):
    problem = problem_of(
        states={"x": [-1, 10], "v": [slowest, 5]},
        dynamics={"x": "x - 0.1*v", "v": f"clip(v + 0.1*u, {slowest}, 5)"},
        constraints={"safe": ["x >= 0"]},
    )
    assert ("come to rest" in why_no_safe_set(scaled_problem_of(problem))) == is_advised


@pytest.mark.parametrize(
    ("rate", "message"), [("1.5*{} + 0.01*u", "seems to exist, but"), ("{} + 1", "does not show")]
)
def test_a_coarse_grid_is_no_evidence_against_a_plant_of_four_states(rate, message):
    problem = problem_of(
        states={name: [-10, 10] for name in "xabc"},
        dynamics={"x": rate.format("x")} | {name: f"0.5*{name}" for name in "abc"},
    )
    assert message in why_no_safe_set(scaled_problem_of(problem), "this learner")
