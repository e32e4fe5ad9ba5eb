"""The Gauss–Newton step under linearised inequalities, which carry a quadratic penalty.

With the Cholesky factorisation gram = L·Lᵀ, the substitution y = Lᵀs turns the quadratic cost of a
step s into ‖y‖². The penalty is then handled in the dual, with one unknown for each inequality.
Both Levenberg–Marquardt and the projection onto the barrier conditions take their steps this way.
"""

import numpy as np
from scipy import linalg

from learners.core.threads import gram_matrix
from learners.nn.mlp import Float32Array
from systems.arrays import Floats

# The active set usually stops changing after a few iterations. This limit guards against cycling.
_MAX_ACTIVE_SET_ITERATIONS = 20


def gauss_newton_step(
    gram: Float32Array, gradient: Float32Array, linearised: tuple[Float32Array, Floats] | None
) -> Float32Array:
    """Return the step s that minimises sᵀ·gram·s + 2·gradientᵀs + ‖max(0, values + slopes·s)‖².

    `linearised` is (slopes, values), with one row for each inequality, or None if there are none.
    """
    factor = linalg.cholesky(gram.T, lower=True, check_finite=False)
    direction = linalg.solve_triangular(factor, gradient, lower=True, check_finite=False)
    if linearised is not None:
        slopes, values = linearised
        columns = linalg.solve_triangular(factor, slopes.T, lower=True, check_finite=False)
        direction = direction + minimum_norm_correction(columns, values - direction @ columns)
    step = linalg.solve_triangular(factor, direction, lower=True, trans="T", check_finite=False)
    return np.asarray(-step, dtype=np.float32)


def minimum_norm_correction(
    columns: Float32Array, values: Floats, penalty_weight: float = 1.0
) -> Float32Array:
    """Return the y that minimises ‖y‖² + penalty_weight·‖max(0, values − columnsᵀy)‖².

    The solution is y = columns·λ, where λ holds the Lagrange multipliers of the inequalities.
    """
    coupling = gram_matrix(columns.T).astype(np.float64) + np.eye(len(values)) / penalty_weight
    return columns @ _multipliers(coupling, values).astype(np.float32)


def _multipliers(coupling: Floats, values: Floats) -> Floats:
    """Return the λ ≥ 0 that minimises λᵀ·coupling·λ/2 − valuesᵀλ, by a primal-dual active set."""
    active = values > 0
    multipliers = np.zeros(len(values))
    for _ in range(_MAX_ACTIVE_SET_ITERATIONS):
        multipliers[:] = 0
        if not active.any():
            break
        factor = linalg.cho_factor(coupling[np.ix_(active, active)], check_finite=False)
        multipliers[active] = linalg.cho_solve(factor, values[active], check_finite=False)
        next_active = np.where(active, multipliers > 0, values > coupling @ multipliers)
        if np.array_equal(next_active, active):
            break
        active = next_active
    return np.maximum(multipliers, 0)
