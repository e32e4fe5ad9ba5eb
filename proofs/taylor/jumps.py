"""The models of sign, floor, where and atan2, whose values can jump within a box.

Each rule sets the whole model of its result y. docs/soundness.md, "Jumps", gives the argument.
"""

import math

from proofs.jit import inlined, inner
from proofs.taylor.arithmetic import difference_range
from proofs.taylor.lanes import Lanes, Slots, integer_below, splat, where
from proofs.taylor.layout import CONSTANT, FRESH, HIGH, LOW, RESIDUAL, SIZE, SLOPE_A, SLOPE_B
from proofs.taylor.polynomial import follow
from proofs.taylor.rounding import EPS, INFLATE, TINY, add_up, greater, lesser

_PI_ABOVE = math.nextafter(math.pi, math.inf)  # The float `math.pi` is a little less than π.


@inlined
def _sign(x: Lanes) -> Lanes:
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


@inner
def sign(y: Slots, x: Slots, terms: int) -> None:
    """The middle of the range of signs, with half of that range as fresh error."""
    low, high = _sign(x[LOW]), _sign(x[HIGH])
    y[LOW], y[HIGH] = low, high
    y[CONSTANT] = 0.5 * (low + high)
    y[SLOPE_A] = 0.0
    y[FRESH] = 0.5 * (high - low)
    follow(y, terms, x, terms)


@inner
def floor(y: Slots, x: Slots, terms: int) -> None:
    """A constant between two jumps, and x − ½ ± ½ across any, so that x − floor(x) stays narrow."""
    low, high = integer_below(x[LOW]), integer_below(x[HIGH])
    jumps = low < high
    y[LOW], y[HIGH] = low, high
    y[CONSTANT] = where(jumps, x[CONSTANT] - 0.5, low)
    y[SLOPE_A] = where(jumps, 1.0, 0.0)
    y[FRESH] = where(jumps, 0.5 + EPS * (x[SIZE] + 0.5), 0.0)
    follow(y, terms, x, terms)


@inlined
def _scaled(slope: Lanes, value: Lanes) -> Lanes:
    """slope·value, which is 0 for the slope 0 even if the value is NaN."""
    return where(slope != 0, slope * value, 0.0)


@inner
def _blend(y: Slots, a: Slots, a_terms: int, b: Slots, b_terms: int) -> None:
    """Add SLOPE_A·a + SLOPE_B·b to y's constant term and fresh error, which are already set.

    An argument whose slope is 0 is left out, so it may be undefined.
    """
    slope_a, slope_b = y[SLOPE_A], y[SLOPE_B]
    size = abs(y[CONSTANT]) + _scaled(abs(slope_a), a[SIZE]) + _scaled(abs(slope_b), b[SIZE])
    fresh = (y[FRESH] + EPS * size) * INFLATE + TINY
    y[FRESH] = fresh
    y[RESIDUAL] = _scaled(abs(slope_a), a[RESIDUAL]) + _scaled(abs(slope_b), b[RESIDUAL]) + fresh
    for term in range(max(a_terms, b_terms)):
        total = y[CONSTANT] if term == 0 else splat(0.0)
        if term < a_terms:
            total += _scaled(slope_a, a[CONSTANT + term])
        if term < b_terms:
            total += _scaled(slope_b, b[CONSTANT + term])
        y[CONSTANT + term] = total


@inner
def branch(y: Slots, condition: Slots, a: Slots, a_terms: int, b: Slots, b_terms: int) -> None:
    """a where the condition is positive, and else b. If it may be either: (a + b)/2 ± |a − b|/2."""
    only_a = condition[LOW] > 0
    only_b = condition[HIGH] <= 0
    least, most = difference_range(a, a_terms, b, b_terms)
    half_gap = where(only_a | only_b, 0.0, 0.5 * greater(-least, most))
    y[LOW] = where(only_a, a[LOW], where(only_b, b[LOW], lesser(a[LOW], b[LOW])))
    y[HIGH] = where(only_a, a[HIGH], where(only_b, b[HIGH], greater(a[HIGH], b[HIGH])))
    y[CONSTANT] = 0.0
    y[SLOPE_A] = where(only_a, 1.0, where(only_b, 0.0, 0.5))
    y[SLOPE_B] = 1 - y[SLOPE_A]
    y[FRESH] = half_gap + 0 * condition[RESIDUAL]  # NaN if the condition may be undefined.
    _blend(y, a, a_terms, b, b_terms)


@inner
def angle(y: Slots, rise: Slots, run: Slots, a: Slots, b: Slots, terms: int) -> None:
    """atan2(rise, run), given the models a = atan(rise/run) and b = atan(run/rise).

    The angle is a where run > 0. Where run < 0 it is a + π for rise >= 0, and a − π for rise < 0.
    It is π/2 − b where rise > 0, and −π/2 − b where rise < 0. Of the formulas that hold on the
    whole box, and the middle of the angle's range, the one with the least error is the model.
    """
    upper_half = rise[LOW] >= 0
    lower_half = rise[HIGH] < 0
    may_be_left = run[LOW] < 0
    # The range of the quadrants that the box meets also holds over the cut and the origin.
    low = where(upper_half, 0.0, where(may_be_left, -_PI_ABOVE, -0.5 * _PI_ABOVE))
    high = where(rise[HIGH] > 0, 0.5 * _PI_ABOVE, 0.0)
    high = where(may_be_left & ~lower_half, _PI_ABOVE, high)

    right = run[LOW] > 0
    a_holds = (right | ((run[HIGH] < 0) & (upper_half | lower_half))) & (a[RESIDUAL] >= 0)
    a_offset = where(right, 0.0, where(upper_half, math.pi, -math.pi))
    slack = EPS * abs(a_offset)  # This covers the difference between math.pi and π.
    low = where(a_holds, greater(low, -add_up(slack - a_offset, -a[LOW])), low)
    high = where(a_holds, lesser(high, add_up(a_offset + slack, a[HIGH])), high)

    b_holds = ((rise[LOW] > 0) | lower_half) & (b[RESIDUAL] >= 0)
    b_offset = where(upper_half, 0.5 * math.pi, -0.5 * math.pi)
    slack = EPS * abs(b_offset)
    low = where(b_holds, greater(low, -add_up(slack - b_offset, b[HIGH])), low)
    high = where(b_holds, lesser(high, add_up(b_offset + slack, -b[LOW])), high)

    half_range = 0.5 * (high - low)
    use_a = a_holds & (a[RESIDUAL] < half_range)
    use_b = b_holds & (b[RESIDUAL] < where(use_a, a[RESIDUAL], half_range))
    y[LOW], y[HIGH] = low, high
    y[CONSTANT] = where(use_b, b_offset, where(use_a, a_offset, 0.5 * (low + high)))
    y[SLOPE_A] = where(use_a & ~use_b, 1.0, 0.0)
    y[SLOPE_B] = where(use_b, -1.0, 0.0)
    undefined = 0 * (rise[RESIDUAL] + run[RESIDUAL])  # NaN if an argument may be undefined.
    y[FRESH] = where(use_a | use_b, 0.0, half_range) + undefined
    _blend(y, a, terms, b, terms)
