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
    slope = y[SLOPE_A]
    fresh = y[FRESH] * INFLATE + TINY
    y[FRESH] = fresh
    y[RESIDUAL] = abs(slope) * a[RESIDUAL] + fresh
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
    slope = y[SLOPE_A]
    fresh = y[FRESH] * INFLATE + TINY
    constant = y[CONSTANT]
    y[FRESH] = fresh
    y[RESIDUAL] = abs(slope) * x[RESIDUAL] + fresh
    first = CONSTANT + 1
    for i in range(dims):
        linear = x[first]
        y[first] = slope * linear
        scaled = 2 * factor * linear
        second = CONSTANT + 1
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
    linear = splat(0.0)
    curved = splat(0.0)
    first = CONSTANT + 1
    for i in range(dims):
        linear += abs(y[first])
        first += 1
        for _ in range(i + 1 if quadratic else 0):
            curved += abs(y[first])
            first += 1
    centre = y[CONSTANT]
    residual = y[RESIDUAL] * INFLATE
    linear, curved = linear * INFLATE, curved * INFLATE
    size = (abs(centre) + linear + curved) * INFLATE
    radius = linear + curved + residual + EPS * (size + residual)
    low, high = y[LOW], y[HIGH]
    defined = (size + residual <= HUGE) & (low <= high)  # False for any NaN.
    y[LOW] = where(defined, greater(low, centre - radius), np.nan)
    y[HIGH] = where(defined, lesser(high, centre + radius), np.nan)
    y[RESIDUAL] = where(defined, residual, np.nan)
    y[LINEAR] = linear
    y[REST] = curved + residual
    y[SIZE] = size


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
            curve = terms[first + 1 + i]
            total += where(
                slope < -4 * curve, -curve - slope * (slope / (8 * curve)), slope + curve
            )
        else:
            total += slope
    return terms[0] + total * INFLATE
