"""The work on coefficients that all operations share."""

import numpy as np

from proofs.jit import inlined, inner
from proofs.taylor.lanes import Lanes, Slots, multiply_add, splat, where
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
    linear_term,
)
from proofs.taylor.rounding import EPS, HUGE, INFLATE, TINY, greater, lesser


@inlined
def follow(y: Slots, terms: int, a: Slots, a_terms: int) -> None:
    """Set y's residual, and its terms after the constant, to SLOPE_A·a."""
    slope, fresh = y[SLOPE_A], y[FRESH] * INFLATE + TINY
    y[FRESH], y[RESIDUAL] = fresh, abs(slope) * a[RESIDUAL] + fresh
    for term in range(CONSTANT + 1, CONSTANT + terms):
        y[term] = slope * a[term] if term < CONSTANT + a_terms else splat(0.0)


@inlined
def follow_second(y: Slots, b: Slots, b_terms: int) -> None:
    """Add SLOPE_B·b to them."""
    slope = y[SLOPE_B]
    y[RESIDUAL] += abs(slope) * b[RESIDUAL]
    for term in range(CONSTANT + 1, CONSTANT + b_terms):
        y[term] += slope * b[term]


@inlined
def follow_with_square(y: Slots, x: Slots, dims: int, factor: Lanes) -> None:
    """`follow`, and add factor·(x's linear terms)². Note that t² = ½ + ½(2t² − 1)."""
    slope, fresh, constant = y[SLOPE_A], y[FRESH] * INFLATE + TINY, y[CONSTANT]
    y[FRESH], y[RESIDUAL] = fresh, abs(slope) * x[RESIDUAL] + fresh
    first = CONSTANT + 1
    for i in range(dims):
        linear = x[first]
        y[first], scaled, second = slope * linear, 2 * factor * linear, CONSTANT + 1
        for j in range(i):
            y[first + 1 + j] = multiply_add(scaled, x[second], slope * x[first + 1 + j])
            second += j + 2
        half = 0.25 * scaled * linear
        y[first + 1 + i] = multiply_add(slope, x[first + 1 + i], half)
        constant += half
        first += i + 2
    y[CONSTANT] = constant


@inner
def add_product(y: Slots, a: Slots, a_dims: int, b: Slots, b_dims: int) -> None:
    """Add (a's linear terms)·(b's linear terms) to y."""
    for i in range(a_dims):
        first = CONSTANT + linear_term(i, True)
        for j in range(b_dims):
            second = CONSTANT + linear_term(j, True)
            product = a[first] * b[second]
            if i == j:
                product = 0.5 * product
                y[CONSTANT] += product
            y[max(first, second) + 1 + min(i, j)] += product


@inlined
def finish(y: Slots, dims: int, quadratic: bool) -> None:
    """Bound the parts of the model, narrow the interval by it, and mark what is undefined."""
    linear, curved, first = splat(0.0), splat(0.0), CONSTANT + 1
    for i in range(dims):
        linear += abs(y[first])
        first += 1
        for _ in range(i + 1 if quadratic else 0):
            curved += abs(y[first])
            first += 1
    centre, residual = y[CONSTANT], y[RESIDUAL] * INFLATE
    linear, curved = linear * INFLATE, curved * INFLATE
    size = (abs(centre) + linear + curved) * INFLATE
    stray = linear + curved + residual + EPS * (size + residual)
    low, high = y[LOW], y[HIGH]
    defined = (size + residual <= HUGE) & (low <= high)  # False for any NaN.
    y[LOW] = where(defined, greater(low, centre - stray), np.nan)
    y[HIGH] = where(defined, lesser(high, centre + stray), np.nan)
    y[RESIDUAL] = where(defined, residual, np.nan)
    y[LINEAR], y[REST], y[SIZE] = linear, curved + residual, size


@inner
def upper_bound(terms: Slots, dims: int, quadratic: bool) -> Lanes:
    """Bounds the polynomial from above, to within EPS times its size.

    The part l·t + q·(2t² − 1) of each variable is maximised exactly.
    """
    total = splat(0.0)
    for i in range(dims):
        first = linear_term(i, quadratic)
        slope = abs(terms[first])
        if quadratic:
            for j in range(i):
                total += abs(terms[first + 1 + j])
            bend = terms[first + 1 + i]
            total += where(slope < -4 * bend, -bend - slope * (slope / (8 * bend)), slope + bend)
        else:
            total += slope
    return terms[0] + total * INFLATE
