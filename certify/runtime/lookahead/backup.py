"""The backup policy, which proposes the inputs and gains along a plan. No proof rests on it."""

from dataclasses import dataclass

import numpy as np

from certify.runtime.kernel.interpreter import _run as run_code
from certify.runtime.kernel.tape import LANES, record
from certify.theory.lookahead import Lookahead
from proofs.jit import aligned_zeros, inner
from proofs.tubes.bundle import Bundle
from proofs.tubes.step import PERIOD, Stage, TubeModel, set_offset
from systems.arrays import Floats, Ints
from systems.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Backup(Bundle):
    """The problem's expert as a tape, and each core's equilibrium and feedback."""

    code: Ints
    numbers: Floats
    values: Floats
    outputs: Ints  # The slot of each of the expert's inputs.
    lows: Floats  # The lower limit of each state, from which a periodic one is wrapped.
    states: Floats
    inputs: Floats
    gains: Floats
    approaches: Floats
    cost: Floats
    scheduled: Ints  # The states on which the gain depends,
    schedule: Floats  # and for each, its slopes [2, inputs, states] by that state's two features.


def backup_of(problem: Problem, terms: Lookahead) -> Backup:
    expert = problem.expert if terms.handover and problem.expert else ()
    tape = record(expert, problem.states.names, ())
    numbers = aligned_zeros(len(tape.numbers))
    numbers[:] = tape.numbers
    shape = -1, 2, len(problem.inputs), len(problem.states)
    schedule = np.array(terms.schedule, dtype=np.float64).reshape(shape)
    scheduled = np.flatnonzero(schedule.any(axis=(1, 2, 3)))
    return Backup(
        code=tape.code,
        numbers=numbers,
        values=aligned_zeros(LANES * tape.size),
        outputs=np.array([tape.slots[node] for node in expert], dtype=np.int64),
        lows=problem.states.low.copy(),
        states=np.array([core.state for core in terms.cores], dtype=np.float64),
        inputs=np.array([core.input for core in terms.cores], dtype=np.float64),
        gains=np.array([core.gain for core in terms.cores], dtype=np.float64),
        approaches=np.array([core.approach for core in terms.cores], dtype=np.float64),
        cost=np.array(terms.cost, dtype=np.float64),
        scheduled=scheduled,
        schedule=schedule[scheduled],
    )


@inner
def nearest_core(model: TubeModel, backup: Backup, point: Floats) -> int:
    nearest = 0
    least = np.inf
    for core in range(len(backup.states) if len(backup.states) > 1 else 0):
        set_offset(model, point, backup.states[core])
        offset = model.offset
        cost = 0.0
        for i in range(len(offset)):
            for j in range(len(offset)):
                cost += offset[i] * backup.cost[i, j] * offset[j]
        if cost < least:
            nearest = core
            least = cost
    return nearest


@inner
def propose(model: TubeModel, backup: Backup, core: int, by_expert: bool, stage: Stage) -> None:
    """Write a stage's input, from the expert or from a core's feedback, and that core's gain."""
    centre = stage.centre
    set_offset(model, centre, backup.states[core])
    offset = model.offset
    for i in range(len(stage.input)):
        value = backup.inputs[core, i]
        for j in range(len(centre)):
            stage.gain[i, j] = backup.gains[core, i, j]
            value += backup.approaches[core, i, j] * offset[j]
        stage.input[i] = value
    for index in range(len(backup.scheduled)):
        j = backup.scheduled[index]
        here, there = centre[j], backup.states[core, j]
        first, second = here - there, here * here - there * there
        if model.states[PERIOD, j]:
            rate = 2 * np.pi / model.states[PERIOD, j]
            first = np.sin(rate * here) - np.sin(rate * there)
            second = np.cos(rate * here) - np.cos(rate * there)
        slopes = backup.schedule[index]
        for i in range(len(stage.input)):
            for k in range(len(centre)):
                stage.gain[i, k] += first * slopes[0, i, k] + second * slopes[1, i, k]
    if by_expert:
        for j in range(len(centre)):
            period = model.states[PERIOD, j]
            turns = np.floor((centre[j] - backup.lows[j]) / period) if period else 0.0
            backup.values[j] = centre[j] - turns * period
        run_code(backup.code, backup.numbers, backup.values, min(len(backup.outputs), 1))
        for i in range(len(stage.input)):
            if np.isfinite(backup.values[backup.outputs[i]]):
                stage.input[i] = backup.values[backup.outputs[i]]
