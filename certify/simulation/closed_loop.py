"""Run a plant under a reference policy, with the filter and without it."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from certify.results.findings import Counterexample
from certify.runtime.arguments import rows, whole
from certify.runtime.plants import SimulatedPlant, named_errors
from certify.runtime.safety_filter import SafetyFilter
from certify.runtime.status import STATUSES, Status
from certify.simulation.policies import Policy, make_policy
from certify.simulation.uncertain_values import UncertaintySource, require_mode
from systems.arrays import Bools, Floats, Ints
from systems.dynamics.uncertainty import UncertainValues
from systems.errors import InputError
from systems.expressions.evaluation import Function
from systems.problems.problem import Problem
from systems.progress import Progress, silent

MAX_STEPS = 10**7  # The most steps of all runs together. Every step is kept in memory.


class Violation(NamedTuple):
    """How a run broke a constraint."""

    state: Floats  # The true state that broke it.
    cause: Counterexample  # The step that led there, with the time if that was between samples.


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectories:
    """The recorded steps of several closed-loop runs.

    A run ends when it breaks a constraint or reaches the terminal set. Later entries are NaN.
    Periodic states are wrapped.
    """

    states: Floats  # [runs, steps + 1, states]: the true states.
    readings: Floats  # The same, as the filter and the policy saw them.
    parameters: Floats  # [runs, steps, parameters]. A simulator takes none.
    references: Floats  # [runs, steps, inputs]
    inputs: Floats  # [runs, steps, inputs]. Without the filter, the references clipped to the box.
    lengths: Ints  # [runs]: steps taken, so that states[run, lengths[run]] is the last state.
    violated: Bools  # [runs]: the last state breaks a constraint, or one on the way to it did.
    violations: dict[int, Violation]  # For each such run.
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
    `disturbance` says how the disturbance, the parameters and the sensor error are drawn at each
    step: "random" (uniform in the problem's boxes), "extreme" (their corners), "adversarial" (the
    worst for q among several) or "none". With a sensor error, the starts are readings.
    """
    problem = safety.certificate.problem
    require_mode(disturbance)
    steps = whole(steps, "steps", 1)
    seed = whole(seed, "seed", 0)
    if isinstance(starts, int | np.integer):
        _check_size(whole(int(starts), "starts", 1), steps)
        first = safety.sample(int(starts), seed=np.random.default_rng([seed, 0]))
    else:
        first = rows(starts, problem.states, "list of starts")
        if not (len(first) and np.isfinite(first).all()):
            raise InputError("The list of starts is empty or not finite. Give finite states.")
    simulated = SimulatedPlant(problem, plant)

    def run(is_filtered: bool) -> Trajectories:
        return closed_loops(
            safety, simulated, policy, first, steps, seed, disturbance, progress, is_filtered
        )

    return Comparison(problem=problem, unfiltered=run(False), filtered=run(True))


def closed_loops(
    safety: SafetyFilter,
    plant: SimulatedPlant,
    policy: str | Policy,
    starts: Floats,
    steps: int,
    seed: int,
    disturbance: str = "random",
    progress: Progress = silent,
    is_filtered: bool = True,
) -> Trajectories:
    """One half of `simulate`."""
    _check_size(len(starts), steps)
    choose = make_policy(policy, safety.certificate, len(starts), np.random.default_rng([seed, 1]))
    source = UncertaintySource(plant, disturbance, len(starts), seed, safety.state_value)
    runs = _ClosedLoops(plant, source, safety if is_filtered else None, starts, steps)
    for index in range(steps):
        if not runs.running.size:
            break
        runs.advance(index, choose)
        progress("with the filter" if is_filtered else "without the filter", (index + 1) / steps)
    return runs.record


def _check_size(runs: int, steps: int) -> None:
    if runs * steps > MAX_STEPS:
        raise InputError(
            f"{runs:,} runs of {steps:,} steps are more than the {MAX_STEPS:,} steps that one "
            "simulation keeps. Use several seeds, with fewer runs each."
        )


