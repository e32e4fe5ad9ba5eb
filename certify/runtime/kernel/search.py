"""Look for the admitted input nearest to the reference. Nothing here is trusted.

A local descent starts at the reference. Since Q is not convex, seeds and a ring of probes then
try the region nearer than the best input so far, and any that is admitted starts a new descent.
With a decay, Q here stands for the function in the slot `searched`, which is never below it.
certify/export/search.c is this file, `descent`, `linearised_step` and `trials` in C.
"""

import math

from certify.runtime.kernel import tuning
from certify.runtime.kernel.descent import descend
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from certify.runtime.kernel.trials import clip, enqueue, flush, trial_cost
from proofs.jit import inner


@inner
def _try_seeds(machine: Machine, limit: float) -> None:
    """Try the expert's input and the seeds, where they cost less than `limit`."""
    head = machine.heads[0]
    axes = machine.axes
    for row in range(0 if head.actions else -1, len(machine.seeds)):
        for index in range(len(axes)):
            axis = axes[index]
            seed = machine.seeds[row, index] if row >= 0 else machine.values[axis.expert]
            axis.trial = clip(seed, axis.low, axis.high)
        if trial_cost(machine) < limit and enqueue(machine):
            flush(machine)


@inner
def _try_ring(machine: Machine) -> None:
    """Try inputs all around the centre, each a little nearer to the reference than the best."""
    head = machine.heads[0]
    axes = machine.axes
    floor = 0.0
    for axis in axes:
        floor += axis.weight * (axis.centre - axis.reference) * (axis.centre - axis.reference)
    gap = tuning.RING_GAP * head.extent
    cost = head.best_cost - gap * (2.0 * math.sqrt(head.best_cost + floor) - gap)
    if not (cost > 0.0 and head.best_cost > gap * gap):
        return
    for row in range(len(machine.directions)):
        offset = 0.0
        blocked = False
        for index in range(len(axes)):
            axis = axes[index]
            heading = machine.directions[row, index]
            offset += axis.weight * heading * (axis.centre - axis.reference)
            blocked |= heading != 0.0 and axis.centre == (axis.high if heading > 0 else axis.low)
        radius = cost / (offset + math.sqrt(offset * offset + cost))
        for index in range(len(axes)):
            axes[index].trial = axes[index].centre + radius * machine.directions[row, index]
        if not blocked and enqueue(machine):
            flush(machine)


@inner
def nearest(machine: Machine, value: float) -> bool:
    """Search from the centre, where Q is `value` and `needed_decrease` has taken the slopes.

    Returns whether `best` holds an input that seems admitted.
    """
    head = machine.heads[0]
    axes = machine.axes
    for start in range(tuning.STARTS):
        converged = descend(machine, tuning.SHRINK**start, value if start == 0 else math.nan)
        before = head.best_cost
        if start == 0:
            _try_seeds(machine, before)
        if before < math.inf:
            _try_ring(machine)
        flush(machine)
        found = head.best_cost < math.inf
        if head.best_cost == before and (converged if found else start > 0):
            break
        # The next descent starts at the first admitted one of a few inputs on the way there.
        for axis in axes:
            axis.point = axis.best if found else axis.least
        for lane in range(LANES):
            for axis in axes:
                axis.trial = axis.centre + (axis.point - axis.centre) * (lane + 1) / (LANES + 1)
            enqueue(machine)
        flush(machine)
        for axis in axes:
            axis.point = axis.best if head.best_cost < math.inf else axis.least
    return bool(head.best_cost < math.inf)


@inner
def lowest(machine: Machine) -> None:
    """Leave in `least` the input of least Q: the best seed, refined by a compass search."""
    axes = machine.axes
    _try_seeds(machine, math.inf)
    flush(machine)
    reach = 0.125
    for _ in range(tuning.COMPASS_ROUNDS):
        for index in range(2 * len(axes)):
            for axis in axes:
                axis.trial = axis.least
            axis = axes[index // 2]
            axis.trial += (reach if index % 2 else -reach) * (axis.high - axis.low)
            if enqueue(machine):
                flush(machine)
        flush(machine)
        reach *= 0.5
