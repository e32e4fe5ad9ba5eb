"""From models to answers: enclosures of the outputs, and whether premises imply claims.

Where every premise p is <= 0, a claim c is at most c − Σ μ·p for any multipliers μ >= 0.
A box closes if some premise is positive all over it, or if every claim has multipliers that
make that bound <= 0. How the multipliers and the split are chosen cannot affect soundness.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from proofs.jit import entry, inner, source_digest
from proofs.taylor import layout as at
from proofs.taylor.backward import backward
from proofs.taylor.forward import forward, storage
from proofs.taylor.layout import CONSTANT, HIGH, LOW, RESIDUAL, SIZE, linear_term
from proofs.taylor.polynomial import upper_bound
from proofs.taylor.rounding import EPS, INFLATE, TINY, add_up
from proofs.taylor.smooth import NOTES
from systems.arrays import Bools, Floats, Ints

# How much a variable's place in the polynomial counts toward splitting it, beside its share of
# the residual; and how much of the residual is blamed on all variables alike.
_LINEAR_WEIGHT, _CROSS_WEIGHT, _UNEXPLAINED = 0.05, 0.2, 0.02


@inner
def _combine(models: Floats, factors: Floats, terms: Floats) -> None:
    for k in range(len(terms)):
        terms[k] = 0.0
    for index in range(len(factors)):
        if factors[index] != 0:
            for k in range(len(terms)):
                terms[k] += factors[index] * models[index, k]


@inner
def _weigh(factors: Floats, amounts: Floats) -> float:
    total = 0.0
    for index in range(len(factors)):
        if factors[index] != 0:
            total += abs(factors[index]) * amounts[index]
    return total * INFLATE


@inner
def _ceiling(
    models: Floats,
    sizes: Floats,
    factors: Floats,
    residual: float,
    terms: Floats,
    dims: int,
    quadratic: bool,
) -> float:
    """An upper bound on Σ factors·outputs, given one on its residual. Leaves the sum in `terms`."""
    _combine(models, factors, terms)
    rounding = EPS * (2 + np.count_nonzero(factors)) * _weigh(factors, sizes) + TINY
    return add_up(upper_bound(terms, dims, quadratic), add_up(residual, rounding))


@inner
def _choose_multipliers(
    models: Floats,
    residuals: Floats,
    factors: Floats,
    premises: int,
    terms: Floats,
    dims: int,
    quadratic: bool,
) -> None:
    """For each premise in turn, try the multipliers that cancel one linear term of the sum."""
    _combine(models, factors, terms)
    best = upper_bound(terms, dims, quadratic) + _weigh(factors, residuals)
    for turn in range(2 * premises - 1):
        premise = turn % premises
        for i in range(dims):
            _combine(models, factors, terms)
            k, kept = linear_term(i, quadratic), factors[premise]
            factors[premise] = min(kept - terms[k] / models[premise, k], 0.0)
            trial = np.inf
            if -1e30 < factors[premise] != kept:
                _combine(models, factors, terms)
                trial = upper_bound(terms, dims, quadratic) + _weigh(factors, residuals)
            if trial < best:
                best = trial
            else:
                factors[premise] = kept


@inner
def _score(
    terms: Floats, factors: Floats, blame: Floats, box: int, quadratic: bool, scores: Floats
) -> None:
    """How much splitting each variable should tighten the bound on Σ factors·outputs."""
    for i in range(len(scores)):
        first = linear_term(i, quadratic)
        scores[i] = _LINEAR_WEIGHT * abs(terms[first])
        for index in range(len(factors)):
            if factors[index] != 0:
                scores[i] += abs(factors[index]) * blame[index, i, box]
        for j in range(i + 1 if quadratic else 0):
            scores[i] += _CROSS_WEIGHT * abs(terms[first + 1 + j])
            scores[j] += _CROSS_WEIGHT * abs(terms[first + 1 + j]) if j < i else 0.0


@inner
def _run(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    outputs: Ints,
    premises: int,
    entangled: bool,
    low: Floats,
    high: Floats,
    parameters: Floats,
    work: Floats,
    boxes: int,
    least: Floats,
    most: Floats,
    closed: Bools,
    scores: Floats,
    alarm: Floats,
) -> None:
    """Work through the rows of `low` and `high`, `boxes` at a time, and fill the last five arrays.

    `outputs` are the premises and then the claims. `premises` is −1 if only enclosures are wanted.
    `scores` has a column for each variable, and a last one for what is blamed on none of them.
    `alarm` estimates the violation at the centre.
    """
    count, dims, widest = len(outputs), low.shape[1], 1
    for step in range(len(steps)):
        widest = max(widest, steps[step, at.WIDTH])
    notes, reached = np.empty((NOTES, boxes * widest)), np.empty(len(steps), np.bool_)
    terms = np.empty(linear_term(dims, quadratic))
    models, seeds = np.empty((boxes, count, len(terms))), np.empty((count, boxes))
    sizes, residuals = np.empty((boxes, count)), np.empty((boxes, count))
    factors, blame = np.empty((boxes, count)), np.empty((count + 1, dims, boxes))
    bound, promise = np.empty(boxes), np.empty(boxes)
    vacuous, needed = np.empty(boxes, np.bool_), np.empty(boxes, np.bool_)

    for start in range(0, len(low), boxes):
        end = start + boxes
        forward(
            steps, numbers, quadratic, low[start:end], high[start:end], parameters[start:end],
            work, notes,
        )  # fmt: skip
        for box in range(boxes):
            vacuous[box], closed[start + box], promise[box] = False, True, np.inf
            alarm[start + box] = -np.inf

        for index in range(count):
            for other in range(count):
                for box in range(boxes):
                    seeds[other, box] = factors[box, other] = 1.0 if other == index else 0.0
            backward(
                steps, numbers, quadratic, outputs, seeds, work, notes[0], reached, bound,
                blame[index],
            )  # fmt: skip
            y = storage(work, steps, outputs[index], boxes)
            for box in range(boxes):
                row, model, factor = start + box, models[box], factors[box]
                for k in range(len(terms)):
                    model[index, k] = y[CONSTANT + k, box] if CONSTANT + k < len(y) else 0.0
                residual = bound[box] if bound[box] < y[RESIDUAL, box] else y[RESIDUAL, box]
                sizes[box, index], residuals[box, index] = y[SIZE, box], residual
                top = _ceiling(model, sizes[box], factor, residual, terms, dims, quadratic)
                factor[index] = -1.0
                floor = -_ceiling(model, sizes[box], factor, residual, terms, dims, quadratic)
                least[row, index] = floor if floor > y[LOW, box] else y[LOW, box]
                most[row, index] = top if top < y[HIGH, box] else y[HIGH, box]
                if index < premises and least[row, index] > 0:
                    vacuous[box] = True
        if premises < 0:
            continue

        for claim in range(premises, count):
            retry = False
            for box in range(boxes):
                row, factor = start + box, factors[box]
                needed[box] = not (vacuous[box] or most[row, claim] <= 0)
                for index in range(count):
                    factor[index] = 1.0 if index == claim and needed[box] else 0.0
                if needed[box]:
                    _choose_multipliers(
                        models[box], residuals[box], factor, premises, terms, dims, quadratic
                    )
                    retry = retry or (entangled and np.count_nonzero(factor) > 1)
                for index in range(count):
                    seeds[index, box] = factor[index]
                bound[box] = np.inf
            if retry:  # The outputs share fresh errors, which cancel in one pass over their sum.
                backward(
                    steps, numbers, quadratic, outputs, seeds, work, notes[0], reached, bound,
                    blame[count],
                )  # fmt: skip
            for box in range(boxes):
                if not needed[box]:
                    continue
                row, model, factor = start + box, models[box], factors[box]
                residual = _weigh(factor, residuals[box])
                residual = bound[box] if bound[box] < residual else residual
                top = _ceiling(model, sizes[box], factor, residual, terms, dims, quadratic)
                if -np.inf < top <= 0:
                    continue
                closed[row] = False
                alarm[row] = max(alarm[row], model[claim, 0])
                nearness = -terms[0] / (top - terms[0]) if np.isfinite(top) else -np.inf
                if nearness < promise[box]:  # Split for the claim that is furthest from closing,
                    promise[box] = nearness
                    _score(terms, factor, blame, box, quadratic, scores[row, :dims])
                    scores[row, dims] = _UNEXPLAINED * residual

        for box in range(boxes):
            row, model, factor = start + box, models[box], factors[box]
            for premise in range(0 if closed[row] else premises):
                alarm[row] = min(alarm[row], -model[premise, 0])
                nearness = model[premise, 0] / (model[premise, 0] - least[row, premise])
                if nearness > promise[box] and most[row, premise] > 0:  # or for a nearer premise.
                    promise[box] = nearness
                    for index in range(count):
                        factor[index] = 1.0 if index == premise else 0.0
                    _score(model[premise], factor, blame, box, quadratic, scores[row, :dims])
                    scores[row, dims] = _UNEXPLAINED * residuals[box, premise]


def _compiled(digest: int) -> Callable[..., int]:
    def run(*arguments: object) -> int:
        _run(*arguments)  # type: ignore[arg-type]
        return digest

    return entry(run)


run = _compiled(source_digest(Path(__file__).parent))
