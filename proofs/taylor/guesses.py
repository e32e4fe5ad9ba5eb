"""The kernel's free choices: the multipliers, and where to split. No bound rests on them."""

import numpy as np

from proofs.jit import inner
from proofs.taylor.lanes import Lanes, Mask, Slots, where
from proofs.taylor.layout import linear_term
from proofs.taylor.rounding import TINY, greater, lesser
from proofs.taylor.sums import POLYNOMIAL, RESIDUAL, Outputs, ceiling, combine, summary

# How much a variable's linear and quadratic terms count toward splitting it, beside its share of
# the residual; and how much of the residual is blamed on all variables alike.
_LINEAR, _QUADRATIC, _UNEXPLAINED = 0.15, 0.1, 0.02


@inner
def choose_multipliers(outputs: Outputs, factors: Slots, premises: int, spare: Slots) -> None:
    """For each premise in turn, try the multipliers that cancel one linear term of the sum."""
    best = ceiling(outputs, combine(outputs, factors))
    for turn in range(2 * premises - 1):
        premise = turn % premises
        part, total, start = summary(outputs, premise), combine(outputs, factors), factors[premise]
        for i in range(outputs.dims):
            slot = POLYNOMIAL + linear_term(i, outputs.quadratic)
            trial = lesser(start - total[slot] / part[slot], 0.0)
            for slot in range(POLYNOMIAL + outputs.terms):
                spare[slot] = (
                    total[slot]
                    + (start - trial if slot < POLYNOMIAL else trial - start) * part[slot]
                )
            bound = ceiling(outputs, spare)
            better = (bound < best) & (trial > -1e30)
            best, factors[premise] = (
                where(better, bound, best),
                where(better, trial, factors[premise]),
            )


@inner
def hope(outputs: Outputs, total: Slots, sign: float, bound: Lanes) -> Lanes:
    """How far the linear part of sign·sum stays below 0, in units of what `bound` adds to it.

    At 1 the box closes. Below 0 the sum seems to cross zero in the box, and each split for its sake
    then lowers its hope, until another sum has its turn. So no variable is starved of splits.
    """
    reach = sign * total[POLYNOMIAL]
    for i in range(outputs.dims):
        reach += abs(total[POLYNOMIAL + linear_term(i, outputs.quadratic)])
    ratio = -reach / greater(bound - reach, TINY)
    return where(abs(ratio) < np.inf, ratio, -np.inf)


@inner
def score(outputs: Outputs, total: Slots, chosen: Mask, scores: Slots) -> None:
    """In the chosen lanes: how much halving each variable should tighten the bound on the sum."""
    terms, dims = total + POLYNOMIAL, outputs.dims
    for i in range(dims):
        first = linear_term(i, outputs.quadratic)
        gain = terms[outputs.terms + i] + _LINEAR * abs(terms[first])
        for j in range(dims if outputs.quadratic else 0):
            gain += _QUADRATIC * abs(terms[linear_term(max(i, j), True) + 1 + min(i, j)])
        scores[i] = where(chosen, gain, scores[i])
    scores[dims] = where(chosen, _UNEXPLAINED * total[RESIDUAL], scores[dims])
