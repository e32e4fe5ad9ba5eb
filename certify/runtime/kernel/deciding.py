"""One step of the filter. Every test that the guarantee rests on is in this file.

Periodic states are wrapped first. A state is covered if it is in the domain, its computed q is at
most the level, and it is not terminal. An input is admitted if it is in the input box, and its
computed Q is finite and at most the threshold. Whatever the search proposes is tested afresh.
"""

import math

import numpy as np

from certify.runtime.kernel import codes, tuning
from certify.runtime.kernel.interpreter import at, run_inputs, run_state
from certify.runtime.kernel.linearised_step import (
    is_near_boundary,
    linearised_step,
    needed_decrease,
)
from certify.runtime.kernel.machine import END, HIGH, LEAST, LOW, MOST, PERIOD, Machine
from certify.runtime.kernel.search import lowest, nearest
from certify.runtime.kernel.tape import LANES
from certify.runtime.kernel.trials import clip
from proofs.jit import inner
from systems.arrays import Floats


@inner
def _value(machine: Machine, chosen: Floats) -> float:
    """Q at an input, for the state that was last set. It takes the first lane."""
    head = machine.heads[0]
    values = machine.values
    for index in range(len(chosen)):
        values[machine.axes[index].place] = chosen[index]
    run_inputs(machine, 1)
    return float(values[head.state_action])


@inner
def _in_box(machine: Machine, chosen: Floats) -> bool:
    for index in range(len(chosen)):
        if not machine.axes[index].low <= chosen[index] <= machine.axes[index].high:
            return False
    return True


@inner
def _admitted(machine: Machine, chosen: Floats, value: float) -> bool:
    return _in_box(machine, chosen) and bool(-math.inf < value <= machine.heads[0].threshold)


@inner
def _best_action(machine: Machine) -> tuple[int, float]:
    """The witness action of least Q, skipping NaN; and the least Q, keeping NaN."""
    head = machine.heads[0]
    values = machine.values
    best = 0
    least = math.inf
    undefined = False
    for first in range(0, head.actions, LANES):
        count = min(LANES, head.actions - first)
        for lane in range(count):
            for index in range(len(machine.axes)):
                place = at(machine, machine.axes[index].place, lane)
                values[place] = machine.seeds[first + lane, index]
        run_inputs(machine, count)
        for lane in range(count):
            value = values[at(machine, head.state_action, lane)]
            undefined |= math.isnan(value)
            if value < least:
                best = first + lane
                least = value
    return best, math.nan if undefined else least


@inner
def _witness(machine: Machine, chosen: Floats) -> None:
    row = _best_action(machine)[0]
    for index in range(len(chosen)):
        axis = machine.axes[index]
        if machine.heads[0].actions:
            chosen[index] = machine.seeds[row, index]
        else:
            chosen[index] = clip(machine.values[axis.expert], axis.low, axis.high)


@inner
def _remainder(value: float, period: float) -> float:
    """Exactly the value less a whole number of periods, in [−period/2, period/2)."""
    rest = np.fmod(value, period)
    if 2.0 * rest >= period:
        rest -= period
    return float(rest + period if 2.0 * rest < -period else rest)


@inner
def _set_state(machine: Machine, state: Floats) -> tuple[int, float]:
    """Compute all that depends on the state alone, at the nearest state in the domain.

    Returns PASSED for a covered state and otherwise its status; and q.
    """
    head = machine.heads[0]
    values = machine.values
    domain = machine.domain
    inside = True
    for index in range(len(state)):
        given = state[index]
        if not math.isfinite(given):
            return codes.INVALID, math.nan
        inside &= domain[LEAST, index] <= given <= domain[MOST, index]
        low = domain[LOW, index]
        period = domain[PERIOD, index]
        if period > 0.0 and not low <= given < domain[END, index]:  # The steps of `Period.wrap`.
            offset = _remainder(given, period) - _remainder(low, period)
            given = low + (offset + period if offset < 0.0 else offset)
        values[index] = clip(given, low, domain[HIGH, index])
    run_state(machine)
    value = values[head.state] if head.state >= 0 else _best_action(machine)[1]
    if not inside:
        return codes.OUTSIDE_DOMAIN, math.nan
    if not -math.inf < value <= head.level:
        return codes.OUTSIDE_SAFE_SET, value
    if head.terminal >= 0 and not values[head.terminal] > 0.0:
        return codes.TERMINAL, value
    return codes.PASSED, value


@inner
def _begin_search(machine: Machine, chosen: Floats, slot: int) -> None:
    """Start from the centre, for the function in that slot."""
    head = machine.heads[0]
    for index in range(len(chosen)):
        chosen[index] = machine.axes[index].least = machine.axes[index].centre
    head.searched = slot
    head.iterations_left = head.max_iterations
    head.queued = 0
    head.best_cost = head.least_value = math.inf