class _ClosedLoops:
    """All the runs, which advance together by one step at a time. Each has a loop of its own."""

    def __init__(
        self,
        plant: SimulatedPlant,
        source: UncertaintySource,
        safety: SafetyFilter | None,
        starts: Floats,
        steps: int,
    ) -> None:
        runs = len(starts)
        self.problem = problem = plant.problem
        self.plant = plant
        self.source = source
        self.loops = [safety.loop() for _ in range(runs)] if safety else []
        self.terminal = problem.terminal and Function([problem.terminal], problem.states.names)
        states = np.full((runs, steps + 1, len(problem.states)), np.nan)
        self.record = Trajectories(
            states=states,
            readings=states.copy() if problem.has_measurement_error else states,
            parameters=np.full((runs, steps, len(plant.parameters)), np.nan),
            references=np.full((runs, steps, len(problem.inputs)), np.nan),
            inputs=np.full((runs, steps, len(problem.inputs)), np.nan),
            lengths=np.zeros(runs, dtype=np.int64),
            violated=np.zeros(runs, dtype=np.bool_),
            violations={},
            status=np.full((runs, steps), None, dtype=np.object_),
            certified=np.zeros((runs, steps), dtype=np.bool_),
            seconds=np.full((runs, steps), np.nan),
        )
        self.running = np.arange(runs)
        self.errors = source.sensor_errors()  # In each run's latest reading.
        self.latest = problem.wrap(starts).copy()  # The policy is also asked for runs that ended.
        true_states = problem.wrap(starts - self.errors)
        violated = plant.violates(true_states)
        for run in np.flatnonzero(violated).tolist():
            error = named_errors(problem, self.errors[run])
            start = Counterexample(problem.states.named(starts[run]), {}, measurement=error)
            self.record.violations[run] = Violation(true_states[run], start)
        self._arrive(0, true_states, self.latest, violated)

    def advance(self, index: int, policy: Policy) -> None:
        record = self.record
        running = self.running
        problem = self.problem
        wanted = policy(self.latest.copy())
        references = rows(wanted, problem.inputs, "policy's answer", len(self.latest))[running]
        readings = self.latest[running]
        states = record.states[running, index]
        if self.loops:
            inputs = self._filtered(index, readings, references)
        else:
            inputs = problem.inputs.clip(references)

        errors = self.errors[running]
        self.errors = self.source.sensor_errors()
        next_errors = self.errors[running]
        drawn = self.source.disturbances_and_parameters(running, states, inputs, next_errors)
        values = UncertainValues(*drawn, errors, next_errors)
        motion = self.plant.advance(states, inputs, values)

        record.references[running, index] = references
        record.inputs[running, index] = inputs
        record.parameters[running, index] = values.parameters
        for row in np.flatnonzero(motion.violated):
            own = UncertainValues(*(part[row] for part in values))
            cause = self.plant.named(readings[row], inputs[row], own, motion.violation_time[row])
            record.violations[int(running[row])] = Violation(motion.violating_state[row], cause)
        self._arrive(index + 1, motion.state, motion.reading, motion.violated)

    def _filtered(self, index: int, readings: Floats, references: Floats) -> Floats:
        record = self.record
        inputs = np.empty_like(references)
        statuses: list[Status] = []
        for row, run in enumerate(self.running.tolist()):
            loop = self.loops[run]
            reading = readings[row]
            reference = references[row]
            began = time.perf_counter()
            decision = loop.step(reading, reference)
            record.seconds[run, index] = time.perf_counter() - began
            inputs[row] = decision.input
            record.certified[run, index] = decision.certified
            statuses.append(decision.status)
        record.status[self.running, index] = np.array(statuses, dtype=np.object_)
        return inputs

    def _arrive(self, index: int, states: Floats, readings: Floats, violated: Bools) -> None:
        record = self.record
        running = self.running
        record.states[running, index] = states
        record.readings[running, index] = readings
        record.lengths[running] = index
        record.violated[running] = violated
        going = ~violated
        if self.terminal:
            going &= ~(self.terminal(readings)[:, 0] <= 0)
        self.running = running[going]
        self.latest[self.running] = readings[going]
