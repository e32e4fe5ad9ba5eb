"""A formula for each state's change in one step, fitted to noisy readings.

The terms are products of the variables and of their sines and cosines, as in the noise-free
`sparse_regression`. Here no formula fits exactly, so stepwise regression (Efroymson, 1960) keeps
the terms that explain clearly more than noise would.

The readings are noisy on both sides of the regression, which biases least squares towards 0. So the
coefficients come from instrumental variables (Söderström and Stoica, 1983). The instrument for a
reading is its prediction from the step before, which does not hold that reading's sensor error.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np

from learners.identification.noisy.steps import LoggedSteps, robust_deviation
from systems.arrays import Floats, Ints
from systems.expressions.evaluation import Function
from systems.problems.table_reader import OF_STATES_AND_INPUTS, TableReader

# The most rows of one fit.
_ROWS = 16_000
# The most factors in a term, and the most terms to choose among. A degree with more is left out.
_MAX_DEGREE = 3
_MAX_CANDIDATES = 800
# The most terms that are added to the linear ones, for one state.
_MAX_ADDED_TERMS = 16
# A term must explain this share of the remaining variance, and have at least this F statistic.
_LEAST_GAIN = 0.002
_LEAST_F = 25.0
# A candidate is skipped if less than this share of its variance is new to the chosen terms.
_INDEPENDENCE_TOLERANCE = 1e-9
# A variable gets a sine and a cosine only if it stays within this many radians.
_MAX_ANGLE = 4 * np.pi
# A row is left out of the fit if its residual exceeds this many standard deviations, provided that
# such rows are rarer than this share.
_OUTLIER = 8.0
_MOST_OUTLIERS = 0.01
# Instruments are too weak to use if they raise the residual by more than this factor.
_MOST_INSTRUMENT_LOSS = 1.2


@dataclass(frozen=True, eq=False)
class Formula:
    """The change of each state as an expression, and what it leaves of each row's change."""

    changes: list[str]
    residuals: Floats


def fit_formula(steps: LoggedSteps, added_terms: int = _MAX_ADDED_TERMS) -> Formula:
    """Each state's formula has up to `added_terms` terms besides the linear ones."""
    library = _Library(steps)
    rows = steps.balanced_rows(_ROWS)
    values = library.values(steps.pairs[rows], np.arange(len(library.terms)))
    chosen = [
        _select(values, move, library.linear_count, added_terms) for move in steps.moves[rows].T
    ]
    columns = [library.values(steps.pairs, terms) for terms in chosen]
    fits = [_least_squares(*each, rows) for each in zip(columns, steps.moves.T, strict=True)]
    predicted = np.column_stack([part @ fit for part, (fit, _) in zip(columns, fits, strict=True)])

    instruments = steps.pairs.copy()
    before = steps.continued
    instruments[before + 1, : predicted.shape[1]] = steps.states[before] + predicted[before]
    changes = []
    for index, (terms, (fit, inliers)) in enumerate(zip(chosen, fits, strict=True)):
        used = columns[index][inliers]
        move = steps.moves[inliers, index]
        better = _solve(library.values(instruments[inliers], terms), used, move)
        is_strong = np.std(move - used @ better) <= _MOST_INSTRUMENT_LOSS * np.std(
            move - used @ fit
        )
        coefficients = better if is_strong else fit
        predicted[:, index] = columns[index] @ coefficients
        changes.append(library.text(terms, coefficients))
    return Formula(changes, steps.moves - predicted)


