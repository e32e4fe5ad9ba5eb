"""A local descent to the nearest admitted input, by projecting on tangent planes of Q."""

import math

from certify.runtime.kernel import tuning
from certify.runtime.kernel.interpreter import at
from certify.runtime.kernel.machine import Machine
from certify.runtime.kernel.tape import LANES
from certify.runtime.kernel.trials import clip, enqueue, flush, trial_cost
from proofs.jit import inner


@inner
def _queue_differences(machine: Machine, first: int) -> None:
    """Queue the point, moved a little along one axis after another. Axis -1 leaves it as it is."""
    axes = machine.axes
    for moved in range(first, min(first + LANES, len(axes))):
        for axis in axes:
            axis.trial = axis.point
        if moved >= 0:
            axis = axes[moved]
            increment = tuning.DIFFERENCE * (axis.high - axis.low)
            axis.trial += increment if axis.point + increment <= axis.high else -increment
        enqueue(machine)


@inner
def linearise(machine: Machine, value: float) -> tuple[float, float]:
    """Set the slopes of Q at the point. Returns Q − threshold, and step · (change of slope).

    `value` is Q at the point, or NaN if that is yet to be computed.
    """
    head = machine.heads[0]
    axes = machine.axes
    values = machine.values
    curvature = 0.0
    for first in range(-1 if math.isnan(value) else 0, len(axes), LANES):
        count = min(LANES, len(axes) - first)
        _queue_differences(machine, first)
        flush(machine)
        for lane in range(count):
            if first + lane < 0:
                value = values[head.searched]
                continue
            axis = axes[first + lane]
            increment = values[at(machine, axis.place, lane)] - axis.point
            rise = values[at(machine, head.searched, lane)] - value
            slope = rise / increment if increment != 0.0 else 0.0
            curvature += axis.step * (slope - axis.tangent)
            axis.former = axis.slope
            axis.tangent = slope
            axis.slope = slope
    return value - head.threshold, curvature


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
    lower = 0.0
    left = excess + _shift(machine, share, 0.0)
    if left <= 0.0:
        return 0.0
    upper = math.inf
    over = 0.0
    for index in range(2 * len(machine.axes)):
        axis = machine.axes[index // 2]
        aim = axis.point + share * (axis.reference - axis.point)
        push = (aim - (axis.high if index % 2 else axis.low)) * axis.weight / axis.slope
        if lower < push < upper:
            remaining = excess + _shift(machine, share, push)
            if remaining > 0.0:
                lower = push
                left = remaining
            else:
                upper = push
                over = remaining
    push = lower + (upper - lower) * left / (left - over) if upper < math.inf else lower
    _shift(machine, share, push)
    return push if upper < math.inf else 0.0


@inner
def _project_on_both(
    machine: Machine, share: float, excess: float, carried: float
) -> tuple[float, float]:
    """Project on the tangent plane and on the last step's plane, whose excess is `carried`.

    That finds the tip of a wedge, about which one plane would zigzag. It is a projection on the
    right blend of the two. Returns the push, and the blend's excess.
    """
    lower = 0.0
    upper = 1.0
    mix = 0.0
    push = 0.0
    for _ in range(tuning.BLEND_ROUNDS):
        push = project(machine, share, excess + mix * (carried - excess))
        new, old = excess, carried
        for axis in machine.axes:
            new += axis.tangent * (axis.trial - axis.point)
            old += axis.former * (axis.trial - axis.point)
        if mix == 0.0 and not (carried <= excess and old > max(new, 0.0)):
            break
        lower, upper = (mix, upper) if old > new else (lower, mix)
        mix = 0.5 * (lower + upper)
        for axis in machine.axes:
            axis.slope = axis.tangent + mix * (axis.former - axis.tangent)
    return push, excess + mix * (carried - excess)


@inner
def descend(machine: Machine, reach: float, value: float) -> bool:
    """Sequential quadratic programming from the point, with a secant estimate of curvature.

    No step is longer than `reach`, which shrinks whenever the path turns back. Returns whether it
    converged to the best input so far. `value` is Q at the point if its slopes are set, else NaN.
    """
    head = machine.heads[0]
    axes = machine.axes
    multiplier = length = size = carried = 0.0
    if math.isnan(value):
        for axis in axes:
            axis.step = axis.slope = axis.tangent = 0.0
    for _ in range(tuning.DESCENT_STEPS):
        excess = value - head.threshold
        curvature = 0.0
        if math.isnan(value):
            excess, curvature = linearise(machine, value)
        scale = span(machine)
        value = math.nan
        if head.iterations_left <= 0 or not 0.0 < scale < math.inf:
            return False
        share = length / (length + multiplier * curvature) if multiplier * curvature > 0.0 else 1.0
        push, carried = _project_on_both(machine, share, excess + tuning.INSIDE * scale, carried)
        multiplier = push / share
        gain = distance = alignment = wanted = 0.0
        for axis in axes:
            move = axis.trial - axis.point
            away = axis.point - axis.reference
            gain -= axis.weight * move * (away + 0.5 * move)
            distance += axis.weight * away * away
            alignment += axis.weight * move * axis.step
            if move != 0.0:
                wanted = max(wanted, abs(move) / (axis.high - axis.low))
        converged = excess <= 0.0 and gain <= tuning.TOLERANCE * head.extent * math.sqrt(distance)
        if converged or wanted < tuning.DIFFERENCE:
            for axis in axes:
                axis.trial = axis.point
            tolerance = tuning.RING_GAP * head.extent * math.sqrt(distance)
            return bool(converged and trial_cost(machine) <= head.best_cost + tolerance)
        if alignment < 0.0:
            reach = max(0.6 * size, 10.0 * tuning.INSIDE)
        size = min(wanted, reach)
        length = 0.0
        for axis in axes:
            axis.step = (axis.trial - axis.point) * size / wanted
            axis.point = clip(axis.point + axis.step, axis.low, axis.high)
            length += axis.weight * axis.step * axis.step
            carried += axis.slope * axis.step
    return False
