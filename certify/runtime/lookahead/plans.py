"""Verify plans, keep the last one, and follow it. docs/guarantees.md, "Lookahead", is the proof.

A *plan* is a row of stages, each of which `advance` has accepted. It ends at a terminal stage, or
goes on with the first stage of a core. A core is a plan that goes on with itself.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from certify.runtime.lookahead.backup import Backup, nearest_core, propose
from proofs.jit import inlined, inner
from proofs.tubes.bundle import Bundle, int64
from proofs.tubes.step import (
    BROKEN,
    ENDED,
    PERIOD,
    VIOLATED,
    Stage,
    TubeModel,
    advance,
    feedback,
    holds,
    is_within,
)
from systems.arrays import Floats, Ints

# The columns of `Plans.ends`: a plan's number of steps, and the core that follows them.
LENGTH, THEN = range(2)
UNVERIFIED = -1  # As a length.
TERMINAL = -1  # In place of a core: the stage after the last step is terminal.

# The entries of `PlanMemory.cursor`, which names the stage in which the loop expects the state.
KIND, PLAN, STAGE = range(3)
BOUNDED = 3  # One more entry: the number of rows of `excesses` that the last trial wrote.
NO_PLAN, OWN, CORE = range(3)  # The kinds.


@dataclass(frozen=True, eq=False)
class Plans(Bundle):
    """The first two axes of each array of floats are the plan and the stage."""

    centres: Floats
    factors: Floats
    inputs: Floats
    gains: Floats
    margins: Floats  # The least by which the constraints hold, from each stage to the plan's end.
    ends: Ints


@dataclass(frozen=True, eq=False)
class PlanMemory(Bundle):
    """All that one closed loop works with. Other loops share `cores`, which none writes."""

    model: TubeModel
    backup: Backup
    cores: Plans
    own: Plans  # Two plans. One may be the kept plan, and trials are written to the other.
    cursor: Ints
    excesses: Floats  # `TubeModel.excess` at each stage of the last trial.


@inlined
def stage_of(plans: Plans, plan: int, index: int) -> Stage:
    return Stage(
        plans.centres[plan, index],
        plans.factors[plan, index],
        plans.inputs[plan, index],
        plans.gains[plan, index],
    )


@inlined
def spare(machine: PlanMemory) -> int:
    """Which of the loop's own two plans is not the kept one."""
    return int(1 - machine.cursor[PLAN]) if machine.cursor[KIND] == OWN else 0


class Trial(NamedTuple):
    """How a plan is tried. Whatever these are, a plan counts only if it is verified."""

    handover: int  # The expert proposes the stages before this one, and a core's feedback the rest.
    proposed_from: int  # The first stage whose input and gain are proposed, and not given.
    most: int  # The most steps.
    overrun: int  # The most steps to follow a violation that worsens, for the search's sake.


@inner
def verify(machine: PlanMemory, plans: Plans, plan: int, core: int, trial: Trial) -> bool:
    """Extend a plan from its first stage until it may end. It must reach `core`, if not −1."""
    model, excesses = machine.model, machine.excesses
    plans.ends[plan, LENGTH] = UNVERIFIED
    target = core
    violated = -1  # The first stage at which a claim may fail.
    for index in range(min(trial.most, plans.centres.shape[1] - 1)):
        stage, following = stage_of(plans, plan, index), stage_of(plans, plan, index + 1)
        if core < 0 and (index <= 1 or index == trial.handover):
            target = nearest_core(model, machine.backup, stage.centre)
        if index >= trial.proposed_from:
            propose(model, machine.backup, target, index < trial.handover, stage)
        outcome = advance(model, stage, following.centre, following.factor)
        machine.cursor[BOUNDED] = index if outcome == BROKEN else index + 1
        is_worsening = False
        for claim in range(len(model.excess)):
            excesses[index, claim] = model.excess[claim]
            is_worsening |= index > 0 and model.excess[claim] > max(excesses[index - 1, claim], 0.0)
        if outcome == VIOLATED and violated < 0:
            violated = index
        if outcome == BROKEN or (
            violated >= 0 and index >= violated + trial.overrun * is_worsening
        ):
            return False
        if violated < 0 and (
            outcome == ENDED or is_within(model, following, stage_of(machine.cores, target, 0))
        ):
            plans.ends[plan, LENGTH] = index if outcome == ENDED else index + 1
            plans.ends[plan, THEN] = TERMINAL if outcome == ENDED else target
            margin = np.inf
            for back in range(index, -1, -1):
                for claim in range(len(stage.centre), len(stage.centre) + model.layout[0]):
                    margin = min(margin, -excesses[back, claim])
                plans.margins[plan, back] = margin
            return True
        if outcome == ENDED:
            return False
    return False


@inner
def admit(machine: PlanMemory, state: Floats, first: Floats, trial: Trial) -> bool:
    """Try for a plan that begins with this input. If one is verified, it becomes the kept plan."""
    own = machine.own
    plan = spare(machine)
    _begin(machine.model, stage_of(own, plan, 0), state, first)
    is_verified = verify(machine, own, plan, int64(-1), trial)
    if is_verified:
        _keep(machine, OWN, plan)
    return is_verified


@inner
def _begin(model: TubeModel, stage: Stage, state: Floats, first: Floats) -> None:
    """The first stage of a plan is one state, with one input."""
    for j in range(len(state)):
        period = model.states[PERIOD, j]
        stage.centre[j] = np.fmod(state[j], period) if period else state[j]
        for i in range(len(state)):
            stage.factor[i, j] = 0.0
        for i in range(len(first)):
            stage.gain[i, j] = 0.0
            stage.input[i] = first[i]


@inlined
def _keep(machine: PlanMemory, kind: int, plan: int) -> None:
    machine.cursor[KIND] = kind
    machine.cursor[PLAN] = plan
    machine.cursor[STAGE] = 0


@inlined
def kept(machine: PlanMemory) -> Plans:
    return machine.cores if machine.cursor[KIND] == CORE else machine.own


@inner
def locate(machine: PlanMemory, state: Floats) -> None:
    """Drop the kept plan unless its stage holds the state. A core that holds it is a plan too."""
    cursor = machine.cursor
    if cursor[KIND] != NO_PLAN:
        if holds(machine.model, stage_of(kept(machine), cursor[PLAN], cursor[STAGE]), state):
            return
        cursor[KIND] = NO_PLAN
    for core in range(len(machine.cores.ends)):
        if holds(machine.model, stage_of(machine.cores, core, 0), state):
            _keep(machine, CORE, core)
            return


@inlined
def has_ended(machine: PlanMemory) -> bool:
    """Whether there is a kept plan, and it is at its terminal stage."""
    cursor = machine.cursor
    return bool(
        cursor[KIND] != NO_PLAN and cursor[STAGE] == kept(machine).ends[cursor[PLAN], LENGTH]
    )


@inner
def follow(machine: PlanMemory, state: Floats, chosen: Floats) -> float:
    """Write the input of the kept plan, move on to its next stage, and return its margin.

    The plan must hold the state, and must not have ended.
    """
    cursor = machine.cursor
    plans = kept(machine)
    plan, index = cursor[PLAN], cursor[STAGE]
    feedback(machine.model, stage_of(plans, plan, index), state, chosen)
    cursor[STAGE] = index + 1
    if index + 1 == plans.ends[plan, LENGTH] and plans.ends[plan, THEN] != TERMINAL:
        _keep(machine, CORE, plans.ends[plan, THEN])
    return float(plans.margins[plan, index])
