"""From models to answers: enclosures of the outputs, and whether premises imply claims.

Where every premise p is <= 0, a claim c is at most c − Σ μ·p for any multipliers μ >= 0.
A box closes if some premise is positive all over it, or if every claim has multipliers that
make that bound <= 0.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from proofs.jit import entry, inner, source_digest
from proofs.taylor import heuristics, sums
from proofs.taylor import layout as at
from proofs.taylor.backward import backward
from proofs.taylor.forward import element, forward
from proofs.taylor.lanes import Lanes, Slots, anywhere, slots, splat, where
from proofs.taylor.layout import linear_term
from proofs.taylor.rounding import greater, lesser
from proofs.taylor.sums import POLYNOMIAL, RESIDUAL, SIZE, Outputs, ceiling, combine, summary
from systems.arrays import Bools, Floats, Ints

# Slots of the answer for a group of boxes. A score follows for each variable, and one for the
# looseness that is put down to none. Then come the least and the greatest value of each output.
CLOSED, ALARM, SCORES = 0, 1, 2

Program = tuple[Ints, Floats, bool, Ints]  # A tape's steps, numbers, order and outputs.


@inner
def _enclose(
    program: Program, outputs: Outputs, factors: Slots, work: Slots, reached: Bools, ranges: Slots
) -> None:
    """Fill in each output's summary and its range."""
    steps, numbers, quadratic, places = program
    for index in range(outputs.total):
        step, noted = steps[places[index]], summary(outputs, index)
        y = element(work, step, 0)
        for term in range(outputs.terms + outputs.dims):
            noted[POLYNOMIAL + term] = (
                y[at.CONSTANT + term] if term < step[at.TERMS] else splat(0.0)
            )
        sums.select(outputs, factors, index, 1.0)
        blame = noted + (POLYNOMIAL + outputs.terms)
        bound = backward(steps, numbers, quadratic, places, factors, work, reached, blame)
        noted[RESIDUAL], noted[SIZE] = lesser(bound, y[at.RESIDUAL]), y[at.SIZE]
        ranges[2 * index + 1] = lesser(ceiling(outputs, noted), y[at.HIGH])
        factors[index] = -1.0
        ranges[2 * index] = greater(-ceiling(outputs, combine(outputs, factors)), y[at.LOW])


@inner
def _bound_sum(
    program: Program,
    premises: int,
    entangled: bool,
    outputs: Outputs,
    factors: Slots,
    work: Slots,
    reached: Bools,
) -> Lanes:
    """An upper bound on a claim less multiples of the premises, whose summary it leaves behind."""
    steps, numbers, quadratic, places = program
    for premise in range(premises):  # This much the argument does need of the multipliers.
        factors[premise] = lesser(factors[premise], 0.0)
    total, spare = combine(outputs, factors), summary(outputs, outputs.total + 1)
    if entangled:  # The outputs share fresh errors, which cancel in one pass over their sum.
        bound = backward(steps, numbers, quadratic, places, factors, work, reached, spare)
        total[RESIDUAL] = lesser(bound, total[RESIDUAL])
    return ceiling(outputs, total)


@inner
def _decide(
    program: Program,
    premises: int,
    entangled: bool,
    outputs: Outputs,
    factors: Slots,
    work: Slots,
    reached: Bools,
    answer: Slots,
) -> None:
    ranges, spare = answer + (SCORES + outputs.dims + 1), summary(outputs, outputs.total + 1)
    vacuous = left_open = splat(0.0) > 0
    for premise in range(premises):
        vacuous = vacuous | (ranges[2 * premise] > 0)
    alarm, promise = splat(-np.inf), splat(np.inf)

    for claim in range(premises, outputs.total):
        needed = ~(vacuous | (ranges[2 * claim + 1] <= 0))
        if not anywhere(needed):
            continue
        sums.select(outputs, factors, claim, 1.0)
        if entangled and anywhere(
            needed & heuristics.match_premise(outputs, factors, premises, claim)
        ):
            top = _bound_sum(program, premises, entangled, outputs, factors, work, reached)
            needed = needed & ~((top > -np.inf) & (top <= 0))
            if not anywhere(needed):
                continue
        sums.select(outputs, factors, claim, 1.0)
        heuristics.choose_multipliers(outputs, factors, premises, spare)
        top = _bound_sum(program, premises, entangled, outputs, factors, work, reached)
        total = summary(outputs, outputs.total)
        failed = needed & ~((top > -np.inf) & (top <= 0))
        left_open = left_open | failed

        alarm = where(failed, greater(summary(outputs, claim)[POLYNOMIAL], alarm), alarm)
        hope = heuristics.hope(outputs, total, 1.0, top)
        furthest = failed & (hope < promise)  # Split for the claim that is furthest from closing,
        promise = where(furthest, hope, promise)
        heuristics.score(outputs, total, furthest, answer + SCORES)

    for premise in range(premises):  # or for a premise that is nearer to being false.
        part = summary(outputs, premise)
        alarm = lesser(-part[POLYNOMIAL], alarm)
        hope = heuristics.hope(outputs, part, -1.0, -ranges[2 * premise])
        nearer = (hope > promise) & (ranges[2 * premise + 1] > 0)
        promise = where(nearer, hope, promise)
        heuristics.score(outputs, part, nearer, answer + SCORES)
    # If no sum is worth tightening, the box is just too large.
    answer[SCORES + outputs.dims] = where(
        promise < heuristics.NO_HOPE, np.inf, answer[SCORES + outputs.dims]
    )
    answer[CLOSED], answer[ALARM] = where(left_open, 0.0, 1.0), alarm


@inner
def _run(
    program: Program,
    dims: int,
    premises: int,
    entangled: bool,
    given: Floats,
    answers: Floats,
    memory: tuple[Floats, Floats, Floats],
    reached: Bools,
) -> None:
    """Work through groups of boxes: the rows of `given`, each answered in a row of `answers`.

    The tape's outputs are the premises and then the claims. `premises` is −1 for enclosures only.
    """
    steps, numbers, quadratic, places = program
    work, notes, factors = slots(memory[0]), memory[1], slots(memory[2])
    count = len(places)
    outputs = Outputs(factors + count, count, dims, linear_term(dims, quadratic), quadratic)
    for group in range(len(given)):
        answer = slots(answers[group])
        forward(steps, numbers, quadratic, dims, slots(given[group]), work, notes)
        _enclose(program, outputs, factors, work, reached, answer + (SCORES + dims + 1))
        if premises >= 0:
            _decide(program, premises, entangled, outputs, factors, work, reached, answer)


def _compiled(digest: int) -> Callable[..., int]:
    def run(*arguments: object) -> int:
        _run(*arguments)  # type: ignore[arg-type]
        return digest

    return entry(run)


run = _compiled(source_digest(Path(__file__).parent))
