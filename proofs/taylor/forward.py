"""The forward pass: a model of every step of a tape, over a few boxes at once."""

import numpy as np

from proofs.jit import inner
from proofs.taylor import arithmetic, polynomial, smooth
from proofs.taylor import layout as at
from proofs.taylor.layout import CONSTANT, FRESH, HIGH, LOW, RESIDUAL, SIZE, linear_term
from proofs.taylor.rounding import INFLATE, TINY, UNIT, add_up
from systems.arrays import Floats, Ints


@inner
def storage(work: Floats, steps: Ints, step: int, boxes: int) -> Floats:
    """A step's matrix. The column of element j in box b is b·width + j."""
    rows, columns = CONSTANT + steps[step, at.TERMS], boxes * steps[step, at.WIDTH]
    start = boxes * steps[step, at.START]
    return work[start : start + rows * columns].reshape((rows, columns))


@inner
def weights(numbers: Floats, start: int, inputs: int, outputs: int) -> Floats:
    """A layer's transposed weights. Their absolute values and then the bias follow them."""
    return numbers[start : start + inputs * outputs].reshape((inputs, outputs))


@inner
def _clear(y: Floats) -> None:
    for row in range(y.shape[0]):
        for e in range(y.shape[1]):
            y[row, e] = 0.0


@inner
def _free(y: Floats, row: int, low: Floats, high: Floats, column: int) -> None:
    for box in range(y.shape[1]):
        least, most = low[box, column], high[box, column]
        centre = 0.5 * (least + most)
        y[LOW, box], y[HIGH, box], y[CONSTANT, box] = least, most, centre
        y[row, box] = max(add_up(most, -centre), add_up(centre, -least))


@inner
def _gather(y: Floats, a: Floats, b: Floats, indices: Floats, boxes: int) -> None:
    """Element j is element indices[j] of a and b laid end to end."""
    width, a_width = y.shape[1] // boxes, a.shape[1] // boxes
    for j in range(width):
        index = int(indices[j])
        x, index = (a, index) if index < a_width else (b, index - a_width)
        stride = x.shape[1] // boxes
        for row in range(x.shape[0]):
            if row <= HIGH or row >= RESIDUAL:
                for box in range(boxes):
                    y[row, box * width + j] = x[row, box * stride + index]


@inner
def _multiply_rows(y: Floats, x: Floats, first: int, last: int, matrix: Floats) -> None:
    inputs, outputs = matrix.shape
    count = (last - first) * x.shape[1] // inputs
    np.dot(x[first:last].reshape((count, inputs)), matrix, y[first:last].reshape((count, outputs)))


@inner
def _affine(y: Floats, x: Floats, numbers: Floats, boxes: int) -> None:
    """A dot product of n terms errs by at most about n·UNIT·|W|·|x|, in any order of summation."""
    inputs, outputs = x.shape[1] // boxes, y.shape[1] // boxes
    _multiply_rows(y, x, CONSTANT, x.shape[0], weights(numbers, 0, inputs, outputs))
    _multiply_rows(y, x, RESIDUAL, SIZE + 1, weights(numbers, inputs * outputs, inputs, outputs))
    bias = numbers[2 * inputs * outputs :]
    gamma = 2 * (inputs + 2) * UNIT
    for box in range(boxes):
        constant, size = y[CONSTANT, box * outputs :], y[SIZE, box * outputs :]
        for j in range(outputs):
            constant[j] += bias[j]
            size[j] += abs(bias[j])
    for e in range(y.shape[1]):
        y[FRESH, e] = gamma * y[SIZE, e] + TINY
        y[RESIDUAL, e] = y[RESIDUAL, e] * INFLATE + y[FRESH, e]
        y[LOW, e], y[HIGH, e] = -np.inf, np.inf


@inner
def forward(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    low: Floats,
    high: Floats,
    parameters: Floats,
    work: Floats,
    notes: Floats,
) -> None:
    boxes = len(low)
    for step in range(len(steps)):
        op, dims, data = steps[step, at.OP], steps[step, at.DIMS], steps[step, at.DATA]
        first, second = steps[step, at.ARG_A], steps[step, at.ARG_B]
        y = storage(work, steps, step, boxes)
        a, b = storage(work, steps, first, boxes), storage(work, steps, second, boxes)
        if op < at.AFFINE:
            _clear(y)
        if op == at.FREE:
            _free(y, CONSTANT + linear_term(dims - 1, quadratic), low, high, data)
        elif op <= at.NUMBER:
            width = steps[step, at.WIDTH]
            for box in range(boxes):
                for j in range(width):
                    known = parameters[box, data] if op == at.PARAMETER else numbers[data + j]
                    e = box * width + j
                    y[LOW, e] = y[HIGH, e] = y[CONSTANT, e] = known
        elif op == at.GATHER:
            _gather(y, a, b, numbers[data:], boxes)
        elif op == at.AFFINE:
            _affine(y, a, numbers[data:], boxes)
        elif op <= at.SUB:
            arithmetic.add(y, a, b, 1.0 if op == at.ADD else -1.0)
        elif op <= at.DIV:
            arithmetic.multiply(y, a, b, quadratic)
            if op == at.DIV:
                divisor = storage(work, steps, steps[second, at.ARG_A], boxes)
                arithmetic.tighten_quotient(y, a, divisor)
        elif op <= at.MAX:
            arithmetic.extreme(y, a, b, 1.0 if op == at.MAX else -1.0)
        elif op == at.KINK:
            arithmetic.kink(y, a, numbers[data])
        else:
            if op == at.TANH:
                smooth.sample_tanh(y, a, notes)
            else:
                smooth.sample(op, numbers[data], y, a, notes)
            smooth.fit(y, a, notes, quadratic)

        if op >= at.ADD:
            polynomial.follow_slopes(y, a, b, op < at.KINK)
        if quadratic and op >= at.TANH:
            polynomial.add_square(y, a, dims, notes[smooth.CURVE])
        elif quadratic and at.MUL <= op <= at.DIV:
            polynomial.add_product(y, a, steps[first, at.DIMS], b, steps[second, at.DIMS])
        polynomial.finish(y, dims, quadratic)
