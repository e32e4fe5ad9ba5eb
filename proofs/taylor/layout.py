"""The numbering that the tape and the kernels share.

Over a box, write each free variable as centre + radius·tᵢ with |tᵢ| <= 1. The *model* of a value
is a polynomial in t plus a residual e. Its basis is 1, tᵢ, tᵢtⱼ and 2tᵢ² − 1, all within ±1.
Variable i brings the terms tᵢ, t₀tᵢ, …, tᵢ₋₁tᵢ, 2tᵢ² − 1, in that order, so a value that depends
on the first few variables only needs the first few terms. A first-order tape has just 1 and tᵢ.

Each step also records how its residual arises from those of its arguments:

    e = SLOPE_A·e_a + SLOPE_B·e_b + δ,  with |δ| <= FRESH.

Each element of a step has the slots below, side by side. A slot holds one number for each lane.
"""

import numpy as np

from proofs.jit import inlined
from systems.arrays import Floats

# Slots of an element.
LOW = 0  # An enclosure of the value. NaN where it may be undefined.
HIGH = 1
FRESH = 2
SLOPE_A = 3
SLOPE_B = 4
ADJOINT = 5  # Used by the backward pass.
LINEAR = 6  # Bounds the linear terms.
REST = 7  # Bounds the quadratic terms and the residual together.
RESIDUAL = 8  # Bounds |e|. NaN where the value may be undefined.
SIZE = 9  # Bounds the whole polynomial.
CONSTANT = 10  # The polynomial's coefficients start here.

# Columns of the tape.
OP = 0  # One of the `opcodes`.
ARG_A = 1
ARG_B = 2
WIDTH = 3
DIMS = 4  # How many of the free variables the polynomial covers.
TERMS = 5
START = 6  # The first slot of its first element.
STRIDE = 7  # Slots from one element to the next.
DATA = 8  # Where its numbers start; for a variable, which one it is.

# Slots of the heuristics' advice on a box.
ALARM = 0  # An estimate of the violation at the centre.
PROGRESS = 1  # How near to closing the sum is for which the box should be split.
UNEXPLAINED = 2  # The looseness that no one variable explains.
SCORES = 3  # From here on, how much splitting each variable should help.

TILE = 4  # A layer's weights are stored in groups of this many outputs.


def term_count(dims: int, quadratic: bool) -> int:
    """How many terms cover `dims` variables. That is also the place of the next linear term."""
    return (dims + 1) * (dims + 2) // 2 if quadratic else dims + 1


linear_term = inlined(term_count)


def tiled(matrix: Floats, tile: int = TILE) -> Floats:
    """[outputs, inputs] as [tiles, inputs, tile], filled up with zeros."""
    padded = np.pad(matrix, ((0, -len(matrix) % tile), (0, 0)))
    return padded.reshape(-1, tile, matrix.shape[1]).transpose(0, 2, 1).ravel()
