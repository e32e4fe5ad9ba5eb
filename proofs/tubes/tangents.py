"""For each function of one argument, a line and a bound on the function's distance from it.

`line` returns (value, slope, remainder) with

    |f(x) − value − slope·(x − centre)| ≤ remainder

for each x within `radius` of the centre that is also between centre ± radius as computed. That
holds up to the roundings that `forms` adds: a relative error of EPS/2 in the value and the slope,
and of INFLATE − 1 in the remainder. The remainder is NaN or infinite where f may be undefined.
"""

import math

import numpy as np

from proofs.jit import inlined, inner
from proofs.tubes import tape

Line = tuple[float, float, float]


@inlined
def kink(left_slope: float, centre: float, radius: float) -> Line:
    """max(x, left_slope·x). It lies above every line through 0 whose slope is between its own."""
    low, high = centre - radius, centre + radius
    if low >= 0:
        return centre, 1.0, 0.0
    if high <= 0:
        return left_slope * centre, left_slope, 0.0
    slope = min(max((high - left_slope * low) / (high - low), left_slope), 1.0)
    half_gap = 0.5 * max((left_slope - slope) * low, (1.0 - slope) * high)
    return slope * centre + half_gap, slope, half_gap


@inlined
def _least_size(low: float, high: float) -> float:
    """The least |x| from low to high. It is never −0, whose reciprocal is −∞."""
    return abs(max(low, -high, 0.0))


@inlined
def _between(least: float, most: float) -> Line:
    return 0.5 * (least + most), 0.0, 0.5 * (most - least)


@inlined
def _wave(value: float, slope: float, radius: float) -> Line:
    """For a sine, f″ = −f and |f‴| ≤ 1. The square of the offset lies between 0 and radius²."""
    if radius > 1.5:
        return _between(-1.0, 1.0)
    shift = 0.25 * value * radius * radius
    return value - shift, slope, abs(shift) + radius * radius * radius / 6


@inlined
def _power(p: float, is_not_negative: bool, centre: float, radius: float) -> Line:
    low, high = centre - radius, centre + radius
    near, far = _least_size(low, high), max(-low, high)
    remainder = np.inf
    if low > 0 or (p == np.floor(p) and (high < 0 or p >= 2)):
        curvature = abs(p * (p - 1)) * math.pow(far if p >= 2 else near, p - 2)
        remainder = 0.5 * curvature * radius * radius
    if p > 0 and (low >= 0 or is_not_negative):  # Near 0, a root is better bounded by its range.
        most = math.pow(high, p)
        if not remainder <= 0.5 * most:
            return _between(0.0, most)
    return math.pow(centre, p), p * math.pow(centre, p - 1), remainder


@inner
def line(op: int, p: float, q: float, centre: float, radius: float) -> Line:
    """A smooth function gets its tangent, which errs by at most max|f″|·radius²/2 (Taylor)."""
    low, high = centre - radius, centre + radius
    near = _least_size(low, high)
    half_square = 0.5 * radius * radius
    if op == tape.KINK:
        return kink(p, centre, radius)
    if op == tape.SIN:
        return _wave(math.sin(centre), math.cos(centre), radius)
    if op == tape.COS:
        return _wave(math.cos(centre), -math.sin(centre), radius)
    if op == tape.SQUARE:  # The square of the offset lies between 0 and radius².
        return centre * centre + half_square, 2.0 * centre, half_square
    if op == tape.RECIPROCAL:
        value = 1.0 / centre
        return value, -value * value, (radius / near) * (radius / near) / near
    if op == tape.SIGN:
        return _between(np.sign(low), np.sign(high))
    if op == tape.FLOOR:
        return _between(np.floor(low), np.floor(high))
    if op == tape.POWER:
        return _power(p, q == 1.0, centre, radius)
    if op == tape.EXP:
        return math.exp(centre), math.exp(centre), math.exp(high) * half_square
    if op == tape.LOG:
        remainder = half_square / (low * low) if low > 0 else np.nan
        return math.log(centre), 1.0 / centre, remainder
    if op == tape.ATAN:
        curvature = min(0.65, 2.0 / (near * near * near))
        return math.atan(centre), 1.0 / (1.0 + centre * centre), curvature * half_square
    if op == tape.ERF:
        slope = 2.0 / math.sqrt(math.pi) * math.exp(-centre * centre)
        return math.erf(centre), slope, 1.37 * math.exp(-0.5 * near * near) * half_square
    small = math.exp(-abs(centre))
    sigmoid = (1.0 if centre > 0 else small) / (1.0 + small)
    if op == tape.SOFTPLUS:
        value = max(centre, 0.0) + math.log1p(small)
        return value, sigmoid, min(0.25, math.exp(-near)) * half_square
    if op == tape.SIGMOID:
        remainder = min(0.0963, math.exp(-near)) * half_square
        if remainder > 0.5:
            return _between(0.0, 1.0)
        return sigmoid, small / ((1.0 + small) * (1.0 + small)), remainder
    return np.nan, np.nan, np.nan
