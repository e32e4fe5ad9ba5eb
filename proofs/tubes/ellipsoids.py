"""Ellipsoids {L·ξ : ‖ξ‖₂ ≤ 1} about the origin, where the *factor* L is lower triangular.

Rounding is covered by raising the diagonal of the shape matrix LLᵀ by the share THICKNESS. Forming
that matrix and factoring it change entry (i, j) by under 2⁻⁴⁴·sqrt(Qᵢᵢ·Qⱼⱼ) (Higham, "Accuracy and
Stability of Numerical Algorithms", Theorem 10.5). The same margin keeps every factor well enough
conditioned for the test of membership.
"""

import math

import numpy as np

from proofs.jit import inlined, inner
from proofs.tubes.forms import INFLATE
from systems.arrays import Floats

THICKNESS = 2.0**-24
PASSING = 1 + 2.0**-24  # A point passes if ‖ξ‖², as computed, is at most this.
OUTER = 1 + 2.0**-22  # Every point that passes has an exact ‖ξ‖ below this, with some to spare.
THINNEST = 2.0**-100  # No ellipsoid is narrower than this along a state, so none underflows.
LEAST_SHARE = 2.0**-30  # Of a summand's weight in the sum of all weights.


@inlined
def _factorise(matrix: Floats) -> bool:
    """Cholesky's method, in place, on the lower triangle. False unless every pivot is positive."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif 0.0 < rest < np.inf:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@inner
def _sum_shape(generators: Floats, ball: int, box: Floats, metric: Floats, out: Floats) -> None:
    """The shape matrix of an ellipsoid around {G·(ξ, t) + box∘s : ‖ξ‖₂ ≤ 1, |tᵢ| ≤ 1, |sᵢ| ≤ 1}.

    That is a sum of ellipsoids with shapes Qₖ. For any weights wₖ > 0, the shape Σ Qₖ·(Σw)/wₖ
    holds it (Kurzhanski and Vályi, 1997). These weights give the least trace in the diagonal
    `metric`. `generators` [states + 1, columns] is G, and its last row is working space.
    """
    states, columns = len(box), generators.shape[1]
    weights = generators[states]
    in_ball = total = 0.0
    for k in range(columns):
        weights[k] = 0.0
        for i in range(states):
            weights[k] += (metric[i] * generators[i, k]) ** 2
        in_ball += weights[k] if k < ball else 0.0
        weights[k] = math.sqrt(weights[k])
        total += weights[k] if k >= ball else 0.0
    in_ball = math.sqrt(in_ball)
    total += in_ball
    for i in range(states):
        total += abs(metric[i]) * box[i]
    least = LEAST_SHARE * total  # Each weight is raised by this.
    total = (total + least * (columns + states)) * INFLATE
    for k in range(columns):
        weights[k] = total / ((in_ball if k < ball else weights[k]) + least)
    for i in range(states):
        for j in range(i + 1):
            entry = 0.0
            for k in range(columns):
                entry += generators[i, k] * generators[j, k] * weights[k]
            out[i, j] = entry
        out[i, i] += box[i] * box[i] * (total / (abs(metric[i]) * box[i] + least))
        out[i, i] = out[i, i] * (1 + THICKNESS) + THINNEST * THINNEST


@inner
def enclose(generators: Floats, ball: int, box: Floats, metric: Floats, factor: Floats) -> bool:
    """Write the factor of an ellipsoid around the set of `_sum_shape`. False if there is none."""
    _sum_shape(generators, ball, box, metric, factor)
    return _factorise(factor)


@inner
def is_inside(
    generators: Floats, ball: int, box: Floats, metric: Floats, factor: Floats, work: Floats
) -> bool:
    """Whether the set of `_sum_shape` is surely in the ellipsoid: LLᵀ − Q is positive definite."""
    _sum_shape(generators, ball, box, metric, work)
    for i in range(len(work)):
        for j in range(i + 1):
            entry = 0.0
            for k in range(j + 1):
                entry += factor[i, k] * factor[j, k]
            work[i, j] = (entry * (1 - THICKNESS) if i == j else entry) - work[i, j]
    return _factorise(work)


@inner
def squared_norm(factor: Floats, offset: Floats, solution: Floats) -> float:
    """‖ξ‖² for L·ξ = offset, by forward substitution."""
    total = 0.0
    for i in range(len(offset)):
        rest = offset[i]
        for j in range(i):
            rest -= factor[i, j] * solution[j]
        solution[i] = rest / factor[i, i]
        total += solution[i] * solution[i]
    return total
