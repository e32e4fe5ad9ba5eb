"""The elementwise operations of the graph, with their values and derivatives at points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from systems.arrays import Floats


@dataclass(frozen=True)
class Operation:
    """`value(*arguments)`, and `slopes(value, *arguments)` with one entry an argument."""

    arity: int
    value: Callable[..., Floats]
    slopes: Callable[..., tuple[Any, ...]]


def _sigmoid(x: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-x)))


def _erf(x: Floats) -> Floats:
    from scipy.special import erf

    return np.asarray(erf(x))


def _power(x: Floats, exponent: Floats) -> Floats:
    return x ** float(exponent.flat[0])


def _atan2(y: Floats, x: Floats) -> Floats:
    """Adding 0 turns −0 into +0, so the angle is 0 at the origin and π on the negative x axis."""
    return np.asarray(np.arctan2(y + 0.0, x + 0.0))


def _atan2_slopes(angle: Floats, y: Floats, x: Floats) -> tuple[Floats, Floats]:
    radius = np.hypot(y, x)
    radius = np.where(radius == 0, 1.0, radius)  # At the origin both slopes count as 0.
    return x / radius / radius, -y / radius / radius


def _where(condition: Floats, a: Floats, b: Floats) -> Floats:
    return np.where(np.isfinite(condition), np.where(condition > 0, a, b), np.nan)


OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, np.add, lambda y, a, b: (1.0, 1.0)),
    "sub": Operation(2, np.subtract, lambda y, a, b: (1.0, -1.0)),
    "mul": Operation(2, np.multiply, lambda y, a, b: (b, a)),
    "div": Operation(2, np.divide, lambda y, a, b: (1 / b, -y / b)),
    "min": Operation(2, np.minimum, lambda y, a, b: (a <= b, a > b)),
    "max": Operation(2, np.maximum, lambda y, a, b: (a >= b, a < b)),
    # The exponent is a constant, the same for every element. Any other than an integer needs
    # a base that is not negative.
    "power": Operation(2, _power, lambda y, x, p: (p * _power(x, p - 1), 0.0)),
    "neg": Operation(1, np.negative, lambda y, x: (-1.0,)),
    "abs": Operation(1, np.abs, lambda y, x: (np.sign(x),)),
    "relu": Operation(1, lambda x: np.maximum(x, 0.0), lambda y, x: (x > 0,)),
    "sqrt": Operation(1, np.sqrt, lambda y, x: (0.5 / y,)),
    "exp": Operation(1, np.exp, lambda y, x: (y,)),
    "log": Operation(1, np.log, lambda y, x: (1 / x,)),
    "sin": Operation(1, np.sin, lambda y, x: (np.cos(x),)),
    "cos": Operation(1, np.cos, lambda y, x: (-np.sin(x),)),
    "tan": Operation(1, np.tan, lambda y, x: (1 + y * y,)),
    "atan": Operation(1, np.arctan, lambda y, x: (1 / (1 + x * x),)),
    "tanh": Operation(1, np.tanh, lambda y, x: (1 - y * y,)),
    "sigmoid": Operation(1, _sigmoid, lambda y, x: (y * (1 - y),)),
    "softplus": Operation(1, lambda x: np.logaddexp(x, 0.0), lambda y, x: (_sigmoid(x),)),
    "erf": Operation(1, _erf, lambda y, x: (2 / math.sqrt(math.pi) * np.exp(-x * x),)),
    # These four have jumps. Their slopes are those of the piece that the point is in.
    "sign": Operation(1, np.sign, lambda y, x: (0.0,)),
    "floor": Operation(1, np.floor, lambda y, x: (0.0,)),
    "atan2": Operation(2, _atan2, _atan2_slopes),
    "where": Operation(3, _where, lambda y, c, a, b: (0.0, c > 0, c <= 0)),
}
