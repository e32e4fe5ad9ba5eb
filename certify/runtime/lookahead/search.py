"""Look for an admitted input near the reference. This only proposes, and `admit` decides.

It is a cutting-plane method. Where a trial's plan breaks a constraint, the worst excess is
linearised in the first input, and the reference is projected onto all the half-spaces so far.
If that finds nothing, it bisects the segment to an input that is known to be safe.
"""

from dataclasses import dataclass

import numpy as np

from certify.runtime.lookahead.plans import (
    BOUNDED,
    PLAN,
    STAGE,
    Machine,
    Trial,
    admit,
    kept,
    stage_of,
)
from proofs.jit import inner
from proofs.tubes.bundle import Bundle, int64
from proofs.tubes.step import HIGH, LOW, feedback
from systems.arrays import Floats, Ints

MAX_CUTS = 5
MAX_BISECTIONS = 3
_SWEEPS = 40  # Of Hildreth's method, over the half-spaces.
_DIFFERENCE = 1e-4  # The step of finite differences, as a share of each input's range.
_OVERSHOOT = 0.02  # A cut asks for this share of the excess again, to allow for curvature.
_OVERRUN = 15  # How many steps past its first violation a plan is followed, to find the worst.

# The rows of `Search.vectors`.
WEIGHTS, TARGET, TRIAL, SAFE, MOVED = range(5)
# The entries of `Search.settings`. The last is the handover of the plan that was last admitted.
HANDOVER, HORIZON, ITERATIONS, LAST_HANDOVER = range(4)


@dataclass(frozen=True, eq=False)
class Search(Bundle):
    settings: Ints
    vectors: Floats  # [5, inputs]
    cuts: Floats  # [MAX_CUTS, inputs + 2]: a, b and a multiplier, for the half-space a·u ≤ b.


@inner
def _peak(machine: Machine) -> tuple[int, int]:
    """The stage and the claim at the peak of the last trial's first violation, or −1 for none."""
    excesses, bounded = machine.excesses, machine.cursor[BOUNDED]
    for index in range(bounded):
        for claim in range(excesses.shape[1] - 1, -1, -1):  # Constraints come after the domain.
            if excesses[index, claim] > 0:
                last = index
                while last + 1 < bounded and excesses[last + 1, claim] > excesses[last, claim]:
                    last += 1
                return last, claim
    return -1, -1


@inner
def _project(limits: Floats, search: Search, count: int) -> bool:
    """The point of the input box and the half-spaces nearest to the target, by dual ascent.

    False if the half-spaces seem to leave no such point.
    """
    weights, target, trial = search.vectors[WEIGHTS], search.vectors[TARGET], search.vectors[TRIAL]
    cuts = search.cuts
    worst = 0.0
    for _ in range(_SWEEPS):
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
            if not 0 < every < np.inf:
                return False
            before = cuts[active, -1]
            cuts[active, -1] = max(before + excess / max(free, 0.55 * every), 0.0)
            worst = max(worst, abs(cuts[active, -1] - before) * every / size)
        if worst < 1e-7:
            break
    return worst < 1e-2


@inner
def try_backups(machine: Machine, search: Search, state: Floats, is_given: bool) -> bool:
    """`admit` the trial input, with the expert as the backup or else with the cores' feedback.

    Unless the input `is_given`, each plan begins with its backup's own input.
    """
    settings = search.settings
    handover = settings[HANDOVER]
    for _ in range(2 if handover else 1):
        trial = Trial(handover, int64(is_given), settings[HORIZON], int64(0))
        if admit(machine, state, search.vectors[TRIAL], trial):
            settings[LAST_HANDOVER] = handover
            return True
        handover = 0
    return False


@inner
def correct(machine: Machine, search: Search, state: Floats) -> bool:
    """Whether an input near the trial input was admitted. The loop must have a plan already."""
    cursor, limits, settings = machine.cursor, machine.model.inputs, search.settings
    point, safe, moved = search.vectors[TRIAL], search.vectors[SAFE], search.vectors[MOVED]
    feedback(machine.model, stage_of(kept(machine), cursor[PLAN], cursor[STAGE]), state, safe)
    handover = settings[LAST_HANDOVER]
    cuts = bisections = 0
    while cuts + bisections <= settings[ITERATIONS] and bisections <= MAX_BISECTIONS:
        overrun = 0 if bisections or cuts == MAX_CUTS else _OVERRUN
        if admit(machine, state, point, Trial(handover, int64(1), settings[HORIZON], overrun)):
            return True
        last, claim = _peak(machine)
        if overrun and claim >= 0:
            cut = search.cuts[cuts]
            peak = machine.excesses[last, claim]
            cut[-2] = -(1 + _OVERSHOOT) * peak
            cut[-1] = 0.0
            for i in range(len(point)):
                for j in range(len(point)):
                    moved[j] = point[j]
                step = _DIFFERENCE * (limits[HIGH, i] - limits[LOW, i])
                step = step if point[i] + step <= limits[HIGH, i] else -step
                moved[i] += step
                if admit(machine, state, moved, Trial(handover, int64(1), last + 1, last + 1)):
                    return True
                change = machine.excesses[last, claim] - peak
                cut[i] = change / step if step and cursor[BOUNDED] > last else 0.0
                cut[-2] += cut[i] * point[i] - 0.1 * abs(cut[i] * step)
            cuts += 1
            if _project(limits, search, cuts):
                continue
        bisections += 1
        for i in range(len(point)):
            point[i] = safe[i] + 0.5 * (point[i] - safe[i])
    return False
