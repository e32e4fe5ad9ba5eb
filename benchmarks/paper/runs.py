"""Closed-loop runs, which are stored start by start, and their scores."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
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
# Both at once for rows of states and references, where no time is measured.
DecideBatch = Callable[[Floats, Floats], tuple[Floats, Bools]]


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
    decide_batch: DecideBatch | None = None


@dataclass(frozen=True)
class Runs:
    paths: Floats  # [run, time, state], the start included.
    solved: Bools  # [run, time]
    references: Floats  # [run, time, input]. They are 0 if there is no reference policy.
    inputs: Floats  # [run, time, input]

    @property
    def changed(self) -> Bools:
        """[run, time]: whether the input differs from the reference."""
        return np.asarray((self.inputs != self.references).any(axis=2))

    @property
    def arrived(self) -> Bools:
        """Whether each run is at the target at some time."""
        return np.asarray(vehicle.at_target(self.paths).any(axis=1))


def drive(
    controller: Controller, starts: Floats, steps: int, *, timed: bool = True
) -> tuple[Runs, Floats]:
    """Return the runs, and the CPU seconds [run, time] that `decide` took, or else the reference.

    A run goes on after it breaks a constraint, so that all costs cover the same time. Unless it is
    `timed`, the seconds mean nothing, and a run that reaches an exact fixed point repeats its last
    step without computing it again.
    """
    paths = np.empty((len(starts), steps + 1, 4))
    seconds = np.zeros((len(starts), steps))
    solved = np.ones(seconds.shape, bool)
    references = np.zeros((*seconds.shape, 2))
    inputs = np.zeros(references.shape)
    paths[:, 0] = starts
    moving = np.arange(len(starts))
    if controller.reset:
        controller.reset()
    for now in range(steps):
        states = paths[moving, now]
        began = time.process_time()
        wanted = controller.reference(states) if controller.reference else 0 * states[:, :2]
        seconds[moving, now] = time.process_time() - began
        references[moving, now] = inputs[moving, now] = wanted
        if controller.decide_batch and not timed:
            inputs[moving, now], solved[moving, now] = controller.decide_batch(states, wanted)
        elif controller.decide:
            for row, state, reference in zip(moving, states, wanted, strict=True):
                began = time.process_time()
                answer = controller.decide(state, reference)
                seconds[row, now] = time.process_time() - began
                answer = controller.read(answer) if controller.read else answer
                inputs[row, now], solved[row, now] = answer
        if not vehicle.INPUTS.contains(inputs[moving, now]).all():
            raise ValueError(f"{controller.name}: at step {now}, an input is beyond its limits.")
        paths[moving, now + 1] = following = vehicle.step(states, inputs[moving, now])
        if not (timed or controller.reset):
            is_fixed = (following == states).all(axis=1)
            for array in (paths, solved, references, inputs):
                array[moving[is_fixed], now + 1 :] = array[moving[is_fixed], now, None]
            if not len(moving := moving[~is_fixed]):
                break
    return Runs(paths, solved, references, inputs), seconds


def stored_runs(store: Store, controller: Controller, starts: Floats, steps: int) -> Runs:
    """Return a run for each start, and simulate only those that are not stored yet."""
    name = f"runs/{controller.name}"
    began = time.process_time()
    parts = [field.name for field in fields(Runs)]
    keys = [[vehicle.PLANT, controller.depends, start, steps, parts] for start in starts]
    found = {row: run for row, key in enumerate(keys) if (run := store.read(name, key))}
    missing = [row for row in range(len(starts)) if row not in found]
    batch = 1 if controller.reset else len(starts)
    for first in range(0, len(missing), batch):
        rows = missing[first : first + batch]
        runs, _ = drive(controller, starts[rows], steps, timed=False)
        for index, row in enumerate(rows):
            found[row] = {part: array[index] for part, array in vars(runs).items()}
            store.write(name, keys[row], found[row])
    if missing:
        print(f"{name}: {len(missing)} runs, {time.process_time() - began:.0f} s", flush=True)
    ordered = [found[row] for row in range(len(starts))]
    return Runs(**{part: np.stack([run[part] for run in ordered]) for part in parts})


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
        reached=float(runs.arrived.mean()),
        first_broken=Counter(vehicle.CONSTRAINTS[index] for index in failures),
        worst=float(excess.max()),
        unsolved=int((~runs.solved).sum()),
    )
