"""Certificates for the runtime's tests: really proved ones, and false ones made by hand."""

import itertools
import runpy
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import certify
from certify.theory.thresholds import Allowance, Terms
from systems.networks.network import Network
from systems.problems.builder import build_problem
from systems.problems.schema import read_document

EXAMPLES = Path(__file__).parents[3] / "examples"
PLANTS = runpy.run_path(EXAMPLES / "cart" / "plants.py")
as_built, weak_brakes = PLANTS["as_built"], PLANTS["weak_brakes"]
DIRECT = {"rule": "direct", "level": 0, "threshold": 0}

# x⁺ = x + u/2 on a line, with S = [-1, 1]. Q admits exactly |x + u/2| <= 0.9.
LINE = {
    "name": "line",
    "states": {"x": [-2, 2]},
    "inputs": {"u": [-1, 1]},
    "dynamics": {"x": "x + u/2"},
    "constraints": {"safe": ["abs(x) <= 1.25"]},
    "barrier": {
        "state": "abs(x) - 1",
        "state_action": "abs(x + u/2) - 0.9",
        "actions": [[-1], [0], [1]],
    },
}


def problem(base=LINE, networks=None, **tables):
    """The base with some keys of its tables replaced. None removes a key, or a table."""
    if isinstance(base, str):
        base = tomllib.loads((EXAMPLES / base / f"{base}.toml").read_text())
    data = dict(base)
    for name, table in tables.items():
        if isinstance(table, dict):
            table = {k: v for k, v in (data.get(name, {}) | table).items() if v is not None}
        data[name] = table
    data = {name: table for name, table in data.items() if table is not None}
    return build_problem(read_document(data), networks or {}, "test")


def prove(given, **options):
    result = certify.certify(given, workers=1, max_boxes=2_000_000, **options)
    assert result.status == "proved", result.message
    return result.certificate


def claim(given, *, status="proved", allowance=0.0, kappa=0.0):
    """A certificate that nothing has checked."""
    return certify.Certificate(
        problem=given,
        status=status,
        terms=Terms("direct", 0.0, kappa),
        allowance=Allowance(allowance, 0.0, 0.0),
        safe_state=tuple(given.states.centre),
    )


def random_network(sizes, activation="tanh", gain=1.0, seed=0):
    rng = np.random.default_rng(seed)
    layers = [
        (gain * rng.normal(size=(rows, columns)) / columns**0.5, 0.3 * rng.normal(size=rows))
        for columns, rows in itertools.pairwise(sizes)
    ]
    return Network.dense(layers, activation)


def _theorem(key, state_action):
    barrier = {
        "state": None,
        key: "x**2 - 1",
        "state_action": state_action,
        "beta": 0.5,
        "actions": None,
        "expert": {"u": "clip(-2*x, -1, 1)"},
    }
    return prove(problem(barrier=barrier, disturbance={"x": [-0.001, 0.001]}), epsilon=0.02)


_RECIPES = {
    "line": lambda: prove(problem(), **DIRECT),
    "cart": lambda: prove(problem("cart"), **DIRECT),
    "rover": lambda: prove(problem("rover"), **DIRECT),
    "terminal": lambda: prove(problem(constraints={"terminal": ["abs(x - 0.5) <= 0.1"]}), **DIRECT),
    "lone": lambda: prove(
        problem(barrier={"state": None, "state_action": "max(abs(x), abs(x + u/2) + 0.25) - 1"}),
        **DIRECT | {"threshold": 0.05},
    ),
    "theorem2": lambda: _theorem("state", "(x + u/2)**2 - 1"),
    "theorem1": lambda: _theorem("cbf", "max(abs(x) - 1.25, 2*((x + u/2)**2 - 1))"),
    "network": lambda: prove(
        problem(
            networks={
                "n": random_network([1, 11, 5, 1], "sigmoid"),
                "m": random_network([2, 17, 9, 1], gain=2),
            },
            barrier={
                "state": "abs(x) - 1 + 0.02*n(x)",
                "state_action": "abs(x + u/2) - 0.8 + 0.03*m(x, u)",
            },
        ),
        **DIRECT,
    ),
}
NAMES = tuple(_RECIPES)


@cache
def proved(name):
    return _RECIPES[name]()


@cache
def safety(name):
    return certify.SafetyFilter(proved(name))


def turret(limit=0.27, **tables):
    """A noisy heading is held within 0.5 of the seam, against a wind that is worst at k = 1/2.

    The filter admits |a + u/2| <= limit. In one step the sensor errors can add 0.1 to that, and the
    wind about as much.
    """
    given = {
        "sample_time": 0.5,
        "states": {"a": {"range": (0, "2*pi"), "periodic": True}},
        "inputs": {"u": (-1, 1)},
        "parameters": {"k": (0, 1)},
        "derivatives": {"a": "u + 1.6*k*(1 - k)*sin(a)"},
        "measurement": {"a": (-0.05, 0.05)},
        "constraints": {"safe": ["a <= 0.56 or a >= 2*pi - 0.56"]},
        "barrier": {
            "state": "cos(0.5) - cos(a)",
            "state_action": f"cos({limit}) - cos(a + u/2)",
            "expert": {"u": "-2*sin(a)"},
        },
    }
    return certify.make_problem(**given | tables)


@cache
def turret_filter():
    return certify.SafetyFilter(prove(turret(), **DIRECT))


def turret_flow(angle, torque, k):
    """The turret's angle at 21 times in one step, by scipy's solver."""

    def rate(_, a):
        return torque + 1.6 * k * (1 - k) * np.sin(a + angle)

    times = np.linspace(0, 0.5, 21)
    return angle + solve_ivp(rate, (0, 0.5), [0.0], t_eval=times, rtol=1e-10, atol=1e-12).y[0]