class _Library:
    """The candidate terms. The first is the constant, and then come the linear ones."""

    def __init__(self, steps: LoggedSteps) -> None:
        problem = steps.problem
        box = steps.extent
        rates = {period.name: 2 * np.pi / period.length for period in problem.periods}
        linear = []
        waves = []
        for name, low, high in zip(box.names, box.low.tolist(), box.high.tolist(), strict=True):
            if name in rates:  # Only these have no jump at the ends of the range.
                phase = name if abs(rates[name] - 1) < 1e-12 else f"{rates[name]!r}*{name}"
                linear += [f"sin({phase})", f"cos({phase})"]
            elif low < high:
                # Powers of a variable that stays far from 0 are nearly collinear, unless centred.
                centre = round((low + high) / 2, 1 - int(np.floor(np.log10(high - low))))
                is_far = abs(centre) > (high - low) / 2
                sign = "-" if centre > 0 else "+"
                linear.append(f"({name} {sign} {abs(centre)!r})" if is_far else name)
                if name in problem.states.names and max(-low, high) <= _MAX_ANGLE:
                    waves += [f"sin({name})", f"cos({name})"]
        self._factors = linear + waves
        self.linear_count = 1 + len(linear)
        count = len(self._factors)
        self.terms = [
            term
            for degree in range(_MAX_DEGREE + 1)
            if degree <= 1 or comb(count + degree, degree) <= _MAX_CANDIDATES
            for term in combinations_with_replacement(range(count), degree)
        ]
        reader = TableReader(problem.document, problem.networks)
        nodes = [reader.expression("a term", text, OF_STATES_AND_INPUTS) for text in self._factors]
        self._function = Function(nodes, box.names)

    def values(self, pairs: Floats, terms: Ints) -> Floats:
        """Evaluate these terms, as [pairs, terms]."""
        factors = np.ascontiguousarray(self._function(pairs).T)
        return np.array([factors[list(self.terms[each])].prod(axis=0) for each in terms]).T

    def text(self, terms: Ints, coefficients: Floats) -> str:
        """Write the sum, with a sign before every term."""
        parts = []
        for term, value in zip(terms, coefficients.tolist(), strict=True):
            factors = [f"{abs(value):.9g}", *(self._factors[each] for each in self.terms[term])]
            parts.append(f"{'-' if value < 0 else '+'} {'*'.join(factors)}")
        return " ".join(parts)


def _select(values: Floats, targets: Floats, linear_count: int, added_terms: int) -> Ints:
    """Start from the linear terms, add the best term while it is significant, and then prune."""
    remaining = values / (np.linalg.norm(values, axis=0) + 1e-300)
    residual = targets.copy()
    # Rounding leaves this much of an exact fit, which no term should be added to explain.
    floor = 1e-24 * float(targets @ targets)
    share = max(_LEAST_GAIN, _LEAST_F / len(targets))
    chosen: list[int] = []
    for turn in range(linear_count + added_terms):
        sizes = np.einsum("ij,ij->j", remaining, remaining)
        is_new = sizes > _INDEPENDENCE_TOLERANCE
        gains = (residual @ remaining) ** 2 / np.where(is_new, sizes, np.inf)
        # Among nearly equal gains, take the first candidate, which has the lowest degree.
        best = turn if turn < linear_count else int(np.argmax(gains >= 0.999 * gains.max()))
        if turn >= linear_count and gains[best] <= share * (residual @ residual) + floor:
            break
        if is_new[best]:
            chosen.append(best)
            direction = remaining[:, best] / np.sqrt(sizes[best])
            residual -= direction * (direction @ residual)
            remaining -= np.outer(direction, direction @ remaining)
    while len(chosen) > 1:
        columns = values[:, chosen] / np.linalg.norm(values[:, chosen], axis=0)
        inverse = np.linalg.pinv(columns)
        fit = inverse @ targets
        losses = (fit**2 / np.sum(inverse**2, axis=1))[1:]  # The constant stays.
        if losses.min() > share * np.sum((targets - columns @ fit) ** 2) + floor:
            break
        del chosen[1 + int(losses.argmin())]
    return np.sort(chosen)


def _least_squares(columns: Floats, targets: Floats, rows: Ints) -> tuple[Floats, Ints]:
    """The coefficients, and those of `rows` that they were fitted to."""
    fit = _solve(columns[rows], columns[rows], targets[rows])
    errors = np.abs(targets[rows] - columns[rows] @ fit)
    is_outlier = errors > _OUTLIER * robust_deviation(errors)
    if is_outlier.mean() < _MOST_OUTLIERS:
        rows = rows[~is_outlier]
    return _solve(columns[rows], columns[rows], targets[rows]), rows


def _solve(instruments: Floats, columns: Floats, targets: Floats) -> Floats:
    """Make the residual orthogonal to the instruments. If they are the columns, it is least."""
    sizes = np.linalg.norm(columns, axis=0)
    basis = np.linalg.qr(instruments / sizes)[0]
    return np.asarray(np.linalg.lstsq(basis.T @ (columns / sizes), basis.T @ targets)[0] / sizes)
