"""The forward pass: a model of every step of a tape, over one box in each lane."""

from proofs.jit import inlined, inner
from proofs.taylor import arithmetic, layers, polynomial, smooth
from proofs.taylor import layout as at
from proofs.taylor.lanes import LANES, Lanes, Slots, slots, splat
from proofs.taylor.layout import CONSTANT, HIGH, LOW, linear_term
from proofs.taylor.rounding import add_up, greater
from proofs.taylor.smooth import NOTES
from systems.arrays import Floats, Ints


@inlined
def element(work: Slots, step: Ints, index: int) -> Slots:
    return work + int(step[at.START] + index * step[at.STRIDE])


@inlined
def shape(step: Ints) -> tuple[int, int]:
    return step[at.WIDTH], step[at.STRIDE]


@inlined
def gathered(work: Slots, first: Ints, second: Ints, index: int) -> tuple[Slots, int]:
    """An element of two steps laid end to end, and its number of terms."""
    if index < first[at.WIDTH]:
        return element(work, first, index), first[at.TERMS]
    return element(work, second, index - first[at.WIDTH]), second[at.TERMS]


@inner
def _leaf(y: Slots, low: Lanes, high: Lanes, dims: int, quadratic: bool) -> None:
    """A number, or if dims > 0 the last of that many variables."""
    for slot in range(CONSTANT + linear_term(dims, quadratic)):
        y[slot] = 0.0
    y[LOW], y[HIGH], y[CONSTANT] = low, high, low
    if dims:
        centre = 0.5 * (low + high)
        radius = greater(add_up(high, -centre), add_up(centre, -low))
        y[CONSTANT], y[CONSTANT + linear_term(dims - 1, quadratic)] = centre, radius


@inner
def _smooth(
    work: Slots, step: Ints, source: Ints, exponent: float, quadratic: bool, notes: Floats
) -> None:
    """Short loops let the processor overlap one element's work with the next one's."""
    width, dims, noted = step[at.WIDTH], step[at.DIMS], slots(notes)
    if step[at.OP] == at.TANH:
        for j in range(width):
            smooth.sample_tanh(element(work, source, j), noted + j * NOTES)
        for j in range(width):
            smooth.survey_tanh(element(work, source, j), noted + j * NOTES)
    else:
        for j in range(width):
            smooth.sample(
                step[at.OP], exponent, element(work, source, j), notes[j * NOTES * LANES :]
            )
    for j in range(width):
        y, x = element(work, step, j), element(work, source, j)
        noted[j * NOTES] = smooth.fit(y, x, noted + j * NOTES, quadratic)
    for j in range(width):
        y, x = element(work, step, j), element(work, source, j)
        if quadratic:
            polynomial.follow_with_square(y, x, dims, noted[j * NOTES])
        else:
            polynomial.follow(y, step[at.TERMS], x, step[at.TERMS])


@inner
def _binary(work: Slots, steps: Ints, step: Ints, index: int, quadratic: bool) -> None:
    op, first, second = step[at.OP], steps[step[at.ARG_A]], steps[step[at.ARG_B]]
    y, a, b = element(work, step, index), element(work, first, index), element(work, second, index)
    if op <= at.SUB:
        arithmetic.add(y, a, b, 1.0 if op == at.ADD else -1.0)
    elif op <= at.DIV:
        arithmetic.multiply(y, a, b, quadratic)
    else:
        arithmetic.extreme(
            y, a, first[at.TERMS], b, second[at.TERMS], 1.0 if op == at.MAX else -1.0
        )
    if op == at.DIV:
        arithmetic.tighten_quotient(y, a, element(work, steps[second[at.ARG_A]], index))
    polynomial.follow(y, step[at.TERMS], a, first[at.TERMS])
    polynomial.follow_second(y, b, second[at.TERMS])
    if quadratic and at.MUL <= op <= at.DIV:
        polynomial.add_product(y, a, first[at.DIMS], b, second[at.DIMS])


@inner
def forward(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    free: int,
    given: Slots,
    work: Slots,
    notes: Floats,
) -> None:
    """`given` has the `free` variables' lower limits, their upper limits, and the parameters."""
    for index in range(len(steps)):
        step = steps[index]
        op, width, dims, terms, data = (
            step[at.OP],
            step[at.WIDTH],
            step[at.DIMS],
            step[at.TERMS],
            step[at.DATA],
        )
        first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
        y, x = element(work, step, 0), element(work, first, 0)
        if op == at.FREE:
            _leaf(y, given[data], given[free + data], dims, quadratic)
        elif op <= at.NUMBER:
            for j in range(width):
                known = given[2 * free + data] if op == at.PARAMETER else splat(numbers[data + j])
                _leaf(element(work, step, j), known, known, dims, quadratic)
        elif op == at.GATHER:
            for j in range(width):
                y = element(work, step, j)
                x, present = gathered(work, first, second, int(numbers[data + j]))
                for slot in range(CONSTANT + terms):
                    y[slot] = x[slot] if slot < CONSTANT + present else splat(0.0)
                y[at.FRESH] = 0.0
        elif op == at.AFFINE:
            layers.affine(y, shape(step), x, shape(first), terms, numbers[data:])
        elif op < at.KINK:
            for j in range(width):
                _binary(work, steps, step, j, quadratic)
        elif op == at.KINK:
            for j in range(width):
                y, x = element(work, step, j), element(work, first, j)
                arithmetic.kink(y, x, numbers[data])
                polynomial.follow(y, terms, x, terms)
        else:
            _smooth(work, step, first, numbers[data], quadratic, notes)
        for j in range(0 if op == at.GATHER else width):
            polynomial.finish(element(work, step, j), dims, quadratic)
