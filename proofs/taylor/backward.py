"""The backward pass: a bound on the residual of a weighted sum of outputs.

The forward pass bounds residuals layer by layer, with absolute values. Here each fresh error
is carried to the output with its sign, so errors that reach it by several paths can cancel.
"""

import numpy as np

from proofs.jit import inner, unordered
from proofs.taylor import layout as at
from proofs.taylor.forward import storage, weights
from proofs.taylor.layout import ADJOINT, CONSTANT, FRESH, LINEAR, RESIDUAL, REST, linear_term
from proofs.taylor.rounding import INFLATE, SLIP, TINY
from systems.arrays import Bools, Floats, Ints


@unordered
def _accumulate(totals: Floats, first: Floats, second: Floats, width: int) -> None:
    """For each box, add the sum of |first·second| over its elements."""
    for box in range(len(totals)):
        left, right = first[box * width :], second[box * width :]
        total = 0.0
        for j in range(width):
            total += abs(left[j] * right[j])
        totals[box] += total


@inner
def _reach(x: Floats, reached: Bools, step: int) -> None:
    if not reached[step]:
        reached[step] = True
        for e in range(x.shape[1]):
            x[ADJOINT, e] = 0.0


@inner
def _blame(
    y: Floats, x: Floats, dims: int, quadratic: bool, blame: Floats, scratch: Floats
) -> None:
    """Share y's fresh error among the variables, by how much each moves the argument x."""
    for e in range(y.shape[1]):
        scratch[e] = y[ADJOINT, e] * y[FRESH, e] / (x[LINEAR, e] + x[REST, e] + TINY)
    for i in range(dims):
        row = CONSTANT + linear_term(i, quadratic)
        _accumulate(blame[i], scratch, x[row], y.shape[1] // blame.shape[1])


@inner
def backward(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    outputs: Ints,
    seeds: Floats,
    work: Floats,
    scratch: Floats,
    reached: Bools,
    bound: Floats,
    blame: Floats,
) -> None:
    """Set bound[b] >= |Σ seeds[o, b]·(residual of output o)|. `blame` [dims, boxes] is a guess
    at each variable's share of it, and only guides splitting.
    """
    boxes = len(bound)
    for step in range(len(steps)):
        reached[step] = False
    for box in range(boxes):
        bound[box] = 0.0
        for i in range(len(blame)):
            blame[i, box] = 0.0
    for index in range(len(outputs)):
        y = storage(work, steps, outputs[index], boxes)
        for box in range(boxes):
            if seeds[index, box] != 0:
                _reach(y, reached, outputs[index])
                y[ADJOINT, box] += seeds[index, box]
                bound[box] += SLIP * abs(seeds[index, box]) * y[RESIDUAL, box]

    for step in range(len(steps) - 1, -1, -1):
        op, width, data = steps[step, at.OP], steps[step, at.WIDTH], steps[step, at.DATA]
        if not reached[step] or op <= at.NUMBER:
            continue
        first, second = steps[step, at.ARG_A], steps[step, at.ARG_B]
        y = storage(work, steps, step, boxes)
        a, b = storage(work, steps, first, boxes), storage(work, steps, second, boxes)
        a_width, b_width = steps[first, at.WIDTH], steps[second, at.WIDTH]
        _reach(a, reached, first)
        _reach(b, reached, second)
        # SLIP·RESIDUAL covers the rounding of the adjoints. An undefined element that no
        # output uses must not spoil the bound; one that is used has spoilt it above.
        for e in range(boxes * width):
            scratch[e] = y[FRESH, e] + SLIP * y[RESIDUAL, e] if y[ADJOINT, e] != 0 else 0.0
        _accumulate(bound, y[ADJOINT], scratch, width)
        if op == at.GATHER:
            for j in range(width):
                index = int(numbers[data + j])
                for box in range(boxes):
                    if index < a_width:
                        a[ADJOINT, box * a_width + index] += y[ADJOINT, box * width + j]
                    else:
                        b[ADJOINT, box * b_width + index - a_width] += y[ADJOINT, box * width + j]
        elif op == at.AFFINE:
            product = scratch[: boxes * a_width].reshape((boxes, a_width))
            matrix = weights(numbers, data, a_width, width)
            np.dot(y[ADJOINT].reshape((boxes, width)), matrix.T, product)
            for e in range(boxes * a_width):
                a[ADJOINT, e] += scratch[e]
        else:
            for side in range(2 if op < at.KINK else 1):
                x, source = (a, first) if side == 0 else (b, second)
                for e in range(boxes * width):
                    share = y[ADJOINT, e] * y[at.SLOPE_A + side, e]
                    x[ADJOINT, e] += share if y[ADJOINT, e] != 0 else 0.0
                if op >= at.MUL:
                    _blame(y, x, steps[source, at.DIMS], quadratic, blame, scratch)
    for box in range(boxes):
        bound[box] = bound[box] * INFLATE + TINY
