"""The bound on a filter's rounding error where the graph has jumps or inexact variables."""

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.rounding_error import error_bound
from proofs.taylor.bounder import Encloser
from proofs.taylor.cancelling import divided
from proofs.workers import threads
from systems.box import Box
from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from tests.proofs import soundness
from tests.proofs.oracle import real
from tests.proofs.soundness import NAMES, X, Y

SUM = 0.3 * X + 0.7 * Y
WAVE = graph.apply("sin", X * Y)


def is_proved_within(node, limit, boxes=64):
    box = Box.of({"x": (-2, 2.1), "y": (-2, 2.1)})
    search = Search(Obligation("rounding", box, (), (error_bound(node) - limit,)))
    with threads(1) as pool:
        search.advance(pool, boxes)
    return search.proved


@pytest.mark.parametrize("name", ["sign", "floor", "atan2", "where"])
def test_the_bound_holds_where_rounding_crosses_a_jump(name):
    soundness.rounding_at_jumps(name)


@pytest.mark.parametrize(
    "node",
    [
        graph.apply("sign", X - Y),
        graph.apply("floor", X),
        graph.apply("atan2", Y - 0.3, X + 0.1),
        graph.where(X - 0.1, 5, Y * Y),
        graph.where(graph.apply("min", X - 0.1, 0.7 - Y), 5, -5),
        graph.apply("atan2", SUM, 3 + X * 1.1),
    ],
)
def test_no_jump_counts_where_the_side_is_computed_exactly(node):
    assert is_proved_within(node, 1e-11)


@pytest.mark.parametrize(
    ("node", "jump"),
    [
        (graph.apply("sign", SUM), 2),
        (graph.apply("floor", X - Y), 1),
        (graph.where(SUM, 1, 4), 3),
        (graph.apply("atan2", SUM, X), 6.3),
    ],
)
def test_the_whole_jump_counts_elsewhere_and_can_be_proved(node, jump):
    assert is_proved_within(node, 1.01 * jump)
    assert not is_proved_within(node, 0.99 * jump)


@pytest.mark.parametrize(
    "node",
    [
        graph.where(SUM, 3 * SUM, 0.1 * SUM),
        graph.where(SUM - 1, 2 * SUM - 1, SUM * SUM),
        graph.where(WAVE - 0.5, 0.5, WAVE),
        graph.where(SUM, SUM * graph.apply("exp", Y), 0),
    ],
)
def test_a_continuous_where_has_a_small_bound(node):
    assert is_proved_within(node, 1e-11)


def test_long_division_keeps_the_real_value():
    rng = np.random.default_rng(0)
    for _ in range(30):
        dividend, divisor = soundness.formula(rng, 3), soundness.formula(rng, 1)
        quotient, remainder = divided(dividend, divisor)
        difference = quotient * divisor + remainder - dividend
        assert abs(real(difference, NAMES, rng.uniform(-1, 1, 2))) < 1e-35


def test_a_branch_counts_only_if_it_may_be_taken_as_computed():
    node = graph.where(3 * X - 1, graph.apply("log", X - 0.25), 0)
    points = np.array([[-1.0], [0.3], [1.0]])
    assert (Encloser([error_bound(node)], (), "x").at(points)[1] < 1e-13).all()
    may_be_taken = graph.where((X + 1e8) - 1e8, graph.apply("log", X), 0)
    assert np.isnan(Encloser([error_bound(may_be_taken)], (), "x").at(np.array([[-1e-9]]))[1])


@pytest.mark.parametrize("node", [graph.apply("sin", 5 * X) * Y, graph.apply("sign", X - Y), X])
def test_the_error_of_a_variable_is_carried_to_the_output(node):
    points = np.array([[0.3, 1.0], [1.0, 1.0 + 1e-7], [-2.0, 0.5]])
    bounds = Encloser([error_bound(node, {"x": 1e-6})], (), NAMES).at(points)[1][:, 0]
    for shift in (-0.999e-6, 0.999e-6):
        computed = Function([node], NAMES)(points + np.array([shift, 0]))[:, 0]
        for point, value, bound in zip(points, computed, bounds, strict=True):
            assert abs(real(node, NAMES, point) - value) <= bound
    assert bounds[0] < 1e-5


@pytest.mark.parametrize("node", [graph.error_term("e"), graph.hull(X, "h")])
def test_error_terms_and_hulls_are_refused(node):
    with pytest.raises(InputError, match=node.op):
        error_bound(node)
