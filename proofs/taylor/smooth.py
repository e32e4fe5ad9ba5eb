"""The model of a smooth function of a model.

The function is sampled at both ends and the middle of its argument's range. It is then replaced
by the parabola through those points, by its chord or by a constant, whichever errs least.
"""

import numpy as np

from proofs.jit import inlined, inner
from proofs.taylor import functions
from proofs.taylor.lanes import LANES, Lanes, Slots, anywhere, slots, where
from proofs.taylor.layout import CONSTANT, FRESH, HIGH, LINEAR, LOW, REST, SLOPE_A
from proofs.taylor.rounding import EPS, LIBRARY, greater, lesser
from proofs.taylor.tanh import TANH_ERROR, chord_gaps, tanh, third_derivative
from systems.arrays import Floats

# Slots of the notes that pass from sampling to fitting, for each element.
AT_LOW, AT_MIDDLE, AT_HIGH = 0, 1, 2
ERROR = 3  # Of each of those three values.
THIRD = 4  # Bounds |f'''|.
UNDER, OVER = 5, 6  # The function minus its chord lies between these.
LEAST, MOST = 7, 8  # The range of the function.
NOTES = 9

# max |s(s² − r²)|/6 = 0.06416·r³ bounds interpolation. The excess covers rounding.
_INTERPOLATION = 0.065
_WIDE = 0.6  # On a narrower range the chord of tanh seldom wins, and is not worth finding.


@inlined
def sample_tanh(x: Slots, notes: Slots) -> None:
    low, high = x[LOW], x[HIGH]
    at_low, at_middle, at_high = tanh(low), tanh(0.5 * (low + high)), tanh(high)
    notes[AT_LOW], notes[AT_MIDDLE], notes[AT_HIGH] = at_low, at_middle, at_high


@inlined
def survey_tanh(x: Slots, notes: Slots) -> None:
    low, high = x[LOW], x[HIGH]
    at_low, at_high = notes[AT_LOW], notes[AT_HIGH]
    least = greater(at_low - 2 * TANH_ERROR, where(low >= 0, 0.0, -1.0))
    most = lesser(at_high + 2 * TANH_ERROR, where(high <= 0, 0.0, 1.0))
    notes[LEAST], notes[MOST] = least, most
    notes[THIRD] = third_derivative(least, most)
    notes[ERROR] = TANH_ERROR
    notes[UNDER], notes[OVER] = -np.inf, np.inf
    wide = high - low > _WIDE
    if anywhere(wide):
        under, over = chord_gaps(low, high, at_low, at_high)
        notes[UNDER], notes[OVER] = where(wide, under, -np.inf), where(wide, over, np.inf)


@inner
def sample(op: int, exponent: float, x: Slots, notes: Floats) -> None:
    """Through the maths library, one lane at a time."""
    slots(notes)[LEAST], slots(notes)[MOST] = x[LOW], x[HIGH]
    for lane in range(LANES):
        low, high = notes[LEAST * LANES + lane], notes[MOST * LANES + lane]
        at_low, at_high = functions.value(op, exponent, low), functions.value(op, exponent, high)
        at_middle = functions.value(op, exponent, 0.5 * (low + high))
        least, most, third, no_inflection = functions.survey(
            op, exponent, low, high, at_low, at_high
        )
        error = 2 * LIBRARY * max(abs(at_low), abs(at_middle), abs(at_high))
        under, over = -np.inf, np.inf
        if no_inflection:
            # A convex function is at most twice as far from its chord as at the middle.
            gap = 2.01 * (at_middle - 0.5 * (at_low + at_high))
            under, over = min(gap, 0.0) - 5 * error, max(gap, 0.0) + 5 * error
        found = at_low, at_middle, at_high, error, third, under, over, least, most
        for slot in range(NOTES):
            notes[slot * LANES + lane] = found[slot]


@inlined
def fit(y: Slots, x: Slots, notes: Slots, quadratic: bool) -> Lanes:
    """Choose a0 + a1·s + a2·s² for s = x − middle, and expand it around x's constant term.

    Returns a2.
    """
    kept = 1.0 if quadratic else 0.0  # A first-order model cannot keep the linear terms' square.
    middle, radius = 0.5 * (x[LOW] + x[HIGH]), 0.5 * (x[HIGH] - x[LOW])
    linear = kept * x[LINEAR]
    rest = x[REST] + (1 - kept) * x[LINEAR]
    at_low, at_middle, at_high = notes[AT_LOW], notes[AT_MIDDLE], notes[AT_HIGH]
    inverse = 1 / radius
    mean = 0.5 * (at_low + at_high)
    slope = 0.5 * (at_high - at_low) * inverse
    bend = mean - at_middle  # How far the chord lies above the function at the middle.
    curve = bend * inverse * inverse
    steepest = abs(slope) + 2 * abs(bend) * inverse
    rounding = 2 * notes[ERROR] + EPS * (
        abs(at_low) + abs(at_middle) + abs(at_high) + steepest * (abs(middle) + radius)
    )
    interpolation_error = _INTERPOLATION * radius * radius * radius * notes[THIRD] + rounding
    under = greater(lesser(-bend, 0.0) - interpolation_error, notes[UNDER])
    over = lesser(greater(-bend, 0.0) + interpolation_error, notes[OVER])

    resolved = radius > 2.0**-40 * abs(middle) + 2.0**-200  # Else `middle` is off centre.
    least, most = notes[LEAST], notes[MOST]
    flat_error = 0.5 * (most - least)
    chord_error = 0.5 * (over - under) + rounding
    # Of (linear + rest)², only linear² is kept. rest² lies in [0, rest²], so it is centred.
    parabola_error = interpolation_error + abs(curve) * rest * (2 * linear + 0.5 * rest)
    chord = resolved & (chord_error < flat_error)
    error = where(chord, chord_error, flat_error)
    parabola = resolved & (parabola_error < error)
    error = where(parabola, parabola_error, error)
    a0 = where(parabola, at_middle, where(chord, mean + 0.5 * (under + over), 0.5 * (least + most)))
    a1 = where(chord | parabola, slope, 0.0)
    a2 = where(parabola, curve, 0.0)

    shift = x[CONSTANT] - middle
    reach = abs(shift) + linear + rest
    y[LOW], y[HIGH] = least, most
    y[CONSTANT] = a0 + (a1 + a2 * shift) * shift + 0.5 * a2 * rest * rest
    y[SLOPE_A] = a1 + 2 * a2 * shift
    y[FRESH] = error + EPS * (abs(a0) + (abs(a1) + abs(a2) * reach) * reach)
    return a2
