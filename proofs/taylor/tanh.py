"""tanh in plain arithmetic, which runs on all lanes at once as a library call cannot."""

import math

import numpy as np

from proofs.jit import inlined
from proofs.taylor.lanes import (
    SHIFTER,
    Lanes,
    binary_exponent,
    multiply_add,
    power_of_two,
    root,
    splat,
    where,
)
from proofs.taylor.rounding import EPS, greater, lesser

TANH_ERROR = 2.0**-48  # Absolute.

_LN2 = math.log(2)
_SERIES = tuple(1 / math.factorial(n) for n in range(12, -1, -1))
_LOG_SHORTFALL = 1e-4  # Bounds how far `_log_from_below` lies below the logarithm.


@inlined
def tanh(x: Lanes) -> Lanes:
    """(1 − E)/(1 + E) with E = exp(−2|x|) = 2ᵏ·exp(r), and exp(r) from its series."""
    power = -2 * lesser(abs(x), 20.0)
    shifted = power * (1 / _LN2) + SHIFTER
    r = multiply_add(SHIFTER - shifted, _LN2, power)
    series = splat(_SERIES[0])
    for index in range(1, len(_SERIES)):
        series = multiply_add(series, r, _SERIES[index])
    decay = series * power_of_two(shifted)
    size = (1 - decay) / (1 + decay)
    return where(x < 0, -size, size)


@inlined
def _log_from_below(x: Lanes) -> Lanes:
    """For x >= 1. The series of 2·atanh(z) has positive terms, and those left out are < 1e-5."""
    exponent = binary_exponent(x)
    mantissa = x * power_of_two(SHIFTER - exponent)
    z = (mantissa - 1) / (mantissa + 1)
    square = z * z
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return exponent * _LN2 + z * series


@inlined
def chord_gaps(low: Lanes, high: Lanes, at_low: Lanes, at_high: Lanes) -> tuple[Lanes, Lanes]:
    """Bounds on tanh minus its chord, which is extreme at the ends or where the slopes agree.

    That is at ±tangency. If that comes out too small, the bulge is too large, which is safe.
    """
    slope = (at_high - at_low) / (high - low)
    usable = (slope > 2.0**-400) & (slope < 1)
    height = root(1 - slope)
    tangency = 0.5 * _log_from_below((1 + height) * (1 + height) / slope)
    bulge = height - slope * tangency
    intercept = at_low - slope * low
    right = (low <= tangency + _LOG_SHORTFALL) & (tangency - _LOG_SHORTFALL <= high)
    left = (low <= _LOG_SHORTFALL - tangency) & (-tangency - _LOG_SHORTFALL <= high)
    rounding = (EPS + TANH_ERROR) * (4 + abs(slope * low))
    under = where(left, lesser(-bulge - intercept, 0.0), 0.0) - rounding
    over = where(right, greater(bulge - intercept, 0.0), 0.0) + rounding
    return where(usable, under, -np.inf), where(usable, over, np.inf)


@inlined
def third_derivative(least: Lanes, most: Lanes) -> Lanes:
    """A bound on its size, where tanh is between these.

    With s = tanh² it is (1 − s)(6s − 2), whose vertex is 2/3 at s = 2/3.
    """
    near, far = greater(greater(least, -most), 0.0), greater(-least, most)
    near, far = near * near, far * far
    ends = greater(abs((1 - near) * (6 * near - 2)), abs((1 - far) * (6 * far - 2)))
    return greater(ends, where((near < 0.67) & (far > 0.66), 2 / 3, 0.0)) + EPS
