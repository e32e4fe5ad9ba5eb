"""Weighted sums of the outputs' models.

A *summary* has one output's residual bound, its size, its polynomial with every term of the tape,
and each variable's share of the residual.
"""

from typing import NamedTuple

from proofs.jit import inlined, inner
from proofs.taylor.lanes import Lanes, Slots, anywhere, splat, where
from proofs.taylor.polynomial import upper_bound
from proofs.taylor.rounding import EPS, INFLATE, TINY, add_up

# Slots of a summary.
RESIDUAL, SIZE, POLYNOMIAL = range(3)


class Outputs(NamedTuple):
    factors: Slots  # The weight of each output in a sum.
    summaries: Slots  # One for each output, one for their sum, and a spare one.
    total: int  # The number of outputs.
    dims: int  # The number of variables in the polynomials.
    variables: int  # The number of variables, with the unexpanded ones, which come last.
    terms: int
    quadratic: bool


@inlined
def summary_size(outputs: Outputs) -> int:
    return POLYNOMIAL + outputs.terms + outputs.variables


@inlined
def summary(outputs: Outputs, index: int) -> Slots:
    return outputs.summaries + index * summary_size(outputs)


@inner
def combine(outputs: Outputs) -> Slots:
    """The summary of Σ factors·outputs. An output with the factor 0 is left out, even if NaN."""
    result = summary(outputs, outputs.total)
    for slot in range(summary_size(outputs)):
        result[slot] = 0.0
    for index in range(outputs.total):
        factor = outputs.factors[index]
        part = summary(outputs, index)
        if anywhere(factor != 0):
            for slot in range(summary_size(outputs)):
                signed = POLYNOMIAL <= slot < POLYNOMIAL + outputs.terms
                result[slot] += where(
                    factor != 0, (factor if signed else abs(factor)) * part[slot], 0.0
                )
    result[RESIDUAL] *= INFLATE
    result[SIZE] *= INFLATE
    return result


@inner
def ceiling(outputs: Outputs, total: Slots) -> Lanes:
    """An upper bound on a sum that `combine` gave."""
    rounding = EPS * (2 + outputs.total) * total[SIZE] + TINY
    polynomial = upper_bound(total + POLYNOMIAL, outputs.dims, outputs.quadratic)
    return add_up(polynomial, add_up(total[RESIDUAL], rounding))


@inlined
def select(outputs: Outputs, index: int) -> None:
    """Give one output the factor 1, and all others the factor 0."""
    for other in range(outputs.total):
        outputs.factors[other] = splat(1.0 if other == index else 0.0)
