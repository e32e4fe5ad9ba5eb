"""A local descent to the nearest admitted input, by projecting on tangent planes of Q."""

import math

from certify.runtime.kernel import tuning
from certify.runtime.kernel.interpreter import at
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from certify.runtime.kernel.trials import clip, enqueue, flush, trial_cost
from proofs.jit import inner


@inner
def _queue_nudged(machine: Machine, first: int) -> None:
    """Queue the point, nudged along one axis after another. Axis -1 leaves it as it is."""
    axes = machine.axes
    for moved in range(first, min(first + LANES, len(axes))):
        for axis in axes:
            axis.trial = axis.point
        if moved >= 0:
            axis = axes[moved]
            nudge = tuning.DIFFERENCE * (axis.high - axis.low)
            axis.trial += nudge if axis.point + nudge <= axis.high else -nudge
        enqueue(machine)


@inner
def linearise(machine: Machine, value: float) -> tuple[float, float]:
    """Set the slopes of Q at the point. Returns Q − threshold, and step · (change of slope).

    `value` is Q at the point, or NaN if that is yet to be computed.
    """
    head, axes, values = machine.heads[0], machine.axes, machine.values
    bend = 0.0
    for first in range(-1 if math.isnan(value) else 0, len(axes), LANES):
        count = min(LANES, len(axes) - first)
        _queue_nudged(machine, first)
        flush(machine)
        for lane in range(count):
            if first + lane < 0:
                value = values[head.state_action]
                continue
            axis = axes[first + lane]
            nudge = values[at(machine, axis.place, lane)] - axis.point
            rise = values[at(machine, head.state_action, lane)] - value
            slope = rise / nudge if nudge != 0.0 else 0.0
            bend += axis.step * (slope - axis.tangent)
            axis.former, axis.tangent, axis.slope = axis.slope, slope, slope
    return value - head.threshold, bend


@inner
def span(machine: Machine) -> float:
    """How far Q varies over the input box, by its slopes."""
    total = 0.0
    for axis in machine.axes:
        total += abs(axis.slope) * (axis.high - axis.low)
    return total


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
def project(machine: Machine, share: float, excess: float) -> float:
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
        push = project(machine, share, excess + mix * (carried - excess))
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
def descend(machine: Machine, reach: float, value: float) -> bool:
    """Sequential quadratic programming from the point, with a secant estimate of curvature.

    No step is longer than `reach`, which shrinks whenever the path turns back. Returns whether it
    settled at the best input so far. `value` is Q at the point if its slopes are set, or else NaN.
    """
    head, axes = machine.heads[0], machine.axes
    multiplier = length = size = carried = 0.0
    if math.isnan(value):
        for axis in axes:
            axis.step = axis.slope = axis.tangent = 0.0
    for _ in range(tuning.DESCENT_STEPS):
        excess, bend = value - head.threshold, 0.0
        if math.isnan(value):
            excess, bend = linearise(machine, value)
        scale, value = span(machine), math.nan
        if head.iterations_left <= 0 or not 0.0 < scale < math.inf:
            return False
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
            for axis in axes:
                axis.trial = axis.point
            room = tuning.RING_GAP * head.extent * math.sqrt(distance)
            return bool(settled and trial_cost(machine) <= head.best_cost + room)
        if turn < 0.0:
            reach = max(0.6 * size, 10.0 * tuning.INSIDE)
        size, length = min(wanted, reach), 0.0
        for axis in axes:
            axis.step = (axis.trial - axis.point) * size / wanted
            axis.point = clip(axis.point + axis.step, axis.low, axis.high)
            length += axis.weight * axis.step * axis.step
            carried += axis.slope * axis.step
    return False
