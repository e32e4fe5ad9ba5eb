"""The error constants, and arithmetic that rounds upward. An exact result stays exact.

To round downward, negate: the lower bound of a + b is `-add_up(-a, -b)`.
"""

import numpy as np

from proofs.jit import inlined
from proofs.taylor.instructions import fused

UNIT = 2.0**-53  # The relative error of one rounding.
EPS = 32 * UNIT  # Covers a formula of fewer than 32 roundings, relative to the size of its terms.
LIBRARY = 2.0**-48  # The relative error allowed to the maths library: at least 16 ulp.
MAX_TERMS = 2**21  # No sum has more terms than this, so its relative error is below SLIP / 2.
SLIP = 2.0**-30
INFLATE = 1 + SLIP  # Turns a computed sum of terms that are not negative into an upper bound.
HUGE = 2.0**256  # A larger value counts as undefined,
TINY = 2.0**-400  # so that this covers all that underflow can lose in one operation.

_NORMAL = 2.0**-900  # Above this, the residual of a product or quotient cannot underflow.


@inlined
def above(x: float) -> float:
    """A float greater than x by at least one ulp."""
    return x + (abs(x) * 2.0**-52 + 2.0**-1000)


@inlined
def add_up(a: float, b: float) -> float:
    total = a + b
    part = total - a
    residual = (a - (total - part)) + (b - part)  # Knuth's two-sum: a + b = total + residual.
    return total if residual <= 0 else above(total)


@inlined
def multiply_up(a: float, b: float) -> float:
    product = a * b
    enough = (fused(a, b, -product) <= 0) & (abs(product) > _NORMAL)
    return product if enough | (a == 0) | (b == 0) else above(product)


@inlined
def divide_up(a: float, b: float) -> float:
    quotient = a / b
    residual = fused(-quotient, b, a)  # a / b = quotient + residual / b
    enough = (residual <= 0 if b > 0 else residual >= 0) & (min(abs(a), abs(quotient)) > _NORMAL)
    return quotient if enough | (a == 0) else above(quotient)


@inlined
def root_bounds(x: float) -> tuple[float, float]:
    """The square root of x, rounded down and up."""
    root = np.sqrt(x)
    if x == 0 or (x > _NORMAL and fused(root, root, -x) == 0):
        return root, root
    return -above(-root), above(root)
