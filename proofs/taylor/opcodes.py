"""The one table of operation numbers, which the prover, the filter and the exported C share.

An operation of the graph has the opcode of its own name in capitals.
"""

import math

import numpy as np

from proofs.jit import inner

# Operations with no argument.
FREE = 0  # A variable that is a dimension of the prover's polynomials.
PARAMETER = 1  # A variable that has one value in each box.
CONSTANT = 2
UNEXPANDED = 3  # A variable that the prover carries as an error term.
ERROR_TERM = 4

# Operations on whole vectors. All after these work element by element.
COPY = 5
AFFINE = 6
RELU_NETWORK = 7  # Layers and ReLUs with one output, which the prover bounds as a whole.

# Arithmetic on two arguments.
ADD = 8
SUB = 9
MUL = 10
DIV = 11  # On the prover's tape, the second argument is the reciprocal of the divisor.
MIN = 12
MAX = 13

# Operations with a jump or a kink, and the hull.
WHERE = 14
ATAN2 = 15
SIGN = 16
FLOOR = 17
KINK = 18  # max(x, slope·x), which is how the prover bounds relu and abs.
HULL = 19

# Only the filter runs these. The prover's tape expresses them by the others.
NEG = 20
ABS = 21
RELU = 22
SIGMOID = 23
SQRT = 24

# From here on, each is a smooth function of one argument.
TANH = 25
POWER = 26  # The exponent is a constant.

# From here on, `library_value` computes each.
EXP = 27
LOG = 28
SIN = 29
COS = 30
TAN = 31
ATAN = 32
SOFTPLUS = 33
ERF = 34

OPCODES: dict[str, int] = {name.lower(): code for name, code in vars().items() if name.isupper()}
NAMES = {code: name for name, code in OPCODES.items()}
LIBRARY_FUNCTIONS = tuple(name for name, code in OPCODES.items() if code >= EXP)


@inner
def library_value(op: int, x: float) -> float:
    """One of the `LIBRARY_FUNCTIONS` at x, by the maths library. Any other opcode gives NaN."""
    if op == EXP:
        result = np.exp(x)
    elif op == LOG:
        result = np.log(x)
    elif op == SIN:
        result = np.sin(x)
    elif op == COS:
        result = np.cos(x)
    elif op == TAN:
        result = np.tan(x)
    elif op == ATAN:
        result = np.arctan(x)
    elif op == SOFTPLUS:
        result = (x if x > 0.0 else 0.0) + np.log1p(np.exp(-abs(x)))
    elif op == ERF:
        result = math.erf(x)
    else:
        result = np.nan
    return result  # type: ignore[no-any-return]
