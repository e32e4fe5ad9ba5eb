"""Continuous time, periodic states, parameters, sensor error and matrices in a problem."""

import math

import numpy as np
import pytest
import sympy
import torch

import certify
from certify import InputError
from systems.dynamics.step import equations_step, next_readings
from systems.dynamics.uncertainty import Uncertainty
from systems.expressions.evaluation import Function
from systems.problems.builder import without_equations

TABLES = {
    "states": {"x": (-2, 2), "v": (-3, 3)},
    "inputs": {"u": (-1, 1)},
    "dynamics": {"x": "x + 0.1*v", "v": "v + 0.1*u"},
    "constraints": {"safe": ["abs(x) <= 1"]},
}
ANGLE = {"range": ("-pi", "pi"), "periodic": True}
RATES = {"dynamics": None, "derivatives": {"x": "v", "v": "u"}}
MASS = {"parameters": {"m": (1, 2)}}


def made(**changes):
    return certify.make_problem(**TABLES | changes)


def stepped(problem, state=(0.5, -1.0), push=(0.25,)):
    return equations_step(problem)(np.array([state]), np.array([push]))[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (RATES, r"\[derivatives\] needs a sample_time"),
        (RATES | {"sample_time": 0}, "sample_time is 0. Use a time above 0"),
        (RATES | {"sample_time": "x"}, "sample_time: it uses the state 'x'"),
        ({"sample_time": 0.1}, "rename the table \\[derivatives\\]"),
        ({"sample_time": 0.1, "derivatives": RATES["derivatives"]}, "has both"),
        ({"inputs": {"u": (0, 1), "sample_time": 0.1}}, "at the top of the file"),
        ({"dynamics": {"dx": "v", "v": "u"}}, r"rate of change of x goes under \[derivatives\]"),
        ({"dynamics": {"x": "v", "v'": "u"}}, r"rate of change of v goes under \[derivatives\]"),
        ({"dynamics": {"x_next": "v", "v": "u"}}, r"next value of x goes under \[dynamics\]"),
        (MASS | {"barrier": {"state": "x - m"}}, r"\[barrier\] state: it uses the parameter 'm'"),
        (MASS | {"constraints": {"safe": ["x <= m"]}}, "safe: it uses the parameter 'm'"),
        (
            MASS | {"define": {"k": "2*m"}, "learning": {"expert": {"u": "k*x"}}},
            r"\[learning\] expert u: it uses the parameter 'm'",
        ),
        (MASS | {"dynamics": None}, r"\[parameters\] can only enter"),
        ({"parameters": {"x": (1, 2)}}, r"\[parameters\] x is already in \[states\]"),
        ({"parameters": {"m": (2, 1)}}, r"\[parameters\]: m = .* is an empty range"),
        ({"measurement": {"u": (0, 1)}}, r"\[measurement\] u: unknown name"),
        ({"inputs": {"u": (0, "v")}}, r"\[inputs\] u: it uses the state 'v', but must be a const"),
        ({"inputs": {"u": (0, "1/0")}}, "is not a finite range"),
        ({"states": {"x": {"range": (1, 1), "periodic": True}, "v": (0, 1)}}, "next to no width"),
        ({"states": {"x": {"range": (0, 1), "periodc": True}}}, "Did you mean 'periodic'"),
        ({"states": {"x": {"periodic": True}}}, r"\[states\] x.range is missing"),
        ({"states": {"x": ANGLE, "v": (0, 1)}, "measurement": {"x": (-2, 2)}}, "quarter"),
        ({"dynamics": {"A": [[1, 0], [0, 1]]}}, "the two matrices A and B"),
        ({"dynamics": {"A": [[1, 0]], "B": [[0], [1]]}}, r"A must have 2 row\(s\)"),
        ({"dynamics": None, "barrier": {"state": "x"}}, "or give the plant's equations"),
        ({"dynamics": {"x": lambda x: x, "v": "v"}}, "is a Python function"),
        ({"dynamics": ["x"]}, r"lists 1 expression\(s\) for 2 state"),
        ({"dynamics": [sympy.gamma(sympy.Symbol("x")), 0]}, "SymPy's gamma has no form"),
        ({"dynamics": [sympy.Symbol("x+v"), 0]}, "the symbol 'x\\+v' is not a name"),
        ({"networks": {"q": 3}}, r"\[networks\] q: A int is no network"),
        ({"states": [1, 2]}, r"\[states\]: should be a table"),
    ],
)
def test_a_misuse_gets_one_clear_error(changes, message):
    with pytest.raises(InputError, match=message):
        made(**changes)


def test_load_problem_points_to_make_problem():
    with pytest.raises(InputError, match=r"certify\.make_problem"):
        certify.load_problem(TABLES)


def test_ranges_take_constant_expressions():
    problem = made(define={"top": "2*pi"}, states={"x": ("-top/4", "top"), "v": ANGLE})
    assert problem.states.low.tolist() == [-math.pi / 2, -math.pi]
    assert problem.states.high.tolist() == [2 * math.pi, math.pi]
    assert problem.periodic == ("v",)


def test_matrices_may_hold_parameters_and_share_their_names_with_states():
    matrices = {"A": np.array([[1, 0.1], [0, 1]]), "B": [[0], ["0.3/m"]]}
    assert stepped(made(dynamics=matrices, **MASS)) == pytest.approx([0.4, -0.95])
    named = {"states": {"A": (0, 1), "B": (0, 1)}, "constraints": {"safe": ["A <= 1"]}}
    assert stepped(made(dynamics={"A": "B", "B": "A"}, **named)).tolist() == [-1.0, 0.5]


