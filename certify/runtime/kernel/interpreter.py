"""Run a tape in float64, node by node, within the error that a certificate allows for.

+ − × ÷ and sqrt are correctly rounded. tanh and sigmoid are within 2^-47 of the truth, and the
other functions come from the C library. Every operation passes on a NaN, unless that is in the
branch that a `where` does not take. An unknown opcode gives NaN.
"""

import math

import numpy as np

from certify.runtime.kernel.layers import affine, squash
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import BLOCK, LANES
from proofs.jit import inlined, inner
from proofs.taylor import opcodes
from proofs.taylor.lanes import slots
from systems.arrays import Floats, Ints


@inner
def _apply(op: int, a: float, b: float) -> float:
    if op == opcodes.DIV:
        return a / b
    if op == opcodes.MIN:
        return a if a <= b or a != a else b
    if op == opcodes.MAX:
        return a if a >= b or a != a else b
    if op == opcodes.POWER:
        return a * a if b == 2.0 else math.pow(a, b)
    if op == opcodes.NEG:
        return -a
    if op == opcodes.ABS:
        return abs(a)
    if op == opcodes.SQRT:
        return math.sqrt(a)
    if op == opcodes.SIGN:
        return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a
    if op == opcodes.FLOOR:
        return float(np.floor(a))
    if op == opcodes.ATAN2:  # Adding 0 turns −0 into +0.
        return math.atan2(a + 0.0, b + 0.0)
    return opcodes.library_value(op, a)


@inner
def _run(code: Ints, numbers: Floats, values: Floats, lanes: int) -> None:
    size = len(values) // LANES
    for row in range(len(code)):
        op = code[row, 0]
        result = code[row, 1]
        width = code[row, 2]
        first, second = code[row, 3], code[row, 4]
        place = code[row, 5]
        if op == opcodes.AFFINE:
            weights = slots(numbers) + place // BLOCK
            out = slots(values) + result // BLOCK
            affine(weights, values[first:], out, (width, second), lanes, size)
            continue
        for start in range(0, lanes * size, size):
            # Unsigned indices need no test for wrapping around.
            count = np.uint64(width)
            y = np.uint64(start + result)
            a, b = np.uint64(start + first), np.uint64(start + second)
            if op == opcodes.COPY:
                for i in range(count):
                    values[y + i] = values[a + i]
            elif op == opcodes.TANH or op == opcodes.SIGMOID:
                squash(values, start + result, start + first, width, op == opcodes.SIGMOID)
            elif op == opcodes.MUL:
                for i in range(count):
                    values[y + i] = values[a + i] * values[b + i]
            elif op == opcodes.ADD or op == opcodes.SUB:
                sign = 1.0 if op == opcodes.ADD else -1.0
                for i in range(count):
                    values[y + i] = values[a + i] + sign * values[b + i]
            elif op == opcodes.RELU:
                for i in range(count):
                    values[y + i] = 0.0 if values[a + i] < 0.0 else values[a + i]
            elif op == opcodes.CONSTANT:
                for i in range(count):
                    values[y + i] = numbers[np.uint64(place) + i]
            elif op == opcodes.WHERE:
                otherwise = np.uint64(start + place)
                for i in range(count):
                    taken = values[b + i] if values[a + i] > 0.0 else values[otherwise + i]
                    values[y + i] = taken if math.isfinite(values[a + i]) else math.nan
            else:
                for i in range(count):
                    values[y + i] = _apply(op, values[a + i], values[b + i])


@inner
def run_state(machine: Machine) -> None:
    """Compute all that depends on the state alone in the first lane, and share it with the rest."""
    values = machine.values
    size = machine.heads[0].slots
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
