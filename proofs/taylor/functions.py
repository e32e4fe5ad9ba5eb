"""What the kernels know of the library's functions: values, ranges and third derivatives."""

import numpy as np

from proofs.jit import inner
from proofs.taylor.lanes import fused
from proofs.taylor.opcodes import ATAN, COS, ERF, EXP, LOG, POWER, SIN, SOFTPLUS, TAN, library_value
from proofs.taylor.rounding import EPS, LIBRARY, NORMAL, above, divide_up, multiply_up

_UNDERFLOW = 2.0**-1000


@inner
def value(op: int, exponent: float, x: float) -> float:
    """The function at x, with a relative error of at most LIBRARY. NaN for an unknown `op`."""
    return np.power(x, exponent) if op == POWER else library_value(op, x)


@inner
def _may_hold(low: float, high: float, phase: float, period: float) -> bool:
    """False only if no phase + k·period lies in [low, high]."""
    slack = 4 * EPS * (1 + abs(low) + abs(high))
    return bool(np.ceil((low - phase) / period - slack) <= (high - phase) / period + slack)


@inner
def _integer_power(x: float, count: int) -> tuple[float, float]:
    down = up = 1.0
    for _ in range(count):
        down, up = max(-multiply_up(-down, abs(x)), 0.0), multiply_up(up, abs(x))
    return (-up, -down) if x < 0 and count % 2 == 1 else (down, up)


@inner
def _at(op: int, exponent: float, x: float, computed: float) -> tuple[float, float]:
    """Bounds on the function at one point, exact where plain arithmetic can make them so."""
    if op == POWER:
        if exponent == 0.5:
            root = np.sqrt(x)
            exact = x == 0 or (x > NORMAL and fused(root, root, -x) == 0)
            return (root, root) if exact else (-above(-root), above(root))
        if exponent == -1:
            return -divide_up(-1.0, x), divide_up(1.0, x)
        if 0 <= exponent <= 32 and exponent == np.floor(exponent):
            return _integer_power(x, int(exponent))
    error = 2 * LIBRARY * abs(computed) + (_UNDERFLOW if x != 0 else 0.0)
    return computed - error, computed + error


@inner
def survey(
    op: int, exponent: float, low: float, high: float, at_low: float, at_high: float
) -> tuple[float, float, float, bool]:
    """Over [low, high]: the function's least and greatest value, a bound on |f'''| that may fall
    short by rounding (1% at most), and whether f'' keeps one sign. NaN if it may be undefined,
    and for an unknown `op`.
    """
    first, second = _at(op, exponent, low, at_low), _at(op, exponent, high, at_high)
    least, most = min(first[0], second[0]), max(first[1], second[1])
    spans_zero = low <= 0 <= high
    near = 0.0 if spans_zero else min(abs(low), abs(high))
    far = max(abs(low), abs(high))
    undefined = np.nan, np.nan, np.inf, False
    if not (np.isfinite(at_low) and np.isfinite(at_high)):
        return undefined
    if op == POWER:
        if (exponent < 0 and spans_zero) or (low < 0 and exponent != np.floor(exponent)):
            return undefined
        even = exponent % 2 == 0
        if even or low >= 0:
            least = 0.0 if spans_zero and exponent > 0 else max(least, 0.0)
        factor = abs(exponent * (exponent - 1) * (exponent - 2))
        steepest = np.power(far if exponent >= 3 else near, exponent - 3) + _UNDERFLOW
        third = 0.0 if exponent == 2 else factor * steepest
        return least, most, third, even or low >= 0 or high <= 0
    if op == EXP:
        return max(least, 0.0), most, most, True
    if op == LOG:
        return least, most, 2 / low**3, True
    if op in (SIN, COS):
        peak = np.pi / 2 if op == SIN else 0.0
        most = 1.0 if _may_hold(low, high, peak, 2 * np.pi) else min(most, 1.0)
        least = -1.0 if _may_hold(low, high, peak + np.pi, 2 * np.pi) else max(least, -1.0)
        return least, most, 1.0, least > 0 or most < 0
    if op == TAN:
        if _may_hold(low, high, np.pi / 2, np.pi):
            return undefined
        square = max(least * least, most * most)
        return least, most, 2 * (1 + square) * (1 + 3 * square), least > 0 or most < 0
    if op == ATAN:
        return least, most, 2 / (1 + near * near) ** 1.5, not spans_zero
    if op == SOFTPLUS:
        return max(least, 0.0), most, min(0.0963, np.exp(-near) + _UNDERFLOW), True
    if op == ERF:
        return max(least, -1.0), min(most, 1.0), 2.257, not spans_zero
    return undefined
