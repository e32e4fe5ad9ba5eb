"""Affine arithmetic over a ball (de Figueiredo and Stolfi, "Affine arithmetic", 2004).

Each value of a tape has a row of `forms`, which says that

    value = centre + g·ξ + h·t + e,  with ‖ξ‖₂ ≤ 1, every |tᵢ| ≤ 1 and |e| ≤ error.

All values share ξ and t. The first `ball` coefficients are g, and the rest are h. They are whatever
floats came out, and their rounding goes into the error. The radius bounds |value − centre|, with
enough to spare that centre ± radius, as computed, encloses the value too. It is NaN if the value
may be undefined, and no comparison with NaN proves anything.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from proofs.jit import inlined, inner
from proofs.tubes import tape
from proofs.tubes.tangents import kink, line
from systems.arrays import Floats, Ints

CENTRE, ERROR, RADIUS, NORM, COEFFICIENTS = range(5)  # The columns of `forms`. NORM is ‖g‖₂.

EPS = 2.0**-40  # Covers the roundings of one operation, relative to the size of its terms.
INFLATE = 1 + 2.0**-30  # Turns a computed sum of terms that are not negative into an upper bound.
HUGE = 2.0**200  # A larger value counts as undefined,
TINY = 2.0**-300  # so that this covers all that underflow can lose in one operation.

_unsigned = cast(Callable[[int], int], np.uint64)  # Such an index needs no test for being negative.


@inlined
def finish(forms: Floats, row: int, ball: int, centre: float, error: float) -> None:
    """Complete a form whose coefficients are set."""
    squares = total = 0.0
    for column in range(COEFFICIENTS, COEFFICIENTS + ball):
        squares += forms[row, column] * forms[row, column]
    for column in range(COEFFICIENTS + ball, forms.shape[1]):
        total += abs(forms[row, column])
    error = error * INFLATE + TINY
    forms[row, NORM] = math.sqrt(squares)
    radius = (forms[row, NORM] + total + error) * INFLATE + EPS * abs(centre)
    forms[row, CENTRE] = centre
    forms[row, ERROR] = error
    forms[row, RADIUS] = radius if error > 0 and abs(centre) + radius < HUGE else np.nan


@inlined
def set_range(forms: Floats, row: int, low: float, high: float, column: int) -> None:
    """Any value from low to high. It is the variable t of this column, or of none if that is 0."""
    for each in range(COEFFICIENTS, forms.shape[1]):
        forms[row, each] = 0.5 * (high - low) if each == column else 0.0
    error = EPS * max(abs(low), abs(high)) + (0.0 if column else 0.5 * (high - low))
    finish(forms, row, 0, 0.5 * (low + high), error)


@inlined
def lower(forms: Floats, row: int) -> float:
    return float(forms[row, CENTRE] - forms[row, RADIUS])


@inlined
def upper(forms: Floats, row: int) -> float:
    return float(forms[row, CENTRE] + forms[row, RADIUS])


@inner
def evaluate(code: Ints, numbers: Floats, rows: Ints, forms: Floats, ball: int) -> None:
    """Compute these rows of the tape. Each is value + slope_a·δa + slope_b·δb ± remainder."""
    for index in range(len(rows)):
        row = _unsigned(rows[index])
        op, gap, switch = code[row, 0], code[row, 3], code[row, 4]
        a, b = _unsigned(code[row, 1]), _unsigned(code[row, 2])
        p, q, r = numbers[row, 0], numbers[row, 1], numbers[row, 2]
        if op == tape.INTERVAL:
            set_range(forms, row, p, q, 0)
            continue
        if op == tape.WHERE and lower(forms, switch) > 0:  # The other branch may be undefined.
            b = a
        elif op == tape.WHERE and upper(forms, switch) <= 0:
            a = b
        centre_a, radius_a = forms[a, CENTRE], forms[a, RADIUS]
        centre_b, radius_b = forms[b, CENTRE], forms[b, RADIUS]
        if op == tape.LINEAR:
            value, slope_a, slope_b, remainder = p * centre_a + q * centre_b + r, p, q, 0.0
        elif op == tape.PRODUCT:  # On the ball, (g·ξ)(g′·ξ) lies within (g·g′ ± ‖g‖‖g′‖)/2.
            dot = 0.0
            for column in range(COEFFICIENTS, COEFFICIENTS + ball):
                dot += forms[a, column] * forms[b, column]
            value, slope_a, slope_b = centre_a * centre_b + 0.5 * dot, centre_b, centre_a
            remainder = radius_a * radius_b - 0.5 * forms[a, NORM] * forms[b, NORM]
        elif op == tape.MAX:  # b + relu(a − b), and relu(x) − slope·x is from 0 to 2·remainder.
            _, slope_a, remainder = kink(0.0, forms[gap, CENTRE], forms[gap, RADIUS])
            slope_b = 1.0 - slope_a
            value = slope_a * centre_a + slope_b * centre_b + remainder + 0.0 * forms[gap, RADIUS]
        elif op == tape.WHERE:  # Either branch is within |a − b|/2 of their mean.
            value, slope_a, slope_b = 0.5 * (centre_a + centre_b), 0.5, 0.5
            remainder = 0.0 if a == b else 0.5 * (abs(forms[gap, CENTRE]) + forms[gap, RADIUS])
            remainder += 0.0 * forms[switch, RADIUS]
        else:
            value, slope_a, remainder = line(op, p, q, centre_a, radius_a)
            slope_b = 0.0
        for column in range(COEFFICIENTS, forms.shape[1]):
            forms[row, column] = slope_a * forms[a, column] + slope_b * forms[b, column]
        # An undefined argument makes `size` NaN, even where its slope is 0.
        size = abs(slope_a) * (abs(centre_a) + radius_a) + abs(slope_b) * (abs(centre_b) + radius_b)
        carried = abs(slope_a) * forms[a, ERROR] + abs(slope_b) * forms[b, ERROR]
        finish(forms, row, ball, value, carried + remainder + EPS * (abs(value) + size))