def test_the_next_reading_joins_every_kind_of_uncertainty():
    problem = made(
        states={"x": ANGLE, "v": (-3, 3)},
        dynamics={"x": "x + v", "v": "x/m"},
        disturbance={"v": (0, 1)},
        measurement={"x": (-0.5, 0.5)},
        **MASS,
    )
    assert Uncertainty(problem).box.names == ("v disturbance", "m", "x error", "x next error")
    given = np.array([[3.0, -1.0]]), np.zeros((1, 1)), np.array([[0.25, 2.0, -0.5, 0.125]])
    reading = next_readings(problem, equations_step(problem), *given)[0]
    assert reading == pytest.approx([2.625, (3.5 - 2 * math.pi) / 2 + 0.25])


@pytest.mark.parametrize(
    "terminal", ["x >= 1", "hypot(x, v) <= 1", "x <= -3 or abs(v) >= 2", "abs(x) >= 3"]
)
@pytest.mark.parametrize("x_range", [(-4, 4), ANGLE])
def test_a_reading_is_terminal_exactly_if_every_true_state_is(terminal, x_range):
    problem = made(
        states={"x": x_range, "v": (-3, 3)},
        measurement={"x": (-0.1, 0.05), "v": (0, 0.2)},
        constraints={"safe": ["v <= 9"], "terminal": [terminal]},
    )
    readings = problem.states.sample(3000, np.random.default_rng(0))
    errors = np.array(np.meshgrid(np.linspace(-0.1, 0.05, 61), [0, 0.1, 0.2])).reshape(2, -1).T
    true = Function([problem.true_terminal], "xv")
    worst = np.max([true(problem.wrap(readings - error)) for error in errors], axis=0)
    claimed = Function([problem.terminal], "xv")(readings)
    assert np.all(claimed[worst > 0] > 0)
    assert np.all(claimed[worst < -0.02] <= 0)


def test_a_simulator_leaves_no_equations_or_parameters():
    problem = made(define={"k": "2*m", "top": 1}, sample_time=0.1, **RATES, **MASS)
    bare = without_equations(problem)
    assert not bare.has_equations
    assert (len(bare.parameters), list(bare.document.define)) == (0, ["top"])


def test_sympy_expressions_keep_their_meaning():
    x, v, u = sympy.symbols("x v u")
    expressions = [
        x - sympy.Rational(2, 3) * v**-2 + sympy.sqrt(sympy.Abs(v) + 1) * sympy.E - 0.1 * u / x,
        sympy.Piecewise((-(x**2), (x > 0) & (v < 0)), (sympy.Max(u, v), True))
        - 2 ** (-x) * sympy.sin(sympy.pi * u) * (-3 + x) / (v - sympy.Heaviside(u)),
    ]
    problem = certify.make_problem(
        states={x: np.array([-2, 2]), v: (-sympy.pi, sympy.Integer(3))},
        inputs={u: (np.float32(-1), 1)},
        dynamics=sympy.Matrix(expressions),
        constraints={"safe": [sympy.Or(x <= 1, sympy.And(v >= 0, v <= 2))]},
    )
    for point in ((0.5, -1.5, 0.25), (-0.5, 2.0, -0.75)):
        exact = [float(each.subs(zip((x, v, u), point, strict=True))) for each in expressions]
        assert stepped(problem, point[:2], point[2:]) == pytest.approx(exact, rel=1e-14)
    margins = Function(problem.safe, "xv")(np.array([[0.0, 3.0], [2.0, 1.0], [2.0, 3.0]]))
    assert (margins[:, 0] <= 0).tolist() == [True, True, False]


def test_a_live_module_is_certified_and_saved(tmp_path):
    module = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.ReLU(), torch.nn.Linear(2, 1))
    weights = [[[1.0], [-1.0]], [0.0, 0.0], [[1.0, 1.0]], [-1.0]]  # |x| − 1
    module.load_state_dict(dict(zip(module.state_dict(), map(torch.tensor, weights), strict=True)))
    problem = certify.make_problem(
        states={"x": (-2, 2)},
        inputs={"u": (-2, 2)},
        dynamics={"x": "1.5*x + u"},
        networks={"q": module},
        constraints={"safe": ["abs(x) <= 1.25"]},
        barrier={"state": "q(x)", "state_action": "q(1.5*x + u) + 0.1", "expert": {"u": "-x"}},
    )
    certificate = certify.certify(problem, rule="direct", level=0, threshold=0).certificate
    certify.save_problem(problem, tmp_path / "saved.toml")
    saved = certify.load_problem(tmp_path / "saved.toml")
    assert certify.check(certificate, problem=saved).status == "proved"


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 1),
        ({"define": {"sign": 1}}, 1),
        ({"constraints": {"safe": ["hypot(x, v) <= 1"]}}, 2),
        ({"constraints": {"safe": ["x <= 1 or v <= 1"]}}, 2),
        ({"inputs": {"u": (0, "pi")}}, 2),
        ({"measurement": {"x": (0, 0.1)}}, 2),
        ({"states": {"x": ANGLE, "v": (0, 1)}, "sample_time": "1/50"} | RATES | MASS, 2),
        ({"dynamics": {"A": np.eye(2), "B": [[0], [1]]}}, 2),
    ],
)
def test_a_saved_problem_has_the_oldest_version_that_holds_it(changes, version, tmp_path):
    problem = made(**changes)
    certify.save_problem(problem, tmp_path / "saved.toml")
    assert (tmp_path / "saved.toml").read_text().startswith(f"version = {version}\n")
    again = certify.load_problem(tmp_path / "saved.toml")
    for field in ("dynamics", "derivatives", "sample_time", "periods", "safe"):
        assert getattr(again, field) == getattr(problem, field)
