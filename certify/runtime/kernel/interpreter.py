"""Run a tape in float64, node by node, within the error that a certificate allows for.

+ − × ÷ and sqrt are correctly rounded. tanh and sigmoid are within 2^-47 of the truth, and the
other functions come from the C library. min, max and relu keep a NaN.
"""

import math

import numpy as np

from certify.runtime.kernel import tape
from certify.runtime.kernel.layers import affine, squash
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import BLOCK, LANES
from proofs.jit import inlined, inner
from proofs.taylor.lanes import slots
from systems.arrays import Floats, Ints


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
def _run(code: Ints, numbers: Floats, values: Floats, lanes: int) -> None:
    size = len(values) // LANES
    for row in range(len(code)):
        op, result, width = code[row, 0], code[row, 1], code[row, 2]
        first, second, place = code[row, 3], code[row, 4], code[row, 5]
        if op == tape.AFFINE:
            weights, out = slots(numbers) + place // BLOCK, slots(values) + result // BLOCK
            affine(weights, values[first:], out, (width, second), lanes, size)
            continue
        for start in range(0, lanes * size, size):
            # Unsigned indices need no test for wrapping around.
            count, y = np.uint64(width), np.uint64(start + result)
            a, b = np.uint64(start + first), np.uint64(start + second)
            if op == tape.COPY:
                for i in range(count):
                    values[y + i] = values[a + i]
            elif op == tape.TANH or op == tape.SIGMOID:
                squash(values, start + result, start + first, width, op == tape.SIGMOID)
            elif op == tape.MUL:
                for i in range(count):
                    values[y + i] = values[a + i] * values[b + i]
            elif op == tape.ADD or op == tape.SUB:
                sign = 1.0 if op == tape.ADD else -1.0
                for i in range(count):
                    values[y + i] = values[a + i] + sign * values[b + i]
            elif op == tape.RELU:
                for i in range(count):
                    values[y + i] = 0.0 if values[a + i] < 0.0 else values[a + i]
            elif op == tape.CONSTANT:
                for i in range(count):
                    values[y + i] = numbers[np.uint64(place) + i]
            else:
                for i in range(count):
                    values[y + i] = _apply(op, values[a + i], values[b + i])


@inner
def run_state(machine: Machine) -> None:
    """Compute all that depends on the state alone in the first lane, and share it with the rest."""
    values, size = machine.values, machine.heads[0].slots
    _run(machine.code[: machine.heads[0].split], machine.numbers, values, 1)
    for slot in machine.shared:
        for lane in range(1, LANES):
            values[lane * size + slot] = values[slot]


@inner
def run_inputs(machine: Machine, lanes: int) -> None:
    """Compute the rest, for the inputs in the first so many lanes."""
    _run(machine.code[machine.heads[0].split :], machine.numbers, machine.values, lanes)


@inlined
def at(machine: Machine, slot: int, lane: int) -> int:
    """Where in `values` a lane keeps a slot."""
    return int(lane * machine.heads[0].slots + slot)
