"""From models to answers: enclosures of the outputs, and whether premises imply claims.

Where every premise p is <= 0, a claim c is at most c − Σ μ·p for any multipliers μ >= 0.
A box closes if some premise is positive all over it, or if every claim has multipliers that
make that bound <= 0.

The `heuristics` propose the multipliers and advise where to split. They are not trusted: they
get only scratch memory and copies, and `_bound_claim` makes their multipliers admissible.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from proofs.jit import entry, inlined, inner, source_digest
from proofs.taylor import heuristics, sums
from proofs.taylor import layout as at
from proofs.taylor.backward import Models, backward
from proofs.taylor.forward import element, forward
from proofs.taylor.lanes import Lanes, Mask, Slots, anywhere, slots, splat, where
from proofs.taylor.layout import linear_term
from proofs.taylor.relu_network import Indices
from proofs.taylor.rounding import greater, lesser
from proofs.taylor.sums import POLYNOMIAL, RESIDUAL, SIZE, Outputs, ceiling, combine, summary
from systems.arrays import Bools, Floats, Ints

Program = tuple[Ints, Floats, bool, Ints]  # A tape's steps, numbers, order and outputs.


@inner
def _enclose(models: Models, outputs: Outputs, ranges: Slots) -> None:
    """Fill in each output's summary and its range."""
    for index in range(outputs.total):
        step = models.steps[models.outputs[index]]
        y = element(models.work, step, 0)
        own = summary(outputs, index)
        for term in range(outputs.terms + outputs.variables):
            own[POLYNOMIAL + term] = y[at.CONSTANT + term] if term < step[at.TERMS] else splat(0.0)
        sums.select(outputs, index)
        bound = backward(models, outputs.factors, own + (POLYNOMIAL + outputs.terms))
        own[RESIDUAL] = lesser(bound, y[at.RESIDUAL])
        own[SIZE] = y[at.SIZE]
        ranges[2 * index + 1] = lesser(ceiling(outputs, own), y[at.HIGH])
        outputs.factors[index] = -1.0
        ranges[2 * index] = greater(-ceiling(outputs, combine(outputs)), y[at.LOW])


@inner
def _bound_claim(
    models: Models, outputs: Outputs, premises: int, claim: int, proposed: Slots, entangled: bool
) -> Lanes:
    """An upper bound on the claim less multiples of the premises. It leaves that sum's summary.

    Of the `proposed` factors only the premises' are read, and any but a negative one counts as 0.
    """
    sums.select(outputs, claim)
    for premise in range(premises):
        outputs.factors[premise] = lesser(proposed[premise], 0.0)
    total = combine(outputs)
    if entangled:  # The outputs share fresh errors, which cancel in one pass over their sum.
        unread_shares = summary(outputs, outputs.total + 1)
        total[RESIDUAL] = lesser(backward(models, outputs.factors, unread_shares), total[RESIDUAL])
    return ceiling(outputs, total)


@inlined
def _closes(bound: Lanes) -> Mask:
    return (bound > -np.inf) & (bound <= 0)


@inner
def _copy(target: Slots, source: Slots, count: int) -> None:
    for slot in range(count):
        target[slot] = source[slot]


@inner
def _decide(
    models: Models,
    outputs: Outputs,
    ranges: Slots,
    premises: int,
    entangled: bool,
    scratch: Outputs,
    advice: Slots,
) -> Mask:
    """Whether each box closes. The heuristics work in `scratch`, and leave their `advice`."""
    size = sums.summary_size(outputs)
    _copy(scratch.summaries, outputs.summaries, outputs.total * size)
    heuristics.reset(scratch, advice)
    vacuous = left_open = splat(0.0) > 0
    for premise in range(premises):
        vacuous = vacuous | (ranges[2 * premise] > 0)

    for claim in range(premises, outputs.total):
        needed = ~(vacuous | (ranges[2 * claim + 1] <= 0))
        if not anywhere(needed):
            continue
        if entangled and anywhere(needed & heuristics.match_premise(scratch, premises, claim)):
            bound = _bound_claim(models, outputs, premises, claim, scratch.factors, entangled)
            needed = needed & ~_closes(bound)
            if not anywhere(needed):
                continue
        heuristics.choose_multipliers(scratch, premises, claim)
        bound = _bound_claim(models, outputs, premises, claim, scratch.factors, entangled)
        failed = needed & ~_closes(bound)
        left_open = left_open | failed
        _copy(summary(scratch, outputs.total), summary(outputs, outputs.total), size)
        heuristics.weigh_claim(scratch, claim, failed, bound, advice)

    for premise in range(premises):
        least, most = ranges[2 * premise], ranges[2 * premise + 1]
        heuristics.weigh_premise(scratch, premise, least, most, advice)
    heuristics.conclude(scratch, advice)
    return ~left_open


@inner
def _run(
    program: Program,
    sizes: tuple[int, int, int],
    entangled: bool,
    given: Floats,
    results: tuple[Floats, Floats, Floats],
    memory: tuple[Floats, Floats, Floats, Floats],
    reached: Bools,
    listed: Indices,
) -> None:
    """Work through groups of boxes. Each has a row in `given`, and in each of the `results`.

    `sizes` counts the polynomials' dimensions, all variables, and the premises. The tape's outputs
    are the premises and then the claims. With −1 premises, only the ranges are computed.
    A row of `given` has the variables' relative widths, and then what `forward` takes.
    """
    steps, numbers, quadratic, places = program
    dims, variables, premises = sizes
    ranges, closed, advice = results
    count = len(places)
    terms = linear_term(dims, quadratic)
    work = slots(memory[0])
    trusted, untrusted = slots(memory[2]), slots(memory[3])
    outputs = Outputs(trusted, trusted + count, count, dims, variables, terms, quadratic)
    scratch = Outputs(untrusted, untrusted + count, count, dims, variables, terms, quadratic)
    for group in range(len(given)):
        boxes = slots(given[group])
        forward(steps, numbers, quadratic, variables, boxes + variables, work, memory[1], listed)
        models = Models(steps, numbers, quadratic, places, work, reached, boxes)
        found = slots(ranges[group])
        _enclose(models, outputs, found)
        if premises >= 0:
            advised = slots(advice[group])
            verdict = _decide(models, outputs, found, premises, entangled, scratch, advised)
            slots(closed[group])[0] = where(verdict, 1.0, 0.0)


def _compiled(digest: int) -> Callable[..., int]:
    def run(*arguments: object) -> int:
        _run(*arguments)  # type: ignore[arg-type]
        return digest

    return entry(run, announced_as="the prover")


run = _compiled(source_digest(Path(__file__).parent))
