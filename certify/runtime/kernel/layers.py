"""A network's layers, a block of neurons at a time.

A neuron's sum is taken in the same order for any number of lanes, so Q does not depend on that.
"""

import numpy as np

from certify.runtime.kernel.tape import BLOCK
from proofs.jit import inlined
from proofs.taylor.lanes import LANES, Lanes, Slots, multiply_add, slots, where
from systems.arrays import Floats

assert BLOCK == LANES, "A block must fill one of the prover's vectors."


@inlined
def _blocks(
    count: int, weights: Slots, x: Floats, y: Slots, columns: int, steps: tuple[int, int, int]
) -> None:
    """Up to four blocks side by side. `steps` part their weights, arguments and results."""
    across, down, ahead = steps
    a = weights[0]
    b = weights[across] if count > 1 else a
    c = weights[2 * across] if count > 2 else a
    d = weights[3 * across] if count > 3 else a
    for column in range(columns):  # An unsigned index needs no test for wrapping around.
        row = weights + (column + 1)
        a = multiply_add(row[0], x[np.uint64(column)], a)
        if count > 1:
            b = multiply_add(row[across], x[np.uint64(column + down)], b)
        if count > 2:
            c = multiply_add(row[2 * across], x[np.uint64(column + 2 * down)], c)
        if count > 3:
            d = multiply_add(row[3 * across], x[np.uint64(column + 3 * down)], d)
    y[0] = a
    if count > 1:
        y[ahead] = b
    if count > 2:
        y[2 * ahead] = c
    if count > 3:
        y[3 * ahead] = d


@inlined
def affine(
    weights: Slots, x: Floats, y: Slots, shape: tuple[int, int], lanes: int, size: int
) -> None:
    """`x` and `y` start in the first lane, and each lane has `size` slots.

    Several sums at once keep the processor busy: those of all lanes, or of one lane's blocks.
    """
    rows, columns = shape
    done = 0
    blocks = (rows + BLOCK - 1) // BLOCK
    by_block = (columns + 1, 0, 1)
    by_lane = (0, size, size // BLOCK)
    while done < blocks:
        w = weights + done * (columns + 1)
        out = y + done
        count = 1
        if lanes == 4:
            _blocks(4, w, x, out, columns, by_lane)
        elif lanes == 3:
            _blocks(3, w, x, out, columns, by_lane)
        elif lanes == 2:
            _blocks(2, w, x, out, columns, by_lane)
        elif blocks - done >= 4:
            _blocks(4, w, x, out, columns, by_block)
            count = 4
        elif blocks - done >= 2:
            _blocks(2, w, x, out, columns, by_block)
            count = 2
        else:
            _blocks(1, w, x, out, columns, by_block)
        done += count


@inlined
def _tanh(x: Lanes) -> Lanes:
    """Lambert's continued fraction for tanh(x/4) to 9 terms, then the doubling formula twice.

    With u = 2^-53, the fraction is cut off with an error below u in the result. Its terms are
    positive, so rounding adds a relative error of at most 26u, and the rest at most 7u.
    """
    a = 0.25 * where(x > 20.0, 20.0, where(x < -20.0, -20.0, x))
    s = a * a
    top = multiply_add(multiply_add(s + 990.0, s, 135135.0), s, 4729725.0)
    low = multiply_add(multiply_add(45.0, s, 13860.0), s, 945945.0)
    top = multiply_add(top, s, 34459425.0) * a
    low = multiply_add(multiply_add(low, s, 16216200.0), s, 34459425.0)
    top, low = 2.0 * top * low, multiply_add(top, top, low * low)
    return 2.0 * top * low / multiply_add(top, top, low * low)


@inlined
def squash(values: Floats, result: int, source: int, width: int, sigmoid: bool) -> None:
    """tanh or sigmoid. The rest of the last block is computed too, and is never used."""
    blocks = (width + BLOCK - 1) // BLOCK
    x = slots(values[source : source + blocks * BLOCK])
    y = slots(values[result:])
    for block in range(blocks):
        y[block] = 0.5 + 0.5 * _tanh(0.5 * x[block]) if sigmoid else _tanh(x[block])
