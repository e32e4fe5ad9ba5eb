"""Look for an admitted input near the reference. This only proposes, and `admit` decides.

It is a cutting-plane method. Where a trial's plan breaks constraints, the worst excess of each is
linearised in the first input, and the reference is projected onto all the half-spaces so far.
If that finds nothing, it bisects the segment to an input that is known to be safe.
"""

from dataclasses import dataclass

import numpy as np

from certify.runtime.lookahead.plans import (
    BOUNDED,
    PLAN,
    STAGE,
    PlanMemory,
    Trial,
    admit,
    kept,
    stage_of,
)
from proofs.jit import inner
from proofs.tubes.bundle import Bundle, int64
from proofs.tubes.step import HIGH, LOW, feedback
from systems.arrays import Floats, Ints

MAX_CUTS = 16
MAX_PROJECTIONS = 5
MAX_BISECTIONS = 3
SWEEPS = 40  # Of Hildreth's method, over the half-spaces.
DIFFERENCE = 1e-4  # The step of finite differences, as a share of each input's range.
OVERSHOOT = 0.02  # A cut asks for this share of the excess again, to allow for curvature.
OVERRUN = 15  # How many steps past its first violation a plan is followed, to find the worst.

# The rows of `PlanSearch.vectors`.
WEIGHTS, TARGET, TRIAL, SAFE, MOVED = range(5)
# The entries of `PlanSearch.settings`.
HANDOVER, HORIZON, ITERATIONS = range(3)
LAST_HANDOVER = 3  # That of the plan that was last admitted.
SEARCHED = 4  # The handover with which this step looks for a correction.
NOTED = 5  # The number of cuts that the refused reference began.


@dataclass(frozen=True, eq=False)
class PlanSearch(Bundle):
    settings: Ints
    vectors: Floats  # [5, inputs]
    cuts: Floats  # [MAX_CUTS, inputs + 2]: a, b and a multiplier, for the half-space a·u ≤ b.
    # Each cut's stage and claim. Until its a is known, its excess stands in the multiplier's place.
    peaks: Ints


@inner
def _note_peaks(machine: PlanMemory, search: PlanSearch, count: int) -> int:
    """After `count` cuts, begin one for each claim that the last trial broke, at its worst stage.

    Returns the new number of cuts. The domain gets one only if no constraint does.
    """
    excesses = machine.excesses
    states = machine.model.states.shape[1]
    before = count
    for claim in range(excesses.shape[1] - 1, -1, -1):
        if count == MAX_CUTS or (claim < states and count > before):
            break
        peak = 0.0
        for index in range(machine.cursor[BOUNDED]):
            if excesses[index, claim] > peak:
                peak = excesses[index, claim]
                search.peaks[count, 0] = index
        if peak > 0:
            search.peaks[count, 1] = claim
            search.cuts[count, -1] = peak
            count += 1
    return count


@inner
def _linearise(
    machine: PlanMemory, search: PlanSearch, state: Floats, first: int, end: int
) -> bool:
    """Complete these cuts by finite differences. True if one of those trials was admitted."""
    limits, cuts, peaks = machine.model.inputs, search.cuts, search.peaks
    point, moved = search.vectors[TRIAL], search.vectors[MOVED]
    steps = 0
    for cut in range(first, end):
        steps = max(steps, peaks[cut, 0] + 1)
        cuts[cut, -2] = -(1 + OVERSHOOT) * cuts[cut, -1]
    for i in range(len(point)):
        for j in range(len(point)):
            moved[j] = point[j]
        step = DIFFERENCE * (limits[HIGH, i] - limits[LOW, i])
        step = step if point[i] + step <= limits[HIGH, i] else -step
        moved[i] += step
        if admit(machine, state, moved, Trial(search.settings[SEARCHED], int64(1), steps, steps)):
            return True
        for cut in range(first, end):
            is_known = step != 0 and machine.cursor[BOUNDED] > peaks[cut, 0]
            change = machine.excesses[peaks[cut, 0], peaks[cut, 1]] - cuts[cut, -1]
            cuts[cut, i] = change / step if is_known else 0.0
            cuts[cut, -2] += cuts[cut, i] * point[i] - 0.1 * abs(cuts[cut, i] * step)
    for cut in range(first, end):
        cuts[cut, -1] = 0.0
    return False


