"""The models of sums, products and kinks.

Each rule sets an interval, the constant term, the slopes and the fresh error. The remaining
coefficients then follow from the slopes, in `proofs.taylor.polynomial`.
"""

from proofs.jit import inlined, inner
from proofs.taylor.lanes import Lanes, Slots, splat, where
from proofs.taylor.layout import (
    CONSTANT,
    FRESH,
    HIGH,
    LINEAR,
    LOW,
    RESIDUAL,
    REST,
    SIZE,
    SLOPE_A,
    SLOPE_B,
)
from proofs.taylor.rounding import EPS, INFLATE, add_up, divide_up, greater, lesser, multiply_up


@inner
def add(y: Slots, a: Slots, b: Slots, sign: float) -> None:
    """a + sign·b, where sign is ±1."""
    low, high = sign * b[LOW], sign * b[HIGH]
    y[LOW] = -add_up(-a[LOW], -lesser(low, high))
    y[HIGH] = add_up(a[HIGH], greater(low, high))
    y[CONSTANT] = a[CONSTANT] + sign * b[CONSTANT]
    y[SLOPE_A], y[SLOPE_B] = 1.0, sign
    y[FRESH] = EPS * (a[SIZE] + b[SIZE])


@inner
def multiply(y: Slots, a: Slots, b: Slots, quadratic: bool) -> None:
    """(a₀ + linear + rest)(b₀ + linear + rest). The products with a `rest` become fresh error."""
    least, most = -multiply_up(-a[LOW], b[LOW]), multiply_up(a[LOW], b[LOW])
    for first, second in ((LOW, HIGH), (HIGH, LOW), (HIGH, HIGH)):
        least = lesser(least, -multiply_up(-a[first], b[second]))
        most = greater(most, multiply_up(a[first], b[second]))
    y[LOW], y[HIGH] = least, most
    y[CONSTANT] = a[CONSTANT] * b[CONSTANT]
    y[SLOPE_A], y[SLOPE_B] = b[CONSTANT], a[CONSTANT]
    dropped = a[LINEAR] * b[REST] + a[REST] * (b[LINEAR] + b[REST])
    if not quadratic:
        dropped += a[LINEAR] * b[LINEAR]
    y[FRESH] = dropped + EPS * a[SIZE] * b[SIZE]


@inner
def tighten_quotient(y: Slots, a: Slots, divisor: Slots) -> None:
    """Dividing rounds once, where multiplying by the reciprocal rounds twice."""
    least, most = y[HIGH], y[LOW]
    for top in range(LOW, HIGH + 1):
        for bottom in range(LOW, HIGH + 1):
            least = lesser(least, -divide_up(-a[top], divisor[bottom]))
            most = greater(most, divide_up(a[top], divisor[bottom]))
    y[LOW], y[HIGH] = least, most


@inlined
def chord(low: Lanes, high: Lanes, left: float) -> tuple[Lanes, Lanes]:
    """A slope, and h with max(x, left·x) − slope·x in [0, 2h] on [low, high]. left is 0 or −1.

    The slope is one for which 1 − slope is exact.
    """
    slope = 1 - (1 - lesser(greater((high - left * low) / (high - low), left), 1.0))
    slope = where(low >= 0, 1.0, where(high <= 0, left, slope))
    return slope, 0.5 * INFLATE * greater(greater((left - slope) * low, (1 - slope) * high), 0.0)


@inlined
def kink(y: Slots, x: Slots, left: float) -> None:
    """max(x, left·x): relu for left = 0, and abs for left = −1."""
    low, high = x[LOW], x[HIGH]
    slope, half = chord(low, high, left)
    y[LOW] = greater(greater(low, left * high), 0.0)
    y[HIGH] = greater(high, left * low)
    y[CONSTANT] = slope * x[CONSTANT] + half
    y[SLOPE_A] = slope
    y[FRESH] = half + EPS * (abs(slope) * x[SIZE] + half)


@inlined
def difference_range(a: Slots, a_terms: int, b: Slots, b_terms: int) -> tuple[Lanes, Lanes]:
    """Bounds on a − b: the narrower of those from the models and from the intervals."""
    centre = a[CONSTANT] - b[CONSTANT]
    radius = a[RESIDUAL] + b[RESIDUAL]
    for term in range(1, max(a_terms, b_terms)):
        first = a[CONSTANT + term] if term < a_terms else splat(0.0)
        second = b[CONSTANT + term] if term < b_terms else splat(0.0)
        radius += abs(first - second)
    radius = radius * INFLATE + EPS * abs(centre)
    least = greater(centre - radius, -add_up(-a[LOW], b[HIGH]))
    most = lesser(centre + radius, add_up(a[HIGH], -b[LOW]))
    return least, most


@inner
def extreme(y: Slots, a: Slots, a_terms: int, b: Slots, b_terms: int, sign: float) -> None:
    """max for sign = 1 and min for sign = −1, as b + sign·relu(sign·(a − b))."""
    least, most = difference_range(a, a_terms, b, b_terms)
    low, high = sign * least, sign * most
    slope, half = chord(lesser(low, high), greater(low, high), 0.0)
    y[LOW] = sign * greater(sign * a[LOW], sign * b[LOW])
    y[HIGH] = sign * greater(sign * a[HIGH], sign * b[HIGH])
    y[CONSTANT] = slope * a[CONSTANT] + (1 - slope) * b[CONSTANT] + sign * half
    y[SLOPE_A], y[SLOPE_B] = slope, 1 - slope
    y[FRESH] = half + EPS * (slope * a[SIZE] + (1 - slope) * b[SIZE] + half)
