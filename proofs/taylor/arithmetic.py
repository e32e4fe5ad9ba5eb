"""The models of sums, products and kinks.

Each rule sets an interval, the constant term, the slopes and the fresh error. The remaining
coefficients then follow from the slopes, in `proofs.taylor.polynomial`.
"""

from proofs.jit import inlined, inner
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
from proofs.taylor.rounding import EPS, INFLATE, add_up, divide_up, multiply_up
from systems.arrays import Floats


@inner
def add(y: Floats, a: Floats, b: Floats, sign: float) -> None:
    """a + sign·b, where sign is ±1."""
    for e in range(y.shape[1]):
        low, high = sign * b[LOW, e], sign * b[HIGH, e]
        y[LOW, e] = -add_up(-a[LOW, e], -min(low, high))
        y[HIGH, e] = add_up(a[HIGH, e], max(low, high))
        y[CONSTANT, e] = a[CONSTANT, e] + sign * b[CONSTANT, e]
        y[SLOPE_A, e], y[SLOPE_B, e] = 1.0, sign
        y[FRESH, e] = EPS * (a[SIZE, e] + b[SIZE, e])


@inlined
def _greatest(a_low: float, a_high: float, b_low: float, b_high: float) -> float:
    return max(
        max(multiply_up(a_low, b_low), multiply_up(a_low, b_high)),
        max(multiply_up(a_high, b_low), multiply_up(a_high, b_high)),
    )


@inner
def multiply(y: Floats, a: Floats, b: Floats, quadratic: bool) -> None:
    """(a₀ + linear + rest)(b₀ + linear + rest). The products with a `rest` become fresh error."""
    for e in range(y.shape[1]):
        y[LOW, e] = -_greatest(-a[LOW, e], -a[HIGH, e], b[LOW, e], b[HIGH, e])
        y[HIGH, e] = _greatest(a[LOW, e], a[HIGH, e], b[LOW, e], b[HIGH, e])
        y[CONSTANT, e] = a[CONSTANT, e] * b[CONSTANT, e]
        y[SLOPE_A, e], y[SLOPE_B, e] = b[CONSTANT, e], a[CONSTANT, e]
        dropped = a[LINEAR, e] * b[REST, e] + a[REST, e] * (b[LINEAR, e] + b[REST, e])
        dropped += 0.0 if quadratic else a[LINEAR, e] * b[LINEAR, e]
        y[FRESH, e] = dropped + EPS * a[SIZE, e] * b[SIZE, e]


@inner
def tighten_quotient(y: Floats, a: Floats, divisor: Floats) -> None:
    """Dividing rounds once, where multiplying by the reciprocal rounds twice."""
    for e in range(y.shape[1]):
        least, most = y[HIGH, e], y[LOW, e]
        for top in range(LOW, HIGH + 1):
            for bottom in range(LOW, HIGH + 1):
                least = min(least, -divide_up(-a[top, e], divisor[bottom, e]))
                most = max(most, divide_up(a[top, e], divisor[bottom, e]))
        y[LOW, e], y[HIGH, e] = least, most


@inlined
def _straighten(low: float, high: float, left: float) -> tuple[float, float]:
    """A slope, and h with max(x, left·x) − slope·x in [0, 2h] on [low, high]. left is 0 or −1.

    The slope is one for which 1 − slope is exact.
    """
    slope = 1 - (1 - min(max((high - left * low) / (high - low), left), 1.0))
    slope = 1.0 if low >= 0 else left if high <= 0 else slope
    return slope, 0.5 * INFLATE * max(max((left - slope) * low, (1 - slope) * high), 0.0)


@inner
def kink(y: Floats, x: Floats, left: float) -> None:
    """max(x, left·x): relu for left = 0, and abs for left = −1."""
    for e in range(y.shape[1]):
        low, high = x[LOW, e], x[HIGH, e]
        slope, half = _straighten(low, high, left)
        y[LOW, e] = max(max(low, left * high), 0.0)
        y[HIGH, e] = max(high, left * low)
        y[CONSTANT, e] = slope * x[CONSTANT, e] + half
        y[SLOPE_A, e] = slope
        y[FRESH, e] = half + EPS * (abs(slope) * x[SIZE, e] + half)


@inner
def extreme(y: Floats, a: Floats, b: Floats, sign: float) -> None:
    """max for sign = 1 and min for sign = −1, as b + sign·relu(sign·(a − b))."""
    count = y.shape[1]
    for e in range(count):  # FRESH first gathers how far a − b strays from its constant term.
        y[FRESH, e] = a[RESIDUAL, e] + b[RESIDUAL, e]
    for row in range(CONSTANT + 1, y.shape[0]):
        for e in range(count):
            first = a[row, e] if row < a.shape[0] else 0.0
            second = b[row, e] if row < b.shape[0] else 0.0
            y[FRESH, e] += abs(first - second)
    for e in range(count):
        centre = a[CONSTANT, e] - b[CONSTANT, e]
        stray = y[FRESH, e] * INFLATE + EPS * abs(centre)
        low = max(centre - stray, -add_up(-a[LOW, e], b[HIGH, e]))
        high = min(centre + stray, add_up(a[HIGH, e], -b[LOW, e]))
        slope, half = _straighten(min(sign * low, sign * high), max(sign * low, sign * high), 0.0)
        y[LOW, e] = sign * max(sign * a[LOW, e], sign * b[LOW, e])
        y[HIGH, e] = sign * max(sign * a[HIGH, e], sign * b[HIGH, e])
        y[CONSTANT, e] = slope * a[CONSTANT, e] + (1 - slope) * b[CONSTANT, e] + sign * half
        y[SLOPE_A, e], y[SLOPE_B, e] = slope, 1 - slope
        y[FRESH, e] = half + EPS * (slope * a[SIZE, e] + (1 - slope) * b[SIZE, e] + half)
