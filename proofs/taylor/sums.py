"""Weighted sums of the outputs' models.

A *summary* has one output's residual bound, its size, its polynomial with every term of the tape,
and the blame of each variable.
"""

from typing import NamedTuple

from proofs.jit import inlined, inner
from proofs.taylor.lanes import Lanes, Slots, anywhere, splat, where
from proofs.taylor.polynomial import upper_bound
from proofs.taylor.rounding import EPS, INFLATE, TINY, add_up

# Slots of a summary.
RESIDUAL, SIZE, POLYNOMIAL = 0, 1, 2


class Outputs(NamedTuple):
    summaries: Slots
    total: int
    dims: int
    terms: int
    quadratic: bool


@inlined
def summary(outputs: Outputs, index: int) -> Slots:
    """Number `total` is for a sum."""
    return outputs.summaries + index * (POLYNOMIAL + outputs.terms + outputs.dims)


@inner
def combine(outputs: Outputs, factors: Slots) -> Slots:
    """The summary of Σ factors·outputs. An output with the factor 0 is left out, even if NaN."""
    result = summary(outputs, outputs.total)
    for slot in range(POLYNOMIAL + outputs.terms + outputs.dims):
        result[slot] = 0.0
    for index in range(outputs.total):
        factor, part = factors[index], summary(outputs, index)
        if anywhere(factor != 0):
            for slot in range(POLYNOMIAL + outputs.terms + outputs.dims):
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
def select(outputs: Outputs, factors: Slots, index: int, factor: float) -> None:
    for other in range(outputs.total):
        factors[other] = splat(factor if other == index else 0.0)
