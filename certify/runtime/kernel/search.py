"""Look for the admitted input nearest to the reference. Nothing here is trusted.

A local descent starts at the reference. Since Q is not convex, seeds and a ring of probes then
try the region nearer than the best input so far, and any that is admitted starts a new descent.
One iteration computes Q at up to `LANES` inputs. certify/export/search.c is the same in C.
"""

import math

from certify.runtime.kernel import tuning
from certify.runtime.kernel.interpreter import run
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from proofs.jit import inner


@inner
def clip(value: float, low: float, high: float) -> float:
    """A NaN becomes `low`."""
    return high if value > high else value if value >= low else low


@inner
def _cost(machine: Machine) -> float:
    """The trial's squared distance to the reference, less the centre's, without cancellation."""
    total = 0.0
    for axis in machine.axes:
        move = axis.trial - axis.centre
        total += axis.weight * move * (move + 2.0 * (axis.centre - axis.reference))
    return total


@inner
def flush(machine: Machine) -> None:
    """Compute Q at the queued inputs. Keep the nearest that is admitted, and the one of least Q."""
    head, values = machine.heads[0], machine.values
    count, head.queued = head.queued, 0
    if count == 0 or head.iterations_left <= 0:
        return
    head.iterations_left -= 1
    run(machine.code, machine.numbers, values, head.split, len(machine.code))
    for lane in range(count):
        value = values[head.state_action + lane]
        for axis in machine.axes:
            axis.trial = values[axis.place + lane]
        cost = _cost(machine)
        if -math.inf < value < head.least_value:
            head.least_value = value
            for axis in machine.axes:
                axis.least = axis.trial
        if -math.inf < value <= head.threshold and cost < head.best_cost:
            head.best_cost = cost
            for axis in machine.axes:
                axis.best = axis.trial


@inner
def _queue(machine: Machine) -> bool:
    """Put the trial, clipped, into the next lane. Returns whether the lanes are full."""
    head = machine.heads[0]
    for axis in machine.axes:
        machine.values[axis.place + head.queued] = clip(axis.trial, axis.low, axis.high)
    head.queued += 1
    return bool(head.queued == LANES)


@inner
def _linearise(machine: Machine) -> tuple[float, float]:
    """Set the slopes of Q at the point. Returns Q − threshold, and step · (change of slope)."""
    head, axes, values = machine.heads[0], machine.axes, machine.values
    value = bend = 0.0
    for first in range(-1, len(axes), LANES):
        count = min(LANES, len(axes) - first)
        for moved in range(first, first + count):
            for axis in axes:
                axis.trial = axis.point
            if moved >= 0:
                axis = axes[moved]
                nudge = tuning.DIFFERENCE * (axis.high - axis.low)
                axis.trial += nudge if axis.point + nudge <= axis.high else -nudge
            _queue(machine)
        flush(machine)
        for lane in range(count):
            if first + lane < 0:
                value = values[head.state_action]
                continue
            axis = axes[first + lane]
            nudge = values[axis.place + lane] - axis.point
            slope = (values[head.state_action + lane] - value) / nudge if nudge != 0.0 else 0.0
            bend += axis.step * (slope - axis.tangent)
            axis.former, axis.tangent, axis.slope = axis.slope, slope, slope
    return value - head.threshold, bend


@inner
def _shift(machine: Machine, share: float, push: float) -> float:
    """Set the trial: `share` of the way to the reference, and `push` down the slope, in the box.

    Returns the change in Q that the slopes predict.
    """
    change = 0.0
    for axis in machine.axes:
        aim = axis.point + share * (axis.reference - axis.point)
        axis.trial = clip(aim - push * axis.slope / axis.weight, axis.low, axis.high)
        change += axis.slope * (axis.trial - axis.point)
    return change


