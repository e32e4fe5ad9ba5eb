import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proofs.taylor.bounder import Encloser
from systems.dynamics.periodic import Period, of_unwrapped
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.parser import Scope, parse_expression
from systems.networks.network import Network

RANGES = [(-math.pi, math.pi), (0, 2 * math.pi), (-180, 180), (0.1, 0.7), (1000.3, 1007.9)]
ANGLE = Period("a", 0, -math.pi, math.pi)
NETWORKS = {
    "both": Network.dense([([[1.0, 2.0]], [0.5]), ([[1.0]], [0.0])], "tanh"),
    "second": Network.dense([([[0.0, 2.0]], [0.5]), ([[1.0]], [0.0])], "tanh"),
}


def parsed(text):
    return parse_expression(text, Scope({name: graph.variable(name) for name in "ax"}, NETWORKS))


@given(
    ends=st.sampled_from(RANGES),
    turns=st.integers(-(10**6), 10**6),
    share=st.one_of(st.just(0.0), st.floats(-1, 1)),
    nudge=st.integers(-2, 2),
)
def test_wrapping_lands_on_the_right_side_of_the_seam(ends, turns, share, nudge):
    period = Period("a", 0, *ends)
    value = period.low + (turns + share) * period.length
    value += nudge * math.ulp(value)
    exact = Fraction(period.low) + (Fraction(value) - Fraction(period.low)) % Fraction(
        period.length
    )
    wrapped = float(period.wrap(np.array(value)))
    assert period.low <= wrapped <= period.high
    assert period.wrap(np.array(wrapped)) == wrapped
    assert abs(Fraction(wrapped) - exact) <= period.wrapping_error


@pytest.mark.parametrize(
    ("text", "is_continuous"),
    [
        ("sin(a)*x + cos(2*a - x)", True),
        ("both(sin(a), cos(a + sin(a)))", True),
        ("second(a, x) + sin(-a)", True),
        ("abs(a) + x", True),
        ("sin(a/2)", False),
        ("sin(1.1*a)", False),
        ("sin(a*x)", False),
        ("both(a, sin(a))", False),
        ("max(a - 1, -a/2)", False),
    ],
)
def test_a_function_of_an_unwrapped_angle_sees_it_wrapped(text, is_continuous):
    node = parsed(text)
    unwrapped = of_unwrapped(node, [ANGLE])
    points = np.random.default_rng(0).uniform(-40, 40, (500, 2))
    wrapped = np.column_stack([ANGLE.wrap(points[:, 0]), points[:, 1]])
    expected = Function([node], "ax")(wrapped)
    assert Function([unwrapped], "ax")(points) == pytest.approx(expected, abs=1e-9)

    sides = Function([node], "ax")(np.array([[-math.pi, 0.3], [math.pi, 0.3]]))
    seam = np.array([[3 * math.pi, 0.3]])
    least, most = Encloser([unwrapped], "ax").enclose(seam - 1e-4, seam + 1e-4)
    assert least[0, 0] <= sides.min() <= sides.max() <= most[0, 0]
    assert most[0, 0] - least[0, 0] <= (0 if is_continuous else np.ptp(sides)) + 5e-3


def test_a_step_of_the_angle_itself_needs_no_wrapping():
    node = parsed("a + 0.1*sin(a) + x")
    unwrapped = of_unwrapped(node, [ANGLE], modulo=ANGLE.length)
    assert "where" not in {each.op for each in graph.walk([unwrapped])}
    assert Function([unwrapped], "ax")(np.array([[7.0, 1.0]]))[0, 0] == pytest.approx(
        8 + 0.1 * math.sin(7)
    )
