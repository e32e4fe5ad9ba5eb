"""A network at the plant's next state, less itself at a model's."""

import numpy as np
import pytest

from proofs.obligation import Obligation
from proofs.taylor.bounder import TaylorBounder
from proofs.taylor.rewriting import with_differences
from systems.box import Box
from systems.expressions import graph
from tests.proofs.soundness import NAMES, X, Y, network, real, through_features


def closes(claim, every_form=False, **ranges):
    box = Box.of(ranges)
    bounder = TaylorBounder(Obligation("test", box, (), (claim,)), every_form=every_form)
    return bounder.decide(box.low[None], box.high[None], np.zeros(1, np.int64)).closed[0]


@pytest.mark.parametrize(("gain", "true"), [(0.1 + 1e-15, True), (0.1001, False)])
def test_one_box_serves_a_model_that_matches_term_for_term(gain, true):
    wave = graph.apply("cos", Y)
    plant, model = through_features(X + X * wave / 10, Y), through_features(X + wave * gain * X, Y)
    assert closes(plant - model - 1e-8, x=(-2, 2), y=(-3, 3)) == true


def with_limits(first, second, shifts=(0, 0, 0)):
    """The maximum of a network and two limits on its first argument, each with a shift."""
    upper = graph.affine(first, [[3.0]], [shifts[1] - 3])
    lower = graph.affine(first, [[-3.0]], [shifts[2] - 3])
    return graph.reduce("max", [through_features(first, second) + shifts[0], upper, lower])


@pytest.mark.parametrize("lowered", [None, 0, 1, 2])
def test_one_box_serves_a_maximum_unless_one_of_its_terms_is_too_low(lowered):
    wave = graph.apply("cos", Y)
    shifts = [-1e-6 * (term == lowered) for term in range(3)]
    plant = with_limits(X + X * wave / 10, Y)
    model = with_limits(X + wave * (0.1 + 1e-15) * X, Y, shifts)
    assert closes(plant - model - 1e-8, x=(-2, 2), y=(-3, 3)) == (lowered is None)


def test_a_difference_of_maxima_keeps_its_value_whichever_terms_are_the_largest():
    claim = with_limits(X, Y) - with_limits(Y * Y - 2, X, (0.1, -0.2, 0.3)) - 0.1
    rewritten = with_differences(claim)
    assert rewritten is not claim
    assert with_differences(claim, features=False) is claim
    for point in np.random.default_rng(0).uniform(-2, 2, (40, 2)):
        assert abs(real(rewritten, NAMES, point) - real(claim, NAMES, point)) < 1e-50


@pytest.mark.parametrize("every_form", [False, True])
@pytest.mark.parametrize(("offset", "power"), [(1e4, 3), (101325, 3), (6.4e6, 2)])
def test_a_large_offset_does_not_keep_a_small_box_open(offset, power, every_form):
    def value(gain):
        moved = graph.affine(X - gain * (X - offset) ** power, [[1.0]], [-offset])
        return graph.affine(graph.apply("tanh", moved), [[1.0]], [0.0])

    near = offset + 0.5, offset + 0.500001
    assert closes(value(0.1) - value(0.100001) - 1e-3, every_form, x=near)
    assert not closes(value(0.1) - value(0.11) - 1e-4, every_form, x=near)


def test_a_network_in_the_model_is_not_multiplied_out():
    rng = np.random.default_rng(0)
    correction = network([2, 48, 64], "relu", rng).apply([X, Y])
    for width in (64, 1):
        correction = graph.affine(correction, rng.normal(size=(width, 64)), np.zeros(width))
    plant = X + X * graph.apply("sin", Y)
    claim = through_features(plant, Y) - through_features(plant + correction, Y)
    assert len(graph.walk([with_differences(claim)])) < 3 * len(graph.walk([claim]))
