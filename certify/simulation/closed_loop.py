"""Run a plant under a reference policy, with the filter and without it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from certify.runtime.arguments import rows, whole
from certify.runtime.plants import plant_step
from certify.runtime.safety_filter import SafetyFilter
from certify.runtime.status import STATUSES, Status
from certify.simulation.policies import Policy, corners, make_policy
from systems.arrays import Bools, Floats, Ints
from systems.box import Box
from systems.dynamics.step import Step
from systems.errors import InputError, suggestion
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem
from systems.progress import Progress, silent

MAX_STEPS = 10**7  # The most steps of all runs together. Every step is kept in memory.
DISTURBANCES: dict[str, Callable[[Box, int, np.random.Generator], Floats]] = {
    "random": Box.sample,
    "extreme": corners,
    "none": lambda box, count, rng: np.zeros((count, len(box))),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories:
    """The recorded steps of several closed-loop runs.

    A run ends when it breaks a constraint or reaches the terminal set. Later entries are NaN.
    """

    states: Floats  # [runs, steps + 1, states]
    references: Floats  # [runs, steps, inputs]
    inputs: Floats  # [runs, steps, inputs]. Without the filter, the references clipped to the box.
    lengths: Ints  # [runs]: steps taken, so that states[run, lengths[run]] is the last state.
    violated: Bools  # [runs]: the last state breaks a constraint.
    status: NDArray[np.object_]  # [runs, steps] of Status; None where no filter ran.
    certified: Bools  # [runs, steps]
    seconds: Floats  # [runs, steps]: how long the filter took.

    @property
    def taken(self) -> Bools:
        """[runs, steps]: which steps were taken."""
        return np.arange(self.inputs.shape[1]) < self.lengths[:, None]

    @property
    def safety_rate(self) -> float:
        """The share of runs that broke no constraint."""
        return float(np.mean(~self.violated))

    @property
    def intervention_rate(self) -> float:
        """The share of steps whose input is not the reference."""
        changed = (self.inputs != self.references).any(axis=2)[self.taken]
        return float(changed.mean()) if changed.size else 0.0

    def counts(self) -> dict[str, int]:
        """How many steps had each status."""
        return {status.value: int(np.sum(self.status == status)) for status in STATUSES}


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """The same starts, policy and disturbances, with the filter and without it."""

    problem: Problem
    filtered: Trajectories
    unfiltered: Trajectories


def simulate(
    safety: SafetyFilter,
    *,
    policy: str | Policy = "reckless",
    starts: int | ArrayLike = 100,
    steps: int = 200,
    seed: int = 0,
    plant: Any = None,
    disturbance: str = "random",
    progress: Progress = silent,
) -> Comparison:
    """Drive the plant from `starts`: a number of states to draw from the safe set, or their rows.

    `plant(state, input)` is a simulator, before any disturbance. It defaults to the equations.
    `disturbance` is "random" (uniform in the problem's box), "extreme" (its corners) or "none".
    """
    problem = safety.certificate.problem
    if disturbance not in DISTURBANCES:
        hint = suggestion(disturbance, DISTURBANCES)
        raise InputError(f"There is no disturbance '{disturbance}'. {hint}")
    steps = whole(steps, "steps", 1)
    seed = whole(seed, "seed", 0)
    if isinstance(starts, int | np.integer):
        _check_size(whole(int(starts), "starts", 1), steps)
        first = safety.sample(int(starts), seed=np.random.default_rng([seed, 0]))
    else:
        first = rows(starts, problem.states, "list of starts")
        if not (len(first) and np.isfinite(first).all()):
            raise InputError("The list of starts is empty or not finite. Give finite states.")
        _check_size(len(first), steps)
    move = plant_step(problem, plant)

    def run(through: SafetyFilter | None) -> Trajectories:
        choose = make_policy(
            policy, safety.certificate, len(first), np.random.default_rng([seed, 1])
        )
        rng = np.random.default_rng([seed, 2])
        loop = _Loop(problem, first, steps)
        for index in range(steps):
            if not loop.running.size:
                break
            pushes = DISTURBANCES[disturbance](problem.disturbance, len(first), rng)
            loop.advance(index, choose, through, move, pushes)
            progress("with the filter" if through else "without the filter", (index + 1) / steps)
        return loop.record

    return Comparison(problem=problem, unfiltered=run(None), filtered=run(safety))


def _check_size(runs: int, steps: int) -> None:
    if runs * steps > MAX_STEPS:
        raise InputError(
            f"{runs:,} runs of {steps:,} steps are more than the {MAX_STEPS:,} steps that one "
            "simulation keeps. Use several seeds, with fewer runs each."
        )


class _Loop:
    """The closed loop, which advances all the runs by one step at a time."""

    def __init__(self, problem: Problem, starts: Floats, steps: int) -> None:
        runs = len(starts)
        self.problem = problem
        ends = [problem.constraint, *([problem.terminal] if problem.terminal else [])]
        self.ends = Function(ends, problem.states.names)
        self.record = Trajectories(
            states=np.full((runs, steps + 1, len(problem.states)), np.nan),
            references=np.full((runs, steps, len(problem.inputs)), np.nan),
            inputs=np.full((runs, steps, len(problem.inputs)), np.nan),
            lengths=np.zeros(runs, dtype=np.int64),
            violated=np.zeros(runs, dtype=np.bool_),
            status=np.full((runs, steps), None, dtype=np.object_),
            certified=np.zeros((runs, steps), dtype=np.bool_),
            seconds=np.full((runs, steps), np.nan),
        )
        self.latest = starts.copy()
        self.running = np.arange(runs)
        self.arrive(0, starts)

    def arrive(self, index: int, states: Floats) -> None:
        record = self.record
        running = self.running
        record.states[running, index] = states
        record.lengths[running] = index
        values = self.ends(states)
        safe = (values[:, 0] <= 0) & np.isfinite(states).all(axis=1)
        record.violated[running] = ~safe
        going = safe & ~(values[:, 1:] <= 0).any(axis=1)
        self.running = running[going]
        self.latest[self.running] = states[going]

    def advance(
        self, index: int, policy: Policy, safety: SafetyFilter | None, plant: Step, pushes: Floats
    ) -> None:
        record = self.record
        running = self.running
        problem = self.problem
        wanted = policy(self.latest.copy())
        references = rows(wanted, problem.inputs, "policy's answer", len(self.latest))[running]
        states = self.latest[running]
        inputs = problem.inputs.clip(references)
        if safety is not None:
            statuses: list[Status] = []
            for row, run in enumerate(running.tolist()):
                state = states[row]
                reference = references[row]
                began = time.perf_counter()
                decision = safety.step(state, reference)
                record.seconds[run, index] = time.perf_counter() - began
                inputs[row] = decision.input
                record.certified[run, index] = decision.certified
                statuses.append(decision.status)
            record.status[running, index] = np.array(statuses, dtype=np.object_)
        record.references[running, index] = references
        record.inputs[running, index] = inputs
        moved = rows(plant(states, inputs), problem.states, "plant's answer", len(states))
        self.arrive(index + 1, moved + pushes[running])
