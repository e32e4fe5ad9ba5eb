"""An approximate formula for a plant with too many variables to list every product of them.

The search starts from all products of two factors, or of three variables. Each round selects terms
by orthogonal least squares, and the next round's candidates are those terms with one factor added,
replaced or removed. Terms thus grow from the useful ones, as in MARS (Friedman, 1991).
"""

from itertools import combinations_with_replacement

import numpy as np

from learners.identification.sparse_regression import Factor, Term, factors_for, term_values
from systems.arrays import Floats
from systems.box import Box

_ROUNDS = 5
_MAX_TERMS = 24  # In the formula of one state.
_MAX_CUBIC_VARIABLES = 24
_ROWS = 1200  # On which terms are selected.
_ROWS_PER_TERM = 8  # With few rows, fewer terms are allowed.
# The search ends when the root mean square of the error is below this share of the targets' own.
_ACCURACY = 1e-4
# A term must explain more than this many rows' worth of the remaining squared error. The best of
# several thousand useless candidates explains about 15.
_LEAST_GAIN = 30
# A candidate is skipped if less than this share of it is orthogonal to the chosen terms, since
# large coefficients that cancel would lose their digits in float32.
_INDEPENDENCE = 1e-3


def grow_terms(box: Box, points: Floats, given: Floats, targets: Floats) -> list[Term]:
    """Return terms that, with the columns `given`, fit the targets closely.

    Each term is finite on all of `box`.
    """
    points, given, targets = points[:_ROWS], given[:_ROWS], targets[:_ROWS]
    if len(points) < _ROWS_PER_TERM * given.shape[1]:
        return []
    basis, sizes, _ = np.linalg.svd(given, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    tolerance = _ACCURACY * float(np.linalg.norm(targets))
    least_error = float(np.linalg.norm(targets - basis @ (basis.T @ targets)))

    signed = np.flatnonzero((box.low < 0) & (box.high > 0))
    factors = sorted([*factors_for(box), *(("abs", int(column)) for column in signed)])
    candidates: list[Term] = [(factor,) for factor in factors]
    candidates += combinations_with_replacement(factors, 2)
    # A product of three variables may be useful though no product of two of them is.
    variables = [factor for factor in factors if not factor[0]][:_MAX_CUBIC_VARIABLES]
    candidates += combinations_with_replacement(variables, 3)
    best: list[Term] = []
    for _ in range(_ROUNDS):
        if least_error <= tolerance:
            break
        chosen, error = _select(term_values(candidates, points), basis, targets, tolerance)
        if error >= 0.95 * least_error:
            break
        best = [candidates[index] for index in chosen]
        least_error = error
        candidates = _neighbours(best, factors)
    return best


def _neighbours(terms: list[Term], factors: list[Factor]) -> list[Term]:
    """The terms, and all that differ from one of them by a single factor, the shortest first."""
    stems = {*terms, *(term[:i] + term[i + 1 :] for term in terms for i in range(len(term)))}
    longer = {tuple(sorted((*stem, factor))) for stem in stems for factor in factors}
    return sorted((stems | longer) - {()}, key=lambda term: (len(term), term))


def _select(
    values: Floats, basis: Floats, targets: Floats, tolerance: float
) -> tuple[list[int], float]:
    """Choose columns to add to an orthonormal basis. Also return the norm of the residual."""
    values = values / (np.linalg.norm(values, axis=0) + 1e-300)
    residual = targets - basis @ (basis.T @ targets)
    # The squared length of each column's part that is orthogonal to the basis.
    remaining = 1 - np.square(basis.T @ values).sum(axis=0)
    chosen: list[int] = []
    while len(chosen) < min(_MAX_TERMS, len(targets) // _ROWS_PER_TERM):
        gains = np.square(residual @ values) / np.maximum(remaining, _INDEPENDENCE**2)
        gains[remaining <= _INDEPENDENCE**2] = 0
        squared_error = residual @ residual
        least_share = min(_LEAST_GAIN / len(targets), 0.2)
        if squared_error <= tolerance**2 or gains.max() <= least_share * squared_error:
            break
        chosen.append(int(np.argmax(gains)))
        direction = values[:, chosen[-1]] - basis @ (basis.T @ values[:, chosen[-1]])
        direction /= np.linalg.norm(direction)
        basis = np.column_stack([basis, direction])
        residual = residual - direction * (direction @ residual)
        remaining -= np.square(direction @ values)
    return chosen, float(np.linalg.norm(residual))
