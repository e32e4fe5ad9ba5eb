"""The backward pass: a bound on the residual of a weighted sum of outputs.

The forward pass bounds residuals layer by layer, with absolute values. Here each fresh error
is carried to the output with its sign, so errors that reach it by several paths can cancel.
"""

from proofs.jit import inlined, inner
from proofs.taylor import layers
from proofs.taylor import layout as at
from proofs.taylor.forward import element, gathered, shape
from proofs.taylor.lanes import Lanes, Slots, anywhere, splat, where
from proofs.taylor.layout import ADJOINT, CONSTANT, FRESH, LINEAR, RESIDUAL, REST, linear_term
from proofs.taylor.rounding import INFLATE, SLIP, TINY, greater
from systems.arrays import Bools, Floats, Ints


@inner
def _reach(work: Slots, steps: Ints, reached: Bools, index: int) -> None:
    if not reached[index]:
        reached[index] = True
        for j in range(steps[index, at.WIDTH]):
            element(work, steps[index], j)[ADJOINT] = 0.0


@inlined
def _blame(y: Slots, x: Slots, rival: Slots, dims: int, quadratic: bool, blame: Slots) -> None:
    """Share y's fresh error among the variables, by how much each moves the argument x.

    The arguments of min and max are rivals for one error. So the blame on a variable always
    shrinks with its width, and splitting moves on to the others.
    """
    spread = greater(x[LINEAR] + x[REST], rival[LINEAR] + rival[REST])
    rate = abs(y[ADJOINT]) * y[FRESH] / (spread + TINY)
    for i in range(dims):
        blame[i] += rate * abs(x[CONSTANT + linear_term(i, quadratic)])


@inner
def backward(
    steps: Ints,
    numbers: Floats,
    quadratic: bool,
    outputs: Ints,
    factors: Slots,
    work: Slots,
    reached: Bools,
    blame: Slots,
) -> Lanes:
    """A bound on |Σ factors[o]·(residual of output o)|.

    It adds to blame[i] a guess at variable i's share, which only guides splitting.
    """
    bound = splat(0.0)
    for index in range(len(steps)):
        reached[index] = False
    for index in range(len(outputs)):
        y, factor = element(work, steps[outputs[index]], 0), factors[index]
        if anywhere(factor != 0):
            _reach(work, steps, reached, outputs[index])
            y[ADJOINT] += factor
            bound += where(factor != 0, SLIP * abs(factor) * y[RESIDUAL], 0.0)

    for index in range(len(steps) - 1, -1, -1):
        step = steps[index]
        op, width, data = step[at.OP], step[at.WIDTH], step[at.DATA]
        if not reached[index] or op <= at.NUMBER:
            continue
        first, second = steps[step[at.ARG_A]], steps[step[at.ARG_B]]
        _reach(work, steps, reached, step[at.ARG_A])
        _reach(work, steps, reached, step[at.ARG_B])
        for j in range(width):
            y = element(work, step, j)
            adjoint = y[ADJOINT]
            # SLIP·RESIDUAL covers the rounding of the adjoints. An undefined element that no
            # output uses must not spoil the bound; one that is used has spoilt it above.
            used = adjoint != 0
            bound += where(used, abs(adjoint) * (y[FRESH] + SLIP * y[RESIDUAL]), 0.0)
            if op == at.GATHER:
                gathered(work, first, second, int(numbers[data + j]))[0][ADJOINT] += adjoint
            elif op != at.AFFINE:
                for side in range(2 if op < at.KINK else 1):
                    source = second if side else first
                    x = element(work, source, j)
                    x[ADJOINT] += where(used, adjoint * y[at.SLOPE_A + side], 0.0)
                    if op >= at.MUL:
                        other = element(work, first if side else second, j)
                        _blame(
                            y, x, other if op >= at.MIN else x, source[at.DIMS], quadratic, blame
                        )
        if op == at.AFFINE:
            y, x = element(work, step, 0), element(work, first, 0)
            layers.pull_back(y, shape(step), x, shape(first), numbers[data:])
    return bound * INFLATE + TINY
