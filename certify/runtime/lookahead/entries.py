"""The kernels that Python calls: one proves the cores, and the other filters."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from certify.runtime.kernel import codes, interpreter, layers
from certify.runtime.lookahead.plans import (
    KIND,
    LENGTH,
    NO_PLAN,
    OWN,
    PLAN,
    PlanMemory,
    Trial,
    follow,
    has_ended,
    locate,
    verify,
)
from certify.runtime.lookahead.search import (
    TARGET,
    TRIAL,
    PlanSearch,
    correct,
    try_backups,
)
from proofs import tubes
from proofs.jit import inner, lean_entry, source_digest
from proofs.taylor import lanes, opcodes
from proofs.tubes.bundle import int64
from proofs.tubes.ellipsoids import enclose
from proofs.tubes.forms import evaluate, set_range
from proofs.tubes.step import HIGH, LOW, METRIC, PERIOD
from systems.arrays import Floats, Ints
from systems.dynamics.periodic import MAX_TURNS

# What `filter_rows` does with each row. Only a step uses a kept plan, or leaves one.
STEP = 0
START = 1  # Find whether a loop can start here.
ADMIT = 2  # Find whether a plan that begins with this input is verified.


@inner
def _rounds_as_assumed(tiny: float) -> bool:
    """Whether the processor rounds to nearest and keeps subnormal numbers."""
    return 1.0 + tiny == 1.0 - tiny and 0.5 * tiny > 0.0


@inner
def _place(states: Floats, state: Floats) -> int:
    """INVALID, OUTSIDE_DOMAIN, or else PASSED."""
    place = codes.PASSED
    for i in range(len(state)):
        if not math.isfinite(state[i]):
            return codes.INVALID
        if states[PERIOD, i]:
            is_inside = abs(state[i]) <= states[HIGH, i] + MAX_TURNS * states[PERIOD, i]
        else:
            is_inside = states[LOW, i] <= state[i] <= states[HIGH, i]
        place = place if is_inside else codes.OUTSIDE_DOMAIN
    return place


@inner
def _decide(
    machine: PlanMemory, search: PlanSearch, task: int, state: Floats, chosen: Floats, tiny: float
) -> tuple[int, float, int]:
    """Replace the reference in `chosen`, and return the status, and the plan's margin and length.

    A status that counts as certified is returned only with the input that `follow` wrote.
    """
    cursor, limits = machine.cursor, machine.model.inputs
    target, trial = search.vectors[TARGET], search.vectors[TRIAL]
    place = _place(machine.model.states, state)
    rounds_as_assumed = _rounds_as_assumed(tiny)
    is_valid = rounds_as_assumed and place != codes.INVALID
    for i in range(len(chosen)):
        is_valid &= math.isfinite(chosen[i])
    is_in_limits = True
    for i in range(len(chosen)):
        target[i] = chosen[i] if is_valid else 0.0
        chosen[i] = trial[i] = min(max(target[i], limits[LOW, i]), limits[HIGH, i])
        is_in_limits &= chosen[i] == target[i]
    if task != STEP or place != codes.PASSED:
        cursor[KIND] = NO_PLAN
    if place == codes.INVALID:
        return place, np.nan, -1
    if place == codes.PASSED and task != ADMIT:
        locate(machine, state)

    status = codes.FALLBACK
    is_searching = task != START and place == codes.PASSED and not has_ended(machine)
    is_admitted = is_searching and try_backups(machine, search, state, is_searching)
    if is_admitted:
        status = codes.PASSED if is_in_limits else codes.CORRECTED
    elif task != ADMIT and cursor[KIND] == NO_PLAN:
        try_backups(machine, search, state, is_admitted)
    if is_searching and not is_admitted and cursor[KIND] != NO_PLAN and not has_ended(machine):
        status = codes.CORRECTED if correct(machine, search, state) else codes.FALLBACK

    margin = -np.inf
    length = -1
    if cursor[KIND] == NO_PLAN or place != codes.PASSED:
        cursor[KIND] = NO_PLAN
        for i in range(len(chosen)):  # The backup's input, which is the best try at recovery.
            if limits[LOW, i] <= machine.own.inputs[0, 0, i] <= limits[HIGH, i]:
                chosen[i] = machine.own.inputs[0, 0, i]
        status = codes.OUTSIDE_SAFE_SET if place == codes.PASSED else place
    elif has_ended(machine):
        cursor[KIND] = NO_PLAN
        status = codes.TERMINAL
        margin = 0.0
        length = 0
    else:
        length = machine.own.ends[cursor[PLAN], LENGTH] if cursor[KIND] == OWN else 0
        margin = follow(machine, state, chosen)
    if task != STEP or not rounds_as_assumed:
        cursor[KIND] = NO_PLAN
    return status if is_valid else codes.INVALID, margin, length


def _entries(digest: int) -> tuple[Callable[..., int], Callable[..., int]]:
    """Both close over the digest of their sources, so that the cache never serves stale code."""

    def prove_cores(
        machine: PlanMemory, uncertain: Floats, shapes: Floats, steps: Ints, tiny: float
    ) -> int:
        """Compute the tape's fixed rows. Then verify each core, and record that in its `ends`."""
        model, cores = machine.model, machine.cores
        n, m = model.states.shape[1], model.inputs.shape[1]
        for index in range(len(uncertain)):
            low, high, column = uncertain[index, 0], uncertain[index, 1], int(uncertain[index, 2])
            set_range(model.forms, n + m + index, low, high, column)
        evaluate(model.code, model.numbers, model.fixed, model.forms, n)
        box = model.box
        for core in range(len(shapes) if _rounds_as_assumed(tiny) else 0):
            for i in range(n):
                box[i] = 0.0
            if enclose(shapes[core], n, box, model.states[METRIC], cores.factors[core, 0]):
                trial = Trial(int64(0), int64(0), steps[core], int64(0))
                verify(machine, cores, core, core, trial)
        return digest

    def filter_rows(
        machine: PlanMemory,
        search: PlanSearch,
        task: int,
        tiny: float,
        states: Floats,
        inputs: Floats,
        report: Floats,
    ) -> int:
        """Each row of `report` gets what `_decide` returns. `tiny` is the least normal float."""
        for row in range(len(states)):
            status, margin, length = _decide(machine, search, task, states[row], inputs[row], tiny)
            report[row, 0] = status
            report[row, 1] = margin
            report[row, 2] = length
        return digest

    return lean_entry(prove_cores, "the tube"), lean_entry(filter_rows, "the lookahead filter")


_SOURCES = [Path(str(module.__file__)) for module in (codes, interpreter, layers, lanes, opcodes)]
_SOURCES += sorted(Path(tubes.__file__).parent.glob("*.py"))
prove_cores, filter_rows = _entries(source_digest(Path(__file__).parent, *_SOURCES))
