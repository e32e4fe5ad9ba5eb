"""The forward pass: a model of every step of a tape, over one box in each lane."""

from proofs.jit import inlined, inner
from proofs.taylor import arithmetic, jumps, layers, opcodes, polynomial, relu_network, smooth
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
    y[LOW], y[HIGH] = low, high
    y[CONSTANT] = low
    if dims:
        y[CONSTANT], y[CONSTANT + linear_term(dims - 1, quadratic)] = _centre_and_radius(low, high)


@inner
def _error_leaf(y: Slots, low: Lanes, high: Lanes) -> None:
    """Any value from low to high, as a constant with a fresh error."""
    for slot in range(CONSTANT):
        y[slot] = 0.0
    y[LOW], y[HIGH] = low, high
    y[CONSTANT], y[at.FRESH] = _centre_and_radius(low, high)
    y[at.RESIDUAL] = y[at.FRESH]


@inlined
def _centre_and_radius(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes]:
    centre = 0.5 * (low + high)
    return centre, greater(add_up(high, -centre), add_up(centre, -low))


@inner
def _hull(y: Slots, x: Slots, terms: int) -> None:
    """At one point, all values of x lie within its residual of its polynomial, and within its
    interval. Both sets are convex, so they hold the hull too. The hull's own residual is unrelated
    to that of x, so all of it is fresh error.
    """
    for slot in range(CONSTANT + terms):
        y[slot] = x[slot]
    y[at.FRESH] = x[at.RESIDUAL]
    y[at.SLOPE_A] = 0.0


@inner
def _smooth(
    work: Slots, step: Ints, source: Ints, exponent: float, quadratic: bool, notes: Floats
) -> None:
    """Short loops let the processor overlap one element's work with the next one's."""
    width = step[at.WIDTH]
    noted = slots(notes)
    if step[at.OP] == opcodes.TANH:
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
    dims = step[at.DIMS]
    for j in range(width):
        y, x = element(work, step, j), element(work, source, j)
        if quadratic:
            polynomial.follow_with_square(y, x, dims, noted[j * NOTES])
        else:
            polynomial.follow(y, step[at.TERMS], x, step[at.TERMS])


@inner
def _binary(work: Slots, steps: Ints, step: Ints, index: int, quadratic: bool) -> None:
    op = step[at.OP]
    first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
    y = element(work, step, index)
    a, b = element(work, first, index), element(work, second, index)
    if op <= opcodes.SUB:
        arithmetic.add(y, a, b, 1.0 if op == opcodes.ADD else -1.0)
    elif op <= opcodes.DIV:
        arithmetic.multiply(y, a, b, quadratic)
    else:
        sign = 1.0 if op == opcodes.MAX else -1.0
        arithmetic.extreme(y, a, first[at.TERMS], b, second[at.TERMS], sign)
    if op == opcodes.DIV:
        arithmetic.tighten_quotient(y, a, element(work, steps[second[at.ARG_A]], index))
    polynomial.follow(y, step[at.TERMS], a, first[at.TERMS])
    polynomial.follow_second(y, b, second[at.TERMS])
    if quadratic and opcodes.MUL <= op <= opcodes.DIV:
        polynomial.add_product(y, a, first[at.DIMS], b, second[at.DIMS])


@inner
def _jump(work: Slots, steps: Ints, step: Ints, numbers: Floats, index: int) -> None:
    """The numbers of a `where` or an `atan2` are the steps of its further arguments."""
    op = step[at.OP]
    first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
    y = element(work, step, index)
    a, b = element(work, first, index), element(work, second, index)
    if op == opcodes.WHERE:
        condition = element(work, steps[int(numbers[step[at.DATA]])], index)
        jumps.branch(y, condition, a, first[at.TERMS], b, second[at.TERMS])
    elif op == opcodes.ATAN2:
        rise = element(work, steps[int(numbers[step[at.DATA]])], index)
        run = element(work, steps[int(numbers[step[at.DATA] + 1])], index)
        jumps.angle(y, rise, run, a, b, step[at.TERMS])
    elif op == opcodes.SIGN:
        jumps.sign(y, a, step[at.TERMS])
    else:
        jumps.floor(y, a, step[at.TERMS])


@inner
def forward(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    variables: int,
    given: Slots,
    work: Slots,
    notes: Floats,
    listed: relu_network.Indices,
) -> None:
    """`given` has the lower limits of so many `variables`, their upper limits, and the parameters.

    `notes` and `listed` are scratch memory. A step whose opcode has no rule is undefined.
    """
    for index in range(len(steps)):
        step = steps[index]
        op = step[at.OP]
        width = step[at.WIDTH]
        dims = step[at.DIMS]
        terms = step[at.TERMS]
        data = step[at.DATA]
        first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
        y, x = element(work, step, 0), element(work, first, 0)
        if op == opcodes.FREE:
            _leaf(y, given[data], given[variables + data], dims, quadratic)
        elif op == opcodes.PARAMETER:
            _leaf(y, given[2 * variables + data], given[2 * variables + data], dims, quadratic)
        elif op == opcodes.CONSTANT:
            for j in range(width):
                known = splat(numbers[data + j])
                _leaf(element(work, step, j), known, known, dims, quadratic)
        elif op == opcodes.UNEXPANDED:
            _error_leaf(y, given[data], given[variables + data])
        elif op == opcodes.ERROR_TERM:
            _error_leaf(y, splat(-1.0), splat(1.0))
        elif op == opcodes.COPY:
            for j in range(width):
                y = element(work, step, j)
                x, present = gathered(work, first, second, int(numbers[data + j]))
                for slot in range(CONSTANT + terms):
                    y[slot] = x[slot] if slot < CONSTANT + present else splat(0.0)
                y[at.FRESH] = 0.0
        elif op == opcodes.AFFINE:
            layers.affine(y, shape(step), x, shape(first), terms, numbers[data:])
        elif op == opcodes.RELU_NETWORK:
            scratch = slots(notes)
            relu_network.model(y, dims, quadratic, x, shape(first), numbers[data:], scratch, listed)
        elif opcodes.ADD <= op <= opcodes.MAX:
            for j in range(width):
                _binary(work, steps, step, j, quadratic)
        elif opcodes.WHERE <= op <= opcodes.FLOOR:
            for j in range(width):
                _jump(work, steps, step, numbers, j)
        elif op == opcodes.KINK:
            for j in range(width):
                y, x = element(work, step, j), element(work, first, j)
                arithmetic.kink(y, x, numbers[data])
                polynomial.follow(y, terms, x, terms)
        elif op == opcodes.HULL:
            for j in range(width):
                _hull(element(work, step, j), element(work, first, j), terms)
        else:
            _smooth(work, step, first, numbers[data], quadratic, notes)
        for j in range(0 if op == opcodes.COPY else width):
            polynomial.finish(element(work, step, j), dims, quadratic)
