"""The model of a smooth function of a model.

The function is sampled at both ends and the middle of its argument's range. It is then replaced
by the parabola through those points, by its chord or by a constant, whichever errs least.
"""

import numpy as np

from proofs.jit import inner
from proofs.taylor import functions
from proofs.taylor.functions import TANH_ERROR
from proofs.taylor.layout import CONSTANT, FRESH, HIGH, LINEAR, LOW, REST, SLOPE_A
from proofs.taylor.rounding import EPS, LIBRARY
from systems.arrays import Floats

# Rows of the notes that pass from sampling to fitting.
AT_LOW, AT_MIDDLE, AT_HIGH = 0, 1, 2
ERROR = 3  # Of each of those three values.
THIRD = 4  # Bounds |f'''|.
UNDER, OVER = 5, 6  # The function minus its chord lies between these.
CURVE = 7  # The parabola's leading coefficient.
NOTES = 8

# max |s(s² − r²)|/6 = 0.06416·r³ bounds interpolation. The excess covers rounding.
_INTERPOLATION = 0.065
_WIDE = 0.6  # On a narrower range the chord of tanh seldom wins, and is not worth a logarithm.


@inner
def sample_tanh(y: Floats, x: Floats, notes: Floats) -> None:
    count = x.shape[1]
    for e in range(count):
        notes[AT_LOW, e] = x[LOW, e]
        notes[AT_MIDDLE, e] = 0.5 * (x[LOW, e] + x[HIGH, e])
        notes[AT_HIGH, e] = x[HIGH, e]
    for row in range(3):
        for e in range(count):
            notes[row, e] = functions.tanh(notes[row, e])
    for e in range(count):
        least = max(notes[AT_LOW, e] - 2 * TANH_ERROR, 0.0 if x[LOW, e] >= 0 else -1.0)
        most = min(notes[AT_HIGH, e] + 2 * TANH_ERROR, 0.0 if x[HIGH, e] <= 0 else 1.0)
        y[LOW, e], y[HIGH, e] = least, most
        # With s = tanh², the third derivative is (1 − s)(6s − 2), whose vertex is 2/3 at s = 2/3.
        near, far = max(max(least, -most), 0.0), max(-least, most)
        near, far = near * near, far * far
        ends = max(abs((1 - near) * (6 * near - 2)), abs((1 - far) * (6 * far - 2)))
        notes[THIRD, e] = max(ends, 2 / 3 if (near < 0.67) & (far > 0.66) else 0.0) + EPS
    for e in range(count):
        notes[ERROR, e], notes[UNDER, e], notes[OVER, e] = TANH_ERROR, -np.inf, np.inf
    for e in range(count):
        if x[HIGH, e] - x[LOW, e] > _WIDE:
            gaps = _tanh_chord(x[LOW, e], x[HIGH, e], notes[AT_LOW, e], notes[AT_HIGH, e])
            notes[UNDER, e], notes[OVER, e] = gaps


@inner
def _tanh_chord(low: float, high: float, at_low: float, at_high: float) -> tuple[float, float]:
    """tanh minus its chord is extreme at the ends, or at ±turn, where the slopes agree."""
    slope = (at_high - at_low) / (high - low)
    under = over = 0.0
    if 0 < slope < 1:
        height = np.sqrt(1 - slope)
        turn = 0.5 * np.log((1 + height) ** 2 / slope)
        bulge = height - slope * turn
        intercept = at_low - slope * low
        if low <= turn <= high:
            over = max(bulge - intercept, 0.0)
        if low <= -turn <= high:
            under = min(-bulge - intercept, 0.0)
    noise = (EPS + LIBRARY) * (4 + abs(slope * low))
    return under - noise, over + noise


@inner
def sample(op: int, exponent: float, y: Floats, x: Floats, notes: Floats) -> None:
    for e in range(x.shape[1]):
        low, high = x[LOW, e], x[HIGH, e]
        at_low, at_high = functions.value(op, exponent, low), functions.value(op, exponent, high)
        at_middle = functions.value(op, exponent, 0.5 * (low + high))
        y[LOW, e], y[HIGH, e], notes[THIRD, e], one_way = functions.survey(
            op, exponent, low, high, at_low, at_high
        )
        error = 2 * LIBRARY * max(abs(at_low), abs(at_middle), abs(at_high))
        notes[AT_LOW, e], notes[AT_MIDDLE, e], notes[AT_HIGH, e] = at_low, at_middle, at_high
        notes[ERROR, e], notes[UNDER, e], notes[OVER, e] = error, -np.inf, np.inf
        if one_way:  # A convex function is nowhere further from its chord than twice at the middle.
            gap = 2.01 * (at_middle - 0.5 * (at_low + at_high))
            notes[UNDER, e], notes[OVER, e] = min(gap, 0.0) - 5 * error, max(gap, 0.0) + 5 * error


@inner
def fit(y: Floats, x: Floats, notes: Floats, quadratic: bool) -> None:
    """Choose a0 + a1·s + a2·s² for s = x − middle, and expand it around x's constant term."""
    kept = 1.0 if quadratic else 0.0  # A first-order model cannot keep the linear terms' square.
    for e in range(x.shape[1]):
        middle, radius = 0.5 * (x[LOW, e] + x[HIGH, e]), 0.5 * (x[HIGH, e] - x[LOW, e])
        linear, rest = kept * x[LINEAR, e], x[REST, e] + (1 - kept) * x[LINEAR, e]
        at_low, at_middle, at_high = notes[AT_LOW, e], notes[AT_MIDDLE, e], notes[AT_HIGH, e]
        inverse = 1 / radius
        mean = 0.5 * (at_low + at_high)
        slope, bend = 0.5 * (at_high - at_low) * inverse, mean - at_middle
        curve = bend * inverse * inverse
        steepest = abs(slope) + 2 * abs(bend) * inverse
        noise = 2 * notes[ERROR, e] + EPS * (
            abs(at_low) + abs(at_middle) + abs(at_high) + steepest * (abs(middle) + radius)
        )
        miss = _INTERPOLATION * radius * radius * radius * notes[THIRD, e] + noise
        under = max(notes[UNDER, e], min(-bend, 0.0) - miss)
        over = min(notes[OVER, e], max(-bend, 0.0) + miss)

        resolved = radius > 2.0**-40 * abs(middle) + 2.0**-200  # Else `middle` is off centre.
        flat_error = 0.5 * (y[HIGH, e] - y[LOW, e])
        chord_error = 0.5 * (over - under) + noise
        # Of (linear + rest)², only linear² is kept. rest² lies in [0, rest²], so it is centred.
        parabola_error = miss + abs(curve) * rest * (2 * linear + 0.5 * rest)
        chord = resolved & (chord_error < flat_error)
        error = chord_error if chord else flat_error
        parabola = resolved & (parabola_error < error)
        error = parabola_error if parabola else error
        a0 = mean + 0.5 * (under + over) if chord else 0.5 * (y[LOW, e] + y[HIGH, e])
        a0 = at_middle if parabola else a0
        a1 = slope if chord | parabola else 0.0
        a2 = curve if parabola else 0.0

        shift = x[CONSTANT, e] - middle
        reach = abs(shift) + linear + rest
        y[CONSTANT, e] = a0 + (a1 + a2 * shift) * shift + 0.5 * a2 * rest * rest
        y[SLOPE_A, e] = a1 + 2 * a2 * shift
        y[FRESH, e] = error + EPS * (abs(a0) + (abs(a1) + abs(a2) * reach) * reach)
        notes[CURVE, e] = a2
