"""Find a short formula that fits data exactly, as a sum of products of plain functions.

Many plants are such sums. The formula then has no error to speak of, and is cheap to evaluate.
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

Factor = tuple[str, int]  # An operation, or "" for none, and the column that it is applied to.
Term = tuple[Factor, ...]

_MAX_DEGREE = 3
_MAX_CANDIDATES = 3000
_MAX_TERMS = 12
_SELECTION_ROWS = 1500
_FIT_TOLERANCE = 1e-10  # The largest error that counts as none, relative to the largest target.
_INDEPENDENCE_TOLERANCE = (
    1e-7  # A candidate adds nothing if the chosen terms leave less than this share of it.
)
_MAX_ANGLE = 4 * np.pi


def term_values(terms: Sequence[Term], points: Floats) -> Floats:
    """[points, terms]."""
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
    parts = [graph.apply(op, variables[column]) if op else variables[column] for op, column in term]
    return graph.reduce("mul", parts)


def find_terms(
    box: Box, points: Floats, given: Floats, targets: Floats, noise: float
) -> list[Term] | None:
    """Terms that, beside the columns `given`, fit every target. None if there seem to be none.

    `noise` is the rounding error of the targets. Each term is finite on all of `box`.
    """
    if len(points) < 10 * (_MAX_TERMS + given.shape[1]):
        return None
    tolerance = _FIT_TOLERANCE * float(np.abs(targets).max()) + noise

    def fits(terms: Sequence[Term]) -> bool:
        columns = np.hstack([given, term_values(terms, points)])
        return bool(np.abs(targets - columns @ solve(columns, targets)).max() <= tolerance)

    factors = _factors(box)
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
            for term in chosen[:]:  # An early choice may only have resembled a later one.
                if fits(fewer := [other for other in chosen if other != term]):
                    chosen = fewer
            return chosen
    return None


def solve(columns: Floats, targets: Floats) -> Floats:
    """Least squares, for columns of any size."""
    sizes = 2 ** np.round(np.log2(np.abs(columns).max(axis=0, initial=1e-300)))
    return np.asarray(np.linalg.lstsq(columns / sizes, targets, rcond=1e-9)[0] / sizes)


def _factors(box: Box) -> list[Factor]:
    found: list[Factor] = []
    for column, extent in enumerate(np.maximum(np.abs(box.low), np.abs(box.high))):
        ops = ["", *["sin", "cos"] * bool(extent <= _MAX_ANGLE), *["tan"] * bool(extent < 1.5)]
        found += [(op, column) for op in ops if box.width[column] > 0]
    return found


def _orthogonal_least_squares(
    values: Floats, given: Floats, targets: Floats, tolerance: float
) -> list[int]:
    """Orthogonal least squares: each choice is the column that explains most of what is left."""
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
        chosen.append(int(np.argmax(gains >= (1 - 1e-12) * gains.max())))  # The simplest of equals.
        basis = values[:, chosen[-1:]] / sizes[chosen[-1]]
    return chosen
