"""The functions, conditions and hints of the expression language."""

import math

import mpmath
import numpy as np
import pytest

import proofs
from certify import InputError
from systems.expressions import graph
from systems.expressions.derivatives import directional
from systems.expressions.evaluation import Function
from systems.expressions.graph import apply
from systems.expressions.intervals import Interval, extension
from systems.expressions.parser import Scope, parse_constraint, parse_expression

X, Y = graph.variable("x"), graph.variable("y")
POINTS = np.random.default_rng(0).uniform(-0.99, 0.99, (200, 2)).round(1).clip(-0.9, 0.9)


def scope(**extra):
    return Scope({"x": X, "y": Y} | extra, {})


def values(text):
    return Function([parse_expression(text, scope())], "xy")(POINTS)[:, 0]


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("asin(x)", lambda x, y: mpmath.asin(x)),
        ("acos(x)", lambda x, y: mpmath.acos(x)),
        ("atan2(y, x)", lambda x, y: mpmath.atan2(y, x)),
        ("sinh(3*x)", lambda x, y: mpmath.sinh(3 * x)),
        ("cosh(3*x)", lambda x, y: mpmath.cosh(3 * x)),
        ("log10(1 + x)", lambda x, y: mpmath.log10(1 + x)),
        ("hypot(x, y)", mpmath.hypot),
        ("hypot(x, y, 2)", lambda x, y: mpmath.sqrt(x * x + y * y + 4)),
        ("sign(x)", lambda x, y: mpmath.sign(x)),
        ("where(x > y, 1, 2)", lambda x, y: 1 if x > y else 2),
        ("where(x >= y, 1, 2)", lambda x, y: 1 if x >= y else 2),
        ("where(0 < x <= y, 1, 2)", lambda x, y: 1 if 0 < x <= y else 2),
        ("where(x < 0 or y < 0 and x < 0.5, 1, 2)", lambda x, y: 2 - (x < 0 or y < 0 < 0.5 - x)),
        ("where((x < 0 or y < 0) and (x) < y, 1, 2)", lambda x, y: 2 - (min(x, y) < 0 and x < y)),
    ],
)
def test_values_and_enclosures(text, reference):
    exact = np.array([reference(*map(mpmath.mpf, point)) for point in POINTS], dtype=float)
    assert values(text) == pytest.approx(exact, abs=1e-14)
    for (x, y), value in zip(POINTS[:25], exact, strict=False):
        low, high = proofs.enclose(text, {"x": (x - 0.05, x + 0.01), "y": (y, y + 0.05)})
        assert -math.inf < low <= value + 1e-16
        assert value - 1e-16 <= high < math.inf


def test_an_arcsine_is_undefined_beyond_one():
    assert proofs.enclose("asin(x)", {"x": (-1, 1)}) == pytest.approx((-math.pi / 2, math.pi / 2))
    assert proofs.enclose("asin(x)", {"x": (0, 1.001)}) == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("x <= -0.5 or y >= 0", lambda x, y: x <= -0.5 or y >= 0),
        ("0 <= x <= 0.5 or abs(y) <= 0.2", lambda x, y: 0 <= x <= 0.5 or abs(y) <= 0.2),
        ("(x <= 0 or y <= 0) and (x + y) >= -1", lambda x, y: min(x, y) <= 0 and x + y >= -1),
        ("((x <= 0)) or where(y > 0, 1, 0) <= 0", lambda x, y: x <= 0 or y <= 0),
    ],
)
def test_constraints_with_or(text, holds):
    margins = Function(parse_constraint(text, scope()), "xy")(POINTS)
    assert list(margins.max(axis=1) <= 0) == [holds(x, y) for x, y in POINTS]


def test_a_users_own_name_hides_a_new_function():
    named = scope(sign=Y, where=X, **{"or": X})
    assert parse_constraint("sign*where <= or", named) == [Y * X - X]
    assert named.version == 1
    with pytest.raises(InputError, match="'sign' is a quantity of this problem"):
        parse_expression("sign(x)", named)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("mod(x, 2*pi)", "periodic = true"),
        ("x % pi", "periodic = true"),
        ("sind(x)", r"sin\(x\*pi/180\)"),
        ("arcsin(x)", "Write asin"),
        ("asinh(x)", r"Write log\(x \+ sqrt"),
        ("log1p(x)", "Choose from"),
        ("sinc(x)", "Choose from"),
        ("expm(x)", "Choose from"),
        ("dtheta", "Choose from"),
        ("theta2", "Choose from"),
        ("theta_dot", "Choose from"),
        ("thetad", "Choose from"),
        ("thta", "Did you mean 'theta'"),
        ("tehta", "Did you mean 'theta'"),
        ("(x > 0)*y", r"where\(a > b, 1, 0\)"),
        ("where(x, 1, 0)", "expected <= or >= or < or >"),
    ],
)
def test_a_hint_never_leads_to_another_plant(text, hint):
    with pytest.raises(InputError, match=hint):
        parse_expression(text, scope(theta=X))


@pytest.mark.parametrize(
    ("typed", "defined"),
    [("x_ddot", "x_dot"), ("qdd", "qd"), ("Ixx", "Ix"), ("vx_max", "v_max"), ("I_xy", "I_yx")],
)
def test_no_hint_leads_to_another_derivative_or_axis(typed, defined):
    with pytest.raises(InputError, match="Choose from"):
        parse_expression(typed, scope(**{defined: X}))


UNARY = ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "tanh", "sigmoid", "softplus", "erf")
SMOOTH = [
    *(apply(op, 0.3 * X + 1) for op in UNARY),
    *((X + 2) ** exponent for exponent in (-2, -0.5, 0, 0.3, 2, 3)),
    X**2,
    X**3,
    X * X,
    X * Y,
    (Y - X) / (X - 3),
    -graph.select(graph.affine(graph.concat([X, Y]), [[1, 2], [-3, 4]], [5, 6]), [1]),
]


@pytest.mark.parametrize("node", SMOOTH)
def test_symbolic_derivatives_agree_with_differences(node):
    (tangent,) = directional([node], {"x": Y, "y": graph.constant(2.0)})
    step = 1e-6 * np.column_stack([POINTS[:, 1], np.full(len(POINTS), 2.0)])
    function = Function([node], "xy")
    expected = (function(POINTS + step) - function(POINTS - step)) / 2e-6
    assert Function([tangent or 0 * X], "xy")(POINTS) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "node",
    [
        *SMOOTH,
        *(apply(op, 3 * X) for op in ("abs", "relu", "sign", "floor", "sin", "cos")),
        *(apply(op, X, Y) for op in ("min", "max")),
        graph.where(X, X + 1, 2 * Y - X),
    ],
)
def test_the_interval_extension_holds_every_value(node):
    bounds = extension(node, {"x": Interval(X - 0.2, X + 0.1)})
    low, high = Function(bounds, "xy")(POINTS).T
    shifts = np.linspace(-0.2, 0.1, 31)
    reached = np.hstack([Function([node], "xy")(POINTS + np.array([s, 0])) for s in shifts])
    assert np.all(low <= reached.min(axis=1) + 1e-12)
    assert np.all(high >= reached.max(axis=1) - 1e-12)
    assert np.all(high - low <= 2 * np.ptp(reached, axis=1) + 0.25)