@inner
def _project(limits: Floats, search: PlanSearch, count: int) -> bool:
    """The point of the input box and the half-spaces nearest to the target, by dual ascent.

    False if the half-spaces seem to leave no such point.
    """
    weights, target, trial = search.vectors[WEIGHTS], search.vectors[TARGET], search.vectors[TRIAL]
    cuts = search.cuts
    worst = 0.0
    for _ in range(SWEEPS):
        worst = 0.0
        for active in range(count):
            excess = -cuts[active, -2]
            free = every = size = 0.0
            for i in range(len(trial)):
                value = target[i]
                for other in range(count):
                    value -= cuts[other, -1] * cuts[other, i] / weights[i]
                trial[i] = min(max(value, limits[LOW, i]), limits[HIGH, i])
                excess += cuts[active, i] * trial[i]
                size += abs(cuts[active, i]) * (limits[HIGH, i] - limits[LOW, i])
                curvature = cuts[active, i] * cuts[active, i] / weights[i]
                every += curvature
                free += curvature if trial[i] == value else 0.0
            if not 0 < every < np.inf:  # The input seems to have no effect on this claim.
                return False
            before = cuts[active, -1]
            cuts[active, -1] = max(before + excess / max(free, 0.55 * every), 0.0)
            worst = max(worst, abs(cuts[active, -1] - before) * every / size)
        if worst < 1e-7:
            break
    return worst < 1e-2


@inner
def try_backups(machine: PlanMemory, search: PlanSearch, state: Floats, is_given: bool) -> bool:
    """`admit` the trial input, with the expert as the backup or else with the cores' feedback.

    Unless the input `is_given`, each plan begins with its backup's own input.
    """
    settings = search.settings
    handover = settings[HANDOVER]
    for _ in range(2 if handover else 1):
        is_noted = is_given and handover == settings[LAST_HANDOVER]
        trial = Trial(handover, int64(is_given), settings[HORIZON], OVERRUN * is_noted)
        if admit(machine, state, search.vectors[TRIAL], trial):
            settings[LAST_HANDOVER] = handover
            return True
        if is_noted:
            settings[SEARCHED] = handover
            settings[NOTED] = _note_peaks(machine, search, int64(0))
        handover = 0
    return False


@inner
def correct(machine: PlanMemory, search: PlanSearch, state: Floats) -> bool:
    """Whether an input near the one that `try_backups` refused was admitted.

    The loop must have a plan already.
    """
    cursor, settings = machine.cursor, search.settings
    point, safe = search.vectors[TRIAL], search.vectors[SAFE]
    feedback(machine.model, stage_of(kept(machine), cursor[PLAN], cursor[STAGE]), state, safe)
    done = bisections = 0
    noted = settings[NOTED]
    for iteration in range(settings[ITERATIONS]):
        is_cutting = noted > done and iteration < MAX_PROJECTIONS and not bisections
        if is_cutting and _linearise(machine, search, state, done, noted):
            return True
        done = noted
        if not (is_cutting and _project(machine.model.inputs, search, done)):
            if bisections == MAX_BISECTIONS:
                break
            bisections += 1
            for i in range(len(point)):
                point[i] = safe[i] + 0.5 * (point[i] - safe[i])
        overrun = 0 if bisections else OVERRUN
        if admit(
            machine, state, point, Trial(settings[SEARCHED], int64(1), settings[HORIZON], overrun)
        ):
            return True
        noted = _note_peaks(machine, search, done)
    return False
