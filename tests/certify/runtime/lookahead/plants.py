"""Small plants, each with its true step written out again in mpmath, and terms for them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import mpmath
import numpy as np

from certify import make_problem
from certify.theory.lookahead import Core, Lookahead
from systems.dynamics.flow import Scheme
from systems.problems.problem import Problem

mp = mpmath.mp.clone()
mp.prec = 70


class Plant(NamedTuple):
    problem: Problem
    path: (
        Callable  # (true state, input, parameters) -> some states in the step, the last at its end
    )
    is_safe: Callable
    gain: list
    scheme: Scheme | None = None


def terms(centre, shape, gain, steps, resting=None, horizon=80):
    n = len(centre)
    gain = tuple(map(tuple, np.array(gain, dtype=float).tolist()))
    shape = tuple(map(tuple, np.array(shape, dtype=float).tolist()))
    resting = tuple(np.zeros(len(gain)) if resting is None else resting)
    core = Core(tuple(map(float, centre)), resting, gain, gain, shape, steps)
    return Lookahead((core,), horizon, 0, (1.0,) * n, tuple(map(tuple, np.eye(n).tolist())))


def _cart(**more):
    tables = {
        "states": {"p": (-1.5, 1.5), "v": (-2, 2)},
        "inputs": {"u": (-2, 2)},
        "dynamics": {"p": "p + 0.125*v", "v": "v + 0.125*u"},
        "constraints": {"safe": ["abs(p) <= 1"]},
    }
    return Plant(
        make_problem(**tables | more),
        lambda x, u, _: [[x[0] + x[1] / 8, x[1] + u[0] / 8]],
        lambda x: abs(x[0]) <= 1,
        [[-2, -2.5]],
    )


def _curved():
    """It is uncertain in every way, and its worst parameter is not at an end."""
    problem = make_problem(
        states={"p": (-1.5, 1.5), "v": (-2, 2)},
        inputs={"u": (-3, 3)},
        parameters={"k": (-0.25, 0.25)},
        dynamics={
            "p": "p + 0.125*(v + k*v + 0.5*p*v)",
            "v": "v + 0.125*(sin(p) + u*(1 - k*k) + k*p - 0.0625*sign(v))",
        },
        disturbance={"v": (-0.002, 0.004)},
        measurement={"p": (-0.001, 0.002)},
        constraints={"safe": ["abs(p) <= 1", "p <= 0.5 or v <= 0.5"]},
    )

    def path(x, u, parameters):
        (p, v), (k,) = x, parameters
        force = mp.sin(p) + u[0] * (1 - k * k) + k * p - mp.sign(v) / 16
        return [[p + (v + k * v + p * v / 2) / 8, v + force / 8]]

    return Plant(problem, path, lambda x: abs(x[0]) <= 1 and min(x) <= 0.5, [[-4, -3]])


def _pendulum():
    """In continuous time, and upright at the seam of its angle."""
    problem = make_problem(
        sample_time=0.0625,
        states={"theta": {"range": ["-pi", "pi"], "periodic": True}, "omega": (-4, 4)},
        inputs={"u": (-8, 8)},
        parameters={"mass": (0.98, 1.02)},
        derivatives={"theta": "omega", "omega": "-4*sin(theta) + u/mass"},
        measurement={"theta": (-0.0005, 0.0005)},
        constraints={"safe": ["abs(theta) >= 2", "abs(omega) <= 3"]},
    )

    def path(x, u, parameters):
        def rates(_, y):
            return [y[1], -4 * mp.sin(y[0]) + u[0] / parameters[0]]

        solution = mp.odefun(rates, 0, x, tol=1e-13, degree=10)
        return [solution(mp.mpf(k) / 64) for k in range(1, 5)]

    def is_safe(x):
        return abs((x[0] + mp.pi) % (2 * mp.pi) - mp.pi) >= 2 and abs(x[1]) <= 3

    return Plant(problem, path, is_safe, [[-12, -5]], Scheme(1, 2, (0.2, 0.6)))


@cache
def plant(name):
    return {
        "cart": _cart,
        "windy cart": lambda: _cart(disturbance={"p": (-0.002, 0.002), "v": (-0.01, 0.01)}),
        "curved": _curved,
        "pendulum": _pendulum,
    }[name]()


def centre(name):
    return [np.pi, 0] if name == "pendulum" else [0, 0]


def proved_terms(name):
    size = 0.1 if name == "pendulum" else 0.25
    return terms(centre(name), size * np.array([[1, 0], [-0.7, 1.4]]), plant(name).gain, 60)
