"""Run a tape in float64, node by node, within the error that a certificate allows for.

+ − × ÷ and sqrt are correctly rounded. tanh and sigmoid are within 2^-47 of the truth, and the
other functions come from the C library. min, max and relu keep a NaN.
"""

import math

import numpy as np

from certify.runtime.kernel import tape
from certify.runtime.kernel.lanes import affine_block, multiply_add
from certify.runtime.kernel.tape import BLOCK, LANES
from proofs.jit import inlined, inner
from systems.arrays import Floats, Ints


@inlined
def _tanh(x: float) -> float:
    """Lambert's continued fraction for tanh(x/4) to 9 terms, then the doubling formula twice.

    With u = 2^-53, the fraction is cut off with an error below u in the result. Its terms are
    positive, so rounding adds a relative error of at most 26u, and the rest at most 7u.
    """
    a = 0.25 * (20.0 if x > 20.0 else -20.0 if x < -20.0 else x)
    s = a * a
    top = multiply_add(multiply_add(s + 990.0, s, 135135.0), s, 4729725.0)
    low = multiply_add(multiply_add(45.0, s, 13860.0), s, 945945.0)
    top = multiply_add(top, s, 34459425.0) * a
    low = multiply_add(multiply_add(low, s, 16216200.0), s, 34459425.0)
    top, low = 2.0 * top * low, multiply_add(top, top, low * low)
    return float(2.0 * top * low / multiply_add(top, top, low * low))


@inner
def _apply(op: int, a: float, b: float) -> float:
    if op == tape.DIV:
        return a / b
    if op == tape.MIN:
        return a if a <= b or a != a else b
    if op == tape.MAX:
        return a if a >= b or a != a else b
    if op == tape.POWER:
        return a * a if b == 2.0 else math.pow(a, b)
    if op == tape.NEG:
        return -a
    if op == tape.ABS:
        return abs(a)
    if op == tape.SQRT:
        return math.sqrt(a)
    if op == tape.EXP:
        return math.exp(a)
    if op == tape.LOG:
        return math.log(a)
    if op == tape.SIN:
        return math.sin(a)
    if op == tape.COS:
        return math.cos(a)
    if op == tape.TAN:
        return math.tan(a)
    if op == tape.ATAN:
        return math.atan(a)
    if op == tape.SOFTPLUS:
        return (a if a > 0.0 else 0.0) + math.log1p(math.exp(-abs(a)))
    if op == tape.ERF:
        return math.erf(a)
    return math.nan


@inner
def run(code: Ints, numbers: Floats, values: Floats, start: int, stop: int) -> None:
    """Carry out the instructions from `start` up to `stop`, in every lane."""
    for row in range(start, stop):
        op, width, place = code[row, 0], code[row, 2], code[row, 5]
        if op == tape.AFFINE:
            result, source, columns = code[row, 1], code[row, 3], code[row, 4]
            for done in range(0, width, BLOCK):
                block = place + done * (columns + 1)
                affine_block(values, numbers, result + done, source, columns, block)
            continue
        # Unsigned indices need no test for wrapping around, which lets the loops be vectorised.
        count, y = np.uint64(width * LANES), np.uint64(code[row, 1] * LANES)
        a, b = np.uint64(code[row, 3] * LANES), np.uint64(code[row, 4] * LANES)
        if op == tape.CONSTANT:
            for i in range(count):
                values[y + i] = numbers[place + np.int64(i) // LANES]
        elif op == tape.COPY:
            for i in range(count):
                values[y + i] = values[a + i]
        elif op == tape.MUL:
            for i in range(count):
                values[y + i] = values[a + i] * values[b + i]
        elif op == tape.ADD or op == tape.SUB:
            sign = 1.0 if op == tape.ADD else -1.0
            for i in range(count):
                values[y + i] = values[a + i] + sign * values[b + i]
        elif op == tape.TANH:
            for i in range(count):
                values[y + i] = _tanh(values[a + i])
        elif op == tape.SIGMOID:
            for i in range(count):
                values[y + i] = 0.5 + 0.5 * _tanh(0.5 * values[a + i])
        elif op == tape.RELU:
            for i in range(count):
                values[y + i] = 0.0 if values[a + i] < 0.0 else values[a + i]
        else:
            for i in range(count):
                values[y + i] = _apply(op, values[a + i], values[b + i])
