"""The error constants, and arithmetic that rounds upward. An exact result stays exact.

To round downward, negate: the lower bound of a + b is `-add_up(-a, -b)`. These functions take
single floats too.
"""

from proofs.jit import inlined
from proofs.taylor.lanes import Lanes, fused, where

UNIT = 2.0**-53  # The relative error of one rounding.
EPS = 32 * UNIT  # Covers a formula of fewer than 32 roundings, relative to the size of its terms.
LIBRARY = 2.0**-48  # The relative error allowed to the maths library: at least 16 ulp.
MAX_TERMS = 2**21  # No sum has more terms than this, so its relative error is below SLIP / 2.
SLIP = 2.0**-30
INFLATE = 1 + SLIP  # Turns a computed sum of terms that are not negative into an upper bound.
HUGE = 2.0**256  # A larger value counts as undefined,
TINY = 2.0**-400  # so that this covers all that underflow can lose in one operation.
NORMAL = 2.0**-900  # Above this, the residual of a product or quotient cannot underflow.


@inlined
def greater(a: Lanes, b: Lanes) -> Lanes:
    """The greater of the two, and b if either is NaN."""
    return where(a > b, a, b)


@inlined
def lesser(a: Lanes, b: Lanes) -> Lanes:
    """The lesser of the two, and b if either is NaN."""
    return where(a < b, a, b)


@inlined
def above(x: Lanes) -> Lanes:
    """A float greater than x by at least one ulp."""
    return x + (abs(x) * 2.0**-52 + 2.0**-1000)


@inlined
def add_up(a: Lanes, b: Lanes) -> Lanes:
    total = a + b
    part = total - a
    residual = (a - (total - part)) + (b - part)  # Knuth's two-sum: a + b = total + residual.
    return where(residual <= 0, total, above(total))


@inlined
def multiply_up(a: Lanes, b: Lanes) -> Lanes:
    product = a * b
    enough = (fused(a, b, -product) <= 0) & (abs(product) > NORMAL)
    return where(enough | (a == 0) | (b == 0), product, above(product))


@inlined
def divide_up(a: Lanes, b: Lanes) -> Lanes:
    quotient = a / b
    residual = fused(-quotient, b, a)  # a / b = quotient + residual / b
    enough = (where(b > 0, residual, -residual) <= 0) & (abs(a) > NORMAL) & (abs(quotient) > NORMAL)
    return where(enough | (a == 0), quotient, above(quotient))
