"""Barriers with jumps are proved and run, and pay for a jump only if they must."""

from dataclasses import replace

import pytest

import certify
from systems.expressions import graph
from tests.certify.runtime.builders import DIRECT, problem, prove

X, U = graph.variable("x"), graph.variable("u")
NEXT = X + U / 2


@pytest.mark.parametrize(
    ("state_action", "least", "most"),
    [
        (graph.where(NEXT, NEXT, -NEXT) - 0.9, 0, 1e-12),
        (graph.apply("abs", NEXT) - 0.9 + 0.01 * graph.apply("sign", X - 0.3), 0, 1e-12),
        (graph.apply("abs", NEXT) - 0.9 + 0.01 * graph.apply("sign", NEXT - 0.3), 0.02, 0.021),
    ],
)
def test_the_allowance_holds_a_jump_only_if_rounding_can_cross_it(state_action, least, most):
    base = problem()
    given = replace(base, barrier=replace(base.barrier, state_action=state_action))
    certificate = prove(given, **DIRECT)
    assert least <= certificate.allowance.state_action <= most
    decision = certify.SafetyFilter(certificate).step([0.8], [1.0])
    assert decision.certified
    assert 0.8 + decision.input[0] / 2 == pytest.approx(0.9, abs=0.04)
