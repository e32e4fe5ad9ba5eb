"""The kernel's free choices: the multipliers, and where to split. No bound rests on them.

These functions work on a scratch copy of the outputs' summaries. They propose multipliers in that
copy's factors, and write all else into an array of advice.
"""

import numpy as np

from proofs.jit import inner
from proofs.taylor import sums
from proofs.taylor.lanes import Lanes, Mask, Slots, splat, where
from proofs.taylor.layout import ALARM, PROGRESS, SCORES, UNEXPLAINED, linear_term
from proofs.taylor.rounding import TINY, greater, lesser
from proofs.taylor.sums import POLYNOMIAL, RESIDUAL, Outputs, ceiling, combine, summary

# The weights of a variable's linear and quadratic terms in its score. Its share of the residual
# has the weight 1.
_LINEAR_WEIGHT = 0.15
_QUADRATIC_WEIGHT = 0.1
_UNEXPLAINED_WEIGHT = 0.02  # The fraction of the residual that counts against all variables alike.

_LEAST_PROGRESS = -4.0  # With less `_progress`, a box is so large that its widest side is halved.

_MISMATCH = 1e-6  # The fraction of a claim's terms that a multiple of a premise may leave over.


@inner
def match_premise(outputs: Outputs, premises: int, claim: int) -> Mask:
    """In the lanes where the claim's terms are a multiple of one premise's, take that multiplier.

    The claim then probably contains that premise, and their residuals cancel however large.
    """
    own = summary(outputs, claim) + POLYNOMIAL
    matched = splat(0.0) > 0
    for premise in range(premises):
        part = summary(outputs, premise) + POLYNOMIAL
        shared, square, size, left = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for term in range(1, outputs.terms):
            shared += own[term] * part[term]
            square += part[term] * part[term]
        ratio = shared / square
        for term in range(1, outputs.terms):
            size += abs(own[term])
            left += abs(own[term] - ratio * part[term])
        found = ~matched & (ratio > 0) & (left < _MISMATCH * size)
        outputs.factors[premise] = where(found, -ratio, 0.0)
        matched = matched | found
    return matched


@inner
def choose_multipliers(outputs: Outputs, premises: int, claim: int) -> None:
    """Try the multipliers that cancel one linear term of the sum: first each premise alone, and
    then each beside the best so far.
    """
    factors = outputs.factors
    trial_sum = summary(outputs, outputs.total + 1)
    sums.select(outputs, claim)
    total = combine(outputs)
    best = ceiling(outputs, total)
    for attempt in range(premises if premises < 2 else 2 * premises):
        premise = attempt % premises
        alone = attempt < premises
        part = summary(outputs, premise)
        start = splat(0.0) if alone else factors[premise]
        if not alone:
            total = combine(outputs)
        for i in range(outputs.dims):
            slot = POLYNOMIAL + linear_term(i, outputs.quadratic)
            trial = lesser(start - total[slot] / part[slot], 0.0)
            for slot in range(POLYNOMIAL + outputs.terms):
                change = start - trial if slot < POLYNOMIAL else trial - start
                trial_sum[slot] = total[slot] + change * part[slot]
            bound = ceiling(outputs, trial_sum)
            better = (bound < best) & (trial > -1e30)
            best = where(better, bound, best)
            for other in range(premise if alone else 0):
                factors[other] = where(better, 0.0, factors[other])
            factors[premise] = where(better, trial, factors[premise])


@inner
def reset(outputs: Outputs, advice: Slots) -> None:
    advice[ALARM] = -np.inf
    advice[PROGRESS] = np.inf
    advice[UNEXPLAINED] = 0.0
    for i in range(outputs.variables):
        advice[SCORES + i] = 0.0


@inner
def weigh_claim(outputs: Outputs, claim: int, failed: Mask, bound: Lanes, advice: Slots) -> None:
    """Split for this claim in the lanes where it `failed` and is the furthest from closing."""
    at_centre = summary(outputs, claim)[POLYNOMIAL]
    advice[ALARM] = where(failed, greater(at_centre, advice[ALARM]), advice[ALARM])
    total = summary(outputs, outputs.total)
    progress = _progress(outputs, total, 1.0, bound)
    _score(outputs, total, failed & (progress < advice[PROGRESS]), progress, advice)


@inner
def weigh_premise(outputs: Outputs, premise: int, least: Lanes, most: Lanes, advice: Slots) -> None:
    """Split for this premise in the lanes where showing it false is the nearest way to close."""
    part = summary(outputs, premise)
    advice[ALARM] = lesser(-part[POLYNOMIAL], advice[ALARM])
    progress = _progress(outputs, part, -1.0, -least)
    _score(outputs, part, (progress > advice[PROGRESS]) & (most > 0), progress, advice)


@inner
def conclude(outputs: Outputs, advice: Slots) -> None:
    advice[UNEXPLAINED] = where(advice[PROGRESS] < _LEAST_PROGRESS, np.inf, advice[UNEXPLAINED])


@inner
def _progress(outputs: Outputs, total: Slots, sign: float, bound: Lanes) -> Lanes:
    """How far the linear part of sign·sum stays below 0, in units of what `bound` adds to it.

    At 1 the box closes. Below 0 the sum seems to cross zero in the box. Each split for that sum
    then lowers this number, until another sum is chosen. So no variable is starved of splits.
    """
    linear_top = sign * total[POLYNOMIAL]
    for i in range(outputs.dims):
        linear_top += abs(total[POLYNOMIAL + linear_term(i, outputs.quadratic)])
    ratio = -linear_top / greater(bound - linear_top, TINY)
    return where(abs(ratio) < np.inf, ratio, -np.inf)


@inner
def _score(outputs: Outputs, total: Slots, chosen: Mask, progress: Lanes, advice: Slots) -> None:
    """In the chosen lanes: how much halving each variable should tighten the bound on the sum."""
    terms = total + POLYNOMIAL
    shares = terms + outputs.terms
    for i in range(outputs.variables):
        if i < outputs.dims:
            gain = shares[i] + _LINEAR_WEIGHT * abs(terms[linear_term(i, outputs.quadratic)])
            for j in range(outputs.dims if outputs.quadratic else 0):
                gain += _QUADRATIC_WEIGHT * abs(terms[linear_term(max(i, j), True) + 1 + min(i, j)])
        else:  # The share of an unexpanded variable is what its linear term would be.
            gain = _LINEAR_WEIGHT * shares[i]
        advice[SCORES + i] = where(chosen, gain, advice[SCORES + i])
    advice[UNEXPLAINED] = where(chosen, _UNEXPLAINED_WEIGHT * total[RESIDUAL], advice[UNEXPLAINED])
    advice[PROGRESS] = where(chosen, progress, advice[PROGRESS])
