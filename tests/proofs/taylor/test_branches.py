"""A claim max(a, b) − c is taken apart without changing what it says."""

import numpy as np
import pytest

from proofs.obligation import Obligation
from proofs.taylor.bounder import TaylorBounder
from proofs.taylor.rewriting import branches
from systems.box import Box
from systems.expressions import graph
from systems.expressions.evaluation import Function

X = graph.variable("x")


def largest(count):
    return graph.reduce("max", [graph.apply("sin", X + index) for index in range(count)])


@pytest.mark.parametrize(
    ("claim", "count"),
    [
        (largest(3) - 0.1 * X - X * X - 0.5, 3),
        (largest(8) - X, 8),
        (largest(9) - X, 1),
        (largest(3) - largest(2) - 0.5, 1),
        (X - largest(3) - 0.5, 1),
    ],
)
def test_the_largest_branch_is_the_claim(claim, count):
    points = np.linspace(-4, 4, 401)[:, None]
    values = Function(branches([claim]), ["x"])(points)
    assert values.shape[1] == count
    assert np.array_equal(values.max(axis=1), Function([claim], ["x"])(points)[:, 0])


@pytest.mark.parametrize("every_form", [False, True])
@pytest.mark.parametrize(("first", "second"), [(0, 0), (0.02, 0), (0, 0.02)])
def test_a_box_closes_only_if_every_branch_holds(first, second, every_form):
    claim = graph.apply("max", X + first, second - X) - X * X - 0.26
    box = Box.of({"x": (-0.6, 0.6)})
    bounder = TaylorBounder(Obligation("test", box, (), (claim,)), every_form=every_form)
    closed = bounder.decide(box.low[None], box.high[None], np.zeros(1, np.int64)).closed
    assert closed[0] == (first == second)  # |x| − x² peaks at 1/4.
