"""A short correction straight down Q's slope, which spares the search. Nothing here is trusted.

It serves only where Q is nearly linear over the step, and most corrections in a loop are such.
"""

from certify.runtime.kernel import tuning
from certify.runtime.kernel.descent import linearise, project, span
from certify.runtime.kernel.machine import Machine
from proofs.jit import inner


@inner
def needed_decrease(machine: Machine, value: float) -> float:
    """Take the slopes at the centre, where Q is `value`. Returns by how much Q should fall."""
    for axis in machine.axes:
        axis.point = axis.centre
        axis.step = axis.slope = axis.tangent = 0.0
    return linearise(machine, value)[0] + tuning.INSIDE * span(machine)


@inner
def linearised_step(machine: Machine, decrease: float, stretch: float) -> bool:
    """Set the trial where the slopes predict `stretch` times that decrease, if that is near."""
    head = machine.heads[0]
    if head.iterations_left <= 0 or not abs(stretch - 1.0) <= tuning.MOST_MISMATCH:
        return False
    if not project(machine, 1.0, stretch * decrease) > 0.0:
        return False
    length = 0.0
    longest = tuning.LONGEST_LINEARISED * head.extent
    for axis in machine.axes:
        length += axis.weight * (axis.trial - axis.centre) * (axis.trial - axis.centre)
    head.iterations_left -= length <= longest * longest
    return bool(length <= longest * longest)


@inner
def is_near_boundary(machine: Machine, value: float) -> bool:
    """Whether an input with this Q is inside, and as near the boundary as a descent would come."""
    tolerance = (tuning.INSIDE + tuning.TOLERANCE) * span(machine)
    return bool(0.0 <= machine.heads[0].threshold - value <= tolerance)
