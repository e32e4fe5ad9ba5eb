"""sign, floor, atan2 and where, at, around and across their jumps."""

import math

import numpy as np
import pytest

from proofs.branch_and_bound.search import Search
from proofs.obligation import Obligation
from proofs.taylor.bounder import Encloser, TaylorBounder
from proofs.workers import threads
from systems.box import Box
from systems.expressions import graph
from tests.proofs import soundness
from tests.proofs.soundness import NAMES, X, Y

ANGLE = graph.apply("atan2", Y, X)
Z = graph.variable("z")


def enclosure(node, x, y=(0, 0)):
    low, high = np.array([x, y], dtype=np.float64).T
    return tuple(end.item() for end in Encloser([node], NAMES).enclose(low[None], high[None]))


def searched(claim, boxes, premises=()):
    search = Search(Obligation("test", Box.of(dict.fromkeys("xyz", (-1, 1.1))), premises, (claim,)))
    with threads(1) as pool:
        search.advance(pool, boxes)
    return search


@pytest.mark.parametrize("name", ["sign", "floor", "atan2", "where"])
def test_the_model_holds_on_boxes_that_touch_or_cross_a_jump(name):
    soundness.jumps(name, seed=1, count=240)


def test_a_branch_that_is_not_taken_may_be_undefined():
    soundness.undefined_branches()


@pytest.mark.parametrize(
    ("node", "x", "expected"),
    [
        (graph.apply("sign", X), (0, 0), (0, 0)),
        (graph.apply("sign", X), (-1, 0), (-1, 0)),
        (graph.apply("sign", X), (5e-324, 1), (1, 1)),
        (graph.apply("floor", X), (-1, -5e-324), (-1, -1)),
        (graph.apply("floor", X), (-0.5, 3), (-1, 3)),
        (graph.where(X, 1, 2), (-1, 0), (2, 2)),
        (graph.where(X, 1, 2), (0, 1), (1, 2)),
        (graph.where(X - 0.1, 1, 2), (0, 0.1), (2, 2)),
    ],
)
def test_the_ends_of_a_box_are_compared_exactly(node, x, expected):
    assert enclosure(node, x) == expected


def test_the_fractional_part_stays_within_the_unit_interval():
    assert enclosure(X - graph.apply("floor", X), (-3.3, 7.1)) == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("x", "y", "half_turns"),
    [
        ((0, 0), (0, 0), (0, 0)),
        ((-2, -1), (-0.0, -0.0), (1, 1)),
        ((-2, -1), (-1, 0), (-1, 1)),
        ((-2, -1), (0, 1), (0.75, 1)),
        ((-1, 1), (-1, 1), (-1, 1)),
        ((0, 1), (-1, 1), (-0.5, 0.5)),
        ((-1, 1), (-2, -1), (-0.75, -0.25)),
    ],
)
def test_the_angle_has_its_true_range_over_the_cut_and_the_origin(x, y, half_turns):
    assert enclosure(ANGLE, x, y) == pytest.approx(math.pi * np.array(half_turns), abs=1e-12)


@pytest.mark.parametrize("direction", np.pi / 4 * np.arange(-3, 4))
def test_the_model_of_the_angle_converges_with_the_third_order(direction):
    along, across = math.cos(direction), math.sin(direction)
    same = graph.apply("atan", (along * Y - across * X) / (along * X + across * Y))
    for radius in (1e-2, 1e-3):
        x, y = ((centre - radius, centre + radius) for centre in (along, across))
        assert enclosure(ANGLE - same, x, y) == pytest.approx([direction] * 2, abs=60 * radius**3)


def test_a_continuous_piecewise_function_converges():
    same = graph.where(X + Y, X + Y, 0) - graph.apply("relu", X + Y)
    assert searched(same - 0.01, 5000).proved
    assert not searched(same + 0.01, 200).proved


def test_the_scores_lead_to_the_variables_of_the_condition():
    claim = graph.where(Y, 1, -1) + 0.1 * (X + Z) - 0.5
    box = Box.of(dict.fromkeys("xyz", (-1, 1)))
    bounder = TaylorBounder(Obligation("test", box, (), (claim,)))
    assert bounder.decide(box.low[None], box.high[None], np.zeros(1, int)).scores.argmax() == 1


@pytest.mark.parametrize("jump", [graph.where(X + Y, 1, 0), graph.apply("sign", X + Y)])
def test_a_jump_does_not_take_the_splits_that_another_variable_needs(jump):
    zero = graph.apply("sin", 9 * Z) ** 2 + graph.apply("cos", 9 * Z) ** 2 - 1
    assert searched(jump + zero - 1.1, 20000).proved
