"""Try inputs, `LANES` at a time, and remember the best. One such batch is an iteration."""

import math

from certify.runtime.kernel.interpreter import at, run_inputs
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from proofs.jit import inner


@inner
def clip(value: float, low: float, high: float) -> float:
    """A NaN becomes `low`."""
    return high if value > high else value if value >= low else low


@inner
def trial_cost(machine: Machine) -> float:
    """The trial's squared distance to the reference, less the centre's, without cancellation."""
    total = 0.0
    for axis in machine.axes:
        move = axis.trial - axis.centre
        total += axis.weight * move * (move + 2.0 * (axis.centre - axis.reference))
    return total


@inner
def flush(machine: Machine) -> None:
    """Compute Q at the queued inputs. Keep the nearest that is admitted, and the one of least Q."""
    head = machine.heads[0]
    values = machine.values
    count = head.queued
    head.queued = 0
    if count == 0 or head.iterations_left <= 0:
        return
    head.iterations_left -= 1
    run_inputs(machine, count)
    for lane in range(count):
        value = values[at(machine, head.searched, lane)]
        for axis in machine.axes:
            axis.trial = values[at(machine, axis.place, lane)]
        cost = trial_cost(machine)
        if -math.inf < value < head.least_value:
            head.least_value = value
            for axis in machine.axes:
                axis.least = axis.trial
        if -math.inf < value <= head.threshold and cost < head.best_cost:
            head.best_cost = cost
            for axis in machine.axes:
                axis.best = axis.trial


@inner
def enqueue(machine: Machine) -> bool:
    """Put the trial, clipped, into the next lane. Returns whether the lanes are full."""
    head = machine.heads[0]
    for axis in machine.axes:
        machine.values[at(machine, axis.place, head.queued)] = clip(axis.trial, axis.low, axis.high)
    head.queued += 1
    return bool(head.queued == LANES)
