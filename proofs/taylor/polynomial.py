"""The work on coefficients that all operations share."""

import numpy as np

from proofs.jit import inner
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
from proofs.taylor.rounding import EPS, HUGE, INFLATE, TINY
from systems.arrays import Floats


@inner
def follow_slopes(y: Floats, a: Floats, b: Floats, binary: bool) -> None:
    """Set y's residual and its terms after the constant to SLOPE_A·a + SLOPE_B·b."""
    count = y.shape[1]
    for e in range(count):
        y[FRESH, e] = y[FRESH, e] * INFLATE + TINY
        y[RESIDUAL, e] = abs(y[SLOPE_A, e]) * a[RESIDUAL, e] + y[FRESH, e]
    for row in range(CONSTANT + 1, a.shape[0]):
        for e in range(count):
            y[row, e] = y[SLOPE_A, e] * a[row, e]
    if binary:
        for row in range(a.shape[0], y.shape[0]):
            for e in range(count):
                y[row, e] = 0.0
        for e in range(count):
            y[RESIDUAL, e] += abs(y[SLOPE_B, e]) * b[RESIDUAL, e]
        for row in range(CONSTANT + 1, b.shape[0]):
            for e in range(count):
                y[row, e] += y[SLOPE_B, e] * b[row, e]


@inner
def add_square(y: Floats, x: Floats, dims: int, factor: Floats) -> None:
    """Add factor·(x's linear terms)² to y. Note that t² = ½ + ½(2t² − 1)."""
    count = y.shape[1]
    for i in range(dims):
        first = CONSTANT + linear_term(i, True)
        for j in range(i):
            second = CONSTANT + linear_term(j, True)
            for e in range(count):
                y[first + 1 + j, e] += 2 * factor[e] * x[first, e] * x[second, e]
        for e in range(count):
            half = 0.5 * factor[e] * x[first, e] * x[first, e]
            y[first + 1 + i, e] += half
            y[CONSTANT, e] += half


@inner
def add_product(y: Floats, a: Floats, a_dims: int, b: Floats, b_dims: int) -> None:
    """Add (a's linear terms)·(b's linear terms) to y."""
    for i in range(a_dims):
        first = CONSTANT + linear_term(i, True)
        for j in range(b_dims):
            second = CONSTANT + linear_term(j, True)
            row = max(first, second) + 1 + min(i, j)
            for e in range(y.shape[1]):
                product = a[first, e] * b[second, e]
                y[row, e] += 0.5 * product if i == j else product
                y[CONSTANT, e] += 0.5 * product if i == j else 0.0


@inner
def finish(y: Floats, dims: int, quadratic: bool) -> None:
    """Bound the parts of the model, narrow the interval by it, and mark what is undefined."""
    count = y.shape[1]
    for e in range(count):
        y[LINEAR, e] = y[REST, e] = 0.0
    for i in range(dims):
        first = CONSTANT + linear_term(i, quadratic)
        for e in range(count):
            y[LINEAR, e] += abs(y[first, e])
        for row in range(first + 1, CONSTANT + linear_term(i + 1, quadratic)):
            for e in range(count):
                y[REST, e] += abs(y[row, e])
    for e in range(count):
        centre, residual = y[CONSTANT, e], y[RESIDUAL, e] * INFLATE
        linear, curved = y[LINEAR, e] * INFLATE, y[REST, e] * INFLATE
        size = (abs(centre) + linear + curved) * INFLATE
        stray = linear + curved + residual + EPS * (size + residual)
        defined = (size + residual <= HUGE) & (y[LOW, e] <= y[HIGH, e])  # False for any NaN.
        y[LOW, e] = max(y[LOW, e], centre - stray) if defined else np.nan
        y[HIGH, e] = min(y[HIGH, e], centre + stray) if defined else np.nan
        y[RESIDUAL, e] = residual if defined else np.nan
        y[LINEAR, e], y[REST, e], y[SIZE, e] = linear, curved + residual, size


@inner
def upper_bound(terms: Floats, dims: int, quadratic: bool) -> float:
    """Bounds the polynomial from above, to within EPS times its size.

    The part l·t + q·(2t² − 1) of each variable is maximised exactly.
    """
    total = 0.0
    for i in range(dims):
        first = linear_term(i, quadratic)
        slope = abs(terms[first])
        if quadratic:
            for j in range(i):
                total += abs(terms[first + 1 + j])
            bend = terms[first + 1 + i]
            total += -bend - slope * (slope / (8 * bend)) if slope < -4 * bend else slope + bend
        else:
            total += slope
    return float(terms[0] + total * INFLATE)
