"""Closed-loop runs, which are stored start by start, and their scores."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.paper import vehicle
from benchmarks.paper.policies import Policy
from benchmarks.paper.store import Store
from systems.arrays import Bools, Floats
from systems.errors import InputError

# `Decide` takes a state and a reference, and gives the controller's answer. It is what is timed.
# `Read` turns that answer into an input, and a flag for whether the controller found a solution.
Decide = Callable[[Floats, Floats], Any]
Read = Callable[[Any], tuple[Floats, bool]]

_BATCH = 48  # The number of runs that share each call of the plant and of the reference policy.


@dataclass(frozen=True)
class Controller:
    """A reference policy, a filter or optimiser (`decide`), or both.

    A controller that keeps state between steps has a `reset`.
    """

    name: str
    depends: object  # All that its runs depend on, from which their key in the store is made.
    reference: Policy | None = None
    decide: Decide | None = None
    reset: Callable[[], None] | None = None
    read: Read | None = None  # It is None if `decide` itself returns the input and the flag.


@dataclass(frozen=True)
class Runs:
    paths: Floats  # [run, time, state], the start included.
    solved: Bools  # [run, time]
    changed: Bools  # [run, time]: whether the input differs from the reference.


def drive(controller: Controller, starts: Floats, steps: int) -> tuple[Runs, Floats]:
    """Return the runs, and the seconds [run, time] that `decide` took, or else the reference.

    A run goes on after it breaks a constraint, so that all costs cover the same time.
    """
    paths = np.empty((len(starts), steps + 1, 4))
    seconds = np.empty((len(starts), steps))
    solved = np.ones(seconds.shape, bool)
    changed = np.zeros(seconds.shape, bool)
    paths[:, 0] = starts
    if controller.reset:
        controller.reset()
    for now in range(steps):
        states = paths[:, now]
        began = time.perf_counter()
        inputs = controller.reference(states) if controller.reference else 0 * states[:, :2]
        seconds[:, now] = time.perf_counter() - began
        if controller.decide:
            for row, (state, reference) in enumerate(zip(states, inputs, strict=True)):
                began = time.perf_counter()
                answer = controller.decide(state, reference)
                seconds[row, now] = time.perf_counter() - began
                answer = controller.read(answer) if controller.read else answer
                changed[row, now] = (answer[0] != reference).any()
                inputs[row], solved[row, now] = answer
        if not vehicle.INPUTS.contains(inputs).all():
            raise ValueError(f"{controller.name}: at step {now}, an input is beyond its limits.")
        paths[:, now + 1] = vehicle.step(states, inputs)
    return Runs(paths, solved, changed), seconds


def stored_runs(store: Store, controller: Controller, starts: Floats, steps: int) -> Runs:
    """Return a run for each start, and simulate only those that are not stored yet."""
    name = f"runs/{controller.name}"
    began = time.process_time()
    keys = [[vehicle.PLANT, controller.depends, start, steps] for start in starts]
    found = {row: run for row, key in enumerate(keys) if (run := store.read(name, key))}
    missing = [row for row in range(len(starts)) if row not in found]
    batch = 1 if controller.reset else _BATCH
    for first in range(0, len(missing), batch):
        rows = missing[first : first + batch]
        runs, _ = drive(controller, starts[rows], steps)
        for index, row in enumerate(rows):
            found[row] = {part: array[index] for part, array in vars(runs).items()}
            store.write(name, keys[row], found[row])
    if missing:
        print(f"{name}: {len(missing)} runs, {time.process_time() - began:.0f} s", flush=True)
    ordered = [found[row] for row in range(len(starts))]
    return Runs(**{part: np.stack([run[part] for run in ordered]) for part in ordered[0]})


def shared_starts(count: int, sets: Sequence[Callable[[Floats], Bools]]) -> Floats:
    """The first states of one fixed uniform sequence that meet the constraints and lie in `sets`.

    A change to one set therefore keeps most starts, and their runs.
    """
    states = vehicle.allowed_states(20_000, np.random.default_rng(141))
    for contains in sets:
        states = states[contains(states)]
    if len(states) < count:
        raise InputError(
            f"Only {len(states)} of 20,000 states lie in every filter's safe set, and the study "
            f"needs {count}. Give it a certificate with a larger safe set."
        )
    return states[:count]


@dataclass(frozen=True)
class Score:
    safe: float  # The share of runs in which every state meets every constraint.
    cost: float  # The mean over the runs of Σ px² + py².
    median_cost: float
    reached: float  # The share of runs that are at the target at some time.
    first_broken: Counter[str]  # For each constraint, the runs that break it before any other.
    worst: float  # The largest h.
    unsolved: int  # The number of steps at which the controller found no solution.


def score_runs(runs: Runs) -> Score:
    """Score runs against the true constraints, with no tolerance. A NaN counts as a violation."""
    excess = vehicle.excess(runs.paths)
    broken = ~(excess <= 0)
    failures = [run[run.any(axis=1).argmax()].argmax() for run in broken if run.any()]
    costs = vehicle.stage_cost(runs.paths[:, :-1]).sum(axis=1)
    return Score(
        safe=1 - len(failures) / len(broken),
        cost=float(costs.mean()),
        median_cost=float(np.median(costs)),
        reached=float(vehicle.at_target(runs.paths).any(axis=1).mean()),
        first_broken=Counter(vehicle.CONSTRAINTS[index] for index in failures),
        worst=float(excess.max()),
        unsolved=int((~runs.solved).sum()),
    )
