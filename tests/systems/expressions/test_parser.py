import math
import random
from contextlib import suppress

import mpmath
import numpy as np
import pytest

from systems.errors import InputError
from systems.expressions import graph
from systems.expressions.evaluation import Function
from systems.expressions.parser import Scope, parse_constraint, parse_expression
from systems.networks.network import Network

PAIR = Network.dense([([[1, 2], [3, 4]], [0, 1])], "tanh")
SCOPE = Scope({name: graph.variable(name) for name in "xy"}, {"pair": PAIR})


def value(node, x=2.0, y=3.0):
    return Function([node], "xy")(np.array([[x, y]]))[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -4),
        ("x**-1", 0.5),
        ("x**y**2", 512),
        ("x - y - 1", -2),
        ("12/x/y", 2),
        ("1 + x*y", 7),
        ("--x + +y", 5),
        ("(-x)**3", -8),
        (".5e1 + 1.", 6),
        ("min(x, y, 1) + max(x, y)", 4),
        ("clip(y, 0, x)", 2),
        ("pi", math.pi),
        ("pair(x, y)[1]", 19),
        ("pair(y, x)[0]", 7),
        ("x\n + y", 5),
    ],
)
def test_values(text, expected):
    assert value(parse_expression(text, SCOPE)) == pytest.approx(expected, rel=1e-14)


def random_expression(rng, depth):
    """The text, and its value in mpmath at x = 2, y = 3."""
    if not depth:
        return rng.choice([("x", mpmath.mpf(2)), ("y", mpmath.mpf(3)), ("0.3", mpmath.mpf(0.3))])
    (a, first), (b, second) = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
    name = rng.choice(["sin", "cos", "atan", "tanh"])
    return rng.choice(
        [
            (f"{name}({a})", getattr(mpmath, name)(first)),
            (f"sigmoid({a})", 1 / (1 + mpmath.exp(-first))),
            (f"relu({a}) - abs({b})", max(first, 0) - abs(second)),
            (f"({a}) * -({b})", first * -second),
            (f"({a}) / sqrt(1 + ({b})**2)", first / mpmath.sqrt(1 + second**2)),
            (f"log(1 + exp(min({a}, 3)))", mpmath.log(1 + mpmath.exp(min(first, 3)))),
        ]
    )


def test_random_expressions_match_mpmath():
    rng = random.Random(0)
    for _ in range(60):
        text, expected = random_expression(rng, 3)
        assert value(parse_expression(text, SCOPE)) == pytest.approx(float(expected), abs=1e-12)


def test_each_side_of_a_constraint_is_kept():
    assert [value(node) for node in parse_constraint("1 <= x <= y + 4", SCOPE)] == [-1, -5]
    assert [value(node) for node in parse_constraint("x >= y", SCOPE)] == [1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2 <= 1", r"column 2 .*\*\*"),
        ("x < 1", "write <="),
        ("x == 1", "expected <= or >="),
        ("xx <= 1", "Did you mean 'x'"),
        ("tanhh(x) <= 1", "Did you mean 'tanh'"),
        ("asinh(x) <= 1", "unknown function 'asinh'"),
        ("2x <= 1", "found 'x'"),
        ("x <= 0,5", "decimals with a point"),
        ("sin <= 1", "needs arguments"),
        ("sin(x, y) <= 1", "takes 1 argument"),
        ("pair(x) <= 1", "takes 2 argument"),
        ("pair(x, y) <= 1", "has 2 outputs"),
        ("pair(x, y)[2] <= 1", "from 0 to 1"),
        ("1e999 <= x", "too large"),
        ("(x <= 1", r"expected '\)'"),
        ("__import__('os') <= 1", "unknown function"),
        ("(" * 5000 + "x", "nested more than 100"),
        ("-" * 5000 + "x", "nested more than 100"),
        ("x**" * 5000 + "x", "nested more than 100"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_constraint(text, SCOPE)


def test_a_long_sum_needs_no_recursion():
    assert value(parse_expression("+".join("x" * 3000), SCOPE)) == 6000


def test_any_text_parses_or_raises_input_error():
    rng, parsed = random.Random(0), 0
    words = [*"xy()+-*/,[]01.e ", "**", "min(", "pair(", "1e308", "\0", "²", "٣", "<=", "0"]
    for _ in range(5000):
        with suppress(InputError):
            value(parse_expression("".join(rng.choices(words, k=rng.randrange(8))), SCOPE))
            parsed += 1
    assert parsed > 50
