"""The kernel's free choices: the multipliers, and where to split. No bound rests on them."""

import numpy as np

from proofs.jit import inner
from proofs.taylor.lanes import Lanes, Mask, Slots, splat, where
from proofs.taylor.layout import linear_term
from proofs.taylor.rounding import TINY, greater, lesser
from proofs.taylor.sums import POLYNOMIAL, RESIDUAL, Outputs, ceiling, combine, summary

# How much a variable's linear and quadratic terms count toward splitting it, beside its share of
# the residual; and how much of the residual is blamed on all variables alike.
_LINEAR, _QUADRATIC, _UNEXPLAINED = 0.15, 0.1, 0.02

NO_HOPE = -4.0

_MISMATCH = 1e-6  # The share of a claim's terms that a multiple of a premise may leave over.


@inner
def match_premise(outputs: Outputs, factors: Slots, premises: int, claim: int) -> Mask:
    """In the lanes where the claim's terms are a multiple of one premise's, take that multiplier.

    The claim then probably contains that premise, and their residuals cancel however large.
    """
    own, matched = summary(outputs, claim) + POLYNOMIAL, splat(0.0) > 0
    for premise in range(premises):
        part = summary(outputs, premise) + POLYNOMIAL
        shared = square = size = left = splat(0.0)
        for term in range(1, outputs.terms):
            shared += own[term] * part[term]
            square += part[term] * part[term]
        ratio = shared / square
        for term in range(1, outputs.terms):
            size += abs(own[term])
            left += abs(own[term] - ratio * part[term])
        found = ~matched & (ratio > 0) & (left < _MISMATCH * size)
        factors[premise] = where(found, -ratio, 0.0)
        matched = matched | found
    return matched


@inner
def choose_multipliers(outputs: Outputs, factors: Slots, premises: int, spare: Slots) -> None:
    """Try the multipliers that cancel one linear term of the sum: first each premise alone, and
    then each beside the best so far.
    """
    total = combine(outputs, factors)
    best = ceiling(outputs, total)
    for turn in range(premises if premises < 2 else 2 * premises):
        premise, alone = turn % premises, turn < premises
        part, start = summary(outputs, premise), splat(0.0) if alone else factors[premise]
        if not alone:
            total = combine(outputs, factors)
        for i in range(outputs.dims):
            slot = POLYNOMIAL + linear_term(i, outputs.quadratic)
            trial = lesser(start - total[slot] / part[slot], 0.0)
            for slot in range(POLYNOMIAL + outputs.terms):
                change = start - trial if slot < POLYNOMIAL else trial - start
                spare[slot] = total[slot] + change * part[slot]
            bound = ceiling(outputs, spare)
            better = (bound < best) & (trial > -1e30)
            best = where(better, bound, best)
            for other in range(premise if alone else 0):
                factors[other] = where(better, 0.0, factors[other])
            factors[premise] = where(better, trial, factors[premise])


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
