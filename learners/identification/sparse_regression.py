"""Sparse regression: find a short sum of products that fits the data exactly.

The candidates are products of the variables and of their sines, cosines and tangents, a library
like that of SINDy (Brunton, Proctor and Kutz, 2016). Terms are selected by orthogonal least squares
(Chen, Billings and Luo, 1989). Many plants are such sums, and their formula is then accurate to
rounding and cheap to evaluate.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from systems.arrays import Floats
from systems.box import Box
from systems.expressions import graph
from systems.expressions.graph import Node
from systems.expressions.operations import OPERATIONS

# A factor is an operation, or "" for none, and the column to which it is applied.
Factor = tuple[str, int]
# A term is a product of factors.
Term = tuple[Factor, ...]

# The most factors in one term.
_MAX_DEGREE = 3
# A degree is not tried if the library would then have more terms than this.
_MAX_CANDIDATES = 3000
# The most terms in the formula of one state.
_MAX_TERMS = 12
# Terms are selected on this many rows, and the result is checked on all rows.
_SELECTION_ROWS = 1500
# The largest error that counts as an exact fit, relative to the largest target.
_FIT_TOLERANCE = 1e-10
# A candidate is skipped if less than this share of it is orthogonal to the chosen terms.
_INDEPENDENCE_TOLERANCE = 1e-7
# A variable gets a sine and a cosine only if its magnitude stays within this many radians.
_MAX_ANGLE = 4 * np.pi


def term_values(terms: Sequence[Term], points: Floats) -> Floats:
    """Evaluate the terms, as [points, terms]."""
    factors = {
        (op, column): OPERATIONS[op].value(points[:, column]) if op else points[:, column]
        for op, column in {factor for term in terms for factor in term}
    }
    values = np.ones((len(terms), len(points)))
    for row, term in zip(values, terms, strict=True):
        for factor in term:
            row *= factors[factor]
    return values.T


def term_node(term: Term, variables: Sequence[Node]) -> Node:
    """Return a term as an expression graph."""
    parts = [graph.apply(op, variables[column]) if op else variables[column] for op, column in term]
    return graph.reduce("mul", parts)


def find_terms(
    box: Box, points: Floats, given: Floats, targets: Floats, noise: float
) -> list[Term] | None:
    """Return terms that, with the columns `given`, fit every target, or None if none are found.

    `noise` is the rounding error of the targets. Each term is finite on all of `box`.
    """
    if len(points) < 10 * (_MAX_TERMS + given.shape[1]):
        return None
    tolerance = _FIT_TOLERANCE * float(np.abs(targets).max()) + noise

    def fits(terms: Sequence[Term]) -> bool:
        columns = np.hstack([given, term_values(terms, points)])
        return bool(np.abs(targets - columns @ solve(columns, targets)).max() <= tolerance)

    factors = factors_for(box)
    candidates = []
    for degree in range(1, _MAX_DEGREE + 1):
        if comb(len(factors) + degree, degree) > _MAX_CANDIDATES:
            break
        candidates += list(combinations_with_replacement(factors, degree))
        values = term_values(candidates, points[:_SELECTION_ROWS])
        chosen = [
            candidates[i]
            for i in _orthogonal_least_squares(
                values, given[:_SELECTION_ROWS], targets[:_SELECTION_ROWS], tolerance
            )
        ]
        if fits(chosen):
            # Backward elimination drops each term that later choices have made redundant.
            for term in chosen[:]:
                if fits(fewer := [other for other in chosen if other != term]):
                    chosen = fewer
            return chosen
    return None


def solve(columns: Floats, targets: Floats) -> Floats:
    """Solve a least-squares problem, after scaling each column exactly by a power of two."""
    sizes = 2 ** np.round(np.log2(np.abs(columns).max(axis=0, initial=1e-300)))
    return np.asarray(np.linalg.lstsq(columns / sizes, targets, rcond=1e-9)[0] / sizes)


def factors_for(box: Box) -> list[Factor]:
    """List the factors to try. A tangent is tried only where the box stays clear of its poles."""
    found: list[Factor] = []
    for column, extent in enumerate(np.maximum(np.abs(box.low), np.abs(box.high))):
        ops = ["", *["sin", "cos"] * bool(extent <= _MAX_ANGLE), *["tan"] * bool(extent < 1.5)]
        found += [(op, column) for op in ops if box.width[column] > 0]
    return found


def _orthogonal_least_squares(
    values: Floats, given: Floats, targets: Floats, tolerance: float
) -> list[int]:
    """Choose columns one at a time, each the one that explains most of the remaining residual."""
    values = values / (np.linalg.norm(values, axis=0) + 1e-300)
    basis, sizes, _ = np.linalg.svd(given, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    chosen = []
    for _ in range(_MAX_TERMS):
        values = values - basis @ (basis.T @ values)
        targets = targets - basis @ (basis.T @ targets)
        sizes = np.linalg.norm(values, axis=0)
        if np.abs(targets).max() <= tolerance or sizes.max() <= _INDEPENDENCE_TOLERANCE:
            break
        gains = np.where(
            sizes > _INDEPENDENCE_TOLERANCE,
            np.abs(targets @ values) / np.maximum(sizes, _INDEPENDENCE_TOLERANCE),
            0,
        )
        # Among equal gains, take the first candidate, which has the lowest degree.
        chosen.append(int(np.argmax(gains >= (1 - 1e-12) * gains.max())))
        basis = values[:, chosen[-1:]] / sizes[chosen[-1]]
    return chosen
