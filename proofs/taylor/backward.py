"""The backward pass: a bound on the residual of a weighted sum of outputs.

The forward pass bounds residuals layer by layer, with absolute values. Here each fresh error
is carried to the output with its sign, so errors that reach it by several paths can cancel.

The pass also estimates each variable's *share* of the residual. The shares only guide splitting.
Each shrinks with its variable's width, so that splitting always moves on to the other variables.
"""

from typing import NamedTuple

from proofs.jit import inlined, inner
from proofs.taylor import layers, opcodes, relu_network
from proofs.taylor import layout as at
from proofs.taylor.forward import element, gathered, shape
from proofs.taylor.lanes import Lanes, Slots, anywhere, splat, where
from proofs.taylor.layout import ADJOINT, CONSTANT, FRESH, LINEAR, RESIDUAL, REST, linear_term
from proofs.taylor.rounding import INFLATE, SLIP, TINY, greater
from systems.arrays import Bools, Floats, Ints


class Models(NamedTuple):
    """A tape, and the models that the forward pass has made of its steps."""

    steps: Ints
    numbers: Floats
    quadratic: bool
    outputs: Ints  # The step of each output.
    work: Slots
    reached: Bools  # Whether the backward pass has come to each step.
    widths: Slots  # The width of each variable, as a fraction of its width in the whole domain.


@inner
def _reach(work: Slots, steps: Ints, reached: Bools, index: int) -> None:
    if not reached[index]:
        reached[index] = True
        for j in range(steps[index, at.WIDTH]):
            element(work, steps[index], j)[ADJOINT] = 0.0


@inlined
def _share(y: Slots, x: Slots, other: Slots, dims: int, quadratic: bool, shares: Slots) -> None:
    """Share y's fresh error among the variables, by how much each moves the argument x.

    The two arguments of min or max cause one error together, so each is weighed against the other.
    """
    spread = greater(x[LINEAR] + x[REST], other[LINEAR] + other[REST])
    rate = abs(y[ADJOINT]) * y[FRESH] / (spread + TINY)
    used = y[ADJOINT] != 0
    for i in range(dims):
        shares[i] += where(used, rate * abs(x[CONSTANT + linear_term(i, quadratic)]), 0.0)


@inner
def _share_jump(models: Models, step: Ints, index: int, shares: Slots) -> None:
    """Share the error of a jump among the variables that decide on which side of it a point is.

    No split makes the jump itself smaller, so these shares are scaled by the variables' widths.
    """
    op = step[at.OP]
    y = element(models.work, step, index)
    used = y[ADJOINT] != 0
    for side in range(2 if op == opcodes.ATAN2 else 1):
        source = models.steps[step[at.ARG_A]]
        if op <= opcodes.ATAN2:
            source = models.steps[int(models.numbers[step[at.DATA] + side])]
        x = element(models.work, source, index)
        rate = abs(y[ADJOINT]) * y[FRESH] / (x[LINEAR] + x[REST] + TINY)
        for i in range(source[at.DIMS]):
            slope = abs(x[CONSTANT + linear_term(i, models.quadratic)])
            shares[i] += where(used, rate * slope * models.widths[i], 0.0)
    if op == opcodes.WHERE:  # Between two branches, each variable's part in a − b is reducible.
        first, second = models.steps[step[at.ARG_A]], models.steps[step[at.ARG_B]]
        a, b = element(models.work, first, index), element(models.work, second, index)
        undecided = used & (y[at.SLOPE_A] == y[at.SLOPE_B])
        for i in range(step[at.DIMS]):
            term = CONSTANT + linear_term(i, models.quadratic)
            slope = a[term] if i < first[at.DIMS] else splat(0.0)
            slope -= b[term] if i < second[at.DIMS] else splat(0.0)
            shares[i] += where(undecided, 0.5 * abs(y[ADJOINT] * slope), 0.0)


@inner
def backward(models: Models, factors: Slots, shares: Slots) -> Lanes:
    """A bound on |Σ factors[o]·(residual of output o)|. It adds variable i's share to shares[i]."""
    steps, numbers, quadratic, outputs, work, reached, _ = models
    bound = splat(0.0)
    for index in range(len(steps)):
        reached[index] = False
    for index in range(len(outputs)):
        y = element(work, steps[outputs[index]], 0)
        factor = factors[index]
        if anywhere(factor != 0):
            _reach(work, steps, reached, outputs[index])
            y[ADJOINT] += factor
            bound += where(factor != 0, SLIP * abs(factor) * y[RESIDUAL], 0.0)

    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        op = step[at.OP]
        if not reached[index] or op <= opcodes.CONSTANT:
            continue
        data = step[at.DATA]
        first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
        _reach(work, steps, reached, step[at.ARG_A])
        _reach(work, steps, reached, step[at.ARG_B])
        is_jump = opcodes.WHERE <= op <= opcodes.FLOOR
        for j in range(step[at.WIDTH]):
            y = element(work, step, j)
            adjoint = y[ADJOINT]
            # SLIP·RESIDUAL covers the rounding of the adjoints. An undefined element that no
            # output uses must not spoil the bound; one that is used has spoilt it above.
            used = adjoint != 0
            bound += where(used, abs(adjoint) * (y[FRESH] + SLIP * y[RESIDUAL]), 0.0)
            if op == opcodes.COPY:
                gathered(work, first, second, int(numbers[data + j]))[0][ADJOINT] += adjoint
            elif op >= opcodes.ADD:
                for side in range(2 if op <= opcodes.ATAN2 else 1):
                    source = second if side else first
                    x = element(work, source, j)
                    x[ADJOINT] += where(used, adjoint * y[at.SLOPE_A + side], 0.0)
                    if op >= opcodes.MUL and not is_jump:
                        other = element(work, first if side else second, j)
                        other = other if op >= opcodes.MIN else x
                        _share(y, x, other, source[at.DIMS], quadratic, shares)
                if is_jump:
                    _share_jump(models, step, j, shares)
            elif op == opcodes.UNEXPANDED:
                shares[data] += abs(adjoint) * y[FRESH]
        if op == opcodes.AFFINE:
            y, x = element(work, step, 0), element(work, first, 0)
            layers.pull_back(y, shape(step), x, shape(first), numbers[data:])
        elif op == opcodes.RELU_NETWORK:
            y, x = element(work, step, 0), element(work, first, 0)
            relu_network.pull_back(y, step[at.DIMS], step[at.TERMS], x, shape(first), shares)
    return bound * INFLATE + TINY