@inner
def _project(machine: Machine, share: float, excess: float) -> float:
    """Shift with the least push that removes `excess`, and return it; 0 if none is enough.

    The predicted Q falls with the push, and is linear between the pushes at which a coordinate
    meets a limit.
    """
    weak, left = 0.0, excess + _shift(machine, share, 0.0)
    if left <= 0.0:
        return 0.0
    strong, over = math.inf, 0.0
    for index in range(2 * len(machine.axes)):
        axis = machine.axes[index // 2]
        aim = axis.point + share * (axis.reference - axis.point)
        push = (aim - (axis.high if index % 2 else axis.low)) * axis.weight / axis.slope
        if weak < push < strong:
            remaining = excess + _shift(machine, share, push)
            if remaining > 0.0:
                weak, left = push, remaining
            else:
                strong, over = push, remaining
    push = weak + (strong - weak) * left / (left - over) if strong < math.inf else weak
    _shift(machine, share, push)
    return push if strong < math.inf else 0.0


@inner
def _project_on_both(
    machine: Machine, share: float, excess: float, carried: float
) -> tuple[float, float]:
    """Project on the tangent plane and on the last step's plane, whose excess is `carried`.

    That finds the tip of a wedge, about which one plane would zigzag. It is a projection on the
    right blend of the two. Returns the push, and the blend's excess.
    """
    weak, strong, mix, push = 0.0, 1.0, 0.0, 0.0
    for _ in range(tuning.BLEND_ROUNDS):
        push = _project(machine, share, excess + mix * (carried - excess))
        new, old = excess, carried
        for axis in machine.axes:
            new += axis.tangent * (axis.trial - axis.point)
            old += axis.former * (axis.trial - axis.point)
        if mix == 0.0 and not (carried <= excess and old > max(new, 0.0)):
            break
        weak, strong = (mix, strong) if old > new else (weak, mix)
        mix = 0.5 * (weak + strong)
        for axis in machine.axes:
            axis.slope = axis.tangent + mix * (axis.former - axis.tangent)
    return push, excess + mix * (carried - excess)


@inner
def _descend(machine: Machine, reach: float) -> None:
    """Sequential quadratic programming from the point, with a secant estimate of curvature.

    No step is longer than `reach`, which shrinks whenever the path turns back.
    """
    head, axes = machine.heads[0], machine.axes
    multiplier = length = size = carried = 0.0
    for axis in axes:
        axis.step = axis.slope = axis.tangent = 0.0
    for _ in range(tuning.DESCENT_STEPS):
        excess, bend = _linearise(machine)
        scale = 0.0
        for axis in axes:
            scale += abs(axis.slope) * (axis.high - axis.low)
        if head.iterations_left <= 0 or not 0.0 < scale < math.inf:
            return
        share = length / (length + multiplier * bend) if multiplier * bend > 0.0 else 1.0
        push, carried = _project_on_both(machine, share, excess + tuning.INSIDE * scale, carried)
        multiplier = push / share
        gain = distance = turn = wanted = 0.0
        for axis in axes:
            move, away = axis.trial - axis.point, axis.point - axis.reference
            gain -= axis.weight * move * (away + 0.5 * move)
            distance += axis.weight * away * away
            turn += axis.weight * move * axis.step
            if move != 0.0:
                wanted = max(wanted, abs(move) / (axis.high - axis.low))
        settled = excess <= 0.0 and gain <= tuning.TOLERANCE * head.extent * math.sqrt(distance)
        if settled or wanted < tuning.DIFFERENCE:
            return
        if turn < 0.0:
            reach = max(0.6 * size, 10.0 * tuning.INSIDE)
        size, length = min(wanted, reach), 0.0
        for axis in axes:
            axis.step = (axis.trial - axis.point) * size / wanted
            axis.point = clip(axis.point + axis.step, axis.low, axis.high)
            length += axis.weight * axis.step * axis.step
            carried += axis.slope * axis.step


@inner
def _sow(machine: Machine, limit: float) -> None:
    """Try the expert's input and the seeds, where they cost less than `limit`."""
    head, axes = machine.heads[0], machine.axes
    for row in range(0 if head.actions else -1, len(machine.seeds)):
        for index in range(len(axes)):
            axis = axes[index]
            seed = machine.seeds[row, index] if row >= 0 else machine.values[axis.expert]
            axis.trial = clip(seed, axis.low, axis.high)
        if _cost(machine) < limit and _queue(machine):
            flush(machine)


@inner
def _ring(machine: Machine) -> None:
    """Try inputs all around the centre, each a little nearer to the reference than the best."""
    head, axes = machine.heads[0], machine.axes
    floor = 0.0
    for axis in axes:
        floor += axis.weight * (axis.centre - axis.reference) * (axis.centre - axis.reference)
    gap = tuning.RING_GAP * head.extent
    cost = head.best_cost - gap * (2.0 * math.sqrt(head.best_cost + floor) - gap)
    if not (cost > 0.0 and head.best_cost > gap * gap):
        return
    for row in range(len(machine.directions)):
        lean, blocked = 0.0, False
        for index in range(len(axes)):
            axis, heading = axes[index], machine.directions[row, index]
            lean += axis.weight * heading * (axis.centre - axis.reference)
            blocked |= heading != 0.0 and axis.centre == (axis.high if heading > 0 else axis.low)
        radius = cost / (lean + math.sqrt(lean * lean + cost))
        for index in range(len(axes)):
            axes[index].trial = axes[index].centre + radius * machine.directions[row, index]
        if not blocked and _queue(machine):
            flush(machine)


@inner
def nearest(machine: Machine) -> bool:
    """Search from the centre. Returns whether `best` holds an input that seems admitted."""
    head, axes = machine.heads[0], machine.axes
    for axis in axes:
        axis.point = axis.centre
    for start in range(tuning.STARTS):
        _descend(machine, 0.25 if start else 1.0)
        before = head.best_cost
        if start == 0:
            _sow(machine, before)
        if before < math.inf:
            _ring(machine)
        flush(machine)
        found = head.best_cost < math.inf
        if head.best_cost == before and (found or start > 0):
            break
        # The next descent starts at the first admitted one of a few inputs on the way there.
        for axis in axes:
            axis.point = axis.best if found else axis.least
        for lane in range(LANES):
            for axis in axes:
                axis.trial = axis.centre + (axis.point - axis.centre) * (lane + 1) / (LANES + 1)
            _queue(machine)
        flush(machine)
        for axis in axes:
            axis.point = axis.best if head.best_cost < math.inf else axis.least
    return bool(head.best_cost < math.inf)


@inner
def lowest(machine: Machine) -> None:
    """Leave in `least` the input of least Q: the best seed, refined by a compass search."""
    axes = machine.axes
    _sow(machine, math.inf)
    flush(machine)
    reach = 0.125
    for _ in range(tuning.POLISH_ROUNDS):
        for index in range(2 * len(axes)):
            for axis in axes:
                axis.trial = axis.least
            axis = axes[index // 2]
            axis.trial += (reach if index % 2 else -reach) * (axis.high - axis.low)
            if _queue(machine):
                flush(machine)
        flush(machine)
        reach *= 0.5