@inner
def _search(machine: Machine, chosen: Floats) -> tuple[int, float]:
    """Move `chosen` from the centre to an admitted input where the searched function is low too.

    Returns PASSED if the centre will do, CORRECTED or INFEASIBLE; and Q at `chosen`.
    """
    head = machine.heads[0]
    axes = machine.axes
    value = _value(machine, chosen)
    start = machine.values[head.searched]
    if _admitted(machine, chosen, value) and start <= head.threshold:
        return codes.PASSED, value
    head.least_value = start if math.isfinite(start) else math.inf
    decrease = needed_decrease(machine, start)
    stretch = 1.0
    for _ in range(tuning.LINEARISED_STEPS):
        if not linearised_step(machine, decrease, stretch):
            break
        for index in range(len(chosen)):
            chosen[index] = axes[index].trial
        value = _value(machine, chosen)
        reached = machine.values[head.searched]
        if _admitted(machine, chosen, value) and is_near_boundary(machine, reached):
            return codes.CORRECTED, value
        stretch *= decrease / (start - reached)
    if nearest(machine, start):
        for index in range(len(chosen)):
            chosen[index] = axes[index].best
        value = _value(machine, chosen)
        if _admitted(machine, chosen, value):
            return codes.CORRECTED, value
    return codes.INFEASIBLE, value


@inner
def _choose(machine: Machine, chosen: Floats, in_safe_set: bool) -> tuple[int, float]:
    """Replace a finite reference by an input. Returns how it was found, and its Q."""
    head = machine.heads[0]
    axes = machine.axes
    in_box = _in_box(machine, chosen)
    for index in range(len(chosen)):
        axis = axes[index]
        farthest = tuning.FARTHEST * head.extent / math.sqrt(axis.weight)
        axis.reference = clip(chosen[index], axis.low - farthest, axis.high + farthest)
        axis.centre = clip(chosen[index], axis.low, axis.high)
    # A decay's preferred inputs are searched first. If none is found, any admitted one will do.
    for slot in (head.preference, head.state_action):
        _begin_search(machine, chosen, slot)
        if in_safe_set:
            found, value = _search(machine, chosen)
            if found != codes.INFEASIBLE:
                return found if in_box else codes.CORRECTED, value
        if slot == head.state_action:
            break
    _witness(machine, chosen)
    value = _value(machine, chosen)
    if in_safe_set and _admitted(machine, chosen, value):
        return codes.FALLBACK, value
    lowest(machine)
    if head.least_value < math.inf and not value <= head.least_value:
        value = head.least_value
        for index in range(len(chosen)):
            chosen[index] = axes[index].least
    return codes.INFEASIBLE, value


@inner
def _rounds_as_assumed(tiny: float) -> bool:
    """Whether the processor rounds to nearest and keeps subnormal numbers."""
    return 1.0 + tiny == 1.0 - tiny and 0.5 * tiny > 0.0


@inner
def decide(machine: Machine, state: Floats, chosen: Floats) -> tuple[int, float, float]:
    """Replace the reference in `chosen`. Returns the status and both margins."""
    head = machine.heads[0]
    place, state_value = _set_state(machine, state)
    valid = place != codes.INVALID
    for index in range(len(chosen)):
        valid &= math.isfinite(chosen[index])
    if not valid:
        for index in range(len(chosen)):
            chosen[index] = machine.axes[index].rest
    found = codes.INVALID
    value = math.nan
    if place != codes.INVALID:
        found, value = _choose(machine, chosen, place == codes.PASSED or place == codes.TERMINAL)
    if not (valid and _rounds_as_assumed(head.tiny)):
        found = codes.INVALID
    elif place != codes.PASSED:
        found = place
    margin = math.nan if place == codes.OUTSIDE_DOMAIN else head.threshold - value
    return found, margin, head.level - state_value


@inner
def _differ(states: Floats, one: int, other: int) -> bool:
    found = False
    for index in range(states.shape[1]):
        found |= states[one, index] != states[other, index]
    return found


@inner
def measure(machine: Machine, states: Floats, inputs: Floats, report: Floats) -> None:
    """A row of `report` gets the state's status (PASSED if covered), Q and q. NaN off the boxes."""
    head = machine.heads[0]
    values = machine.values
    place = codes.INVALID
    state_value = math.nan
    first = count = 0
    for row in range(len(states)):
        if row == 0 or _differ(states, row - 1, row):
            place, state_value = _set_state(machine, states[row])
        report[row, 0] = place
        report[row, 1] = math.nan
        report[row, 2] = state_value
        for index in range(len(machine.axes)):
            values[at(machine, machine.axes[index].place, row - first)] = inputs[row, index]
        known = place != codes.INVALID and place != codes.OUTSIDE_DOMAIN
        count += known and _in_box(machine, inputs[row])
        # Rows that share a state share a run of the tape.
        if row + 1 in (first + LANES, len(states)) or _differ(states, row, row + 1):
            if count:
                run_inputs(machine, row + 1 - first)
                for done in range(first, row + 1):
                    if _in_box(machine, inputs[done]):
                        report[done, 1] = values[at(machine, head.state_action, done - first)]
            first = row + 1
            count = 0
